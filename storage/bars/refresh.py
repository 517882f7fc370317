"""Bringing minute bars up to date with the trades, rebuilding only what changed."""

import threading
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import polars as pl

from tickspill.core.bars.minutes import minute_bars
from tickspill.core.trades import CLEANING_MARGIN, DAY, HOUR, MINUTE
from tickspill.storage.bars.minutes import merge_minutes
from tickspill.storage.db.frames import Cursor, read_column, read_frame, registered
from tickspill.storage.db.store import Store
from tickspill.storage.trades.archive import read_archived_spans

BATCH_TRADES = 400_000
_BATCH_SPAN = 30 * DAY  # keeps one very late trade from widening the scan for all the others
_BATCH_MINUTES = 50_000  # bounds the write, during which ingestion waits

# Two refreshes at once could write bars from an older snapshot over those from a newer.
refreshing = threading.Lock()

Stretch = tuple[str, int, int]  # a symbol's whole minutes, [start, end)


def refresh_bars(
    store: Store, symbols: Sequence[str] | None = None, *, watermark: int | None = None
) -> None:
    """Make the minute bars reflect every trade stored so far, for these symbols or for all.

    With a `watermark`, a symbol is left for later if its new trades all fall into its last minute
    bar, and that is still open. An interrupted refresh is simply done again.
    """
    with refreshing:
        with store.reading() as cursor:
            changes = _read_changes(cursor, symbols)
        if watermark is not None:
            start, end = pl.col("last_minute"), pl.col("last_minute") + MINUTE
            still_open = (pl.col("first") >= start) & (pl.col("last") < end) & (end > watermark)
            changes = changes.remove(still_open.all().over("symbol"))
        if changes.is_empty():
            return
        for batch in _batches(changes):
            with store.reading() as cursor:
                bars = _build(cursor, store.data_dir, batch)
            for part in bars.iter_slices(_BATCH_MINUTES):
                with store.transaction() as cursor:
                    merge_minutes(cursor, part, from_peer=False)
        built = changes.group_by("symbol").agg(built_revision=pl.col("revision").max())
        with store.transaction() as cursor, registered(cursor, "built", built):
            cursor.execute(
                "INSERT INTO bar_progress BY NAME FROM built "
                "ON CONFLICT DO UPDATE SET built_revision = excluded.built_revision"
            )


def symbols_to_refresh(cursor: Cursor, before: int) -> set[str]:
    """The symbols with trades before a time that their minute bars do not yet reflect."""
    sql = (
        "SELECT DISTINCT symbol FROM trade_spans LEFT JOIN bar_progress USING (symbol) "
        "WHERE revision > coalesce(built_revision, 0) "
        "AND first_time < make_timestamp_ns(?::BIGINT)"
    )
    return set(read_column(cursor, sql, [before]))


def _read_changes(cursor: Cursor, symbols: Sequence[str] | None) -> pl.DataFrame:
    """Each changed hour of a symbol, with the number of trades that the whole hour holds."""
    return read_frame(
        cursor,
        """
        WITH changed AS (
            SELECT symbol, hour, max(revision) AS revision, sum(trades) AS added,
                   epoch_ns(min(first_time)) AS first, epoch_ns(max(last_time)) AS last,
                   coalesce(epoch_ns(any_value(trusted_from)), 0) AS trusted_from,
                   coalesce(epoch_ns(any_value(last_minute)), 0) AS last_minute
            FROM trade_spans LEFT JOIN bar_progress USING (symbol)
            WHERE revision > coalesce(built_revision, 0)
              AND ($all OR symbol IN (SELECT unnest($symbols::VARCHAR[])))
            GROUP BY symbol, hour)
        SELECT symbol, first, last, trusted_from, added::BIGINT AS added, total::BIGINT AS total,
               revision, last_minute
        FROM changed JOIN (
            SELECT symbol, hour, sum(trades) AS total
            FROM trade_spans SEMI JOIN changed USING (symbol, hour) GROUP BY symbol, hour
        ) USING (symbol, hour)
        ORDER BY hour, symbol
        """,
        {"all": symbols is None, "symbols": list(symbols or ())},
    )


def _batches(changes: pl.DataFrame) -> Iterator[list[Stretch]]:
    """The stretches to rebuild, in groups of about `BATCH_TRADES` trades."""
    batch: list[Stretch] = []
    load = 0.0
    for symbol, first, last, trusted_from, added, total, *_ in changes.iter_rows():
        # A trade bears on whether its neighbours are off the market.
        start = max((first - CLEANING_MARGIN) // MINUTE * MINUTE, trusted_from)
        end = ((last + CLEANING_MARGIN) // MINUTE + 1) * MINUTE
        if start >= end:
            continue
        trades = max(added, total * (end - start + 2 * CLEANING_MARGIN) / HOUR)
        pieces = min(int(trades // BATCH_TRADES) + 1, (end - start) // MINUTE)
        cuts = [start + (end - start) // MINUTE * n // pieces * MINUTE for n in range(pieces + 1)]
        for low, high in pairwise(cuts):
            if batch and (load + trades / pieces > BATCH_TRADES or low - batch[0][1] > _BATCH_SPAN):
                yield batch
                batch, load = [], 0.0
            batch.append((symbol, low, high))
            load += trades / pieces
    if batch:
        yield batch


def _build(cursor: Cursor, data_dir: Path, batch: list[Stretch]) -> pl.DataFrame:
    """One scan for all the stretches, whose margins may reach over midnight into the archive."""
    stretches = pl.DataFrame(batch, schema=["symbol", "start", "end"], orient="row")
    # Joining by hour keeps the cost linear, however many stretches a symbol has.
    cells = (
        stretches.select(
            "symbol", low=pl.col("start") - CLEANING_MARGIN, high=pl.col("end") + CLEANING_MARGIN
        )
        .with_columns(hour=pl.int_ranges(pl.col("low") // HOUR, pl.col("high") // HOUR + 1))
        .explode("hour")
        .group_by("symbol", "hour")
        .agg(pl.col("low").min(), pl.col("high").max())
    )
    with registered(cursor, "cells", cells):
        trades = read_frame(
            cursor,
            f"""
            SELECT trades.symbol, time, price, size, flags
            FROM trades JOIN cells
              ON trades.symbol = cells.symbol AND epoch_ns(time) // {HOUR} = hour
            WHERE epoch_ns(time) BETWEEN low AND high
              AND time BETWEEN make_timestamp_ns(?::BIGINT) AND make_timestamp_ns(?::BIGINT)
            """,
            [cells["low"].min(), cells["high"].max()],
        )
    wanted = stretches.select("symbol", minute=pl.int_ranges("start", "end", MINUTE))
    archived = read_archived_spans(cursor, data_dir, cells.select("symbol", "low", "high"))
    bars = minute_bars(pl.concat([trades, *(part.select(trades.columns) for part in archived)]))
    wanted = wanted.explode("minute").cast({"minute": bars["minute"].dtype})
    return bars.join(wanted, on=["symbol", "minute"], how="semi", maintain_order="left")
