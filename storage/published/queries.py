"""A user's own SQL, read-only, with every value as DuckDB prints it."""

import glob
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb

from tickspill.core.errors import TickspillError
from tickspill.core.trades import TRADE_SCHEMA
from tickspill.storage.db.frames import Cursor, read_value
from tickspill.storage.db.store import ARCHIVE_FOLDER, Store
from tickspill.storage.published.writer import PUBLISHED_FILE
from tickspill.storage.trades.archive import survey_archive

_ROWS_AT_A_TIME = 10_000
_ALL_TRADES = "all_trades"


@dataclass(frozen=True)
class Rows:
    names: list[str]
    is_text: list[bool]
    values: list[tuple[str | None, ...]]
    days_left_out: int = 0  # of the archive, because they are damaged


def query_store(store: Store, sql: str) -> Iterator[Rows]:
    """The query may also read `all_trades`, which adds the archive's sound days to `trades`."""
    wants_archive = _ALL_TRADES in sql.lower()
    damaged = survey_archive(store) if wants_archive else []
    with store.reading() as cursor:
        if wants_archive:
            _define_all_trades(cursor, store.data_dir)
        for rows in _run(cursor, sql):
            yield replace(rows, days_left_out=len(damaged))


def _define_all_trades(cursor: Cursor, data_dir: Path) -> None:
    parts = [f"SELECT {', '.join(TRADE_SCHEMA)} FROM trades"]
    cursor.execute(
        "SET VARIABLE files = (SELECT list(? || file) FROM archived_days WHERE damage IS NULL)",
        [glob.escape(f"{data_dir / ARCHIVE_FOLDER}/")],
    )
    if read_value(cursor, "SELECT getvariable('files') IS NOT NULL"):
        # By name, because the first release's files have no side.
        parts.append(
            "FROM read_parquet(getvariable('files'), hive_partitioning = false, "
            "union_by_name = true)"
        )
    cursor.execute(f"CREATE TEMP VIEW {_ALL_TRADES} AS {' UNION ALL BY NAME '.join(parts)}")


def query_published(data_dir: Path, sql: str) -> Iterator[Rows]:
    path = data_dir / PUBLISHED_FILE
    if not path.exists():
        raise TickspillError(
            f"nothing is published at {path}: check --data-dir, or run `tickspill serve` or "
            "`tickspill fit` first"
        )
    try:
        connection = duckdb.connect(str(path), read_only=True)
    except duckdb.Error as error:
        raise TickspillError(f"cannot open {path}: {error}") from error
    with connection:
        yield from _run(connection, sql)


def _run(cursor: Cursor, sql: str) -> Iterator[Rows]:
    """Yield at least once, so that an empty result still has its header."""
    try:
        cursor.execute("SET TimeZone = 'UTC'")
        # query() takes one SELECT and nothing else.
        columns = cursor.execute("DESCRIBE FROM query(?)", [sql]).fetchall()
        names = [column[0] for column in columns]
        is_text = [column[1].startswith(("VARCHAR", "BLOB", "ENUM")) for column in columns]
        cursor.execute("SELECT COLUMNS(*)::VARCHAR FROM query(?)", [sql])
        while True:
            values = cursor.fetchmany(_ROWS_AT_A_TIME)
            yield Rows(names, is_text, values)
            if len(values) < _ROWS_AT_A_TIME:
                return
    except duckdb.FatalException:
        raise
    except duckdb.Error as error:
        # The quoted line would be our wrapper's, not the user's.
        cause = " ".join(str(error).partition("\n\nLINE ")[0].split("\n"))
        raise TickspillError(f"the query failed: {cause}") from error
