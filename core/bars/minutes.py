"""Trades to minute bars, from which every bar size is made.

A minute bar depends on the set of trades alone: not on their order, and not on any calendar.
"""

import numpy as np
import polars as pl

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.trades import CLEANING_MARGIN, MINUTE, TIME, TradeFlag

MINUTE_BAR_SCHEMA = pl.Schema(
    {
        "symbol": pl.String(),
        "minute": TIME,
        "open": pl.Float64(),  # null, like `close`, where no trade could set a price
        "close": pl.Float64(),
        "volume": pl.Float64(),
        "auction_price": pl.Float64(),  # null without a closing auction's print
        "auction_volume": pl.Float64(),  # part of `volume`
        # Trades plus cancels. It only grows as data arrives, so the larger of two is the later.
        # 0 marks the last minute of a stretch whose trades are known to be lost.
        "reports": pl.Int64(),
    }
)

_VOID = TradeFlag.INVALID | TradeFlag.CANCELLED


def minute_bars(trades: pl.DataFrame) -> pl.DataFrame:
    """Summarise rows of `symbol, time, price, size, flags`, in symbol and time order.

    A minute's prices are right if the trades within `CLEANING_MARGIN` of it are given too.
    """
    if trades.is_empty():
        return MINUTE_BAR_SCHEMA.to_frame()
    names = trades["symbol"].unique().sort()
    given = trades.select(
        pl.col("symbol").cast(pl.Enum(names)).to_physical(),
        pl.col("time").to_physical(),
        "price",
        "size",
        "flags",
    )
    arrays = [column.to_numpy() for column in given]
    order = _total_order(*arrays[:4])
    owners, times, prices, sizes, flags = (array[order] for array in arrays)
    minutes = times // MINUTE * MINUTE
    begins = _changes(owners) | _changes(minutes)
    bars, count = np.cumsum(begins) - 1, int(begins.sum())

    counted = np.where(flags & (_VOID | TradeFlag.NO_VOLUME) == 0, sizes, 0.0)
    regular = flags & (_VOID | TradeFlag.IRREGULAR) == 0
    closing = flags & TradeFlag.CLOSING != 0
    priced = _on_market(np.flatnonzero(regular), owners, times, prices)
    opens, closes = _first_and_last(bars[priced], times[priced], prices[priced], count)
    auctions = np.flatnonzero(regular & closing)
    auctions = auctions[np.lexsort((sizes[auctions], bars[auctions]))]
    auction_prices = np.full(count, np.nan)
    largest = auctions[_changes(bars[auctions][::-1])[::-1]]
    auction_prices[bars[largest]] = prices[largest]
    columns = [
        names.gather(owners[begins]),
        minutes[begins],
        opens,
        closes,
        np.bincount(bars, counted),
        auction_prices,
        np.bincount(bars, counted * closing),
        np.bincount(bars, 1 + (flags & TradeFlag.CANCELLED != 0)).astype(np.int64),
    ]
    frame = pl.DataFrame(dict(zip(MINUTE_BAR_SCHEMA, columns, strict=True)), nan_to_null=True)
    return frame.cast(MINUTE_BAR_SCHEMA)


def _total_order(owners: Ints, times: Ints, prices: Floats, sizes: Floats) -> Ints:
    """With one order for any input, sums of fractional sizes come out the same, bit for bit."""
    # Several times faster than one sort by four keys: times come nearly sorted, and few are tied.
    order = np.argsort(times, kind="stable")
    order = order[np.argsort(owners[order], kind="stable")]
    moments = np.cumsum(_changes(owners[order]) | _changes(times[order]))
    tied = np.flatnonzero(np.bincount(moments)[moments] > 1)
    rows = order[tied]
    order[tied] = rows[np.lexsort((sizes[rows], prices[rows], moments[tied]))]
    return order


def _changes(values: Ints) -> Bools:
    """True at the first of each run of equal values."""
    changed = np.ones(len(values), dtype=np.bool_)
    changed[1:] = values[1:] != values[:-1]
    return changed


def _on_market(rows: Ints, owners: Ints, times: Ints, prices: Floats) -> Ints:
    """One call for all the symbols, since each call would queue for the interpreter's lock again.

    A verdict looks no further than the margin, so the symbols are laid end to end, just beyond it.
    """
    from tickspill.core.cleaning import off_market  # numba is slow to load, and imports need none

    steps = np.minimum(np.diff(times[rows], prepend=0), CLEANING_MARGIN + 1)
    steps[_changes(owners[rows])] = CLEANING_MARGIN + 1
    return rows[~off_market(np.cumsum(steps), prices[rows])]


def _first_and_last(bars: Ints, times: Ints, prices: Floats, count: int) -> tuple[Floats, Floats]:
    """Each bar's first and last price. Trades that share a timestamp give their lower median."""
    starts = np.flatnonzero(_changes(bars) | _changes(times))
    levels = prices[starts + (np.diff(starts, append=len(times)) - 1) // 2]
    bars = bars[starts]
    first, last = _changes(bars), _changes(bars[::-1])[::-1]
    opens, closes = np.full(count, np.nan), np.full(count, np.nan)
    opens[bars[first]], closes[bars[last]] = levels[first], levels[last]
    return opens, closes
