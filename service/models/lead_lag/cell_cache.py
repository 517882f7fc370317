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
from tickspill.service.models.lead_lag.plugin import MOST_VENUES, POOLED, LeadLagOptions
from tickspill.service.models.lead_lag.window import Window

# Gives each symbol's trades from one time to another, as `read_prices` does.
Reader = Callable[[Sequence[str], int, int], Mapping[str, pl.DataFrame]]

_TRADES_PER_READ = 1_000_000
_COUNTS = pl.Schema(
    {"cell": pl.Int64(), "symbol": pl.String(), "venue": pl.String(), "trades": pl.Int64()}
)
_UNNAMED = ""  # the venue of trades that have none
# US trades that are made off the exchanges are reported late, and are often the most numerous.
# This is their letter on the tape, their MICs, and Polygon's number with any facility's.
_OFF_EXCHANGE = r"^(D|XADF|FIN[CNRY]|FINRA|4(:\d+)?)$"
_LEAST_SHARE, _FEWEST_TRADES = 0.01, 200  # of each symbol, on a venue that they share


class CellCache:
    """The series are two symbols, or some venues of one. `sums` has a row for each pair of them.

    `venues` are those of the one symbol. For several, they are the one venue that is read, or none
    if all trades are. It starts empty. `load` fills it from its file, and `save` writes it there.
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
        named = () if options.venue in (None, POOLED) else (str(options.venue),)
        self._named = options.venues if len(calendars) == 1 else named
        self._reset(self._named)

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
                symbol=counts["symbol"],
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
        if (venues := self._busiest()) != self.venues:
            self._reset(venues)
            for cells in self._missing_runs():
                self._add(cells, read)

    def trades_by_venue(self) -> dict[str, int]:
        """In the window, the busiest first."""
        totals = self._counts.remove(venue=_UNNAMED).group_by("venue").agg(pl.sum("trades"))
        return dict(totals.sort(-pl.col("trades"), "venue").rows())

    def shared_venue(self) -> tuple[str, float] | None:
        """The venue of all that is read of several symbols, and its least share of one's trades."""
        if len(self._calendars) > 1:
            for venue, _, share in self._shared_venues().rows():
                if venue in self.venues or share == 1:
                    return venue, share
        return None

    def _shared_venues(self) -> pl.DataFrame:
        """Each venue that all the symbols have, with the least of their trades and shares on it."""
        totals = self._counts.group_by("symbol", "venue").agg(pl.sum("trades"))
        totals = totals.with_columns(share=pl.col("trades") / pl.sum("trades").over("symbol"))
        everywhere = pl.len().over("venue") == len(self._calendars)
        shared = totals.filter(everywhere, pl.col("venue") != _UNNAMED).group_by("venue")
        return shared.agg(pl.min("trades", "share")).sort("venue")

    def _busiest(self) -> tuple[str, ...]:
        if self._named:
            return self._named
        trades, most = self.trades_by_venue(), MOST_VENUES
        if len(self._calendars) > 1:
            # A tape that mixes venues mixes their clocks and their spreads, which hides the lag.
            shared = self._shared_venues().filter(
                pl.col("share").is_between(_LEAST_SHARE, 1, closed="left"),
                pl.col("trades") >= _FEWEST_TRADES,
                ~pl.col("venue").str.contains(_OFF_EXCHANGE),
            )
            trades = dict(shared.select("venue", "trades").rows())
            most = 0 if self.options.venue == POOLED else 1
        # A venue keeps its place until another has twice its trades, as a change reads them all.
        ranked = sorted(trades, key=lambda venue: -trades[venue] * (1 + (venue in self.venues)))
        return tuple(sorted(ranked[:most]))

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
        for symbol, own in trades.items():
            counted = own.group_by(
                cell=pl.col("time") // width * width, venue=pl.col("venue").fill_null(_UNNAMED)
            )
            counts = counted.agg(trades=pl.len().cast(pl.Int64), symbol=pl.lit(symbol))
            inside = pl.col("cell").is_in(cells.tolist())
            self._counts = pl.concat([self._counts, counts.filter(inside).select(*_COUNTS)])

    def _ticks(self, trades: Mapping[str, pl.DataFrame], start: int, stop: int) -> Iterator[Ticks]:
        for symbol, calendar in self._calendars.items():
            sessions, own = sessions_between(calendar, start, stop), trades[symbol]
            by_venue = [own.filter(pl.col("venue") == venue) for venue in self.venues]
            for part in by_venue if by_venue or len(trades) == 1 else [own]:
                times, prices, flags = (column.to_numpy() for column in part.drop("venue"))
                yield cleaned_ticks(times, prices, flags, sessions, clean=bool(self._margin))
