"""Stores finished attempts in batches, and publishes as often as a budget of bytes allows."""

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.plugins.jobs import Target
from tickspill.service.plugins.loader import models
from tickspill.storage.db.store import StoreUnavailableError
from tickspill.storage.fits.record import FitRecord, Key

log = logging.getLogger(__name__)

_TICK, _QUICK_TICK = 0.25, 0.01
_RETRY = 3.0
# A finished fit waits for others to be stored with it: ten times what a round takes, within these.
SHORTEST_WAIT, LONGEST_WAIT = 2.0, 10.0
# A round of this many seconds rests for as long as it took. Rest grows with the square.
_QUICK_ROUND = 0.3
# A round costs much the same for one fit as for many, and delays the catching up.
APART_IN_BACKLOG = 30.0
# Each publication writes the whole file. Seconds of this budget may be saved up or borrowed.
BYTES_PER_SECOND = 12e6 / 60
_MOST_SAVED = _MOST_BORROWED = 60.0
_PEERS_FITS_WITHIN = 20.0
BURST_WAIT = 4.0
_SMALL_BURST, _URGENT_WAIT = 32, 1.0


class Urgency(NamedTuple):
    """A stored fit is published when the budget allows, and by its deadline in any case."""

    deadline: float
    is_new_bar: bool = False  # its forecasts will soon be stale, so it may borrow


AT_ONCE = Urgency(-math.inf)


class Recorder:
    """A target stays busy until its attempt is stored, so results cannot pile up on a full disk."""

    def __init__(
        self,
        owner: StoreOwner,
        recorded: Callable[[Target, FitRecord], None],
        outstanding: Callable[[], int],
    ) -> None:
        """`outstanding` counts the targets that are due, being fitted, or waiting here."""
        self.problem: str | None = None
        self._owner = owner
        self._recorded = recorded
        self._outstanding = outstanding
        self._finished: list[tuple[Target, FitRecord, Urgency]] = []
        self._from_peers: dict[tuple[Key, int], FitRecord] = {}
        self._storing = threading.Lock()
        self._unpublished: Urgency | None = AT_ONCE  # the greatest among what is stored
        self._paid_at = -math.inf  # when the budget will have made up for what was written
        self._fitted: set[Key] = set()
        self._added = threading.Event()
        self._round_took = 0.0
        self._waiting_since: float | None = None
        self._round_at = float("-inf")
        self._burst_until: float | None = None

    @property
    def holds_peers_fits(self) -> bool:
        return bool(self._from_peers)

    def add(self, target: Target, record: FitRecord, urgency: Urgency = AT_ONCE) -> None:
        self._finished.append((target, record, urgency))
        self._added.set()

    def await_burst(self, now: float) -> None:
        """Hold the next round a little for fits that are about to come, to spare another file."""
        if self._burst_until is None:
            self._burst_until = now + BURST_WAIT

    def add_from_peers(self, records: Sequence[FitRecord], *, at_once: bool) -> None:
        """They join our next round. While storing fails this raises, so they wait in Kafka."""
        with self._storing:
            self._from_peers.update({(record.key, record.fit_id): record for record in records})
        if at_once or self.problem:
            self._store(AT_ONCE.deadline)

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            if self.problem is not None:
                stop.wait(_RETRY)
            elif self._finished:
                stop.wait(min(_QUICK_TICK + self._round_took / 20, _TICK))
            else:
                self._added.wait(_TICK)
            self._added.clear()
            self.turn(time.monotonic())
        self._flush(math.inf)

    def turn(self, now: float) -> None:
        """Store and publish once a burst of fits has ended, or its first has waited long enough.

        An urgent fit waits a moment for a small burst, and not at all for a large one.
        """
        if not (self._finished or self._from_peers or self._may_publish(now)):
            return
        if self._waiting_since is None:
            self._waiting_since = now
        due = (
            self._is_rested(now) and self._is_ready(now)
        ) or now >= self._waiting_since + self._wait
        if not due and any(models()[target.model].urgent for target, *_ in self._finished[:]):
            burst = self._outstanding() - len(self._finished)
            due = not 0 < burst <= _SMALL_BURST or now >= self._waiting_since + _URGENT_WAIT
        if self._burst_until is not None and now < self._burst_until:
            due = due and self._is_ready(now)
        if due and not self._yields_to_backlog(now):
            self._burst_until = None
            started = time.monotonic()
            self._flush(now)
            self._round_at, self._round_took = now, time.monotonic() - started

    @property
    def _wait(self) -> float:
        if not self._finished:
            return LONGEST_WAIT
        return min(max(10 * self._round_took, SHORTEST_WAIT), LONGEST_WAIT)

    def _is_ready(self, now: float) -> bool:
        if finished := len(self._finished):
            return finished >= self._outstanding()
        return self._may_publish(now)

    def _may_publish(self, now: float) -> bool:
        if self._unpublished is None:
            return False
        deadline, is_new_bar = self._unpublished
        return now >= min(deadline, self._paid_at - (_MOST_BORROWED if is_new_bar else 0))

    def _is_rested(self, now: float) -> bool:
        rest = min(self._round_took**2 / _QUICK_ROUND, LONGEST_WAIT)
        return now >= self._round_at + self._round_took + rest

    def _yields_to_backlog(self, now: float) -> bool:
        soon = now < self._round_at + APART_IN_BACKLOG
        return soon and self.problem is None and self._owner.arrivals.has_backlog()

    def _flush(self, now: float) -> None:
        try:
            self._store(now + _PEERS_FITS_WITHIN)
            if self.problem or self._may_publish(now):
                self._publish(now)
            self._waiting_since = None
        except StoreUnavailableError as error:
            if self.problem is None:
                log.error("estimates are not being published, and will be retried: %s", error)
            self.problem = str(error)

    def _store(self, peers_deadline: float) -> None:
        with self._storing:
            batch, from_peers = self._finished[:], list(self._from_peers.values())
            if not (batch or from_peers):
                return
            self._owner.record([record for _, record, _ in batch], from_peers=from_peers)
            del self._finished[: len(batch)]
            waiting = [urgency for *_, urgency in batch]
            if from_peers:
                waiting.append(Urgency(peers_deadline, is_new_bar=True))
            if self._unpublished:
                waiting.append(self._unpublished)
            deadlines, new_bars = zip(*waiting, strict=True)
            self._from_peers, self._unpublished = {}, Urgency(min(deadlines), any(new_bars))
        for target, record, _ in batch:
            self._recorded(target, record)
            _log(record, is_first=record.key not in self._fitted)
            if record.status == "ok":
                self._fitted.add(record.key)

    def _publish(self, now: float) -> None:
        self._unpublished = None
        try:
            cost = self._owner.publish() / BYTES_PER_SECOND
        except StoreUnavailableError:
            self._unpublished = AT_ONCE
            raise
        # A limit on the debt lets the budget work again soon after a time of urgent fits.
        self._paid_at = min(max(self._paid_at, now - _MOST_SAVED) + cost, now + 2 * _MOST_BORROWED)
        if self.problem is not None:
            log.info("estimates are being published again")
        self.problem = None


def _log(record: FitRecord, *, is_first: bool) -> None:
    fields = {name: getattr(record, name) for name in ("model", "target", "fit_id", "status")}
    if record.status == "ok":
        # Refits come by the thousand; the metrics count them. Some models have no warm start.
        routine = record.warm_start or not (record.state or is_first)
        level = logging.DEBUG if routine else logging.INFO
        start = "warm" if record.warm_start else "cold"
        text = f"fitted {record.observations:,} observations, {start}, in {record.seconds:.2f} s"
    else:
        level = logging.INFO if record.status == "refused" else logging.WARNING
        text = f"{record.status.replace('_', ' ')}: {record.reason}"
    log.log(level, "%s %s: %s", record.model, record.target, text, extra={"fields": fields})
