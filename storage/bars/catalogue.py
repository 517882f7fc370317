"""Which bars each symbol has in the store, and which have changed since the last look."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from tickspill.core.arrays import Ints
from tickspill.core.bars.grid import AUCTION_DELAY, runs_of
from tickspill.core.bars.panel import TRADES
from tickspill.core.bars.size import DAILY, bar_minutes, bar_of
from tickspill.core.trades import DAY, MINUTE
from tickspill.storage.change_log import corrected_symbols
from tickspill.storage.db.frames import Cursor, read_column, read_frame, read_value, registered
from tickspill.storage.symbols import read_calendars

_LONGEST_STEP = 7 * DAY  # between days of data that are read as one stretch
_STRAY_GAP, _MOST_STRAYS = 365 * DAY, 5

_HAS_VOLUME = "(max(volume) > 0) IS TRUE"


@dataclass
class Source:
    """A symbol's bars from its trades, or those imported at one size."""

    first: int
    last: int
    days: Ints  # the UTC days with any. Daily bars list none
    has_volume: bool = True
    phases: Sequence[int] = ()  # where imported bars start, in minutes modulo their size


@dataclass(frozen=True)
class Changes:
    """What happened between two looks. Symbols go by their numbers."""

    # The first and the last changed minute of each symbol and day, as three rows.
    minutes: Ints
    reset: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    only_trades: bool = True  # no import, correction, new symbol or other calendar


class Catalogue:
    """A symbol gets its number, and is surveyed, when it is first asked for."""

    def __init__(self) -> None:
        self.calendars: dict[str, str] = {}
        self.names: list[str] = []
        self._numbers: dict[str, int] = {}
        self._sources: list[dict[str, Source]] = []
        self._seen: int | None = None

    def catch_up(self, cursor: Cursor) -> Changes:
        """Every write of bars takes a later revision, and only a correction removes any."""
        seen, unchanged = self._seen, np.empty((3, 0), dtype=np.int64)
        logged = read_value(cursor, "SELECT coalesce(max(revision), 0) FROM symbol_changes")
        if seen is None:
            self.calendars = read_calendars(cursor)
            latest = read_value(cursor, "SELECT coalesce(max(revision), 0) FROM minute_bars")
            self._seen = max(logged, latest)
            return Changes(unchanged)
        calendars, reset = self.calendars, set()
        if logged > seen:
            calendars = read_calendars(cursor)
            sql = "SELECT symbol FROM daily_bars WHERE revision > $1 "
            sql += "UNION SELECT symbol FROM intraday_bars WHERE revision > $1"
            reset = {*read_column(cursor, sql, [seen]), *corrected_symbols(cursor, seen)}
            reset |= {name for name, _ in calendars.items() ^ self.calendars.items()}
        rows = cursor.execute(
            "SELECT symbol, epoch_ns(min(minute)), epoch_ns(max(minute)), max(revision) "
            f"FROM minute_bars WHERE revision > {seen:d} GROUP BY symbol, minute::DATE"
        ).fetchall()
        known = sorted(self._numbers[name] for name in reset & self._numbers.keys())
        surveyed = self._survey(cursor, [self.names[number] for number in known])
        # Nothing is noted until every query has succeeded, so a failed look can be repeated.
        for number, sources in zip(known, surveyed, strict=True):
            self._sources[number] = sources
        minutes = [(self._numbers[row[0]], *row[1:3]) for row in rows if row[0] in self._numbers]
        for number, first, last in minutes:
            _extend(self._sources[number], first, last)
        self.calendars, self._seen = calendars, max(seen, logged, *(row[3] for row in rows))
        changed = np.array(minutes, dtype=np.int64).T if minutes else unchanged
        return Changes(changed, np.array(known, dtype=np.int64), only_trades=not reset)

    def numbers(self, cursor: Cursor, symbols: Sequence[str]) -> Ints:
        new = [name for name in dict.fromkeys(symbols) if name not in self._numbers]
        self._sources += self._survey(cursor, new)
        self._numbers.update({name: len(self.names) + n for n, name in enumerate(new)})
        self.names += new
        return np.array([self._numbers[name] for name in symbols], dtype=np.int64)

    def sources(self, number: int) -> dict[str, Source]:
        return self._sources[number]

    def stretches(self, source: str, numbers: Ints, start: int, end: int) -> list[tuple[int, int]]:
        """Times [start, end) within the given ones that enclose all these symbols' bars."""
        owned = [own for number in numbers.tolist() if (own := self._sources[number].get(source))]
        if not owned:
            return []
        first, last = min(own.first for own in owned), max(own.last for own in owned)
        if source == DAILY:
            runs, length = [(first, last)], DAY
        else:
            days = np.concatenate([own.days for own in owned])
            days = np.unique(days[(days > start - 2 * DAY) & (days < end + DAY)])
            runs = runs_of(days, _LONGEST_STEP)
            length = MINUTE if source == TRADES else bar_minutes(source) * MINUTE
        # A closing print joins the bar before it, and a misplaced bar may spoil the one after.
        start, end = max(start, first - AUCTION_DELAY), min(end, last + length)
        spans = [
            (max(low - AUCTION_DELAY, start), min(high + DAY + length, end)) for low, high in runs
        ]
        return [(low, high) for low, high in spans if low < high]

    def strays(self, cursor: Cursor, number: int) -> tuple[tuple[int, ...], int]:
        """The few minutes that lie over a year before a symbol's others, and the others' first day.

        They come from a stamp in the wrong unit, or a clock that was never set.
        """
        days = self._sources[number][TRADES].days[: _MOST_STRAYS + 1]
        if days[-1] - days[0] > _STRAY_GAP:
            for gap in np.flatnonzero(np.diff(days) > _STRAY_GAP)[::-1]:
                sql = (
                    "SELECT epoch_ns(minute) FROM minute_bars WHERE symbol = ? AND reports > 0 AND "
                    f"minute < make_timestamp_ns({days[gap] + DAY:d}) LIMIT {_MOST_STRAYS + 1}"
                )
                minutes = read_column(cursor, sql, [self.names[number]])
                if len(minutes) <= _MOST_STRAYS:
                    return tuple(sorted(minutes)), int(days[gap + 1])
        return (), int(days[0])

    def _survey(self, cursor: Cursor, symbols: Sequence[str]) -> list[dict[str, Source]]:
        found: list[dict[str, Source]] = [{} for _ in symbols]
        if not symbols:
            return found
        with members_of(cursor, symbols):
            no_days = np.empty(0, dtype=np.int64)
            for member, first, last, has_volume in cursor.execute(
                f"""
                SELECT member, first, last, has_volume FROM members JOIN (
                    SELECT symbol, epoch_ns(min(date)) AS first, epoch_ns(max(date)) AS last,
                           {_HAS_VOLUME} AS has_volume
                    FROM daily_bars GROUP BY symbol) USING (symbol)
                """
            ).fetchall():
                found[member][DAILY] = Source(first, last, no_days, has_volume)
            imported = f"""
                SELECT member, minutes, epoch_ns(min(time)), epoch_ns(max(time)), {_HAS_VOLUME},
                       list(DISTINCT epoch_ns(time) // {MINUTE} % minutes) AS phases,
                       list(DISTINCT time::DATE) AS days
                FROM intraday_bars JOIN members USING (symbol) GROUP BY ALL ORDER BY minutes DESC
                """
            for (member, minutes, first, last, *rest), days in _with_days(cursor, imported):
                found[member][bar_of(minutes)] = Source(first, last, days, *rest)
            traded = """
                SELECT member, epoch_ns(min(minute)), epoch_ns(max(minute)),
                       list(DISTINCT minute::DATE) AS days
                FROM minute_bars JOIN members USING (symbol) GROUP BY member
                """
            for (member, first, last), days in _with_days(cursor, traded):
                found[member][TRADES] = Source(first, last, days)
        return found


@contextmanager
def members_of(cursor: Cursor, symbols: Iterable[str]) -> Iterator[None]:
    """Let SQL read the table `members`: each `symbol`, with its place among them as `member`."""
    frame = pl.DataFrame({"symbol": list(symbols)}, {"symbol": pl.String})
    with registered(cursor, "members", frame.with_row_index("member")):
        yield


def _with_days(cursor: Cursor, sql: str) -> Iterator[tuple[tuple[Any, ...], Ints]]:
    frame = read_frame(cursor, sql)
    for row, days in zip(frame.drop("days").rows(), frame["days"], strict=True):
        yield row, np.sort(days.to_physical().to_numpy().astype(np.int64)) * DAY


def _extend(sources: dict[str, Source], first: int, last: int) -> None:
    """Note minute bars from `first` to `last`, which lie in one day."""
    day = first // DAY * DAY
    if (own := sources.get(TRADES)) is None:
        sources[TRADES] = Source(first, last, np.array([day]))
        return
    own.first, own.last = min(own.first, first), max(own.last, last)
    if day != own.days[-1]:
        own.days = np.union1d(own.days, [day])
