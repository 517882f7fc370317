"""A group's finished bars from the live panel: as little of their history as a window needs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cache
from typing import Self

import numpy as np
import polars as pl

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.finishing import END_OF_TIME, frontier_of
from tickspill.core.bars.grid import Grid, day_of, grid_of, shared_sessions
from tickspill.core.bars.panel import TRADES, Bars, Member, Panel, align
from tickspill.core.bars.series import PATTERN_SPAN, Window
from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.bars.trend import TREND_BARS, Detrend
from tickspill.core.bars.warnings import stamped_ahead
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import DAY, MINUTE
from tickspill.storage.bars.catalogue import Source
from tickspill.storage.bars.layer import Layout
from tickspill.storage.bars.live import LiveBars, live_bars
from tickspill.storage.bars.minutes import read_extents
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import unknown_symbol

_EXPORTED_AT_ONCE = 180 * DAY
_MINUTES_PER_CALENDAR_DAY = 250  # a first guess, from a stock exchange's week

Days = tuple[int, int]  # the first and the last
Splits = Mapping[str, Mapping[int, float]]  # each symbol's factors, by day


class GroupBars:
    """The bars of some symbols that are finished when it is made. Refresh their bars first."""

    def __init__(self, store: Store, symbols: Sequence[str], bar: str, watermark: int) -> None:
        self._store, self._bar = store, bar
        self.notes: tuple[str, ...] = ()  # on how its symbols were chosen
        with live_bars(store) as (live, cursor):
            catalogue = live.catalogue
            for symbol in symbols:
                if symbol not in catalogue.calendars:
                    raise unknown_symbol(symbol, catalogue.calendars)
            self.calendars = {symbol: catalogue.calendars[symbol] for symbol in symbols}
            numbers = catalogue.numbers(cursor, symbols).tolist()
            self._numbers = dict(zip(symbols, numbers, strict=True))
            stored = {name: dict(catalogue.sources(n)) for name, n in self._numbers.items()}
            self.extents = read_extents(cursor, [name for name in stored if TRADES in stored[name]])
            self._strays = {
                name: catalogue.strays(cursor, self._numbers[name]) for name in self.extents
            }
        self._markets = frozenset(self.calendars.values())
        self._progress = {name: extent.progress(watermark) for name, extent in self.extents.items()}
        frontier = cache(frontier_of)  # most symbols of a market have come equally far
        self.frontiers = {
            symbol: frontier(self._hours(symbol), bar, progress)
            for symbol, progress in self._progress.items()
        }
        self._imported: dict[str, dict[str, Source]] = {name: {} for name in stored}
        self._obstacles: dict[str, list[str]] = defaultdict(list)
        self._sort_imports(stored)
        self._days = {symbol: self._days_of(symbol) for symbol in stored}

    def among(self, symbols: Sequence[str]) -> Self:
        """The same bars of fewer symbols."""
        group = copy(self)
        group.calendars = {symbol: self.calendars[symbol] for symbol in symbols}
        group.extents = {name: self.extents[name] for name in symbols if name in self.extents}
        group.frontiers = {name: self.frontiers[name] for name in group.extents}
        return group

    def stored_days(self, symbol: str) -> Days:
        """Days between which all the symbol's bars lie. Refuse if nothing serves this size."""
        if days := self._days[symbol]:
            return days
        extent = self.extents.get(symbol)
        if extent and extent.ahead:
            raise FitRefusedError(stamped_ahead(symbol, extent.ahead))
        lacking = f"{symbol} has no {self._bar} bars"
        if obstacles := "; ".join(self._obstacles[symbol]):
            raise FitRefusedError(f"{lacking}: {obstacles}. Import shorter bars, or trades")
        bars = "imported bars" if self._bar == DAILY else "bars imported with --bar"
        raise FitRefusedError(f"{lacking}: they are made from trades, or from {bars}")

    def panel(
        self,
        window: Window,
        detrend: Detrend,
        splits: Splits,
        *,
        needs_volume: bool = True,
        detail: bool = False,
    ) -> tuple[Panel, slice]:
        """A panel that holds the window and all that its trends need, and the window's rows.

        Unless it `needs_volume`, a bar without any keeps its return. With `detail` the panel has
        what the shorter bars inside each one say.
        """
        oldest, newest = self._stored_days()
        first, last = self._first_guess(window, oldest, newest)
        behind = np.full(len(oldest), max(self._span(TREND_BARS), PATTERN_SPAN))
        ahead = np.full(len(oldest), self._span(TREND_BARS) if detrend == "centred" else 0)
        members, needed = self._members(splits), (first - int(oldest.min())) // DAY
        while True:
            starts = first - behind
            panel = self._align(members, starts, last + ahead, needs_volume, detail)
            rows, whole = window.rows(panel), panel.columns.whole
            early = whole[:, : rows.start].sum(axis=1) < TREND_BARS
            if rows.stop:
                early |= panel.days[rows.stop - 1] - PATTERN_SPAN <= starts
            early &= starts > oldest
            late = (ahead > 0) & (ahead < newest - last)
            late &= whole[:, rows.stop :].sum(axis=1) < TREND_BARS
            if not (early.any() or late.any()):
                return panel, rows
            # No further than the oldest bar, which keeps the times within their range.
            wider = np.minimum(3 * (behind // DAY) + (last - first) // DAY, needed)
            behind[early] = wider[early] * DAY
            ahead[late] *= 3

    def recent(
        self, window: Window, splits: Splits | None = None, *, detail: bool = False
    ) -> Panel:
        """The window's rows alone, for a model that needs no trend. It may have none.

        A bar with a price keeps its return, whatever its volume.
        """
        oldest, newest = self._stored_days()
        first, last = self._first_guess(window, oldest, newest)
        if window.first_day is not None:
            first -= self._span(1)  # for the close before the first bar
        elif window.length and self._bar != DAILY:
            # A day of a whole market is large, so count the bars of its sessions.
            grid = grid_of(shared_sessions(self._markets, first, last), self._bar)
            asked = (window.last_time, window.last_day and window.last_day + DAY)
            edge = min([self._last_time(), *(limit for limit in asked if limit is not None)])
            if (spare := np.searchsorted(grid.times, edge) - window.length - 3) > 0:
                first = int(grid.days[spare])
        members, count, step = self._members(splits or {}), len(oldest), DAY
        while True:
            panel = self._align(members, np.full(count, first), np.full(count, last), False, detail)
            rows = window.rows(panel)
            full = window.first_day is not None or 0 < window.length < rows.stop
            if full or first <= oldest.min():
                return panel.take(rows)
            first, step = max(first - step, int(oldest.min())), 4 * step

    def load(self, window: Window) -> None:
        """Read in one query the daily bars that `panel` will want for a few symbols at a time."""
        first, last = self._first_guess(window, *self._stored_days())
        daily = [self._numbers[name] for name in self.calendars if DAILY in self._imported[name]]
        if daily:
            with live_bars(self._store) as (live, cursor):
                layer = live.values(Layout(self._markets, DAILY, DAILY))
                layer.fill(cursor, np.array(daily), first - self._span(TREND_BARS), last)

    def stored(self, symbol: str, first_day: int, last_day: int) -> Iterator[pl.DataFrame]:
        """The bars of these days with their `source`, a stretch at a time.

        Each comes from the best source that has it whole, or else from the best that has it.
        """
        oldest, newest = self.stored_days(symbol)
        if extent := self.extents.get(symbol):
            oldest = min(oldest, day_of(extent.first_minute) - DAY)
        first_day, last_day = max(first_day, oldest), min(last_day, newest)
        for start in range(first_day, last_day + DAY, _EXPORTED_AT_ONCE):
            days = start, min(start + _EXPORTED_AT_ONCE - DAY, last_day)
            with live_bars(self._store) as (live, cursor):
                frames = [
                    _frame_of(piece)
                    for source in self._sources(symbol)
                    for piece in self._read(live, cursor, source, {0: symbol}, days, False)
                ]
            if frames:
                ranked = pl.concat(frames).sort("time", "partial", maintain_order=True)
                yield ranked.unique("time", keep="first", maintain_order=True)

    def _align(
        self, members: Sequence[Member], firsts: Ints, lasts: Ints, needs_volume: bool, detail: bool
    ) -> Panel:
        """Each member's bars from its first day to its last. Those that are alike share a read."""
        alike: dict[tuple[str, frozenset[str], int, int], dict[int, str]] = defaultdict(dict)
        for k, (first, last) in enumerate(zip(firsts.tolist(), lasts.tolist(), strict=True)):
            symbol = members[k].symbol
            for source in self._sources(symbol):
                if source == TRADES and members[k].strays:
                    first = max(first, self._strays[symbol][1] - DAY)
                alike[source, self._hours(symbol), first, last][k] = symbol
        with live_bars(self._store, again=True) as (live, cursor):
            pieces = [
                piece
                for key in sorted(alike, key=lambda key: _rank(key[0]))
                for piece in self._read(live, cursor, key[0], alike[key], key[2:], detail)
            ]
        return align(members, pieces, self._bar, needs_volume=needs_volume)

    def _read(
        self,
        live: LiveBars,
        cursor: Cursor,
        source: str,
        chosen: Mapping[int, str],
        days: Days,
        detail: bool,
    ) -> Iterator[Bars]:
        """The finished bars from one source of symbols with the same hours, by their places."""
        # A correction may have taken a source away since the group was made.
        sources = live.catalogue.sources
        chosen = {k: name for k, name in chosen.items() if source in sources(self._numbers[name])}
        if not chosen:
            return
        symbols = list(chosen.values())
        numbers = np.array([self._numbers[name] for name in symbols])
        layout = Layout(self._hours(symbols[0]), self._bar, source)
        layer, outages = live.values(layout, detail=detail), None
        if source == TRADES:
            progress = [self._progress[name] for name in symbols]
            reached = np.array([(own.last_minute, own.through) for own in progress]).T
            outages = live.outages(layout, numbers, reached)
        elif source != self._bar:
            outages = live.outages(layout, numbers)
        if outages:
            outages.fill(cursor, numbers, *days)
        for grid, rows in layer.fill(cursor, numbers, *days):
            bars = grid[rows]
            values = layer.gather(numbers, bars)
            if outages:
                values |= outages.gather(numbers, bars)
            if "spoilt" in values:
                values["partial"] = values.pop("spoilt") | values.get("partial", False)
            if "auction" in values:
                values["volume"] += values.pop("auction")
            if source == TRADES:
                edges = np.array([self.frontiers[name].finished_before for name in symbols])
                tail = np.searchsorted(bars.times, edges.min())
                values["close"][:, tail:][bars.times[tail:] >= edges[:, None]] = np.nan
            else:
                # Where no bar has any volume, it is unknown rather than nothing.
                unknown = [not self._imported[name][source].has_volume for name in symbols]
                values["volume"][unknown] = np.nan
            filled = _as_slice(np.logical_or.reduce(~np.isnan(values["close"])))
            if len(times := bars.times[filled]):
                values = {
                    name: array[:, filled]
                    if isinstance(filled, slice)
                    else array.take(filled, axis=1)
                    for name, array in values.items()
                }
                yield Bars(source, np.array(list(chosen)), times, values)

    def _sort_imports(self, stored: Mapping[str, Mapping[str, Source]]) -> None:
        """Find which of each symbol's imports serve this bar size, and why the others do not."""
        bar, phases = self._bar, cache(_phases)
        for symbol, sources in stored.items():
            for size, source in sources.items():
                if size == TRADES or (size == DAILY and bar != DAILY):
                    continue
                hours = self._hours(symbol)
                if not _serves(size, bar):
                    self._obstacles[symbol].append(
                        f"its imported {size} bars serve only {size}, its multiples and {DAILY}"
                    )
                elif size not in (DAILY, "1m") and phases(
                    hours, size, day_of(source.last)
                ).isdisjoint(source.phases):
                    self._obstacles[symbol].append(
                        f"its imported {size} bars do not start at the open of "
                        f"{' and '.join(sorted(hours))}, so they would have to be split"
                    )
                else:
                    self._imported[symbol][size] = source

    def _days_of(self, symbol: str) -> Days | None:
        days = []
        for size, source in self._imported[symbol].items():
            margin = 0 if size == DAILY else DAY  # a session may touch a neighbouring UTC day
            days += [day_of(source.first) - margin, day_of(source.last) + margin]
        extent = self.extents.get(symbol)
        if extent and extent.last_minute:
            first = max(day_of(extent.first_minute), self._strays[symbol][1])
            days += [first - DAY, day_of(extent.last_minute) + DAY]
        return (min(days), max(days)) if days else None

    def _sources(self, symbol: str) -> list[str]:
        """The best first."""
        imported = list(self._imported[symbol])
        return [*imported, TRADES] if symbol in self.extents else imported

    def _members(self, splits: Splits) -> list[Member]:
        members = []
        for symbol, calendar in self.calendars.items():
            own = splits.get(symbol, {})
            if (extent := self.extents.get(symbol)) is None:
                members.append(Member(symbol, calendar, splits=own))
                continue
            ends = (source.last + 1 for source in self._imported[symbol].values())
            edge = max([self.frontiers[symbol].finished_before, *ends])
            members.append(
                Member(symbol, calendar, edge, own, extent.ahead, self._strays[symbol][0])
            )
        return members

    def _stored_days(self) -> tuple[Ints, Ints]:
        oldest, newest = np.array([self.stored_days(symbol) for symbol in self.calendars]).T
        return oldest, newest

    def _last_time(self) -> int:
        """Of any stored bar."""
        imported = (own.last for name in self.calendars for own in self._imported[name].values())
        return max([*imported, *(extent.last_minute for extent in self.extents.values())])

    def _first_guess(self, window: Window, oldest: Ints, newest: Ints) -> Days:
        last = int(newest.max())
        self._check_hours(last)
        asked = (window.last_day, window.last_time)
        last = min([last, *(day_of(limit) + DAY for limit in asked if limit is not None)])
        earliest = min(int(oldest.min()), last)
        if window.first_day is not None:
            return max(min(window.first_day, last), earliest), last
        return (last - self._span(window.length) if window.length else earliest), last

    def _span(self, bars: int) -> int:
        """Roughly how long that many bars take."""
        days = 1.5 if self._bar == DAILY else bar_minutes(self._bar) / _MINUTES_PER_CALENDAR_DAY
        return min(int(bars * min(days, 1.5)) + 5, 20_000) * DAY

    def _hours(self, symbol: str) -> frozenset[str]:
        """Intraday bars cover the hours that the group shares, daily ones each symbol's own."""
        return frozenset([self.calendars[symbol]]) if self._bar == DAILY else self._markets

    def _check_hours(self, day: int) -> None:
        if self._bar == DAILY or len(self._markets) == 1:
            return
        if not len(shared_sessions(self._markets, day - 366 * DAY, day).opens):
            markets = ", ".join(f"{name} ({code})" for name, code in self.calendars.items())
            raise FitRefusedError(
                f'the markets of {markets} are never open at the same time: use bar = "1d"'
            )


def read_volumes(
    store: Store, symbols: Sequence[str], calendar: str, bar: str, grid: Grid
) -> list[Floats]:
    """A (bars, symbols) array for each source that has any, the best first. NaN is no volume.

    This is for averages over a whole market, so it takes no account of prices, splits, outages,
    closing auctions or unfinished bars.
    """
    found = []
    with live_bars(store) as (live, cursor):
        numbers = live.catalogue.numbers(cursor, symbols)
        stored = {source for n in numbers.tolist() for source in live.catalogue.sources(n)}
        for source in sorted((source for source in stored if _serves(source, bar)), key=_rank):
            layer = live.values(Layout(frozenset([calendar]), bar, source))
            if layer.fill(cursor, numbers, int(grid.days[0]), int(grid.days[-1])):
                volumes = layer.gather(numbers, grid)["volume"].T
                found.append(np.where(volumes > 0, volumes, np.nan))
    return found


def _serves(source: str, bar: str) -> bool:
    if source == TRADES or bar == DAILY:
        return True
    return source != DAILY and bar_minutes(bar) % bar_minutes(source) == 0


def _rank(source: str) -> int:
    """Imports come before trades, and longer bars before shorter ones."""
    if source == TRADES:
        return 0
    return -(DAY // MINUTE if source == DAILY else bar_minutes(source))


def _phases(calendars: frozenset[str], size: str, day: int) -> set[int]:
    """Where the bars of the year up to a day start: minutes since the epoch, modulo their size."""
    grid = grid_of(shared_sessions(calendars, day - 366 * DAY, day + DAY), size)
    return set(np.unique(grid.starts // MINUTE % bar_minutes(size)).tolist())


def _as_slice(chosen: Bools) -> Ints | slice:
    """The chosen places. They are a slice if they are adjacent, since that needs no copy."""
    places = np.flatnonzero(chosen)
    if len(places) and places[-1] - places[0] == len(places) - 1:
        return slice(places[0], places[-1] + 1)
    return places


def _frame_of(bars: Bars) -> pl.DataFrame:
    """Of one symbol."""
    values = {name: array[0] for name, array in bars.values.items()}
    columns = {"time": bars.times, "close": values["close"], "volume": values["volume"]}
    return pl.DataFrame(columns, nan_to_null=True).with_columns(
        partial=pl.Series(values.get("partial", np.zeros(len(bars.times), dtype=np.bool_))),
        source=pl.lit(TRADES if bars.source == TRADES else "imported"),
    )


def read_changed_times(cursor: Cursor, after: int) -> dict[str, tuple[int, int]]:
    """The first and last time at which each symbol's data changed after a revision.

    A change to anything but trades may bear on all times.
    """
    rows = cursor.execute(
        f"""
        SELECT symbol, min(first), max(last) FROM (
            SELECT symbol, epoch_ns(first_time) AS first, epoch_ns(last_time) AS last
            FROM trade_spans WHERE revision > $1
            UNION ALL SELECT symbol, 0, {END_OF_TIME} FROM symbol_changes WHERE revision > $1
        ) GROUP BY symbol
        """,
        [after],
    ).fetchall()
    return {symbol: (first, last) for symbol, first, last in rows}
