"""Arrays of symbols by bars that are kept between reads, and loaded only where they lack."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tickspill.core.arrays import Ints
from tickspill.core.bars.grid import Grid, day_of, grid_of, shared_sessions
from tickspill.core.bars.panel import TRADES, Arrays, cells_of
from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.trades import DAY, MINUTE
from tickspill.storage.bars.catalogue import Catalogue
from tickspill.storage.db.frames import Cursor

LOAD_CELLS = 3_000_000  # symbols times stored bars, in one query
_DAILY_PAGE = 256 * DAY


@dataclass(frozen=True)
class Layout:
    """Bars of size `bar` over the hours that some calendars share, made from one source."""

    hours: frozenset[str]
    bar: str
    source: str

    @cached_property
    def part(self) -> str:
        """The size of the stored bars."""
        return "1m" if self.source == TRADES else self.source

    def grid(self, first_day: int, last_day: int, size: str | None = None) -> Grid:
        return grid_of(shared_sessions(self.hours, first_day, last_day), size or self.bar)


# Reads some symbols' arrays for some rows of a grid, which reaches beyond them on both sides.
Loader = Callable[[Cursor, Ints, Grid, slice], Arrays]


class Page:
    """The bars of a few days. It has a row only for the symbols that have something there."""

    def __init__(self, grid: Grid, blanks: Mapping[str, np.generic]) -> None:
        self.times, self.start, self.end = grid.times.copy(), grid.starts[0], grid.ends[-1]
        self.used_at = time.monotonic()
        self.numbers = np.empty(0, dtype=np.int64)
        self.arrays = {name: np.full((0, len(self.times)), blank) for name, blank in blanks.items()}
        self._blanks, self._order = blanks, self.numbers

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(array[: len(self.numbers)].nbytes for array in self.arrays.values())

    def rows_of(self, numbers: Ints) -> Ints:
        """Each symbol's row, or -1."""
        if not len(self.numbers):
            return np.full(len(numbers), -1)
        places = np.searchsorted(self.numbers, numbers, sorter=self._order)
        rows = self._order[np.minimum(places, len(self.numbers) - 1)]
        return np.where(self.numbers[rows] == numbers, rows, -1)

    def write(self, numbers: Ints, columns: slice, values: Arrays) -> None:
        rows = self.rows_of(numbers)
        if (rows < 0).any():
            filled = np.zeros(len(numbers), dtype=np.bool_)
            for name, array in values.items():
                filled |= (~np.isnan(array) if np.isnan(self._blanks[name]) else array).any(axis=1)
            self._add(numbers[filled & (rows < 0)])
            rows = self.rows_of(numbers)
        held = slice(None) if (rows >= 0).all() else rows >= 0
        for name, array in values.items():
            self.arrays[name][rows[held], columns] = array[held]

    def clear(self, numbers: Ints) -> None:
        rows = self.rows_of(numbers)
        for name, array in self.arrays.items():
            array[rows[rows >= 0]] = self._blanks[name]

    def _add(self, numbers: Ints) -> None:
        old, new = len(self.numbers), len(self.numbers) + len(numbers)
        for name, array in self.arrays.items():
            if new > len(array):  # room to spare, which takes no memory until it is written
                self.arrays[name] = np.empty((max(new, 2 * old), len(self.times)), array.dtype)
                self.arrays[name][:old] = array[:old]
            self.arrays[name][old:new] = self._blanks[name]
        self.numbers = np.append(self.numbers, numbers)
        self._order = np.argsort(self.numbers)


class Layer:
    """Some arrays of one `Layout`, in pages. Each symbol's are right over one span of time.

    `blanks` names the arrays, and gives their type and their value where there is no bar. A change
    to a stored bar bears on those up to `reach` after it. With `whole_days` it bears on the earlier
    ones of its session too.
    """

    def __init__(
        self,
        layout: Layout,
        catalogue: Catalogue,
        load: Loader,
        blanks: Mapping[str, np.generic],
        *,
        reach: int = 0,
        whole_days: bool = False,
    ) -> None:
        self.layout = layout
        self.pages: dict[int, Page] = {}
        self._catalogue, self._load, self._blanks = catalogue, load, blanks
        self._reach, self._whole_days = reach, whole_days
        self._spans = np.empty((2, 0), dtype=np.int64)
        daily = layout.bar == DAILY
        self._page_length = _DAILY_PAGE if daily else max(bar_minutes(layout.bar) // 4, 1) * DAY

    def fill(
        self, cursor: Cursor, numbers: Ints, first_day: int, last_day: int
    ) -> list[tuple[Grid, slice]]:
        """Load what these days lack. Return the rows of each stretch that may hold bars."""
        stretches, covered, length = [], None, self._page_length
        # A session may begin or end on a neighbouring UTC day.
        around = first_day - DAY, last_day + 2 * DAY
        for start, end in self._catalogue.stretches(self.layout.source, numbers, *around):
            pages = (day_of(start) - DAY) // length, (day_of(end) + DAY) // length + 1
            grid = self.layout.grid(pages[0] * length - DAY, pages[1] * length)
            rows = grid.touching(start, end)
            low, high = np.searchsorted(grid.days, [first_day, last_day + DAY]).tolist()
            rows = slice(max(rows.start, low), min(rows.stop, high))
            if rows.start < rows.stop:
                # Between two stretches there is nothing to load, so one span covers both.
                start = int(grid.starts[rows.start]) if covered is None else covered
                covered = int(grid.ends[rows.stop - 1])
                self._cover(cursor, numbers, grid, rows, start, covered)
                stretches.append((grid, rows))
        return stretches

    def gather(self, numbers: Ints, grid: Grid) -> Arrays:
        """A copy of what is held for these symbols and bars."""
        shape = len(numbers), len(grid.times)
        values = {name: np.empty(shape, blank.dtype) for name, blank in self._blanks.items()}
        for key, given in self._by_page(grid):
            page = self.pages.get(key)
            rows = page.rows_of(numbers) if page else np.full(len(numbers), -1)
            if page and (rows >= 0).any():
                page.used_at = time.monotonic()
                cells = cells_of(
                    np.maximum(rows, 0), np.searchsorted(page.times, grid.times[given])
                )
                for name, array in values.items():
                    array[:, given] = page.arrays[name][cells]
            if (rows < 0).any():
                for name, array in values.items():
                    array[rows < 0, given] = self._blanks[name]
        return values

    def invalidate(self, numbers: Ints, firsts: Ints, lasts: Ints) -> None:
        """Something changed for each of these symbols, from its first time to its last."""
        starts, ends = self._spans_for(numbers)
        felt = lasts >= starts[numbers] - self._reach
        np.minimum.at(ends, numbers[felt], firsts[felt])

    def reset(self, numbers: Ints) -> None:
        self._spans_for(numbers)[:, numbers] = 0
        for page in self.pages.values():
            page.clear(numbers)

    def drop(self, key: int) -> None:
        """Free a page. A span that reached into it now starts after it."""
        page = self.pages.pop(key)
        starts, ends = self._spans
        inside = page.numbers[ends[page.numbers] > page.start]
        starts[inside] = np.maximum(starts[inside], page.end)

    def _spans_for(self, numbers: Ints) -> Ints:
        if (lacking := numbers.max(initial=-1) + 1 - self._spans.shape[1]) > 0:
            self._spans = np.pad(self._spans, ((0, 0), (0, lacking)))
        return self._spans

    def _cover(
        self, cursor: Cursor, numbers: Ints, grid: Grid, rows: slice, start: int, end: int
    ) -> None:
        """Extend each symbol's span over [start, end), or move it there if it lies apart."""
        spans = self._spans_for(numbers)
        starts, ends = spans[:, numbers]
        apart = (starts >= ends) | (starts > end) | (ends < start)
        starts[apart] = ends[apart] = start
        if (early := starts > start).any():
            stop = np.searchsorted(grid.starts, starts[early].max())
            self._read(cursor, numbers[early], grid, slice(rows.start, min(stop, rows.stop)))
        # Symbols that lack about as much share a query, so a late trade costs only its own symbol.
        firsts = np.maximum(np.searchsorted(grid.ends, ends, side="right"), rows.start)
        lateness = np.log2(np.maximum(rows.stop - firsts, 0) // 16 + 1).astype(int) // 2
        lateness[(ends >= end) | (firsts >= rows.stop)] = -1
        for kind in np.unique(lateness[lateness >= 0]):
            alike = lateness == kind
            self._read(cursor, numbers[alike], grid, slice(firsts[alike].min(), rows.stop))
        spans[:, numbers] = np.minimum(starts, start), np.maximum(ends, end)

    def _read(self, cursor: Cursor, numbers: Ints, grid: Grid, rows: slice) -> None:
        if rows.start >= rows.stop:
            return
        days, low, high = grid.days, rows.start, rows.stop
        if self._whole_days:
            low, high = np.searchsorted(days, [days[low], days[high - 1] + DAY]).tolist()
        length = DAY if self.layout.part == DAILY else bar_minutes(self.layout.part) * MINUTE
        batch = max(LOAD_CELLS * length // DAY, 1)
        if self.layout.source == DAILY:
            # These are stored by symbol, and smaller reads reuse the memory of the one before.
            batch = max(LOAD_CELLS // 3 // (high - low), 1)
        for chosen in (numbers[n : n + batch] for n in range(0, len(numbers), batch)):
            step = max(LOAD_CELLS // len(chosen) * length // DAY, 1) * DAY
            cuts = np.searchsorted(days, range(int(days[low]), int(days[high - 1]) + 1, step)[1:])
            for first, stop in pairwise(np.unique([low, *cuts, high]).tolist()):
                values = self._load(cursor, chosen, grid, slice(first, stop))
                self._write(chosen, grid, slice(first, stop), values)

    def _write(self, numbers: Ints, grid: Grid, rows: slice, values: Arrays) -> None:
        length = self._page_length
        for key, given in self._by_page(grid[rows]):
            low, high = np.searchsorted(grid.days, [key * length, (key + 1) * length]).tolist()
            if key not in self.pages:
                self.pages[key] = Page(grid[low:high], self._blanks)
            columns = slice(rows.start + given.start - low, rows.start + given.stop - low)
            own = {name: array[:, given] for name, array in values.items()}
            self.pages[key].write(numbers, columns, own)

    def _by_page(self, grid: Grid) -> Iterator[tuple[int, slice]]:
        keys = grid.days // self._page_length
        firsts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1)).tolist()
        for first, stop in pairwise([*firsts, len(keys)]):
            yield int(keys[first]), slice(first, stop)
