"""Message formats 0 and 1, from before Kafka 0.11, rewritten as format 2.

A broker serves old segments as they were written. Each entry is one message, or a wrapper whose
value is a compressed run of messages and whose offset is that of the last of them.
"""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import lz4.frame  # type: ignore[import-untyped]

from tickspill.ingest.kafka.batches.batch import (
    LZ4,
    Batch,
    UnreadableBatchError,
    check_size,
    unpack,
)

_HEADER = struct.Struct(">qiIbb")  # offset, length, CRC, format, attributes
_LENGTH = struct.Struct(">i")
_TIMESTAMP = struct.Struct(">q")
_UNCOUNTED = 12  # the offset and the length
_CHECKED_FROM = 16
_CODEC, _APPEND_TIME = 0x07, 0x08
_LZ4_DESCRIPTOR_END = 6


class _Message(NamedTuple):
    offset: int
    version: int
    attributes: int
    timestamp: int
    key: memoryview | None
    value: memoryview | None


def has_good_crc(entry: memoryview) -> bool:
    """Whether an entry is as it was written."""
    return zlib.crc32(entry[_CHECKED_FROM:]) == int.from_bytes(entry[_UNCOUNTED:_CHECKED_FROM])


def convert(entry: memoryview, earliest: int) -> Batch:
    """Raises `UnreadableBatchError`, as it does for an offset before `earliest`."""
    try:
        outer = _message(entry)
        if not outer.attributes & _CODEC:
            return Batch(outer.offset, outer.offset, 0, False, 1, _record(0, outer))
        body, first, last, size = bytearray(), 0, 0, 0
        for size, message in enumerate(_unwrap(outer), 1):
            check_size(size)
            first, last = message.offset if size == 1 else first, message.offset
            body += _record(last - first, message)
    except (struct.error, ValueError) as error:
        raise UnreadableBatchError("is malformed") from error
    # Format 1 counts the inner offsets from 0, and format 0 gives them in full.
    base = outer.offset - (last - first) if outer.version else first
    if not size or not earliest <= base <= outer.offset:
        raise UnreadableBatchError("is malformed")
    append_time = bool(outer.version and outer.attributes & _APPEND_TIME)
    timestamp = outer.timestamp if append_time else 0
    return Batch(base, outer.offset, timestamp, append_time, size, memoryview(body))


def _message(entry: memoryview) -> _Message:
    offset, _, _, version, attributes = _HEADER.unpack_from(entry)
    timestamp = _TIMESTAMP.unpack_from(entry, _HEADER.size)[0] if version else -1
    at = _HEADER.size + (_TIMESTAMP.size if version else 0)
    (key_length,) = _LENGTH.unpack_from(entry, at)
    at += _LENGTH.size + max(key_length, 0)
    key = entry[at - key_length : at] if key_length >= 0 else None
    (length,) = _LENGTH.unpack_from(entry, at)
    value = entry[at + _LENGTH.size :]
    if len(value) != max(length, 0) or min(key_length, length) < -1:
        raise ValueError
    return _Message(offset, version, attributes, timestamp, key, value if length >= 0 else None)


def _unwrap(outer: _Message) -> Iterator[_Message]:
    codec, packed = outer.attributes & _CODEC, outer.value or memoryview(b"")
    if codec == LZ4 and outer.version == 0:
        header = _mended_lz4_header(bytes(packed[:_LZ4_DESCRIPTOR_END]))
        packed = memoryview(header + packed[len(header) :])
    rest = memoryview(unpack(codec, packed))
    while rest:
        end = _UNCOUNTED + _HEADER.unpack_from(rest)[1]
        if not 0 < end <= len(rest) or not has_good_crc(rest[:end]):
            raise ValueError
        message, rest = _message(rest[:end]), rest[end:]
        if message.attributes & _CODEC or message.version != outer.version:
            raise ValueError
        yield message


@lru_cache(16)
def _mended_lz4_header(start: bytes) -> bytes:
    """Format 0 has a wrong checksum byte after these. Only the right one of 256 is accepted."""
    for checksum in range(256):
        with suppress(RuntimeError):
            lz4.frame.get_frame_info(header := start + bytes([checksum]))
            return header
    return start


def _record(offset_delta: int, message: _Message) -> bytes:
    """With no attributes or headers."""
    numbers = map(_varint, (message.timestamp, offset_delta))
    record = b"".join([b"\0", *numbers, _sized(message.key), _sized(message.value), b"\0"])
    return _varint(len(record)) + record


def _sized(field: memoryview | None) -> bytes:
    return _varint(-1) if field is None else _varint(len(field)) + field


def _varint(number: int) -> bytes:
    rest, encoded = 2 * number if number >= 0 else -2 * number - 1, bytearray()
    while rest > 0x7F:
        encoded.append(rest & 0x7F | 0x80)
        rest >>= 7
    encoded.append(rest)
    return bytes(encoded)
