"""One record batch: its unpacking within our limits, and the two ways in which reading can fail."""

import gzip
import io
import threading
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import lz4.frame  # type: ignore[import-untyped]
import snappy  # type: ignore[import-untyped]
import zstandard

from tickspill.core.errors import TickspillError
from tickspill.ingest.limits import MAX_BATCH_BYTES, MAX_BATCH_MESSAGES

GZIP, SNAPPY, LZ4, ZSTD = 1, 2, 3, 4
_STEP = 2**18
_XERIAL_MAGIC = b"\x82SNAPPY\0"  # the framing of Java's client; two version numbers follow
_XERIAL_HEADER = 16
_DAMAGED = (
    EOFError,
    OSError,
    RuntimeError,
    snappy.UncompressError,
    zlib.error,
    zstandard.ZstdError,
)
_thread = threading.local()


class CorruptBatchError(TickspillError):
    """The bytes are not those that the producer sent, so another fetch may bring good ones."""


class UnreadableBatchError(Exception):
    """The batch is as it was sent and cannot be read. The message completes "the batch ..."."""


class Batch(NamedTuple):
    """`body` holds `size` records in message format 2, each relative to the two bases."""

    base_offset: int
    last_offset: int
    base_timestamp: int
    append_time: bool  # the base timestamp is the broker's, and replaces each record's own
    size: int
    body: bytes | memoryview


def check_size(size: int) -> None:
    """Refuse a batch of more messages than the limit."""
    if size > MAX_BATCH_MESSAGES:
        raise UnreadableBatchError(
            f"holds more than the limit of {MAX_BATCH_MESSAGES:,} messages: "
            "send them again in smaller batches"
        )


def unpack(codec: int, data: memoryview) -> bytes:
    """Raises `UnreadableBatchError`, having held no more than the limit."""
    if codec not in _CODECS:
        raise UnreadableBatchError(f"is compressed with the unknown codec {codec}")
    name, read = _CODECS[codec]
    parts, size = [], 0
    try:
        for part in read(data):
            parts.append(part)
            size += len(part)
            _check_bytes(size)
    except _DAMAGED as error:
        raise UnreadableBatchError(f"is not valid {name}") from error
    return b"".join(parts)


def _check_bytes(size: int) -> None:
    if size > MAX_BATCH_BYTES:
        raise UnreadableBatchError(
            f"would unpack to more than the limit of {MAX_BATCH_BYTES // 2**20} MiB: "
            "send its messages again in smaller batches"
        )


def _gzip(data: memoryview) -> Iterator[bytes]:
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        while part := stream.read(_STEP):
            yield part


def _lz4(data: memoryview) -> Iterator[bytes]:
    with lz4.frame.LZ4FrameFile(io.BytesIO(data)) as stream:
        while part := stream.read(_STEP):
            yield part


def _zstd(data: memoryview) -> Iterator[bytes]:
    # Making a decompressor costs more than a small batch does, and threads cannot share one.
    if not hasattr(_thread, "zstd"):
        _thread.zstd = zstandard.ZstdDecompressor()
    with _thread.zstd.stream_reader(data, read_across_frames=True) as stream:
        while part := stream.read(_STEP):
            yield part


def _snappy(data: memoryview) -> Iterator[bytes]:
    """A block cannot be unpacked in steps, but it begins with its size."""
    total = 0
    for block in _snappy_blocks(data):
        for place, byte in enumerate(block[:5]):
            total += (byte & 0x7F) << 7 * place
            if byte < 0x80:
                break
        _check_bytes(total)
        yield snappy.decompress(bytes(block))


def _snappy_blocks(data: memoryview) -> Iterator[memoryview]:
    if data[: len(_XERIAL_MAGIC)] != _XERIAL_MAGIC:
        yield data
        return
    at = _XERIAL_HEADER
    while at < len(data):
        end = at + 4 + int.from_bytes(data[at : at + 4])
        if end > len(data):
            raise EOFError
        yield data[at + 4 : end]
        at = end


_CODECS: dict[int, tuple[str, Callable[[memoryview], Iterator[bytes]]]] = {
    GZIP: ("gzip", _gzip),
    SNAPPY: ("snappy", _snappy),
    LZ4: ("lz4", _lz4),
    ZSTD: ("zstd", _zstd),
}
