"""Bars to the returns and detrended volumes that `fit_mdh` takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats, Ints

TREND_BARS = 252


@dataclass(frozen=True)
class Series:
    times: Ints
    returns: Floats
    volumes: Floats


def daily_series(
    bars: pl.DataFrame,
    symbols: Sequence[str],
    *,
    detrend: Literal["trailing", "centred"] = "trailing",
    first: date | None = None,
    last: date | None = None,
) -> Series:
    """Prepare imported daily bars (`DAILY_BAR_SCHEMA`) for the dates from `first` to `last`."""
    own = bars.filter(pl.col("symbol").is_in(symbols))
    grid = own.select("date").unique().sort("date")
    columns = [
        grid.join(own.filter(symbol=symbol), on="date", how="left", maintain_order="left")
        for symbol in symbols
    ]
    closes, volumes = (
        np.column_stack([column[name].to_numpy() for column in columns])
        for name in ("close", "volume")
    )
    returns = 100 * np.diff(np.log(closes), axis=0, prepend=np.nan)
    sums = np.cumsum(np.vstack([np.zeros(len(symbols)), volumes]), axis=0)
    index = np.arange(grid.height)
    low = np.maximum(index - TREND_BARS + (detrend == "trailing"), 0)
    high = np.minimum(index + 1 + TREND_BARS * (detrend == "centred"), grid.height)
    volumes = volumes * (high - low)[:, None] / (sums[high] - sums[low])
    volumes[np.isnan(returns)] = np.nan
    keep = grid["date"].is_between(first or date.min, last or date.max).to_numpy()
    times = grid["date"].to_numpy().astype("datetime64[ns]").astype(np.int64)
    return Series(times[keep], returns[keep], volumes[keep])
