"""What the activity model takes: a panel's series, and what the calendar says of each bar."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.grid import Grid, grid_over
from tickspill.core.bars.panel import Panel
from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.errors import FitRefusedError
from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.trades import DAY, MINUTE

Singles = NDArray[np.float32]

_LONGEST_CLOSURE = 40 * DAY
_MINUTES_IN_DAY = DAY // MINUTE
# Trading picks up at round times, and more so the rounder they are.
_ROUND_MINUTES = (5, 15, 30, 60, 240, _MINUTES_IN_DAY)
_HARMONICS = (1, 2, 3)
# An exchange's pattern is piecewise linear, and bends this many minutes from an open or a close.
_BENDS = (1, 5, 15, 30, 60, 120, 240)


@dataclass(frozen=True)
class Bars:
    """T bars of K symbols, in (T, K) arrays. NaN is missing."""

    symbols: tuple[str, ...]
    bar: str
    times: Ints
    days: Ints
    volumes: Singles
    returns: Singles  # in percent
    # None, or the realised variance and then the four figures of the bar's last minutes.
    details: tuple[Singles, ...]
    ahead: Ints  # the times of the H bars to forecast
    clock: Floats  # (T + H, C)

    def between(self, start: int, stop: int) -> Self:
        """These rows, with as many bars ahead of them."""
        rows, ahead = (
            slice(start, stop),
            np.append(self.times, self.ahead)[stop:][: len(self.ahead)],
        )
        return replace(
            self,
            times=self.times[rows],
            days=self.days[rows],
            volumes=self.volumes[rows],
            returns=self.returns[rows],
            details=tuple(own[rows] for own in self.details),
            ahead=ahead,
            clock=self.clock[start : stop + len(ahead)],
        )


def bars_of(panel: Panel, horizon: int) -> Bars:
    """Volumes are as each bar's own source gave them."""
    if not len(panel.times):
        raise FitRefusedError(f"there are no finished {panel.bar} bars in the window")
    grid, places = grid_ahead(panel, horizon)
    scales = panel.columns.scales.T if len(panel.sources) > 1 else 1.0

    def single(values: Floats) -> Singles:
        return values.astype(np.float32, order="F")

    details: list[Floats] = []
    if any("realised_variance" in own for own in panel.sources.values()) and panel.bar != "1m":
        late = [*panel.late_variances, *(panel.late_volumes / scales)]
        details = [panel.realised_variances, *late]
    return Bars(
        *(panel.symbols, panel.bar, panel.times, panel.days),
        *(single(panel.volumes / scales), single(panel.returns), tuple(map(single, details))),
        grid.times[places[-horizon:]],
        _clock(grid, panel.bar)[places],
    )


def grid_ahead(panel: Panel, horizon: int) -> tuple[Grid, Ints]:
    """The calendar's bars, and the places in it of the panel's rows and of the bars to follow."""
    calendars, daily = {member.calendar for member in panel.members}, panel.bar == DAILY
    reach = (DAY if daily else bar_minutes(panel.bar) * MINUTE) * horizon
    reach = 6 * reach + (_LONGEST_CLOSURE if daily or calendars != {ALWAYS_OPEN} else DAY)
    # A day's place in its month depends on the sessions before it.
    first = panel.days[0] - (_LONGEST_CLOSURE // 4 if daily else 0)
    grid = grid_over(calendars, panel.bar, np.append(first, panel.days), reach)
    if daily and calendars == {ALWAYS_OPEN} and (_weekdays(panel.days) < 5).all():
        # An exchange's bars, stored without its calendar.
        kept = _weekdays(grid.days) < 5
        grid = replace(
            grid,
            **{name: getattr(grid, name)[kept] for name in ("times", "starts", "ends", "days")},
        )
    following = np.searchsorted(grid.times, panel.times[-1], "right") + np.arange(horizon)
    if following[-1] >= len(grid.times):
        raise FitRefusedError(f"the calendar has fewer than {horizon} bars after the window")
    return grid, np.append(np.searchsorted(grid.times, panel.times), following)


def _weekdays(days: Ints) -> Ints:
    """From 0 for Monday."""
    return (days // DAY + 3) % 7


def _clock(grid: Grid, bar: str) -> Floats:
    """(bars, C) columns for a regression, all known in advance."""
    if bar == DAILY:
        columns = _calendar(grid)
    elif grid.always_open:
        columns = _round_the_clock(grid)
    else:
        columns = _session(grid)
    lengths = (grid.ends - grid.starts) / MINUTE  # a half day, or a day's last bar, is short
    return np.column_stack(
        [*columns, np.log(lengths / (_MINUTES_IN_DAY if bar == DAILY else bar_minutes(bar)))]
    )


def _round_the_clock(grid: Grid) -> list[np.ndarray]:
    minutes = grid.starts // MINUTE % _MINUTES_IN_DAY
    angles = 2 * np.pi * minutes / _MINUTES_IN_DAY
    waves = [wave(n * angles) for n in _HARMONICS for wave in (np.sin, np.cos)]
    return [*waves, *(minutes % step == 0 for step in _ROUND_MINUTES)]


def _session(grid: Grid) -> list[np.ndarray]:
    """Counted from the day's open and to its close, so half days and summer time need no care."""
    closes = grid.ends[np.searchsorted(grid.days, grid.days, "right") - 1]
    since, until = grid.minute_of_session, (closes - grid.ends) / MINUTE
    ramps = [np.maximum(1 - gap / bend, 0) for gap in (since, until) for bend in _BENDS]
    lunch = [grid.after_break & (since > 0), np.roll(grid.after_break, -1) & (until > 0)]
    return [*ramps, *lunch, *(grid.starts // MINUTE % step == 0 for step in _ROUND_MINUTES[:4])]


def _calendar(grid: Grid) -> list[np.ndarray]:
    dates = (grid.days // DAY).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    weekday, month = _weekdays(grid.days), months.astype(np.int64) % 12 + 1
    day = (dates - months).astype(np.int64) + 1
    quarterly = month % 3 == 0

    # Options expire on the third Friday, or on the last session before it.
    fridays = np.busday_offset(months.astype("datetime64[D]"), 2, "forward", weekmask="Fri")
    expiry = np.arange(len(dates)) == np.searchsorted(dates, fridays, "right") - 1
    month_end = np.append(months[1:] != months[:-1], False)
    before_holiday = np.append(np.busday_count(dates[:-1] + 1, dates[1:]) > 0, False)
    return [
        *(weekday == n for n in range(1, 7)),
        *(expiry, expiry & quarterly, month_end, month_end & quarterly, np.roll(month_end, 1)),
        *(before_holiday, np.roll(before_holiday, 1), (month == 12) & (day > 22)),
    ]
