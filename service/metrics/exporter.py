"""The body of /metrics."""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from prometheus_client import Counter, Histogram, Metric, ProcessCollector, generate_latest

from tickspill.core.errors import TickspillError
from tickspill.service.health import Health
from tickspill.service.metrics.families import NAMESPACE, TABLES, gauge, operations, target_metrics
from tickspill.service.plugins.loader import models
from tickspill.storage.event_log import KINDS, MarketEvent
from tickspill.storage.fits.record import FitRecord
from tickspill.storage.published.reader import LatestFits

log = logging.getLogger(__name__)

_STATUSES = ("ok", "refused", "not_converged", "failed", "timed_out")
_FIT_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600)


class Metrics:
    """Only fits and events are counted as they happen, so a dropped target leaves no series behind.

    `max_series` bounds the series that have a `target` label.
    """

    def __init__(self, health: Callable[[], Health], published: Path, max_series: int) -> None:
        self._health = health
        own = {name: model.metric_tables for name, model in models().items()}
        self._latest = LatestFits(published, TABLES, own)
        self._max_series = max_series
        self._process = ProcessCollector(NAMESPACE, registry=None)
        self._fits = Counter(
            f"{NAMESPACE}_fits", "Attempts to fit.", ["model", "status"], registry=None
        )
        self._seconds = Histogram(
            f"{NAMESPACE}_fit_duration_seconds",
            "Time that an attempt to fit took, refusals left out.",
            ["model", "start"],
            buckets=_FIT_SECONDS,
            registry=None,
        )
        self._events = Counter(f"{NAMESPACE}_events", "Events raised.", ["kind"], registry=None)
        # Prometheus cannot see the first increase of a series that does not begin at zero.
        for kind in KINDS:
            self._events.labels(kind)
        for model in models():
            for status in _STATUSES:
                self._fits.labels(model, status)
            for start in ("cold", "warm"):
                self._seconds.labels(model, start)

    def observe_fits(self, records: Sequence[FitRecord]) -> None:
        for record in records:
            self._fits.labels(record.model, record.status).inc()
            if record.status != "refused":
                start = "warm" if record.warm_start else "cold"
                self._seconds.labels(record.model, start).observe(record.seconds)

    def observe_events(self, events: Sequence[MarketEvent]) -> None:
        for event in events:
            self._events.labels(event.kind).inc()

    def render(self) -> bytes:
        health = self._health()
        try:
            fits, readable = self._latest.read(), True
        except TickspillError as error:
            log.warning("metrics go without estimates: %s", error)
            fits, readable = [], False
        families = _Families(operations(health, time.time()))
        families.append(
            gauge("published_readable", "0 if estimates.duckdb cannot be read.", readable)
        )
        families += self._process.collect()
        for family in (*self._fits.collect(), *self._seconds.collect(), *self._events.collect()):
            family.samples = [s for s in family.samples if not s.name.endswith("_created")]
            families.append(family)
        return generate_latest(families) + target_metrics(health.targets, fits, self._max_series)


class _Families(list[Metric]):
    def collect(self) -> list[Metric]:
        return self
