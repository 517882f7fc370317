"""The second stage: forecasts of the next squared return and the next duration, as levels.

The joint model forecasts logs, and tiny waits rule those. So each level y, scaled to mean 1, gets
a gamma regression with a log link:

    E y[i] = exp(b' x[i])

x[i] holds a constant, the joint model's two m[i], and the logs of six exponential means of each
series up to the event before. b minimises the QLIKE loss, Σ y / E y + ln E y, plus a ridge.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tickspill.core.arrays import Floats, Ints, kernel
from tickspill.core.durations.estimate import Estimate
from tickspill.core.durations.recursion import run_filter
from tickspill.core.durations.sample import Sample
from tickspill.core.report import WarmState

Singles = NDArray[np.float32]

_DECAYS = np.array([0.0, 0.7, 0.9, 0.97, 0.99, 0.997])
_OFFSETS = np.array([0.2, 0.002, 0.002, 0.002, 0.002, 0.002])  # added before the log
_TERMS = 3 + 2 * len(_DECAYS)
_CUT_OFF = 50.0  # times the mean, which bounds the harm of one bad print
_RIDGE = 20.0
_MOST_EVENTS = 30_000  # the latest ones; more cost time and add nothing
_WILDEST_LOG = 30.0
_TOLERANCE = 0.1  # the squared distance to the minimum, in standard errors
_MAX_STEPS = 100
_PREFIX = "forecaster_"  # of its arrays in a warm state


class Forecast(NamedTuple):
    """An expected value, and the range that holds 95% of outcomes."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Forecaster:
    """Both stages' parameters: all that is needed to forecast any series of events."""

    intercept: Floats
    matrices: Floats
    egarch: NDArray[np.bool_]
    means: Floats  # of the logs
    units: Floats  # (2,): the levels' means
    slopes: Floats  # (2, terms)
    spans: Floats  # (2, 2): the ends of each 95% interval, as multiples of the forecast

    def state(self) -> WarmState:
        return {_PREFIX + field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_state(cls, state: WarmState | None) -> Self | None:
        """None unless the state holds a sound one."""
        keys = [_PREFIX + field.name for field in fields(cls)]
        if not isinstance(state, Mapping) or not all(key in state for key in keys):
            return None
        arrays = [np.asarray(state[key]) for key in keys]
        shapes = [(2,), (max(arrays[1].size // 8, 1), 2, 4), (), (2,), (2,), (2, _TERMS), (2, 2)]
        for array, shape in zip(arrays, shapes, strict=True):
            if array.shape != shape or array.dtype.kind not in "fb" or not np.isfinite(array).all():
                return None
        return cls(*(array.copy() for array in arrays))

    def log_means(self, z: Floats, ages: Ints) -> Floats:
        """The first stage's m, less `means`, for (2, n) logs."""
        path, centred = np.empty((4, z.shape[1])), z - self.means[:, None]
        run_filter(centred, ages, self.intercept, self.matrices, bool(self.egarch), path)
        return path[2:]

    def forecast(self, z: Floats, ages: Ints) -> Floats:
        """(2, n) expected levels for (2, n) logs, each from the events before it."""
        levels = np.minimum(np.nan_to_num(np.exp(z)) / self.units[:, None], _CUT_OFF)
        terms = _terms(levels.astype(np.float32), self.log_means(z, ages), np.zeros(2))
        return np.asarray(np.exp(self.slopes @ terms[:, :-1]) * self.units[:, None])


@dataclass(frozen=True)
class SecondStage:
    forecaster: Forecaster
    following: Floats  # (2, 3): the mean and the interval for the event after the last

    @classmethod
    def fit(cls, fit: Estimate, sample: Sample, start: Forecaster | None) -> Self:
        levels, units = _scaled_levels(sample.z[:, -_MOST_EVENTS:])
        terms = _terms(levels, fit.log_means[:, -_MOST_EVENTS:], fit.next_mean - fit.means)
        slopes, ratios = _gamma_regression(
            terms[:, :-1], levels, None if start is None else start.slopes
        )
        tail = int(0.025 * levels.shape[1])
        ratios.sort(axis=1)
        factors = np.column_stack([np.ones(2), ratios[:, tail], ratios[:, -1 - tail]])
        units *= np.exp(fit.means)
        first = fit.point[:2], fit.model.matrices(fit.point), np.array(fit.model.egarch), fit.means
        following = (np.exp(slopes @ terms[:, -1]) * units)[:, None] * factors
        return cls(Forecaster(*first, units, slopes, factors[:, 1:].copy()), following)

    def next_event(self, diurnal: Floats) -> dict[str, Forecast]:
        """The forecasts, with the (2,) time-of-day effects put back."""
        square, duration = (np.exp(diurnal)[:, None] * self.following).tolist()
        return {
            "duration": Forecast(*duration),
            "squared_return": Forecast(*square),
            "variance_per_second": Forecast(square[0] / duration[0], np.nan, np.nan),
        }


def _scaled_levels(z: Floats) -> tuple[Singles, Floats]:
    """The levels over their means, cut off, and those means. A missing magnitude is a zero."""
    with np.errstate(over="ignore"):
        levels = np.fmax(np.exp(z, dtype=np.float32), 0)
    # The mean is that of the values once cut off, or one wild value would set it. It is found
    # from below, starting at the geometric mean.
    units = np.ones((2, 1), dtype=np.float32)
    for _ in range(_MAX_STEPS):
        before, units = units, np.minimum(levels, _CUT_OFF * units).mean(axis=1, keepdims=True)
        if (abs(units / before - 1) < 0.1).all():
            break
    levels /= units
    return np.minimum(levels, _CUT_OFF, out=levels), units[:, 0].astype(np.float64)


def _terms(levels: Singles, log_means: Floats, next_log_mean: Floats) -> Singles:
    """x for each of n events and for the one after, as (terms, n + 1)."""
    terms = np.empty((_TERMS, levels.shape[1] + 1), dtype=np.float32)
    terms[0] = 1
    for place, values in ((terms[1:3, :-1], log_means), (terms[1:3, -1], next_log_mean)):
        np.clip(values, -_WILDEST_LOG, _WILDEST_LOG, out=place)
    _fill_means(levels, terms[3:])
    np.log(terms[3:], out=terms[3:])
    return terms


@kernel
def _fill_means(levels: Singles, out: Singles) -> None:
    """Each series' exponential means before each event. They start at 1, and span a restart."""
    size = len(_DECAYS)
    for series in range(2):
        means, rows = np.ones(size), out[series * size : (series + 1) * size]
        for i in range(levels.shape[1] + 1):
            level = levels[series, min(i, levels.shape[1] - 1)]
            for k in range(size):
                rows[k, i] = means[k] + _OFFSETS[k]
                means[k] = _DECAYS[k] * means[k] + (1 - _DECAYS[k]) * level


@np.errstate(over="ignore", invalid="ignore")
def _gamma_regression(x: Singles, y: Singles, start: Floats | None) -> tuple[Floats, Singles]:
    """(2, terms) slopes, and each y over its forecast. The expected Hessian is X'X throughout."""
    ridge = np.append(0.0, np.full(_TERMS - 1, _RIDGE))
    inverse = np.linalg.inv(x @ x.T + np.diag(ridge))

    def evaluate(slopes: Floats, levels: Singles) -> tuple[Floats, Singles]:
        ratios = np.exp(-slopes.astype(np.float32) @ x) * levels
        return x @ (ratios - 1) - ridge * slopes, ratios

    found, all_ratios = np.zeros((2, _TERMS)), np.empty_like(y)
    for series, levels in enumerate(y):
        slopes = found[series] if start is None else start[series]
        score, ratios = evaluate(slopes, levels)
        if not abs(ratios.mean() - 1) < 0.5:  # the start was for other data
            slopes = found[series]
            score, ratios = evaluate(slopes, levels)
        length = 1.0
        for _ in range(_MAX_STEPS):
            step = inverse @ score
            if (distance := step @ score) < _TOLERANCE * max(ratios[:2000].var(), 1e-3):
                break
            trial = evaluate(slopes + length * step, levels)
            # The loss is convex, so a step that does not overshoot by much has lowered it.
            if step @ trial[0] > -distance / 2:
                slopes, (score, ratios), length = slopes + length * step, trial, 1.0
            else:
                length /= 2
        found[series], all_ratios[series] = slopes, ratios
    return found, all_ratios
