"""Reading messages value by value, so that a bad value does not spoil its neighbours."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np

from tickspill.ingest.decoders.base import ROW_LENGTH, Json, Mapping, Parts, Read, Reading, Row
from tickspill.ingest.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_ITEMS, MAX_NESTING

UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)
INCOMPLETE_DELETE = (
    "the delete lacks the row's symbol or time, and no trade is known by its key and id: have the "
    "database log whole rows, as with REPLICA IDENTITY FULL"
)
_SHORT = 2 * MAX_NESTING  # valid JSON of this length can pass no limit
# A fault takes a hundred times the memory of the shortest item. So a message with more bad items
# than it has room for trades is refused as a whole.
_FEW_FAULTS, _SHORTEST_TRADE = 4, 32
_REGISTRY_HEADER = 5  # a zero byte and a schema id, from Confluent's serializers
_PLAIN_BYTES = bytes(set(range(256)) - set(b'{[]}"'))
_STRING_OR_NOT_FINITE = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|-?Infinity', re.DOTALL)
_split_array = msgspec.json.Decoder(list[msgspec.Raw]).decode
_split_lines = msgspec.json.Decoder(msgspec.Raw).decode_lines


class Fault(NamedTuple):
    message: int  # an index into the batch
    item: int | None  # None for all of the message
    reason: str


class RowChange(NamedTuple):
    """Debezium's update or delete of a row, which does not say all that the row was before."""

    message: int
    item: int
    trade_id: str
    is_delete: bool
    lsn: int  # its place in PostgreSQL's log, or 0


class _TooManyFaultsError(Exception):
    pass


class Readings:
    """What a batch of messages holds. Items are numbered within their message, from 0."""

    def __init__(self) -> None:
        self.fields: list[Any] = []  # the rows, end to end
        self.messages: list[int] = []  # the message of each row
        self.items: list[int] = []  # the item of each row
        self.mappings: list[tuple[int, int, Mapping]] = []  # each with its message and item
        self.row_changes: list[RowChange] = []
        self.faults: list[Fault] = []
        self.skipped = 0

    def add(self, message: int, item: int, row: Row) -> None:
        self.fields.extend(row)
        self.messages.append(message)
        self.items.append(item)


class Rows(Readings):
    """What a format's `read` makes of some messages."""

    def __init__(
        self, payloads: Sequence[bytes | None], numbers: Iterable[int], read: Read
    ) -> None:
        super().__init__()
        self._item = self._most_faults = 0

        add, add_message, add_item = self.fields.extend, self.messages.append, self.items.append
        for message, payload in zip(numbers, payloads, strict=True):
            # The usual message is one short trade, and this is all the time it takes.
            if payload and len(payload) <= _SHORT:
                try:
                    row = read(payload)
                except UNREADABLE:
                    row = None
                if type(row) is tuple:
                    add(row)
                    add_message(message)
                    add_item(0)
                    continue
            self._read_message(message, payload, read)

    def _read_message(self, message: int, payload: bytes | None, read: Read) -> None:
        if payload is None:
            self.skipped += 1
            return
        self._item = 0
        try:
            values = json_values(payload)
        except UNREADABLE as error:
            self.faults.append(Fault(message, None, reason_for(error)))
            return
        rows, mappings, faults = len(self.messages), len(self.mappings), len(self.faults)
        skipped = self.skipped
        self._most_faults = faults + most_faults(len(payload))
        try:
            for value in values:
                self._read_value(message, value, read, depth=0)
        except _TooManyFaultsError:
            first = self.faults[faults]
            del self.fields[rows * ROW_LENGTH :], self.messages[rows:], self.items[rows:]
            del self.mappings[mappings:], self.faults[faults:]
            self.skipped = skipped
            reason = f"too many items are no trades, such as item {first.item}: {first.reason}"
            self.faults.append(Fault(message, None, reason))

    def _read_value(self, message: int, value: Json, read: Read, depth: int) -> None:
        try:
            if memoryview(value)[0] == ord("[") and depth < 3:
                reading: Reading = Parts(_split_array(value), read)
            else:
                reading = read(value)
            if isinstance(reading, Parts):
                check_count(self._item + len(reading.values))
        except UNREADABLE as error:
            self.faults.append(Fault(message, self._item, reason_for(error)))
            if len(self.faults) > self._most_faults:
                raise _TooManyFaultsError from None
        else:
            if isinstance(reading, Parts) and reading.values:
                for part in reading.values:
                    self._read_value(message, part, reading.read, depth + 1)
                return
            if type(reading) is tuple:
                self.add(message, self._item, cast(Row, reading))
            elif isinstance(reading, Mapping):
                self.mappings.append((message, self._item, reading))
            else:
                self.skipped += 1
        self._item += 1


def most_faults(size: int) -> int:
    """How many of its items may be bad in a message of so many bytes."""
    return _FEW_FAULTS + size // _SHORTEST_TRADE


def oversized(size: int) -> str:
    return f"the message has {size:,} bytes, over the limit of 8 MiB"


def json_values(payload: bytes) -> Sequence[Json]:
    """The message's JSON values: usually one, or one on each line."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise ValueError(oversized(len(payload)))
    if payload[:1] not in (b"{", b"[") or payload[1:2] == b"\0":
        payload = _as_utf8(payload)
    if len(payload) > _SHORT and _nesting(payload) > MAX_NESTING:
        raise ValueError(f"the JSON is nested deeper than the limit of {MAX_NESTING} levels")
    values = _split(payload)
    if not values:
        raise ValueError("the message is empty")
    check_count(len(values))
    return values


def _split(payload: bytes) -> Sequence[Json]:
    with suppress(msgspec.DecodeError):
        return _split_lines(payload)
    # Python writes NaN and Infinity bare, which is not JSON. That must not cost the other items.
    if b"NaN" in payload or b"Infinity" in payload:
        payload = _STRING_OR_NOT_FINITE.sub(lambda match: match[1] or b"null", payload)
    try:
        return _split_lines(payload)
    except msgspec.DecodeError:
        lines = list(filter(bytes.strip, payload.splitlines()))
        if len(lines) > 1 and all(line.startswith((b'{"', b"[{")) for line in lines):
            return lines
        raise


def _as_utf8(payload: bytes) -> bytes:
    if payload[:1] == b"\0" and payload[_REGISTRY_HEADER:].startswith((b'{"', b"[{")):
        return payload[_REGISTRY_HEADER:]
    return payload.decode(json.detect_encoding(payload)).encode()


def _nesting(payload: bytes) -> int:
    """The deepest nesting, or some smaller number where that is plainly within the limit."""
    if payload.count(b"{") + payload.count(b"[") <= MAX_NESTING:
        return 0
    marks = payload.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _PLAIN_BYTES)
    codes = np.frombuffer(marks, np.uint8)
    outside = codes[~np.logical_xor.accumulate(codes == ord('"'))]
    steps = np.isin(outside, list(b"{[")).astype(np.int8) - np.isin(outside, list(b"}]"))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def check_count(items: int) -> None:
    if items > MAX_MESSAGE_ITEMS:
        raise ValueError(f"the message has more items than the limit of {MAX_MESSAGE_ITEMS:,}")


def reason_for(error: Exception) -> str:
    if isinstance(error, UnicodeError):
        return "the message is not JSON text in UTF-8"
    if isinstance(error, RecursionError):
        return f"the JSON is nested deeper than the limit of {MAX_NESTING} levels"
    if type(error) is msgspec.DecodeError:
        return f"the message is not JSON: {str(error).removeprefix('JSON is malformed: ')}"
    return str(error)[:300]
