"""Reading a table of the user's own series: a column for each, and perhaps one of dates.

A row that cannot be read stops the reading. To leave it out would join two rows that are apart.
"""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats, Ints
from tickspill.core.errors import FitRefusedError
from tickspill.ingest.files.cells.dialect import first_doubtful, read_numbers, shown_mark
from tickspill.ingest.files.cells.times import (
    find_date_order,
    midnights,
    parse_times,
    read_dates,
    written_dates,
)
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.sources import sources_in
from tickspill.ingest.files.tables import open_source
from tickspill.ingest.files.tables.base import Table
from tickspill.ingest.files.tables.json_lines import JsonLines, JsonTable

_TIME_NAMES = "datetime timestamp date time day dt"
_MISSING = ["", "na", "nan", "n/a", "#n/a", "null", "none", ".", "-"]
# The importer's errors advise flags that this reader does not have.
_FLAG_ADVICE = re.compile(r"(: mend the file, or|[:;,]( or)?) give --.*")
_OUR_ADVICE = ": save it in UTF-8, with dates like 2024-12-31 and numbers like 1234.5"


def read_table(path: Path, columns: Sequence[str]) -> tuple[tuple[str, ...], Floats, Ints | None]:
    """The names, (T, K) values and times of these columns, or of all, with the oldest row first."""
    try:
        sources = sources_in(path)
        if len(sources) != 1:
            raise UnreadableFileError(f"it holds {len(sources)} files: give one table")
        opened = open_source(sources[0], ReadOptions(), _TIME_NAMES.split(), Notes())
        return _read(JsonTable(opened) if isinstance(opened, JsonLines) else opened, columns)
    except UnreadableFileError as error:
        raise FitRefusedError(f"{path}: {_FLAG_ADVICE.sub(_OUR_ADVICE, str(error))}") from error


def _read(table: Table, columns: Sequence[str]) -> tuple[tuple[str, ...], Floats, Ints | None]:
    dated = _time_column(table)
    known = [name for at, name in enumerate(table.names) if name and at != dated]
    if not known:
        raise UnreadableFileError("it has no names of series: put them in a line above the rows")
    names = tuple(columns or known)
    for name in names:
        if known.count(name) != 1:
            listed = ", ".join(known[:30])
            raise UnreadableFileError(f"{name!r} is not one of its series, once: they are {listed}")
    places = {str(k): table.names.index(name) for k, name in enumerate(names)}
    batches = list(table.batches(places if dated is None else places | {"time": dated}))
    for batch in batches:
        for line, reason in batch.rejected.head(1).rows():
            raise UnreadableFileError(f"line {line}: {reason}")
    if not any(batch.cells.height for batch in batches):
        raise UnreadableFileError("it has no rows")
    cells = pl.concat([batch.cells for batch in batches], how="vertical_relaxed")
    values = np.column_stack(
        [_numbers(table, cells, key, name) for key, name in zip(places, names, strict=True)]
    )
    if dated is None:
        return names, values, None
    times = _times(cells)
    order = np.argsort(times)
    return names, values[order], times[order]


def _time_column(table: Table) -> int | None:
    """The column that is named like one, or else a first column that looks like dates."""
    if found := table.find_columns({"date": _TIME_NAMES}):
        return found["date"]
    first = pl.Series([row[0] for row in table.sample], dtype=pl.String)
    return 0 if len(first) and first.str.contains(r"\w[-/. ]\w+[-/., ]+\d\d").all() else None


def _numbers(table: Table, cells: pl.DataFrame, key: str, name: str) -> Floats:
    column, mark = cells[key], "."
    text = column.cast(pl.String).str.strip_chars()
    given = ~text.str.to_lowercase().is_in(_MISSING).fill_null(True)
    if column.dtype == pl.String:
        everything = pl.concat(cells.select(pl.selectors.digit() & pl.selectors.string()).head(500))
        if not (shown := shown_mark(text) or shown_mark(everything)) and (
            doubtful := first_doubtful(text, ".," if table.separator == ";" else ",")
        ):
            raise UnreadableFileError(
                f"the mark in {doubtful!r} may be a decimal mark or group thousands{_OUR_ADVICE}"
            )
        mark = shown or "."
    values = read_numbers(column, mark)
    for row in (given & ~values.is_finite().fill_null(False)).arg_true().head(1):
        raise UnreadableFileError(
            f"line {cells['line'][row]}: {name} is {text[row][:40]!r}, which is not a number. Give "
            "each series a column of numbers, and name the columns if there are others"
        )
    return np.where(given, values.to_numpy(), np.nan)


def _times(cells: pl.DataFrame) -> Ints:
    """A time with no offset is taken as UTC: only the order of the rows matters to a fit."""
    column = cells["time"]
    text = column.cast(pl.String).str.strip_chars()

    @cache
    def order() -> str:
        return find_date_order(written_dates(text).drop_nulls().unique(maintain_order=True), None)

    times = midnights(read_dates(text, order))
    if times.has_nulls():
        times = times.fill_null(parse_times(column, None, None, order)["at"])
    for row in times.is_null().arg_true().head(1):
        what = f"{text[row][:40]!r} is not a date or a time" if text[row] else "the date is missing"
        raise UnreadableFileError(f"line {cells['line'][row]}: {what}")
    for row in (~times.is_first_distinct()).arg_true().head(1):
        raise UnreadableFileError(
            f"line {cells['line'][row]}: {text[row]} occurs twice. Give one row for each time, and "
            "one column for each series"
        )
    return np.asarray(times.to_numpy(), dtype=np.int64)
