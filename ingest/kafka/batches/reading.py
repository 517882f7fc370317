"""The committed records among a partition's batches, a few megabytes at a time.

In today's message format, Python works once for each batch and never for each record.
Source: "Message Format" in Kafka's documentation.
"""

import struct
from collections.abc import Iterable, Iterator

import numpy as np
from crc32c import crc32c

from tickspill.ingest.decoders.payloads import Payloads, Records, SetAside
from tickspill.ingest.kafka.batches import legacy
from tickspill.ingest.kafka.batches.batch import (
    Batch,
    CorruptBatchError,
    UnreadableBatchError,
    check_size,
    unpack,
)
from tickspill.ingest.limits import KEPT_OF_OVERSIZED

_PREFIX = struct.Struct(">qi")  # of every format: an offset, and the length of the rest
_HEADER = struct.Struct(">q4xixIhiqqq6xi")
_VERSION_AT, _CHECKED_FROM = 16, 21
_SHORTEST = {0: 26, 1: 34, 2: _HEADER.size}
_SHORTEST_RECORD = 7
_LARGEST_OFFSET = 2**62
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20

_PIECE_BYTES = 4 * 2**20
_PIECE_RECORDS = 50_000


def read_batches(
    data: bytes | memoryview, first_offset: int, aborted: Iterable[tuple[int, int]] = ()
) -> Iterator[Records]:
    """Read one partition's part of a fetch, from `first_offset` on, no further than is asked for.

    `aborted` is the fetch's list of aborted transactions, each as its producer id and first offset.
    A batch that is cut short at the end is left for the next fetch. One that is too large or
    malformed is set aside. One that is damaged raises `CorruptBatchError`, after all before it.
    """
    reader = _Reader(first_offset, aborted)
    try:
        for entry in _entries(memoryview(data), first_offset):
            if reader.add(entry):
                yield from reader.take()
    except CorruptBatchError:
        yield from reader.take()
        raise
    yield from reader.take()


def _entries(data: memoryview, first_offset: int) -> Iterator[memoryview]:
    at = 0
    while at + _VERSION_AT < len(data):
        offset, length = _PREFIX.unpack_from(data, at)
        size, shortest = _PREFIX.size + length, _SHORTEST.get(data[at + _VERSION_AT])
        if at + size > len(data):
            return
        if shortest is None or size < shortest or not 0 <= offset < _LARGEST_OFFSET:
            raise CorruptBatchError(
                f"a batch fetched from offset {first_offset} has a damaged header, or a message "
                "format later than 2"
            )
        yield data[at : at + size]
        at += size


class _Reader:
    """Gathers batches, so that small ones share the cost of a call to the kernel."""

    def __init__(self, first_offset: int, aborted: Iterable[tuple[int, int]]) -> None:
        self._taken_to = self._next_offset = first_offset
        self._seen_to, self._leader_epoch = 0, -1
        self._aborts_ahead = sorted(((first, who) for who, first in aborted), reverse=True)
        self._aborting: set[int] = set()
        self._batches: list[tuple[Batch, memoryview]] = []
        self._set_aside: list[SetAside] = []
        self._bytes = 0

    def add(self, entry: memoryview) -> bool:
        """Return whether it is time to `take`."""
        if entry[_VERSION_AT] < 2:
            self._add_legacy(entry)
        else:
            self._add_batch(entry)
        return self._bytes >= _PIECE_BYTES

    def _add_batch(self, entry: memoryview) -> None:
        base, epoch, crc, attributes, span, timestamp, latest, producer, size = _HEADER.unpack_from(
            entry
        )
        last = base + span
        if crc32c(entry[_CHECKED_FROM:]) != crc:
            raise _failed_crc(base)
        self._leader_epoch = epoch
        is_data = self._is_committed_data(attributes, producer, last)
        if not self._advance(base, max(base, last)) or not is_data:
            return
        try:
            check_size(size)
            body: bytes | memoryview = entry[_HEADER.size :]
            # Compaction can leave a header alone, which is then not compressed whatever it says.
            if attributes & _CODEC and body:
                body = unpack(attributes & _CODEC, memoryview(body))
            if not 0 <= size <= len(body) // _SHORTEST_RECORD:
                raise UnreadableBatchError("is malformed")
        except UnreadableBatchError as error:
            self._refuse(entry, base, max(base, last), str(error))
        else:
            append_time = bool(attributes & _APPEND_TIME)
            timestamp = latest if append_time else timestamp
            self._keep(Batch(base, last, timestamp, append_time, size, body), entry)

    def _add_legacy(self, entry: memoryview) -> None:
        first, (last, _) = self._next_offset, _PREFIX.unpack_from(entry)
        if not legacy.has_good_crc(entry):
            raise _failed_crc(last)
        earliest = self._seen_to
        if self._advance(last, last):
            try:
                self._keep(legacy.convert(entry, earliest), entry)
            except UnreadableBatchError as error:
                self._refuse(entry, first, last, str(error))

    def _is_committed_data(self, attributes: int, producer: int, last_offset: int) -> bool:
        while self._aborts_ahead and self._aborts_ahead[-1][0] <= last_offset:
            self._aborting.add(self._aborts_ahead.pop()[1])
        if attributes & _CONTROL:
            # A producer's next marker ends its transaction. So the marker's record is not needed,
            # and compaction may have removed it.
            self._aborting.discard(producer)
            return False
        return not (attributes & _TRANSACTIONAL and producer in self._aborting)

    def _advance(self, first: int, last: int) -> bool:
        """Pass these offsets, and return whether any of them is wanted."""
        if first < self._seen_to:  # no checksum covers a batch's offset
            raise CorruptBatchError(
                f"a batch at offset {first} follows one that ends at {self._seen_to - 1}"
            )
        self._seen_to = last + 1
        if last < self._next_offset:
            return False
        self._next_offset = last + 1
        return True

    def _keep(self, batch: Batch, entry: memoryview) -> None:
        self._batches.append((batch, entry))
        self._bytes += len(batch.body)

    def _refuse(self, entry: memoryview, first: int, last: int, cause: str) -> None:
        reason = f"the batch of offsets {first} to {last} {cause}"
        self._set_aside.append(SetAside(first, last, reason, bytes(entry[:KEPT_OF_OVERSIZED])))
        self._bytes += _PIECE_BYTES  # it may have been slow, and the caller may want to stop

    def take(self) -> Iterator[Records]:
        """What has gathered since the last time."""
        from tickspill.ingest.kafka.batches.kernels import split_records  # brings numba

        first, end = self._taken_to, self._next_offset
        if first == end:
            return
        data = b"".join(batch.body for batch, _ in self._batches)
        table = np.array([(*batch[:5], len(batch.body)) for batch, _ in self._batches], np.int64)
        columns, good = split_records(np.frombuffer(data, np.uint8), table.reshape(-1, 6))
        for index in np.flatnonzero(~good):
            batch, entry = self._batches[index]
            last = max(batch.base_offset, batch.last_offset)
            self._refuse(entry, batch.base_offset, last, "is malformed")
        offsets, timestamps, starts, lengths, key_starts, key_lengths = columns
        values, keys = Payloads(data, starts, lengths), Payloads(data, key_starts, key_lengths)
        unread = tuple(sorted(self._set_aside))
        self._batches, self._set_aside, self._bytes, self._taken_to = [], [], 0, end
        yield from _pieces(
            Records(values, keys, offsets, timestamps, end, self._leader_epoch, unread), first
        )


def _failed_crc(offset: int) -> CorruptBatchError:
    return CorruptBatchError(f"the batch at offset {offset} does not match its checksum")


def _pieces(records: Records, first_offset: int) -> Iterator[Records]:
    """Drop what lies before the offset, and cut up a large batch so that commits stay small."""
    begun_early = len(records) and records.offsets[0] < first_offset
    if not begun_early and len(records) <= _PIECE_RECORDS and records.nbytes <= 2 * _PIECE_BYTES:
        yield records
        return
    index, starts = int(records.offsets.searchsorted(first_offset)), records.values.starts
    while index < len(records):
        by_size = int(starts.searchsorted(starts[index] + _PIECE_BYTES))
        if (index := min(index + _PIECE_RECORDS, by_size)) < len(records):
            end = int(records.offsets[index])
            yield records.between(first_offset, end)
            first_offset = end
    yield records.after(first_offset)
