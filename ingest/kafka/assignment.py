"""The partitions that a consumer holds: how far each is read and stored, and which are stuck."""

import struct
import time
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field, replace

from kafka.errors import TopicAuthorizationFailedError

from tickspill.ingest.decoders.payloads import Records
from tickspill.ingest.kafka.fetching import QUOTA_ADVICE, Fetched, Wanted, checksum
from tickspill.ingest.pipeline import Messages
from tickspill.ingest.settings import KafkaSettings
from tickspill.storage.kafka.offsets import Partition, Position, Seen

RETRY_SECONDS = 0.5
# Short elections and transactions are normal, so only those that last this long are reported.
REPORT_TROUBLE_AFTER = 10.0
REPORT_TRANSACTION_AFTER = 60.0
REPORT_STALL_AFTER = 300.0  # a partition may have to wait its turn behind many others
_EPOCHS_KEPT = 64
_BATCH_START = struct.Struct(">qiib")  # first offset, length of the rest, leader epoch, format
_BEFORE_THE_REST = 12
_FEW = 3


class Reader:
    """Reads one partition. Its `position` is just past the records that it has handed out."""

    def __init__(self, partition: Partition, stored: Position | None) -> None:
        self.partition = partition
        self.position = stored or Position(*partition, 0)
        self.is_new = stored is None  # so whatever the broker no longer has is no loss
        self.checked_on: object = None  # the connection and leader on which the log was ours
        self.start = 0
        self.end: int | None = None
        self.stable_end: int | None = None
        self.complete_at: float | None = None  # all that the broker had at this time is read
        self.served_at = self.retry_at = 0.0
        self.trouble: tuple[float, str] | None = None  # since when it cannot be read, and why
        self.is_current = False  # nothing has waited for longer than one look
        self._awaited: tuple[float, int] | None = None  # an earlier look, and the end it saw
        self._looked_at = 0.0
        self._stalled_since: float | None = None  # it has been asked for in vain since then
        self._was_throttled = False  # during that time

    @property
    def wanted(self) -> Wanted:
        epochs = self.position.epochs
        return Wanted(self.position.next_offset, epochs[-1][0] if epochs else -1)

    @property
    def is_behind(self) -> bool:
        return self.stable_end is None or self.position.next_offset < self.stable_end

    def move_to(self, position: Position) -> None:
        """Go on somewhere else, in a log of which nothing is known yet."""
        self.position, self.is_current = position, False
        self.end = self.stable_end = self._awaited = None
        self._stalled_since = self._stalled_since or time.monotonic()

    def throttle(self, until: float) -> None:
        """The leader's quota held its answer back. That is no failure."""
        self.retry_at, self.is_current, self._was_throttled = until, False, True
        self._stalled_since = self._stalled_since or time.monotonic()

    def fail(self, cause: str, backoff: float = RETRY_SECONDS) -> None:
        now = time.monotonic()
        self.trouble = self.trouble[0] if self.trouble else now, cause
        self.retry_at, self.is_current = now + backoff, False

    def read(self, fetched: Fetched) -> Iterator[Records]:
        """Hand out an answer's records."""
        self.start, self.end, self.stable_end = fetched.start, fetched.end, fetched.stable_end
        self.is_new = self.is_current = False
        for records in fetched.records(self.position.next_offset):
            self.position, self.trouble = _past(self.position, records, fetched.data), None
            self.served_at = time.monotonic()
            self._stalled_since, self._was_throttled = None, False
            yield records
        self.trouble = None
        if self.is_behind:
            self._stalled_since = self._stalled_since or time.monotonic()
        else:
            self._stalled_since, self._was_throttled = None, False
        self._note_look(fetched)

    def _note_look(self, fetched: Fetched) -> None:
        # A busy transactional producer always has one open, so we are never quite at the end.
        self._awaited = self._awaited or (fetched.asked_at, fetched.end)
        look = fetched.asked_at, fetched.end
        for at, end in (self._awaited, look):
            if self.position.next_offset >= end:
                self.complete_at, self._awaited = at, look
        if self.position.next_offset >= fetched.end:
            self._awaited = None
        self.is_current = not self.is_behind and (self.complete_at or -1) >= self._looked_at
        self._looked_at = fetched.asked_at

    def unreadable(self) -> str | None:
        """Why it has not been read for a while."""
        now = time.monotonic()
        if self.trouble and now >= self.trouble[0] + REPORT_TROUBLE_AFTER:
            return self.trouble[1]
        if self._stalled_since is None or now < self._stalled_since + REPORT_STALL_AFTER:
            return None
        if self._was_throttled:
            return f"its leader's quota lets none of its messages through: {QUOTA_ADVICE}"
        return f"its leader answers, but sends nothing from offset {self.position.next_offset}"

    def is_held_back(self) -> bool:
        """Whether messages have long been waiting behind an open transaction."""
        if self.is_behind or self._awaited is None:
            return False
        since, end = self._awaited
        waited = self._looked_at - since
        return self.position.next_offset < end and waited >= REPORT_TRANSACTION_AFTER


def _past(position: Position, records: Records, data: bytes) -> Position:
    epochs = position.epochs
    if records.leader_epoch > (epochs[-1][0] if epochs else -1):
        for epoch, start in _batch_epochs(data):
            if start < records.next_offset and epoch > (epochs[-1][0] if epochs else -1):
                epochs = (*epochs[-_EPOCHS_KEPT:], (epoch, start))
    position = replace(position, next_offset=records.next_offset, epochs=epochs)
    if not len(records):
        return position
    first = checksum(records, 0) if records.offsets[0] == 0 else position.origin_checksum
    return replace(
        position,
        last_offset=int(records.offsets[-1]),
        last_checksum=checksum(records, -1),
        last_timestamp=int(records.timestamps.max(initial=position.last_timestamp or -1)),
        origin_checksum=first,
    )


def _batch_epochs(data: bytes) -> Iterator[tuple[int, int]]:
    """Each batch's leader epoch and first offset. Formats before 2 have no epoch."""
    at = 0
    while at + _BATCH_START.size <= len(data):
        start, length, epoch, version = _BATCH_START.unpack_from(data, at)
        if version >= 2:
            yield epoch, start
        at += _BEFORE_THE_REST + max(length, 0)


@dataclass(frozen=True)
class PartitionState:
    """An assigned partition, as far as the store has it."""

    rebuilt: bool = False  # read to the end that it had when it was assigned
    truncated: bool = False  # the broker's retention removed messages that this store never saw
    symbols: Mapping[str, Seen] = field(default_factory=dict)  # kept only where partitions move


class AssignedPartition:
    """One partition's stored position, and the messages held for the next commit."""

    def __init__(self, reader: Reader, symbols: dict[str, Seen] | None) -> None:
        self.reader = reader
        self.stored = self.reached = reader.position
        self.held = Messages(*reader.partition, symbols=symbols)
        self._first_end: int | None = None
        self._rebuilt = False
        self._is_in_store = not reader.is_new

    @property
    def has_moved(self) -> bool:
        """Even the position in an empty partition is stored, so that a later loss shows."""
        return self.reached != self.stored or not (self._is_in_store or self.reader.is_new)

    def committed(self) -> None:
        self.stored, self._is_in_store = self.reached, True
        self.held = replace(self.held, parts=[])

    def rewind(self) -> None:
        """Drop what is held, so that it is read again."""
        end, is_new = self.reader.end, not self._is_in_store
        self.reader = Reader(self.reader.partition, None if is_new else self.stored)
        self.reader.end, self.reached = end, self.stored
        self.held = replace(self.held, parts=[])

    def state(self) -> PartitionState:
        """The state as of the last commit. Call it after each one."""
        if (end := self.reader.stable_end) is not None:
            # The end falls if the broker loses some of its log.
            self._first_end = end if self._first_end is None else min(end, self._first_end)
            self._rebuilt |= self.stored.next_offset >= self._first_end
        truncated = self.stored.cut_offset is not None
        return PartitionState(self._rebuilt, truncated, self.held.symbols or {})


def place_of(partition: Partition) -> str:
    return f"topic {partition[0]}, partition {partition[1]}"


def first_few(lines: list[str]) -> list[str]:
    """One fault may strike hundreds of partitions."""
    if len(lines) <= _FEW:
        return lines
    return [*lines[: _FEW - 1], f"{lines[_FEW - 1]} (and {len(lines) - _FEW:,} more in the log)"]


def missing_topics(
    settings: KafkaSettings, topics: Set[str], refused: Mapping[str, int]
) -> Iterator[str]:
    for feed in settings.feeds:
        for topic in feed.topics:
            if refused.get(topic) == TopicAuthorizationFailedError.errno:
                yield f"this user has no Read right on the topic {topic}"
            elif topic not in topics:
                yield f"the topic {topic} does not exist, or is not ours to see"
        if feed.pattern and feed not in map(settings.feed_for, topics):
            yield f"no topic matches all of the pattern {feed.pattern!r}"


def stuck_partitions(readers: Iterable[Reader]) -> dict[Partition, str]:
    """Those whose messages have been kept from us for a while."""
    lines = {}
    for reader in readers:
        place = place_of(reader.partition)
        if cause := reader.unreadable():
            lines[reader.partition] = f"{place} cannot be read: {cause}"
        elif reader.is_held_back():
            lines[reader.partition] = (
                f"{place} cannot be read past offset {reader.position.next_offset}, where a "
                "producer has left a transaction open"
            )
    return lines
