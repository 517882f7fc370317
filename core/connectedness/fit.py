"""The entry point: checks the arguments, and fits the whole sample and its rolling windows."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.connectedness.estimates import ROWS_PER_COEFFICIENT, Estimates, Estimator
from tickspill.core.connectedness.figures import Figures
from tickspill.core.connectedness.result import ConnectednessResult
from tickspill.core.connectedness.sample import (
    max_lags,
    min_rows,
    read_series,
    regression_rows,
    rows_to_test,
)
from tickspill.core.connectedness.shares import ceilings_of, sum_labels, sums, variance_shares
from tickspill.core.errors import FitRefusedError
from tickspill.core.progress import report_progress
from tickspill.core.sessions import ALWAYS_OPEN

_MAX_HORIZON, _MAX_CUTS = 250, 5
_WINDOWS, _WINDOWS_TIMES_SERIES = 250, 2500  # at most, unless `step` is given
_NEAR_UNIT_ROOT = 0.99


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
