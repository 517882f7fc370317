"""Where bars begin and end. A day is a time: its midnight in UTC."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date
from functools import cached_property, lru_cache

import numpy as np

from tickspill.core.arrays import Bools, Ints
from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.sessions import ALWAYS_OPEN, Sessions, locate, sessions_between
from tickspill.core.trades import DAY, MINUTE

# A print marked as the closing auction joins its session up to this long after the close.
AUCTION_DELAY = 10 * MINUTE

_LONGEST_CLOSURE = 20 * DAY
_LONG_GAP = 90 * DAY  # the days of a longer gap in the data get no bars
_FIRST_TIME, _LAST_TIME = -84_000 * DAY, 84_000 * DAY  # about the years 1740 and 2200


@dataclass(frozen=True)
class Grid:
    """Bars in time order, each covering [start, end)."""

    times: Ints  # what a bar is known by: its start, or its day if it is daily
    starts: Ints
    ends: Ints
    days: Ints
    always_open: bool

    def __getitem__(self, rows: slice) -> "Grid":
        columns = (self.times, self.starts, self.ends, self.days)
        times, starts, ends, days = (column[rows] for column in columns)
        return Grid(times, starts, ends, days, self.always_open)

    @cached_property
    def after_break(self) -> Bools:
        """Whether the market was shut just before the bar."""
        return np.concatenate([[True], self.starts[1:] != self.ends[:-1]])[: len(self.starts)]

    @cached_property
    def at_close(self) -> Bools:
        """Whether the bar is its day's last, and the market shuts after it."""
        last: Bools = np.diff(self.days, append=-1) != 0
        return last & np.roll(self.after_break, -1)

    @cached_property
    def minute_of_session(self) -> Ints:
        """Minutes from the day's open to the bar's start."""
        return (self.starts - self.starts[np.searchsorted(self.days, self.days)]) // MINUTE

    def locate(self, times: Ints) -> Ints:
        """The index of the bar that holds each time, or -1."""
        return locate(times, self.starts, self.ends)

    def touching(self, start: int, end: int) -> slice:
        """The bars that share any time with [start, end)."""
        first = int(np.searchsorted(self.ends, start, side="right"))
        return slice(first, max(int(np.searchsorted(self.starts, end)), first))


def shared_sessions(calendars: Iterable[str], first_day: int, last_day: int) -> Sessions:
    """The stretches of these days in which all the markets are open."""
    first, *others = sorted(set(calendars) - {ALWAYS_OPEN}) or [ALWAYS_OPEN]
    sessions = sessions_between(first, first_day - DAY, last_day + DAY)
    opens, closes, dates = sessions.opens, sessions.closes, sessions.dates
    for calendar in others:
        other = sessions_between(calendar, first_day - 2 * DAY, last_day + 2 * DAY)
        low = np.searchsorted(other.closes, opens, side="right")
        own, offset = _repeat(np.searchsorted(other.opens, closes) - low)
        opens = np.maximum(opens[own], other.opens[low[own] + offset])
        closes = np.minimum(closes[own], other.closes[low[own] + offset])
        dates = dates[own]
    days = dates.astype(np.int64) * DAY
    keep = (days >= first_day) & (days <= last_day)
    return Sessions(first, opens[keep], closes[keep], dates[keep])


def grid_of(sessions: Sessions, bar: str) -> Grid:
    """Intraday bars start anew at each open; the last before a close may be short."""
    days = sessions.dates.astype(np.int64) * DAY
    if bar == DAILY:
        unique = np.unique(days)
        starts = sessions.opens[np.searchsorted(days, unique)]
        ends = sessions.closes[np.searchsorted(days, unique, side="right") - 1]
        return Grid(unique, starts, ends, unique, sessions.always_open)
    length = bar_minutes(bar) * MINUTE
    stretch, offset = _repeat(-((sessions.opens - sessions.closes) // length))
    starts = sessions.opens[stretch] + offset * length
    ends = np.minimum(starts + length, sessions.closes[stretch])
    return Grid(starts, starts, ends, days[stretch], sessions.always_open)


def grid_around(calendars: Collection[str], bar: str, time: int) -> Grid:
    """The bars on either side of `time`, reaching across the longest holiday."""
    return _grid_around(frozenset(calendars), bar, day_of(min(time, _LAST_TIME)))


@lru_cache(maxsize=32)  # every symbol of a market asks for the same one
def _grid_around(calendars: frozenset[str], bar: str, day: int) -> Grid:
    reach = DAY if calendars == {ALWAYS_OPEN} else _LONGEST_CLOSURE
    return grid_of(shared_sessions(calendars, day - reach, day + reach), bar)


def grid_over(calendars: Collection[str], bar: str, times: Ints, after: int = DAY) -> Grid:
    """The bars from a day before the first of the sorted `times` to `after` past the last.

    It ends likewise at each gap of months and starts again, so its size follows the data.
    """
    parts = [
        shared_sessions(calendars, day_of(first) - DAY, day_of(last) + after)
        for first, last in runs_of(times, _LONG_GAP + after)
    ]
    sessions = Sessions(
        parts[0].calendar,
        np.concatenate([part.opens for part in parts]),
        np.concatenate([part.closes for part in parts]),
        np.concatenate([part.dates for part in parts]),
    )
    return grid_of(sessions, bar)


def runs_of(times: Ints, longest_step: int) -> list[tuple[int, int]]:
    """The first and the last time of each run of the sorted `times` with no longer step."""
    if not len(times):
        return []
    breaks = np.flatnonzero(np.diff(times) > longest_step)
    firsts, lasts = times[np.append(0, breaks + 1)], times[np.append(breaks, -1)]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))


def day_of(time: int) -> int:
    return int(time) // DAY * DAY


def midnight(day: date) -> int:
    """Dates far from any market's history are brought within the range of nanosecond times."""
    return max(min((day - date(1970, 1, 1)).days * DAY, _LAST_TIME), _FIRST_TIME)


def spell(time: int, bar: str = DAILY) -> str:
    """A bar's time as messages give it."""
    text = str(np.datetime64(int(time), "ns").astype("datetime64[m]"))
    return text[:10] if bar == DAILY else text.replace("T", " ") + " UTC"


def _repeat(counts: Ints) -> tuple[Ints, Ints]:
    """For counts (2, 3): the owners (0, 0, 1, 1, 1) and the offsets (0, 1, 0, 1, 2)."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
