"""Requests to a partition's leader: for its bytes, for an offset, or for one message."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from zlib import crc32

from kafka.errors import KafkaError, OffsetOutOfRangeError, UnknownTopicOrPartitionError
from kafka.protocol.consumer import FetchRequest, ListOffsetsRequest

from tickspill.ingest.decoders.payloads import Records
from tickspill.ingest.kafka.batches import read_batches
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.connection import Address, raise_for
from tickspill.ingest.kafka.quota import ThrottledError
from tickspill.storage.kafka.offsets import Partition

EARLIEST, LATEST = -2, -1  # what Kafka takes in place of a timestamp
QUOTA_ADVICE = "raise this client's consumer_byte_rate, or have the producer send smaller batches"

_PARTITION_BYTES = 2 * 2**20
_READ_COMMITTED = 1
_FETCH_BY_NAME, _FETCH_BY_ID = 12, 13  # versions
_LIST_OFFSETS_VERSION = 7
_SHORTEST_THROTTLE = 0.2  # seconds; the broker's own figure is often too short to free a batch
_LONGEST_THROTTLE = 30.0  # for one probe: more than two of the quota's usual windows


class OverQuotaError(KafkaError):  # type: ignore[misc]
    """The broker's quota has long held back a single batch."""

    def __str__(self) -> str:
        return f"its quota lets no batch through: {QUOTA_ADVICE}"


class Wanted(NamedTuple):
    offset: int
    epoch: int = -1  # of the batch before `offset`. The broker checks that its own log agrees


@dataclass(frozen=True)
class Fetched:
    """A leader's answer for one partition."""

    asked_at: float  # in epoch seconds
    error: int
    start: int
    end: int
    stable_end: int  # where the first open transaction begins, or else `end`
    parted: Wanted | None  # where the logs disagree: the last shared epoch, and its end there
    data: bytes
    aborted: list[tuple[int, int]]
    by_id: bool = False  # or else by the topic's name, which may have passed to another topic

    @property
    def out_of_range(self) -> bool:
        return bool(self.error == OffsetOutOfRangeError.errno)

    def records(self, first_offset: int) -> Iterator[Records]:
        return read_batches(self.data, first_offset, self.aborted)


def checksum(records: Records, index: int) -> int:
    """Of one message's value and timestamp."""
    return crc32(records.values[index] or b"", int(records.timestamps[index]) & 0xFFFFFFFF)


def fetch(
    brokers: Brokers,
    address: Address,
    wanted: Mapping[Partition, Wanted],
    partition_bytes: int = _PARTITION_BYTES,
) -> dict[Partition, Fetched]:
    """What one broker has now. The first partitions are served first, with a batch at least.

    Raises `ThrottledError` if the broker's quota holds the answer back.
    """
    quota = brokers.quotas[address]
    topics: list[Any] = []
    names = {}
    for (topic, number), (offset, epoch) in wanted.items():
        leader = brokers.leaders[topic, number]
        names[leader.topic_id] = topic
        if not topics or topics[-1].topic != topic:
            topics += [
                FetchRequest.FetchTopic(topic=topic, topic_id=leader.topic_id, partitions=[])
            ]
        topics[-1].partitions.append(
            FetchRequest.FetchTopic.FetchPartition(
                partition=number,
                current_leader_epoch=leader.epoch,
                fetch_offset=offset,
                last_fetched_epoch=epoch,
                partition_max_bytes=partition_bytes,
            )
        )
    request = FetchRequest(
        max_wait_ms=0,
        min_bytes=0,
        max_bytes=quota.fetch_bytes,
        isolation_level=_READ_COMMITTED,
        topics=topics,
        forgotten_topics_data=[],
    )
    asked_at = time.time()
    answer = brokers.ask(address, request, _FETCH_BY_NAME if None in names else _FETCH_BY_ID)
    raise_for(answer.error_code)
    parts = [part for topic in answer.responses for part in topic.partitions]
    if answer.throttle_time_ms:
        quota.throttled(max(answer.throttle_time_ms / 1000, _SHORTEST_THROTTLE))
        if not parts:
            raise ThrottledError
    else:
        # A batch begins with its offset in eight bytes, and its length in four.
        sizes = (int.from_bytes(part.records[8:12]) for part in parts if part.records)
        quota.served(max(sizes, default=0))
    unanswered = Fetched(asked_at, UnknownTopicOrPartitionError.errno, 0, -1, -1, None, b"", [])
    return dict.fromkeys(wanted, unanswered) | {
        (topic.topic or names[topic.topic_id], part.partition_index): _fetched(
            part, asked_at, not topic.topic
        )
        for topic in answer.responses
        for part in topic.partitions
    }


def _fetched(part: Any, asked_at: float, by_id: bool) -> Fetched:
    parted, stable = part.diverging_epoch, part.last_stable_offset
    return Fetched(
        asked_at,
        part.error_code,
        max(part.log_start_offset, 0),
        part.high_watermark,
        stable if stable >= 0 else part.high_watermark,
        Wanted(parted.end_offset, parted.epoch) if parted and parted.end_offset >= 0 else None,
        part.records or b"",
        [(one.producer_id, one.first_offset) for one in part.aborted_transactions or ()],
        by_id,
    )


class Probe(NamedTuple):
    """Questions about one partition. They raise `OSError` or `KafkaError` if they go unanswered."""

    brokers: Brokers
    address: Address
    partition: Partition

    def offset_at(self, timestamp: int) -> int | None:
        """Of the first message with at least this Kafka timestamp, or `EARLIEST` or `LATEST`."""
        (topic, number), kind = self.partition, ListOffsetsRequest.ListOffsetsTopic
        epoch = self.brokers.leaders[self.partition].epoch
        part = kind.ListOffsetsPartition(
            partition_index=number, current_leader_epoch=epoch, timestamp=timestamp
        )
        request = ListOffsetsRequest(
            isolation_level=_READ_COMMITTED, topics=[kind(name=topic, partitions=[part])]
        )
        found = self.brokers.ask(self.address, request, _LIST_OFFSETS_VERSION).topics[0]
        raise_for(found.partitions[0].error_code)
        offset = int(found.partitions[0].offset)
        return offset if offset >= 0 else None

    def fetch(self, offset: int, most_bytes: int = _PARTITION_BYTES) -> Fetched:
        """Fetch from an offset, waiting for the broker's quota if need be."""
        deadline = time.monotonic() + _LONGEST_THROTTLE
        while time.monotonic() < deadline:
            with suppress(ThrottledError):
                wanted = {self.partition: Wanted(offset)}
                return fetch(self.brokers, self.address, wanted, most_bytes)[self.partition]
            self.brokers.await_quota(self.address)
        raise OverQuotaError

    def holds(self, offset: int | None, expected: int | None) -> bool | None:
        """Whether the message at an offset has this checksum. None if there is no such message."""
        if offset is None or expected is None:
            return None
        fetched = self.fetch(offset, 1)
        if fetched.out_of_range:
            return None
        raise_for(fetched.error)
        records = next(fetched.records(offset), None)
        if not records or records.offsets[0] != offset:
            return None
        return checksum(records, 0) == expected
