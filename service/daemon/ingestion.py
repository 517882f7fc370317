"""Runs the daemon's source of trades, and swaps it when a reload changes the feeds."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Protocol, cast

from tickspill.core.errors import TickspillError
from tickspill.core.trades import SECOND
from tickspill.ingest.health import IngestHealth
from tickspill.ingest.kafka.consumer import TradeConsumer
from tickspill.service.access.store_owner import GRACE, Arrivals
from tickspill.service.config.sections import Config
from tickspill.storage.db.store import Store


class TradeSource(Protocol):
    def run(self, stop: threading.Event) -> None: ...

    def health(self) -> IngestHealth: ...


def kafka_source(store: Store, config: Config, previous: IngestHealth | None) -> TradeSource | None:
    # `previous` is the health of the source that it replaces, whose counts it carries on.
    if config.kafka is None or not config.kafka.feeds:
        return None
    return TradeConsumer(config.kafka, store, shared=config.cluster.enabled, previous=previous)


class Ingestion(Arrivals):
    def __init__(self, store: Store, config: Config, source: TradeSource | None) -> None:
        self.source = source or kafka_source(store, config, None)
        self.shared_consumer = cast(TradeConsumer, self.source) if config.cluster.enabled else None
        self._store = store
        self._reads_kafka = source is None
        self._settings = config.kafka
        self._caught_up_at = 0

    def apply(self, config: Config) -> None:
        """If the new source cannot be made, this raises and the old one goes on."""
        if config.kafka != self._settings:
            if not self._reads_kafka:
                raise TickspillError("changing [kafka] with --stdin needs a restart")
            self.source = kafka_source(self._store, config, self.health())
            self._settings = config.kafka

    def health(self) -> IngestHealth | None:
        source = self.source
        return source.health() if source else None

    def watermark(self) -> int:
        """The last time at which the store had caught up with the broker, less a grace period."""
        partitions = self.shared_consumer.partitions() if self.shared_consumer else {}
        if not all(state.rebuilt for state in partitions.values()):
            return 0
        health = self.health()
        if health is None:
            self._caught_up_at = time.time_ns()
        elif health.caught_up_at is not None:
            self._caught_up_at = int(health.caught_up_at * SECOND)
        return max(0, self._caught_up_at - GRACE)

    def has_backlog(self) -> bool:
        health = self.health()
        return health is not None and health.has_backlog(time.time())

    def run(self, stop: threading.Event) -> None:
        with ThreadPoolExecutor(1, "source") as executor:
            while not stop.is_set():
                source, replaced = self.source, threading.Event()
                if source is None:
                    stop.wait(0.2)
                    continue
                running = executor.submit(source.run, replaced)
                while self.source is source and not stop.is_set() and not running.done():
                    wait([running], 0.5)
                replaced.set()
                running.result()
