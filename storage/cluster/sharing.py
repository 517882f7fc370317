"""What this daemon has sent to its cluster's topics, and how far it has read them."""

import json
from collections.abc import Collection, Mapping, Sequence

import polars as pl

from tickspill.storage.cluster.bar_exchange import BarMark
from tickspill.storage.db.frames import Cursor, read_frame
from tickspill.storage.db.properties import read_property, write_property
from tickspill.storage.kafka.offsets import Position, position_as_row, position_from_row

_IMPORTS_SENT = ("daily_bars_sent", "intraday_bars_sent")


def read_marks(cursor: Cursor) -> dict[str, BarMark]:
    rows = cursor.execute("SELECT symbol, revision, through FROM shared_bars").fetchall()
    return {symbol: BarMark(revision, through) for symbol, revision, through in rows}


def write_marks(cursor: Cursor, marks: Mapping[str, BarMark]) -> None:
    cursor.execute(
        "INSERT OR REPLACE INTO shared_bars "
        "SELECT unnest(?::VARCHAR[]), unnest(?::BIGINT[]), unnest(?::BIGINT[])",
        [list(marks), [m.revision for m in marks.values()], [m.through for m in marks.values()]],
    )


def read_import_marks(cursor: Cursor) -> list[int]:
    """The revisions through which the daily and the intraday bars imported here have been sent."""
    return [int(read_property(cursor, name) or 0) for name in _IMPORTS_SENT]


def write_import_marks(cursor: Cursor, daily: int, intraday: int) -> None:
    for name, revision in zip(_IMPORTS_SENT, (daily, intraday), strict=True):
        write_property(cursor, name, str(revision))


def has_sent_bars(cursor: Cursor) -> bool:
    """Whether any bars are marked as sent."""
    return bool(read_marks(cursor)) or any(read_import_marks(cursor))


def forget_what_was_sent(cursor: Cursor) -> None:
    cursor.execute("DELETE FROM shared_bars")
    write_import_marks(cursor, 0, 0)


def read_followed(cursor: Cursor, topics: Sequence[str]) -> dict[str, Position]:
    """The position in each topic that has been read before."""
    positions = {}
    for topic in topics:
        if text := read_property(cursor, f"followed {topic}"):
            bare = text.isdigit()  # as the first release wrote it
            positions[topic] = (
                Position(topic, 0, int(text)) if bare else position_from_row(json.loads(text))
            )
    return positions


def write_followed(cursor: Cursor, positions: Mapping[str, Position]) -> None:
    for topic, position in positions.items():
        write_property(cursor, f"followed {topic}", json.dumps(position_as_row(position)))


def read_renewed_at(cursor: Cursor, topic: str) -> int | None:
    """The topic's end when this store last began to send its history."""
    offset = read_property(cursor, f"renewed {topic}")
    return None if offset is None else int(offset)


def write_renewed_at(cursor: Cursor, topic: str, offset: int) -> None:
    write_property(cursor, f"renewed {topic}", str(offset))


def shared_hours(cursor: Cursor, symbols: Collection[str]) -> pl.DataFrame:
    """The hours with bars that this store has sent or received: `symbol`, `hour` and `through`."""
    return read_frame(
        cursor,
        """
        WITH bars AS (FROM minute_bars WHERE symbol IN (SELECT unnest(?::VARCHAR[]))),
        ends AS (
            SELECT symbol, make_timestamp_ns(max(through)) AS through FROM (
                SELECT symbol, through FROM shared_bars
                UNION ALL SELECT symbol, epoch_ns(minute) + 1 FROM bars WHERE from_peer
            ) GROUP BY symbol
        )
        SELECT DISTINCT symbol, date_trunc('hour', minute)::TIMESTAMP_NS AS hour, through
        FROM bars JOIN ends USING (symbol) WHERE minute < through ORDER BY hour, symbol
        """,
        [list(symbols)],
    )


def shared_years(cursor: Cursor, symbols: Collection[str]) -> list[tuple[str, int]]:
    """The years with daily bars of these symbols, and those of any that were imported here."""
    return cursor.execute(
        "SELECT DISTINCT symbol, year(date) FROM daily_bars "
        "WHERE NOT from_peer OR symbol IN (SELECT unnest(?::VARCHAR[])) ORDER BY ALL",
        [list(symbols)],
    ).fetchall()
