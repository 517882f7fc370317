"""Imported intraday bars, each kept at the size that it came in."""

import polars as pl

from tickspill.core.bars.size import bar_minutes
from tickspill.core.trades import INTRADAY_BAR_SCHEMA
from tickspill.storage.bars.daily import BarCounts, append_changed, last_of_each, overlaps
from tickspill.storage.db.frames import Cursor, delete_matching, read_frame, registered, spanning

_KEY = ("symbol", "time")


def merge_intraday_bars(
    cursor: Cursor, frame: pl.DataFrame, bar: str, *, from_peer: bool
) -> BarCounts:
    """Store the rows that are news. The last value given for a symbol, size and time is kept."""
    if frame.is_empty():
        return BarCounts(0, 0, 0)
    given = frame.select(INTRADAY_BAR_SCHEMA.names()).cast(INTRADAY_BAR_SCHEMA)
    given, minutes = last_of_each(given, "time"), bar_minutes(bar)
    nearby = f"old.minutes = {minutes} AND {spanning('old.time', given['time'])}"
    changed, old = (
        given.with_columns(replaces=False),
        f"(FROM intraday_bars old WHERE {nearby}) old",
    )
    if overlaps(cursor, given, old, "time"):
        with registered(cursor, "given", given):
            changed = read_frame(
                cursor,
                f"""
                SELECT given.*, old.close IS NOT NULL AS replaces
                FROM given LEFT JOIN {old} USING (symbol, time)
                WHERE old.close IS NULL OR old.close != given.close
                   OR old.volume IS DISTINCT FROM given.volume
                   OR old.open IS DISTINCT FROM given.open
                """,
            ).sort(_KEY)
    delete_matching(cursor, "intraday_bars", changed.filter("replaces").select(_KEY), nearby)
    changed = changed.with_columns(minutes=minutes)
    return append_changed(cursor, "intraday_bars", changed, frame.height, from_peer=from_peer)
