"""One symbol's trades or bars in time order, a bounded piece at a time."""

from collections.abc import Iterator
from datetime import date

import polars as pl

from tickspill.core.bars.grid import midnight
from tickspill.core.trades import HOUR, TIME, TradeFlag
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.change_log import read_spans
from tickspill.storage.db.frames import Cursor, between, read_frame
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import read_calendars, unknown_symbol
from tickspill.storage.trades.archive import archived_days, read_archived

PIECE_ROWS = 200_000

# Trades that share a timestamp are sorted too, so that equal stores give equal files.
# An order's trades come as it made them, from the best price to the worst.
_SIGNED_PRICE = pl.col("price") * pl.col("side").fill_null(1)
_ORDER = ("time", "side", _SIGNED_PRICE, "size", "venue", "trade_id", "conditions", "flags")


def export_trades(
    store: Store, symbol: str, first: date | None, last: date | None
) -> Iterator[pl.DataFrame]:
    """The trades of these UTC days as `TRADE_SCHEMA`, with archived and without cancelled ones."""
    first, last = first or date.min, last or date.max
    with store.reading() as cursor:
        if symbol not in (known := read_calendars(cursor)):
            raise unknown_symbol(symbol, known)
        spans = read_spans(cursor, [symbol]).filter(
            pl.col("hour").dt.date().is_between(first, last)
        )
        files = {
            midnight(file.day): file
            for file in archived_days(cursor, "symbol = ?", [symbol])
            if first <= file.day <= last
        }
        stretches = dict(_stretches(spans, sorted(files)))
        for start in sorted([*stretches, *files]):
            if start in files:
                trades = read_archived(store.data_dir, files[start])
            else:
                trades = _read_trades(cursor, symbol, start, stretches[start])
            standing = trades.filter(pl.col("flags") & int(TradeFlag.CANCELLED) == 0)
            yield from standing.sort(_ORDER).iter_slices(PIECE_ROWS)


def _stretches(spans: pl.DataFrame, archived: list[int]) -> Iterator[tuple[int, int]]:
    """Stretches [start, end) of about `PIECE_ROWS` trades, none across an archived day."""
    hour = pl.col("hour").to_physical()
    spans = spans.with_columns(
        era=pl.Series(archived, dtype=pl.Int64).search_sorted(spans["hour"].to_physical()),
        piece=pl.col("trades").cum_sum() // PIECE_ROWS,
        crowded=pl.when(pl.col("trades") > PIECE_ROWS).then(hour),
    )
    groups = spans.group_by("era", "piece", "crowded").agg(
        start=hour.min(), end=hour.max() + HOUR, trades=pl.col("trades").sum()
    )
    for start, end, trades, crowded in groups.select("start", "end", "trades", "crowded").rows():
        step = HOUR // (trades // PIECE_ROWS + 1) + 1 if crowded else end - start
        yield from ((low, min(low + step, end)) for low in range(start, end, step))


def _read_trades(cursor: Cursor, symbol: str, start: int, end: int) -> pl.DataFrame:
    within = between("time", start, end - 1)
    sql = f"SELECT * EXCLUDE (import_id) FROM trades WHERE symbol = ? AND {within}"
    return read_frame(cursor, sql, [symbol])


def export_bars(
    store: Store, symbol: str, bar: str, first: date | None, last: date | None, watermark: int
) -> Iterator[pl.DataFrame]:
    """Finished bars as stored, unadjusted: `symbol, time, close, volume, source, partial`."""
    refresh_bars(store, [symbol])
    group = GroupBars(store, [symbol], bar, watermark)
    days = midnight(first or date.min), midnight(last or date.max)
    for piece in group.stored(symbol, *days):
        time = pl.col("time").cast(TIME)
        yield piece.select(
            pl.lit(symbol).alias("symbol"), time, "close", "volume", "source", "partial"
        )
