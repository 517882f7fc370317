"""Polars frames into and out of DuckDB, and the pieces of SQL that cannot be parameters."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import duckdb
import polars as pl

Cursor = duckdb.DuckDBPyConnection
Parameters = Sequence[Any] | Mapping[str, Any]


class _ArrowStream:
    """Hides the frame's type, for which DuckDB would ask for pyarrow."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self._frame = frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._frame.__arrow_c_stream__(requested_schema)


@contextmanager
def registered(cursor: Cursor, name: str, frame: pl.DataFrame) -> Iterator[None]:
    """Let SQL on this cursor read `frame` as the table `name`."""
    cursor.register(name, _ArrowStream(frame))
    try:
        yield
    finally:
        # In an aborted transaction this fails too, and would hide the first error.
        with suppress(duckdb.Error):
            cursor.unregister(name)


def read_frame(cursor: Cursor, sql: str, parameters: Parameters = ()) -> pl.DataFrame:
    return pl.DataFrame(cursor.sql(sql, params=parameters or None))


def read_value(cursor: Cursor, sql: str, parameters: Parameters = ()) -> Any:
    """The first column of the first row, or None where there is no row."""
    rows = cursor.execute(sql, parameters).fetchall()
    return rows[0][0] if rows else None


def read_column(cursor: Cursor, sql: str, parameters: Parameters = ()) -> list[Any]:
    """The values of a statement that gives one column."""
    return [value for (value,) in cursor.execute(sql, parameters).fetchall()]


def table_names(cursor: Cursor) -> list[str]:
    """The tables of the cursor's own database, and not of those attached to it."""
    sql = "SELECT table_name FROM duckdb_tables() WHERE database_name = current_database()"
    return read_column(cursor, sql)


def append(cursor: Cursor, table: str, frame: pl.DataFrame) -> None:
    """Add rows by column name. `table` is a name from our own code, never a user's."""
    if frame.height:
        # Not unregistered, which costs a statement: the view goes when the cursor is closed.
        cursor.register("appended", _ArrowStream(frame))
        cursor.execute(f"INSERT INTO {table} BY NAME FROM appended")


def delete_matching(cursor: Cursor, table: str, keys: pl.DataFrame, where: str = "true") -> None:
    """Delete the rows that equal one of `keys` in its columns. `where` calls the table `old`."""
    if keys.height:
        equal = " AND ".join(f"old.{name} = doomed.{name}" for name in keys.columns)
        with registered(cursor, "doomed", keys):
            cursor.execute(f"DELETE FROM {table} old USING doomed WHERE {equal} AND {where}")


def sql_text(text: str) -> str:
    """A string literal, for the few statements that take no parameters."""
    return "'" + text.replace("'", "''") + "'"


def between(column: str, first: int, last: int) -> str:
    return f"{column} BETWEEN make_timestamp_ns({first:d}) AND make_timestamp_ns({last:d})"


def spanning(column: str, times: pl.Series) -> str:
    """The condition that `column` lies from the first to the last of some `times`."""
    ticks = times.to_physical().to_numpy()
    return between(column, ticks.min(), ticks.max())
