"""Making a topic, and appending to one partition messages that may safely come twice."""

import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from kafka import errors
from kafka.protocol.admin import CreateTopicsRequest
from kafka.protocol.producer import ProduceRequest
from kafka.record import MemoryRecordsBuilder

from tickspill.ingest.kafka.assignment import RETRY_SECONDS
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.connection import ANSWER_SECONDS, raise_for
from tickspill.storage.kafka.offsets import Partition

BROKERS_DEFAULT = -1

_BATCH_BYTES = 2**19  # half of Kafka's default limit
_ZSTD, _ALL_REPLICAS = 4, -1
_BROKER_WAITS_MS = int(ANSWER_SECONDS * 1000 / 2)
_ELECTION_SECONDS = 20.0
_TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)


def create_topic(
    brokers: Brokers,
    name: str,
    partitions: int = BROKERS_DEFAULT,
    replicas: Sequence[int] = (BROKERS_DEFAULT,),
    configs: Mapping[str, object] | None = None,
) -> None:
    """Make it with the first number of `replicas` that there are brokers for, unless it exists."""
    kind = CreateTopicsRequest.CreatableTopic
    settings = [kind.CreatableTopicConfig(name=k, value=str(v)) for k, v in (configs or {}).items()]
    for count in replicas:
        topic = kind(
            name=name,
            num_partitions=partitions,
            replication_factor=count,
            assignments=[],
            configs=settings,
        )
        request = CreateTopicsRequest(topics=[topic], timeout_ms=_BROKER_WAITS_MS)
        (answer,) = brokers.ask_any(request, 4, controller_first=True).topics
        if answer.error_code != errors.InvalidReplicationFactorError.errno:
            break
    if answer.error_code != errors.TopicAlreadyExistsError.errno:
        raise_for(answer.error_code, f"cannot create the topic {name}: {answer.error_message}")


def append(
    brokers: Brokers,
    partition: Partition,
    messages: Iterable[tuple[bytes, bytes | None]],
    stop: threading.Event,
) -> list[bytes]:
    """Send keys and values in order. Return the keys of those that are too large for the topic."""
    too_large: list[bytes] = []

    def send(batch: list[tuple[bytes, bytes | None]]) -> None:
        try:
            _send_through_elections(brokers, partition, _packed(batch), stop)
        except _TOO_LARGE:
            if len(batch) == 1:
                too_large.append(batch[0][0])
            else:
                send(batch[: len(batch) // 2])
                send(batch[len(batch) // 2 :])

    batch, size = [], 0
    for message in messages:
        batch.append(message)
        if (size := size + len(message[1] or b"")) >= _BATCH_BYTES:
            send(batch)
            batch, size = [], 0
    if batch:
        send(batch)
    return too_large


def _packed(messages: list[tuple[bytes, bytes | None]]) -> bytes:
    builder, now = MemoryRecordsBuilder(2, _ZSTD, 2**31), time.time_ns() // 10**6
    for key, value in messages:
        builder.append(now, key, value)
    builder.close()
    return bytes(builder.buffer())


def _send_through_elections(
    brokers: Brokers, partition: Partition, batch: bytes, stop: threading.Event
) -> None:
    deadline = time.monotonic() + _ELECTION_SECONDS
    while True:
        try:
            return _send(brokers, partition, batch)
        except (errors.RetriableError, OSError):
            brokers.leaders.pop(partition, None)
            if time.monotonic() >= deadline or stop.wait(RETRY_SECONDS):
                raise


def _send(brokers: Brokers, partition: Partition, batch: bytes) -> None:
    (topic, number), kind = partition, ProduceRequest.TopicProduceData
    if partition not in brokers.leaders:
        refused = brokers.refresh({topic, *(name for name, _ in brokers.leaders)})
        raise_for(refused.get(topic, 0), topic)
    leader = brokers.leaders.get(partition)
    if leader is None or leader.address is None:
        raise errors.LeaderNotAvailableError(topic)
    parts: list[Any] = [kind.PartitionProduceData(index=number, records=batch)]
    request = ProduceRequest(
        acks=_ALL_REPLICAS,
        timeout_ms=_BROKER_WAITS_MS,
        topic_data=[kind(name=topic, partition_data=parts)],
    )
    answer = brokers.ask(leader.address, request, 9)
    raise_for(answer.responses[0].partition_responses[0].error_code, topic)
