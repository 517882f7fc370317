"""What an encoding provides: each message's values, and those of the plain ones by columns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import polars as pl

from tickspill.core.arrays import Bools, Ints
from tickspill.core.errors import TickspillError
from tickspill.ingest.decoders.custom.mapping import Steps


class SchemaUnavailableError(TickspillError):
    """A schema cannot be had for now. No message is to blame, so the feed must wait."""


class Column(Protocol):
    """One path's values in some rows. Each is read as `values.py` would, or is not `sure`."""

    @property
    def sure(self) -> Bools: ...

    def is_present(self) -> Bools: ...

    def has_value(self) -> Bools: ...

    def is_in(self, labels: Sequence[str]) -> Bools: ...

    def as_label(self) -> pl.Series: ...

    def as_labels(self) -> pl.Series: ...

    def as_integer(self) -> pl.Series: ...

    def as_number(self) -> pl.Series: ...

    def as_time(self) -> pl.Series: ...

    def as_decimal(self, places: pl.Series) -> pl.Series | None:
        """From text or bytes. None if there are none."""


class Places(NamedTuple):
    """A row for each plain message, followed by one for each of its `items`."""

    messages: Ints
    items: Ints
    parents: Ints  # the row of an item's message; -1 in the message's own


class Messages(Protocol):
    """Those of a batch that share a schema, without their headers."""

    @property
    def places(self) -> Places: ...

    @property
    def decimal_places(self) -> Mapping[Steps, int]:
        """Of the decimals that are encoded as text."""

    def column(self, steps: Steps, rows: Ints) -> Column: ...

    def values(self, message: int) -> Sequence[Any]:
        """As mappings, lists and scalars. Raises `ValueError` if the message is unreadable."""
