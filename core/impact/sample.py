"""The orders of one fit as sums of products, which is all that least squares needs of them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.errors import FitRefusedError
from tickspill.core.events import Records
from tickspill.core.trades import MINUTE, SECOND

BLOCKS = 20
MAX_GAP = 30 * MINUTE  # no return spans a longer wait
_SHORT, _LONG = 0.1, 0.9  # quantiles of the waits
_RECENT = 50  # waits
_FEWEST_OF_A_KIND = 20  # buys, sells or changes of price


class Columns(NamedTuple):
    """Where each series lies among the products. Each has its lags from 0 up."""

    returns: list[int]
    sides: list[int]
    waited: list[int]  # the side, times the log of the wait before it, against recent waits

    @classmethod
    def of(cls, lags: int) -> "Columns":
        """The constant is column 0."""
        return cls(*np.arange(1, 3 * lags + 4).reshape(3, -1).tolist())

    def first(self, lags: int) -> "Columns":
        """The same products, read as if there were only so many lags."""
        return Columns(*(series[: lags + 1] for series in self))


class Sample(NamedTuple):
    products: Floats  # (BLOCKS, k, k): Z'Z for each run of consecutive orders
    columns: Columns
    waits: dict[str, float]  # the short, typical and long wait, in seconds


def fewest_orders(lags: int) -> int:
    """Ten rows for each coefficient of the larger regression."""
    return 10 * (3 * lags + 3) + lags + 1


def make_sample(orders: Records, lags: int) -> Sample:
    """`orders` all have a side. A row needs its own return and `lags` more, with no break."""
    waits, whole = _waits(orders)
    usable = _usable(whole, lags)
    returns, sides = _returns_and_sides(orders)
    _require_enough(len(orders), lags, returns[lags:][usable], sides[lags:][usable])

    # Opposite orders may share a timestamp. They count as the least that the clock can tell apart.
    least = np.min(waits, where=waits > 0, initial=MAX_GAP)
    logs = np.log(np.maximum(waits, least) / SECOND)
    centre, unusual = logs[whole].mean(), np.zeros(len(logs))
    unusual[whole] = _against_recent(logs[whole] - logs[whole][0])
    short, long = centre + np.quantile(unusual[whole], [_SHORT, _LONG])
    products = _products([returns, sides, sides * unusual], usable, lags)
    seconds = {"short_wait": short, "typical_wait": centre, "long_wait": long}
    return Sample(
        products,
        Columns.of(lags),
        {name: float(np.exp(value)) for name, value in seconds.items()},
    )


def long_sample(orders: Records, lags: int) -> tuple[Floats, Columns] | None:
    """The products of returns and sides alone, or None if too few orders have that many lags."""
    usable = _usable(_waits(orders)[1], lags)
    if usable.sum() < fewest_orders(lags) - lags - 1:
        return None
    return _products(_returns_and_sides(orders), usable, lags), Columns.of(lags)


def _waits(orders: Records) -> tuple[Ints, Bools]:
    """The wait before each order but the first, and whether a return may span it."""
    waits = np.diff(orders["time"])
    return waits, (waits <= MAX_GAP) & (np.diff(orders["session"]) == 0)


def _usable(whole: Bools, lags: int) -> Bools:
    breaks = np.append(0, np.cumsum(~whole))
    return np.asarray(breaks[lags + 1 :] == breaks[: max(len(breaks) - lags - 1, 0)])


def _returns_and_sides(orders: Records) -> list[Floats]:
    return [1e4 * np.diff(np.log(orders["price"])), orders["side"][1:].astype(float)]


def _products(series: list[Floats], usable: Bools, lags: int) -> Floats:
    """Z'Z of each block, where a row of Z has a constant and each series' lags from 0 up."""
    windows, rows = (
        [sliding_window_view(one, lags + 1)[:, ::-1] for one in series],
        np.flatnonzero(usable),
    )
    products = []
    for start, stop in pairwise(np.arange(BLOCKS + 1) * len(rows) // BLOCKS):
        block = np.hstack([np.ones((stop - start, 1)), *(one[rows[start:stop]] for one in windows)])
        products.append(block.T @ block)
    return np.stack(products)


def _against_recent(logs: Floats) -> Floats:
    """Each less the mean of the latest, so that the day's slow swings do not pass for an effect."""
    sums = np.cumsum(logs)
    sums[_RECENT:] -= sums[:-_RECENT].copy()
    return np.asarray(logs - sums / np.minimum(np.arange(1, len(logs) + 1), _RECENT))


def _require_enough(orders: int, lags: int, returns: Floats, sides: Floats) -> None:
    if orders < (least := fewest_orders(lags)):
        raise FitRefusedError(
            f"too few orders: there are {orders:,}, and a fit with {lags} lags needs at least "
            f"{least}; add more trades"
        )
    if len(sides) < least - lags - 1:
        raise FitRefusedError(
            f"too few orders in a row: only {len(sides):,} of {orders:,} follow {lags + 1} others "
            f"with no close and no wait of over {MAX_GAP // MINUTE} minutes between, and a fit "
            f"needs {least - lags - 1}; add more trades, or use fewer lags"
        )
    buys, changes = int(np.count_nonzero(sides > 0)), int(np.count_nonzero(returns))
    if min(buys, len(sides) - buys) < _FEWEST_OF_A_KIND:
        raise FitRefusedError(
            f"one-sided orders: there are {buys:,} buys and {len(sides) - buys:,} sells, and a fit "
            f"needs {_FEWEST_OF_A_KIND} of each; check that a buy is 1 and a sell is -1"
        )
    if changes < _FEWEST_OF_A_KIND:
        raise FitRefusedError(
            f"nearly constant price: it changes {changes} times in {len(sides):,} orders, and a "
            f"fit needs {_FEWEST_OF_A_KIND} changes"
        )
