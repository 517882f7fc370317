"""A consumer's session with the brokers. Each round finds partitions, reads them and commits."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping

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
from tickspill.ingest.pipeline import Pipeline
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

    def _is_waiting(self) -> bool:
        """Whether we wait for the first topic or for a leader, which we want to notice promptly."""
        return not self.partitions or any(reader.trouble for reader in self._readers())

    def _has_more(self) -> bool:
        return any(reader.is_behind and not reader.trouble for reader in self._readers())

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
            self._sweep = self._sweep or sweep(self._brokers, self._readers())
            for reader, found in self._sweep:
                assigned = self._assignments[reader.partition]
                if isinstance(found, Loss):
                    self._record(assigned, found)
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
        return min(interval, 2 * RETRY_SECONDS) if self._is_waiting() else interval

    def _record(self, assigned: AssignedPartition, loss: Loss) -> None:
        self._commit()  # what we hold came before the loss
        symbols = assigned.held.symbols
        if symbols and loss.unread:
            symbols = {name: Seen(None, seen.last) for name, seen in symbols.items()}
        self._losses.record(loss, assigned.reader.position, symbols)
        assigned.stored = assigned.reached = assigned.reader.position
        assigned.held.symbols = symbols
        with self._pipeline.reporting() as health:
            health.lost_messages += loss.unread

    def _commit(self) -> bool:
        moved = [one for one in self._assignments.values() if one.has_moved]
        if moved:
            self._pipeline.commit([one.held for one in moved], [one.reached for one in moved])
            for assigned in moved:
                assigned.committed()
        self._group.acknowledge({key: h.stored.next_offset for key, h in self._assignments.items()})
        return bool(moved)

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
        stuck = stuck_partitions(readers)
        self.obstacle = None
        if all(reader.unreadable() for reader in readers):
            self.obstacle = next(iter(stuck.values()), group_problem)
        warnings: dict[object, str] = {line: line for line in self._missing}
        if group_problem:
            warnings[Group] = group_problem
        for subject, line in (*warnings.items(), *stuck.items()):
            if subject not in self._warned and line != self.obstacle:
                log.warning("%s. Waiting for that to change", line)
        self._warned = {*warnings, *stuck}
        lines = [*warnings.values(), *first_few(list(stuck.values()))]

        settled = self._assigned() == self._tokens and self._group.membership.settled
        known = [reader.complete_at for reader in readers if reader.complete_at]
        with self._pipeline.reporting() as health:
            health.warnings = [line for line in lines if line != self.obstacle]
            health.stuck_partitions = len(stuck)
            health.caught_up = settled and all(reader.is_current for reader in readers)
            if settled and len(known) == len(readers):
                health.caught_up_at = max(min(known, default=time.time()), health.caught_up_at or 0)
