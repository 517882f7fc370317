"""Connectedness: the coverage of its intervals, shrinkage, and speed."""

import argparse
import time
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.leads.data import SHARED
from tickspill.core.arrays import Floats
from tickspill.core.connectedness import fit_connectedness
from tickspill.core.connectedness.autoregression import Autoregression
from tickspill.core.connectedness.estimates import Estimator, Figures
from tickspill.core.connectedness.fit import regression_rows

BURN_IN, HORIZON, CUTS = 200, 10, (5.0,)
KINDS = {
    "Total": ["total"],
    "To, from": ["to", "from"],
    "Net": ["net"],
    "Shares": ["share"],
    "Net pairwise": ["net_pairwise"],
}


class Design(NamedTuple):
    name: str
    model: Autoregression
    rows: int
    clustered: bool = False  # shocks are Student's t(6), with a common GARCH(1, 1) variance


def market(size: int, own: float, lead: float, correlation: float) -> Autoregression:
    """The first series leads every other one, and all shocks are equally correlated."""
    b = own * np.eye(size)
    b[1:, 0] = lead
    return Autoregression(b, correlation + (1 - correlation) * np.eye(size))


def published() -> Autoregression:
    """The VAR(4) of Diebold and Yilmaz's four volatilities."""
    x = pl.read_csv(SHARED / "data/daily/diebold_yilmaz_2012.csv").drop("date").to_numpy()
    lags = np.column_stack([np.ones(len(x) - 4), *(x[4 - lag : -lag] for lag in range(1, 5))])
    slopes = np.linalg.lstsq(lags, x[4:])[0]
    return Autoregression(slopes[1:].T, np.cov(x[4:] - lags @ slopes, rowvar=False))


def designs() -> list[Design]:
    return [
        Design("Diebold and Yilmaz's VAR(4)", published(), 2771),
        Design("The same, in one rolling window", published(), 200),
        Design("Independent", market(5, 0.5, 0, 0), 755),
        Design("Faint links", market(5, 0.5, 0.05, 0.05), 755),
        Design("A leader and a market", market(5, 0.5, 0.2, 0.4), 755),
        Design("The same, short", market(5, 0.5, 0.2, 0.4), 100),
        Design("Persistent (0.95)", market(3, 0.95, 0.02, 0.4), 250),
        Design("Returns with fat tails and GARCH", market(5, 0, 0.05, 0.5), 755, clustered=True),
        Design("Many series", market(20, 0.5, 0.1, 0.2), 755),
        Design("Crowded, so shrunk", market(30, 0.5, 0.1, 0.2), 200),
    ]


def simulate(design: Design, runs: int, seed: int) -> Floats:
    """(runs, rows, K)."""
    (b, v), random = design.model, np.random.default_rng(seed)
    size, lags = len(v), b.shape[1] // len(v)
    x = random.standard_normal((design.rows + BURN_IN, runs, size)) @ np.linalg.cholesky(v).T
    variance = np.ones((runs, 1))
    for t in range(lags, len(x)):
        if design.clustered:
            x[t] *= np.sqrt(variance * 4 / random.chisquare(6, (runs, 1)))
            variance = 0.03 + 0.07 * (x[t] ** 2).mean(axis=1, keepdims=True) + 0.9 * variance
        x[t] += np.hstack(x[t - lags : t][::-1]) @ b.T
    return x[BURN_IN:].swapaxes(0, 1)


def print_coverage(runs: int) -> None:
    print(f"| Design | Series | Rows | {' | '.join(KINDS)} | Bands | Worst figure |")
    print("|---|" + "--:|" * (len(KINDS) + 4))
    for seed, design in enumerate(designs()):
        size, covered = len(design.model.v), []
        figures = Figures([str(k) for k in range(size)], HORIZON, CUTS)
        truth, estimator = figures.of(design.model), Estimator(size, HORIZON, shrink=True)
        for series in simulate(design, runs, seed):
            rows = regression_rows(figures.symbols, series, design.model.b.shape[1] // size)
            low, high = estimator.estimate(rows, figures.of, figures.ceilings).intervals().T
            covered.append((low - 1e-9 <= truth) & (truth <= high + 1e-9))
        rates, measures = np.mean(covered, axis=0), [label[0] for label in figures.labels]
        whole, bands = np.split(rates, [len(measures)])
        cells = [*(whole[np.isin(measures, kind)].mean() for kind in KINDS.values()), bands.mean()]
        shown = " | ".join(f"{cell:.3f}" for cell in [*cells, rates.min()])
        print(f"| {design.name} | {size} | {design.rows:,} | {shown} |", flush=True)


def print_shrinkage(runs: int) -> None:
    print("\n| 30 series, 200 rows | True total | Total | Shrunk | Error of shares | Shrunk |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, *links in (("Independent", 0, 0), ("Weak market", 0.1, 0.2), ("Strong", 0.2, 0.6)):
        design = Design(name, market(30, 0.5, *links), 200)
        truth = Figures(range(30), HORIZON, ()).of(design.model)[:900].reshape(30, 30)
        samples = simulate(design, runs, 0)
        fits = [[fit_connectedness(x, shrink=shrink) for x in samples] for shrink in (False, True)]
        totals = [np.mean([fit.total for fit in each]) for each in fits]
        errors = [np.mean([(fit.shares - truth) ** 2 for fit in each]) ** 0.5 for each in fits]
        cells = " | ".join(f"{x:.2f}" for x in (100 - truth.diagonal().mean(), *totals, *errors))
        print(f"| {name} | {cells} |", flush=True)


def print_speed() -> None:
    print("\n| Series | Rows | Lags | Rolling windows | CPU seconds |\n|--:|--:|--:|--:|--:|")
    for size, rows, lags, rolling in ((4, 2771, 4, None), (4, 2771, 4, 200), (100, 2500, 1, None)):
        (series,) = simulate(Design("", market(size, 0.5, 0.1, 0.2), rows), 1, 0)
        started = time.process_time()
        tables = fit_connectedness(series, lags=lags, rolling=rolling).report().tables
        windows = tables["rolling_connectedness"]["last_row"].n_unique() if rolling else 0
        print(f"| {size} | {rows:,} | {lags} | {windows} | {time.process_time() - started:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    print_coverage(runs)
    print_shrinkage(max(runs // 40, 1))
    print_speed()


if __name__ == "__main__":
    main()
