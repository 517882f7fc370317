"""The entry point: checks the series and the arguments, and fits the sample and its windows."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral, Real

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.columns import column_names, read_matrix
from tickspill.core.connectedness.estimates import (
    ROWS_PER_COEFFICIENT,
    Estimates,
    Estimator,
    Figures,
)
from tickspill.core.connectedness.result import ConnectednessResult
from tickspill.core.connectedness.shares import ceilings_of, sum_labels, sums, variance_shares
from tickspill.core.errors import FitRefusedError
from tickspill.core.labels import read_labelled
from tickspill.core.leads.calendar import (
    calendar_factors,
    leftover_correlation,
    ordinary_bars,
    remove_calendar,
)
from tickspill.core.leads.sample import read_calendar, read_times
from tickspill.core.progress import report_progress
from tickspill.core.sessions import ALWAYS_OPEN

_MAX_HORIZON, _MAX_CUTS = 250, 5
_WINDOWS, _WINDOWS_TIMES_SERIES = 250, 2500  # at most, unless `step` is given
_NEAR_UNIT_ROOT = 0.99
MAX_SERIES = 100
_MAX_MAGNITUDE = 1e100
_TWINS = 1 - 1e-6  # two share classes of one company correlate at about 0.99
_SINGULAR = 1e-9  # the least eigenvalue of a matrix of correlations


def fit_connectedness(
    series: ArrayLike,
    *,
    symbols: Sequence[str] | None = None,
    lags: int = 1,
    horizon: int = 10,
    bands: Sequence[float] = (),
    rolling: int | None = None,
    step: int | None = None,
    shrink: bool = True,
    times: ArrayLike | None = None,
    calendar: str = ALWAYS_OPEN,
) -> ConnectednessResult:
    """Diebold and Yilmaz's (2012) connectedness, from a least-squares VAR with a constant.

        x[t] = c + B₁ x[t-1] + ... + Bₚ x[t-p] + e[t] = μ + Σ Ψ[h] e[t-h],    Var e = V
        share[i, j] ∝ Σ (Ψ[h] V)[i, j]² / V[j, j],    h = 0 .. horizon - 1

    Intervals come from a block jackknife.

    Parameters
    ----------
    series
        (T, K) stationary series in time order, such as returns or volatilities. NaN is missing.
    symbols
        The columns' names; a data frame's own, or "1", "2", ... by default.
    lags
        p.
    horizon
        The bars ahead whose forecast variance is shared out.
    bands
        Cuts between frequency bands, in bars: (5, 20) gives 1-5, 5-20 and 20+.
    rolling
        Also fit windows of this many rows.
    step
        The rows between two windows. By default there are at most 250 windows.
    shrink
        With under ten rows for each coefficient of an equation, shrink the estimates.
    times
        (T,) dates or starts of the rows. The tests then allow for the weekday, the time of day
        and holidays, which unrelated series share. The estimates do not change.
    calendar
        An exchange code such as "XNYS". It gives `times` their half days and zone.

    Returns
    -------
    ConnectednessResult
        The (K, K) `shares`, their `total` and each series' `net`. Its `report()` adds every
        interval, and the tests.

    Raises
    ------
    FitRefusedError
        The data or the arguments cannot support a fit. It is a `ValueError`.

    References
    ----------
    Diebold and Yilmaz (2012) for the shares, Baruník and Křehlík (2018) for the bands, and Künsch
    (1989) for the jackknife.
    """
    names, values = read_series(series, symbols)
    size, cuts = len(names), _cuts(bands)
    lags = _whole("lags", lags, 1, max_lags(size))
    horizon = _whole("horizon", horizon, 1, _MAX_HORIZON)
    rows = regression_rows(names, values, lags)
    ends = _window_ends(rolling, step, len(values), size, lags)
    estimator, figures = Estimator(size, horizon, bool(shrink)), Figures(names, horizon, cuts)
    with np.errstate(all="ignore"):  # what overflows is refused, or becomes null
        whole = estimator.estimate(rows, figures.of, figures.ceilings)
        tested, leftover = rows, 0.0
        if times is not None:
            tested, leftover = rows_to_test(names, values, lags, times, calendar)
        p_value = estimator.test_independence(tested, leftover)
        lagged_net = estimator.test_lagged_net(tested)
        windows, notes = _fit_windows(estimator, names, values, lags, rolling or 0, ends)
    if not np.isfinite(whole.values).all():
        raise FitRefusedError("the series explode within the horizon: give returns or changes")
    lost = len(values) - lags - len(rows)
    return ConnectednessResult(
        symbols=names,
        lags=lags,
        horizon=horizon,
        params=whole.values[: size**2].reshape(size, size).copy(),
        std_errors=whole.std_errors[: size**2].reshape(size, size).copy(),
        observations=len(rows),
        warnings=(*_warnings(whole, figures, lost), *notes),
        _p_value=p_value,
        _lagged_net=lagged_net,
        _figures=figures,
        _whole=whole,
        _rows=len(values),
        _window_ends=ends,
        _windows=windows,
    )


def _whole(name: str, value: object, least: int, most: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise FitRefusedError(f"{name} is {value!r}: give a whole number from {least} to {most}")
    return int(value)


def _cuts(bands: Sequence[float]) -> tuple[float, ...]:
    cuts = np.atleast_1d(np.asarray(bands, dtype=object)).tolist()
    numbers = all(isinstance(cut, Real) and math.isfinite(cut) for cut in cuts)
    if not (numbers and len(cuts) <= _MAX_CUTS and (np.diff([1, *cuts]) > 0).all()):
        raise FitRefusedError(
            f"bands is {bands!r}: give up to {_MAX_CUTS} rising numbers of bars above 1, such as "
            "5 and 20"
        )
    return tuple(map(float, cuts))


def _window_ends(rolling: int | None, step: int | None, rows: int, size: int, lags: int) -> range:
    """Each window's last row. They are counted back from the sample's last."""
    if rolling is None:
        if step is not None:
            raise FitRefusedError("step is the distance between rolling windows: give rolling too")
        return range(0)
    spare = rows - _whole("rolling", rolling, min_rows(size, lags) + lags, rows)
    if step is None:
        step = spare // min(_WINDOWS, _WINDOWS_TIMES_SERIES // size) + 1
    return range(rows - 1, rows - spare - 2, -_whole("step", step, 1, rows))[::-1]


def _fit_windows(
    estimator: Estimator, names: Sequence[str], values: Floats, lags: int, length: int, ends: range
) -> tuple[Floats, list[str]]:
    """The `columns` of each window's sums, as (windows, 3 K + 1, 4), and warnings about them."""
    ceilings = ceilings_of(sum_labels(names), len(names))
    windows, refusals, shrunk = np.full((len(ends), len(ceilings), 4), np.nan), [], 0
    for window, end in zip(windows, ends, strict=True):
        report_progress(f"rolling window {ends.index(end) + 1:,} of {len(ends):,}")
        try:
            rows = regression_rows(names, values[end + 1 - length : end + 1], lags)
        except FitRefusedError as error:
            refusals.append(error)
            continue
        found = estimator.estimate(
            rows, lambda fit: sums(variance_shares(*fit, estimator.horizon)), ceilings
        )
        window[:], shrunk = found.columns(), shrunk + found.is_shrunk
    notes = [f"{shrunk} of {len(ends)} rolling windows {_SHRUNK}"] if shrunk else []
    if refusals:
        notes.append(
            f"{len(refusals)} of {len(ends)} rolling windows have no estimates. In the first, "
            f"{refusals[0]}."
        )
    return windows, notes


_SHRUNK = (
    f"had under {ROWS_PER_COEFFICIENT} rows for each coefficient of an equation, so the estimates "
    "were shrunk. The intervals are those of least squares, and are wide."
)


def _warnings(whole: Estimates, figures: Figures, lost: int) -> Iterator[str]:
    if lost:
        yield f"{lost:,} row{'s were' if lost > 1 else ' was'} left out for a missing value or lag."
    if whole.is_shrunk:
        yield f"The sample {_SHRUNK}"
    if (rate := whole.fit.persistence) >= _NEAR_UNIT_ROOT:
        yield (
            f"Persistence is {rate:.3f}, near or past 1, as it is for prices and trends. Unrelated "
            "series then look connected, and the intervals do not hold: give returns or changes."
        )
    if figures.cuts and figures.horizon < 2 * figures.cuts[-1]:
        yield (
            f"A horizon of {figures.horizon} bars blurs a band that starts at {figures.cuts[-1]:g}"
            f": give a horizon of at least {math.ceil(2 * figures.cuts[-1])}."
        )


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
