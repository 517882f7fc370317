"""When an intraday bar starts, how long it is, and whether that fits its market's sessions."""

import time
from collections import Counter

import numpy as np
import polars as pl

from tickspill.core.arrays import Ints
from tickspill.core.bars.grid import Grid, day_of, grid_of, shared_sessions, spell
from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.trades import DAY, HOUR, MINUTE, SECOND, TIME
from tickspill.ingest.files.cells.time_columns import TimeColumns, calendars_of
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import Batch
from tickspill.ingest.validation import time_rules

_FEWEST_GAPS = 10


class BarStarts:
    def __init__(
        self, times: TimeColumns, options: ReadOptions, notes: Notes, *, calendar: str | None
    ) -> None:
        self._times, self._options, self._notes, self._calendar = times, options, notes, calendar
        self._bar, self._length = options.bar, bar_length(options.bar)
        self._counts: dict[str, Counter[str]] = {}  # by calendar
        self._first_off_grid: dict[str, int] = {}

    def convert(self, batch: Batch) -> None:
        """Make `time` the bar's start, and reject the rows that have none."""
        self._times.convert(batch)
        for wrong, reason in time_rules():
            batch.reject(wrong, reason)
        check_spacing(batch.cells, self._bar, self._notes)
        if self._options.stamp is not None:
            self._notes.used.add("stamp")
        if self._options.stamp == "end" and batch.cells.height:
            batch.cells = batch.cells.with_columns(time=self._starts(batch.cells).cast(TIME))
        why = "the time {} is not on a whole minute: if it is the bar's end, give --stamp end"
        batch.reject(pl.col("time").cast(pl.Int64) % MINUTE != 0, pl.format(why, "time"))
        # An imported bar counts as finished, so it gets none of a trade's allowance.
        why = "the bar of {} UTC has not begun yet: check --timezone and this machine's clock"
        batch.reject(pl.col("time").cast(pl.Int64) > time.time_ns(), pl.format(why, "time"))

    def watch(self, bars: pl.DataFrame) -> None:
        """Take in valid bars."""
        for calendar, own in calendars_of(bars["symbol"], self._options, self._calendar).items():
            times = np.unique(bars["time"].filter(own).cast(pl.Int64).to_numpy())
            if not len(times):
                continue
            grid = self._grid(calendar, times)
            place = grid.locate(times)
            inside = times[place >= 0]
            off_grid = inside[inside != grid.starts[place[place >= 0]]]
            if len(off_grid):
                self._first_off_grid.setdefault(calendar, int(off_grid[0]))
            self._counts.setdefault(calendar, Counter()).update(
                all=len(times),
                inside=len(inside),
                off_grid=len(off_grid),
                at_open=int(np.isin(grid.starts[grid.after_break], times).sum()),
                at_close=int(np.isin(grid.ends[grid.at_close], times).sum()),
            )

    def note_findings(self) -> None:
        """Call this after the last row."""
        for calendar, counts in self._counts.items():
            if counts["off_grid"]:
                self._notes.warn(
                    f"{counts['off_grid'] / counts['inside']:.0%} of its times, first "
                    f"{spell(self._first_off_grid[calendar], self._bar)}, are not a multiple of "
                    f"{self._bar} after the open of {calendar}, and such bars are not fitted: "
                    "check --calendar and --timezone, or import smaller bars"
                )
            elif not counts["inside"]:
                self._notes.warn(
                    f"none of its bars lies within the hours of {calendar}, so none is fitted: "
                    "check --calendar and --timezone"
                )
            # A shift of one bar against other symbols would look like a lead.
            if self._options.stamp is None and counts["at_close"] > 2 * counts["at_open"]:
                self._notes.warn(
                    f"it has bars at the close of {calendar} and hardly any at the open, so its "
                    "times may be the bars' ends: give --stamp end, or else --stamp start"
                )

    def _starts(self, bars: pl.DataFrame) -> pl.Series:
        """The starts of bars that are stamped with their end, or with their last second."""
        ends = bars["time"].cast(pl.Int64).to_numpy()
        ends = np.where(-ends % MINUTE <= SECOND, ends + -ends % MINUTE, ends)
        starts = ends - self._length
        for calendar, own in calendars_of(bars["symbol"], self._options, self._calendar).items():
            grid = self._grid(calendar, ends)
            if len(grid.ends):  # a session's last bar may be short
                place = np.searchsorted(grid.ends, ends).clip(max=len(grid.ends) - 1)
                fits = own.to_numpy() & (grid.ends[place] == ends)
                starts = np.where(fits, grid.starts[place], starts)
        return pl.Series(starts)

    def _grid(self, calendar: str, times: Ints) -> Grid:
        first, last = day_of(times.min()) - DAY, day_of(times.max()) + DAY
        return grid_of(shared_sessions([calendar], first, last), self._bar)


class WrongSizeError(UnreadableFileError):
    """The bars are of another size than they were given as."""

    length = 0


def bar_length(bar: str) -> int:
    return DAY if bar == DAILY else bar_minutes(bar) * MINUTE


def gaps_between(bars: pl.DataFrame) -> pl.Series:
    """From each `time` to the next of its `symbol`."""
    rows = bars.select("symbol", pl.col("time").cast(pl.Int64)).drop_nulls().sort("symbol", "time")
    same, gap = pl.col("symbol") == pl.col("symbol").shift(), pl.col("time").diff()
    return rows.select(gap.filter(same & (gap > 0))).to_series()


def usual_gap(gaps: pl.Series) -> int:
    return int(gaps.mode().sort()[0])


def wrong_size(length: int, bar: str) -> WrongSizeError:
    """The refusal of bars of this length, which were given as `bar`."""
    units = (("d", DAY), ("h", HOUR), ("m", MINUTE), ("s", SECOND))
    size = next((f"{length // unit}{name}" for name, unit in units if length % unit == 0), None)
    if length > DAY:
        advice = "bars of more than a day are not read"
    elif length == DAY:
        advice = "leave --bar out"
    elif length % MINUTE:
        advice = "bars must be whole minutes, and trades are loaded with `import trades`"
    else:
        advice = f"give --bar {size}"
    given = "daily" if bar == DAILY else f"{bar} bars"
    apart = size or f"{length / SECOND:g}s"
    error = WrongSizeError(f"its rows are {apart} apart, so they are not {given}: {advice}")
    error.length = length
    return error


def check_spacing(bars: pl.DataFrame, bar: str, notes: Notes) -> None:
    """Refuse intraday bars of another size. Bars may be missing, and a day's last one short."""
    gaps, length = gaps_between(bars), bar_length(bar)
    if gaps.is_empty() or (usual := usual_gap(gaps)) == length:
        return
    if usual < length and 2 * (gaps < length).sum() > len(gaps):
        raise wrong_size(usual, bar)
    if not (gaps <= length).any() and 2 * (gaps == usual).sum() > len(gaps):
        if len(gaps) >= _FEWEST_GAPS:
            raise wrong_size(usual, bar)
        notes.warn(f"no two of its bars are {bar} apart: check --bar")
