"""The market of a group: the mean log volume of many stored symbols, kept between fits."""

import threading
from collections import OrderedDict, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.finishing import END_OF_TIME
from tickspill.core.bars.grid import Grid, grid_over
from tickspill.core.bars.series import PATTERN_SPAN
from tickspill.core.bars.size import DAILY
from tickspill.core.bars.trend import TREND_BARS
from tickspill.core.errors import FitRefusedError
from tickspill.core.leads.fit import FEWEST_FOR_A_MARKET
from tickspill.core.leads.market import market_totals, without_time_of_day
from tickspill.core.trades import DAY
from tickspill.storage.bars.live import Follower, live_bars
from tickspill.storage.bars.reading import read_volumes
from tickspill.storage.bars.refresh import refresh_bars, symbols_to_refresh
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import read_calendars, unknown_symbol

_LEAST_COVER = 0.8  # of a group's bars; the others cost it terms
_CELLS = 1_000_000  # symbols times bars, read at once
_MOST_KEPT = 16


@dataclass(frozen=True)
class Market:
    """A log volume for each of a group's bars, NaN where too few symbols have one."""

    logs: Floats
    symbols: int  # in the median bar


def read_market(
    store: Store, group: Collection[str], bar: str, times: Ints, named: Sequence[str] = ()
) -> Market | None:
    """Of the `named` symbols, or else of all that share a calendar with the group.

    None if the store has no market to add to what the group's own symbols give.
    """
    with store.reading() as cursor:
        calendars = read_calendars(cursor)
    if unknown := [symbol for symbol in named if symbol not in calendars]:
        raise FitRefusedError(f"the market names an {unknown_symbol(unknown[0], calendars)}")
    own = {calendars.get(symbol) for symbol in group}
    members = named or [symbol for symbol in calendars if calendars[symbol] in own]
    if not named and len(members) <= len(group):
        return None
    by_calendar = defaultdict(list)
    for symbol in members:
        by_calendar[calendars[symbol]].append(symbol)
    sums, counts = sum(
        store.cache(_Markets).read(store, _Key(calendar, bar, tuple(symbols)), times)
        for calendar, symbols in by_calendar.items()
    ) + np.zeros((2, len(times)))
    covered = counts >= (1 if named else FEWEST_FOR_A_MARKET)
    if covered.mean() >= _LEAST_COVER and (named or counts.max() > len(group)):
        # Rounded, because where a read began changes the last digits, and so would the digest.
        logs = np.round(sums / np.where(covered, counts, np.nan), 7)
        return Market(logs, int(np.median(counts)))
    if named:
        raise FitRefusedError(
            f"the market ({', '.join(named[:5])}) has {covered.sum():,} of the {len(times):,} "
            f"{bar} bars, and needs {_LEAST_COVER:.0%}: import more of it, or name other symbols"
        )
    return None


@dataclass(frozen=True)
class _Key:
    calendar: str
    bar: str
    symbols: tuple[str, ...]


class _Markets:
    """One store's markets. All groups share them, so a new bar is read once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: OrderedDict[_Key, _Totals] = OrderedDict()

    def read(self, store: Store, key: _Key, times: Ints) -> Floats:
        with self._lock:
            totals = self._kept.setdefault(key, _Totals(key))
            self._kept.move_to_end(key)
            if len(self._kept) > _MOST_KEPT:
                self._kept.popitem(last=False)
            return totals.at(store, times)


class _Totals:
    """The sum and the count of one market's log volumes, in each bar that has been read."""

    def __init__(self, key: _Key) -> None:
        self._key = key
        self._follower = Follower()
        self._times: Ints = np.empty(0, dtype=np.int64)
        self._ends = self._times
        self._totals = np.empty((2, 0))

    def at(self, store: Store, times: Ints) -> Floats:
        """(2, T), with the time of day taken out of the sums. Zero where there is no such bar."""
        key, found = self._key, np.zeros((2, len(times)))
        first = times[0] if key.bar == DAILY else min(times[0], times[-1] - PATTERN_SPAN)
        grid = _grid_with_trend(key, first, times)
        start, stop = np.searchsorted(grid.times, [first, times[-1] + 1])
        if start == stop:
            return found
        with store.reading() as cursor:
            stale = symbols_to_refresh(cursor, int(grid.ends[stop - 1])) & set(key.symbols)
        if stale:
            refresh_bars(store, sorted(stale))
        self._forget_changed(store)
        self._read_missing(store, grid, int(start), int(stop))
        sums, counts = np.zeros((2, len(grid.times)))
        places = np.searchsorted(self._times, grid.times[start:stop])
        sums[start:stop], counts[start:stop] = self._totals[:, places]
        if key.bar != DAILY:
            means = sums / np.where(counts > 0, counts, np.nan)
            sums = np.nan_to_num(without_time_of_day(means, grid)) * counts
        rows = np.minimum(np.searchsorted(grid.times, times), len(grid.times) - 1)
        return np.where(grid.times[rows] == times, [sums[rows], counts[rows]], found)

    def _forget_changed(self, store: Store) -> None:
        """A changed bar moves the trend of all that follow."""
        with live_bars(store) as (live, _):
            live.followers.add(self._follower)
            earliest, self._follower.earliest = self._follower.earliest, END_OF_TIME
        kept = np.searchsorted(self._ends, earliest, side="right")
        self._times, self._ends = self._times[:kept], self._ends[:kept]
        self._totals = self._totals[:, :kept]

    def _read_missing(self, store: Store, grid: Grid, start: int, stop: int) -> None:
        key = self._key
        missing = start + np.flatnonzero(
            ~np.isin(grid.times[start:stop], self._times, assume_unique=True)
        )
        step = max(_CELLS // len(key.symbols), TREND_BARS) if key.bar != DAILY else 2 * TREND_BARS
        while len(missing):
            rows, missing = np.split(missing, [np.searchsorted(missing, missing[0] + step)])
            low, high = max(rows[0] - TREND_BARS, 0), rows[-1] + 1
            volumes = read_volumes(store, key.symbols, key.calendar, key.bar, grid[low:high])
            totals = market_totals(volumes, high - low)
            places = np.searchsorted(self._times, grid.times[rows])
            self._times = np.insert(self._times, places, grid.times[rows])
            self._ends = np.insert(self._ends, places, grid.ends[rows])
            self._totals = np.insert(self._totals, places, totals[:, rows - low], axis=1)


def _grid_with_trend(key: _Key, first: int, times: Ints) -> Grid:
    """The calendar's bars, from a whole trend before `first` to the day after the `times`."""
    behind = 2 * DAY
    while True:
        days = np.append(np.arange(first - behind, times[0], DAY), times)
        grid = grid_over([key.calendar], key.bar, days)
        if np.searchsorted(grid.times, first) >= TREND_BARS or behind > 2 * TREND_BARS * DAY:
            return grid
        behind *= 4
