"""What a format's decoder provides: a function from one JSON value to a row."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import msgspec
import polars as pl

from tickspill.ingest.settings import FeedSettings

Json: TypeAlias = bytes | msgspec.Raw
Label: TypeAlias = str | int
Time: TypeAlias = int | float | str  # an epoch number in any unit, or ISO 8601
Parsed = TypeVar("Parsed")


class Withdraws(NamedTuple):
    """Makes a row a correction of an earlier trade or, if it has no price, a cancel."""

    trade_id: Label
    keeps_time: bool = False  # the row's time is the message's, not the trade's


# A plain tuple, because a class would double the time that a message takes.
Row: TypeAlias = tuple[
    Label,  # symbol
    Time,
    float | None,  # price
    float | None,  # size
    Label | None,  # venue
    Label | None,  # id
    str | None,  # conditions
    int | None,  # flags; None leaves them to `Decoder.flags`
    Withdraws | None,
]
ROW_LENGTH = 9


class Parts(NamedTuple):
    """Values that are read one by one, so that a bad one does not cost the others."""

    values: list[msgspec.Raw]
    read: "Read"


# None is a message that holds no trade, such as a heartbeat.
Reading: TypeAlias = Row | Parts | None
Read: TypeAlias = Callable[[Json], Reading]


class Decoder(NamedTuple):
    """`read` raises `ValueError` or a msgspec error for what it does not understand."""

    read: Read
    flags: Callable[[pl.Expr, FeedSettings], pl.Expr] | None = None  # from the conditions
    stream: pl.Expr | None = None  # where two streams report the same trades: which one


def parser(shape: type[Parsed]) -> Callable[[Json], Parsed]:
    """Parse JSON into `shape`, taking numbers that are written as strings too."""
    return msgspec.json.Decoder(shape, strict=False).decode


def unknown(format_name: str) -> ValueError:
    """Not skipped like a heartbeat, or a feed with the wrong format would look healthy."""
    return ValueError(f"not a {format_name} message: check the feed's `format`")
