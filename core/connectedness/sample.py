"""Checks the series that a fit is given, and lays them beside their lags."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.columns import column_names, read_matrix
from tickspill.core.errors import FitRefusedError
from tickspill.core.labels import read_labelled
from tickspill.core.leads.calendar import (
    calendar_factors,
    leftover_correlation,
    ordinary_bars,
    remove_calendar,
)
from tickspill.core.leads.sample import read_calendar, read_times

MAX_SERIES = 100
_MAX_MAGNITUDE = 1e100
_TWINS = 1 - 1e-6  # two share classes of one company correlate at about 0.99
_SINGULAR = 1e-9  # the least eigenvalue of a matrix of correlations


def min_rows(size: int, lags: int) -> int:
    """The fewest complete rows for `size` series: 30, and two for each variable in a row."""
    return 30 + 2 * size * (lags + 1)


def max_lags(size: int) -> int:
    """The most lags for `size` series, so that an equation has at most 400 slopes."""
    return min(30, 400 // size)


def read_series(series: ArrayLike, symbols: Sequence[str] | None) -> tuple[tuple[str, ...], Floats]:
    """The K names and the (T, K) values. A data frame names its own columns."""
    if isinstance(series, pl.DataFrame):
        # NumPy would take a column of dates for numbers.
        for name in series.select(~pl.selectors.numeric()).columns:
            raise FitRefusedError(f"the column {name} does not hold numbers: leave it out")
    table = read_labelled("series", series, symbols)
    values = read_matrix("series", table.values, MAX_SERIES)
    names = column_names(table.columns if symbols is None else symbols, values.shape[1])
    if len(names) < 2:
        raise FitRefusedError("connectedness is between series: give two or more")
    for row, k in np.argwhere(np.abs(values) > _MAX_MAGNITUDE)[:1]:
        raise FitRefusedError(
            f"{names[k]} has a value of {values[row, k]:g} in row {row}: correct it, or mark it "
            "as missing with NaN"
        )
    return names, values


def regression_rows(names: Sequence[str], values: Floats, lags: int) -> Floats:
    """(n, 1 + lags K + K): a constant, the lags, and the series, wherever none is missing.

    Each series is scaled to unit variance, which changes no share. Raises `FitRefusedError`.
    """
    size, complete = len(names), ~np.isnan(values).any(axis=1)
    usable = np.zeros(0, dtype=np.int64)
    if len(values) > lags:
        usable = lags + np.flatnonzero(sliding_window_view(complete, lags + 1).all(axis=1))
    if len(usable) < min_rows(size, lags):
        raise FitRefusedError(_too_few(names, values, len(usable), lags))
    order = [*range(1, lags + 1), 0]
    stacked = np.stack([values[usable - lag] for lag in order], axis=1)
    still = np.ptp(stacked, axis=0) <= np.maximum(1e-9 * abs(stacked[0]), 1 / _MAX_MAGNITUDE)
    for k in np.flatnonzero(still.any(axis=0))[:1]:
        raise FitRefusedError(
            f"{names[k]} is constant, at {np.median(stacked[..., k]):g}, so it has no variance to "
            "share: check the data, or leave it out"
        )
    stacked -= stacked.mean(axis=0)
    rows = (stacked / stacked.std(axis=(0, 1))).reshape(len(usable), -1)
    _refuse_collinear(names, rows)
    return np.column_stack([np.ones(len(rows)), rows])


def rows_to_test(
    names: Sequence[str], values: Floats, lags: int, times: ArrayLike, calendar: str
) -> tuple[Floats, float]:
    """`regression_rows` without the calendar, and the correlation that it may still leave.

    The calendar's means are taken out of each series' level and of its scale, and the days beside
    holidays are left out. A short sample that cannot spare those is tested as it stands.
    """
    starts = read_times(times, len(values))
    factors = calendar_factors(starts, read_calendar(calendar))
    rest = remove_calendar(np.where(ordinary_bars(starts)[:, None], values, np.nan), factors)
    if factors:
        sizes = np.abs(rest)
        usual = np.nansum(sizes, axis=0) / (~np.isnan(sizes)).sum(axis=0)
        rest /= np.maximum(sizes - remove_calendar(sizes, factors), usual / 2)
    try:
        return regression_rows(names, rest, lags), leftover_correlation(starts)
    except FitRefusedError:
        return regression_rows(names, values, lags), leftover_correlation(starts)


def _too_few(names: Sequence[str], values: Floats, usable: int, lags: int) -> str:
    text = (
        f"too few rows: {usable} can be used, and {len(names)} series with {lags} "
        f"{'lags' if lags > 1 else 'lag'} need {min_rows(len(names), lags)}"
    )
    gaps = np.isnan(values).sum(axis=0)
    if gaps.any():
        text += (
            f". A row needs every series and all its lags, and {names[gaps.argmax()]} lacks "
            f"{gaps.max()} of {len(values)}"
        )
    return f"{text}: use a longer window, fewer series or fewer lags"


def _refuse_collinear(names: Sequence[str], rows: Floats) -> None:
    size, correlations = len(names), np.asarray(np.corrcoef(rows, rowvar=False))
    for first, second in np.argwhere(np.triu(abs(correlations[-size:, -size:]) > _TWINS, 1))[:1]:
        raise FitRefusedError(
            f"{names[first]} and {names[second]} are copies of one series: leave one of them out"
        )
    values, vectors = np.linalg.eigh(correlations)
    if values[0] < _SINGULAR:
        weights = (vectors[:, 0] ** 2).reshape(-1, size).sum(axis=0)
        involved = [name for name, weight in zip(names, weights, strict=True) if weight > 1e-6]
        raise FitRefusedError(
            f"{involved[0]} is an exact function of its own past, such as a date or a row number: "
            "leave it out"
            if len(involved) == 1
            else f"one of {', '.join(involved)} is an exact combination of the others or of their "
            "lags, such as a sum or a shifted copy: leave it out"
        )
