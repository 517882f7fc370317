"""A table as the options show it: with computed columns, and with only the chosen rows."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import polars as pl

from tickspill.core.text import first_few
from tickspill.ingest.expressions import Expression, parse_expression
from tickspill.ingest.files.cells.dialect import NUMBER_FIELDS, decimal_marks, read_numbers
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import Condition, ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import Batch, Table

_VALUES_SHOWN = 8


def plain_value(cell: object) -> str:
    """A cell as it is compared: without padding or case, and with 1 for 01 and 1.0."""
    text = "" if cell is None else str(cell).strip().casefold()
    whole = re.fullmatch(r"0*([0-9]+)(?:\.0*)?", text)
    return whole[1] if whole else text


def view_of(table: Table, options: ReadOptions, notes: Notes) -> "FilteredTable":
    """Whatever `--columns` or `--where` gives that is no column of the table is an expression."""
    wanted = [
        ("--columns", text, field in NUMBER_FIELDS) for field, text in options.columns.items()
    ]
    wanted += [("--where", condition.column, False) for condition in options.where]
    expressions = {}
    for flag, text, is_amount in wanted:
        if text and table.find_position(text) is None:
            try:
                expression = parse_expression(text, is_amount=is_amount)
            except ValueError as error:
                raise UnreadableFileError(
                    f"{flag} names {text!r}, which is not one column of this file; "
                    f"{table.describe()}. Nor is it an expression: {error}"
                ) from None
            # A bare number is a position that the table lacks, and not a constant.
            names = [text] if text.isdecimal() else [name for name, _ in expression.operands]
            places = [table.position(re.sub(r"^#(?=\d+$)", "", name), flag) for name in names]
            expressions[text] = expression, places
    if expressions:
        table = ComputedTable(table, expressions, options)
    return FilteredTable(table, options.where, notes)


class ComputedTable(Table):
    """A table with a further column for each expression, which is named by its text."""

    def __init__(
        self,
        table: Table,
        expressions: Mapping[str, tuple[Expression, list[int]]],
        options: ReadOptions,
    ) -> None:
        self._table = table
        self._expressions = dict(enumerate(expressions.values(), len(table.names)))
        self.source, self.separator = table.source, table.separator
        self.names = [*table.names, *expressions]
        self.inputs = {at: places for at, (_, places) in self._expressions.items()}
        numbers = {
            str(at): at
            for expression, places in expressions.values()
            for operand, at in zip(expression.operands, places, strict=True)
            if operand.is_number
        }
        self._marks = decimal_marks(table, numbers, options)
        cells = pl.DataFrame(
            {str(at): table.first_cells(at) for at in (0, *self.behind(self.inputs))}
        )
        computed = {at: self._compute(at, cells) for at in self.inputs}
        self.amounts = [at for at, values in computed.items() if values.dtype == pl.Float64]
        texts = [values.cast(pl.String).fill_null("") for values in computed.values()]
        self.sample = [[*row, *more] for row, *more in zip(table.sample, *texts, strict=True)]

    def batches(self, columns: Mapping[str, int], floats: Collection[str] = ()) -> Iterator[Batch]:
        needed = {str(at): at for at in self.behind(columns.values())}
        for batch in self._table.batches(needed):
            chosen = {
                name: self._compute(at, batch.cells) if at in self.inputs else pl.col(str(at))
                for name, at in columns.items()
            }
            yield Batch(batch.cells.select("line", **chosen), batch.rejected)

    def _compute(self, at: int, cells: pl.DataFrame) -> pl.Series:
        expression, places = self._expressions[at]
        values = []
        for operand, key in zip(expression.operands, map(str, places), strict=True):
            text = cells[key].cast(pl.String).str.strip_chars().replace("", None)
            whole = text.cast(pl.Int64, strict=False)
            if not operand.is_number:
                values.append(text)
            elif not expression.is_amount and whole.count() == text.count():
                values.append(whole)  # a float would lose a time's nanoseconds
            else:
                values.append(read_numbers(cells[key], self._marks[key], multiples=True))
        try:
            return expression.evaluate(values, cells.height)
        except ValueError as error:
            raise UnreadableFileError(f"{self.names[at]!r} cannot be computed: {error}") from None


class FilteredTable(Table):
    """A table without the rows that fail a condition. Each batch counts them as skipped."""

    def __init__(self, table: Table, conditions: Sequence[Condition], notes: Notes) -> None:
        self._table, self._notes = table, notes
        self._conditions = [(table.position(c.column, "--where"), c) for c in conditions]
        self._seen: list[dict[str, str]] = [{} for _ in conditions]
        self.tested = {at for at, _ in self._conditions}
        self.source, self.separator = table.source, table.separator
        self.names, self.inputs, self.amounts = table.names, table.inputs, table.amounts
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
