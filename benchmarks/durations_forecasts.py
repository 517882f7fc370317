"""Forecasts of the next event, beside ACD, the joint model alone, and a model of each series.

Everything is fitted to the first 70% of the events, and scored one event ahead on the rest.
With --tuning the last 30% are left out first, so that settings can be chosen without them.
"""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.durations_ticks import TICKS, real_events
from tickspill.core.arrays import Bools, Floats
from tickspill.core.durations import fit_acd, fit_durations
from tickspill.core.durations.diurnal import clock_minutes, fit_curves
from tickspill.core.trades import DAY


@dataclass(frozen=True)
class Split:
    z: Floats  # (2, n), net of the diurnal curves
    restarts: Bools
    known: int

    def predict(self, z: Floats, **options: Any) -> Floats:
        """m for every event, as (2, n)."""
        (squares, waits), known = np.exp(z), slice(self.known)
        fit = fit_durations(squares[known], waits[known], restarts=self.restarts[known], **options)
        assert fit.converged
        return fit.predict(squares, waits, restarts=self.restarts).T

    def predict_apart(self, **options: Any) -> Floats:
        """Fit each series beside unrelated noise, so that not even sigma ties the two together."""
        noise = np.random.default_rng(0).standard_normal(self.z.shape[1])
        pairs = (np.array([series, noise]) for series in self.z)
        return np.array([self.predict(pair, cross_terms=False, **options)[0] for pair in pairs])

    def squared_errors(self, means: Floats) -> Floats:
        return ((self.z - means) ** 2)[:, self.known :]

    def qlike(self, means: Floats) -> Floats:
        """The loss of forecasts of the levels, corrected by the known mean of exp(residual)."""
        ratios = np.exp(self.z - means)
        return qlike(ratios / ratios[:, : self.known].mean(axis=1, keepdims=True))[:, self.known :]

    def published_qlike(self) -> Floats:
        levels, known = np.exp(self.z), slice(self.known)
        fit = fit_durations(*levels[:, known], restarts=self.restarts[known])
        return qlike(levels / fit.forecast(*levels, self.restarts).T)[:, self.known :]

    def acd_qlike(self, series: int) -> Floats:
        """On squared returns, ACD's recursion is GARCH in the time of events."""
        waits = np.exp(self.z[series])
        omega, alpha, beta = fit_acd(
            waits[: self.known], restarts=self.restarts[: self.known]
        ).params
        psi = np.full(len(waits), waits[: self.known].mean())
        for i in np.flatnonzero(~self.restarts):
            psi[i] = omega + alpha * waits[i - 1] + beta * psi[i - 1]
        return qlike(waits / psi)[self.known :]


def qlike(ratios: Floats) -> Floats:
    return np.asarray(ratios - np.log(ratios) - 1)


def split(name: str, share: float) -> Split:
    window = real_events(name)
    series = window.series()
    starts, squares, waits, restarts = (own[: int(share * len(own))] for own in series)
    z, known = np.log([squares, waits]), int(0.7 * len(starts))
    if starts[known] - starts[0] > DAY:  # otherwise the later hours have not been seen
        minutes = clock_minutes(starts, restarts, window.zone)
        z -= fit_curves(minutes[:known], z[:, :known]).at(minutes)
    return Split(z, restarts, known)


def gain(loss: Floats, rival: Floats) -> str:
    """The loss saved in percent, and the Diebold-Mariano statistic with Newey-West weights."""
    saved = rival - loss
    centred, lags = saved - saved.mean(), int(len(saved) ** 0.5)
    variance = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1)
    )
    return f"{100 * saved.mean() / rival.mean():+.2f} ({saved.sum() / variance**0.5:.1f})"


def print_table(title: str, columns: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}\n\n| Ticks | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true")
    share = 0.7 if parser.parse_args().tuning else 1.0
    logs, levels = [], []
    for name in TICKS:
        data = split(name, share)
        joint, apart = data.predict(data.z), data.predict_apart()
        gains = map(gain, data.squared_errors(joint), data.squared_errors(apart))
        logs.append([name, f"{data.z.shape[1] - data.known:,}", *gains])
        (move, wait), first = data.published_qlike(), data.qlike(joint)
        rivals = (
            (wait, data.acd_qlike(1)),
            (wait, first[1]),
            (move, first[0]),
            (move, data.acd_qlike(0)),
        )
        levels.append([name, *(gain(*pair) for pair in rivals)])
    columns = ["Wait, on ACD", "Wait, on stage one", "Move, on stage one", "Move, on GARCH"]
    print_table("QLIKE of the published forecasts", columns, levels)
    columns = ["Events scored", "Magnitude", "Duration"]
    print_table("Squared error of the logs, joint against separate", columns, logs)


if __name__ == "__main__":
    main()
