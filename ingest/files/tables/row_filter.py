"""`--where`: reading only the rows of a table that have certain values."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import polars as pl

from tickspill.core.text import first_few
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import Condition
from tickspill.ingest.files.tables.base import Batch, Table
from tickspill.ingest.files.tables.columns import position

_VALUES_SHOWN = 8


def plain_value(cell: object) -> str:
    """A cell as it is compared: without padding or case, and with 1 for 01 and 1.0."""
    text = "" if cell is None else str(cell).strip().casefold()
    whole = re.fullmatch(r"0*([0-9]+)(?:\.0*)?", text)
    return whole[1] if whole else text


class FilteredTable:
    """A table without the rows that fail a condition. Each batch counts them as skipped."""

    def __init__(self, table: Table, conditions: Sequence[Condition], notes: Notes) -> None:
        self._table, self._notes = table, notes
        self._conditions = [(position(table, c.column, "--where"), c) for c in conditions]
        self._seen: list[dict[str, str]] = [{} for _ in conditions]
        self.tested = {at for at, _ in self._conditions}
        self.source, self.separator = table.source, table.separator
        self.names, self.above = table.names, table.above
        self.sample = [
            row for row in table.sample if all(_passes(row[at], c) for at, c in self._conditions)
        ]
        if conditions and table.sample and not self.sample:
            self.sample = self._first_rows()

    def batches(self, columns: Mapping[str, int], floats: Collection[str] = ()) -> Iterator[Batch]:
        for batch in self.unfiltered(columns, floats):
            self.filter(batch)
            yield batch

    def unfiltered(self, columns: Mapping[str, int], floats: Collection[str]) -> Iterator[Batch]:
        """Every row, with the columns that `filter` needs."""
        return self._table.batches({**columns, **{f"where {at}": at for at in self.tested}}, floats)

    def filter(self, batch: Batch) -> None:
        for (at, condition), seen in zip(self._conditions, self._seen, strict=True):
            cells = batch.cells[f"where {at}"].cast(pl.String).fill_null("")
            values = cells.unique(maintain_order=True).to_list()
            wanted = set(map(plain_value, condition.values))
            for text in values:
                if (value := plain_value(text)) in wanted or len(seen) <= _VALUES_SHOWN:
                    seen.setdefault(value, text.strip())
            batch.skip(cells.is_in([text for text in values if not _passes(text, condition)]))
        batch.cells = batch.cells.drop(f"where {at}" for at in self.tested)

    def note_matches(self) -> None:
        """Call this after the last row. A value that no file has is likely to be misspelt."""
        for (_, condition), seen in zip(self._conditions, self._seen, strict=True):
            found = [value for value in condition.values if plain_value(value) in seen]
            self._notes.used |= {condition.spell(value) for value in found}
            if seen and not found and not condition.negated:
                values = [repr(text[:40]) for text in seen.values()]
                self._notes.warn(
                    f"--where {condition.spell(','.join(condition.values))} keeps no row: that "
                    f"column has {first_few(values, _VALUES_SHOWN)}"
                )

    def _first_rows(self) -> list[list[str]]:
        """The rows that settle how a file is spelled must be among those that are read."""
        for batch in self.batches({str(at): at for at in range(len(self.names))}):
            if batch.cells.height:
                texts = batch.cells.drop("line").head(200).cast(pl.String).fill_null("")
                return [[cell.strip() for cell in row] for row in texts.rows()]
        return []


def _passes(cell: str, condition: Condition) -> bool:
    return (plain_value(cell) in map(plain_value, condition.values)) != condition.negated
