"""A file's decimal mark and date order: from the options, or else from the file itself."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property

import polars as pl

from tickspill.ingest.files.cells.numbers import first_doubtful, read_numbers, shown_mark
from tickspill.ingest.files.cells.times import (
    DATE_COMPLAINT,
    find_date_order,
    read_dates,
    written_dates,
)
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import Batch, Table, complain, is_given

_MARKS = {"point": ".", "comma": ","}
NUMBER_FIELDS = ("price", "size", "close", "volume", "open")
_POINT_GROUPS = re.compile(r"[1-9]\d{0,2}(\.\d{3}){2,}(,\d+)?")


def decimal_marks(table: Table, columns: Mapping[str, int], options: ReadOptions) -> dict[str, str]:
    """Each column's decimal mark: its own where it shows one, or else another column's.

    A cell that contradicts it later is rejected, and never read the other way.
    """
    if options.decimal is not None or not columns:
        return dict.fromkeys(columns, _MARKS[options.decimal or "point"])
    doubtful = None
    grouped = any(_POINT_GROUPS.fullmatch(cell) for row in table.sample for cell in row)
    # Elsewhere 1.234 is too usual a price, and too unusual a thousand, to ask about.
    suspects = ".," if table.separator == ";" or grouped else ","
    for found in _number_cells(table, columns):
        shown = {name: mark for name, cells in found.items() if (mark := shown_mark(cells))}
        unsettled = [cells for name, cells in found.items() if name not in shown]
        doubts = (first_doubtful(cells, suspects) for cells in unsettled)
        doubtful = doubtful or next(filter(None, doubts), None)
        other = next(iter(shown.values()), ".")
        contradicted = grouped and doubtful and other == "."
        if (shown and not contradicted) or (not doubtful and table.separator in (",", None)):
            return dict.fromkeys(columns, other) | shown
    if doubtful:
        raise UnreadableFileError(
            f"the mark in {doubtful!r} may be a decimal mark or group thousands, and no other "
            "number settles it: give --decimal point or --decimal comma"
        )
    return dict.fromkeys(columns, ".")


def _number_cells(table: Table, columns: Mapping[str, int]) -> Iterator[dict[str, pl.Series]]:
    yield {name: table.first_cells(at) for name, at in columns.items()}
    for batch in table.batches(columns):
        yield {cells.name: cells.unique() for cells in batch.cells.select(pl.col(pl.String))}


class Dialect:
    def __init__(
        self,
        table: Table,
        options: ReadOptions,
        columns: Mapping[str, int],
        notes: Notes,
        usual_order: str | None = None,
    ) -> None:
        self._notes = notes
        self._table, self._options, self._usual_order = table, options, usual_order
        self._columns = columns
        self._order = options.date_order

    @cached_property
    def _marks(self) -> dict[str, str]:
        numbers = {name: at for name, at in self._columns.items() if name in NUMBER_FIELDS}
        written = {name: at for name, at in numbers.items() if at not in self._table.amounts}
        return dict.fromkeys(numbers, ".") | decimal_marks(self._table, written, self._options)

    @property
    def plain_floats(self) -> list[str]:
        """The fields that a reader may parse for us."""
        return [name for name, mark in self._marks.items() if mark == "."]

    def date_order(self) -> str:
        """Read the whole file for it, so that no later date can contradict it."""
        if self._order is None:
            self._order = find_date_order(self._date_cells(), self._usual_order)
        self._notes.used.add("date_order")
        self._notes.facts["date order"] = self._order
        return self._order

    def convert_numbers(self, batch: Batch) -> None:
        for name, mark in self._marks.items():
            word = "point" if mark == "." else "comma"
            complaint = (
                pl.when(pl.col(name).cast(pl.String).str.contains(r"^\s*[0-9.,]+\s*$"))
                .then(pl.lit(f"is not a number with a decimal {word}, as those above it are"))
                .otherwise(pl.lit("is not a number"))
            )
            cells = batch.cells[name]
            if cells.dtype == pl.String or self._table.separator is not None:
                self._notes.used.add("decimal")
                self._notes.facts.setdefault("decimal mark", word)
            values = read_numbers(cells, mark, multiples=name in ("size", "volume"))
            if name not in ("open", "volume"):
                batch.convert(name, values, complaint)
                continue
            if values.has_nulls():
                is_lost = is_given(name) | (self._columns[name] in self._table.inputs)
                batch.blank(name, is_lost & values.is_null(), complaint, self._notes)
            batch.cells = batch.cells.with_columns(values.fill_nan(None).alias(name))

    def convert_dates(self, batch: Batch, *, needed: bool = True) -> None:
        """Read `date` as it is written: a time of day or an offset after it changes nothing.

        Unless it is `needed`, a date that is unreadable or ambiguous becomes null.
        """
        cells = batch.cells["date"]
        if cells.dtype in (pl.Date, pl.Datetime):
            batch.reject(cells.is_null() & needed, complain("date", ""))
            batch.cells = batch.cells.with_columns(pl.col("date").dt.date())
            return
        texts = cells.cast(pl.String).unique().drop_nulls()
        dates = read_dates(written_dates(texts), self.date_order if needed else lambda: "")
        values = cells.cast(pl.String).replace_strict(
            texts, dates, default=None, return_dtype=pl.Date
        )
        if needed:
            batch.convert("date", values.cast(pl.Date), DATE_COMPLAINT)
        else:
            batch.cells = batch.cells.with_columns(date=values.cast(pl.Date))

    def _date_cells(self) -> Iterator[str]:
        dated = {name: at for name, at in self._columns.items() if name in ("date", "time")}
        for batch in self._table.batches(dated):
            for column in batch.cells.select(pl.col(pl.String)):
                dates = written_dates(column).drop_nulls()
                yield from dates.filter(~dates.str.contains(":")).unique(maintain_order=True)
