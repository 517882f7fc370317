"""The process that holds the store: the daemon, or a command that runs with no daemon."""

import logging
import shutil
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import asdict

from tickspill.core.errors import FitRefusedError, TickspillError
from tickspill.core.report import WarmState
from tickspill.core.trades import SECOND
from tickspill.service.access.staleness import mark_stale, stale_estimates
from tickspill.service.config.sections import Config
from tickspill.service.health import Health, StorageHealth, TargetHealth
from tickspill.service.plugins.attempt import Attempt, settings_hash_of
from tickspill.service.plugins.jobs import SCRATCH_FOLDER, Job, Target
from tickspill.service.plugins.loader import models
from tickspill.service.version import VERSION
from tickspill.storage.db.properties import holds_demo, instance_id
from tickspill.storage.db.store import Store
from tickspill.storage.event_log import MarketEvent
from tickspill.storage.fits.record import FitRecord, Key
from tickspill.storage.fits.tables import (
    read_last_attempts,
    read_latest,
    read_warm_states,
    record_fits,
)
from tickspill.storage.published.writer import PUBLISHED_FILE, publish
from tickspill.storage.totals import Totals, read_totals
from tickspill.storage.trades.archive import survey_archive

log = logging.getLogger(__name__)

# How long a trade may take to reach us before a bar is closed without it.
GRACE = 15 * SECOND


class Arrivals:
    """How far trades have come in. With no feed, all of them have."""

    def watermark(self) -> int:
        """The time before which every trade should have arrived."""
        return time.time_ns() - GRACE

    def has_backlog(self) -> bool:
        """Whether trades are waiting to be read, and have been for a while."""
        return False


class StoreOwner:
    """What commands and the daemon's threads ask of the store. A daemon fills in the hooks."""

    def __init__(self, store: Store, config: Config, arrivals: Arrivals | None = None) -> None:
        self.arrivals = arrivals or Arrivals()
        self.live_health: Callable[[], Health] | None = None
        self.amend: Callable[[FitRecord], FitRecord] = lambda record: record
        # Why this store cannot have all of a target's data, if it cannot.
        self.obstacle: Callable[[Target], FitRefusedError | None] = lambda target: None
        self.on_fitted: list[Callable[[FitRecord], None]] = []  # a scheduled fit, not yet stored
        self.on_recorded: list[Callable[[Sequence[FitRecord]], None]] = []
        self.on_events: list[Callable[[Sequence[MarketEvent]], None]] = [_log_events]
        self.store = store
        self.config = config
        self.instance = instance_id(store)
        self.demo = holds_demo(store)
        shutil.rmtree(store.data_dir / SCRATCH_FOLDER, ignore_errors=True)  # what a crash left
        self._ids = threading.Lock()
        with store.reading() as cursor:
            self._last_id = max((fit.fit_id for fit in read_latest(cursor).values()), default=0)

    def begin(self, target: Target, *, eager: bool = False) -> Attempt:
        """Number an attempt. Ids rise even if the clock steps back."""
        revision = models()[target.model].revision
        with self._ids:
            self._last_id = max(self._last_id + 1, time.time_ns() // 1000)
            return Attempt(target, self._last_id, self.instance, eager, revision)

    def watermark(self) -> int:
        return self.arrivals.watermark()

    def prepare(self, target: Target) -> Job:
        if refusal := self.obstacle(target):
            raise refusal
        with closing(models()[target.model].open_source(self.store)) as source:
            (job,) = source.prepare([target], self.watermark())
        if isinstance(job, Exception):
            raise job
        return job

    def warm_state(self, target: Target) -> WarmState | None:
        signature = settings_hash_of(target)
        with self.store.reading() as cursor:
            return read_warm_states(cursor, [signature]).get(signature)

    def record(
        self,
        records: Sequence[FitRecord],
        history: bool = False,
        *,
        from_peers: Sequence[FitRecord] = (),
    ) -> None:
        own = [self.amend(record) for record in records]
        records = [*from_peers, *own]
        events = record_fits(self.store, records, history=history)
        with self._ids:
            self._last_id = max([self._last_id, *(record.fit_id for record in records)])
        if events:  # first, so that no fit is shared with a cluster ahead of its events
            for hearer in self.on_events:
                hearer(events)
        for listener in self.on_recorded:
            listener(own)

    def publish(self) -> int:
        """Return the size of the file."""
        return publish(self.store)

    def stale_estimates(self) -> dict[Key, float]:
        with self.store.reading() as cursor:
            return stale_estimates(cursor, self.config, time.time_ns())

    def health(self) -> Health:
        if self.live_health:
            return self.live_health()
        survey_archive(self.store)
        with self.store.reading() as cursor:
            totals, latest = read_totals(cursor), read_latest(cursor)
            attempts = read_last_attempts(cursor)
        targets = [
            TargetHealth(
                *key, status, reason, latest[key].finished_at / SECOND if key in latest else None
            )
            for key, (status, reason) in sorted(attempts.items())
        ]
        mark_stale(targets, self.stale_estimates())
        storage = self.storage_health(totals)
        return Health(VERSION, running=False, demo=self.demo, storage=storage, targets=targets)

    def storage_health(self, totals: Totals) -> StorageHealth:
        folder = self.store.data_dir
        health = StorageHealth(**asdict(totals))
        if self.store.damage:
            health.damaged_files, health.damage = health.damaged_files + 1, self.store.damage
        with suppress(OSError):
            disk = shutil.disk_usage(folder)
            health.disk_free_bytes, health.disk_total_bytes = disk.free, disk.total
        for path in (self.store.path, self.store.path.with_suffix(".duckdb.wal")):
            with suppress(OSError):
                health.store_bytes += path.stat().st_size
        with suppress(OSError):
            published = (folder / PUBLISHED_FILE).stat()
            health.published_bytes, health.published_at = published.st_size, published.st_mtime
        return health

    def refuse_demo_store(self) -> None:
        if self.demo:
            raise TickspillError(
                f"{self.store.data_dir} holds the demo's simulated market: "
                "choose another --data-dir for real data"
            )


def _log_events(events: Sequence[MarketEvent]) -> None:
    for event in events:
        names = ("event_id", "kind", "model", "target", "symbol", "value", "expected")
        fields = {name: getattr(event, name) for name in names}
        fields["market_time"] = when = f"{event.public()['time']:%Y-%m-%dT%H:%M:%SZ}"
        log.info("%s at %s: %s", event.kind, when, event.sentence, extra={"fields": fields})
