"""The mean by which volume is divided."""

from typing import Literal

import numpy as np

from tickspill.core.arrays import Floats

Detrend = Literal["trailing", "centred"]

TREND_BARS = 252


def volume_trend(volumes: Floats, detrend: Detrend) -> Floats:
    """The mean of the last 252 volumes, this one included, or of 252 on either side as well."""
    index = np.arange(len(volumes))
    behind, ahead = (TREND_BARS, TREND_BARS) if detrend == "centred" else (TREND_BARS - 1, 0)
    low, high = np.maximum(index - behind, 0), np.minimum(index + ahead + 1, len(volumes))
    sums = np.append(0.0, np.cumsum(volumes))
    means: Floats = (sums[high] - sums[low]) / (high - low)
    return means
