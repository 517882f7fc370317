"""A file's decimal mark and date order: from the options, or else from the file itself."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import polars as pl

from tickspill.ingest.files.dates import find_date_order, read_dates
from tickspill.ingest.files.numbers import find_decimal_mark, read_numbers
from tickspill.ingest.files.options import ReadOptions
from tickspill.ingest.files.tables import Batch, Table, complain
from tickspill.ingest.files.times import written_dates

_DATE_COMPLAINT = (
    pl.when(pl.col("date").cast(pl.String).str.contains(r"^\s*[0-9]{5}([.,][0-9]*)?\s*$"))
    .then(pl.lit("looks like a spreadsheet's day number: format the column as dates and save it"))
    .otherwise(pl.lit("is not a date in this file's order of day and month"))
)


class Spelling:
    def __init__(
        self,
        table: Table,
        options: ReadOptions,
        columns: Mapping[str, int],
        usual_order: str | None = None,
    ) -> None:
        self._table, self._options, self._usual_order = table, options, usual_order
        self._dated = {name: columns[name] for name in ("date", "time") if name in columns}
        self._numbers = {
            name: columns[name] for name in ("price", "size", "close", "volume") if name in columns
        }
        self._order = options.date_order

    @cached_property
    def decimal(self) -> str:
        if self._options.decimal is not None:
            return {"point": ".", "comma": ","}[self._options.decimal]
        return find_decimal_mark(self._number_cells(), self._table.separator)

    @property
    def plain_floats(self) -> list[str]:
        """The fields that a reader may parse for us."""
        return list(self._numbers) if self.decimal == "." else []

    def date_order(self) -> str:
        """Read the whole file for it, so that no later date can contradict it."""
        if self._order is None:
            self._order = find_date_order(self._date_cells(), self._usual_order)
        return self._order

    def convert_numbers(self, batch: Batch) -> None:
        mark = "point" if self.decimal == "." else "comma"
        for name in self._numbers:
            complaint = (
                pl.when(pl.col(name).cast(pl.String).str.contains(r"^\s*[0-9.,]+\s*$"))
                .then(pl.lit(f"is not a number with a decimal {mark}, as this file's are"))
                .otherwise(pl.lit("is not a number"))
            )
            batch.convert(name, read_numbers(batch.cells[name], self.decimal), complaint)

    def convert_dates(self, batch: Batch) -> None:
        """Read `date` as it is written: a time of day or an offset after it changes nothing."""
        cells = batch.cells["date"]
        if cells.dtype in (pl.Date, pl.Datetime):
            batch.reject(cells.is_null(), complain("date", ""))
            batch.cells = batch.cells.with_columns(pl.col("date").dt.date())
            return
        texts = cells.cast(pl.String).unique().drop_nulls()
        dates = read_dates(written_dates(texts), self.date_order)
        values = cells.cast(pl.String).replace_strict(
            texts, dates, default=None, return_dtype=pl.Date
        )
        batch.convert("date", values.cast(pl.Date), _DATE_COMPLAINT)

    def _number_cells(self) -> Iterator[pl.Series]:
        sample = [row[at] for row in self._table.sample for at in self._numbers.values()]
        yield pl.Series(sample, dtype=pl.String)
        for batch in self._table.batches(self._numbers):
            texts = [column for column in batch.cells if column.dtype == pl.String]
            if texts:
                yield pl.concat(texts).unique()

    def _date_cells(self) -> Iterator[str]:
        for batch in self._table.batches(self._dated):
            for column in batch.cells.select(pl.col(pl.String)):
                dates = written_dates(column).drop_nulls()
                yield from dates.filter(~dates.str.contains(":")).unique(maintain_order=True)
