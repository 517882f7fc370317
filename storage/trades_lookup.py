"""Finding stored trades by identity, at a cost that does not grow with the store.

A trade's identity is its symbol, venue, id and trading day. Most vendors count their ids upwards,
so an id outside the range stored for its day is new without a search. The rest are looked for at
their own time, where a repeat lies, and only then in the whole day.
"""

from collections.abc import Mapping

import polars as pl

from tickspill.core.trades import HOUR, TIME
from tickspill.storage.frames import Cursor, read_frame, registered

IDENTITY = ("symbol", "day", "venue", "trade_id")
_GROUP = ("symbol", "day", "venue", "length")
_MAX_RANGES = 200_000
_MAX_SCANS = 16
_LENGTH = pl.col("trade_id").str.len_bytes().cast(pl.Int64)
_DAY_COLUMNS = pl.Schema({"symbol": pl.String(), "day": TIME})
_RANGE_COLUMNS = pl.Schema(
    {**_DAY_COLUMNS, "venue": pl.String, "length": pl.Int64, "low": pl.String, "high": pl.String}
)


def with_days(rows: pl.DataFrame, zones: Mapping[str, str]) -> pl.DataFrame:
    """Add `day` and `day_end`: the midnights around each trade, in its symbol's zone."""
    # Every zone's offset is a whole number of quarter hours, so few times need converting.
    quarter = pl.col("time").dt.truncate("15m")
    names = set(zones.values())
    zone = pl.lit(*names) if len(names) == 1 else pl.col("symbol").replace_strict(zones)
    rows = rows.with_columns(quarter=quarter, zone=zone)
    keys = ["quarter"] if len(names) == 1 else ["quarter", "zone"]
    days = []
    for (name,), part in rows.select("quarter", "zone").unique(keys).group_by("zone"):
        local = pl.col("quarter").dt.replace_time_zone("UTC").dt.convert_time_zone(str(name))
        days.append(
            part.select(*keys, day=_midnight(local, 0, name), day_end=_midnight(local, 1, name))
        )
    return rows.join(pl.concat(days), on=keys, maintain_order="left").drop("quarter", "zone")


def _midnight(local: pl.Expr, days_later: int, zone: str) -> pl.Expr:
    naive = local.dt.date().cast(TIME) + pl.duration(days=days_later)
    # Where daylight saving skips midnight, the day begins at one.
    start = pl.coalesce(
        (naive + pl.duration(hours=hours)).dt.replace_time_zone(
            zone, ambiguous="earliest", non_existent="null"
        )
        for hours in (0, 1, 24)
    )
    return start.dt.convert_time_zone("UTC").dt.replace_time_zone(None).cast(TIME)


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
        self._merge(*found)
        self._days = pl.concat([self._days, missing.select("symbol", "day")])

    def within(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows whose id may be stored already."""
        return (
            rows.with_columns(length=_LENGTH)
            .join(self._ranges, on=_GROUP, nulls_equal=True)
            .filter(pl.col("trade_id").is_between(pl.col("low"), pl.col("high")))
            .select(rows.columns)
        )

    def widen(self, rows: pl.DataFrame) -> None:
        ids = pl.col("trade_id")
        groups = rows.filter(ids.is_not_null()).with_columns(length=_LENGTH).group_by(_GROUP)
        self._merge(groups.agg(low=ids.min(), high=ids.max()))

    def _merge(self, *ranges: pl.DataFrame) -> None:
        self._ranges = (
            pl.concat([self._ranges, *ranges])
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
