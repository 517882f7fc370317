"""A batch of a custom feed's messages, sorted by schema and read by columns where possible."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from tickspill.core.arrays import Ints, kernel
from tickspill.ingest.decoders.custom.base import Messages
from tickspill.ingest.decoders.custom.binary import schemas
from tickspill.ingest.decoders.custom.binary.messages import BinaryMessages
from tickspill.ingest.decoders.custom.binary.registry import SchemaRefusedError
from tickspill.ingest.decoders.custom.columns import read_columns
from tickspill.ingest.decoders.custom.items import ItemReader
from tickspill.ingest.decoders.custom.json import connect
from tickspill.ingest.decoders.custom.json.messages import JsonMessages
from tickspill.ingest.decoders.custom.mapping import Mapping
from tickspill.ingest.decoders.messages import Fault, Readings, oversized
from tickspill.ingest.decoders.payloads import Payloads, Stamps
from tickspill.ingest.decoders.scanner import Bytes
from tickspill.ingest.limits import MAX_MESSAGE_BYTES
from tickspill.ingest.settings import FeedSettings


class Group(NamedTuple):
    numbers: Ints  # of its messages, in the batch
    messages: Messages
    mapping: Mapping
    name: str | None = None  # of their type


def open_groups(
    feed: FeedSettings, payloads: Payloads, zone: str, found: Readings
) -> Iterator[Group]:
    """The messages that are in no group are added to `found`, as faults or as skipped."""
    lengths, mapping = payloads.lengths, Mapping(feed)
    found.skipped += int((lengths < 0).sum())
    for number in np.flatnonzero(lengths > MAX_MESSAGE_BYTES).tolist():
        found.faults.append(Fault(number, None, oversized(int(lengths[number]))))
    refused = []
    for header, numbers in _by_header(feed, payloads, found).items():
        try:
            yield from _open(mapping, header, numbers, payloads, zone, found)
        except SchemaRefusedError:
            refused.append((header, numbers))
    # If the registry has meanwhile served another id, it is these messages that are at fault.
    for header, numbers in refused:
        yield from _open(mapping, header, numbers, payloads, zone, found)


def _open(
    mapping: Mapping, header: bytes, numbers: Ints, payloads: Payloads, zone: str, found: Readings
) -> Iterator[Group]:
    """The groups of the messages that have this header."""
    feed, size = mapping.feed, len(header)
    starts, lengths = payloads.starts[numbers], payloads.lengths[numbers]
    bodies = Payloads(payloads.data, starts + size, lengths - size)
    if feed.encoding == "json":
        yield _json_group(mapping, header, numbers, bodies, zone)
        return
    tree = mapping.tree()
    try:
        schema = schemas.schema_for(feed, header, tree.names)
    except ValueError as error:
        found.faults += (Fault(number, None, str(error)) for number in numbers.tolist())
        return
    for name, places in schemas.by_type(schema, bodies):
        if name is None or schemas.is_meant(name, feed.message):
            messages = BinaryMessages(bodies.take(places), size, schema, tree, zone)
            yield Group(numbers[places], messages, mapping, name)
        else:
            found.skipped += len(places)


def _json_group(
    mapping: Mapping, header: bytes, numbers: Ints, bodies: Payloads, zone: str
) -> Group:
    if wrapper := connect.wrapper_of(header):
        mapping = Mapping(mapping.feed, within_payload=not wrapper.has_payload)
        bodies = connect.without_closing_brace(bodies)
    places = wrapper.decimal_places if wrapper else {}
    return Group(numbers, JsonMessages(bodies, mapping.tree(), places, zone), mapping)


def _by_header(feed: FeedSettings, payloads: Payloads, found: Readings) -> dict[bytes, Ints]:
    data, starts, lengths = (
        np.frombuffer(payloads.data, np.uint8),
        payloads.starts,
        payloads.lengths,
    )
    is_fit = (lengths >= 0) & (lengths <= MAX_MESSAGE_BYTES)
    header_of: Callable[[bytes], bytes] = partial(schemas.header_of, feed)
    has_header = np.full(len(starts), feed.schema_registry is not None)
    if feed.encoding == "json":
        has_header, header_of = connect.may_have_header(payloads), connect.header_of
    elif feed.encoding == "protobuf" and feed.schema_file:  # no field begins with a zero
        has_header[lengths > 0] = data[starts[lengths > 0]] == 0

    runs: dict[bytes, list[Ints]] = defaultdict(list)
    if len(bare := np.flatnonzero(is_fit & ~has_header)):
        runs[b""].append(bare)
    numbers, first = np.flatnonzero(is_fit & has_header), 0
    headed = payloads.take(numbers)
    while first < len(numbers):
        end = first + 1
        try:
            if header := header_of(headed[first] or b""):
                end = _end_of_run(data, headed.starts, headed.lengths, first, len(header))
            runs[header].append(numbers[first:end])
        except ValueError as error:
            found.faults.append(Fault(int(numbers[first]), None, str(error)))
        first = end
    return {header: np.sort(np.concatenate(some), kind="stable") for header, some in runs.items()}


def checksums(keys: Payloads) -> pl.Series:
    """Each key's FNV-1a hash in 32 bits. Stores keep these, so the function must not change."""
    hashes = _fnv(np.frombuffer(keys.data, np.uint8), keys.starts, keys.lengths)
    return pl.Series(hashes).cast(pl.UInt32)


@kernel
def _fnv(data: Bytes, starts: Ints, lengths: Ints) -> Ints:
    hashes = np.empty(len(starts), np.int64)
    for key in range(len(starts)):
        value = 2166136261
        for at in range(starts[key], starts[key] + lengths[key]):
            value = (value ^ data[at]) * 16777619 & 0xFFFFFFFF
        hashes[key] = value
    return hashes


@kernel
def _end_of_run(data: Bytes, starts: Ints, lengths: Ints, first: int, size: int) -> int:
    """The next message that does not begin with the `size` bytes that the `first` begins with."""
    header = data[starts[first] : starts[first] + size]
    for message in range(first + 1, len(starts)):
        if lengths[message] < size:
            return message
        other, differs = data[starts[message] : starts[message] + size], False
        for at in range(size):
            differs |= header[at] != other[at]
        if differs:
            return message
    return len(starts)


def read_custom(
    feed: FeedSettings, payloads: Payloads, stamps: Stamps, zone: str, *, by_columns: bool
) -> tuple[list[pl.DataFrame], Readings]:
    """What was read by columns, and the rest. Raises `SchemaUnavailableError`."""
    frames, found = [], Readings()
    for numbers, messages, mapping, _ in open_groups(feed, payloads, zone, found):
        left = np.arange(len(numbers))
        if by_columns:
            own = Stamps(stamps.keys.take(numbers), stamps.timestamps[numbers])
            rows, is_read, skipped = read_columns(mapping, messages, own, zone)
            if rows.height:
                frames.append(rows.with_columns(message=numbers[rows["message"].to_numpy()]))
            left, found.skipped = left[~is_read], found.skipped + skipped
        reader = ItemReader(mapping, messages.decimal_places, found)
        for place, number in zip(left.tolist(), numbers[left].tolist(), strict=True):
            stamp = stamps.keys[number], int(stamps.timestamps[number])
            try:
                reader.read(number, messages.values(place), int(payloads.lengths[number]), *stamp)
            except ValueError as error:
                found.faults.append(Fault(number, None, str(error)))
    return frames, found
