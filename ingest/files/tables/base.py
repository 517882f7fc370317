"""What delimited text, Parquet and JSON have in common: named columns, read in batches."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType

import polars as pl

from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.sources import UNDECODABLE, Source
from tickspill.ingest.files.zone_names import without_hints

# What spreadsheets and data frames write for an absent value. NA and NAN are real tickers.
ABSENT = ("", "#N/A", "N/A", "n/a", "null", "None", "nan", "NaN", "<NA>", "\\N")
# The plain names of each field, the best first. Bars and trades share them.
NAMES = {
    "symbol": "symbol ticker sym instrument tckrsymb productid pair ric security stock contract",
    "time": "tradetime transacttime executiontime exchangetime exchangetimestamp timestamp "
    "datetime timeutc timestamputc datetimeutc utctime utctimestamp gmttime timegmt time ts dt "
    "timestampms timestampus timestampns epoch unixtime unix unixtimestamp siptimestamp tsevent "
    "hdtsevent",
    "date": "date tradedate date1 traddt dlycaldt observationdate",
    "price": "price tradeprice lastprice last px prc rate pxlast",
    "size": "size tradesize quantity qty shares lastsize tradevolume volume vol amount sz pxvolume",
    "year": "year yr",
    "month": "month mon",
    "day": "day",
    "hour": "hour hr hours",
    "minute": "minute min minutes",
    "second": "second sec seconds",
}
_NO_PART_OF_A_NAME = re.compile(r"^\d\. |[(\[](usd|eur|gbp|jpy|chf|cad|aud|[$€£¥]|shares)[)\]]")
REJECTED_SCHEMA = pl.Schema({"line": pl.Int64(), "reason": pl.String()})


def plain_name(name: str) -> str:
    """A column's name without case, spaces and punctuation: `<Adj Close>` is `adjclose`."""
    name = _NO_PART_OF_A_NAME.sub("", unicodedata.normalize("NFKC", name).casefold())
    return "".join(filter(str.isalnum, name))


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

    def divide(self, names: Iterable[str], scale: int) -> None:
        """Polars would multiply by the reciprocal, and turn 0.57 into 0.5700000000000001."""
        for name in names if scale != 1 else ():
            values = pl.Series(name, self.cells[name].to_numpy() / scale, nan_to_null=True)
            self.cells = self.cells.with_columns(values)

    def tally(self, flawed: pl.Expr, reason: pl.Expr, fate: str, notes: Notes) -> bool:
        """Count rows that are kept with a flaw, and return whether there are any."""
        if count := int(self.cells.select(flawed.sum()).item()):
            first = self.cells.filter(flawed).select(pl.format("line {}: {}", "line", reason))
            notes.tally(fate, count, first.item(0, 0))
        return count > 0

    def blank(self, name: str, wrong: pl.Expr, complaint: str | pl.Expr, notes: Notes) -> None:
        """Empty some cells of an optional field and count them. Their rows are kept."""
        if self.tally(wrong, complain(name, complaint), f"stored without the {name}", notes):
            self.cells = self.cells.with_columns(pl.when(~wrong).then(name).alias(name))


def is_given(name: str) -> pl.Expr:
    """Whether a cell that should hold a number holds anything but a word for "missing"."""
    text = pl.col(name).cast(pl.String).str.strip_chars().fill_null("")
    return ~text.is_in([*ABSENT, "NA", "NULL", "#N/A N/A", "-", "."])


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


class Table(ABC):
    source: Source
    names: list[str]  # empty strings where there is no header
    sample: list[list[str]]  # the first rows, as text
    above: Sequence[str] = ()  # the cells of the line above the names, where there is one
    separator: str | None = None
    # The columns that an expression computes, each with those that it is computed from.
    inputs: Mapping[int, Sequence[int]] = MappingProxyType({})
    amounts: Collection[int] = ()  # those of them that are numbers, and have no decimal mark

    @cached_property
    def plain_names(self) -> list[str]:
        return [plain_name(name) for name in self.names]

    def first_cells(self, at: int) -> pl.Series:
        """One column of the sample."""
        return pl.Series([row[at] for row in self.sample], dtype=pl.String)

    def behind(self, columns: Iterable[int]) -> list[int]:
        """The file's own columns that these are, or are computed from."""
        return [own for at in columns for own in self.inputs.get(at, (at,))]

    @abstractmethod
    def batches(self, columns: Mapping[str, int], floats: Collection[str] = ()) -> Iterator[Batch]:
        """Read the column at each position as the field of that name.

        Cells are text, unless the file itself has types. The fields in `floats` may come as
        numbers where all of a batch's are spelled plainly.
        """

    def find_columns(self, aliases: Mapping[str, str]) -> dict[str, int]:
        """Each field's position. Its aliases are plain names between spaces, the best first."""
        found = {}
        for name, choices in aliases.items():
            spellings = [self.plain_names]
            if name in ("date", "time"):
                spellings.append([plain_name(without_hints(own)) for own in self.names])
            places = (s.index(c) for s in spellings for c in choices.split() if c in s)
            if (at := next(places, None)) is not None:
                found[name] = at
        return found

    def has_columns(self, names: str) -> bool:
        return set(names.split()) <= set(self.plain_names)

    def choose_columns(self, found: Mapping[str, int], chosen: Mapping[str, str]) -> dict[str, int]:
        """Apply `--columns` to the columns that a format found."""
        names = self.plain_names[: len(self.names) - len(self.inputs)]
        given = {name: self.position(text, "--columns") for name, text in chosen.items() if text}
        kept = {
            name: at
            for name, at in found.items()
            if name not in chosen and at not in given.values()
        }
        for name, at in kept.items():
            if names[at] and names.count(names[at]) > 1:
                raise UnreadableFileError(
                    f"several columns are called {self.names[at]!r}: "
                    f"choose one by its position, as in --columns {name}={at + 1}"
                )
        return kept | given

    def find_position(self, column: str) -> int | None:
        """The column that a flag names, by its name or its position from 1."""
        # A leading minus is an expression's, and is not mere punctuation.
        for spell in (str.strip,) if column.startswith("-") else (str.strip, plain_name):
            matches = [i for i, name in enumerate(self.names) if spell(name) == spell(column) != ""]
            if len(matches) == 1:
                return matches[0]
        if column.isdecimal() and 1 <= int(column) <= len(self.names):
            return int(column) - 1
        return None

    def position(self, column: str, flag: str) -> int:
        if (at := self.find_position(column)) is None:
            raise UnreadableFileError(
                f"{flag} names {column!r}, which is not one column of this file; {self.describe()}"
            )
        return at

    def flag_name(self, at: int) -> str:
        """What to call a column in a flag: its name where that will do, or else its position."""
        name = self.names[at].strip()
        usable = self.names.count(self.names[at]) == 1 and re.fullmatch(r"[\w.-]{1,40}", name)
        plain = plain_name(name)
        if usable or (plain and self.plain_names.count(plain) == 1):
            return name if usable else plain
        return str(at + 1)

    def require_columns(self, found: Collection[str], wanted: Sequence[str], what: str) -> None:
        """The last of the `wanted` fields is optional, and is only named along with the others."""
        missing = [name for name in wanted if name not in found]
        if needed := [name for name in missing if name != wanted[-1]]:
            raise UnreadableFileError(
                f"this is not a file of {what}: it has no {' or '.join(needed)} column; "
                f"{self.describe()}. If they go by other names, give --columns "
                f"{','.join(f'{name}=COLUMN' for name in missing)}. A field may also be an "
                "expression of columns, such as (bid+ask)/2"
            )

    def note_columns(self, columns: Mapping[str, int], notes: Notes) -> None:
        """Note which columns are read, and which are not."""

        def spell(at: int) -> str:
            return repr(self.names[at][:40]) if self.names[at] else f"column {at + 1}"

        # A reader may keep several columns of one role apart by a number after its name.
        roles = (name.removeprefix("trade_").split()[0] for name in columns)
        read = [f"{role} = {spell(at)}" for role, at in zip(roles, columns.values(), strict=True)]
        notes.facts["columns"] = ", ".join(read)
        notes.names = {name: self.plain_names[at] for name, at in columns.items()}
        notes.used.add("columns")
        has_header = any(self.names[: len(self.names) - len(self.inputs)])
        used = self.behind(columns.values())
        others = [
            spell(at)
            for at, name in enumerate(self.names)
            if at not in (*used, *self.inputs) and (name or not has_header)
        ]
        if others:
            notes.facts["not read"] = ", ".join(others[:30])

    def describe(self) -> str:
        if not any(self.names):
            return f"it has {len(self.names)} columns and no header that is known"
        return "its columns are " + ", ".join(repr(name[:40]) for name in self.names[:30] if name)
