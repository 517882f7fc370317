"""Telling that a trade's id is new, without a search of the store.

Most vendors count their ids upwards, so an id outside its trading day's range is new. `IdRanges`
saves those bounds now and then, and after a start scans only the trades stored since.

Other ids, such as UUIDs, are new if their hash is absent from `IdHashes`. A day's hashes are
gathered after its first search that finds a new id within the range. They are kept in sorted runs,
on disk when large.
"""

import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickspill.core.arrays import Bools
from tickspill.core.trades import TIME
from tickspill.storage.change_log import current_revision
from tickspill.storage.db.frames import (
    Cursor,
    append,
    between,
    delete_matching,
    read_frame,
    registered,
)
from tickspill.storage.db.store import StoreUnavailableError
from tickspill.storage.trades.lookup import days_of, scan_hours, stored_hours

Hashes = NDArray[np.uint64]
_HASH = "hash(symbol, venue, trade_id) AS hash"
_MOST_IN_MEMORY = 2**18  # hashes of one run, and about as many of a piece that is being merged
_MOST_DAYS = 32
_UNUSED_FOR = 3600.0  # seconds, after which a day is dropped
_MAX_RANGES = 200_000
_SAVE_EVERY = 1_000_000  # rows
_DAY = ("symbol", "day")
_GROUP = (*_DAY, "venue", "length")
_LENGTH = pl.col("trade_id").str.len_bytes().cast(pl.Int64)
_DAY_COLUMNS = pl.Schema({"symbol": pl.String(), "day": TIME, "day_end": TIME})
_RANGE_COLUMNS = pl.Schema(
    {
        "symbol": pl.String(),
        "day": TIME,
        "venue": pl.String(),
        "length": pl.Int64(),
        "low": pl.String(),
        "high": pl.String(),
    }
)
_SCAN = """
    SELECT t.symbol, w.day, t.venue, strlen(t.trade_id) AS length,
           min(t.trade_id) AS low, max(t.trade_id) AS high
    FROM trades t JOIN wanted w
      ON t.symbol = w.symbol AND t.time >= w.day AND t.time < w.day_end
    WHERE {window} AND t.trade_id IS NOT NULL GROUP BY ALL
"""


class SortedRuns:
    """A set that only grows. Each run is over twice as long as the next, so there are few."""

    def __init__(self) -> None:
        self._runs: list[Hashes] = []

    def holds(self, hashes: Hashes) -> Bools:
        order = hashes.argsort()  # searches in order touch fewer pages
        sought, held = hashes[order], np.zeros(len(hashes), bool)
        for run in self._runs:
            held[order] |= run[run.searchsorted(sought).clip(max=len(run) - 1)] == sought
        return held

    def add(self, hashes: Hashes, folder: Path) -> None:
        if not len(hashes):
            return
        kept, joined = self._runs[:], [np.sort(hashes)]
        while kept and len(kept[-1]) <= 2 * sum(map(len, joined)):
            joined.append(kept.pop())
        self._runs = [*kept, _merged(joined, folder)]


def _merged(runs: list[Hashes], folder: Path) -> Hashes:
    pieces = sum(map(len, runs)) // _MOST_IN_MEMORY + 1
    if pieces == 1:
        return np.sort(np.concatenate(runs))
    # Hashes are spread evenly, so equal ranges of them are pieces of equal size.
    edges = np.arange(1, pieces, dtype=np.uint64) * np.uint64(2**64 // pieces)
    # The file has no name, so it goes with its mapping, also when the process is killed.
    with tempfile.TemporaryFile(dir=folder) as file:
        for parts in zip(*(np.split(run, run.searchsorted(edges)) for run in runs), strict=True):
            file.write(np.sort(np.concatenate(parts)).data)
        file.flush()
        return np.asarray(np.memmap(file, np.uint64, "r"))


@dataclass
class _Day:
    hashes: SortedRuns = field(default_factory=SortedRuns)
    symbols: set[str] = field(default_factory=set)  # all of whose ids are in `hashes`
    wanted: set[str] = field(default_factory=set)  # to be gathered when the day is next written
    used_at: float = field(default_factory=time.monotonic)


class IdHashes:
    """Hashes of recent days' ids. A rollback leaves some that are not stored, which is safe."""

    def __init__(self) -> None:
        self._days: defaultdict[tuple[int, int], _Day] = defaultdict(_Day)

    def want(self, rows: pl.DataFrame) -> None:
        """Keep the hashes of these rows' symbols and days from the next write on."""
        for bounds, part in _by_day(rows.select("symbol", "day", "day_end").unique()).items():
            self._days[bounds].wanted.update(part["symbol"])
        latest = sorted(self._days, key=lambda bounds: -self._days[bounds].used_at)
        for bounds in latest[_MOST_DAYS:]:
            del self._days[bounds]

    def add_rows(self, cursor: Cursor, folder: Path, rows: pl.DataFrame) -> pl.Series:
        """Take in rows that are about to be stored. Return the `place` of those sure to be new."""
        now, new = time.monotonic(), [rows["place"].clear()]
        for bounds in [key for key, day in self._days.items() if now > day.used_at + _UNUSED_FOR]:
            del self._days[bounds]
        if not self._days:
            return new[0]
        for bounds, part in _by_day(rows).items():
            if day := self._days.get(bounds):
                day.used_at = now
                try:
                    _load_stored_hashes(cursor, folder, day, bounds, set(part["symbol"].unique()))
                    new.append(_add_to_day(cursor, folder, day, part))
                except OSError as error:
                    raise StoreUnavailableError(
                        f"cannot keep the hashes of ids in {folder}: {error.strerror}"
                    ) from error
        return pl.concat(new)

    def forget(self) -> None:
        self._days.clear()


def _by_day(rows: pl.DataFrame) -> dict[tuple[int, int], pl.DataFrame]:
    bounds = pl.col("day", "day_end").cast(pl.Int64)
    parts = rows.with_columns(bounds).partition_by("day", "day_end", as_dict=True)
    return {(start, end): part for (start, end), part in parts.items()}


def _load_stored_hashes(
    cursor: Cursor, folder: Path, day: _Day, bounds: tuple[int, int], written: set[str]
) -> None:
    """Load them only for the symbols being `written`: others may have the day in the archive."""
    if not (symbols := sorted((day.wanted & written) - day.symbols)):
        return
    start, end = (pl.lit(at).cast(pl.Datetime("ns")) for at in bounds)
    days = pl.DataFrame({"symbol": symbols}).with_columns(day=start, day_end=end, revision=0)
    for first, last in stored_hours(cursor, days).cast(pl.Int64).rows():
        window = between("time", max(first, bounds[0]), min(last, bounds[1] - 1))
        found = read_frame(
            cursor,
            f"SELECT {_HASH} FROM trades WHERE {window} AND trade_id IS NOT NULL "
            "AND symbol IN (SELECT unnest(?::VARCHAR[]))",
            [symbols],
        )
        day.hashes.add(found["hash"].to_numpy(), folder)
    day.symbols.update(symbols)


def _add_to_day(cursor: Cursor, folder: Path, day: _Day, rows: pl.DataFrame) -> pl.Series:
    known = pl.col("symbol").is_in(list(day.symbols)) & pl.col("trade_id").is_not_null()
    with registered(
        cursor, "given", rows.filter(known).select("place", "symbol", "venue", "trade_id")
    ):
        hashed = read_frame(cursor, f"SELECT place, {_HASH} FROM given")
    hashes = hashed["hash"].to_numpy()
    new = ~day.hashes.holds(hashes)
    day.hashes.add(hashes[new], folder)
    return hashed["place"].filter(new)


def id_groups(rows: pl.DataFrame) -> pl.DataFrame:
    """The lowest and highest id of each length, for each symbol, day and venue."""
    ids = pl.col("trade_id")
    return (
        rows.lazy()
        .group_by(*_DAY, "venue", length=_LENGTH)
        .agg(pl.col("day_end").first(), low=ids.min(), high=ids.max(), rows=pl.len())
        .collect()
    )


class IdRanges:
    """Bounds on the ids stored for recent days. A rollback leaves them too wide, which is safe."""

    def __init__(self) -> None:
        self.hashes = IdHashes()  # for the ids that lie within the bounds, and yet are new
        self._zones: dict[str, str] = {}
        self._days = pl.DataFrame(schema=_DAY_COLUMNS)
        self._ranges = pl.DataFrame(schema=_RANGE_COLUMNS)
        self._unsaved_days = self._days
        self._rows_until_save = _SAVE_EVERY

    def load(self, cursor: Cursor, days: pl.DataFrame, zones: Mapping[str, str]) -> None:
        """Make sure that the bounds cover these symbols and days."""
        if any(self._zones.get(symbol, zone) != zone for symbol, zone in zones.items()):
            self._keep_only(days.clear())
            self.hashes.forget()
        elif self._ranges.height + self._days.height > _MAX_RANGES:
            self._keep_only(days)
        self._zones.update(zones)
        missing = days.join(self._days, on=_DAY, how="anti")
        if missing.is_empty():
            return
        with registered(cursor, "wanted", missing):
            saved = read_frame(
                cursor, "FROM id_ranges SEMI JOIN wanted USING (symbol, day, day_end)"
            )
        revisions = saved.group_by(_DAY).agg(pl.col("revision").min())
        since = missing.join(revisions, on=_DAY, how="left").with_columns(
            pl.col("revision").fill_null(0)
        )
        scanned = scan_hours(cursor, _SCAN, missing, stored_hours(cursor, since))
        self._widen(saved, *scanned)
        self._days = pl.concat([self._days, missing])
        if scanned:
            self._rows_until_save = 0  # or a run of short imports would scan more each time

    def within(self, rows: pl.DataFrame, groups: pl.DataFrame) -> pl.DataFrame:
        """The rows whose id may be stored already. `groups` is their `id_groups`."""
        overlapping = (
            self._ranges.join(groups, on=_GROUP, nulls_equal=True, suffix="_new")
            .filter(pl.col("low_new") <= pl.col("high"), pl.col("high_new") >= pl.col("low"))
            .select(_RANGE_COLUMNS.names())
        )
        if overlapping.is_empty():
            return rows.clear()
        return (
            rows.with_columns(length=_LENGTH)
            .join(overlapping, on=_GROUP, nulls_equal=True)
            .filter(pl.col("trade_id").is_between(pl.col("low"), pl.col("high")))
            .select(rows.columns)
        )

    def add(self, groups: pl.DataFrame) -> None:
        """Take in the `id_groups` of rows that are about to be stored, on days already loaded."""
        self._widen(groups)
        self._unsaved_days = days_of(
            pl.concat([self._unsaved_days, groups.select(_DAY_COLUMNS.names())])
        )
        self._rows_until_save -= int(groups["rows"].sum())

    def save_if_due(self, cursor: Cursor) -> None:
        """Replace the saved bounds of the days that changed, and drop those of earlier days."""
        if self._rows_until_save > 0 or self._unsaved_days.is_empty():
            return
        delete_matching(cursor, "id_ranges", self._unsaved_days.select(_DAY))
        first_day = self._unsaved_days["day"].cast(pl.Int64).min()
        cursor.execute(
            "DELETE FROM id_ranges WHERE day_end <= make_timestamp_ns(?::BIGINT)", [first_day]
        )
        ranges = self._ranges.join(self._unsaved_days, on=_DAY)
        append(cursor, "id_ranges", ranges.with_columns(revision=current_revision(cursor)))
        self._unsaved_days, self._rows_until_save = self._days.clear(), _SAVE_EVERY

    def forget(self, symbols: Sequence[str]) -> None:
        """Have `load` look at these symbols' days afresh."""
        self.hashes.forget()
        self._days, self._ranges, self._unsaved_days = (
            frame.remove(pl.col("symbol").is_in(symbols))
            for frame in (self._days, self._ranges, self._unsaved_days)
        )

    def _keep_only(self, days: pl.DataFrame) -> None:
        kept = days.select("day").unique()
        self._days, self._ranges, self._unsaved_days = (
            frame.join(kept, on="day", how="semi")
            for frame in (self._days, self._ranges, self._unsaved_days)
        )

    def _widen(self, *groups: pl.DataFrame) -> None:
        self._ranges = (
            pl.concat([self._ranges, *(some.select(_RANGE_COLUMNS.names()) for some in groups)])
            .group_by(_GROUP)
            .agg(pl.col("low").min(), pl.col("high").max())
        )
