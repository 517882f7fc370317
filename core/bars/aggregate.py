"""Short bars to longer ones, for many symbols at once.

Every array has a row for each of K symbols. Its columns are the short bars, called parts, or the
bars that they add up to. NaN is missing.
"""

import numpy as np

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.grid import AUCTION_DELAY, Grid
from tickspill.core.trades import MINUTE

HALF_LIVES = (1, 4)  # in minutes, of the exponential means of a bar's last parts

LATE_VOLUMES = tuple(f"late_volume_{minutes}" for minutes in HALF_LIVES)
LATE_VARIANCES = tuple(f"late_variance_{minutes}" for minutes in HALF_LIVES)
# What the parts say of a bar's inside. Late volumes are multiples of the bar's own.
DETAILS = ("realised_variance", *LATE_VOLUMES, *LATE_VARIANCES)


def add_up(
    firsts: Ints, opens: Floats, closes: Floats, volumes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each bar's first open, last close and total volume. `firsts` are the bars' first parts.

    A part with no trade has a volume of 0, and one whose volume is unknown makes its bar's so.
    """
    count = closes.shape[1]
    if len(firsts) == count:
        return opens, closes, volumes
    priced, index = ~np.isnan(closes), np.arange(count, dtype=np.int32)
    # A bar with no price takes its own first part, which is missing.
    last = np.maximum(np.maximum.reduceat(np.where(priced, index, 0), firsts, axis=1), firsts)
    first = np.minimum(np.minimum.reduceat(np.where(priced, index, count), firsts, axis=1), last)
    return (
        np.where(priced.take(_flat(first, count)), opens.take(_flat(first, count)), np.nan),
        closes.take(_flat(last, count)),
        np.add.reduceat(volumes, firsts, axis=1),
    )


def _flat(columns: Ints, count: int) -> Ints:
    return columns + count * np.arange(len(columns))[:, None]


def details_of(
    parts: Grid, firsts: Ints, opens: Floats, closes: Floats, volumes: Floats, before: Floats
) -> dict[str, Floats]:
    """The `DETAILS` of each bar. `before` has the close of the part just before the first.

    A part's return runs from the last close in its bar, or from that of the part just before the
    bar. With neither, it runs from its own open, so a bar depends on one earlier part at most.
    """
    count = closes.shape[1]
    owners = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=count))
    earlier = np.column_stack([before, closes[:, :-1]])
    shut = np.flatnonzero(parts.after_break[1:]) + 1
    earlier[:, shut] = np.nan
    stops = ~np.isnan(earlier)
    stops[:, firsts] = stops[:, shut] = True
    latest = np.maximum.accumulate(np.where(stops, np.arange(count), 0), axis=1)
    starts = earlier.take(_flat(latest, count))
    squares = np.nan_to_num((100 * np.log(closes / np.where(np.isnan(starts), opens, starts))) ** 2)

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, firsts, axis=-1)

    minutes = np.cumsum(parts.ends - parts.starts) / MINUTE
    ages = np.maximum.reduceat(minutes, firsts)[owners] - minutes
    whole = total(volumes)
    details = {"realised_variance": total(squares)}
    for half_life, volume, variance in zip(HALF_LIVES, LATE_VOLUMES, LATE_VARIANCES, strict=True):
        weights = 0.5 ** (ages / half_life)
        weights *= (np.bincount(owners) / total(weights))[owners]
        details[volume] = total(volumes * weights) / np.where(whole > 0, whole, np.nan)
        details[variance] = total(squares * weights)
    return details


def auctions_of(
    grid: Grid,
    at_close: Bools,
    count: int,
    symbols: Ints,
    times: Ints,
    prices: Floats,
    volumes: Floats,
) -> tuple[Floats, Floats]:
    """The price and volume that closing prints just after a session give to its last bar.

    The prints are minutes of `count` symbols. The largest sets the price.
    """
    bars = np.searchsorted(grid.ends, times, side="right") - 1
    timely = (bars >= 0) & at_close[bars] & (times < grid.ends[bars] + AUCTION_DELAY)
    closes, sums = np.full((count, len(grid.times)), np.nan), np.zeros((count, len(grid.times)))
    for n in np.lexsort((times, volumes)):
        if timely[n]:
            sums[symbols[n], bars[n]] += volumes[n]
            if not np.isnan(prices[n]):
                closes[symbols[n], bars[n]] = prices[n]
    return closes, sums


def overlapped(parts: Grid, count: int, symbols: Ints, starts: Ints, length: int) -> Bools:
    """Mark the parts that share any time with a stretch of that length from one of the `starts`."""
    if not len(starts):
        return np.zeros((count, len(parts.times)), dtype=np.bool_)
    edges = np.zeros((count, len(parts.times) + 1), dtype=np.int32)
    np.add.at(edges, (symbols, np.searchsorted(parts.ends, starts, side="right")), 1)
    np.add.at(edges, (symbols, np.searchsorted(parts.starts, starts + length)), -1)
    return np.cumsum(edges, axis=1)[:, :-1] > 0
