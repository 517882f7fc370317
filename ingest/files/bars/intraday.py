"""When an intraday bar starts, how long it is, and whether that fits its market's sessions."""

import time
from collections import Counter

import numpy as np
import polars as pl

from tickspill.core.arrays import Ints
from tickspill.core.bars.grid import Grid, day_of, grid_of, shared_sessions, spell
from tickspill.core.bars.size import DAILY, bar_minutes, bar_of
from tickspill.core.trades import DAY, HOUR, MINUTE, SECOND, TIME
from tickspill.ingest.files.cells.time_columns import TimeColumns, calendars_of
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import Batch
from tickspill.ingest.validation import time_rules

_FEWEST_GAPS = 10


class BarStarts:
    def __init__(
        self, times: TimeColumns, bar: str, options: ReadOptions, notes: Notes, calendar: str | None
    ) -> None:
        self._times, self._options, self._notes, self._calendar = times, options, notes, calendar
        self._bar, self._length, self._stamp = bar, bar_length(bar), options.stamp
        self._counts: dict[str, Counter[str]] = {}  # by calendar
        self._first_off_grid: dict[str, int] = {}

    def convert(self, batch: Batch) -> None:
        """Make `time` the bar's start, and reject the rows that have none."""
        self._times.convert(batch)
        for wrong, reason in time_rules():
            batch.reject(wrong, reason)
        self._settle_stamp(batch.cells["time"].cast(pl.Int64))
        batch.cells = batch.cells.with_columns(to_minutes(pl.col("time")).cast(TIME))
        check_spacing(batch.cells, self._bar, self._notes)
        why = "the time {} is over a second from a whole minute, so it is no bar's start or end"
        batch.reject(pl.col("time").cast(pl.Int64) % MINUTE != 0, pl.format(why, "time"))
        if self._stamp == "end" and batch.cells.height:
            batch.cells = batch.cells.with_columns(time=self._starts(batch.cells).cast(TIME))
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
                inside=len(inside),
                off_grid=len(off_grid),
                at_open=int(np.isin(grid.starts[grid.after_break], times).sum()),
                at_close=int(np.isin(grid.ends[grid.at_close], times).sum()),
                **self._opening_volumes(bars, own, grid),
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
            if self._stamp is None and counts["at_close"] > 2 * counts["at_open"]:
                self._doubt_stamp(f"it has bars at the close of {calendar} and few at the open")
            elif self._stamp is None and 2 * counts["late_opens"] > counts["opens"]:
                self._doubt_stamp(f"its volume jumps one bar after the open of {calendar}")

    def _doubt_stamp(self, sign: str) -> None:
        self._notes.warn(
            f"{sign}, so its times may be the bars' ends: give --stamp end, or else --stamp start"
        )

    def _settle_stamp(self, times: pl.Series) -> None:
        """The header, or times such as 09:30:59.999, may show that the bars' ends are given."""
        header = self._times.header.end
        if self._options.stamp is not None:
            self._notes.used.add("stamp")
            if header and self._options.stamp == "start":
                self._notes.warn(f"--stamp start overrides {header!r}, which names an end")
        elif self._stamp is None and header:
            self._stamp, self._notes.facts["stamp"] = "end", f"end, from the header {header!r}"
        elif self._stamp is None and not self._counts:
            if 2 * (times % MINUTE >= MINUTE - SECOND).sum() <= len(times):
                return
            if (times % MINUTE == 0).any():  # a spreadsheet's sums of minutes drift like this
                self._doubt_stamp("most of its times were rounded up to the minute")
            else:
                self._stamp, self._notes.facts["stamp"] = "end", "end, as each is a last second"

    def _opening_volumes(self, bars: pl.DataFrame, own: pl.Series, grid: Grid) -> dict[str, int]:
        """Count the opens, and those at which volume jumps one bar late after earlier trading."""
        if self._stamp is not None or grid.after_break.sum() < 2:
            return {}
        opens = grid.starts[grid.after_break & (grid.minute_of_session == 0)]
        day, step = np.repeat(opens, 3), np.tile([-1, 0, 1], len(opens))
        around = pl.DataFrame({"day": day, "step": step, "time": day + step * self._length})
        volumes = (pl.col("volume").filter(pl.col("step") == k).sum() for k in (-1, 0, 1))
        before, first, second = volumes
        rise = pl.max_horizontal(3, first / before.clip(first / 10))
        days = bars.filter(own).join(around.cast({"time": TIME}), on="time")
        late = days.group_by("symbol", "day").agg(x=(first > 0) & (second > rise * first))["x"]
        return {"opens": len(late), "late_opens": int(late.sum())}

    def _starts(self, bars: pl.DataFrame) -> pl.Series:
        """The starts of bars that are stamped with their end."""
        ends = bars["time"].cast(pl.Int64).to_numpy()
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


def to_minutes(time: pl.Expr) -> pl.Expr:
    """Nanoseconds, with each time that is within a second of a whole minute moved to it."""
    time = time.cast(pl.Int64)
    nearest = (time + MINUTE // 2) // MINUTE * MINUTE
    return pl.when((time - nearest).abs() <= SECOND).then(nearest).otherwise(time)


def infer_bar(gaps: pl.Series) -> str:
    """The size of bars that are these gaps apart. Some may be missing, and a day's last short."""
    within_a_day = gaps.filter(gaps < 13 * HOUR)
    # One short gap may be a last bar that was stamped when it was downloaded.
    is_chance = len(within_a_day) == 1 and (len(gaps) > 1 or gaps[0] > 4 * HOUR)
    if is_chance or 3 * len(within_a_day) <= len(gaps):
        return DAILY
    length = usual_gap(within_a_day)
    if length % MINUTE:
        raise wrong_size(length, DAILY)
    is_uneven = ((within_a_day % length != 0) & (within_a_day % MINUTE == 0)).any()
    if is_uneven and len(within_a_day) < _FEWEST_GAPS:
        raise UnreadableFileError("its few rows are unevenly spaced: give their size with --bar")
    return bar_of(length // MINUTE)


def bar_length(bar: str) -> int:
    return DAY if bar == DAILY else bar_minutes(bar) * MINUTE


def gaps_between(bars: pl.DataFrame) -> pl.Series:
    """From each `time` to the next of its `symbol`."""
    rows = bars.select("symbol", pl.col("time").cast(pl.Int64)).drop_nulls().sort("symbol", "time")
    same, gap = pl.col("symbol") == pl.col("symbol").shift(), pl.col("time").diff()
    return rows.select(gap.filter(same & (gap > 0))).to_series()


def usual_gap(gaps: pl.Series) -> int:
    return int(gaps.mode().sort()[0])


def wrong_size(length: int, bar: str) -> UnreadableFileError:
    """The refusal of bars of this length, which were given as `bar`."""
    units = (("d", DAY), ("h", HOUR), ("m", MINUTE), ("s", SECOND))
    size = next((f"{length // unit}{name}" for name, unit in units if length % unit == 0), None)
    if length > DAY:
        advice = "bars of more than a day are not read"
    elif length % MINUTE:
        advice = "bars must be whole minutes, and trades are loaded with `import trades`"
    else:
        advice = f"give --bar {size}"
    given = "daily" if bar == DAILY else f"{bar} bars"
    apart = size or f"{length / SECOND:g}s"
    return UnreadableFileError(f"its rows are {apart} apart, so they are not {given}: {advice}")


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
