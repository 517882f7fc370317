"""Price lead–lag from two arrays of trades."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.columns import column_names
from tickspill.core.errors import FitRefusedError
from tickspill.core.labels import Labelled, matched
from tickspill.core.lead_lag.cells import (
    MIN_MOVES,
    cell_width,
    check_overlap,
    into_blocks,
    sum_cells,
    too_few_moves,
)
from tickspill.core.lead_lag.estimate import estimate_lag
from tickspill.core.lead_lag.lags import given_lags, log_lags, longest_return
from tickspill.core.lead_lag.result import LeadLagResult
from tickspill.core.lead_lag.ticks import Ticks, last_prices

_MOST_CELLS = 2000


def fit_lead_lag(
    times_a: ArrayLike,
    prices_a: ArrayLike,
    times_b: ArrayLike,
    prices_b: ArrayLike,
    *,
    lags: ArrayLike | None = None,
    symbols: Sequence[str] = ("A", "B"),
) -> LeadLagResult:
    """Find whose price moves first, and by how long. For leads in news, see `fit_leads`.

    The correlation at a lag θ is Σ Δa Δb / √(Σ Δa² Σ Δb²), where the first sum is over the pairs of
    log returns whose intervals overlap once b's clock is moved back by θ (Hoffmann, Rosenbaum and
    Yoshida, 2013). The estimate is the lag at which it is furthest from zero, and is positive if a
    leads. Its interval comes from resampling blocks of time.

    Of trades at one time the last is used, and no return spans a silence of over 30 minutes.

    Parameters
    ----------
    times_a, times_b
        Each trade's time, as datetime64.
    prices_a, prices_b
        One price for each time.
    lags
        The lags to search, in seconds. By default they run on a log scale from a microsecond, or
        the step of the coarser clock, to five minutes either way.
    symbols
        The names of the two series.

    Returns
    -------
    LeadLagResult
        The `lag` with its `lag_interval`, the `leader` if there is one, and the curve of
        `correlations` over the `lags`.

    Raises
    ------
    FitRefusedError
        The trades cannot support a fit. It is a `ValueError`.

    References
    ----------
    Hayashi and Yoshida (2005) for the covariance, and Hoffmann, Rosenbaum and Yoshida (2013) for
    its shift in time.
    """
    first, second = column_names(symbols, 2)
    names = first, second
    searched = log_lags() if lags is None else given_lags(lags)
    a, b = _ticks("a", times_a, prices_a), _ticks("b", times_b, prices_b)
    for name, ticks in zip(names, (a, b), strict=True):
        if (moves := int(np.count_nonzero(np.diff(ticks.prices)))) < MIN_MOVES:
            raise too_few_moves(name, moves)
    firsts, lasts = np.array([a.times[[0, -1]], b.times[[0, -1]]]).T
    check_overlap(names, firsts, lasts)

    cells = sum_cells(a, b, searched, *_cells(a.times, b.times, longest_return(searched)))
    return estimate_lag(into_blocks(cells, searched, names), searched, names, narrow=lags is None)


def _cells(a: Ints, b: Ints, reach: int) -> tuple[Ints, int]:
    """The starts and the width of the cells with a tick that has one of the other's near it."""
    near = [own[_is_near(own, other, reach)] for own, other in ((a, b), (b, a))]
    width = cell_width(min(int((waits := np.diff(t))[waits <= reach].sum()) for t in near))
    places = np.union1d(*((cell := t // width)[np.diff(cell, prepend=-(2**62)) > 0] for t in near))
    while len(places) > _MOST_CELLS:  # as when ticks come alone, or in brief bursts
        places, width = np.unique(places // 2), 2 * width
    return places * width, width


def _is_near(times: Ints, others: Ints, reach: int) -> Bools:
    breaks = np.flatnonzero(np.diff(others) > 2 * reach)
    starts, ends = others[np.append(0, breaks + 1)], others[np.append(breaks, -1)]
    edges = np.column_stack([starts - reach, ends + reach]).ravel()
    inside: Bools = np.searchsorted(edges, times) % 2 == 1
    return inside


def _ticks(side: str, times: ArrayLike, prices: ArrayLike) -> Ticks:
    stamps = _times(f"times_{side}", times)
    index = getattr(times, "axes", [None])[0]  # of a pandas series
    prices = matched(
        f"prices_{side}", prices, Labelled(f"times_{side}", stamps, index=index)
    ).values
    try:
        values: Floats = np.ma.asarray(prices, dtype=float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise FitRefusedError(f"prices_{side} must be an array of numbers: {error}") from None
    if stamps.ndim != 1 or values.shape != stamps.shape:
        raise FitRefusedError(
            f"times_{side} have shape {stamps.shape} and prices_{side} {values.shape}: give one "
            "time and one price for each trade"
        )
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))).size:
        raise FitRefusedError(
            f"prices_{side}[{bad[0]}] is {values[bad[0]]}: give prices above zero, not returns"
        )
    if (bad := np.flatnonzero(np.isnat(stamps))).size:
        raise FitRefusedError(f"times_{side}[{bad[0]}] is missing: leave that trade out")
    nanoseconds = stamps.view(np.int64)
    if (nanoseconds[1:] < nanoseconds[:-1]).any():
        order = nanoseconds.argsort(kind="stable")
        nanoseconds, values = nanoseconds[order], values[order]
    return last_prices(nanoseconds, values)


def _times(name: str, times: ArrayLike) -> NDArray[np.datetime64]:
    # pandas gives times with a zone as objects, unless it is asked for datetime64.
    zoned = getattr(getattr(times, "dtype", None), "tz", None) is not None
    stamps = np.asarray(times, "datetime64[ns]" if zoned else None)
    if stamps.size and stamps.dtype.kind != "M":
        raise FitRefusedError(
            f"{name} must be datetime64, not {stamps.dtype}, so that their unit is known: for "
            "whole milliseconds since 1970, give times.astype('datetime64[ms]')"
        )
    return stamps.astype("datetime64[ns]")
