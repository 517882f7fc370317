"""Reads of the published file, which the daemon may replace at any moment."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from tickspill.core.errors import TickspillError
from tickspill.core.tables import TABLES
from tickspill.storage.db.frames import Cursor, read_frame, sql_text
from tickspill.storage.db.store import first_line
from tickspill.storage.fits.record import Key

Row = dict[str, Any]
OwnTables = Mapping[str, Sequence[str]]  # by model
# The most points of a history that a reader gets, evenly spread and ending with the latest.
HISTORY_POINTS = 400
# One point for each window's end, from fits of the same symbols and bar as the latest.
_THINNED_HISTORY = f"""(
    SELECT * FROM (
        SELECT history.* FROM connectedness_history history
        JOIN fits USING (model, target, fit_id) JOIN latest_fits latest USING (model, target)
        WHERE measure = 'total' AND fits.symbols = latest.symbols
            AND (fits.settings ->> 'bar') IS NOT DISTINCT FROM (latest.settings ->> 'bar')
        QUALIFY row_number() OVER (
            PARTITION BY model, target, history.window_end ORDER BY history.fit_id DESC) = 1)
    QUALIFY (row_number() OVER (PARTITION BY model, target ORDER BY window_end DESC) - 1)
        % ceil(count(*) OVER (PARTITION BY model, target) / {HISTORY_POINTS})::BIGINT = 0
    ORDER BY window_end
)"""
# Likewise for some links, from fits with the same settings as the latest.
_LINK_HISTORY = f"""(
    SELECT * FROM (
        SELECT history.* FROM spillover_history history
        JOIN fits USING (model, target, fit_id) JOIN latest_fits latest USING (model, target)
        WHERE {{chosen}} AND fits.settings = latest.settings
        QUALIFY row_number() OVER (PARTITION BY model, target, source, receiver, history.window_end
            ORDER BY history.fit_id DESC) = 1)
    WINDOW pair AS (PARTITION BY model, target, source, receiver)
    QUALIFY (row_number() OVER (pair ORDER BY window_end DESC) - 1)
        % ceil(count(*) OVER pair / {HISTORY_POINTS})::BIGINT = 0
    ORDER BY window_end
)"""
_CLEAREST_DELAYS = """kind = 'price_delay' AND (model, target, receiver) IN (
    SELECT model, target, receiver FROM latest_spillovers WHERE kind = 'price_delay'
    QUALIFY row_number() OVER (PARTITION BY model, target ORDER BY p_value, receiver) <= 6)"""
_LAST_FLOW = """(
    SELECT * FROM information_flow
    WHERE (model, target, time) IN
        (SELECT model, target, max(time) FROM information_flow GROUP BY ALL)
)"""
_SOURCES = {
    **{name: table.stored for name, table in TABLES.items()},
    "delay_history": _LINK_HISTORY.format(chosen=_CLEAREST_DELAYS),
    "lag_history": _LINK_HISTORY.format(chosen="kind = 'price_lag'"),
    "last_information_flow": _LAST_FLOW,
    "total_connectedness": _THINNED_HISTORY,
}


@dataclass(frozen=True)
class PublishedFit:
    """A target's latest good fit: its row of `latest_fits`, and its rows of the other tables."""

    about: Row
    tables: dict[str, list[Row]] = field(default_factory=dict)

    @property
    def model(self) -> str:
        return str(self.about["model"])

    @property
    def target(self) -> str:
        return str(self.about["target"])

    @property
    def key(self) -> Key:
        return self.model, self.target

    @property
    def symbols(self) -> list[str]:
        return list(self.about["symbols"])

    def rows(self, table: str, /, **equal: object) -> list[Row]:
        wanted = equal.items()
        return [row for row in self.tables[table] if wanted <= row.items()]

    def row(self, table: str, /, **equal: object) -> Row | None:
        return next(iter(self.rows(table, **equal)), None)


def read_fits(
    path: Path, tables: Sequence[str], only: Key | None = None, own: OwnTables | None = None
) -> list[PublishedFit]:
    """The latest fits by model and target, all from one version of the file; none if it is absent.

    `tables` are names of `core.tables.TABLES`, `last_information_flow` (of the last bar only),
    `total_connectedness` (that figure's history), `lag_history` (that of price lags) or
    `delay_history` (that of the clearest price delays). `own` adds tables of which only some
    models' rows are wanted.
    """
    if not path.exists():
        return []
    sources = {name: _SOURCES[name] for name in tables}
    for name in {name for names in (own or {}).values() for name in names} - sources.keys():
        whose = ", ".join(sql_text(model) for model, names in (own or {}).items() if name in names)
        sources[name] = f"(FROM {_SOURCES[name]} WHERE model IN ({whose}))"
    with attached_published(path) as cursor:
        fits = [
            PublishedFit(about, {name: [] for name in sources})
            for about in _select(cursor, "latest_fits", only)
        ]
        by_key = {fit.key: fit for fit in fits}
        # A file that an earlier release wrote lacks the newer tables until the next publication.
        present = {name for (name,) in cursor.sql("SHOW TABLES").fetchall()}
        for name in sources:
            if name in TABLES and TABLES[name].stored not in present:
                continue
            for row in _select(cursor, sources[name], only):
                del row["fit_id"]
                if fit := by_key.get((row.pop("model"), row.pop("target"))):
                    fit.tables[name].append(row)
    return sorted(fits, key=lambda fit: fit.key)


class LatestFits:
    """`read_fits`, kept until the file is replaced. Safe to share between threads."""

    def __init__(self, path: Path, tables: Sequence[str], own: OwnTables | None = None) -> None:
        self._path, self._tables, self._own = path, tables, own
        self._lock = threading.Lock()
        self._version: tuple[int, ...] | None = None
        self._fits: list[PublishedFit] = []

    def read(self) -> list[PublishedFit]:
        with self._lock:
            # Looked at before the read, so that a replacement in between only costs another read.
            version = _version(self._path)
            if version != self._version:
                self._fits = read_fits(self._path, self._tables, own=self._own)
                self._version = version
            return self._fits


def _version(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_mtime_ns, status.st_size


@contextmanager
def attached_published(path: Path) -> Iterator[Cursor]:
    # `connect(path)` would hand back the old file for as long as any thread still has it open.
    quoted = sql_text(str(path.absolute()))
    try:
        with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as cursor:
            cursor.execute(f"ATTACH {quoted} AS published (TYPE duckdb, READ_ONLY)")
            cursor.execute("USE published")
            yield cursor
    except duckdb.Error as error:
        raise TickspillError(
            f"cannot read {path}: {first_line(error)}. Close any program that has it open for"
            " writing; the next fit writes it anew"
        ) from error


def _select(cursor: Cursor, source: str, only: Key | None) -> list[Row]:
    where = "WHERE model = ? AND target = ?" if only else ""
    cursor.execute(f"SELECT * FROM {source} {where}", only or ())
    names = [column[0] for column in cursor.description]
    times = [column[0] for column in cursor.description if str(column[1]).startswith("TIMESTAMP")]
    rows = [dict(zip(names, values, strict=True)) for values in cursor.fetchall()]
    for name in times:
        for row in rows:
            if isinstance(row[name], datetime):
                row[name] = row[name].replace(tzinfo=UTC)
    return rows


def read_table_names(path: Path) -> list[str]:
    with attached_published(path) as cursor:
        return _table_names(cursor)


def read_table(path: Path, name: str, equal: Mapping[str, object]) -> pl.DataFrame:
    """The rows whose columns have these values. `latest_` may be left off the name."""
    with attached_published(path) as cursor:
        names = _table_names(cursor)
        table = name if name in names else f"latest_{name}"
        if table not in names:
            near = get_close_matches(table, names, 1) or names
            raise TickspillError(f"no table {name!r} is published: try {', '.join(near)}")
        columns = cursor.table(table).columns
        for column in equal.keys() - columns:
            raise TickspillError(f"{table} has no column {column!r}: it has {', '.join(columns)}")
        tests = " AND ".join(f'"{column}" IS NOT DISTINCT FROM ?' for column in equal)
        return _select_frame(
            cursor, f'FROM "{table}" WHERE {tests or "true"}', list(equal.values())
        )


def read_query(path: Path, sql: str) -> pl.DataFrame:
    with attached_published(path) as cursor:
        return _select_frame(
            cursor, "FROM query(?)", [sql]
        )  # which takes one SELECT and nothing else


def _table_names(cursor: Cursor) -> list[str]:
    return [name for (name,) in cursor.sql("SHOW TABLES").fetchall()]


def _select_frame(cursor: Cursor, sql: str, parameters: Sequence[object]) -> pl.DataFrame:
    try:
        cursor.execute("SET TimeZone = 'UTC'")
        return read_frame(cursor, sql, parameters)
    except (duckdb.ProgrammingError, duckdb.DataError) as error:
        raise TickspillError(f"the query failed: {first_line(error)}") from None
