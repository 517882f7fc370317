"""One view of the store for a batch of targets, so that they share its scans."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

import polars as pl

from tickspill.core.trades import MINUTE
from tickspill.service.plugins.jobs import Target
from tickspill.storage.change_log import corrected_symbols, current_revision, read_spans
from tickspill.storage.db.frames import Cursor
from tickspill.storage.symbols import read_calendars
from tickspill.storage.trades.archive import DamagedDayError
from tickspill.storage.trades.reading import read_hours, read_prices

_NEVER = 2**62
_MOST_SHARED = 4_000_000  # trades
_LEEWAY = 5 * MINUTE  # other targets begin to read at about the same time


class Snapshot:
    def __init__(self, cursor: Cursor, data_dir: Path) -> None:
        self.calendars, self.revision = read_calendars(cursor), current_revision(cursor)
        self._cursor, self._data_dir = cursor, data_dir
        self._hours = pl.DataFrame()
        self._symbols: list[str] = []
        self._corrected: dict[int, set[str]] = {}
        self._spans: dict[int, pl.DataFrame] = {}
        self._recent: dict[str, pl.DataFrame] = {}
        self._recent_from = _NEVER

    def survey(
        self, targets: Sequence[Target], floors: Sequence[int | None]
    ) -> list[list[pl.DataFrame]]:
        """For each target, its symbols' rows of `read_hours`."""
        asked = [
            (symbol, -_NEVER if floor is None else floor)
            for target, floor in zip(targets, floors, strict=True)
            for symbol in target.symbols
        ]
        self._symbols = [symbol for symbol, _ in asked]
        self._hours = read_hours(self._cursor, self._symbols, [floor for _, floor in asked])
        parts, requests = self._hours.partition_by("request", as_dict=True), count()
        none = self._hours.clear()
        return [[parts.get((next(requests),), none) for _ in one.symbols] for one in targets]

    def corrected(self, after: int) -> set[str]:
        if after not in self._corrected:
            self._corrected[after] = corrected_symbols(self._cursor, after)
        return self._corrected[after]

    def changes(self, symbols: Sequence[str], after: int) -> list[tuple[int, int]]:
        if after not in self._spans:
            self._spans[after] = read_spans(self._cursor, self._symbols, after)
        own = self._spans[after].filter(pl.col("symbol").is_in(list(symbols)))
        return own.select(pl.col("first_time", "last_time").dt.epoch("ns")).rows()

    def read(self, symbols: Sequence[str], start: int, stop: int) -> Mapping[str, pl.DataFrame]:
        if start < self._recent_from and self._is_worth_sharing(start):
            # All symbols lie in one table, so a scan for one pair costs as much as one for all.
            self._recent_from, self._recent = _NEVER, {}
            since, everyone = start - _LEEWAY, set(self._symbols)
            with suppress(DamagedDayError):  # raised below, for the targets that it concerns
                self._recent = read_prices(self._cursor, self._data_dir, everyone, since, _NEVER)
                self._recent_from = since
        if start < self._recent_from:
            return read_prices(self._cursor, self._data_dir, symbols, start, stop)
        inside = pl.col("time").is_between(start, stop, closed="left")
        return {symbol: self._recent[symbol].filter(inside) for symbol in symbols}

    def _is_worth_sharing(self, start: int) -> bool:
        later = self._hours.filter(pl.col("last") >= start)
        recent = later["hour"].n_unique() <= 2
        return len(self._symbols) > 2 and recent and later["trades"].sum() <= _MOST_SHARED
