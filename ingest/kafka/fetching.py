"""Requests to a partition's leader: for its bytes, for an offset, or for one message."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple
from zlib import crc32

from kafka.errors import OffsetOutOfRangeError, UnknownTopicOrPartitionError
from kafka.protocol.consumer import FetchRequest, ListOffsetsRequest

from tickspill.ingest.decoders.payloads import Records
from tickspill.ingest.kafka.batches import read_batches
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.connection import Address, raise_for
from tickspill.storage.kafka.offsets import Partition

EARLIEST, LATEST = -2, -1  # what Kafka takes in place of a timestamp

_FETCH_BYTES = 8 * 2**20
_PARTITION_BYTES = 2 * 2**20
_READ_COMMITTED = 1
_FETCH_BY_NAME, _FETCH_BY_ID = 12, 13  # versions
_LIST_OFFSETS_VERSION = 7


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
    """What one broker has now. The first partitions are served first, with a batch at least."""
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
        max_bytes=_FETCH_BYTES,
        isolation_level=_READ_COMMITTED,
        topics=topics,
        forgotten_topics_data=[],
    )
    asked_at = time.time()
    answer = brokers.ask(address, request, _FETCH_BY_NAME if None in names else _FETCH_BY_ID)
    raise_for(answer.error_code)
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

    def holds(self, offset: int | None, expected: int | None) -> bool | None:
        """Whether the message at an offset has this checksum. None if there is no such message."""
        if offset is None or expected is None:
            return None
        wanted = {self.partition: Wanted(offset)}
        fetched = fetch(self.brokers, self.address, wanted, 1)[self.partition]
        if fetched.out_of_range:
            return None
        raise_for(fetched.error)
        records = next(fetched.records(offset), None)
        if not records or records.offsets[0] != offset:
            return None
        return checksum(records, 0) == expected
