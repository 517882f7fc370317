"""Forecasts for the next event."""

from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Floats
from tickspill.core.durations.estimate import Estimate


class Forecast(NamedTuple):
    """An expected value, and the range that holds 95% of outcomes."""

    estimate: float
    low: float
    high: float


@np.errstate(over="ignore", invalid="ignore")
def next_event(fit: Estimate, diurnal: Floats) -> dict[str, Forecast]:
    """Scale exp(m + `diurnal`) by the errors seen, which need not be normal.

    A missing magnitude was a return of zero, and counts as one.
    """
    errors = np.exp(fit.residuals.T)
    errors[np.isnan(errors)] = 0
    tail = int(0.025 * errors.shape[1])
    errors.partition([tail, -1 - tail], axis=1)
    factors = np.stack([errors.mean(axis=1), errors[:, tail], errors[:, -1 - tail]], axis=1)
    square, duration = (np.exp(fit.next_mean + diurnal)[:, None] * factors).tolist()
    return {
        "duration": Forecast(*duration),
        "squared_return": Forecast(*square),
        "variance_per_second": Forecast(square[0] / duration[0], np.nan, np.nan),
    }
