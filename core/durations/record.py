"""Forecasts of events that a fit has not seen, beside those of ACD and GARCH, and their score.

A fit leaves all that its forecasts need in a `Held`. The next fit scores the events that came in
between with it. Scoring only the one published forecast would not do: the wait that spans the
moment of a refit is longer than most.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats, Ints, kernel
from tickspill.core.durations.diurnal import DiurnalCurves, clock_minutes
from tickspill.core.durations.forecasts import Forecaster
from tickspill.core.durations.sample import ages_of, checked_logs
from tickspill.core.durations.window import EventSeries
from tickspill.core.report import WarmState
from tickspill.core.scoring import Prediction, score_table, tally
from tickspill.core.trades import TIME

NAMES = ("squared_return", "duration")

_LEAD_IN = 3000  # events, after which the slowest mean has forgotten its start
_MOST_EVENTS = 30_000  # for the baselines, as for the second stage
_FLOORS = np.array([1e-3, 0.0])  # of the means, since a squared return can be zero
_FIRST_GUESS = np.array([0.03, 0.05, 0.92])
_MAX_STEPS, _TOLERANCE = 200, 0.1
_SHAPES = {"curves": (2, 48), "baselines": (2, 4), "sums": (2, 4), "made_after": ()}


@dataclass(frozen=True)
class Held:
    forecaster: Forecaster
    curves: Floats  # the weights of the time-of-day curves
    baselines: Floats  # for each series: its mean, and omega over that, alpha and beta
    sums: Floats  # for each series: its running `tally`
    made_after: int  # the start of the last event's wait

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        curves: DiurnalCurves | None,
        adjusted: EventSeries,
        before: "Held | None",
    ) -> Self:
        """After a fit to these events, from which the curves have been taken out."""
        starts, squares, waits, restarts = some_of(adjusted, np.s_[-_MOST_EVENTS:])
        ages, baselines = ages_of(restarts, len(starts)), []
        for n, series in enumerate((squares, waits)):
            unit = float(series.mean()) or 1.0
            start = _FIRST_GUESS if before is None else before.baselines[n, 1:]
            baselines.append([unit, *fit_linear(series / unit, ages, start)])
        weights = np.zeros(_SHAPES["curves"]) if curves is None else curves.weights
        sums = np.zeros((2, 4)) if before is None else before.sums
        return cls(forecaster, weights, np.array(baselines), sums, int(starts[-1]))

    def state(self) -> WarmState:
        return {f"held_{name}": np.asarray(getattr(self, name)) for name in _SHAPES}

    @classmethod
    def from_state(cls, state: WarmState | None) -> Self | None:
        """None unless the state holds a sound one."""
        if (forecaster := Forecaster.from_state(state)) is None or not isinstance(state, Mapping):
            return None
        arrays = {name: np.asarray(state.get(f"held_{name}", "")) for name in _SHAPES}
        for name, array in arrays.items():
            if array.shape != _SHAPES[name] or array.dtype.kind not in "fi":
                return None
        made_after = int(arrays.pop("made_after"))
        return cls(forecaster, **arrays, made_after=made_after)

    def predictions(self, events: EventSeries, zone: str) -> tuple[int, list[Prediction]]:
        """The first of the events that came later, and (N, 1) forecasts of each of `NAMES`."""
        first = int(np.searchsorted(events.starts, self.made_after, "right"))
        lead = min(first, _LEAD_IN)
        starts, squares, waits, restarts = some_of(events, np.s_[first - lead :])
        curves = DiurnalCurves(self.curves, np.ones(0, dtype=np.bool_))
        effects = curves.at(clock_minutes(starts, restarts, zone))
        z, ages = checked_logs(squares, waits) - effects, ages_of(restarts, len(starts))
        ours, levels = self.forecaster.forecast(z, ages), np.nan_to_num(np.exp(z))
        found = []
        for n, (unit, *parameters) in enumerate(self.baselines):
            theirs = unit * _linear(np.array(parameters), levels[n] / unit, ages)[0]
            made = np.array([ours[n], theirs, *np.outer(self.forecaster.spans[n], ours[n])])
            forecast, baseline, low, high = (made * np.exp(effects[n]))[:, lead:, None]
            floor = _FLOORS[n] * self.forecaster.units[n]
            found.append(Prediction(forecast, baseline, floor, low, high))
        return first, found

    def scored_on(self, events: EventSeries, zone: str) -> Floats:
        """`sums`, with the events that came later."""
        if events.starts[-1] <= self.made_after:
            return self.sums
        first, made = self.predictions(events, zone)
        outcomes = events.squared_returns[first:, None], events.durations[first:, None]
        return self.sums + np.hstack([*map(tally, NAMES, made, outcomes)]).T

    def scores(self, symbol: str, last: int) -> pl.DataFrame:
        tallies = dict(zip(NAMES, self.sums[:, :, None], strict=True))
        return score_table([symbol], tallies, made_after=[last] * len(NAMES))


def some_of(events: EventSeries, rows: slice) -> EventSeries:
    starts, squares, waits, restarts = events
    return EventSeries(starts[rows], squares[rows], waits[rows], restarts[rows])


def forecast_rows(
    symbol: str, name: str, times: Ints, made: Prediction, outcomes: Floats
) -> pl.DataFrame:
    """A backtest's rows for one series."""
    columns = {"estimate": made.forecast, "ci_low": made.ci_low, "ci_high": made.ci_high}
    columns |= {"baseline_forecast": made.baseline_forecast, "realised": outcomes}
    labels = {"symbol": [symbol] * len(times), "time": pl.Series(times).cast(TIME)}
    figures = {key: np.ravel(values) for key, values in columns.items()}
    return pl.DataFrame({**labels, "name": [name] * len(times), **figures})


def fit_linear(series: Floats, ages: Ints, start: Floats) -> Floats:
    """The exponential `fit_acd` of a series of mean 1, quick enough for every refit.

    It takes Fisher's scoring steps, and holds a parameter that would leave its range.
    """
    point, low, high = start, np.array([1e-6, 0, 0]), np.array([100, 10, 1 - 1e-6])
    _, loss, score, information = _linear(point, series, ages)
    for _ in range(_MAX_STEPS):
        free = ~(((point <= low) & (score < 0)) | ((point >= high) & (score > 0)))
        step = np.zeros(3)
        curvature = information[np.ix_(free, free)] + 1e-6 * np.eye(free.sum())
        step[free] = np.linalg.solve(curvature, score[free])
        if not step @ score > _TOLERANCE:
            break
        for _ in range(20):
            trial = np.clip(point + step, low, high)
            found = _linear(trial, series, ages)
            if found[1] < loss:
                break
            step /= 2
        else:
            break
        point, (_, loss, score, information) = trial, found
    return point


@kernel
def _linear(point: Floats, series: Floats, ages: Ints) -> tuple[Floats, float, Floats, Floats]:
    """psi[i] = omega + alpha x[i-1] + beta psi[i-1], its QLIKE loss, score and information."""
    omega, alpha, beta = point[0], point[1], point[2]
    means, psi, product = np.empty(len(series)), 1.0, 1.0
    loss = d0 = d1 = d2 = s0 = s1 = s2 = i00 = i01 = i02 = i11 = i12 = i22 = 0.0
    for i in range(len(series)):
        if ages[i] == 0:
            psi, d0, d1, d2 = 1.0, 0.0, 0.0, 0.0
        else:
            d0, d1, d2 = 1 + beta * d0, series[i - 1] + beta * d1, psi + beta * d2
            psi = omega + alpha * series[i - 1] + beta * psi
        means[i], inverse = psi, 1 / psi
        loss += series[i] * inverse
        product *= psi
        if i % 16 == 0:  # one log serves sixteen events
            loss, product = loss + np.log(product), 1.0
        error, a, b, c = series[i] * inverse - 1, d0 * inverse, d1 * inverse, d2 * inverse
        s0, s1, s2 = s0 + error * a, s1 + error * b, s2 + error * c
        i00, i01, i02 = i00 + a * a, i01 + a * b, i02 + a * c
        i11, i12, i22 = i11 + b * b, i12 + b * c, i22 + c * c
    information = np.array([i00, i01, i02, i01, i11, i12, i02, i12, i22]).reshape(3, 3)
    return means, loss + np.log(product), np.array([s0, s1, s2]), information
