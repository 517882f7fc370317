"""Storing one chunk of a file in one transaction, together with what it takes to undo it."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.trades import DAY, MINUTE, TIME
from tickspill.storage.bars.daily import merge_daily_bars
from tickspill.storage.bars.intraday import merge_intraday_bars
from tickspill.storage.change_log import current_revision
from tickspill.storage.db.frames import Cursor, append, read_frame, registered
from tickspill.storage.db.store import Store
from tickspill.storage.imports.bar_tables import DAILY_BARS, INTRADAY_BARS, BarTable
from tickspill.storage.imports.contradictions import hourly_prices, price_jumps
from tickspill.storage.imports.log import DRY_RUN, log_chunk, set_calendars
from tickspill.storage.trades.imports import import_trades


@dataclass(frozen=True)
class Source:
    """Where a chunk comes from."""

    import_id: int
    calendar: str | None
    doubted: frozenset[str]  # the symbols whose prices to compare with those stored


@dataclass(frozen=True)
class Outcome:
    stored: int
    duplicates: int
    amended: int  # trades cancelled, or bars replaced
    warnings: list[str]
    refused: pl.DataFrame | None = None  # see `Stored`


def store_trade_chunk(
    store: Store,
    source: Source,
    trades: pl.DataFrame,
    spans: pl.DataFrame,
    earlier: pl.DataFrame,
    amendments: pl.DataFrame | None,
) -> Outcome:
    """The last four arguments are those of `import_trades`."""
    reach = [spans.select("symbol", time=end) for end in ("first_time", "last_time")]
    given = pl.concat(reach if amendments is None else [*reach, amendments["symbol", "time"]])
    symbols = given["symbol"].unique().sort().to_list()
    warnings = _price_warnings(store, source, trades, hourly_prices)
    with store.transaction(commit=source.import_id != DRY_RUN) as cursor:
        warnings = set_calendars(cursor, source.import_id, symbols, source.calendar) + warnings
        done = import_trades(store, cursor, trades, spans, earlier, amendments, source.import_id)
        counts = done.stored, done.duplicates, done.cancels
        log_chunk(cursor, source.import_id, "trades", symbols, given["time"], counts)
    return Outcome(*counts, warnings, done.refused)


def store_bar_chunk(store: Store, source: Source, bars: pl.DataFrame, bar: str) -> Outcome:
    """Store bars of the size `bar`, and keep the versions that they replace."""
    daily = bar == DAILY
    table, length = (DAILY_BARS, DAY) if daily else (INTRADAY_BARS, bar_minutes(bar) * MINUTE)
    start = pl.col("date" if daily else "time").cast(TIME).cast(pl.Int64)

    def prices(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.select("symbol", start=start, end=start + length, price="close")

    symbols = bars["symbol"].unique().sort().to_list()
    warnings = _price_warnings(store, source, bars, prices)
    with store.transaction(commit=source.import_id != DRY_RUN) as cursor:
        warnings = set_calendars(cursor, source.import_id, symbols, source.calendar) + warnings
        bars = _with_stored_volumes(cursor, table, bars, length)
        if daily:
            done = merge_daily_bars(cursor, bars, from_peer=False)
        else:
            done = merge_intraday_bars(cursor, bars, bar, from_peer=False)
        revision = current_revision(cursor) if done.stored or done.replaced else None
        if done.replaced:
            _keep_replaced(store, cursor, table, current_revision(cursor))
        counts = done.stored, done.duplicates, done.replaced
        times = bars.select(start).to_series()
        log_chunk(cursor, source.import_id, "bars", symbols, times, counts, revision)
    return Outcome(*counts, warnings)


def _price_warnings(
    store: Store, source: Source, rows: pl.DataFrame, prices: Callable[[pl.DataFrame], pl.DataFrame]
) -> list[str]:
    if not source.doubted:
        return []
    with store.reading() as cursor:
        return price_jumps(cursor, prices(rows.filter(pl.col("symbol").is_in(source.doubted))))


def _with_stored_volumes(
    cursor: Cursor, table: BarTable, bars: pl.DataFrame, length: int
) -> pl.DataFrame:
    """A file of prices alone does not erase the volumes that are stored for its bars."""
    if not bars["volume"].has_nulls():
        return bars
    key = ["symbol", "date" if table is DAILY_BARS else "time"]
    with registered(cursor, "lacking", bars.filter(pl.col("volume").is_null()).select(key)):
        stored = read_frame(
            cursor,
            f"SELECT {', '.join(key)}, volume AS stored FROM {table.name} SEMI JOIN lacking "
            f"USING ({', '.join(key)}) WHERE {table.end} - {table.start} = {length:d}",
        )
    if stored.is_empty():
        return bars
    bars = bars.join(stored, on=key, how="left", maintain_order="left")
    return bars.with_columns(pl.coalesce("volume", "stored")).drop("stored")


def _keep_replaced(store: Store, cursor: Cursor, table: BarTable, revision: int) -> None:
    key = f"symbol, {table.key}"
    written = read_frame(cursor, f"SELECT {key} FROM {table.name} WHERE revision = {revision:d}")
    # Until this transaction commits, any other snapshot has the rows that it replaced.
    with store.reading() as before, registered(before, "written", written):
        old = read_frame(before, f"FROM {table.name} SEMI JOIN written USING ({key})")
    append(cursor, table.replaced, old)
