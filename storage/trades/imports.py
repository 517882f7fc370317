"""Storing a file's trades, so that files which overlap add nothing twice.

Without ids, only its symbol, time, price and size tell a trade, and real trades are often equal in
all four. So rows are paired off one to one with stored trades, and those left over are new: where
the store has two such trades and a file has three, one is added.
"""

from dataclasses import replace
from itertools import product

import polars as pl

from tickspill.core.errors import TickspillError
from tickspill.storage.change_log import spans_of
from tickspill.storage.db.frames import (
    Cursor,
    between,
    read_frame,
    read_value,
    registered,
    spanning,
)
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import read_calendars
from tickspill.storage.trades.archive import unarchive_days_of
from tickspill.storage.trades.lookup import stretches
from tickspill.storage.trades.writing import Stored, append_trades, store_trades

TERMS = ("symbol", "time", "price", "size")
# These keep two rows apart only where both have a value.
LABELS = ("venue", "trade_id")
_FACILITIES = ("4:201", "4:202", "4:203")


class DoubledVolumeError(TickspillError):
    """The store has the same trades in another form, which no rule could pair with them."""


def known_calendars(store: Store) -> dict[str, str]:
    with store.reading() as cursor:
        return read_calendars(cursor)


def import_trades(
    store: Store,
    cursor: Cursor,
    trades: pl.DataFrame,
    spans: pl.DataFrame,
    earlier: pl.DataFrame,
    amendments: pl.DataFrame | None,
    import_id: int,
) -> Stored:
    """Store one chunk of a file, whose symbols are registered, inside a transaction of `store`.

    `spans` is `spans_of(trades)`. `earlier` has the `TERMS` and `LABELS` of the rows in the file's
    earlier chunks that have the terms of one of `trades`: they claim stored trades first.
    """
    damaged = unarchive_days_of(cursor, store.data_dir, spans.select("symbol", time="hour"))
    shared = _shared_stretches(cursor, spans)
    _refuse_other_stream(cursor, trades, shared)
    stored = _stored_alike(cursor, trades, shared)
    new = trades if stored is None else _unpaired(trades, earlier, stored)
    paired = trades.height - new.height
    if amendments is None and not damaged and not new["trade_id"].count():
        append_trades(cursor, new, import_id, None if paired else spans)
        return Stored(new.height, paired)
    counts = store_trades(store, cursor, new, None, amendments, import_id)
    return replace(counts, duplicates=counts.duplicates + paired)


def not_yet_stored(cursor: Cursor, trades: pl.DataFrame) -> pl.DataFrame:
    """The rows that are left after each is paired with an equal trade in the store."""
    stored = _stored_alike(cursor, trades, _shared_stretches(cursor, spans_of(trades)))
    return trades if stored is None else _unpaired(trades, trades.clear(), stored)


def _shared_stretches(cursor: Cursor, spans: pl.DataFrame) -> list[tuple[int, int]]:
    """The only times at which a stored trade can equal a new one. Usually there are none."""
    if spans.is_empty():
        return []
    with registered(cursor, "given", spans):
        shared = read_frame(
            cursor,
            f"""
            SELECT min(greatest(s.first_time, g.first_time)) AS first_time,
                   max(least(s.last_time, g.last_time)) AS last_time
            FROM trade_spans s JOIN given g USING (symbol, hour)
            WHERE {spanning("s.hour", spans["hour"])}
              AND s.first_time <= g.last_time AND g.first_time <= s.last_time
            GROUP BY s.hour
            """,
        )
    return stretches(shared)


def _refuse_other_stream(
    cursor: Cursor, trades: pl.DataFrame, shared: list[tuple[int, int]]
) -> None:
    """Binance publishes every trade twice: on its own, and within an aggregate."""
    if not shared or not (trades["venue"] == "binance").any():
        return
    time = pl.col("time")
    given = (
        trades.filter(venue="binance")
        .group_by(
            "symbol",
            time.dt.truncate("1h").alias("hour"),
            aggregate=pl.col("trade_id").str.starts_with("a"),
        )
        .agg(first_time=time.min(), last_time=time.max())
    )
    for first, last in shared:
        with registered(cursor, "given", given):
            symbol = read_value(
                cursor,
                f"""
                SELECT t.symbol FROM trades t JOIN given g
                  ON t.symbol = g.symbol AND starts_with(t.trade_id, 'a') = (NOT g.aggregate)
                 AND t.time > g.first_time AND t.time < g.last_time
                WHERE {between("t.time", first, last)} AND t.venue = 'binance' LIMIT 1
                """,
            )
        if symbol is not None:
            raise DoubledVolumeError(
                f"the store has {symbol} for the same time from the other of Binance's trades and "
                "aggTrades, and both would double its volume: keep to one, or give another --symbol"
            )


def _stored_alike(
    cursor: Cursor, trades: pl.DataFrame, shared: list[tuple[int, int]]
) -> pl.DataFrame | None:
    """The stored trades with the terms of one of `trades`."""
    found = []
    for first, last in shared:
        near = trades.select(TERMS).filter(pl.col("time").cast(pl.Int64).is_between(first, last))
        with registered(cursor, "near", near):
            found.append(
                read_frame(
                    cursor,
                    f"SELECT {', '.join(TERMS + LABELS)} FROM trades t "
                    f"SEMI JOIN near USING ({', '.join(TERMS)}) "
                    f"WHERE {between('t.time', first, last)}",
                )
            )
    return pl.concat(found) if any(frame.height for frame in found) else None


def _unpaired(trades: pl.DataFrame, earlier: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
    stored = _digests(stored)
    rows = _digests(trades).with_columns(row=pl.int_range(pl.len(), dtype=pl.Int64))
    rows = rows.filter(pl.col("terms").is_in(stored["terms"].implode()))
    alike = rows["row"]
    rows = pl.concat([_digests(earlier).with_columns(row=pl.lit(-1, pl.Int64)), rows])
    if rows["trade_id"].count():  # a vendor's repeat claims no second trade, and is not new
        is_first = rows.select("terms", *LABELS).hash_rows().is_first_distinct()
        rows = rows.filter(pl.col("trade_id").is_null() | is_first)
    # Rows that agree in their labels pair first; then those where one side lacks a label.
    for rules in product(("equal", "not in file", "not in store"), repeat=len(LABELS)):
        rows, stored = _pair_off(rows, stored, dict(zip(LABELS, rules, strict=True)))
    keep = pl.repeat(True, trades.height, eager=True).scatter(alike, False)
    return trades.filter(keep.scatter(rows["row"].filter(rows["row"] >= 0), True))


def _digests(trades: pl.DataFrame) -> pl.DataFrame:
    """Rows are compared by 64-bit hashes, which is several times as fast."""
    digests = trades.select(*LABELS, terms=trades.select(TERMS).hash_rows())
    # The first release stored Polygon's flat files without the reporting facility.
    venue = pl.col("venue")
    return digests.with_columns(
        venue=pl.when(venue.is_in(_FACILITIES)).then(pl.lit("4")).otherwise(venue)
    )


def _pair_off(
    rows: pl.DataFrame, stored: pl.DataFrame, rules: dict[str, str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Pair the nth row of each kind with the nth stored trade, and return what is left of both."""
    if rows.is_empty() or stored.is_empty():
        return rows, stored
    key = ["terms", *(label for label, rule in rules.items() if rule == "equal")]

    def candidates(frame: pl.DataFrame, lack: str) -> pl.DataFrame:
        lacking = [pl.col(label).is_null() for label, rule in rules.items() if rule == lack]
        chosen = frame.with_row_index().filter(*lacking, True)
        kinds = chosen.select(key).hash_rows()
        ordered = chosen.select("index", kind=kinds).sort("kind", maintain_order=True)
        place, kind = pl.int_range(pl.len()), pl.col("kind")
        first_place = pl.when(kind.ne_missing(kind.shift())).then(place).forward_fill()
        return ordered.select("index", turn=kind + (place - first_place).cast(pl.UInt64))

    ours, theirs = candidates(rows, "not in file"), candidates(stored, "not in store")
    pairs = ours.join(theirs, on="turn")
    return _without(rows, pairs["index"]), _without(stored, pairs["index_right"])


def _without(frame: pl.DataFrame, indices: pl.Series) -> pl.DataFrame:
    return frame.filter(pl.repeat(True, frame.height, eager=True).scatter(indices, False))
