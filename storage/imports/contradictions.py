"""Signs that a file's rows do not belong with what is stored under their symbol."""

import math
from collections.abc import Mapping

import polars as pl

from tickspill.core.trades import DAY, HOUR, TradeFlag
from tickspill.storage.db.frames import Cursor, between, read_frame, registered
from tickspill.storage.imports.bar_tables import BAR_TABLES
from tickspill.storage.trades.lookup import scan_hours

# How far apart two log prices may be: for the same bar or hour, and otherwise for each root day.
SAME_TIME = 0.05
PER_ROOT_DAY = 0.25
_REACH = 30 * DAY  # beyond this a stored price says too little
_NAMED = 3
_UNPRICED = int(TradeFlag.INVALID | TradeFlag.IRREGULAR | TradeFlag.CANCELLED)
_POINTS = pl.Schema(
    {"symbol": pl.String(), "start": pl.Int64(), "end": pl.Int64(), "price": pl.Float64()}
)


def calendar_changes(previous: Mapping[str, str], calendar: str | None) -> list[str]:
    """Warnings for stored symbols that lose their `previous` calendar."""
    return _first_few(
        [
            f"the calendar of {symbol} changes from {old} to {calendar}, "
            "for all of its stored history too"
            for symbol, old in sorted(previous.items())
        ],
        "change their calendar",
    )


def hourly_prices(trades: pl.DataFrame) -> pl.DataFrame:
    """The `symbol`, `start`, `end` and median `price` of each hour's regular trades."""
    return (
        trades.filter(pl.col("flags") & _UNPRICED == 0)
        .group_by("symbol", start=pl.col("time").cast(pl.Int64) // HOUR * HOUR)
        .agg(pl.col("price").median())
        .select("symbol", "start", end=pl.col("start") + HOUR, price="price")
    )


def worth_comparing(rows: pl.DataFrame, levels: dict[str, float]) -> frozenset[str]:
    """The symbols whose median price has moved since `levels` noted it. It now notes these.

    A comparison costs as much as a small file does, and most of a folder's files are alike.
    """
    price = "price" if "price" in rows.columns else "close"
    moved = {
        symbol: level
        for symbol, level in rows.group_by("symbol").agg(pl.median(price)).rows()
        if not math.isclose(level, levels.get(symbol, 0.0), rel_tol=SAME_TIME)
    }
    levels.update(moved)
    return frozenset(moved)


def price_jumps(cursor: Cursor, given: pl.DataFrame) -> list[str]:
    """Warnings for the `far_prices`."""
    if (jumps := far_prices(cursor, given)).is_empty():
        return []
    days = (pl.col(name).cast(pl.Datetime("ns")).dt.date() for name in ("start", "start_stored"))
    return _first_few(
        [
            f"{symbol} is at {price:.6g} on {day} here, but at {old:.6g} on {old_day} in the "
            "store: is this another symbol, currency or adjustment?"
            for symbol, price, old, day, old_day in jumps.select(
                "symbol", "price", "price_stored", *days
            ).rows()
        ],
        "are far from their stored prices",
    )


def far_prices(cursor: Cursor, given: pl.DataFrame) -> pl.DataFrame:
    """One row for each symbol whose prices are far from the stored ones nearest in time.

    `given` has the `symbol`, `start`, `end` and `price` of bars, or is `hourly_prices`.
    """
    if given.is_empty() or (stored := _stored_prices(cursor, given)).is_empty():
        return given.clear()
    gap = (pl.col("end") - pl.col("stored_end")).abs()
    same_time = (gap == 0) & (pl.col("start") == pl.col("start_stored"))
    allowed = (
        pl.when(same_time).then(SAME_TIME).otherwise(PER_ROOT_DAY * (gap / DAY).clip(1).sqrt())
    )
    excess = (pl.col("price") / pl.col("price_stored")).log().abs() / allowed
    return (
        given.sort("end")
        .join_asof(
            stored.with_columns(stored_end="end").sort("end"),
            on="end",
            by="symbol",
            strategy="nearest",
            suffix="_stored",
            check_sortedness=False,
        )
        .filter(gap == gap.min().over("symbol"))
        .sort(excess)
        .filter(pl.int_range(pl.len()).over("symbol") == (pl.len().over("symbol") - 1) // 2)
        .filter(excess > 1)  # in the median of the nearest pairs
        .sort("symbol")
    )


def _stored_prices(cursor: Cursor, given: pl.DataFrame) -> pl.DataFrame:
    """Imported bars around the given rows, and the nearest hour of trades, or else minute bar."""
    wanted = given.group_by("symbol").agg(low=pl.min("start"), high=pl.max("end"))
    low, high = wanted.select(pl.min("low") - _REACH, pl.max("high") + _REACH).row(0)
    nearest = "SELECT DISTINCT ON (symbol) {0} FROM {1} JOIN wanted USING (symbol) WHERE {2} "
    nearest += "ORDER BY symbol, greatest(low - epoch_ns({3}), epoch_ns({3}) - high + 1, 0), {3}"
    bars = " UNION ALL ".join(
        f'SELECT symbol, {table.start} AS start, {table.end} AS "end", close AS price '
        f"FROM {table.name} JOIN wanted USING (symbol) "
        f"WHERE {table.start} BETWEEN low - {_REACH} AND high + {_REACH}"
        for table in BAR_TABLES
    )
    with registered(cursor, "wanted", wanted):
        found = [read_frame(cursor, bars)]
    with registered(cursor, "wanted", wanted):
        hours = read_frame(
            cursor,
            nearest.format("symbol, hour", "trade_spans", between("hour", low, high), "hour"),
        )
    hour = pl.col("hour")
    found += scan_hours(
        cursor,
        f'SELECT symbol, epoch_ns(hour) AS start, start + {HOUR} AS "end", median(price) AS price '
        "FROM (SELECT symbol, date_trunc('hour', time) AS hour, price FROM trades t "
        f"WHERE {{window}} AND flags & {_UNPRICED} = 0) SEMI JOIN wanted USING (symbol, hour) "
        "GROUP BY symbol, hour",
        hours,
        hours.select(first_time=hour.unique(), last_time=hour.unique().cast(pl.Int64) + HOUR - 1),
    )
    if (rest := wanted.join(hours, on="symbol", how="anti")).height:  # archived, or a peer's
        columns = 'symbol, epoch_ns(minute) AS start, start + 1 AS "end", close AS price'
        where = f"close IS NOT NULL AND {between('minute', low, high)}"
        with registered(cursor, "wanted", rest):
            found.append(
                read_frame(cursor, nearest.format(columns, "minute_bars", where, "minute"))
            )
    return pl.concat(frame.cast(_POINTS) for frame in found)


def _first_few(warnings: list[str], predicate: str) -> list[str]:
    if len(warnings) <= _NAMED + 1:
        return warnings
    return [*warnings[:_NAMED], f"{len(warnings) - _NAMED:,} more symbols {predicate}"]
