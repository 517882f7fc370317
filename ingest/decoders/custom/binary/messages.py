"""Avro or Protobuf messages of one schema, walked all at once, and their values as columns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import polars as pl

from tickspill.core.arrays import Bools, Ints
from tickspill.core.trades import TIME
from tickspill.ingest.decoders import conversions
from tickspill.ingest.decoders.custom.base import Places
from tickspill.ingest.decoders.custom.binary import plan as p
from tickspill.ingest.decoders.custom.binary import walks
from tickspill.ingest.decoders.custom.binary.plan import NOWHERE, Plan
from tickspill.ingest.decoders.custom.decimals import decode_each
from tickspill.ingest.decoders.custom.mapping import Steps, Tree
from tickspill.ingest.decoders.payloads import Payloads, Stamps
from tickspill.ingest.decoders.times import decode_time_column
from tickspill.ingest.limits import MAX_MESSAGE_ITEMS, MAX_MESSAGE_VALUES
from tickspill.ingest.mapping_settings import KEY, FieldPath

_NUMERAL = r"^[0-9]+(\.[0-9]+)?$"
_SHORTEST_ITEM = 16  # bytes; this only sizes the tables
_TOO_MANY = f"the message has more values than the limit of {MAX_MESSAGE_VALUES:,}"
_LIMITS = {
    walks.TOO_DEEP: "the message is nested deeper than the limit of {depth} levels",
    walks.TOO_MANY: _TOO_MANY,
    walks.TOO_MANY_ITEMS: f"the message has more items than the limit of {MAX_MESSAGE_ITEMS:,}",
}
_AVRO_REASONS = _LIMITS | {
    walks.CUT_SHORT: "the message is truncated, or has another schema: it ends within the value at "
    "byte {at}",
    walks.TRAILING: "the message has {rest} trailing bytes, or another schema: its value ends at "
    "byte {at}",
    walks.MALFORMED: "the message does not fit its Avro schema at byte {at}",
    walks.TOO_MANY: f"{_TOO_MANY}, or of {walks.VALUES_PER_BYTE} for each byte",
}
_PROTOBUF_REASONS = _LIMITS | {
    walks.CUT_SHORT: "the message is truncated, or has trailing bytes: it ends within the field at "
    "byte {at}",
    walks.MALFORMED: "the message has trailing bytes, or is not Protobuf: no field begins at byte "
    "{at}",
    walks.OTHER_TYPE: "the message has another schema, or trailing bytes: the field at byte {at} "
    "has the wrong type",
    walks.TWICE: "the message has trailing bytes, as of a second message: the field at byte {at} "
    "is there twice",
}


class Cells:
    """Each row has a node of the plan, which gives its type, and that node's value and length."""

    def __init__(
        self, plan: p.Plan, data: bytes, nodes: Ints, values: Ints, lengths: Ints, zone: str
    ) -> None:
        self.sure = np.ones(len(nodes), np.bool_)
        self._plan, self._data, self._zone = plan, data, zone
        self._nodes, self._values, self._lengths = nodes, values, lengths

    def is_present(self) -> Bools:
        present: Bools = self._nodes != p.NOWHERE
        return present

    def has_value(self) -> Bools:
        filled: Bools = np.array([node.kind != p.NULL for node in self._plan.nodes] + [False])
        return filled[self._nodes]

    def is_in(self, labels: Sequence[str]) -> Bools:
        return self.as_label().is_in(labels).fill_null(False).to_numpy()

    def as_label(self) -> pl.Series:
        def label(node: int, values: pl.Series) -> pl.Series | None:
            if values.dtype == pl.Binary:
                return values.bin.encode("hex")
            return None if values.dtype.is_float() else values.cast(pl.String)

        labels = self._read(label, pl.String())
        empty = labels.str.len_bytes() == 0
        return labels.set(empty.fill_null(False), None) if empty.any() else labels

    def as_labels(self) -> pl.Series:
        """A list that has anything in it is left to the library."""
        is_list = [node.kind == p.ARRAY or node.marks & p.REPEATED for node in self._plan.nodes]
        is_empty = np.array([*is_list, False], np.bool_)[self._nodes] & (self._lengths == 0)
        self._nodes = np.where(is_empty, p.NOWHERE, self._nodes)
        return self.as_label()

    def as_integer(self) -> pl.Series:
        return self._read(
            lambda _, values: values if values.dtype == pl.Int64 else None, pl.Int64()
        )

    def as_number(self) -> pl.Series:
        def number(node: int, values: pl.Series) -> pl.Series | None:
            if self._plan.nodes[node].kind == p.STRING:
                values = values.set(~values.str.contains(_NUMERAL), None)
            elif not values.dtype.is_numeric():
                return None
            return values.cast(pl.Float64)

        return self._read(number, pl.Float64())

    def as_time(self) -> pl.Series:
        def time(node: int, values: pl.Series) -> pl.Series | None:
            is_fit = values.dtype.is_numeric() or self._plan.nodes[node].kind == p.STRING
            return decode_time_column(values, self._zone) if is_fit else None

        return self._read(time, TIME)

    def as_decimal(self, places: pl.Series) -> pl.Series | None:
        def encoded(node: int, values: pl.Series) -> pl.Series | None:
            return values if values.dtype == pl.Binary else None

        unscaled = self._used() - self._plan.decimal_places.keys()
        if {self._plan.nodes[node].kind for node in unscaled} & {p.BYTES, p.STRING}:
            return decode_each(self._read(encoded, pl.Binary()), places)
        return None

    def _used(self) -> set[int]:
        """The nodes that have a value in some row."""
        used = np.flatnonzero(np.bincount(self._nodes + 1)[1:]).tolist()
        return {node for node in used if self._plan.nodes[node].kind != p.NULL}

    def _read(
        self, convert: Callable[[int, pl.Series], pl.Series | None], dtype: pl.DataType
    ) -> pl.Series:
        """A row is not sure if `convert` makes nothing of its value."""
        column = pl.repeat(None, len(self._nodes), dtype=dtype, eager=True)
        for node in self._used():
            rows: Bools = self._nodes == node
            some = slice(None) if rows.all() else rows
            values = self._values_of(node, self._values[some], self._lengths[some])
            if values is None or (values := convert(node, values)) is None:
                self.sure &= ~rows
                continue
            if values.has_nulls():
                self.sure[some] &= values.is_not_null().to_numpy()
            if not isinstance(some, slice):
                values = values.gather((rows.cumsum() - 1).clip(min=0))
                values = values.zip_with(pl.Series(rows), column)
            column = values
        return column

    def _values_of(self, node: int, values: Ints, lengths: Ints) -> pl.Series | None:
        kind, marks, *_ = self._plan.nodes[node]
        if marks & (p.REPEATED | p.ODD):
            return None
        match kind:
            case p.INTEGER:
                return pl.Series(values)
            case p.BOOLEAN:
                return pl.Series(values != 0)
            case p.DOUBLE:
                return pl.Series(np.ascontiguousarray(values).view(np.float64))
            case p.FLOAT:
                singles = values.astype(np.uint32).view(np.float32)
                return pl.Series(singles).cast(pl.String).cast(pl.Float64)
            case p.ENUM:
                names = self._plan.names[node]
                return pl.Series(values).replace_strict(names, default=None, return_dtype=pl.String)
            case p.STRING:
                return _text(Payloads(self._data, np.ascontiguousarray(values), lengths))
            case p.BYTES:
                some = pl.Series(list(Payloads(self._data, values, lengths)), dtype=pl.Binary)
                if (places := self._plan.decimal_places.get(node)) is None:
                    return some
                numbers = decode_each(some, pl.repeat(places, len(some), eager=True))
                return numbers if places else _whole(numbers)
        return None


class _Keys(Cells):
    """Record keys. They are checked for plain text here, since no walk has been through them."""

    def _values_of(self, node: int, values: Ints, lengths: Ints) -> pl.Series:
        keys = Payloads(self._data, np.ascontiguousarray(values), lengths)
        plain = conversions.are_plain(
            np.frombuffer(keys.data, np.uint8), keys.starts, lengths.copy()
        )
        text = _text(Payloads(keys.data, keys.starts, lengths * plain))
        return text if plain.all() else text.set(pl.Series(~plain), None)


def stamp_column(stamps: Stamps, path: FieldPath, messages: Ints, zone: str) -> Cells:
    """The keys or the timestamps of these messages."""
    plan = p.Plan(Tree([], ()))
    if path.origin == KEY:
        keys = stamps.keys.take(messages)
        plan.nodes.append(p.Node(p.STRING))
        return _Keys(
            plan, keys.data, np.where(keys.lengths >= 0, 1, 0), keys.starts, keys.lengths, zone
        )
    times = stamps.timestamps[messages]
    plan.nodes.append(p.Node(p.INTEGER))
    return Cells(plan, b"", np.where(times >= 0, 1, 0), times, times, zone)


def _text(texts: Payloads) -> pl.Series:
    spans = np.zeros((len(texts), 2), np.int32)
    spans[:, 1] = texts.lengths
    data, wanted = np.frombuffer(texts.data, np.uint8), np.ones(len(texts), np.bool_)
    lines = conversions.to_lines(data, texts.starts, wanted, spans, ~wanted)
    return pl.Series([str(lines[:-1].data, "ascii")]).str.split("\n").explode()


def _whole(numbers: pl.Series) -> pl.Series:
    """Such a decimal may be an id or a time, and so must be exact."""
    return numbers.set((numbers.abs() >= 2**53).fill_null(False), None).cast(pl.Int64)


class Schema(Protocol):
    """The type of a message."""

    is_avro: bool
    deepest: int
    name: str | None

    def plan(self, tree: Tree) -> Plan: ...

    def complete(self, plan: Plan, places: Places, cells: Ints) -> None:
        """Note the values that the bytes leave out."""

    def decode(self, body: bytes) -> Any:
        """A message that a walk has found sound. It may yet raise `ValueError`."""


class BinaryMessages:
    def __init__(
        self, bodies: Payloads, header_size: int, schema: Schema, tree: Tree, zone: str
    ) -> None:
        self.decimal_places: Mapping[Steps, int] = {}
        self._bodies, self._header_size = bodies, header_size
        self._schema, self._plan, self._zone = schema, schema.plan(tree), zone
        room = len(bodies) + 2 + (int(bodies.lengths.sum()) // _SHORTEST_ITEM if tree.items else 0)
        found = np.empty((3, room), np.int64), np.empty((len(self._plan.slots), 3, room), np.int64)
        self._outcomes = np.empty((2, len(bodies)), np.int64)
        rows = walks.walk_all(
            schema.is_avro,
            np.frombuffer(bodies.data, np.uint8),
            bodies.starts,
            bodies.lengths,
            self._plan.table(),
            np.empty((schema.deepest, 2), np.int64),
            found,
            self._outcomes,
        )
        self.places, self._cells = Places(*found[0][:, :rows]), found[1][:, :, :rows]
        schema.complete(self._plan, self.places, self._cells)

    def column(self, steps: Steps, rows: Ints) -> Cells:
        if (slot := self._plan.slots.get(steps)) is None:
            nodes = values = lengths = np.full(len(rows), NOWHERE)
        elif len(rows) == len(self.places.messages):
            nodes, values, lengths = self._cells[slot]
        else:
            nodes, values, lengths = (row[rows] for row in self._cells[slot])
        return Cells(self._plan, self._bodies.data, nodes, values, lengths, self._zone)

    def values(self, message: int) -> Sequence[Any]:
        (outcome, at), body = self._outcomes[:, message].tolist(), self._bodies[message] or b""
        if outcome in (walks.PLAIN, walks.SOUND):
            return [self._schema.decode(body)]
        reason = (_AVRO_REASONS if self._schema.is_avro else _PROTOBUF_REASONS)[outcome]
        place = {"at": self._header_size + at, "rest": len(body) - at}
        reason = reason.format(**place, depth=self._schema.deepest)
        if not self._header_size and body.startswith(b"\0\0"):
            reason += ". It may begin with a schema's id, which needs `schema_registry`"
        raise ValueError(reason)
