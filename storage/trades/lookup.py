"""Finding stored trades by identity, and telling a duplicate from a conflict.

A trade's identity is its symbol, venue, id and trading day. It is looked for at its own time,
where a repeat lies, and only then in the whole day, so the cost does not grow with the store.
A row with a known identity is a duplicate if it repeats that trade, and otherwise a conflict.
"""

from collections.abc import Mapping
from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl

from tickspill.core.trades import HOUR, MINUTE, SECOND, TIME
from tickspill.storage.db.frames import Cursor, between, read_frame, registered

IDENTITY = ("symbol", "day", "venue", "trade_id")
_MAX_SCANS = 16
# A vendor's files and its feed may round a number, or stamp a trade, a little differently.
_SAME_SHARE = 1e-6
_SAME_TIME = MINUTE
_TERMS = ("time", "price", "size")
_SAME_TRADE = (
    ((pl.col("time") - pl.col("time_known")).dt.total_nanoseconds().abs() <= _SAME_TIME)
    & pl.col("price").is_close(pl.col("price_known"), rel_tol=_SAME_SHARE)
    & pl.col("size").is_close(pl.col("size_known"), rel_tol=_SAME_SHARE)
)
_REASON = pl.format(
    "id {} of {} already names another trade of that day: {} at {}, at {}",
    "trade_id",
    "symbol",
    "size_known",
    "price_known",
    pl.col("time_known").dt.to_string("%FT%T%.fZ"),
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


def find_stored(cursor: Cursor, rows: pl.DataFrame, *, whole_day: bool) -> pl.DataFrame:
    """The stored trades with the identity of one of `rows`, with each one's `row` number."""
    if whole_day:
        hours = stored_hours(cursor, days_of(rows).with_columns(revision=0))
    else:
        at = pl.col("time")
        hours = rows.group_by(at.dt.truncate("1h")).agg(first_time=at.min(), last_time=at.max())
    found = scan_hours(
        cursor,
        """
        SELECT t.symbol, w.day, t.venue, t.trade_id, t.rowid AS row, t.time, t.price, t.size,
               t.conditions, t.flags, t.side, t.import_id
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


def stored_hours(cursor: Cursor, days: pl.DataFrame) -> pl.DataFrame:
    """Hour by hour, when the trades lie that each symbol and day gained after its `revision`."""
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
             AND s.revision > w.revision
            WHERE {between("s.hour", first - HOUR, last)} GROUP BY s.hour
            """,
        )


def scan_hours(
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


def drop_known(
    cursor: Cursor, trades: pl.DataFrame, suspects: pl.DataFrame
) -> tuple[pl.DataFrame, list[pl.DataFrame], pl.DataFrame]:
    """Return the new trades, frames with each conflict's `place` and `reason`, and false suspects.

    Rows have a `place` and their trading day. Only `suspects` can have the id of a stored trade.
    """
    conflicts = []
    for whole_day in (False, True):
        if suspects.height and (found := find_stored(cursor, suspects, whole_day=whole_day)).height:
            pairs = _paired(suspects, found)
            # A corrected trade has several versions, and the one repeated may lie at another time.
            settled = (pairs if whole_day else pairs.filter(_SAME_TRADE))["place"].implode()
            conflicts += _conflicts(pairs) if whole_day else []
            suspects, trades = (
                rows.remove(pl.col("place").is_in(settled)) for rows in (suspects, trades)
            )
    hashes = pl.col("trade_id").hash(1) ^ pl.col("symbol").hash(2) ^ pl.col("venue").hash(3)
    if trades.select(hashes.n_unique()).item() == trades.height:
        return trades, conflicts, suspects
    is_first = trades.select(
        pl.col("trade_id").is_null() | pl.struct(IDENTITY).is_first_distinct()
    ).to_series()
    if is_first.all():
        return trades, conflicts, suspects
    first = trades.filter(is_first)
    return first, conflicts + _conflicts(_paired(trades.filter(~is_first), first)), suspects


def _paired(rows: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    return rows.select("place", *IDENTITY, *_TERMS).join(
        known.select(*IDENTITY, *_TERMS), on=IDENTITY, nulls_equal=True, suffix="_known"
    )


def _conflicts(pairs: pl.DataFrame) -> list[pl.DataFrame]:
    repeats = pairs.filter(_SAME_TRADE)["place"].implode()
    others = pairs.remove(pl.col("place").is_in(repeats))
    if others.is_empty():
        return []
    return [others.sort("time_known").unique("place", keep="first").select("place", reason=_REASON)]
