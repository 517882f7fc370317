"""Background care of the store: its totals, the watch for damage, compaction and retention."""

import logging
import threading
import time

from tickspill.core.errors import TickspillError
from tickspill.core.trades import DAY, SECOND
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.throttle import Throttle
from tickspill.storage.change_log import Compaction
from tickspill.storage.db.properties import note_cluster
from tickspill.storage.event_log import prune_events
from tickspill.storage.fits.record import Key
from tickspill.storage.fits.tables import prune_fits
from tickspill.storage.kafka.dead_letters import prune_dead_letters
from tickspill.storage.published.writer import republish_if_touched
from tickspill.storage.retention import archive_days, delete_days
from tickspill.storage.totals import Totals, read_totals
from tickspill.storage.trades.archive import DamagedDayError, remove_discarded_files, survey_archive

log = logging.getLogger(__name__)

_COUNT_EVERY = 2.0
_COMPACT_EVERY = 60.0
_RETAIN_EVERY = 600.0
# A survey of a large archive is slow, so the next one also waits for a multiple of its duration.
_SURVEY_EVERY = 10.0
_SURVEY_REST_RATIO = 30
_STALE_REST_RATIO, _LONGEST_STALE_REST = 100, 60.0


class Maintenance:
    def __init__(self, owner: StoreOwner) -> None:
        self._owner = owner
        self._compaction = Compaction(owner.store)
        self._retained_for: object = None
        self._damaged: set[str] = set()
        note_cluster(owner.store, enabled=owner.config.cluster.enabled)
        self.totals = self._read_totals()
        self.stale: dict[Key, float] = {}

    def count(self, stop: threading.Event) -> None:
        """Keep `totals` and `stale` fresh, so that no probe waits, and the published file whole."""
        counted, looked = 0, 0
        looks = Throttle(_LONGEST_STALE_REST, ratio=_STALE_REST_RATIO)
        while not stop.wait(_COUNT_EVERY):
            try:
                if (writes := self._owner.store.writes) != counted:
                    self.totals, counted = self._read_totals(), writes
                if writes != looked and looks.is_rested(now := time.monotonic()):
                    with looks.working(now):
                        self.stale, looked = self._owner.stale_estimates(), writes
                if republish_if_touched(self._owner.store):
                    log.warning("another program changed the published file: it is written anew")
            except TickspillError as error:
                log.debug("the store's totals or the published file are stale: %s", error)

    def run(self, stop: threading.Event) -> None:
        compact_at = retain_at = 0.0
        surveys = Throttle(ratio=_SURVEY_REST_RATIO, fixed_rest=_SURVEY_EVERY)
        while not stop.wait(1.0):
            now, retention = time.monotonic(), self._owner.config.retention
            try:
                if surveys.is_rested(now):
                    with surveys.working(now):
                        self._survey(stop)
                if now >= compact_at:
                    compact_at = now + _COMPACT_EVERY
                    self._compaction.each_minute()
                if now >= retain_at or retention != self._retained_for:
                    retain_at, self._retained_for = now + _RETAIN_EVERY, retention
                    self._retain(stop)
            except (TickspillError, OSError) as error:
                log.warning("maintenance of the store failed, and will be tried again: %s", error)

    def _read_totals(self) -> Totals:
        with self._owner.store.reading() as cursor:
            return read_totals(cursor)

    def _survey(self, stop: threading.Event) -> None:
        damaged = survey_archive(self._owner.store, stopping=stop.is_set)
        if new := [day for day in damaged if day.file not in self._damaged]:
            others = f" (and {len(new) - 1:,} more days)" if len(new) > 1 else ""
            log.error(
                "%s%s", DamagedDayError(new[0].symbol, new[0].day, str(new[0].damage)), others
            )
        self._damaged = {day.file for day in damaged}

    def _retain(self, stop: threading.Event) -> None:
        store, retention = self._owner.store, self._owner.config.retention
        prune_fits(store, retention.fits_per_target)
        prune_events(store, time.time())
        prune_dead_letters(store, time.time() - retention.dead_letters)
        for age, step, text in (
            (retention.delete_trades, delete_days, "deleted %s trades of %s"),
            (retention.trades, archive_days, "moved %s trades of %s to Parquet"),
        ):
            if age is not None:
                before = (time.time_ns() - int(age * SECOND)) // DAY * DAY
                for day, trades in step(store, max(before, 0)):
                    log.info(text, f"{trades:,}", day)
                    if stop.is_set():
                        return
        remove_discarded_files(store)
