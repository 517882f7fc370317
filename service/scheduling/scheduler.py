"""Keeps the targets fitted: notices changes, reads due targets' data and hands it to workers."""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby

from tickspill.core.errors import FitRefusedError
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.health import TargetHealth
from tickspill.service.plugins.attempt import Attempt, settings_hash_of, settings_of
from tickspill.service.plugins.interface import Planned
from tickspill.service.plugins.jobs import Job, Source, Target
from tickspill.service.plugins.loader import models, rank_of
from tickspill.service.plugins.watch import RaisesEvents, Watch
from tickspill.service.scheduling.recorder import Recorder
from tickspill.service.scheduling.refit_queue import RefitQueue, SpareTime
from tickspill.service.scheduling.worker_pool import FitRequest, WorkerPool
from tickspill.service.throttle import Throttle
from tickspill.storage.change_log import (
    changed_symbols,
    corrected_symbols,
    current_revision,
    symbols_with_trades,
)
from tickspill.storage.db.store import StoreUnavailableError
from tickspill.storage.fits.record import FitRecord, LatestFit
from tickspill.storage.fits.tables import read_latest, read_warm_states
from tickspill.storage.symbols import read_calendars

log = logging.getLogger(__name__)

# One scan of recent trades serves a whole batch, but its jobs wait in memory.
_BATCH = 32
# Each turn goes through all the targets, so with thousands the turns are further apart.
_TICK, _TICK_PER_TARGET = 0.02, 2e-5
# Changes are looked for after each commit, and this often for a bar's end or a new config.
_LOOK_EVERY = 1.0
_STORE_RETRY = 5.0
# With trades of this many symbols, all targets can be refitted within moments of a new bar.
_SMALL_MARKET = 32
_URGENT_TICK, _LONGEST_URGENT_REST = 0.1, 10.0

# Narrows the config's targets to those that this daemon should fit.
Ownership = Callable[[Sequence[Planned]], Sequence[Planned]]


class Scheduler:
    def __init__(self, owner: StoreOwner, ownership: Ownership) -> None:
        self.recorder = Recorder(owner, self._recorded, self._outstanding)
        self.pool = WorkerPool(owner.config.scheduler.workers, self._finished)
        self._turned_at = self._slow_turned_at = self._urgent_turned_at = time.monotonic()
        self._owner = owner
        self._ownership = ownership
        self._queue = RefitQueue()
        self._spare_time = SpareTime(self.pool.size)
        self._looks = Throttle(_LOOK_EVERY)
        self._lock = threading.Lock()
        self._sources: dict[str, Source] = {}
        self._slow_reads: queue.Queue[Callable[[], None]] = queue.Queue()
        self._urgent_tasks: queue.Queue[Callable[[], None]] = queue.Queue()
        self._revision: int | None = None
        self._writes_seen = 0
        self._symbols: set[str] = set()
        self._planned_from: tuple[object, int] | None = None
        self._wanted: list[Planned] = []
        self._owned: Sequence[Planned] = []
        self._input_has_ended = self._last_fits_are_due = False

    def health(self) -> list[TargetHealth]:
        with self._lock:
            return self._queue.health(time.monotonic())

    @property
    def turned_at(self) -> float:
        """When the slowest of its threads last came round its loop."""
        return min(self._turned_at, self._slow_turned_at, self._urgent_turned_at)

    def fit_what_remains(self) -> bool:
        """Have all new data fitted once more, whatever the paces. Return whether that is done."""
        self._input_has_ended = True
        return self._last_fits_are_due and not self._outstanding()

    def read_slowly(self, stop: threading.Event) -> None:
        """Run this on a thread of its own, for the models whose data takes long to read."""
        try:
            while not stop.is_set():
                self._slow_turned_at = time.monotonic()
                with suppress(queue.Empty):
                    self._slow_reads.get(timeout=0.25)()
        finally:
            self._close_sources(self._slow_reads)

    def read_urgently(self, stop: threading.Event) -> None:
        """Run this on a thread of its own, which also finds out when its targets are due.

        One fit of the whole market then waits behind no read of the thousands of single symbols.
        """
        writes_seen, throttle = 0, Throttle(_LONGEST_URGENT_REST, ratio=0.25)
        try:
            while not stop.is_set():
                with suppress(queue.Empty):
                    self._urgent_tasks.get(timeout=_URGENT_TICK)()
                self._urgent_turned_at = now = time.monotonic()
                if not (self._queue.has_urgent and throttle.is_rested(now)):
                    continue
                watermark, writes = self._owner.watermark(), self._owner.store.writes
                with self._lock:
                    self._queue.note_urgent_changes(writes != writes_seen, watermark, now)
                    writes_seen, due = writes, self._queue.take(_BATCH, now, urgent=True)
                with throttle.working(now):
                    for model, targets in _by_model(due):
                        self._start(model, [self._owner.begin(target) for target in targets])
        finally:
            self._close_sources(self._urgent_tasks)

    def run(self, stop: threading.Event) -> None:
        try:
            self._schedule(stop)
        finally:
            self._close_sources(None)

    def _schedule(self, stop: threading.Event) -> None:
        next_look = 0.0
        while not stop.wait(_TICK + _TICK_PER_TARGET * len(self._queue)):
            self._turned_at = now = time.monotonic()
            self._spare_time.note(self._queue.running, now)
            try:
                written = self._owner.store.writes != self._writes_seen
                if now >= next_look or (written and self._looks.is_rested(now)):
                    next_look = now + _LOOK_EVERY
                    with self._looks.working(now):
                        self._look_for_changes()
                if self.pool.waiting < _BATCH // 2:
                    self._dispatch()
            except StoreUnavailableError as error:
                log.warning("fits are waiting for the store: %s", error)
                stop.wait(_STORE_RETRY)

    def _outstanding(self) -> int:
        with self._lock:
            return self._queue.outstanding(time.monotonic())

    def _look_for_changes(self) -> None:
        # Taken first, so that the snapshot below holds all the trades before it.
        has_ended, watermark = self._input_has_ended, self._owner.watermark()
        changed, backlog = self._changed_symbols(), self._owner.arrivals.has_backlog()
        with self._lock:
            self._queue.backlog = backlog
            self._queue.note_changes(changed, watermark, time.monotonic())
            if self._spare_time and self._may_hurry:
                self._queue.hurry(time.monotonic())
        self._plan()
        if has_ended and not self._last_fits_are_due:
            with self._lock:
                self._queue.hurry_all()
            self._last_fits_are_due = True

    @property
    def _may_hurry(self) -> bool:
        """In a cluster, each fit costs every daemon a round of storing and publishing."""
        return not self._owner.config.cluster.enabled

    def _changed_symbols(self) -> dict[str, float]:
        changed: dict[str, float] = {}
        writes = self._owner.store.writes
        if writes == self._writes_seen:
            return changed
        with self._owner.store.reading() as cursor:
            revision = current_revision(cursor)
            if self._revision is None:
                changed = dict.fromkeys(read_calendars(cursor), math.inf)
            elif revision != self._revision:
                changed = changed_symbols(cursor, self._revision)
                if corrected := corrected_symbols(cursor, self._revision):
                    self._forget(corrected)
            traded = symbols_with_trades(cursor, changed.keys() - self._symbols)
        self._revision, self._writes_seen = revision, writes
        self._symbols |= traded
        return changed

    def _forget(self, symbols: set[str]) -> None:
        """Their fits were withdrawn, and their trades may be gone: plan their targets afresh."""
        self._symbols -= symbols
        self._planned_from, self._owned = None, []
        with self._lock:
            self._queue.forget(symbols)

    def _plan(self) -> None:
        config = self._owner.config
        if self._planned_from != (config, len(self._symbols)):
            self._planned_from = (config, len(self._symbols))
            self._wanted = config.plan(sorted(self._symbols))
        owned = self._ownership(self._wanted)
        if owned != self._owned:
            with self._owner.store.reading() as cursor:
                latest = read_latest(cursor)
            self._owned = owned
            with self._lock:
                for health in self._queue.plan(owned, time.monotonic()):
                    if fit := latest.get((health.model, health.target)):
                        health.status, health.last_success_at = "ok", fit.finished_at / 1e9
            for model in models():
                kept = [planned.target for planned in owned if planned.target.model == model]
                self._on_reading_thread(model, partial(self._retain, model, kept))

    def _dispatch(self) -> None:
        with self._lock:
            due = self._queue.take(_BATCH, time.monotonic())
            eager = {one.key for one in due if self._may_hurry and self._queue.is_eager(one)}
        self._spare_time.note(self._queue.running, time.monotonic())
        for model, group in _by_model(due):
            attempts = [self._owner.begin(one, eager=one.key in eager) for one in group]
            self._on_reading_thread(model, partial(self._start, model, attempts))

    def _on_reading_thread(self, model: str, task: Callable[[], None]) -> None:
        """A model's source is only ever used by one thread."""
        if tasks := self._tasks_of(model):
            tasks.put(task)
        else:
            task()

    def _tasks_of(self, model: str) -> queue.Queue[Callable[[], None]] | None:
        """Those of the thread that reads its data, unless that is the scheduler's own."""
        if models()[model].urgent:
            return self._urgent_tasks
        return self._slow_reads if models()[model].reads_slowly else None

    def _retain(self, model: str, targets: Sequence[Target]) -> None:
        if source := self._sources.get(model):
            source.retain(targets)

    def _close_sources(self, tasks: object) -> None:
        for name in models():
            if self._tasks_of(name) is tasks and name in self._sources:
                self._sources.pop(name).close()

    def _start(self, model: str, attempts: list[Attempt]) -> None:
        targets = [attempt.target for attempt in attempts]
        try:
            jobs = self._prepare(model, targets)
            with self._owner.store.reading() as cursor:
                latest = read_latest(cursor, [target.name for target in targets])
                states = read_warm_states(cursor, [settings_hash_of(target) for target in targets])
                attempts = [
                    replace(one, watch=Watch.read(cursor, one.target.key, one.instance))
                    if isinstance(job, RaisesEvents)
                    else one
                    for one, job in zip(attempts, jobs, strict=True)
                ]
        except StoreUnavailableError as error:
            self._postpone(targets, error)
            return
        pairs = zip(targets, jobs, strict=True)
        if blocked := [pair for pair in pairs if isinstance(pair[1], StoreUnavailableError)]:
            self._postpone([target for target, _ in blocked], blocked[0][1])
        for attempt, job in zip(attempts, jobs, strict=True):
            target = attempt.target
            if isinstance(job, StoreUnavailableError):
                continue
            if isinstance(job, Exception) and not isinstance(job, FitRefusedError):
                log.error("reading the data of %s failed", target.name, exc_info=job)
                reason = f"reading its data failed: {job!r}"
                self._finished(target, attempt.unsuccessful("failed", reason))
            elif self._is_repeat(attempt, job, latest.get(target.key)):
                with self._lock:
                    self._queue.release(target)
            elif isinstance(job, FitRefusedError):
                self._finished(target, attempt.ended_by(job))
            else:
                limit = self._owner.config.scheduler.time_limit
                state = states.get(settings_hash_of(target))
                self.pool.submit(FitRequest(attempt, job, state, limit), models()[model].urgent)

    def _postpone(self, targets: Sequence[Target], cause: object) -> None:
        log.warning("fits are waiting for the store: %s", cause)
        with self._lock:
            for target in targets:
                self._queue.release(target, retry_at=time.monotonic() + _STORE_RETRY)

    def _is_repeat(
        self, attempt: Attempt, job: Job | FitRefusedError, latest: LatestFit | None
    ) -> bool:
        target = attempt.target
        stored = latest.fingerprint if latest and latest.settings == settings_of(target) else None
        fingerprint = str(job) if isinstance(job, FitRefusedError) else attempt.fingerprint(job)
        with self._lock:
            return self._queue.is_repeat(target, fingerprint, stored)

    def _prepare(self, model: str, targets: list[Target]) -> list[Job | Exception]:
        if model not in self._sources:
            self._sources[model] = models()[model].open_source(self._owner.store)
        source, watermark = self._sources[model], self._owner.watermark()
        refusals = [self._owner.obstacle(target) for target in targets]
        clear = [target for target, refusal in zip(targets, refusals, strict=True) if not refusal]
        prepared = iter(source.prepare(clear, watermark) if clear else ())
        jobs = [refusal or next(prepared) for refusal in refusals]
        for target in targets:
            next_change = source.next_change(target, watermark)
            with self._lock:
                self._queue.wake_at(target, next_change)
        return jobs

    def _finished(self, target: Target, record: FitRecord) -> None:
        for listener in self._owner.on_fitted:
            listener(record)
        with self._lock:
            urgency = self._queue.urgency(target, record)
            if urgency.is_new_bar and self._may_hurry and 0 < len(self._symbols) <= _SMALL_MARKET:
                self._queue.join_new_bar(time.monotonic())
                self.recorder.await_burst(time.monotonic())
        self.recorder.add(target, record, urgency)

    def _recorded(self, target: Target, record: FitRecord) -> None:
        with self._lock:
            self._queue.finish(target, record, time.monotonic())


def _by_model(targets: Sequence[Target]) -> Iterator[tuple[str, Iterator[Target]]]:
    """In the registry's order, so that the earlier of two urgent models is read first."""
    ordered = sorted(targets, key=lambda target: rank_of(target.model))
    return groupby(ordered, lambda target: target.model)
