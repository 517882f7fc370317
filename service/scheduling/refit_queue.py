"""Which target to fit next. It keeps no clock: every time is passed in, in seconds."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace

from tickspill.service.health import TargetHealth
from tickspill.service.plugins.interface import Planned
from tickspill.service.plugins.jobs import Target
from tickspill.service.scheduling.recorder import AT_ONCE, Urgency
from tickspill.storage.fits.record import FitRecord, Key

LONGEST_BACK_OFF = 3600.0
# In a backlog the data changes all the time, and each refit of it delays the catching up.
EVERY_IN_BACKLOG = 60.0
# However idle the workers are, an eager target is left alone for this long.
EVERY_WHEN_IDLE = 1.0
# New trades that are this share of a window move an estimate by about a seventh of its error.
NEW_SHARE = 0.01
# A new bar is published anyway, so eager targets that are this old are refitted to go with it.
_JOINS_A_BAR_AFTER = 10.0
# The longest time from the arrival of data to the publishing of its fit, at a default pace.
PUBLISHED_WITHIN = 75.0
# Refits that nobody asked for take at most this share of the workers' time.
_BUSY_SHARE = 0.5
# Seconds. Without a limit, a long backlog would rule out early refits for as long again.
_LONGEST_REST = 60.0


@dataclass
class _Entry:
    planned: Planned
    health: TargetHealth
    changed_at: float | None  # since when there has been data that no attempt has read
    looked_at: float = float("-inf")
    backed_off_until: float = float("-inf")
    wake_at: int | None = None  # the watermark at which a bar closes
    data_hash: str | None = None  # of the data that another attempt would only repeat
    hurried: bool = False  # idle workers have asked for it, until it is next taken
    new_trades: float = 0  # since it was last taken
    arrived_at: float = -math.inf  # of the oldest data that its last attempt was the first to read
    observations: int = 0  # of its last good fit in this run
    window_end: int | None = None  # likewise

    @property
    def due_at(self) -> float:
        if self.changed_at is None:
            return float("inf")
        return max(self.changed_at, self.looked_at + self.planned.every, self.backed_off_until)


class RefitQueue:
    """A target is due when its data changed and its interval passed. It runs once at a time."""

    def __init__(self) -> None:
        self.backlog = False
        self._entries: dict[Key, _Entry] = {}
        self._running: set[Key] = set()
        self._urgent: set[Key] = set()

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def running(self) -> int:
        return len(self._running)

    @property
    def has_urgent(self) -> bool:
        return bool(self._urgent)

    def plan(self, plans: Iterable[Planned], now: float) -> list[TargetHealth]:
        """Set the targets. Return the health of those that are new, for the caller to fill in."""
        before, self._entries, added = self._entries, {}, []
        for planned in plans:
            key = planned.target.key
            entry = before.get(key)
            if entry is None or entry.planned.target != planned.target:
                entry = _Entry(planned, TargetHealth(*key), changed_at=now)
                added.append(entry.health)
            entry.planned = planned
            self._entries[key] = entry
        self._urgent = {key for key, entry in self._entries.items() if entry.planned.urgent}
        return added

    def forget(self, symbols: Set[str]) -> None:
        """Drop the targets of these symbols, so that the next `plan` takes them as new."""
        self._entries = {
            key: entry
            for key, entry in self._entries.items()
            if symbols.isdisjoint(entry.planned.target.symbols or symbols)  # none is every symbol
        }

    def note_changes(self, new_trades: Mapping[str, float], watermark: int, now: float) -> None:
        """`new_trades` counts them for each symbol that has changed."""
        symbols = new_trades.keys()
        for entry in self._entries.values():
            bar_closed = entry.wake_at is not None and watermark >= entry.wake_at
            watched = symbols if entry.planned.watches_store else entry.planned.target.symbols
            changed = bar_closed or not symbols.isdisjoint(watched)
            if changed and entry.changed_at is None:
                entry.changed_at, entry.wake_at = now, None
            if changed and entry.planned.eager:
                entry.new_trades += sum(new_trades.get(symbol, 0) for symbol in watched)

    def note_urgent_changes(self, written: bool, watermark: int, now: float) -> None:
        """Any write may matter to an urgent target. Its source soon tells whether it did."""
        for entry in self._chosen(urgent=True).values():
            bar_closed = entry.wake_at is not None and watermark >= entry.wake_at
            if (written or bar_closed) and entry.changed_at is None:
                entry.changed_at, entry.wake_at = now, None

    def hurry(self, now: float) -> None:
        """Make the eager targets due whose new trades are enough to move their estimates."""
        for entry in self._changed_at_default_pace():
            if entry.planned.eager and now >= entry.looked_at + EVERY_WHEN_IDLE:
                entry.hurried |= entry.new_trades >= NEW_SHARE * entry.observations

    def join_new_bar(self, now: float) -> None:
        """Make other targets due, so that one writing of the published file serves them all."""
        for entry in self._changed_at_default_pace():
            entry.hurried |= not entry.planned.eager or now >= entry.looked_at + _JOINS_A_BAR_AFTER

    def hurry_all(self) -> None:
        """Make every target due that has new data, whatever its pace."""
        for entry in self._entries.values():
            entry.hurried |= entry.changed_at is not None

    def _changed_at_default_pace(self) -> list[_Entry]:
        return [
            entry
            for key, entry in self._entries.items()
            if entry.planned.default_pace
            and entry.health.status == "ok"
            and entry.changed_at is not None
            and key not in self._running
        ]

    def urgency(self, target: Target, record: FitRecord) -> Urgency:
        """How soon a finished attempt must be published. Ask before `finish`."""
        entry = self._entry(target)
        if entry is None or record.status != entry.health.status:
            return AT_ONCE
        planned, is_good = entry.planned, record.status == "ok"
        if not planned.default_pace or (is_good and entry.window_end is None):
            return AT_ONCE
        is_new_bar = is_good and not planned.eager and record.window_end != entry.window_end
        if is_new_bar and planned.urgent:
            return Urgency(-math.inf, is_new_bar)
        return Urgency(entry.arrived_at + PUBLISHED_WITHIN, is_new_bar)

    def take(self, limit: int, now: float, *, urgent: bool = False) -> list[Target]:
        """Start the targets that have been due the longest. `release` or `finish` each."""
        waiting = self._due(self._chosen(urgent=urgent), now)
        due = [entry for key, entry in waiting.items() if key not in self._running]
        due.sort(key=lambda entry: (entry.due_at, entry.looked_at))
        for entry in due[:limit]:
            entry.arrived_at = now if entry.changed_at is None else entry.changed_at
            entry.changed_at, entry.looked_at, entry.hurried, entry.new_trades = None, now, False, 0
            self._running.add(entry.planned.target.key)
        return [entry.planned.target for entry in due[:limit]]

    def outstanding(self, now: float) -> int:
        """How many targets are running or due."""
        return len(self._running.union(self._due(self._entries, now)))

    def is_eager(self, target: Target) -> bool:
        return (entry := self._entry(target)) is not None and entry.planned.eager

    def wake_at(self, target: Target, watermark: int | None) -> None:
        if entry := self._entry(target):
            entry.wake_at = watermark

    def is_repeat(self, target: Target, data_hash: str, stored: str | None) -> bool:
        """Whether this data was tried already. `stored` is what a fit before this run read."""
        entry = self._entry(target)
        if entry is None:
            return True
        previous, entry.data_hash = entry.data_hash or stored, data_hash
        return data_hash == previous

    def release(self, target: Target, *, retry_at: float | None = None) -> None:
        """End a turn in which nothing was attempted."""
        self._running.discard(target.key)
        if retry_at is not None and (entry := self._entry(target)):
            entry.changed_at, entry.data_hash = retry_at, None

    def finish(self, target: Target, record: FitRecord, now: float) -> None:
        self._running.discard(target.key)
        entry = self._entry(target)
        if entry is None:
            return
        health = entry.health
        health.status, health.reason = record.status, record.reason
        if record.status == "ok":
            health.last_success_at = record.finished_at / 1e9
            entry.observations, entry.window_end = record.observations or 0, record.window_end
        if record.status in ("ok", "refused"):
            health.failures = 0
            return
        health.failures += 1
        wait = max(entry.planned.every, 1.0) * 2.0 ** min(health.failures, 20)
        entry.backed_off_until = now + min(wait, LONGEST_BACK_OFF)
        if record.status != "not_converged":
            # A crash or a time-out may be the machine's fault, so the same data gets another try.
            entry.changed_at, entry.data_hash = now, None

    def health(self, now: float) -> list[TargetHealth]:
        return [
            replace(entry.health, overdue_seconds=max(0.0, now - entry.due_at))
            for entry in self._entries.values()
        ]

    def _chosen(self, *, urgent: bool) -> dict[Key, _Entry]:
        if urgent:
            return {key: self._entries[key] for key in self._urgent if key in self._entries}
        return {key: entry for key, entry in self._entries.items() if key not in self._urgent}

    def _due(self, entries: dict[Key, _Entry], now: float) -> dict[Key, _Entry]:
        rested = now - EVERY_IN_BACKLOG if self.backlog else now
        return {
            key: entry
            for key, entry in entries.items()
            if (entry.hurried or entry.due_at <= now) and entry.looked_at <= rested
        }

    def _entry(self, target: Target) -> _Entry | None:
        """None if the target was dropped or changed while it ran."""
        entry = self._entries.get(target.key)
        return entry if entry is not None and entry.planned.target == target else None


class SpareTime:
    """There is time to spare once the workers have been idle for as long as they were busy.

    It goes by the clock, so fits that had to wait for a core are followed by a longer pause.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._rest_owed = 0.0
        self._at: float | None = None
        self._running = 0

    def note(self, running: int, now: float) -> None:
        """`running` targets are being read, fitted or stored, from now until the next call."""
        busy = min(self._running / self._workers, 1.0)
        elapsed = 0.0 if self._at is None else now - self._at
        owed = self._rest_owed + (busy / _BUSY_SHARE - 1) * elapsed
        self._rest_owed = min(max(owed, 0.0), _LONGEST_REST)
        self._running, self._at = running, now

    def __bool__(self) -> bool:
        return not self._rest_owed and self._running < self._workers
