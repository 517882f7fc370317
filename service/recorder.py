"""Stores finished attempts in batches, and publishes."""

import logging
import threading
import time
from collections.abc import Callable

from tickspill.service.host import Host
from tickspill.service.models.base import Target
from tickspill.storage.fit_record import FitRecord
from tickspill.storage.store import StoreUnavailableError

log = logging.getLogger(__name__)

_TICK = 0.2
_RETRY = 3.0
# Each step costs much the same for one fit as for a hundred, so it rests this many times as long.
_REST = 20.0


class Recorder:
    """A target stays busy until its attempt is stored, so results cannot pile up on a full disk."""

    def __init__(self, host: Host, recorded: Callable[[Target, FitRecord], None]) -> None:
        self.problem: str | None = None
        self._host = host
        self._recorded = recorded
        self._finished: list[tuple[Target, FitRecord]] = []
        self._unpublished = True
        self._store_at = self._publish_at = 0.0

    def add(self, target: Target, record: FitRecord) -> None:
        self._finished.append((target, record))

    def request_publication(self) -> None:
        self._unpublished = True

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(_TICK if self.problem is None else _RETRY):
            self._flush(time.monotonic())
        self._flush(float("inf"))

    def _flush(self, now: float) -> None:
        try:
            if self._finished and now >= self._store_at:
                self._store_at = _rested_after(self._store)
            if self._unpublished and now >= self._publish_at:
                self._publish_at = _rested_after(self._publish)
        except StoreUnavailableError as error:
            if self.problem is None:
                log.error("estimates are not being published, and will be retried: %s", error)
            self.problem = str(error)

    def _store(self) -> None:
        batch = self._finished[:]
        self._host.record([record for _, record in batch])
        del self._finished[: len(batch)]
        self._unpublished = True
        for target, record in batch:
            self._recorded(target, record)
            _log(record)

    def _publish(self) -> None:
        self._unpublished = False
        try:
            self._host.publish()
        except StoreUnavailableError:
            self._unpublished = True
            raise
        if self.problem is not None:
            log.info("estimates are being published again")
        self.problem = None


def _rested_after(step: Callable[[], None]) -> float:
    started = time.monotonic()
    step()
    ended = time.monotonic()
    return ended + min(_REST * (ended - started), 10.0)


def _log(record: FitRecord) -> None:
    fields = {name: getattr(record, name) for name in ("model", "target", "fit_id", "status")}
    if record.status == "ok":
        # Warm refits come by the thousand; the metrics count them.
        level = logging.DEBUG if record.warm_start else logging.INFO
        start = "warm" if record.warm_start else "cold"
        text = f"fitted {record.observations:,} observations, {start}, in {record.seconds:.2f} s"
    else:
        level = logging.INFO if record.status == "refused" else logging.WARNING
        text = f"{record.status.replace('_', ' ')}: {record.reason}"
    log.log(level, "%s %s: %s", record.model, record.target, text, extra={"fields": fields})
