"""What delimited text, Parquet and JSON have in common: named columns, read in batches."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import polars as pl

from tickspill.ingest.files.sources import UNDECODABLE, Source

REJECTED_SCHEMA = pl.Schema({"line": pl.Int64(), "reason": pl.String()})


def rejections(rows: Iterable[tuple[int, str]] = ()) -> pl.DataFrame:
    return pl.DataFrame(list(rows), REJECTED_SCHEMA, orient="row")


@dataclass
class Batch:
    """Some rows: `line`, and a column for each field that was asked for."""

    cells: pl.DataFrame
    rejected: pl.DataFrame = field(default_factory=rejections)
    skipped: int = 0

    def reject(self, wrong: pl.Expr | pl.Series, reason: pl.Expr) -> None:
        """Move rows from `cells` to `rejected`."""
        mask = self.cells.select(wrong).to_series().fill_null(False)
        if mask.any():
            found = self.cells.filter(mask).select("line", reason=reason)
            self.rejected = pl.concat([self.rejected, found])
            self.cells = self.cells.filter(~mask)

    def skip(self, unwanted: pl.Expr | pl.Series) -> None:
        """Drop rows that are sound, and count them."""
        mask = self.cells.select(unwanted).to_series().fill_null(False)
        if count := int(mask.sum()):
            self.cells, self.skipped = self.cells.filter(~mask), self.skipped + count

    def convert(self, name: str, values: pl.Series, complaint: str | pl.Expr) -> None:
        """Replace a column by its parsed values, and reject the rows that have none."""
        if values.has_nulls():
            self.reject(values.is_null(), complain(name, complaint))
            values = values.drop_nulls()
        self.cells = self.cells.with_columns(values.alias(name))


def complain(name: str, complaint: str | pl.Expr) -> pl.Expr:
    """A reason that quotes the cell, such as `price 'n/a' is not a number`."""
    cell = pl.col(name).cast(pl.String).str.strip_chars().fill_null("")
    why = (
        pl.when(cell.str.contains(UNDECODABLE))
        .then(pl.lit("is not in the file's encoding: give --encoding, such as cp1252"))
        .otherwise(pl.lit(complaint) if isinstance(complaint, str) else complaint)
    )
    quoted = pl.concat_str(pl.lit(f"{name} '"), cell.str.head(60), pl.lit("' "), why)
    return pl.when(cell == "").then(pl.lit(f"{name} is missing")).otherwise(quoted)


class Table(Protocol):
    source: Source
    names: list[str]  # empty strings where there is no header
    above: list[str]  # the cells of the line above the names, where there is one
    sample: list[list[str]]  # the first rows, as text
    separator: str | None

    def batches(self, columns: Mapping[str, int], floats: Collection[str] = ()) -> Iterator[Batch]:
        """Read the column at each position as the field of that name.

        Cells are text, unless the file itself has types. The fields in `floats` may come as
        numbers where all of a batch's are spelled plainly.
        """
