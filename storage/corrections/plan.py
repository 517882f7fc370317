"""What all corrections share: a plan to show first, the steps to carry it out, and their SQL."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

import polars as pl

from tickspill.core.cleaning import CLEANING_MARGIN
from tickspill.core.errors import TickspillError
from tickspill.core.text import counted
from tickspill.core.trades import HOUR, MINUTE, TradeFlag
from tickspill.storage.bars.refresh import refresh_bars, refreshing
from tickspill.storage.change_log import record_spans
from tickspill.storage.db.frames import Cursor, Parameters, between, read_frame
from tickspill.storage.db.properties import is_in_cluster
from tickspill.storage.db.store import Store
from tickspill.storage.fits.withdrawal import withdraw_fits
from tickspill.storage.imports.bar_tables import BAR_TABLES
from tickspill.storage.published.writer import publish
from tickspill.storage.symbols import read_calendars, unknown_symbol
from tickspill.storage.trades.archive import (
    ArchivedDay,
    DamagedDayError,
    files_in_use,
    remove_discarded_files,
    unarchive,
)
from tickspill.storage.trades.id_index import IdRanges

# Every table with a row that belongs to one symbol's data.
SYMBOL_TABLES = (
    *("trades", "trade_spans", "minute_bars", "early_cancels", "import_cancels"),
    *(name for table in BAR_TABLES for name in (table.name, table.replaced)),
)
_SETTINGS = ("import_calendars", "id_ranges", "bar_progress", "symbol_streams", "symbols")


@dataclass
class Plan:
    """What a correction would do to the store as it is now."""

    symbols: list[str]  # those whose data changes
    fits: pl.DataFrame  # the `model`, `target` and `fit_id` of each fit to withdraw
    effects: list[str]  # each completes "This will ..."
    notes: list[str] = field(default_factory=list)
    # Archived days to bring back first. Nearby ones only bear on the cleaning around midnight.
    needed: Sequence[ArchivedDay] = ()
    nearby: Sequence[ArchivedDay] = ()


class Correction(Protocol):
    """A change that a user asks for. It is pickled to the process that holds the store."""

    def plan(self, cursor: Cursor) -> Plan:
        """Say what would change, or raise a `TickspillError` that says why it cannot."""

    def apply(self, cursor: Cursor) -> None:
        """Change the data, with the plan's archived days back in the store."""


def describe(store: Store, correction: Correction) -> tuple[list[str], list[str]]:
    """The effects of a correction, and notes on it. Nothing changes."""
    with store.reading() as cursor:
        plan = correction.plan(cursor)
    for day in plan.needed:
        if day.damage:
            raise DamagedDayError(day.symbol, day.day, day.damage)
    effects = plan.effects
    if plan.fits.height:
        targets = (
            f"{model} {name}" for model, name in plan.fits["model", "target"].unique().rows()
        )
        effects = [*effects, f"withdraw {counted(plan.fits.height, 'fit')} of {some(targets)}"]
    return effects, plan.notes


def refuse_in_cluster(store: Store, configured: bool) -> None:
    """Peers and the cluster's topics keep the old bars and fits, and would send them back."""
    with store.reading() as cursor:
        if configured or is_in_cluster(cursor):
            raise TickspillError(
                f"{store.data_dir} belongs to a cluster, whose other daemons would keep the old "
                "bars and fits and send them back. docs/corrections.md says what to do instead"
            )


def carry_out(store: Store, correction: Correction) -> int:
    """Make a correction, and return the number of fits that it withdrew.

    A kill leaves the data wholly as it was or wholly corrected, and in neither case leaves a fit
    published that was made from data which is gone.
    """
    refuse_in_cluster(store, configured=False)
    with files_in_use:  # so retention waits
        # 1. Bring the archived days back into the store. That changes nothing that a user sees.
        with store.reading() as cursor:
            plan = correction.plan(cursor)
        for day in {day.file: day for day in (*plan.nearby, *plan.needed)}.values():
            with store.transaction() as cursor:
                damaged = unarchive(cursor, store.data_dir, day)
            if damaged and day in plan.needed:
                raise damaged
        if plan.needed:
            with store.reading() as cursor:
                plan = correction.plan(cursor)  # which may refuse, now that it sees those days
        # 2. Withdraw the fits before the data changes, since they can be made again.
        if withdrawn := plan.fits.height:
            with store.transaction() as cursor:
                withdraw_fits(store, cursor, plan.symbols, plan.fits)
            publish(store)
        # 3. Change the data. Refreshes must wait, or one could put the old trades' bars back.
        with refreshing, store.transaction() as cursor:
            last = correction.plan(cursor)
            correction.apply(cursor)
            _reset_extents(cursor, last.symbols)
            store.cache(IdRanges).forget(last.symbols)
            withdraw_fits(store, cursor, last.symbols, last.fits)  # any made meanwhile
        if last.fits.height:
            publish(store)
        # 4. Rebuild the bars and remove old files. After a crash, the next user of either does so.
        refresh_bars(store, last.symbols)
        remove_discarded_files(store)
    return withdrawn


def _reset_extents(cursor: Cursor, symbols: list[str]) -> None:
    cursor.execute(
        """
        WITH changed AS (SELECT unnest(?::VARCHAR[]) AS symbol), extents AS (
            SELECT symbol, min(minute) AS first, max(minute) AS last,
                   max(minute) FILTER (auction_price IS NOT NULL) AS auction
            FROM changed LEFT JOIN (FROM minute_bars WHERE reports > 0) USING (symbol)
            GROUP BY symbol)
        INSERT INTO bar_progress (symbol, first_minute, last_minute, last_auction)
        FROM extents WHERE last IS NOT NULL OR symbol IN (SELECT symbol FROM bar_progress)
        ON CONFLICT DO UPDATE SET first_minute = excluded.first_minute,
            last_minute = excluded.last_minute, last_auction = excluded.last_auction
        """,
        [symbols],
    )


def calendar_of(cursor: Cursor, symbol: str) -> str:
    """A stored symbol's calendar. Any other name is an error that suggests the nearest."""
    known = read_calendars(cursor)
    if symbol not in known:
        raise TickspillError(str(unknown_symbol(symbol, known)))
    return known[symbol]


def some(names: Iterable[str], most: int = 5) -> str:
    names = sorted(names)
    others = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + others


@contextmanager
def changing_trades(cursor: Cursor, times: str, parameters: Parameters = ()) -> Iterator[None]:
    """Wrap statements that delete trades, or change their flags.

    `times` is a query for the `symbol` and `time` of each such trade, or of its minute bar.
    """
    cursor.execute(
        "CREATE OR REPLACE TEMP TABLE touched AS "
        f"SELECT DISTINCT symbol, epoch_ns(time) // {MINUTE} * {MINUTE} AS start FROM ({times})",
        parameters,
    )
    ((first, last),) = cursor.execute("SELECT min(start), max(start) FROM touched").fetchall()
    if first is None:
        yield
        return
    nearby = between("time", first - 2 * HOUR, last + 2 * HOUR)
    # A bar gives way only to one of more reports, so it has to go before it can be made again.
    # One that holds more than the stored trades can never be made again, and stays.
    cursor.execute(
        f"""
        DELETE FROM minute_bars bar USING (
            SELECT symbol, start, sum(1 + (flags & {int(TradeFlag.CANCELLED)} != 0)::INT) AS reports
            FROM (SELECT *, epoch_ns(time) // {MINUTE} * {MINUTE} AS start FROM trades
                  WHERE {nearby})
            SEMI JOIN touched USING (symbol, start) GROUP BY symbol, start
        ) stored LEFT JOIN bar_progress progress USING (symbol)
        WHERE bar.symbol = stored.symbol AND epoch_ns(minute) = start
          AND bar.reports <= stored.reports AND minute >= coalesce(trusted_from, minute)
        """
    )
    yield
    # A trade bears on whether its neighbours are off the market, also in the next hour.
    cursor.execute(
        f"""
        CREATE OR REPLACE TEMP TABLE hours AS
        SELECT DISTINCT symbol, make_timestamp_ns((start + shift) // {HOUR} * {HOUR}) AS hour
        FROM touched, unnest([-{CLEANING_MARGIN}, {MINUTE + CLEANING_MARGIN}]) AS margins(shift)
        """
    )
    cursor.execute("DELETE FROM trade_spans WHERE (symbol, hour) IN (FROM hours)")
    spans = read_frame(
        cursor,
        f"""
        SELECT symbol, hour, min(time) AS first_time, max(time) AS last_time, count(*) AS trades
        FROM (SELECT *, make_timestamp_ns(epoch_ns(time) // {HOUR} * {HOUR}) AS hour FROM trades
              WHERE {nearby})
        SEMI JOIN hours USING (symbol, hour) GROUP BY symbol, hour
        """,
    )
    record_spans(cursor, spans)


def forget_symbols(cursor: Cursor, symbols: Sequence[str]) -> None:
    """Delete all that the store itself has of these symbols, as if it had never seen them."""
    if not symbols:
        return
    for table in (*SYMBOL_TABLES, *_SETTINGS):
        cursor.execute(
            f"DELETE FROM {table} WHERE symbol IN (SELECT unnest(?::VARCHAR[]))", [list(symbols)]
        )
