"""What the output topics and the cluster's outbox share: sending from the store, at least once."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from kafka.errors import InvalidConfigurationError, KafkaError, PolicyViolationError
from kafka.partitioner import murmur2

from tickspill.core.errors import TickspillError
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.client import StoppedError, explain
from tickspill.ingest.kafka.connection import raise_for
from tickspill.ingest.kafka.writing import append, create_topic
from tickspill.ingest.settings import KafkaSettings
from tickspill.storage.db.properties import read_property, write_property
from tickspill.storage.db.store import Store
from tickspill.storage.event_log import MarketEvent, read_own_events
from tickspill.storage.fits.record import FitRecord, Key, LatestFit
from tickspill.storage.fits.tables import read_latest_records

log = logging.getLogger(__name__)

# Calls its second argument whenever it has got something done.
Loop = Callable[[threading.Event, Callable[[], None]], None]

REPLICAS = (3, 2, 1)
_MIB, _HOUR_MS = 2**20, 3_600_000
# Only a closed segment is compacted, and a fit of the largest group is a few megabytes.
# A managed service may refuse any of these, so we ask for less and less.
_WISHES: tuple[dict[str, int], ...] = (
    {"max.message.bytes": 32 * _MIB, "segment.bytes": 64 * _MIB, "segment.ms": 6 * _HOUR_MS},
    {"max.message.bytes": 8 * _MIB, "segment.bytes": 64 * _MIB, "segment.ms": 6 * _HOUR_MS},
    {"max.message.bytes": 8 * _MIB},
    {},
)
_APPEARS_WITHIN = 10.0
_RETRY = 2.0
_FITS_AT_A_TIME, _EVENTS_AT_A_TIME = 100, 1000


class Retries:
    """Runs loops that talk to Kafka again after each failure, and keeps what is wrong."""

    def __init__(self, settings: Callable[[], KafkaSettings]) -> None:
        self._settings = settings
        self._problems: dict[str, str] = {}

    @property
    def problem(self) -> str | None:
        return next(iter(self._problems.copy().values()), None)

    def run(self, work: str, loop: Loop, stop: threading.Event) -> None:
        """`work` names it for the operator, as in "writing the cluster's topics"."""

        def working() -> None:
            if self._problems.pop(work, None):
                log.info("%s works again", work)

        while not stop.is_set():
            try:
                loop(stop, working)
            except StoppedError:
                return
            except (KafkaError, OSError, TickspillError) as error:
                problem = f"{work} failed: {explain(error, self._settings())}"
                if work not in self._problems:
                    log.error("%s. Trying again until it works", problem)
                self._problems[work] = problem
                stop.wait(_RETRY)


def create_missing(
    brokers: Brokers,
    needs: Mapping[str, Mapping[str, object]],
    partitions: int,
    replicas: Sequence[int],
    stop: threading.Event,
) -> Collection[str]:
    """Make those of the topics that do not exist, each with what it `needs`, and name them."""

    def create(name: str) -> None:
        for wishes in _WISHES[:-1]:
            with suppress(PolicyViolationError, InvalidConfigurationError):
                return create_topic(brokers, name, partitions, replicas, {**needs[name], **wishes})
            log.info("Kafka refuses %s for the topic %s: asking for less", wishes, name)
        return create_topic(brokers, name, partitions, replicas, needs[name])

    missing = brokers.refresh(needs)
    for name in missing:
        create(name)
    deadline = time.monotonic() + _APPEARS_WITHIN
    while missing and brokers.refresh(needs) and time.monotonic() < deadline and not stop.wait(0.1):
        pass
    return missing


def send_by_key(
    brokers: Brokers,
    topic: str,
    messages: Iterable[tuple[bytes, bytes | None]],
    stop: threading.Event,
) -> list[bytes]:
    """Send each to the partition that Java's clients choose. Return the keys of the too large."""
    if (topic, 0) not in brokers.leaders:
        raise_for(brokers.refresh([topic]).get(topic, 0), topic)
    count = max(1, sum(name == topic for name, _ in brokers.leaders))
    parts = defaultdict(list)
    for message in messages:
        parts[(murmur2(message[0]) & 0x7FFFFFFF) % count].append(message)
    return [key for n, part in parts.items() for key in append(brokers, (topic, n), part, stop)]


class UnsentFits:
    """The latest fits that a topic lacks. It forgets at a restart, so all are then sent again."""

    def __init__(self, store: Store) -> None:
        self.sent: dict[Key, int] = {}
        self.may_have_any = True
        self._store = store
        self._at_hand: dict[Key, FitRecord] = {}  # spares reading them back from the store

    def add(self, records: Iterable[FitRecord]) -> None:
        """Any thread may call this, after storing them."""
        for record in records:
            if record.status == "ok":
                self._at_hand[record.key] = record
                self.may_have_any = True

    def send(
        self,
        read_wanted: Callable[[], Mapping[Key, LatestFit]],
        send: Callable[[list[FitRecord]], None],
    ) -> None:
        """`read_wanted` asks the store, since a new fit need not have become the latest."""
        self.may_have_any = False
        try:
            for records in self._batches(read_wanted):
                send(records)
                self.sent.update({record.key: record.fit_id for record in records})
        except Exception:
            self.may_have_any = True
            raise

    def _batches(
        self, read_wanted: Callable[[], Mapping[Key, LatestFit]]
    ) -> Iterator[list[FitRecord]]:
        new = [self._at_hand.pop(key) for key in list(self._at_hand)]
        at_hand = {(record.key, record.fit_id): record for record in new}
        wanted = read_wanted().items()
        unsent = [(key, fit.fit_id) for key, fit in wanted if self.sent.get(key) != fit.fit_id]
        for start in range(0, len(unsent), _FITS_AT_A_TIME):
            fits = unsent[start : start + _FITS_AT_A_TIME]
            records = [at_hand[fit] for fit in fits if fit in at_hand]
            if older := {fit for fit in fits if fit not in at_hand}:
                with self._store.reading() as cursor:
                    stored = read_latest_records(cursor, None, [fit_id for _, fit_id in older])
                records += [record for record in stored if (record.key, record.fit_id) in older]
            yield records


class UnsentEvents:
    """This daemon's events that a topic lacks. The store keeps how far they have been sent."""

    def __init__(self, store: Store, instance: str, topic: str) -> None:
        self.may_have_any = True  # any thread may set this, after storing events
        self._store, self._instance, self._mark = store, instance, f"events sent to {topic}"

    def send(self, send: Callable[[list[MarketEvent]], None]) -> None:
        try:
            while self.may_have_any:
                self.may_have_any = False
                with self._store.reading() as cursor:
                    after = int(read_property(cursor, self._mark) or 0)
                    events, last = read_own_events(cursor, self._instance, after, _EVENTS_AT_A_TIME)
                if events:
                    send(events)
                    with self._store.transaction() as cursor:
                        write_property(cursor, self._mark, str(last))
                    self.may_have_any = True
        except Exception:
            self.may_have_any = True
            raise
