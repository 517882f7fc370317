"""Imported daily bars."""

from dataclasses import dataclass

import polars as pl

from tickspill.core.trades import DAILY_BAR_SCHEMA
from tickspill.storage.change_log import current_revision, record_symbol_changes
from tickspill.storage.db.frames import Cursor, append, delete_matching, read_frame, registered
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
    given = frame.select(DAILY_BAR_SCHEMA.names()).unique(_KEY, keep="last", maintain_order=True)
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
