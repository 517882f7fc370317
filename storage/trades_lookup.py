"""Finding stored trades by identity, at a cost that does not grow with the store.

A trade's identity is its symbol, venue, id and trading day. Most vendors count their ids upwards,
so an id outside the range stored for its day is new without a search. The rest are looked for at
their own time, where a repeat lies, and only then in the whole day.
"""

from collections.abc import Mapping
from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl

from tickspill.core.trades import HOUR, SECOND, TIME
from tickspill.storage.frames import Cursor, read_frame, registered

IDENTITY = ("symbol", "day", "venue", "trade_id")
_GROUP = ("symbol", "day", "venue", "length")
_MAX_RANGES = 200_000
_MAX_SCANS = 16
_LENGTH = pl.col("trade_id").str.len_bytes().cast(pl.Int64)
_DAY_COLUMNS = pl.Schema({"symbol": pl.String(), "day": TIME})
_RANGE_COLUMNS = pl.Schema(
    [
        *_DAY_COLUMNS.items(),
        ("venue", pl.String),
        ("length", pl.Int64),
        ("low", pl.String),
        ("high", pl.String),
    ]
)


def with_days(rows: pl.DataFrame, zones: Mapping[str, str]) -> pl.DataFrame:
    """Add `day` and `day_end`: the midnights around each trade, in its symbol's zone."""
    at = pl.col("time").cast(pl.Int64)
    first, last = rows.select(first=at.min(), last=at.max()).row(0)
    columns: dict[str, pl.Expr] = {}
    for zone in set(zones.values()):
        midnights = _midnights(first, last, zone)
        if len(midnights) == 2:
            start, end = map(pl.lit, midnights)
        else:
            table = pl.lit(pl.Series(midnights))
            after = table.search_sorted(at, "right")
            start, end = table.gather(after - 1), table.gather(after)
        if columns:
            here = pl.col("symbol").is_in([name for name in zones if zones[name] == zone])
            start = pl.when(here).then(start).otherwise(columns["day"])
            end = pl.when(here).then(end).otherwise(columns["day_end"])
        columns = {"day": start.cast(pl.Int64), "day_end": end.cast(pl.Int64)}
    return rows.with_columns(**{name: column.cast(TIME) for name, column in columns.items()})


def _midnights(first: int, last: int, zone: str) -> list[int]:
    """From the one at or before `first` to the one after `last`."""
    local = ZoneInfo(zone)
    start, end = (datetime.fromtimestamp(at // SECOND, local).toordinal() for at in (first, last))
    days = (datetime.fromordinal(day).replace(tzinfo=local) for day in range(start, end + 2))
    return [int(day.timestamp()) * SECOND for day in days]


def id_groups(rows: pl.DataFrame) -> pl.DataFrame:
    """The lowest and highest id of each length, for each symbol, day and venue."""
    ids = pl.col("trade_id")
    return (
        rows.lazy()
        .group_by("symbol", "day", "venue", length=_LENGTH)
        .agg(pl.col("day_end").first(), low=ids.min(), high=ids.max())
        .collect()
    )


class IdRanges:
    """Bounds on the ids stored for recent days. A rollback leaves them too wide, which is safe."""

    def __init__(self) -> None:
        self._zones: dict[str, str] = {}
        self._days = pl.DataFrame(schema=_DAY_COLUMNS)
        self._ranges = pl.DataFrame(schema=_RANGE_COLUMNS)

    def load(self, cursor: Cursor, days: pl.DataFrame, zones: Mapping[str, str]) -> None:
        """Make sure that the bounds cover these symbols and days."""
        if any(self._zones.get(symbol, zone) != zone for symbol, zone in zones.items()):
            self._days, self._ranges = self._days.clear(), self._ranges.clear()
        elif self._ranges.height + self._days.height > _MAX_RANGES:
            current = days.select("day").unique()
            self._days = self._days.join(current, on="day", how="semi")
            self._ranges = self._ranges.join(current, on="day", how="semi")
        self._zones.update(zones)
        missing = days.join(self._days, on=("symbol", "day"), how="anti")
        if missing.is_empty():
            return
        found = _scan(
            cursor,
            """
            SELECT t.symbol, w.day, t.venue, strlen(t.trade_id) AS length,
                   min(t.trade_id) AS low, max(t.trade_id) AS high
            FROM trades t JOIN wanted w
              ON t.symbol = w.symbol AND t.time >= w.day AND t.time < w.day_end
            WHERE {window} AND t.trade_id IS NOT NULL GROUP BY ALL
            """,
            missing,
            _stored_hours(cursor, missing),
        )
        self.widen(*found)
        self._days = pl.concat([self._days, missing.select("symbol", "day")])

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

    def widen(self, *groups: pl.DataFrame) -> None:
        self._ranges = (
            pl.concat([self._ranges, *(some.select(_RANGE_COLUMNS.names()) for some in groups)])
            .group_by(_GROUP)
            .agg(pl.col("low").min(), pl.col("high").max())
        )


def find_stored(cursor: Cursor, rows: pl.DataFrame, *, whole_day: bool) -> pl.DataFrame:
    """The stored trades with the identity of one of `rows`, with each one's `row` number."""
    if whole_day:
        hours = _stored_hours(cursor, days_of(rows))
    else:
        at = pl.col("time")
        hours = rows.group_by(at.dt.truncate("1h")).agg(first_time=at.min(), last_time=at.max())
    found = _scan(
        cursor,
        """
        SELECT t.symbol, w.day, t.venue, t.trade_id, t.rowid AS row, t.time, t.price, t.size,
               t.conditions, t.flags
        FROM trades t JOIN wanted w
          ON t.trade_id = w.trade_id AND t.symbol = w.symbol
         AND t.venue IS NOT DISTINCT FROM w.venue AND t.time >= w.day AND t.time < w.day_end
        WHERE {window}
        """,
        rows.select(*IDENTITY, "day_end").unique(),
        hours,
    )
    return pl.concat(found) if found else rows.select(IDENTITY).clear()


def days_of(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.group_by("symbol", "day").agg(pl.col("day_end").first())


def _stored_hours(cursor: Cursor, days: pl.DataFrame) -> pl.DataFrame:
    """When the stored trades of these symbols and days lie, hour by hour."""
    first, last = days.select(
        pl.col("day").min().cast(pl.Int64), pl.col("day_end").max().cast(pl.Int64)
    ).row(0)
    with registered(cursor, "wanted", days):
        return read_frame(
            cursor,
            f"""
            SELECT min(first_time) AS first_time, max(last_time) AS last_time
            FROM trade_spans s JOIN wanted w
              ON s.symbol = w.symbol AND s.last_time >= w.day AND s.first_time < w.day_end
            WHERE {between("s.hour", first - HOUR, last)} GROUP BY s.hour
            """,
        )


def _scan(
    cursor: Cursor, sql: str, wanted: pl.DataFrame, hours: pl.DataFrame
) -> list[pl.DataFrame]:
    """Run `sql` on each stretch of `hours`. DuckDB skips row groups only for constant bounds."""
    found = []
    for first, last in stretches(hours):
        with registered(cursor, "wanted", wanted):
            found.append(read_frame(cursor, sql.format(window=between("t.time", first, last))))
    return found


def stretches(hours: pl.DataFrame) -> list[tuple[int, int]]:
    """Join disjoint spans of time into a few, split at the widest gaps."""
    spans = sorted(hours.select(pl.col("first_time", "last_time").cast(pl.Int64)).rows())
    gaps = sorted(((spans[i][0] - spans[i - 1][1], i) for i in range(1, len(spans))), reverse=True)
    starts = sorted(i for gap, i in gaps[: _MAX_SCANS - 1] if gap > HOUR)
    edges = zip([0, *starts], [*starts, len(spans)], strict=True)
    return [(spans[start][0], spans[end - 1][1]) for start, end in edges if spans]


def between(column: str, first: int, last: int) -> str:
    return f"{column} BETWEEN make_timestamp_ns({first:d}) AND make_timestamp_ns({last:d})"
