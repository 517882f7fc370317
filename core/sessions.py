"""Market hours, from exchange calendars."""

import threading
from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache, lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from tickspill.core.arrays import Ints
from tickspill.core.errors import UsageError
from tickspill.core.trades import DAY, HOUR, MINUTE, SECOND

ALWAYS_OPEN = "24/7"
FOREIGN_EXCHANGE = "FX"

_WITHOUT_HOLIDAYS = (ALWAYS_OPEN, "24/5", FOREIGN_EXCHANGE)
# These list their movable holidays year by year, and do not declare where the list ends.
_LISTED_YEARLY = ("XBKK", "XIDX", "XKAR", "XPHS")
# Holidays that follow rules are trusted for this many years after the package was made.
_YEARS_OF_TRUST = 5
_FIRST_YEAR, _LAST_YEAR = 1678, 2261  # of times in nanoseconds

# The holiday rules keep caches that two threads must not fill at once.
_building = threading.Lock()


@dataclass(frozen=True)
class Sessions:
    """Stretches of trading, [open, close) in UTC nanoseconds, in time order.

    A session with a lunch break is two stretches with one date. A 24/7 market has one stretch
    for each UTC day.
    """

    calendar: str
    opens: Ints
    closes: Ints
    dates: NDArray[np.datetime64]

    @property
    def always_open(self) -> bool:
        """Whether the market never closes."""
        return self.calendar == ALWAYS_OPEN

    def locate(self, times: Ints) -> Ints:
        """The index of the stretch that holds each time, or -1 outside market hours."""
        return locate(times, self.opens, self.closes)


class _ForeignExchange:
    """The currency market's week, from Sunday to Friday. Each day ends at 17:00 in New York."""

    tz = ZoneInfo("America/New_York")
    weekmask = "1111100"
    open_times = close_times = ((None, time(17)),)
    open_offset, close_offset = -1, 0
    break_start_times = break_end_times = regular_holidays = None
    adhoc_holidays = ()


def locate(times: Ints, starts: Ints, ends: Ints) -> Ints:
    """For each time, the index of the [start, end) that holds it, or -1. They are in time order."""
    index = np.searchsorted(starts, times, side="right") - 1
    return np.where(times < np.append(ends, 0)[index], index, -1)


@cache
def check_calendar(calendar: str) -> str:
    """Return the calendar's canonical code (NYSE becomes XNYS), or raise `UsageError`."""
    if calendar.upper() in (ALWAYS_OPEN, FOREIGN_EXCHANGE):
        return calendar.upper()
    import exchange_calendars  # slow to import, and 24/7 markets never need it

    names = {name.upper(): name for name in exchange_calendars.get_calendar_names()}
    if calendar.upper() not in names:
        raise UsageError(
            f"unknown calendar {calendar!r}: "
            "give an exchange code such as XNYS or XLON, or FX, or 24/7"
        )
    return str(exchange_calendars.resolve_alias(names[calendar.upper()]))


@cache
def calendar_zone(calendar: str) -> str:
    """The IANA name of the calendar's time zone."""
    return "UTC" if calendar == ALWAYS_OPEN else str(_calendar_class(calendar).tz)


def sessions_between(calendar: str, first: int, last: int) -> Sessions:
    """Every stretch of each session that touches the UTC days from time `first` to `last`."""
    start, end = first // DAY * DAY, (last // DAY + 1) * DAY
    if calendar == ALWAYS_OPEN:
        opens = np.arange(start, end, DAY, dtype=np.int64)
        return Sessions(calendar, opens, opens + DAY, _dates(opens))
    # A session may open on the UTC day before its date, or close on the one after.
    years = range(_year(start - 2 * DAY), _year(end + 2 * DAY) + 1)
    opens, closes, days = np.concatenate([_stretches(calendar, year) for year in years], axis=1)
    keep = np.isin(days, days[(closes > start) & (opens < end)])
    return Sessions(calendar, opens[keep], closes[keep], _dates(days[keep]))


def calendar_warnings(calendar: str, first: int, last: int) -> list[str]:
    """Warn if the calendar's holidays are unknown at some time from `first` to `last`."""
    if calendar in _WITHOUT_HOLIDAYS:
        return []
    known_from, known_until = _known_days(calendar)
    first_day, last_day = _dates(np.array([first, last])).tolist()
    warnings = []
    if first_day < known_from:
        warnings.append(
            f"The holidays of {calendar} are unknown before {known_from}, so its usual hours are "
            "assumed on every weekday."
        )
    if last_day > known_until:
        warnings.append(
            f"The holidays of {calendar} are unknown after {known_until}, so some may count as "
            "trading days. Upgrade the Python package exchange_calendars, and restart."
        )
    return warnings


def usual_hours(calendar: str) -> tuple[int, int]:
    """An exchange's present open and close, in nanoseconds after its local midnight."""
    rules = _calendar_rules(calendar)
    opens, closes = (times[-1][1] for times in (rules.open_times, rules.close_times))
    return opens.hour * HOUR + opens.minute * MINUTE, closes.hour * HOUR + closes.minute * MINUTE


def shut_days(calendar: str, days: NDArray[np.datetime64]) -> NDArray[np.datetime64]:
    """Those of `days` on which an exchange has no session."""
    if not len(days):
        return days
    # Sessions are slow to build, so only weekends and listed holidays are looked up in them.
    times = days.astype("datetime64[D]").astype(np.int64) * DAY
    holidays = _holidays(calendar, _year(times.min()) // 10 * 10, _year(times.max()) // 10 * 10 + 9)
    suspects = times[~np.is_busday(_dates(times), _calendar_rules(calendar).weekmask, holidays)]
    sessions = {year: _stretches(calendar, year)[2] for year in set(map(_year, suspects))}
    shut = [day for day in suspects if day not in sessions[_year(day)]]
    return _dates(np.array(shut, dtype=np.int64))


@lru_cache(maxsize=128)
def _holidays(calendar: str, first_year: int, last_year: int) -> NDArray[np.datetime64]:
    with _building:
        rules = _calendar_rules(calendar)
        regular = rules.regular_holidays
        days = regular.holidays(f"{first_year}-01-01", f"{last_year}-12-31") if regular else []
        return np.array([str(day)[:10] for day in (*days, *rules.adhoc_holidays)], "datetime64[D]")


def _calendar_rules(calendar: str) -> Any:
    """The calendar's hours and holidays, without the sessions that its constructor builds."""
    return object.__new__(_calendar_class(calendar))


def _dates(times: Ints) -> NDArray[np.datetime64]:
    return times.astype("datetime64[ns]").astype("datetime64[D]")


def _year(moment: int) -> int:
    return 1970 + int(np.datetime64(int(moment), "ns").astype("datetime64[Y]").astype(np.int64))


@cache
def _known_days(calendar: str) -> tuple[date, date]:
    """The first and last day for which an exchange's holidays are known."""
    # Shanghai announces its holidays a year at a time, so its last year dates the package.
    last_year = _ruled_days("XSHG")[1].year + _YEARS_OF_TRUST
    if calendar in _LISTED_YEARLY:
        listed = Counter(int(str(day)[:4]) for day in _calendar_rules(calendar).adhoc_holidays)
        last_year = min(last_year, max(year for year, count in listed.items() if count >= 3))
    first, last = _ruled_days(calendar)
    return first, min(last, date(last_year, 12, 31))


@cache
def _ruled_days(calendar: str) -> tuple[date, date]:
    """The first and last day for which exchange_calendars will build sessions."""
    factory = _calendar_class(calendar)
    first, last = factory.bound_min(), factory.bound_max()
    return first.date() if first else date.min, last.date() if last else date.max


@cache
def _calendar_class(calendar: str) -> Any:
    if check_calendar(calendar) == FOREIGN_EXCHANGE:
        return _ForeignExchange
    from exchange_calendars.calendar_utils import global_calendar_dispatcher

    # The public route builds twenty years of sessions just to name the class.
    return global_calendar_dispatcher._calendar_factories[check_calendar(calendar)]


@lru_cache(maxsize=1024)
def _stretches(calendar: str, year: int) -> Ints:
    """Rows of opens, closes and session dates for one year, all in nanoseconds."""
    with _building:
        decade = _decade(calendar, year // 10 * 10)
    days = decade[2].astype("datetime64[ns]").astype("datetime64[Y]").astype(np.int64)
    return decade[:, days == year - 1970]


@lru_cache(maxsize=128)
def _decade(calendar: str, first_year: int) -> Ints:
    """The exchange's own sessions where its rules reach, and its usual hours elsewhere."""
    start = date(max(first_year, _FIRST_YEAR), 1, 1)
    end = date(min(first_year + 9, _LAST_YEAR), 12, 31)
    rules, day = _calendar_rules(calendar), timedelta(days=1)
    if calendar == FOREIGN_EXCHANGE:
        return _usual_stretches(rules, start, end)
    first, last = _ruled_days(calendar)
    first, last = max(first, start), min(last, end)
    if first >= last:
        return _usual_stretches(rules, start, end)
    before = _usual_stretches(rules, start, first - day)
    after = _usual_stretches(rules, last + day, end)
    return np.concatenate([before, _ruled_stretches(calendar, first, last), after], axis=1)


def _usual_stretches(rules: Any, first: date, last: date) -> Ints:
    """The hours that were in force, on every weekday from `first` to `last`."""
    edges = (
        (rules.open_times, rules.open_offset),
        (rules.break_start_times, 0),
        (rules.break_end_times, 0),
        (rules.close_times, rules.close_offset),
    )
    days = np.arange(np.datetime64(first), np.datetime64(last) + 1)
    rows = []
    for day in days[np.is_busday(days, rules.weekmask)].tolist():
        times = [
            int(datetime.combine(day + timedelta(offset), clock, rules.tz).timestamp()) * SECOND
            for history, offset in edges
            if (clock := _in_force(history, day)) is not None
        ]
        midnight = (day - date(1970, 1, 1)).days * DAY
        rows += [(*stretch, midnight) for stretch in zip(times[::2], times[1::2], strict=True)]
    return np.array(rows, dtype=np.int64).reshape(-1, 3).T


def _in_force(history: Any, day: date) -> time | None:
    """The time of day that holds on `day`, from a history of (since when, time of day)."""
    clocks = [clock for since, clock in history or () if since is None or since.date() <= day]
    return clocks[-1] if clocks else None


def _ruled_stretches(calendar: str, first: date, last: date) -> Ints:
    exchange = _calendar_class(calendar)(start=str(first), end=str(last))
    split = exchange.break_starts_nanos > 0  # a missing break is the most negative integer
    first_closes = np.where(split, exchange.break_starts_nanos, exchange.closes_nanos)
    mornings = np.stack([exchange.opens_nanos, first_closes, exchange.sessions_nanos])
    afternoons = np.stack(
        [exchange.break_ends_nanos, exchange.closes_nanos, exchange.sessions_nanos]
    )
    stretches: Ints = np.concatenate([mornings, afternoons[:, split]], axis=1).astype(np.int64)
    return stretches[:, np.argsort(stretches[0])]
