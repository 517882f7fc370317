"""Checks what `fit_leads` is given."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats, Ints
from tickspill.core.columns import column_names, read_matrix
from tickspill.core.errors import FitRefusedError, UsageError
from tickspill.core.sessions import check_calendar
from tickspill.core.trades import SECOND

MIN_BARS = 60
_CONSTANT = 1e-9


def read_volumes(
    volumes: ArrayLike, symbols: Sequence[str] | None
) -> tuple[Floats, tuple[str, ...]]:
    """The (T, K) log volumes, with NaN for a bar that is missing or idle, and the K names."""
    matrix = read_matrix("volumes", volumes)
    if matrix.shape[1] < 2:
        raise FitRefusedError(
            f"volumes have shape {matrix.shape}: give a row for each bar, and a column for each "
            "of at least two symbols"
        )
    names = column_names(symbols, matrix.shape[1])
    if (wrong := (matrix < 0) | (matrix == np.inf)).any():
        row, k = np.argwhere(wrong)[0]
        raise FitRefusedError(
            f"{names[k]} has a volume of {matrix[row, k]:g} in row {row}: divide volume by its "
            "trend, take no logarithms, and mark a missing bar with NaN"
        )
    matrix[matrix == 0] = np.nan
    return np.log(matrix, out=matrix), names


def read_market(market: ArrayLike, bars: int) -> Floats:
    """A (T,) series of the market's log volume."""
    advice = f'give "mean", None, or the market\'s log volume in each of the {bars} bars'
    if isinstance(market, str):
        raise FitRefusedError(f"market is {market!r}: {advice}")
    if np.shape(market) not in ((bars,), (bars, 1)):
        raise FitRefusedError(f"market has shape {np.shape(market)}: {advice}")
    series = read_matrix("market", market)[:, 0]
    if np.isinf(series).any():
        raise FitRefusedError(
            f"market is infinite in row {np.isinf(series).argmax()}: mark a missing bar with NaN"
        )
    if problem := unusable(series[:, None]).get(0):
        raise FitRefusedError(f"the market {problem}")
    return series


def read_times(times: ArrayLike, bars: int) -> Ints:
    """Dates, datetimes or whole nanoseconds, as nanoseconds in UTC."""
    values = np.asarray(times)
    if values.shape != (bars,):
        raise FitRefusedError(f"times have shape {values.shape}: give one for each of {bars} bars")
    advice = "give dates, datetimes, or whole nanoseconds since 1970"
    if values.dtype.kind == "O":  # NumPy does not know time zones
        values = pl.Series(values.tolist(), strict=False).to_numpy()
    if values.dtype.kind not in "Miu":
        raise FitRefusedError(f"times are of type {values.dtype}: {advice}")
    moments = values.astype("datetime64[ns]")
    if np.isnat(moments).any():
        raise FitRefusedError(f"the time in row {np.isnat(moments).argmax()} is missing: {advice}")
    steps = np.diff(moments.astype(np.int64))
    if (steps <= 0).any():
        raise FitRefusedError(
            f"the time in row {(steps <= 0).argmax() + 1} is not after the one before it: "
            "sort the bars, oldest first, and give each once"
        )
    if values.dtype.kind != "M" and len(steps) and steps.min() < SECOND:
        raise FitRefusedError(f"times are only {steps.min()} nanoseconds apart: {advice}")
    return moments.astype(np.int64)


def read_calendar(calendar: str) -> str:
    """An exchange's code, or that of a market that never closes."""
    try:
        return check_calendar(calendar)
    except UsageError as error:
        raise FitRefusedError(str(error)) from None


def unusable(series: Floats) -> dict[int, str]:
    """What is wrong with each column that can neither lead nor follow."""
    bars = len(series) - np.isnan(series).sum(axis=0)
    highest = np.fmax.reduce(series, axis=0, initial=-np.inf)
    constant = highest - np.fmin.reduce(series, axis=0, initial=np.inf) <= _CONSTANT
    return {
        int(k): f"has {bars[k]} usable bars, and {MIN_BARS} are needed"
        if bars[k] < MIN_BARS
        else "has a constant volume"
        for k in np.flatnonzero((bars < MIN_BARS) | constant)
    }
