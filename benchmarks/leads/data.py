"""Real volumes for the scans."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.bars.trend import volume_trend

SHARED = Path(os.environ.get("TICKSPILL_SHARED", Path(__file__).parents[3] / "shared"))
STOCKS = SHARED / "data/daily/sp500_2011_2021.parquet"
COINS = SHARED / "data/minute/binance_2021.parquet"
BARS = 755


@dataclass(frozen=True)
class Stocks:
    """(T, K) returns in percent and detrended volumes of the stocks that have every bar."""

    dates: np.ndarray
    returns: Floats
    volumes: Floats

    @classmethod
    @cache
    def read(cls) -> Self:
        bars = pl.read_parquet(STOCKS).sort("symbol", "date")
        days = bars["date"].n_unique()
        bars = bars.filter(((pl.col("volume") > 0).sum() == days).over("symbol"))
        closes, volumes = (bars[name].to_numpy().reshape(-1, days) for name in ("close", "volume"))
        detrended = np.array([own / volume_trend(own.astype(float), "trailing") for own in volumes])
        returns = 100 * np.diff(np.log(closes))
        return cls(bars["date"].to_numpy()[1:days], returns.T, detrended.T[1:])
