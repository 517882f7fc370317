"""The brokers of one Kafka cluster, and which of them leads each partition."""

import random
import ssl
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar
from uuid import UUID

from kafka.protocol.metadata import MetadataRequest

from tickspill.ingest.kafka.client import (
    KafkaUnavailableError,
    StoppedError,
    client_options,
    login_advice,
)
from tickspill.ingest.kafka.connection import (
    ANSWER_SECONDS,
    Address,
    BrokerConnection,
    LoginRefusedError,
)
from tickspill.ingest.kafka.quota import Quota
from tickspill.ingest.settings import KafkaSettings
from tickspill.ingest.web_client import cause_of
from tickspill.storage.kafka.offsets import Partition

Item = TypeVar("Item")

# After a failure, the backoff from a broker is this many times the wait that it cost us.
_BACKOFF_FACTOR = 3
_METADATA_VERSION = 12


class Leader(NamedTuple):
    """What the brokers say of a partition."""

    address: Address | None  # None while it has no leader
    epoch: int  # counts its elections; -1 on a broker that does not
    topic_id: UUID | None  # a topic that is made again gets another; None before Kafka 2.8
    replicas: int


def by_topic(items: Iterable[tuple[Partition, Item]]) -> dict[str, dict[int, Item]]:
    """Nest them as Kafka's requests do."""
    topics: dict[str, dict[int, Item]] = defaultdict(dict)
    for (topic, number), item in items:
        topics[topic][number] = item
    return topics


class Brokers:
    """A cluster's brokers, for use by one thread. Connections open when they are first needed."""

    def __init__(self, settings: KafkaSettings, stop: threading.Event) -> None:
        self.leaders: dict[Partition, Leader] = {}
        self.quotas: dict[Address, Quota] = defaultdict(Quota)
        self._name = ", ".join(settings.bootstrap_servers)
        self._login_advice = login_advice(settings)
        self._options, self._stop = client_options(settings), stop
        self._seeds = list(map(_address, settings.bootstrap_servers))
        self._known: list[Address] = []
        self._controller: Address | None = None
        self._connections: dict[Address, BrokerConnection] = {}
        self._backoffs: dict[Address, tuple[float, OSError]] = {}

    @property
    def count(self) -> int:
        """How many were up at the last `refresh`."""
        return len(self._known)

    def await_quota(self, address: Address) -> None:
        """Wait for as long as this broker has told us to."""
        if self._stop.wait(max(self.quotas[address].wait_until - time.monotonic(), 0)):
            raise StoppedError

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()

    def connection_to(self, address: Address) -> BrokerConnection | None:
        """The open connection. For as long as it is the same one, so is the broker's process."""
        return self._connections.get(address)

    def ask(
        self, address: Address, request: Any, newest: int, seconds: float = ANSWER_SECONDS
    ) -> Any:
        """One broker's answer. Raises `OSError` if there is none."""
        began = time.monotonic()
        if (backoff := self._backoffs.get(address)) and began < backoff[0]:
            raise backoff[1].with_traceback(None)
        try:
            if address in self._connections:
                with suppress(ConnectionError, ssl.SSLError):  # brokers close idle connections
                    return self._ask(address, request, newest, seconds)
            self._connections[address] = BrokerConnection(address, self._options, self._stop)
            return self._ask(address, request, newest, seconds)
        except OSError as error:
            now = time.monotonic()
            self._backoffs[address] = (
                now + _BACKOFF_FACTOR * min(now - began, ANSWER_SECONDS),
                error,
            )
            raise

    def _ask(self, address: Address, request: Any, newest: int, seconds: float) -> Any:
        try:
            return self._connections[address].ask(request, newest, seconds)
        except BaseException:
            self._connections.pop(address).close()
            raise

    def ask_any(self, request: Any, newest: int, *, controller_first: bool = False) -> Any:
        """The first answer that any broker gives. They take turns, as one may be out of date."""
        order = [self._controller] if controller_first and self._controller else []
        for addresses in (self._known, self._seeds):
            order += random.sample(addresses, len(addresses))
        failures = []
        for address in dict.fromkeys(order):
            try:
                return self.ask(address, request, newest)
            except OSError as error:
                failures.append(error)
        if any(isinstance(failure, LoginRefusedError) for failure in failures):
            raise KafkaUnavailableError(
                f"Kafka at {self._name} refused the login: {self._login_advice}"
            )
        raise KafkaUnavailableError(
            f"cannot reach Kafka at {self._name} ({cause_of(failures[-1])}): check that it is "
            "running, and kafka.bootstrap_servers and kafka.security_protocol"
        )

    def refresh(self, topics: Collection[str] | None) -> dict[str, int]:
        """Learn the leaders of these topics, or of all. Return the error codes of those refused."""
        answer = self.ask_any(_metadata_request(topics), _METADATA_VERSION)
        addresses = _addresses(answer)
        self._known = list(addresses.values())
        self._controller = addresses.get(answer.controller_id)
        self.leaders = _leaders(answer)
        return {topic.name: topic.error_code for topic in answer.topics if topic.error_code}

    def confirm(self, partition: Partition, leader: Leader, *, by_all: bool) -> bool:
        """Whether each broker that answers names this leader. With `by_all`, each must answer."""
        for address in self._known:
            try:
                answer = self.ask(address, _metadata_request([partition[0]]), _METADATA_VERSION)
            except OSError:
                if by_all:
                    return False
            else:
                if _leaders(answer).get(partition) != leader:
                    return False
        return True


def _address(server: str) -> Address:
    host, _, port = server.rpartition(":")
    return (host.strip("[]"), int(port)) if host and port.isdigit() else (server.strip("[]"), 9092)


def _metadata_request(topics: Collection[str] | None) -> Any:
    named = MetadataRequest.MetadataRequestTopic
    return MetadataRequest(
        topics=None if topics is None else [named(name=topic) for topic in sorted(topics)],
        allow_auto_topic_creation=False,
    )


def _addresses(metadata: Any) -> dict[int, Address]:
    return {broker.node_id: (broker.host, broker.port) for broker in metadata.brokers}


def _leaders(metadata: Any) -> dict[Partition, Leader]:
    addresses = _addresses(metadata)
    return {
        (topic.name, part.partition_index): Leader(
            addresses.get(part.leader_id),
            part.leader_epoch,
            topic.topic_id,
            len(part.replica_nodes),
        )
        for topic in metadata.topics
        for part in topic.partitions
    }
