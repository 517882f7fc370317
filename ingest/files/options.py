"""What a user can say about files that do not say it themselves."""

import codecs
import datetime
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import polars as pl

from tickspill.core.bars.size import check_bar
from tickspill.core.errors import TickspillError, UsageError
from tickspill.core.sessions import check_calendar
from tickspill.ingest.files.zone_names import iana_zones
from tickspill.ingest.validation import split_valid, symbol_rules

_WHY_IDLE = {
    "columns": "no file is a table",
    "timezone": "no row has a time that needs a zone",
    "date": "every row has a date of its own",
    "clock": "no time of day is a bare number",
    "repeated_hour": "no local time occurs twice",
    "date_order": "no date can be read in two orders",
    "decimal": "no table has numbers as text",
    "separator": "no file is delimited text",
    "encoding": "every file states its own encoding",
    "sizes": "no table has such sizes",
    "stamp": "the bars are daily, and their dates leave no doubt",
}


class UnreadableFileError(TickspillError):
    """A fault of a whole file, and not of one row. `DataFile` adds the file's name."""


class EmptyArchiveError(UnreadableFileError):
    """An archive with nothing in it. Tardis publishes one for a day without trades."""


class NoSymbolError(UnreadableFileError):
    def __init__(self) -> None:
        super().__init__("neither a column nor the file's name gives the symbol: give --symbol")


@dataclass(frozen=True)
class Condition:
    """One `--where`: a column, by name or position, has one of some values, or none of them."""

    column: str
    values: tuple[str, ...]
    negated: bool = False

    @classmethod
    def parse(cls, text: str) -> "Condition":
        column, equals, values = text.partition("=")
        if not equals or not column.rstrip("! "):
            raise UsageError(f"--where: write {text!r} as COLUMN=VALUE or COLUMN!=VALUE")
        listed = tuple(value.strip() for value in values.removeprefix("=").split(","))
        return cls(column.removesuffix("!").strip(), listed, column.endswith("!"))

    def spell(self, value: str) -> str:
        return f"{self.column}!={value}" if self.negated else f"{self.column}={value}"


@dataclass(frozen=True)
class ReadOptions:
    """The import flags, under their own names. Where one is None, the file decides."""

    format: str | None = None
    symbol: str | None = None
    calendar: str | None = None
    timezone: str | None = None
    # From a field to a column's name or 1-based position; an empty name ignores the field.
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date: datetime.date | None = None
    clock: str | None = None
    repeated_hour: str | None = None
    where: tuple[Condition, ...] = ()
    sizes: str | None = None
    bar: str | None = None
    stamp: str | None = None
    # The store's calendars, which give the zone of local times when nothing else does.
    known_calendars: Mapping[str, str] = field(default_factory=dict)
    chunk_bytes: int = 16 << 20

    def __post_init__(self) -> None:
        if self.calendar is not None:
            object.__setattr__(self, "calendar", check_calendar(self.calendar))
        if self.timezone is not None:
            object.__setattr__(self, "timezone", _check_zone(self.timezone))
        if self.symbol is not None:
            symbol = self.symbol.encode(errors="surrogateescape").decode(errors="replace")
            _, bad = split_valid(pl.DataFrame({"symbol": [symbol]}), symbol_rules())
            if bad.height:
                raise UsageError(f"--symbol: {bad['reason'][0]}")
        if self.encoding is not None:
            _check_encoding(self.encoding)
        try:
            object.__setattr__(self, "bar", self.bar and check_bar(self.bar))
        except ValueError as error:
            raise UsageError(f"--bar: {error}") from None


def _check_zone(name: str) -> str:
    zones = iana_zones()
    if name.lower() not in zones:
        raise UsageError(f"unknown time zone {name!r}: give a name such as America/New_York or UTC")
    return zones[name.lower()]


def _check_encoding(name: str) -> None:
    try:
        "".encode(name)
        codecs.getincrementaldecoder(name)("replace").decode(b"", final=True)
    except (LookupError, ValueError):
        raise UsageError(
            f"unknown encoding {name!r}: give a name such as cp1252, gbk or utf-16"
        ) from None


def idle_options(options: ReadOptions, used: Collection[str]) -> list[str]:
    """Warnings of options that are in no file's `Notes.used`, which often means a misread file."""
    idle = [
        f"--{name.replace('_', '-')} had no effect: {why}"
        for name, why in _WHY_IDLE.items()
        if getattr(options, name) and name not in used
    ]
    return idle + [
        f"--where {condition.spell(value)} had no effect: no row has that value"
        for condition in options.where
        for value in condition.values
        if condition.spell(value) not in used
    ]
