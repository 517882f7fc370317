"""Numbers as people write them, and a file's own decimal mark and order of day and month."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property

import polars as pl

from tickspill.ingest.files.cells.times import (
    DATE_COMPLAINT,
    find_date_order,
    read_dates,
    written_dates,
)
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import Batch, Table, complain, is_given

_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD"
_CURRENCY = rf"^(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES})\s*|\s*(?:\p{{Sc}}|{_CODES})$"
_MULTIPLE = r"(?i)([0-9.,]) ?(k|mn?|bn?)$"
_EXPONENTS = {"k": "e3", "m": "e6", "mn": "e6", "b": "e9", "bn": "e9"}
_MARKS = {"point": ".", "comma": ","}
NUMBER_FIELDS = ("price", "size", "close", "volume", "open")
_POINT_GROUPS = re.compile(r"[1-9]\d{0,2}(\.\d{3}){2,}(,\d+)?")


def _grammar(decimal: str) -> str:
    group = "[,'’ ]" if decimal == "." else "[.'’ ]"
    # Pairs of digits are the Indian grouping, as in 12,34,567.
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2}})*(?:{group}[0-9]{{3}})+)"
    return f"^[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


def _bare(cells: pl.Series) -> pl.Series:
    text = cells.str.normalize("NFKC").str.strip_chars().str.replace("−", "-", literal=True)
    return text.str.replace_all(_CURRENCY, "")


def _digits(cells: pl.Series) -> pl.Series:
    if not cells.str.contains("[^0-9.,]").any():
        return cells.drop_nulls()
    return _bare(cells.drop_nulls()).str.replace(_MULTIPLE, "$1")


def code(name: str) -> pl.Expr:
    """A column of small whole numbers, however they are padded."""
    return pl.col(name).cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)


def read_numbers(cells: pl.Series, decimal: str, *, multiples: bool = False) -> pl.Series:
    """Floats, with null for each cell that is no number. `multiples` allows 1.5K, 2M and 3B."""
    if cells.dtype == pl.Float64 or cells.dtype.is_integer():
        return cells.cast(pl.Float64)
    if cells.dtype != pl.String:
        # By way of text, a 32-bit 62.1 stays 62.1.
        cells, decimal = cells.cast(pl.String), "."
    if decimal == ",":
        return _read_spelled(cells, decimal, multiples)
    values = cells.cast(pl.Float64, strict=False)
    if values.null_count() == cells.null_count():
        return values
    rest = values.is_null().arg_true()
    return values.scatter(rest, _read_spelled(cells.gather(rest), decimal, multiples))


def first_numbers(table: Table, at: int) -> pl.Series:
    """One column of a table's sample, with null for each cell that is no number."""
    cells = table.first_cells(at)
    return read_numbers(cells, shown_mark(cells) or ".")


def _read_spelled(cells: pl.Series, decimal: str, multiples: bool) -> pl.Series:
    text = _bare(cells)
    # In a column that also has 100S, the B of 100B means buy and not billion.
    if (
        multiples
        and text.str.contains(_MULTIPLE).any()
        and not text.str.contains("[0-9] ?S$").any()
    ):
        letters = text.str.extract(_MULTIPLE, 2).str.to_lowercase()
        text = text.str.replace(_MULTIPLE, "$1") + letters.replace(_EXPONENTS).fill_null("")
    digits = text.str.replace_all(f"[^0-9eE{decimal}+-]", "").str.replace(",", ".", literal=True)
    values = digits.cast(pl.Float64, strict=False)
    return pl.select(pl.when(text.str.contains(_grammar(decimal))).then(values)).to_series()


def shown_mark(cells: pl.Series) -> str | None:
    """The decimal mark that most of the telling cells use, if any cell tells."""
    text = _digits(cells)
    point, comma = (text.str.contains(_grammar(mark)) for mark in ".,")
    points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
    return None if not points + commas else "." if points >= commas else ","


def first_doubtful(cells: pl.Series, marks: str) -> str | None:
    """A number like 1,234, in which one of `marks` may be the decimal mark or group thousands."""
    text = _digits(cells)
    return next(
        iter(text.filter(text.str.contains(f"^[1-9][0-9]{{0,2}}[{marks}][0-9]{{3}}$"))), None
    )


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
