"""The two compacted topics: making them, writing to them and following them.

Only partition 0 of each is used, so that every daemon sees one order of messages.
"""

import logging
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass

from tickspill.ingest.decoders.payloads import Records
from tickspill.ingest.kafka.assignment import Reader, stuck_partitions
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.client import KafkaUnavailableError
from tickspill.ingest.kafka.losses import Loss
from tickspill.ingest.kafka.sweep import sweep
from tickspill.ingest.kafka.writing import append
from tickspill.ingest.settings import KafkaSettings
from tickspill.service.cluster.messages import Message, encode
from tickspill.service.config.sections import ClusterConfig
from tickspill.service.output.delivery import REPLICAS, create_missing
from tickspill.storage.kafka.offsets import Position

log = logging.getLogger(__name__)

_FITS = {"cleanup.policy": "compact"}
# Each hour brings new keys, so compaction alone would let this one grow for ever.
_BARS = {"cleanup.policy": "compact,delete", "retention.ms": 30 * 86_400_000}


@dataclass(frozen=True)
class Received:
    topic: str
    offset: int
    value: bytes


class Topics:
    def __init__(self, kafka: KafkaSettings, cluster: ClusterConfig) -> None:
        self.bars, self.fits = self.names = cluster.topics(kafka)
        self.kafka = kafka
        self._replicas = (cluster.replication_factor,) if cluster.replication_factor else REPLICAS
        # Hashes of this process's messages, which it has no need to read back.
        self.sent: set[int] = set()

    def create_missing(self, stop: threading.Event | None = None) -> None:
        stop = stop or threading.Event()
        with closing(Brokers(self.kafka, stop)) as brokers:
            create_missing(brokers, {self.bars: _BARS, self.fits: _FITS}, 1, self._replicas, stop)


class Writer:
    def __init__(self, topics: Topics, stop: threading.Event | None = None) -> None:
        self._topics, self._stop = topics, stop or threading.Event()
        # A stop ends our waits for a leader, but not a request: the last fits should still go out.
        self._brokers = Brokers(topics.kafka, threading.Event())

    def send(self, topic: str, messages: Iterable[Message]) -> None:
        """Return once the brokers have every message that they can take, or raise."""
        for key in append(self._brokers, (topic, 0), self._encoded(messages), self._stop):
            log.error(
                "the message %s is not shared, being too large for the topic %s: raise its "
                "max.message.bytes",
                key.decode(),
                topic,
            )

    def _encoded(self, messages: Iterable[Message]) -> Iterator[tuple[bytes, bytes]]:
        for key, value in map(encode, messages):
            self._topics.sent.add(hash(value))
            yield key, value

    def close(self) -> None:
        self._brokers.close()


class Follower:
    """Reads both topics outside any consumer group, from the positions that it is given."""

    def __init__(
        self, topics: Topics, positions: Mapping[str, Position], stop: threading.Event
    ) -> None:
        self.readers = {name: Reader((name, 0), positions.get(name)) for name in topics.names}
        self.has_lost = False  # set when a topic turns out to have lost messages
        self._topics, self._stop = topics, stop
        self._brokers = Brokers(topics.kafka, stop)
        self._brokers.refresh(topics.names)
        for (name, _), leader in self._brokers.leaders.items():
            if leader.replicas == 1 < self._brokers.count:
                log.warning("the topic %s has one replica: its broker's loss stops sharing", name)

    def positions(self) -> dict[str, Position]:
        return {name: reader.position for name, reader in self.readers.items()}

    def read(self, most_bytes: int) -> tuple[list[Received], bool]:
        """Other processes' next messages, and whether more wait. The positions move past them."""
        readers = self.readers.values()
        if any(reader.trouble for reader in readers) and self._brokers.refresh(self._topics.names):
            self._topics.create_missing(self._stop)
            self._brokers.refresh(self._topics.names)
        received: list[Received] = []
        size = 0
        for reader, found in sweep(self._brokers, readers):
            topic = reader.partition[0]
            if isinstance(found, Loss):
                log.warning("the topic %s has lost messages, so the daemons send again", topic)
                self.has_lost = True
            else:
                received += self._others(topic, found)
                if (size := size + found.nbytes) >= most_bytes:
                    return received, True
        return received, size > 0 and any(r.is_behind and not r.trouble for r in readers)

    def check(self) -> None:
        """Raise if a topic has been unreadable for a while."""
        for line in stuck_partitions(self.readers.values()).values():
            raise KafkaUnavailableError(line)

    def _others(self, topic: str, records: Records) -> Iterator[Received]:
        for unread in records.set_aside:
            log.error("skipped topic %s, offset %d: %s", topic, unread.offset, unread.reason)
        for offset, value in zip(records.offsets.tolist(), records.values, strict=True):
            if hash(value) in self._topics.sent:
                self._topics.sent.discard(hash(value))
            elif value is not None:
                yield Received(topic, offset, value)

    def close(self) -> None:
        self._brokers.close()
