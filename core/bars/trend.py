"""The mean by which volume is divided."""

from typing import Literal

import numpy as np

from tickspill.core.arrays import Floats

Detrend = Literal["trailing", "centred"]

TREND_BARS = 252


def volume_trend(volumes: Floats, detrend: Detrend) -> Floats:
    """The mean of the last 252 volumes, this one included, or of 252 on either side as well.

    Time is the last axis. A missing volume is skipped, and has no trend.
    """
    known, count = ~np.isnan(volumes), volumes.shape[-1]
    sizes = known.sum(axis=-1, keepdims=True)
    packed = np.arange(count) < sizes  # where each series lies once its gaps are closed
    behind, ahead = (TREND_BARS + 1, TREND_BARS) if detrend == "centred" else (TREND_BARS, 0)
    sums = np.zeros((*volumes.shape[:-1], behind + count + ahead))
    sums[..., behind : behind + count][packed] = volumes[known]
    np.cumsum(sums, axis=-1, out=sums)
    taken = np.arange(1.0, count + 1)
    terms = np.minimum(taken + ahead, sizes) if ahead else taken
    means = sums[..., behind + ahead :] - sums[..., :count]
    means /= np.maximum(terms - np.maximum(taken - behind, 0), 1)
    trend = np.full(volumes.shape, np.nan)
    trend[known] = means[packed]
    return trend
