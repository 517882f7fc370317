"""Reading the whole store to find damage, and writing off archived days that are lost."""

from contextlib import suppress
from datetime import date

import polars as pl

from tickspill.storage.change_log import record_symbol_changes
from tickspill.storage.db.frames import read_frame, read_value, table_names
from tickspill.storage.db.store import ARCHIVE_FOLDER, RESTORE_ADVICE, Store, StoreUnavailableError
from tickspill.storage.trades.archive import ArchivedDay, files_in_use, survey_archive


def check_store(store: Store) -> tuple[int, list[str]]:
    """Read every value, so that DuckDB tests each block's checksum, and recount the trades.

    Return the number of rows, and the problems.
    """
    with store.reading() as cursor:
        tables = table_names(cursor)
    rows, problems = 0, []
    for table in sorted(tables):
        try:
            with store.reading() as cursor:
                rows += read_value(cursor, f'SELECT count(*), max(hash(COLUMNS(*))) FROM "{table}"')
        except StoreUnavailableError as error:
            problems.append(f"the table {table} cannot be read: {error}")
    return rows, problems or _miscounts(store)


def _miscounts(store: Store) -> list[str]:
    with store.reading() as cursor:
        wrong = read_frame(
            cursor,
            """
            SELECT symbol, day, sum(held)::BIGINT AS held, sum(logged)::BIGINT AS logged FROM (
                SELECT symbol, time::DATE AS day, count(*) AS held, 0 AS logged
                FROM trades GROUP BY symbol, day
                UNION ALL SELECT symbol, hour::DATE, 0, trades FROM trade_spans
            ) GROUP BY symbol, day ORDER BY day, symbol
            """,
        ).filter(pl.col("held") != pl.col("logged"))
    return [
        f"{symbol} has {held:,} trades on {day}, but {logged:,} were stored: {RESTORE_ADVICE}, or "
        "delete that day's trades and import them again"
        for symbol, day, held, logged in wrong.rows()
    ]


def check_archive(store: Store) -> tuple[int, list[ArchivedDay]]:
    """Read every archived file. Return their number, and the days that are damaged."""
    damaged = survey_archive(store, read_all=True)
    with store.reading() as cursor:
        return read_value(cursor, "SELECT count(*) FROM archived_days"), damaged


def write_off(store: Store, days: list[tuple[str, date]]) -> int:
    """Give up those of these archived days that are still damaged, and count their trades.

    Their bars stay, and so do the fits that were made from them.
    """
    with files_in_use:
        agreed = set(days)
        lost = [day for day in survey_archive(store) if (day.symbol, day.day) in agreed]
        with store.transaction() as cursor:
            files = [day.file for day in lost]
            cursor.execute(
                "DELETE FROM archived_days WHERE file IN (SELECT unnest(?::VARCHAR[]))", [files]
            )
            record_symbol_changes(cursor, (day.symbol for day in lost))
        for file in files:  # someone may yet get trades out of it
            path = store.data_dir / ARCHIVE_FOLDER / file
            with suppress(OSError):
                path.replace(path.with_suffix(".damaged"))
    return sum(day.trades for day in lost)
