"""The topics of `[output]`. Each has a thread, so that neither waits for the other."""

import json
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import closing
from functools import partial
from typing import Any

import msgspec

from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.client import KafkaUnavailableError
from tickspill.ingest.kafka.writing import BROKERS_DEFAULT
from tickspill.ingest.settings import KafkaSettings
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.output.delivery import (
    REPLICAS,
    Retries,
    UnsentEvents,
    UnsentFits,
    create_missing,
    send_by_key,
)
from tickspill.storage.db.properties import read_property, write_property
from tickspill.storage.event_log import MarketEvent, read_peers_events
from tickspill.storage.fits.record import FitRecord, Key, LatestFit
from tickspill.storage.fits.tables import read_latest
from tickspill.storage.published.documents import SHORT_TABLES, record_as_json
from tickspill.storage.published.reader import Row

log = logging.getLogger(__name__)

_TICK = 0.25
# Nothing announces a deleted fit, so the store is compared with the topic this often.
_COMPARE_EVERY = 5.0
# A daemon that died may have shared events with its cluster and not yet sent them.
_TAKEN_OVER_SECONDS = 3600.0
_FEWEST_ROWS = 4


class Outputs:
    """A daemon's output topics, if it has any. It listens to the store's owner."""

    def __init__(self, owner: StoreOwner) -> None:
        self._retries = Retries(lambda: owner.config.kafka or KafkaSettings())
        self._topics: list[_Topic] = []
        if name := owner.config.output.estimates_topic:
            self._topics.append(_EstimatesTopic(owner, name))
        if name := owner.config.output.events_topic:
            self._topics.append(_EventsTopic(owner, name))
        self.tasks = {
            f"output {topic.name}": partial(
                self._retries.run, f"writing the topic {topic.name}", topic.run
            )
            for topic in self._topics
        }

    @property
    def problem(self) -> str | None:
        return self._retries.problem

    def own(self, keys: Set[Key]) -> None:
        """In a cluster, say which targets this daemon fits now."""
        for topic in self._topics:
            topic.owned = keys


class _Topic(ABC):
    needs: Mapping[str, object]

    def __init__(self, owner: StoreOwner, name: str) -> None:
        self.name = name
        self.owned: Set[Key] | None = frozenset() if owner.config.cluster.enabled else None
        self._owner, self._store = owner, owner.store
        self._wake = threading.Event()

    def run(self, stop: threading.Event, working: Callable[[], None]) -> None:
        """Return after a last round when stopped, or when a reload changes `[kafka]`."""
        settings = self._owner.config.kafka
        assert settings is not None
        # A stop ends our waits for a leader, but not a request: the last round should go out.
        with closing(Brokers(settings, threading.Event())) as brokers:
            if create_missing(brokers, {self.name: self.needs}, BROKERS_DEFAULT, REPLICAS, stop):
                self._start_afresh()
            while self._owner.config.kafka is settings:
                is_last = stop.is_set()
                self._wake.clear()
                self._send_news(partial(send_by_key, brokers, self.name, stop=stop))
                working()
                if is_last:
                    return
                self._wake.wait(_TICK)

    def _start_afresh(self) -> None:  # noqa: B027 - a topic may have nothing to send again
        """The topic has just been made."""

    @abstractmethod
    def _send_news(self, send: "_Send") -> None: ...


_Send = Callable[[Iterable[tuple[bytes, bytes | None]]], list[bytes]]


class _EventsTopic(_Topic):
    needs: Mapping[str, object] = {}

    def __init__(self, owner: StoreOwner, name: str) -> None:
        super().__init__(owner, name)
        self._unsent = UnsentEvents(owner.store, owner.instance, name)
        self._owned_before: Set[Key] = frozenset()
        owner.on_events.append(self._stored)

    def _stored(self, _: Sequence[MarketEvent]) -> None:
        self._unsent.may_have_any = True
        self._wake.set()

    def _send_news(self, send: _Send) -> None:
        def send_events(events: Iterable[MarketEvent]) -> None:
            keyed = (((one.symbol or one.target).encode(), one.public()) for one in events)
            if send((key, msgspec.json.encode(row)) for key, row in keyed):
                raise KafkaUnavailableError("an event is too large for it: raise max.message.bytes")

        owned = self.owned or frozenset()
        if taken_over := owned - self._owned_before:
            with self._store.reading() as cursor:
                recent = read_peers_events(cursor, self._owner.instance, _TAKEN_OVER_SECONDS)
            send_events(event for event in recent if (event.model, event.target) in taken_over)
        self._owned_before = owned
        self._unsent.send(send_events)


class _EstimatesTopic(_Topic):
    """A fit goes out as soon as it ends. The store then has the last word, as after a restart."""

    needs: Mapping[str, object] = {"cleanup.policy": "compact"}

    def __init__(self, owner: StoreOwner, name: str) -> None:
        super().__init__(owner, name)
        self._unsent = UnsentFits(owner.store)
        self._finished: dict[Key, FitRecord] = {}
        self._unstored: dict[Key, int] = {}
        self._compared_at = float("-inf")
        self._property = f"estimates sent to {name}"
        with self._store.reading() as cursor:
            saved = json.loads(read_property(cursor, self._property) or "[]")
        self._saved_keys: set[Key] = {(model, target) for model, target in saved}
        owner.on_fitted.append(self._fitted)
        owner.on_recorded.append(self._stored)

    def _fitted(self, record: FitRecord) -> None:
        if record.status == "ok":
            self._unstored[record.key], self._finished[record.key] = record.fit_id, record
            self._wake.set()

    def _stored(self, records: Sequence[FitRecord]) -> None:
        for record in records:
            if self._unstored.get(record.key) == record.fit_id:
                del self._unstored[record.key]
        self._unsent.add(records)

    def _start_afresh(self) -> None:
        self._unsent.sent.clear()

    def _send_news(self, send: _Send) -> None:
        finished = [self._finished.pop(key) for key in list(self._finished)]
        if ours := [self._owner.amend(one) for one in finished if self._is_ours(one.key)]:
            _send_fits(send, ours)
            self._unsent.sent.update({record.key: record.fit_id for record in ours})
        if self._unsent.may_have_any or time.monotonic() >= self._compared_at + _COMPARE_EVERY:
            self._unsent.send(partial(self._compare, send), partial(_send_fits, send))
            self._compared_at = time.monotonic()

    def _is_ours(self, key: Key) -> bool:
        return self.owned is None or key in self.owned

    def _compare(self, send: _Send) -> dict[Key, LatestFit]:
        """Send tombstones for the fits that are gone. Return those that the topic should have."""
        unstored = set(self._unstored)  # before the store is read, which may then have them
        with self._store.reading() as cursor:
            latest = read_latest(cursor)
        wanted = {key: fit for key, fit in latest.items() if self._is_ours(key)}
        known = self._saved_keys | self._unsent.sent.keys() | wanted.keys()
        gone = known - latest.keys() - unstored
        send((_key_of(key), None) for key in sorted(gone))
        for key in gone:
            self._unsent.sent.pop(key, None)
        if (kept := known - gone) != self._saved_keys:
            with self._store.transaction() as cursor:
                write_property(cursor, self._property, json.dumps(sorted(kept)))
            self._saved_keys = kept
        return {key: fit for key, fit in wanted.items() if key not in unstored}


def _key_of(key: Key) -> bytes:
    return "/".join(key).encode()


def _send_fits(send: _Send, records: Sequence[FitRecord]) -> None:
    """Only the broker knows what is too large, so such a fit is halved until it is taken."""
    whole = {_key_of(one.key): record_as_json(one) for one in records}
    fits = whole
    while too_large := send((key, msgspec.json.encode(fit)) for key, fit in fits.items()):
        longest = {key: max(len(fits[key][name]) for name in SHORT_TABLES) for key in too_large}
        if min(longest.values()) <= _FEWEST_ROWS:
            raise KafkaUnavailableError(
                f"{too_large[0].decode()} is too large for it: raise its max.message.bytes"
            )
        fits = {key: _with_strongest_rows(whole[key], rows // 2) for key, rows in longest.items()}


def _with_strongest_rows(fit: Row, most: int) -> Row:
    cut = {name: fit[name] for name in SHORT_TABLES if len(fit[name]) > most}
    lost = ", ".join(f"{len(rows) - most:,} of {name}" for name, rows in cut.items())
    warning = (
        f"The weakest rows are left out, as the message was too large for its topic: {lost}. "
        "/estimates.json has them all."
    )
    kept = {name: sorted(rows, key=_weakness)[:most] for name, rows in cut.items()}
    return fit | kept | {"warnings": [*fit["warnings"], warning]}


def _weakness(row: Mapping[str, Any]) -> tuple[float, float]:
    """By p-value where there is one, and then by size."""
    p_value = row.get("p_value")
    return 1.0 if p_value is None else p_value, -abs(row.get("estimate") or 0.0)
