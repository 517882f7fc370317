"""The stored minute bars, and how far each symbol's reach."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from tickspill.core.bars.finishing import Progress
from tickspill.core.bars.minutes import MINUTE_BAR_SCHEMA
from tickspill.storage.db.frames import (
    Cursor,
    append,
    between,
    delete_matching,
    read_frame,
    read_value,
    registered,
    spanning,
)

MINUTE_COLUMNS = ", ".join(MINUTE_BAR_SCHEMA)
_VALUES = MINUTE_BAR_SCHEMA.names()[2:]


@dataclass(frozen=True)
class MinuteExtent:
    """How far a symbol's minute bars reach, leaving out those that the clock has not reached."""

    first_minute: int
    last_minute: int  # 0 if they all lie ahead
    last_auction: int | None
    peer_through: int | None
    ahead: int | None  # the last minute that is left out

    def progress(self, watermark: int) -> Progress:
        """This store's watermark says nothing of a symbol whose trades go to a peer."""
        vouched = watermark if self.peer_through is None else self.peer_through
        return Progress(self.last_minute, self.last_auction, max(self.last_minute, vouched))


def read_extents(cursor: Cursor, symbols: Sequence[str]) -> dict[str, MinuteExtent]:
    """For those of the symbols that have minute bars.

    A trade stamped ahead of the clock is no sign that the bars before it are complete.
    """
    now = time.time_ns()
    rows = cursor.execute(
        "SELECT symbol, epoch_ns(first_minute), epoch_ns(last_minute), epoch_ns(last_auction), "
        "epoch_ns(peer_through) FROM bar_progress "
        "WHERE last_minute IS NOT NULL AND symbol IN (SELECT unnest(?::VARCHAR[]))",
        [list(symbols)],
    ).fetchall()
    begun = _last_begun(cursor, [symbol for symbol, _, last, *_ in rows if last > now], now)
    extents = {}
    for symbol, first, last, auction, peer_through in rows:
        ahead = last if last > now else None
        if ahead:
            last, auction = begun.get(symbol, (0, None))
        if peer_through is not None and peer_through > now:
            peer_through = last
        extents[symbol] = MinuteExtent(first, last, auction, peer_through, ahead)
    return extents


def _last_begun(cursor: Cursor, symbols: list[str], now: int) -> dict[str, tuple[int, int | None]]:
    """Each symbol's last minute, and last with an auction, of those that have begun."""
    if not symbols:
        return {}
    rows = cursor.execute(
        """
        SELECT symbol, epoch_ns(max(minute)),
               epoch_ns(max(minute) FILTER (auction_price IS NOT NULL))
        FROM minute_bars WHERE reports > 0 AND minute <= make_timestamp_ns(?::BIGINT)
        AND symbol IN (SELECT unnest(?::VARCHAR[])) GROUP BY symbol
        """,
        [now, symbols],
    ).fetchall()
    return {symbol: (last, auction) for symbol, last, auction in rows}


def read_minutes(cursor: Cursor, symbol: str, start: int, end: int) -> pl.DataFrame:
    """The minute bars in [start, end), in time order."""
    within = between("minute", start, end - 1)
    sql = f"SELECT {MINUTE_COLUMNS} FROM minute_bars WHERE symbol = ? AND {within}"
    return read_frame(cursor, sql, [symbol]).sort("minute")


def merge_minutes(cursor: Cursor, bars: pl.DataFrame, *, from_peer: bool) -> pl.DataFrame:
    """Store the bars that are news, and return them.

    Of two versions of a minute, the one made from more reports stands, so an old prefix of a
    symbol's trades never undoes a later one. On a tie a peer's stands, because it is final.
    """
    if bars.is_empty():
        return bars
    nearby = spanning("old.minute", bars["minute"])
    differs = " OR ".join(f"given.{name} IS DISTINCT FROM old.{name}" for name in _VALUES)
    with registered(cursor, "given", bars):
        news = read_frame(
            cursor,
            f"""
            SELECT given.*, old.reports IS NOT NULL AS replaces
            FROM given LEFT JOIN (FROM minute_bars old WHERE {nearby}) old USING (symbol, minute)
            WHERE old.reports IS NULL OR given.reports > old.reports OR (
                given.reports = old.reports AND ($peer OR NOT old.from_peer) AND ({differs}))
            """,
            {"peer": from_peer},
        ).sort("symbol", "minute")
    replaced = news.filter("replaces").select("symbol", "minute")
    delete_matching(cursor, "minute_bars", replaced, nearby)
    news = news.drop("replaces")
    if news.height:
        revision = read_value(cursor, "SELECT nextval('revisions')")
        append(cursor, "minute_bars", news.with_columns(revision=revision, from_peer=from_peer))
        _extend(cursor, news.filter(pl.col("reports") > 0), from_peer)
    return news


def _extend(cursor: Cursor, bars: pl.DataFrame, from_peer: bool) -> None:
    minute = pl.col("minute")
    extents = bars.group_by("symbol").agg(
        first_minute=minute.min(),
        last_minute=minute.max(),
        last_auction=minute.filter(pl.col("auction_price").is_not_null()).max(),
    )
    with registered(cursor, "extents", extents):
        # Whoever makes a symbol's latest bar is taken to have its trades.
        cursor.execute(
            """
            INSERT INTO bar_progress BY NAME
            SELECT *, CASE WHEN ? THEN last_minute END AS peer_through FROM extents
            ON CONFLICT DO UPDATE SET
                first_minute = least(first_minute, excluded.first_minute),
                last_minute = greatest(last_minute, excluded.last_minute),
                last_auction = greatest(last_auction, excluded.last_auction),
                peer_through = CASE
                    WHEN excluded.last_minute < last_minute THEN peer_through
                    WHEN excluded.peer_through IS NOT NULL
                    THEN greatest(peer_through, excluded.peer_through) END
            """,
            [from_peer],
        )
