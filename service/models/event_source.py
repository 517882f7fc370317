"""From stored trades to jobs of events, reading only what has changed."""

import time
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np
import polars as pl

from tickspill.core.bars.warnings import stamped_ahead
from tickspill.core.errors import FitRefusedError, TickspillError
from tickspill.core.events import DISTANT_PAST, Rules
from tickspill.core.trades import MINUTE
from tickspill.service.models.event_cache import LEAD_IN, EventCache
from tickspill.service.plugins.jobs import Job, OptionsT, Source, Target, refusal
from tickspill.storage.change_log import current_revision
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import read_calendars, unknown_symbol
from tickspill.storage.trades.reading import (
    earliest_changes,
    hours_between,
    read_hours,
    scan_trades,
)

_CLOCK_SKEW = MINUTE


class EventSource(Source[OptionsT]):
    """The source of a model of events. It keeps an `EventCache` on disk for each symbol."""

    has_past = True

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._caches: dict[str, EventCache] = {}
        self._wakes: dict[str, int] = {}
        self._numbers = count()

    def _read(self, targets: Sequence[Target], watermark: int) -> list[Job | FitRefusedError]:
        with self._store.reading() as cursor:
            calendars = read_calendars(cursor)
            caches = {
                target.name: self._cache(target, calendars[target.symbols[0]])
                for target in targets
                if target.symbols[0] in calendars
            }
            failures = self._update(cursor, list(caches.values()))
        for name, known in caches.items():
            self._wakes.pop(name, None)
            if known not in failures and (ahead := known.ahead()):
                self._wakes[name] = ahead[0]
        return [
            failures.get(cache) or self._job(target, cache)
            if (cache := caches.get(target.name))
            else unknown_symbol(target.symbols[0], calendars)
            for target in targets
        ]

    def _forget(self, name: str) -> None:
        self._wakes.pop(name, None)
        if cache := self._caches.pop(name, None):
            cache.delete()

    def next_change(self, target: Target, watermark: int) -> int | None:
        return self._wakes.get(target.name)

    @abstractmethod
    def _events_of(self, target: Target[OptionsT], calendar: str) -> tuple[Rules, int]:
        """The target's rules, and how many of its latest events it wants: 0 for all."""

    @abstractmethod
    def _make_job(self, options: OptionsT, cache: EventCache, notes: tuple[str, ...]) -> Job:
        """Or raise `FitRefusedError`."""

    def _job(self, target: Target, cache: EventCache) -> Job | FitRefusedError:
        ahead = cache.ahead()
        notes = (f"{stamped_ahead(cache.symbol, ahead[1])}.",) if ahead else ()
        try:
            return self._make_job(target.options, cache, notes)
        except FitRefusedError as error:
            return refusal(error, cache.symbol, notes)

    def _cache(self, target: Target, calendar: str) -> EventCache:
        wanted = target.symbols[0], calendar, *self._events_of(target, calendar)
        cache = self._caches.get(target.name)
        if cache is None or (cache.symbol, cache.calendar, cache.rules, cache.size) != wanted:
            if cache is not None:
                cache.delete()
            cache = self._caches[target.name] = EventCache(
                self.scratch / str(next(self._numbers)), *wanted
            )
        cache.present = time.time_ns() + _CLOCK_SKEW
        return cache

    def _update(
        self, cursor: Cursor, caches: Sequence[EventCache]
    ) -> dict[EventCache, FitRefusedError]:
        """Bring the caches up to this snapshot. Return the errors of those that could not be.

        A cache keeps its revision until the end. So if this is cut short, the next call rewinds
        it to the same change, and need not fill it anew.
        """
        filled = [cache for cache in caches if cache.revision is not None]
        changes = earliest_changes(
            cursor,
            [cache.symbol for cache in filled],
            [cache.revision or 0 for cache in filled],
            [cache.start - cache.rules.margin for cache in filled],
        )
        empty = [cache for cache in caches if cache.revision is None]
        starts = {}
        for position, change in changes.items():
            cache = filled[position]
            if (resume := cache.rewind(change)) is None:
                empty.append(cache)
            else:
                starts[cache] = resume

        # A first guess is the fewest trades that could do. It shows how many more are needed.
        wanted = {cache: cache.size + 2 * LEAD_IN for cache in empty}
        failures: dict[EventCache, FitRefusedError] = {}
        while starts := starts | _reset(cursor, wanted, self._until):
            failures |= self._extend(cursor, starts)
            short = [
                cache for cache in starts if cache not in failures and not cache.covers_window()
            ]
            wanted = {
                cache: max(cache.trades_wanted(), 2 * wanted.get(cache, 0)) for cache in short
            }
            starts = {}

        revision = current_revision(cursor)
        for cache in caches:
            cache.revision = None
            if cache not in failures:
                cache.trim()
                cache.revision = revision
        return failures

    def _extend(
        self, cursor: Cursor, starts: Mapping[EventCache, int]
    ) -> dict[EventCache, FitRefusedError]:
        caches, failures = list(starts), {}
        symbols, margin = (
            [cache.symbol for cache in caches],
            max(cache.rules.margin for cache in caches),
        )
        reads = frozenset[str]().union(*(cache.rules.reads for cache in caches))
        for stretch in scan_trades(
            cursor, self._store.data_dir, symbols, [*starts.values()], margin, reads, self._until
        ):
            cache = caches[stretch.request]
            try:
                if isinstance(stretch.trades, TickspillError):
                    raise stretch.trades
                cache.extend(stretch.trades, stretch.start, stretch.stop)
            except TickspillError as error:
                failures[cache] = refusal(error, cache.symbol)
        return failures


def _reset(cursor: Cursor, wanted: Mapping[EventCache, int], until: int) -> dict[EventCache, int]:
    """Empty each cache, to take about that many of its latest trades. Return their starts."""
    if not wanted:
        return {}
    hours = read_hours(cursor, [cache.symbol for cache in wanted], [DISTANT_PAST] * len(wanted))
    hours = hours_between(hours, DISTANT_PAST, until)
    for request, (cache, trades) in enumerate(wanted.items()):
        own = hours.filter(pl.col("request") == request)
        spare = own["trades"].cum_sum(reverse=True).to_numpy() - trades
        if not cache.size or not (spare > 0).any():
            cache.reset(DISTANT_PAST)
            continue
        hour = int(np.count_nonzero(spare > 0)) - 1
        first, last, held = own.select("first", "last", "trades").row(hour)
        cache.reset((first + (last - first) * int(spare[hour]) // held) // MINUTE * MINUTE)
    return {cache: cache.start for cache in wanted}
