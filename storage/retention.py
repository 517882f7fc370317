"""Moving old days of trades from the store to the archive, and deleting those older still."""

import zlib
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from tickspill.core.bars.grid import midnight
from tickspill.core.trades import DAY, TRADE_SCHEMA
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.change_log import current_revision, record_symbol_changes
from tickspill.storage.db.files import sync
from tickspill.storage.db.frames import Cursor, append, read_frame, read_value, sql_text
from tickspill.storage.db.store import ARCHIVE_FOLDER, Store
from tickspill.storage.trades.archive import (
    discard_days,
    file_name,
    files_in_use,
    remove_discarded_files,
)

# Bounds each deletion, during which ingestion waits.
_BATCH_TRADES = 2_000_000
_THAT_DAY = (
    "symbol IN (SELECT unnest($symbols::VARCHAR[])) AND {time} >= make_timestamp_ns($day::BIGINT) "
    f"AND {{time}} < make_timestamp_ns($day::BIGINT + {DAY})"
)
_IN_TRADES, _IN_SPANS = (_THAT_DAY.format(time=column) for column in ("time", "hour"))


def archive_days(store: Store, before: int) -> Iterator[tuple[date, int]]:
    """Archive the UTC days before a midnight, oldest first. Yield each batch's day and trades."""
    for day, symbols in _batches(store, before):
        yield day, _move_out(store, day, symbols, keep=True)


def delete_days(store: Store, before: int) -> Iterator[tuple[date, int]]:
    """Delete the trades of the UTC days before a midnight, archived or not. Their bars stay."""
    with store.reading() as cursor:
        days = cursor.execute(
            "SELECT DISTINCT day FROM archived_days WHERE epoch_ns(day) < ? ORDER BY day", [before]
        ).fetchall()
    for (day,) in days:
        with files_in_use, store.transaction() as cursor:
            sql = "SELECT coalesce(sum(trades), 0) FROM archived_days WHERE day = ?"
            trades = read_value(cursor, sql, [day])
            discard_days(cursor, "day = ?", [day])
        remove_discarded_files(store)
        yield day, trades
    for day, symbols in _batches(store, before):
        yield day, _move_out(store, day, symbols, keep=False)


def _batches(store: Store, before: int) -> Iterator[tuple[date, list[str]]]:
    with store.reading() as cursor:
        old = read_frame(
            cursor,
            "SELECT hour::DATE AS day, symbol, sum(trades)::BIGINT AS trades FROM trade_spans "
            "WHERE hour < make_timestamp_ns(?::BIGINT) GROUP BY ALL ORDER BY ALL",
            [before],
        )
    batch = (pl.col("trades").cum_sum().over("day") // _BATCH_TRADES).alias("batch")
    for (day, _), part in old.group_by("day", batch, maintain_order=True):
        yield day, part["symbol"].to_list()


def _move_out(store: Store, day: date, symbols: list[str], *, keep: bool) -> int:
    chosen: dict[str, Any] = {"symbols": symbols, "day": midnight(day)}
    with files_in_use:  # which also keeps corrections out
        with store.reading() as cursor:
            revision = current_revision(cursor)
            chosen["symbols"] = _symbols(cursor, chosen, "true")
        if not chosen["symbols"]:
            return 0
        # 1. Bring the bars up to date, since they outlive the trades.
        refresh_bars(store, chosen["symbols"])
        # 2. Write the files. Until step 3 nothing refers to them, so a crash here loses nothing.
        files = _write_files(store, day, chosen) if keep else None
        # 3. Delete the trades. Symbols whose day changed meanwhile are left for next time.
        with store.transaction() as cursor:
            changed = _symbols(cursor, chosen, f"revision > {revision:d}")
            chosen["symbols"] = moved = sorted(set(chosen["symbols"]) - set(changed))
            trades = read_value(cursor, f"DELETE FROM trades WHERE {_IN_TRADES}", chosen)
            cursor.execute(f"DELETE FROM trade_spans WHERE {_IN_SPANS}", chosen)
            if files is not None:
                is_moved = pl.col("symbol").is_in(moved)
                append(cursor, "archived_days", files.filter(is_moved))
                append(cursor, "discarded_files", files.remove(is_moved).select("file"))
            record_symbol_changes(cursor, moved)
    return int(trades)


def _symbols(cursor: Cursor, chosen: dict[str, Any], condition: str) -> list[str]:
    sql = f"SELECT DISTINCT symbol FROM trade_spans WHERE {_IN_SPANS} AND {condition}"
    return [symbol for (symbol,) in cursor.execute(sql, chosen).fetchall()]


def _write_files(store: Store, day: date, chosen: dict[str, Any]) -> pl.DataFrame:
    """Write the day's Parquet file for each chosen symbol. Return the rows for `archived_days`."""
    folder = store.data_dir / ARCHIVE_FOLDER
    (folder / str(day)).mkdir(parents=True, exist_ok=True)
    with store.cursor() as cursor:
        cursor.execute(
            "CREATE TEMP TABLE leaving AS SELECT *, rowid AS arrival FROM trades "
            f"WHERE {_IN_TRADES} ORDER BY symbol",
            chosen,
        )
        days = read_frame(
            cursor,
            """
            SELECT symbol, sum(trades)::BIGINT AS trades,
                   list(import_id ORDER BY import_id) FILTER (import_id NOT NULL) AS import_ids,
                   list(trades ORDER BY import_id) FILTER (import_id NOT NULL) AS import_trades
            FROM (SELECT symbol, import_id, count(*) AS trades FROM leaving GROUP BY ALL)
            GROUP BY symbol ORDER BY symbol
            """,
        )
        files = {symbol: file_name(symbol, day) for symbol in days["symbol"]}
        checksums = [_write(cursor, symbol, folder / file) for symbol, file in files.items()]
    for path in (folder / str(day), folder):
        sync(path)
    return days.with_columns(
        day=day, file=pl.Series(list(files.values())), checksum=pl.Series(checksums)
    )


def _write(cursor: Cursor, symbol: str, path: Path) -> int:
    """Return the file's checksum. The order of its rows says which import each came from."""
    draft = path.with_suffix(".new")
    cursor.execute(
        f"COPY (SELECT {', '.join(TRADE_SCHEMA)} FROM leaving WHERE symbol = ? "
        f"ORDER BY import_id NULLS LAST, time, arrival) TO {sql_text(str(draft))} "
        "(FORMAT parquet, COMPRESSION zstd)",
        [symbol],
    )
    sync(draft)
    checksum = zlib.crc32(draft.read_bytes())
    draft.replace(path)
    return checksum
