"""One target's sums by cell, kept in a scratch file so that a refit reads only what changed."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import polars as pl

from tickspill.core.arrays import Bools, Ints
from tickspill.core.cleaning import CLEANING_MARGIN
from tickspill.core.lead_lag.cells import Sums, sum_cells, sums_type
from tickspill.core.lead_lag.lags import even_lags, log_lags, longest_return
from tickspill.core.lead_lag.ticks import Ticks, cleaned_ticks
from tickspill.core.sessions import sessions_between
from tickspill.core.trades import MINUTE, SECOND
from tickspill.service.models.lead_lag.plugin import MOST_VENUES, LeadLagOptions
from tickspill.service.models.lead_lag.window import Window

# Gives each symbol's trades from one time to another, as `read_prices` does.
Reader = Callable[[Sequence[str], int, int], Mapping[str, pl.DataFrame]]

_TRADES_PER_READ = 1_000_000
_COUNTS = pl.Schema({"cell": pl.Int64(), "venue": pl.String(), "trades": pl.Int64()})


class CellCache:
    """The series are two symbols, or some venues of one. `sums` has a row for each pair of them.

    It starts empty. `load` fills it from its file, and `save` writes it there.
    """

    sums: Sums
    _cells: Ints

    def __init__(
        self, calendars: Mapping[str, str], options: LeadLagOptions, window: Window
    ) -> None:
        """`calendars` has the target's symbols, in order."""
        self._calendars, self.options, self._window = calendars, options, window
        longest = round(options.max_lag * SECOND)
        step = round((options.step or 0) * SECOND)
        self.lags = even_lags(longest, step) if step else log_lags(longest)
        self._longest_lag, self._reach = int(self.lags[-1]), longest_return(self.lags)
        self._margin = CLEANING_MARGIN if options.cleaning == "standard" else 0
        self._counts = pl.DataFrame(schema=_COUNTS)  # of every venue, to find the busiest
        self._reset(options.venues)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        first, *others = self._calendars
        names = [first, *others] if others else [f"{first}@{venue}" for venue in self.venues]
        return list(combinations(names, 2))

    def load(self, path: Path) -> None:
        with np.load(path) as file:
            if file["width"] == self._window.width:
                self.venues = tuple(file["venues"].tolist())
                self._cells, self.sums = file["cells"], file["sums"]
                self._counts = pl.DataFrame([file[name] for name in _COUNTS], _COUNTS, orient="col")

    def save(self, path: Path) -> None:
        counts = self._counts.to_dict(as_series=False)
        with path.open("wb") as file:
            np.savez(
                file,
                width=self._window.width,
                venues=self.venues,
                cells=self._cells,
                sums=self.sums,
                cell=counts["cell"],
                venue=counts["venue"],
                trades=counts["trades"],
            )

    def forget(self, changes: Iterable[tuple[int, int]]) -> None:
        """Drop the cells that trades between these pairs of times can alter, and the old ones."""
        spans = [(first - self._margin, last + self._margin) for first, last in changes]
        # First those that hold the changes, so that the ticks that are still known are true.
        self._keep(~self._touched(spans))
        lag = self._longest_lag
        wider = [(self._back(a) - lag, self._ahead(self._ahead(b) + lag)) for a, b in spans]
        self._keep(~self._touched(wider) & np.isin(self._cells, self._window.cells))

    def fill(self, read: Reader) -> None:
        for cells in self._missing_runs():
            self._add(cells, read)
        if len(self._calendars) == 1 and (venues := self._busiest()) != self.venues:
            self._reset(venues)
            for cells in self._missing_runs():
                self._add(cells, read)

    def trades_by_venue(self) -> dict[str, int]:
        """In the window, the busiest first."""
        totals = self._counts.group_by("venue").agg(pl.sum("trades"))
        return dict(totals.sort(-pl.col("trades"), "venue").rows())

    def _busiest(self) -> tuple[str, ...]:
        if self.options.venues:
            return self.options.venues
        # A venue keeps its place until another has twice its trades, as a change reads them all.
        trades = self.trades_by_venue()
        ranked = sorted(trades, key=lambda venue: -trades[venue] * (1 + (venue in self.venues)))
        return tuple(sorted(ranked[:MOST_VENUES]))

    def _reset(self, venues: tuple[str, ...]) -> None:
        self.venues = venues
        self._cells = np.empty(0, np.int64)
        self.sums = np.empty((len(self.pairs), 0), sums_type(len(self.lags)))
        self._counts = self._counts.clear()

    def _keep(self, kept: Bools) -> None:
        self._cells, self.sums = self._cells[kept], self.sums[:, kept]
        self._counts = self._counts.filter(np.isin(self._counts["cell"].to_numpy(), self._cells))

    def _touched(self, spans: Iterable[tuple[int, int]]) -> Bools:
        touched = np.zeros(len(self._cells), dtype=bool)
        for first, last in spans:
            touched |= (self._cells <= last) & (self._cells + self._window.width > first)
        return touched

    def _back(self, time: int) -> int:
        """A time at or before the start of any series' return that reaches `time`."""
        known = np.where(self.sums["first"] <= self.sums["last"], self._ends(), time)
        starts = known.max(axis=(0, 2), where=known < time, initial=time - self._reach)
        return int(starts.min(initial=time))

    def _ahead(self, time: int) -> int:
        """A time at or after the end of any series' return that begins by `time`."""
        known = np.where(self.sums["first"] <= self.sums["last"], self._ends(), time)
        ends = known.min(axis=(0, 2), where=known > time, initial=time + self._reach)
        return int(ends.max(initial=time))

    def _ends(self) -> Ints:
        """The ticks that are known without a read: (first and last, pairs, cells, 2)."""
        return np.stack([self.sums["first"], self.sums["last"]])

    def _missing_runs(self) -> Iterator[Ints]:
        """Runs of cells, each near enough together and small enough to read at once."""
        window = self._window
        missing = np.flatnonzero(~np.isin(window.cells, self._cells))
        begin = 0
        for at in range(1, len(missing) + 1):
            if (
                at == len(missing)
                or missing[at] != missing[at - 1] + 1
                or window.cells[missing[at]] - window.cells[missing[at - 1]] - window.width
                > self._reach
                or window.trades[missing[at]] - window.trades[missing[begin]] > _TRADES_PER_READ
            ):
                yield window.cells[missing[begin:at]]
                begin = at

    def _add(self, cells: Ints, read: Reader) -> None:
        width = self._window.width
        start = self._back(self._back(int(cells[0])) - self._longest_lag) - self._margin
        needed = int(cells[-1]) + width + self._longest_lag
        # Each series' return across that time is needed too, and most end within a minute.
        for wait in (MINUTE, self._reach):
            stop = needed + wait + self._margin
            trades = read(list(self._calendars), start, stop)
            series = list(self._ticks(trades, start, stop))
            settled = (np.searchsorted(times, [needed, needed + wait]) for times, *_ in series)
            if stop > self._window.last_trade or all(first < last for first, last in settled):
                break
        sums = np.empty((len(self.pairs), len(cells)), self.sums.dtype)
        for row, (a, b) in enumerate(combinations(series, 2)):
            sums[row] = sum_cells(a, b, self.lags, cells, width)
        place = int(np.searchsorted(self._cells, cells[0]))
        self._cells = np.insert(self._cells, place, cells)
        self.sums = np.concatenate([self.sums[:, :place], sums, self.sums[:, place:]], axis=1)
        if len(trades) == 1:
            (own,) = trades.values()
            counted = own.drop_nulls("venue").group_by(
                (pl.col("time") // width * width).alias("cell"), "venue"
            )
            counts = counted.agg(trades=pl.len().cast(pl.Int64))
            inside = pl.col("cell").is_in(cells.tolist())
            self._counts = pl.concat([self._counts, counts.filter(inside)])

    def _ticks(self, trades: Mapping[str, pl.DataFrame], start: int, stop: int) -> Iterator[Ticks]:
        for symbol, calendar in self._calendars.items():
            sessions, own = sessions_between(calendar, start, stop), trades[symbol]
            by_venue = [own.filter(pl.col("venue") == venue) for venue in self.venues]
            for part in by_venue if len(trades) == 1 else [own]:
                times, prices, flags = (column.to_numpy() for column in part.drop("venue"))
                yield cleaned_ticks(times, prices, flags, sessions, clean=bool(self._margin))
