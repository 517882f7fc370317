"""The live panel: the store's bars as arrays, which every model of bars reads.

For each calendar, bar size and source it keeps a layer of values, and one of the bars that hold an
outage. The latter is judged from a third, of the minutes in which each symbol traded. After the
first read, only what the change log names is read again.
"""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np

from tickspill.core.arrays import Bools, Ints
from tickspill.core.bars.aggregate import DETAILS, add_up, auctions_of, details_of, overlapped
from tickspill.core.bars.finishing import END_OF_TIME
from tickspill.core.bars.grid import AUCTION_DELAY, Grid, shared_sessions
from tickspill.core.bars.outages import HABIT, find_gaps, find_outages
from tickspill.core.bars.panel import TRADES, Arrays
from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.trades import DAY, MINUTE
from tickspill.storage.bars.catalogue import Catalogue, members_of
from tickspill.storage.bars.layer import Layer, Layout
from tickspill.storage.db.frames import Cursor, between, read_frame
from tickspill.storage.db.store import Store

MOST_BYTES = 512 * 2**20  # beyond this, the oldest days are read again each time
_IDLE_SECONDS = 3 * 3600  # after which days that no model reads are freed

_MISSING, _NOTHING = np.float64(np.nan), np.float64(0)
_STORED, _TRADED, _LOST = 1, 2, 4  # what is marked of each stored bar


class Follower:
    """Hears of the earliest change to any bar, for something that is worked out from them."""

    def __init__(self) -> None:
        self.earliest = END_OF_TIME


class LiveBars:
    """One for each store. Use it only within `live_bars`, which holds its lock."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.catalogue = Catalogue()
        self.followers: WeakSet[Follower] = WeakSet()
        self.writes_seen = -1
        self.upheavals = 0  # looks that found more than new trades: an import, a correction
        self._layers: dict[tuple[str, Layout], Layer] = {}
        # By layout and symbol, the last minute and the progress with which outages were judged.
        self._progress: dict[Layout, Ints] = {}

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(page.size for layer in self._layers.values() for page in layer.pages.values())

    def catch_up(self, cursor: Cursor) -> None:
        changes = self.catalogue.catch_up(cursor)
        numbers, firsts, lasts = changes.minutes
        firsts = firsts - AUCTION_DELAY
        for layer in self._layers.values():
            if len(changes.reset):
                layer.reset(changes.reset)
            if len(numbers) and layer.layout.source == TRADES:
                layer.invalidate(numbers, firsts, lasts)
        self.upheavals += not changes.only_trades
        earliest = -END_OF_TIME if len(changes.reset) else int(firsts.min(initial=END_OF_TIME))
        for follower in self.followers:
            follower.earliest = min(follower.earliest, earliest)

    def trim(self) -> None:
        """Free idle pages, and then the oldest of the largest layer until the rest fit."""
        idle, sizes = time.monotonic() - _IDLE_SECONDS, {}
        for layer in self._layers.values():
            for key in [key for key, page in layer.pages.items() if page.used_at < idle]:
                layer.drop(key)
            sizes[layer] = sum(page.size for page in layer.pages.values())
        while sum(sizes.values()) > MOST_BYTES:
            layer = max(sizes, key=sizes.__getitem__)
            sizes[layer] -= layer.pages[min(layer.pages)].size
            layer.drop(min(layer.pages))

    def values(self, layout: Layout, *, detail: bool = False) -> Layer:
        """`close` and `volume`, and what else the source and the market call for.

        An exchange's trades have `auction`, the volume of closing prints after the session. An
        import has `spoilt`, for the bars that one of its parts straddles.
        """
        if layout.source == DAILY:  # a daily bar counts on its date, whatever the calendar says
            layout = Layout(frozenset([ALWAYS_OPEN]), DAILY, DAILY)
        shuts, detail = layout.hours != {ALWAYS_OPEN}, detail and layout.part != layout.bar
        blanks: dict[str, np.generic] = {"close": _MISSING, "volume": _NOTHING}
        if shuts and layout.bar != DAILY:
            blanks["open"] = _MISSING
        if shuts and layout.source == TRADES:
            blanks["auction"] = _NOTHING
        if layout.source not in (TRADES, DAILY):
            blanks["spoilt"] = np.False_
        if detail:
            blanks |= dict.fromkeys(DETAILS, np.float32(np.nan))
        load = partial(_load_values, self.catalogue, layout, frozenset(blanks))
        return self._layer("details" if detail else "values", layout, load, blanks, MINUTE)

    def outages(self, layout: Layout, numbers: Ints, progress: Ints | None = None) -> Layer:
        """`partial`. For trades, `progress` has two rows: `Progress.last_minute` and `through`."""
        load = partial(self._load_outages, layout)
        layer = self._layer("outages", layout, load, {"partial": np.False_}, HABIT + 2 * DAY)
        if progress is not None:
            judged = self._progress.get(layout, np.empty((2, 0), dtype=np.int64))
            judged = np.pad(judged, ((0, 0), (0, len(self.catalogue.names) - judged.shape[1])))
            before = judged[:, numbers]
            moved = np.where(before == progress, END_OF_TIME, np.minimum(before, progress))
            layer.invalidate(
                numbers, moved.min(axis=0) - MINUTE, np.full(len(numbers), END_OF_TIME)
            )
            judged[:, numbers], self._progress[layout] = progress, judged
        return layer

    def _layer(
        self,
        kind: str,
        layout: Layout,
        load: Callable[[Cursor, Ints, Grid, slice], Arrays],
        blanks: Mapping[str, np.generic],
        reach: int = 0,
    ) -> Layer:
        if (kind, layout) not in self._layers:
            self._layers[kind, layout] = Layer(
                layout, self.catalogue, load, blanks, reach=reach, whole_days=kind == "outages"
            )
        return self._layers[kind, layout]

    def _load_outages(
        self, layout: Layout, cursor: Cursor, numbers: Ints, grid: Grid, rows: slice
    ) -> Arrays:
        first_day, last_day = int(grid.days[rows.start]), int(grid.days[rows.stop - 1])
        fine = replace(layout, bar=layout.part)
        load = partial(_load_marks, self.catalogue, fine)
        layer = self._layer("marks", fine, load, {"marks": np.uint8(0)})
        if layout.source == TRADES:
            last, through = self._progress[layout][:, numbers]
            telling = np.full(len(numbers), _TRADED, dtype=np.uint8)
        else:
            sources = [self.catalogue.sources(number)[layout.source] for number in numbers]
            first, last = np.array([(own.first, own.last) for own in sources]).T
            telling = np.where([own.has_volume for own in sources], _TRADED, _STORED).astype("u1")

        def read(chosen: Ints, since: int) -> tuple[Grid, Bools, Arrays]:
            parts = fine.grid(since, last_day)
            layer.fill(cursor, numbers[chosen], since, last_day)
            values = layer.gather(numbers[chosen], parts)
            traded = (values["marks"] & telling[chosen, None]).astype(np.bool_)
            # Trades that are stamped ahead of the clock do not count yet.
            tail = np.searchsorted(parts.starts, last[chosen].min())
            traded[:, tail:] &= parts.starts[tail:] <= last[chosen, None]
            return parts, traded, values

        def history(chosen: Ints) -> tuple[Grid, Bools]:
            return read(chosen, first_day - HABIT)[:2]

        parts, traded, values = read(np.arange(len(numbers)), first_day)
        if layout.source == TRADES:
            lost = (values["marks"] & _LOST).astype(np.bool_)
            marked = find_outages(parts, traded, lost, last, through, history)
        else:
            marked = find_gaps(parts, traded, history)
            marked |= (parts.starts < first[:, None]) | (parts.starts > last[:, None])
        return {"partial": _in_any_part(marked, np.searchsorted(parts.starts, grid.starts[rows]))}


@contextmanager
def live_bars(store: Store, *, again: bool = False) -> Iterator[tuple[LiveBars, Cursor]]:
    """The store's panel, up to date with a new snapshot. Other readers of bars wait meanwhile.

    A reader that comes `again` has seen all that it must, so only a new write calls for a look.
    """
    live, writes = store.cache(LiveBars), store.writes
    with live.lock, store.reading() as cursor:
        if not again or writes != live.writes_seen:
            live.catch_up(cursor)
            live.writes_seen = writes
        try:
            yield live, cursor
        finally:
            live.trim()


class _Stored:
    """Some symbols' stored bars from `start` to `end`, and the place of each among the `parts`."""

    def __init__(
        self,
        catalogue: Catalogue,
        cursor: Cursor,
        numbers: Ints,
        source: str,
        parts: Grid,
        columns: str,
        margins: tuple[int, int] = (0, 0),
    ) -> None:
        start, end = int(parts.starts[0]) - margins[0], int(parts.ends[-1]) + margins[1] - 1
        if source == DAILY:
            table, stamp = "daily_bars", "date"
            where = f"date BETWEEN make_date({start // DAY}) AND make_date({end // DAY})"
        elif source == TRADES:
            table, stamp, where = "minute_bars", "minute", between("minute", start, end)
        else:
            table, stamp = "intraday_bars", "time"
            where = f"minutes = {bar_minutes(source)} AND {between('time', start, end)}"
        with members_of(cursor, (catalogue.names[number] for number in numbers.tolist())):
            self._frame = read_frame(
                cursor,
                f"SELECT member, {stamp} AS time, {columns} "
                f"FROM {table} JOIN members USING (symbol) WHERE {where}",
            )
        self.members, self.times = self["member"], self["time"]
        self._shape = len(numbers), len(parts.times)
        if source == DAILY:
            places, self.aligned = self.times - start // DAY, np.ones(len(self.times), np.bool_)
        else:
            # Each minute's part, if one starts with it. Looking up is far faster than searching.
            starting = np.full((end - start) // MINUTE + 1, -1)
            starting[(parts.starts - start) // MINUTE] = np.arange(len(parts.starts))
            places = starting[(self.times - start) // MINUTE]
            self.aligned = (places >= 0) & (parts.starts[places] == self.times)
        # Bars off the grid go to one spare cell.
        self._cells = np.multiply(self.members, len(parts.times), dtype=np.int64)
        self._cells += places
        if not self.aligned.all():
            self._cells[~self.aligned] = -1

    def __getitem__(self, name: str) -> Any:
        return self._frame[name].to_physical().to_numpy()

    def spread(self, name: str, blank: np.generic) -> Any:
        """A column as an array of symbols by parts."""
        cells = np.full(self._shape[0] * self._shape[1] + 1, blank)
        cells[self._cells] = self[name]
        return cells[:-1].reshape(self._shape)


def _load_marks(
    catalogue: Catalogue, layout: Layout, cursor: Cursor, numbers: Ints, grid: Grid, rows: slice
) -> Arrays:
    marks = f"{_TRADED} * (volume IS DISTINCT FROM 0)::INTEGER"
    if layout.source == TRADES:
        marks = f"{_TRADED} * (close IS NOT NULL OR volume > 0)::INTEGER"
        marks += f" + {_LOST} * (reports = 0)::INTEGER"
    columns = f"({_STORED} + {marks})::UTINYINT AS marks"
    stored = _Stored(catalogue, cursor, numbers, layout.source, grid[rows], columns)
    return {"marks": stored.spread("marks", np.uint8(0))}


def _load_values(
    catalogue: Catalogue,
    layout: Layout,
    wanted: frozenset[str],
    cursor: Cursor,
    numbers: Ints,
    grid: Grid,
    rows: slice,
) -> Arrays:
    source, bars, detail = layout.source, grid[rows], DETAILS[0] in wanted
    parts, lead = bars, 0
    if layout.part != layout.bar:
        parts = layout.grid(bars.days[0] - DAY, bars.days[-1], layout.part)
        inside = parts.touching(bars.starts[0], bars.ends[-1])
        # The details take the first return from the close of the part before.
        lead = int(detail and not parts.after_break[inside.start])
        parts = parts[inside.start - lead : inside.stop]
    columns, margins = ["close", "volume"], (0, 0)
    if detail or "open" in wanted:
        columns.append("open")
    if "auction" in wanted:
        columns, margins = [*columns, "auction_price", "auction_volume"], (0, AUCTION_DELAY)
    if "spoilt" in wanted:
        margins = bar_minutes(source) * MINUTE, 0
    stored = _Stored(catalogue, cursor, numbers, source, parts, ", ".join(columns), margins)

    closes, volumes = stored.spread("close", _MISSING), stored.spread("volume", _NOTHING)
    opens = stored.spread("open", _MISSING) if "open" in columns else closes
    before = closes[:, 0] if lead else np.full(len(numbers), np.nan)
    parts, own = parts[lead:], (opens[:, lead:], closes[:, lead:], volumes[:, lead:])
    firsts = np.searchsorted(parts.starts, bars.starts)
    values: Arrays = dict(zip(("open", "close", "volume"), add_up(firsts, *own), strict=True))
    if detail:
        for name, array in details_of(parts, firsts, *own, before).items():
            values[name] = np.where(np.isnan(values["close"]), np.nan, array)
    if "auction" in wanted:
        prices, sizes = stored["auction_price"], stored["auction_volume"]
        prints = np.flatnonzero(~stored.aligned & (~np.isnan(prices) | (sizes > 0)))
        prints = prints[grid.locate(stored.times[prints]) < 0]
        given = stored.members[prints], stored.times[prints], prices[prints], sizes[prints]
        closing, values["auction"] = auctions_of(bars, grid.at_close[rows], len(numbers), *given)
        values["close"] = np.where(np.isnan(closing), values["close"], closing)
        values["open"] = np.where(np.isnan(values["open"]), closing, values["open"])
    if "spoilt" in wanted:
        values["spoilt"] = _in_any_part(_spoilt(catalogue, layout, numbers, parts, stored), firsts)
    return {name: values[name] for name in wanted}


def _spoilt(
    catalogue: Catalogue, layout: Layout, numbers: Ints, parts: Grid, stored: _Stored
) -> Bools:
    """The parts that an imported bar straddles, or in which it runs on past the shared hours."""
    length, astray = bar_minutes(layout.source) * MINUTE, ~stored.aligned
    spoilt = overlapped(parts, len(numbers), stored.members[astray], stored.times[astray], length)
    if (short := parts.ends - parts.starts < length).any():
        calendars = np.array([catalogue.calendars.get(catalogue.names[n], "") for n in numbers])
        for calendar in set(calendars) - {""}:
            closes = shared_sessions([calendar], parts.days[0] - DAY, parts.days[-1] + DAY).closes
            spoilt[calendars == calendar] |= short & ~np.isin(parts.ends, closes)
    return spoilt


def _in_any_part(marks: Bools, firsts: Ints) -> Bools:
    return marks if len(firsts) == marks.shape[1] else np.logical_or.reduceat(marks, firsts, axis=1)
