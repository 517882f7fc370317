"""A consumer's session with the brokers. Each round finds partitions, reads them and commits."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tickspill.ingest.kafka.assignment import (
    RETRY_SECONDS,
    AssignedPartition,
    PartitionState,
    Reader,
    first_few,
    missing_topics,
    stuck_partitions,
)
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.client import StoppedError
from tickspill.ingest.kafka.group import Group
from tickspill.ingest.kafka.losses import Loss, Losses
from tickspill.ingest.kafka.sweep import Found, sweep
from tickspill.ingest.pipeline import FeedBlockedError, Pipeline
from tickspill.ingest.settings import KafkaSettings
from tickspill.storage.db.store import Store
from tickspill.storage.kafka.offsets import Partition, Seen, read_partition_symbols, read_positions

log = logging.getLogger(__name__)

# Back-pressure: no more than this is read before a commit, and the rest waits in Kafka.
_MAX_HELD_MESSAGES = 250_000
_MAX_HELD_BYTES = 32 * 2**20
_LONGEST_READ = 1.5  # with a backlog, larger commits are cheaper
_REBALANCE_POLL_INTERVAL = 0.25
# Where the config gives no interval, rounds take about this share of the time.
_BUSY_SHARE, _SHORTEST_INTERVAL = 0.1, 1.0
_FIRST_BACKOFF, _LONGEST_BACKOFF = 1.0, 30.0


class _Blocked(NamedTuple):
    """A feed whose messages cannot be stored for now."""

    cause: str
    backoff: float
    retry_at: float


class ConsumerSession:
    """Only one thread calls `poll`, but any thread may use `states` and `partitions`."""

    def __init__(
        self,
        settings: KafkaSettings,
        store: Store,
        pipeline: Pipeline,
        losses: Losses,
        stop: threading.Event,
        shared: bool,
    ) -> None:
        self.partitions: Mapping[Partition, None] = {}  # of every feed, ours or not
        self.obstacle: str | None = None  # why nothing at all can be read
        self._settings, self._store, self._stop = settings, store, stop
        self._pipeline, self._losses, self._shared = pipeline, losses, shared
        self._assignments: dict[Partition, AssignedPartition] = {}
        self._tokens: Mapping[Partition, object] = {}  # a new token means a new assignment
        self._states: dict[Partition, tuple[object, PartitionState]] = {}
        self._sweep: Iterator[Found] | None = None  # one that a commit cut short
        self._discovered_at = self._read_at = float("-inf")
        self._round_took = 0.0
        self._missing: list[str] = []
        self._blocked: dict[str, _Blocked] = {}  # by the feed's name
        self._warned: set[object] = set()
        self._brokers = Brokers(settings, stop)
        self._group = Group(settings, shared)

    def close(self) -> None:
        self._brokers.close()
        self._group.close()

    def states(self) -> dict[Partition, PartitionState]:
        """The state of each partition that is assigned to us now."""
        known = self._states
        return {
            key: known[key][1] if key in known and known[key][0] is token else PartitionState()
            for key, token in self._assigned().items()
        }

    def poll(self) -> bool:
        """One round. Return whether all is well: it committed, or there was nothing to read."""
        self._wait_for_next_round()
        self._group.check()
        self._discover()
        self._update_assignments()
        began = time.monotonic()
        try:
            self._read()
        except StoppedError:
            self._commit()
            raise
        try:
            committed = self._commit()
        finally:
            self._report_lag()  # it grows while commits fail
        self._round_took = time.monotonic() - began
        self._report_progress()
        return committed or not self._has_more()

    def start_over(self) -> None:
        """Drop what is held, and go on from the offsets in the store."""
        self._assignments, self._sweep, self._read_at = {}, None, float("-inf")

    def _assigned(self) -> Mapping[Partition, object]:
        return self._group.membership.assigned if self._shared else self.partitions

    def _readers(self) -> list[Reader]:
        return [assigned.reader for assigned in self._assignments.values()]

    def _feed_of(self, partition: Partition) -> str:
        feed = self._settings.feed_for(partition[0])
        return feed.label if feed else ""

    def _due_readers(self) -> list[Reader]:
        """All but those of the blocked feeds that are backing off."""
        now = time.monotonic()
        resting = {name for name, blocked in self._blocked.items() if now < blocked.retry_at}
        if not resting:
            return self._readers()
        return [one for one in self._readers() if self._feed_of(one.partition) not in resting]

    def _is_waiting(self) -> bool:
        """Whether we wait for the first topic or for a leader, which we want to notice promptly."""
        return not self.partitions or any(reader.trouble for reader in self._readers())

    def _has_more(self) -> bool:
        return any(reader.is_behind and not reader.trouble for reader in self._due_readers())

    def _wait_for_next_round(self) -> None:
        """One fetch of all that has gathered costs far less than one for each trickle."""
        while (rest := self._read_at - time.monotonic()) > 0 and self._assigned() == self._tokens:
            if self._stop.wait(min(rest, _REBALANCE_POLL_INTERVAL) if self._shared else rest):
                raise StoppedError

    def _discover(self) -> None:
        pause = self._settings.discover_every
        if self._is_waiting():
            pause = min(pause, RETRY_SECONDS)
        if self._sweep or time.monotonic() < self._discovered_at + pause:
            return
        feeds = self._settings.feeds
        named = [topic for feed in feeds for topic in feed.topics]
        refused = self._brokers.refresh(None if any(feed.pattern for feed in feeds) else named)
        if self._discovered_at < 0:
            log.info("connected to Kafka at %s", ", ".join(self._settings.bootstrap_servers))
            with self._pipeline.reporting() as health:
                health.connected = True
        self._discovered_at = time.monotonic()
        topics = set(filter(self._settings.feed_for, {topic for topic, _ in self._brokers.leaders}))
        self.partitions = {key: None for key in self._brokers.leaders if key[0] in topics}
        self._missing = list(missing_topics(self._settings, topics, refused))
        if self._shared:
            self._group.subscribe(self.partitions.keys())

    def _update_assignments(self) -> None:
        """Start on each newly assigned partition where the store has it."""
        before, self._tokens = self._tokens, self._assigned()
        if before == self._tokens and len(self._assignments) == len(before):
            return
        kept = {key for key, token in self._tokens.items() if before.get(key) is token}
        self._assignments = {key: self._assignments[key] for key in kept & self._assignments.keys()}
        self._sweep = None
        with self._store.reading() as cursor:
            positions = read_positions(cursor)
            for key in self._tokens.keys() - self._assignments.keys():
                symbols = read_partition_symbols(cursor, key) if self._shared else None
                self._assignments[key] = AssignedPartition(Reader(key, positions.get(key)), symbols)

    def _read(self) -> None:
        """Hold messages until we have all that there are, or a commit is due."""
        began, messages, size = time.monotonic(), 0, 0
        self._read_at = began
        while True:
            before = [reader.position for reader in self._readers()]
            moved = self._sweep is not None
            self._sweep = self._sweep or sweep(self._brokers, self._due_readers())
            for reader, found in self._sweep:
                assigned = self._assignments[reader.partition]
                if isinstance(found, Loss):
                    self._record(assigned, found)
                    if self._sweep is None:  # a feed turned out to be blocked
                        return
                    continue
                assigned.held.parts.append(found)
                assigned.reached = reader.position
                messages, size = messages + len(found), size + found.nbytes
                full = messages >= _MAX_HELD_MESSAGES or size >= _MAX_HELD_BYTES
                if full or self._stop.is_set() or time.monotonic() >= began + _LONGEST_READ:
                    return
            self._sweep, readers = None, self._readers()
            for assigned in self._assignments.values():
                assigned.reached = assigned.reader.position
            moved |= before != [reader.position for reader in readers]
            if not (moved and self._has_more()):
                break
        self._read_at += self._poll_interval()

    def _poll_interval(self) -> float:
        """The time between rounds. Unless the user set `commit_every`, that is an upper limit."""
        interval = self._settings.commit_every
        if "commit_every" not in self._settings.model_fields_set and not self._shared:
            interval = min(max(self._round_took / _BUSY_SHARE, _SHORTEST_INTERVAL), interval)
        for quota in self._brokers.quotas.values():
            if quota.wait_until > self._read_at and self._has_more():
                interval = min(interval, quota.wait_until - self._read_at)
        return min(interval, 2 * RETRY_SECONDS) if self._is_waiting() else interval

    def _record(self, assigned: AssignedPartition, loss: Loss) -> None:
        reader = assigned.reader
        self._commit()  # what we hold came before the loss
        if assigned.reader is not reader:
            return  # it was rewound, and will meet the loss again
        symbols = assigned.held.symbols
        if symbols and loss.unread:
            symbols = {name: Seen(None, seen.last) for name, seen in symbols.items()}
        self._losses.record(loss, assigned.reader.position, symbols)
        assigned.stored = assigned.reached = assigned.reader.position
        assigned.held.symbols = symbols
        with self._pipeline.reporting() as health:
            health.lost_messages += loss.unread

    def _commit(self) -> bool:
        while moved := [one for one in self._assignments.values() if one.has_moved]:
            try:
                self._pipeline.commit([one.held for one in moved], [one.reached for one in moved])
                break
            except FeedBlockedError as error:
                self._block(error)
        for assigned in moved:
            if self._blocked and assigned.held.parts:
                self._unblock(self._feed_of(assigned.reader.partition))
            assigned.committed()
        self._group.acknowledge({key: h.stored.next_offset for key, h in self._assignments.items()})
        return bool(moved)

    def _block(self, error: FeedBlockedError) -> None:
        """Leave the feed's messages in Kafka for a while, so that the other feeds go on."""
        before = self._blocked.get(error.feed)
        backoff = min(2 * before.backoff, _LONGEST_BACKOFF) if before else _FIRST_BACKOFF
        self._blocked[error.feed] = _Blocked(str(error), backoff, time.monotonic() + backoff)
        if error.is_bug and before is None:
            log.error("feed %s failed unexpectedly", error.feed, exc_info=error.__cause__)
        for partition, assigned in self._assignments.items():
            if self._feed_of(partition) == error.feed:
                assigned.rewind()
        self._sweep = None  # it holds the readers that have just been replaced

    def _unblock(self, feed: str) -> None:
        if self._blocked.pop(feed, None):
            log.info("feed %s is being stored again", feed)

    def _blocked_partitions(self) -> dict[Partition, str]:
        """Each has its feed's line. A feed with nothing left to read is blocked no longer."""
        if not self._blocked:
            return {}
        feeds = {reader: self._feed_of(reader.partition) for reader in self._readers()}
        for feed in self._blocked.keys() - {feeds[one] for one in feeds if one.is_behind}:
            self._unblock(feed)
        return {
            reader.partition: f"feed {feed} is not being stored, and its messages wait in Kafka: "
            + self._blocked[feed].cause
            for reader, feed in feeds.items()
            if feed in self._blocked
        }

    def _report_lag(self) -> None:
        with self._pipeline.reporting() as health:
            health.lag = {
                key: max(assigned.reader.end - assigned.stored.next_offset, 0)
                for key, assigned in self._assignments.items()
                if assigned.reader.end is not None
            }

    def _report_progress(self) -> None:
        self._states = {key: (self._tokens[key], h.state()) for key, h in self._assignments.items()}
        readers, group_problem = self._readers(), self._group.problem()
        blocked = self._blocked_partitions()
        stuck = stuck_partitions(readers) | blocked
        self.obstacle = None
        if all(reader.unreadable() or reader.partition in blocked for reader in readers):
            self.obstacle = next(iter(stuck.values()), group_problem)
        warnings: dict[object, str] = {line: line for line in self._missing}
        if group_problem:
            warnings[Group] = group_problem
        subjects = (*warnings.items(), *stuck.items())
        for line in dict.fromkeys(line for key, line in subjects if key not in self._warned):
            if line != self.obstacle:
                log.warning("%s. Waiting for that to change", line)
        self._warned = {*warnings, *stuck}
        lines = [*warnings.values(), *first_few(list(dict.fromkeys(stuck.values())))]

        settled = self._assigned() == self._tokens and self._group.membership.settled
        known = [reader.complete_at for reader in readers if reader.complete_at]
        with self._pipeline.reporting() as health:
            health.warnings = [line for line in lines if line != self.obstacle]
            health.stuck_partitions = len(stuck)
            health.throttled = any(one.is_throttling for one in self._brokers.quotas.values())
            health.caught_up = settled and all(reader.is_current for reader in readers)
            if settled and len(known) == len(readers):
                health.caught_up_at = max(min(known, default=time.time()), health.caught_up_at or 0)
