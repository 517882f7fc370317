"""Storing trades so that each counts once. Every row that has an id is written through here."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from tickspill.core.bars.grid import midnight
from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone
from tickspill.core.trades import DAY, TRADE_SCHEMA, TradeFlag
from tickspill.storage.change_log import record_spans, spans_of
from tickspill.storage.db.frames import Cursor, append
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import read_calendars, remember_symbols
from tickspill.storage.trades.amendments import AMENDMENT_SCHEMA, apply_amendments, early_cancels
from tickspill.storage.trades.archive import DamagedDayError, unarchive_days_of
from tickspill.storage.trades.id_index import IdRanges, id_groups
from tickspill.storage.trades.lookup import IDENTITY, days_of, drop_known, with_days

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stored:
    """What became of the rows given.

    `refused` has those that were neither stored nor duplicates, with all the columns that they
    came with and a `reason`: conflicts, and rows for an archived day that is damaged.
    """

    stored: int = 0
    duplicates: int = 0
    cancels: int = 0
    refused: pl.DataFrame | None = field(default=None, compare=False)


def store_trades(
    store: Store,
    cursor: Cursor,
    trades: pl.DataFrame,
    calendar: str | None,
    amendments: pl.DataFrame | None = None,
    import_id: int | None = None,
) -> Stored:
    """Add valid trades in order, then apply `amendments`, inside a transaction of `store`.

    A row whose symbol, venue, id and trading day are known already is a duplicate, or a conflict
    if it is plainly another trade. A row with no id is always added. With no `calendar`, known
    symbols keep theirs.
    """
    stored = duplicates = cancels = 0
    refused = []
    if trades.height:
        rows = trades.select(TRADE_SCHEMA.names()).with_row_index("place")
        new, reasons = _new_trades(store, cursor, rows, calendar)
        append_trades(cursor, new, import_id)
        refused += _refused_rows(trades, reasons)
        stored, duplicates = new.height, trades.height - new.height - sum(map(len, reasons))
    store.cache(IdRanges).save_if_due(cursor)
    if amendments is not None and amendments.height:
        rows = amendments.select(AMENDMENT_SCHEMA.names()).with_row_index("place")
        rows, _, damaged = _prepare(store, cursor, rows, calendar)
        # The trade to withdraw may lie anywhere in the trading day.
        rows, reasons = _outside_damaged_days(damaged, rows, "day", "day_end")
        refused += _refused_rows(amendments, reasons)
        if rows.height:
            amended = apply_amendments(cursor, rows, import_id)
            append_trades(cursor, amended.added, import_id)
            stored, duplicates = stored + amended.added.height, duplicates + amended.repeats
            cancels = amended.cancels
    all_refused = pl.concat(refused, how="diagonal_relaxed") if refused else None
    return Stored(stored, duplicates, cancels, all_refused)


def append_trades(
    cursor: Cursor, trades: pl.DataFrame, import_id: int | None, spans: pl.DataFrame | None = None
) -> None:
    """Add trades that are known to be new. `spans` is their `spans_of`, if that is at hand."""
    source = [] if import_id is None else [pl.lit(import_id, pl.Int32).alias("import_id")]
    append(cursor, "trades", trades.select(*TRADE_SCHEMA, *source))
    record_spans(cursor, spans_of(trades) if spans is None else spans)


def _new_trades(
    store: Store, cursor: Cursor, rows: pl.DataFrame, calendar: str | None
) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """Return the rows to add, and frames with the `place` and `reason` of those refused."""
    if rows["trade_id"].null_count() == rows.height:
        _register(cursor, rows, calendar)
        return _outside_damaged_days(unarchive_days_of(cursor, store.data_dir, rows), rows, "time")
    rows, suspects, damaged = _prepare(store, cursor, rows, calendar)
    rows, unchecked = _outside_damaged_days(damaged, rows, "time")
    suspects = _outside_damaged_days(damaged, suspects, "time")[0]
    rows, conflicts, cleared = drop_known(cursor, rows, suspects)
    if cleared.height:
        store.cache(IdRanges).hashes.want(cleared)
    return _honour_early_cancels(cursor, rows), unchecked + conflicts


def _prepare(
    store: Store, cursor: Cursor, rows: pl.DataFrame, calendar: str | None
) -> tuple[pl.DataFrame, pl.DataFrame, list[DamagedDayError]]:
    """Return the rows with their trading day, those that may be stored already, and any damage."""
    calendars = _register(cursor, rows, calendar)
    zones = {symbol: calendar_zone(name) for symbol, name in calendars.items()}
    rows = with_days(rows, zones)
    groups = id_groups(rows)
    days = days_of(groups)
    # A trading day may lie on two UTC days, and its first and last moments touch both.
    last_moment = pl.col("day_end") - pl.duration(nanoseconds=1, time_unit="ns")
    ends = pl.concat([days.select("symbol", time=end) for end in (pl.col("day"), last_moment)])
    damaged = unarchive_days_of(cursor, store.data_dir, ends)
    ranges = store.cache(IdRanges)
    ranges.load(cursor, days, zones)
    new = ranges.hashes.add_rows(cursor, store.data_dir, rows)
    suspects = ranges.within(rows.remove(pl.col("place").is_in(new.implode())), groups)
    ranges.add(groups)
    if damaged:
        ranges.forget([error.symbol for error in damaged])  # they lack the damaged day's ids
    return rows, suspects, damaged


def _register(cursor: Cursor, rows: pl.DataFrame, calendar: str | None) -> dict[str, str]:
    """Remember the rows' symbols, and return each one's calendar."""
    known = read_calendars(cursor)
    symbols = rows["symbol"].unique()
    calendars = {symbol: calendar or known.get(symbol, ALWAYS_OPEN) for symbol in symbols}
    if changed := [symbol for symbol, name in calendars.items() if known.get(symbol) != name]:
        remember_symbols(cursor, changed, calendar)
        if old := sorted(symbol for symbol in changed if symbol in known):
            log.warning(
                "a feed changed the calendar of %s%s from %s to %s, for all stored history too",
                old[0],
                f" and {len(old) - 1:,} more" if len(old) > 1 else "",
                known[old[0]],
                calendar,
            )
    return calendars


def _outside_damaged_days(
    damaged: Sequence[DamagedDayError], rows: pl.DataFrame, start: str, end: str | None = None
) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """Return the rows whose time, or span of time, is in no damaged day, and why others are not."""
    reasons = []
    for error in damaged:
        first = pl.col(start).cast(pl.Int64)
        last = first if end is None else pl.col(end).cast(pl.Int64) - 1
        day = midnight(error.day)
        inside = (pl.col("symbol") == error.symbol) & (last >= day) & (first < day + DAY)
        reason = pl.lit(f"it may repeat an archived trade, and tickspill {error}")
        reasons.append(rows.filter(inside).with_columns(reason=reason).select("place", "reason"))
        rows = rows.remove(inside)
    return rows, [frame for frame in reasons if frame.height]


def _refused_rows(given: pl.DataFrame, reasons: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
    return [given[frame["place"]].with_columns(frame["reason"]) for frame in reasons]


def _honour_early_cancels(cursor: Cursor, trades: pl.DataFrame) -> pl.DataFrame:
    if trades.is_empty() or (cancels := early_cancels(cursor, trades)).is_empty():
        return trades
    marks = cancels.unique().with_columns(mark=pl.lit(int(TradeFlag.CANCELLED), pl.UInt8))
    marked = trades.join(marks, on=IDENTITY, how="left", nulls_equal=True, maintain_order="left")
    return marked.with_columns(flags=pl.col("flags") | pl.col("mark").fill_null(0))
