"""Imported daily bars."""

from dataclasses import dataclass

import polars as pl

from tickspill.core.trades import DAILY_BAR_SCHEMA
from tickspill.storage.change_log import current_revision, record_symbol_changes
from tickspill.storage.db.frames import (
    Cursor,
    append,
    delete_matching,
    read_frame,
    read_value,
    registered,
)
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import remember_symbols

_KEY = ("symbol", "date")


@dataclass(frozen=True)
class BarCounts:
    """What became of the rows given. The three add up to their number."""

    stored: int
    replaced: int
    duplicates: int


def store_daily_bars(store: Store, frame: pl.DataFrame, calendar: str | None) -> BarCounts:
    """Store rows of `DAILY_BAR_SCHEMA`. The last value given for a symbol and date is kept."""
    with store.transaction() as cursor:
        remember_symbols(cursor, frame["symbol"].unique(), calendar)
        return merge_daily_bars(cursor, frame, from_peer=False)


def merge_daily_bars(cursor: Cursor, frame: pl.DataFrame, *, from_peer: bool) -> BarCounts:
    given = last_of_each(frame.select(DAILY_BAR_SCHEMA.names()), "date")
    changed = given.with_columns(replaces=False)
    if overlaps(cursor, given, "daily_bars old", "date"):
        with registered(cursor, "given", given):
            changed = read_frame(
                cursor,
                """
                SELECT given.*, old.close IS NOT NULL AS replaces
                FROM given LEFT JOIN daily_bars old USING (symbol, date)
                WHERE old.close IS NULL OR old.close != given.close
                   OR old.volume IS DISTINCT FROM given.volume
                ORDER BY symbol, date
                """,
            )
    delete_matching(cursor, "daily_bars", changed.filter("replaces").select(_KEY))
    return append_changed(cursor, "daily_bars", changed, frame.height, from_peer=from_peer)


def last_of_each(bars: pl.DataFrame, time: str) -> pl.DataFrame:
    """The last row of each symbol and time, sorted so that a read can skip others' blocks."""
    symbol, at = pl.col("symbol"), pl.col(time)
    rises = (symbol < symbol.shift(-1)) | (symbol == symbol.shift(-1)) & (at < at.shift(-1))
    if bars.select(rises.all()).item():  # as most files are, and this is far cheaper than a sort
        return bars
    return bars.sort("symbol", time, maintain_order=True).filter(rises.fill_null(True))


def overlaps(cursor: Cursor, given: pl.DataFrame, old: str, time: str) -> bool:
    """Whether a row of `old` lies among its symbol's given times. In a first import none does."""
    runs = given["symbol"].rle().struct.field("len").cum_sum()
    firsts, lasts = given[runs.shift(fill_value=0)], given[runs - 1]
    spans = pl.DataFrame({"symbol": firsts["symbol"], "low": firsts[time], "high": lasts[time]})
    # The constant bounds let DuckDB skip the blocks of earlier chunks, which hold other symbols.
    sql = f"SELECT 1 FROM {old} JOIN spans USING (symbol) WHERE old.symbol BETWEEN ? AND ? "
    sql += f"AND {time} BETWEEN low AND high LIMIT 1"
    with registered(cursor, "spans", spans):
        return read_value(cursor, sql, [spans["symbol"].min(), spans["symbol"].max()]) is not None


def append_changed(
    cursor: Cursor, table: str, changed: pl.DataFrame, given: int, *, from_peer: bool
) -> BarCounts:
    """Add the bars that are news, of `given` rows. Each says whether it `replaces` another."""
    if changed.height:
        record_symbol_changes(cursor, changed["symbol"].unique())
        marks = {"revision": current_revision(cursor), "from_peer": from_peer}
        append(cursor, table, changed.drop("replaces").with_columns(**marks))
    replaced = changed.filter("replaces").height
    return BarCounts(changed.height - replaced, replaced, given - changed.height)
