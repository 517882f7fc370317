"""Reading symbols' trades from given times on, in pieces of bounded size, or just their prices.

All symbols lie interleaved in one table, so one scan of a span of time serves them all.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence, Set
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from tickspill.core.arrays import Ints
from tickspill.core.bars.finishing import END_OF_TIME
from tickspill.core.bars.grid import midnight
from tickspill.core.errors import TickspillError
from tickspill.core.events import Trades
from tickspill.core.trades import DAY, MINUTE
from tickspill.storage.db.frames import Cursor, read_frame, registered
from tickspill.storage.trades.archive import ArchivedDay, archived_days, read_archived

ROWS_PER_SCAN = 500_000
_TIME = pl.col("time").cast(pl.Int64)


@dataclass(frozen=True)
class Stretch:
    """One request's trades from `start` to `stop`, which are whole minutes, and a margin around."""

    request: int
    start: int
    stop: int
    trades: Trades | TickspillError  # an error where an archived day cannot be read


def earliest_changes(
    cursor: Cursor, symbols: Sequence[str], revisions: Sequence[int], floors: Sequence[int]
) -> dict[int, int]:
    """By position, a time at or before each symbol's first change after its revision.

    Changes before its floor do not count. A symbol with no change is left out, and one that was
    corrected has changed at its floor.
    """
    if not symbols:
        return {}
    watched = pl.DataFrame({"symbol": symbols, "seen": revisions, "floor": floors})
    with registered(cursor, "watched", watched.with_row_index("request")):
        rows = cursor.execute(
            """
            SELECT request, min(if(corrected, floor, epoch_ns(first_time))) FROM (
                SELECT *, false AS corrected FROM trade_spans WHERE revision > $1
                UNION ALL BY NAME SELECT *, true AS corrected FROM symbol_corrections
            ) JOIN watched USING (symbol)
            WHERE revision > seen AND (corrected OR epoch_ns(last_time) >= floor)
            GROUP BY request
            """,
            [min(revisions)],
        ).fetchall()
    return dict(rows)


def read_hours(cursor: Cursor, symbols: Sequence[str], starts: Sequence[int]) -> pl.DataFrame:
    """Roughly where trades lie: `request, hour, first, last, trades`, in order of time.

    `request` is the symbol's position. Only hours that reach its start are given.
    """
    with registered(cursor, "wanted", _requests(symbols, starts)):
        return read_frame(
            cursor,
            """
            WITH spans AS (
                SELECT symbol, epoch_ns(hour) AS hour, epoch_ns(first_time) AS first,
                       epoch_ns(last_time) AS last, trades
                FROM trade_spans WHERE last_time >= make_timestamp_ns($1)
                UNION ALL
                SELECT symbol, epoch_ns(day + to_hours(n)) AS hour, hour, hour + 3599999999999,
                       trades // 24
                FROM archived_days, range(24) AS hours(n)
                WHERE day >= make_timestamp_ns($1)::DATE AND symbol IN (SELECT symbol FROM wanted)
            )
            SELECT request, hour, min(first) AS first, max(last) AS last,
                   sum(trades)::BIGINT AS trades
            FROM spans JOIN wanted USING (symbol) WHERE last >= start
            GROUP BY request, hour ORDER BY hour
            """,
            [max(min(starts), 0)],
        )


def hours_between(hours: pl.DataFrame, start: int, stop: int) -> pl.DataFrame:
    """Rows of `read_hours`, cut to the times [start, stop). A cut hour keeps its count."""
    inside = hours.filter(pl.col("last") >= start, pl.col("first") < stop)
    return inside.with_columns(pl.col("first", "last").clip(start, stop - 1))


def scan_trades(
    cursor: Cursor,
    data_dir: Path,
    symbols: Sequence[str],
    starts: Sequence[int],
    margin: int,
    reads: Set[str] = frozenset(),
    until: int = END_OF_TIME,
) -> Iterator[Stretch]:
    """Every trade of each symbol from its start, a whole minute, on: earlier stretches first.

    `reads` names the optional fields of `Trades` that are wanted. Trades from the whole minute
    `until` on are not seen, even in a margin.
    """
    if not symbols:
        return
    requests = _requests(symbols, starts)
    hours = read_hours(cursor, symbols, starts)
    if until < END_OF_TIME:
        hours = hours_between(hours, min(starts), until)
    cuts = _cuts(hours, min(starts))
    archived = _archived_days(cursor, symbols, starts, margin)
    for start, stop in pairwise(cuts):
        due = requests.filter(pl.col("start") < stop)
        parts = _read_between(cursor, due, start - margin, stop + margin, margin, reads)
        files = defaultdict(list)
        for request, day, file in archived:
            if starts[request] < stop and start - margin - DAY < day < stop + margin:
                files[request].append(file)
        for request in parts.keys() | files.keys():
            trades: Trades | TickspillError
            try:
                frames = [_read_old(data_dir, file, reads) for file in files[request]]
                if request in parts:
                    frames.append(parts[request])
                if until < END_OF_TIME:
                    frames = [frame.filter(pl.col("times") < until) for frame in frames]
                trades = _in_order(frames)
            except TickspillError as error:
                trades = error
            yield Stretch(request, max(start, starts[request]), stop, trades)


def _read_between(
    cursor: Cursor, requests: pl.DataFrame, start: int, stop: int, margin: int, reads: Set[str]
) -> dict[int, pl.DataFrame]:
    """The fields of `Trades` for each request that may have trades there, in no order."""
    columns = "epoch_ns(time) AS times, price AS prices, flags"
    if "sizes" in reads:
        columns += ", size AS sizes"
    if "sides" in reads:
        columns += ", coalesce(side, 0) AS sides, trades.rowid AS arrival"
    span = "time >= make_timestamp_ns($1) AND time < make_timestamp_ns($2)"
    if requests.height == 1:  # about twice as quick as the join
        sql = f"SELECT {columns} FROM trades WHERE {span} AND symbol = $3"
        return {
            requests["request"][0]: read_frame(cursor, sql, [start, stop, requests["symbol"][0]])
        }
    with registered(cursor, "wanted", requests):
        found = read_frame(
            cursor,
            f"SELECT request, {columns} FROM trades JOIN wanted USING (symbol) "
            f"WHERE {span} AND epoch_ns(time) >= start - $3",
            [start, stop, margin],
        )
    parts = found.partition_by("request", as_dict=True, include_key=False)
    return {request: part for (request,), part in parts.items()}


def _archived_days(
    cursor: Cursor, symbols: Sequence[str], starts: Sequence[int], margin: int
) -> list[tuple[int, int, ArchivedDay]]:
    """Each request's archived days that reach its start, with their first moment."""
    requests = defaultdict(list)
    for request, symbol in enumerate(symbols):
        requests[symbol].append(request)
    where = "symbol IN (SELECT unnest(?::VARCHAR[])) AND epoch_ns(day) > ?"
    return [
        (request, midnight(archived.day), archived)
        for archived in archived_days(cursor, where, [list(requests), min(starts) - margin - DAY])
        for request in requests[archived.symbol]
        if midnight(archived.day) > starts[request] - margin - DAY
    ]


def _requests(symbols: Sequence[str], starts: Sequence[int]) -> pl.DataFrame:
    columns = {"symbol": symbols, "start": starts}
    return pl.DataFrame(columns, {"symbol": pl.String, "start": pl.Int64}).with_row_index("request")


def _cuts(hours: pl.DataFrame, start: int) -> list[int]:
    """Whole minutes with about `ROWS_PER_SCAN` trades between one and the next."""
    if hours.is_empty():
        return []
    totals = hours.group_by("hour", maintain_order=True).agg(
        pl.min("first"), pl.max("last"), pl.sum("trades")
    )
    minutes = totals.select("first", "last").to_numpy().ravel() // MINUTE
    minutes[1::2] += 1
    counts = np.concatenate([[0], totals["trades"].to_numpy().cumsum().repeat(2)[:-1]])
    first = max(start // MINUTE, minutes[0])
    skipped = np.interp(first, minutes, counts)
    inner = np.interp(
        np.arange(skipped + ROWS_PER_SCAN, counts[-1], ROWS_PER_SCAN), counts, minutes
    )
    cuts: Ints = np.unique(np.concatenate([[first], inner.astype(np.int64), minutes[-1:]]))
    return [minute * MINUTE for minute in cuts.tolist()]


def _read_old(data_dir: Path, file: ArchivedDay, reads: Set[str]) -> pl.DataFrame:
    columns = {"times": pl.col("time").cast(pl.Int64), "prices": pl.col("price")}
    columns["flags"] = pl.col("flags")
    if "sizes" in reads:
        columns["sizes"] = pl.col("size")
    if "sides" in reads:
        columns |= {"sides": pl.col("side").fill_null(0), "arrival": pl.int_range(pl.len())}
    return read_archived(data_dir, file).select(**columns)


def _in_order(parts: Sequence[pl.DataFrame]) -> Trades:
    fields = {column.name: column.to_numpy(writable=True) for column in pl.concat(parts)}
    # Quick, as rows come in long sorted runs.
    for name in ("arrival", "times"):
        if name in fields and (np.diff(fields[name]) < 0).any():
            order = fields[name].argsort(kind="stable")
            fields = {key: values[order] for key, values in fields.items()}
    fields.pop("arrival", None)
    return Trades(**fields)


def read_prices(
    cursor: Cursor, data_dir: Path, symbols: Collection[str], start: int, stop: int
) -> dict[str, pl.DataFrame]:
    """Each symbol's `time, price, flags, venue` in [start, stop), by time and then as stored.

    Raises `DamagedDayError`.
    """
    named, span = "symbol IN (SELECT unnest($3::VARCHAR[]))", [start, stop, list(symbols)]
    recent = read_frame(
        cursor,
        "SELECT symbol, epoch_ns(time) AS time, price, flags, venue, rowid AS row FROM trades "
        f"WHERE time >= make_timestamp_ns($1) AND time < make_timestamp_ns($2) AND {named}",
        span,
    )
    days = archived_days(cursor, f"epoch_ns(day) BETWEEN $1 - {DAY} AND $2 AND {named}", span)
    old = [
        read_archived(data_dir, day)
        .filter(_TIME.is_between(start, stop, closed="left"))
        .select("symbol", _TIME, "price", "flags", "venue")
        for day in days
    ]
    trades = pl.concat([*old, recent.sort("row").drop("row")])
    parts = trades.partition_by("symbol", as_dict=True, include_key=False)
    none = trades.clear().drop("symbol")
    return {
        symbol: parts.get((symbol,), none).sort("time", maintain_order=True) for symbol in symbols
    }
