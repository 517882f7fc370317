"""The log of events that users are told of, such as a burst or a loss.

These are not the price changes that the models of trades also call events.
"""

import time
from collections.abc import Collection, Sequence
from dataclasses import asdict, astuple, dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import polars as pl

from tickspill.core.trades import TIME
from tickspill.storage.db.frames import Cursor, delete_matching, read_column, read_frame, registered
from tickspill.storage.db.store import Store

Key = tuple[str, str]  # a model and a target

KINDS = ("burst", "market_burst", "loss", "delay_changed", "finding_started", "finding_ended")
PUBLIC_COLUMNS = {
    "event_id": "Follows from what happened, so a repeat has the same id",
    "time": "When it happened in the market, in UTC: for a bar, its start",
    "made_at": "When a daemon noticed it, in UTC",
    "kind": ", ".join(KINDS),
    "model": "The model, by the name of its config section",
    "target": "The group's name, or the symbol",
    "symbol": "The security, or the one that leads; null if the event is of several",
    "value": "What was seen",
    "expected": "The limit that it passed, or the earlier value",
    "sentence": "The event in words",
}
PUBLISHED_EVENTS = 5000
PUBLISHED_ROWS = (
    f"SELECT {', '.join(PUBLIC_COLUMNS)} FROM "
    f"(FROM events ORDER BY position DESC LIMIT {PUBLISHED_EVENTS}) ORDER BY position"
)
_KEPT_SECONDS = 90 * 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SCHEMA: dict[str, pl.DataType] = {
    "event_id": pl.String(),
    "time": TIME,
    "made_at": TIME,
    **dict.fromkeys(("kind", "model", "target", "symbol"), pl.String()),
    **dict.fromkeys(("value", "expected"), pl.Float64()),
    **dict.fromkeys(("sentence", "finding"), pl.String()),
    "ordinal": pl.Int64(),
    "instance": pl.String(),
}


@dataclass(frozen=True)
class MarketEvent:
    """A row of `events`. Times are UTC nanoseconds, in whole microseconds."""

    event_id: str
    time: int
    made_at: int
    kind: str
    model: str
    target: str
    symbol: str | None
    value: float | None
    expected: float | None
    sentence: str
    finding: str | None
    ordinal: int | None
    instance: str

    def public(self) -> dict[str, Any]:
        """The row as users get it."""
        row = {name: value for name, value in asdict(self).items() if name in PUBLIC_COLUMNS}
        return row | {name: as_datetime(row[name]) for name in ("time", "made_at")}


def as_datetime(nanoseconds: int) -> datetime:
    """Rounded to the microsecond, as DuckDB does when it stores a time."""
    return _EPOCH + timedelta(microseconds=(nanoseconds + 500) // 1000)


def add_events(cursor: Cursor, events: Sequence[MarketEvent]) -> list[MarketEvent]:
    """Store those whose ids are new, in order, and return them."""
    if not events:
        return []
    new = {event.event_id: event for event in events}
    sql = "SELECT event_id FROM events WHERE event_id IN (SELECT unnest(?::VARCHAR[]))"
    for event_id in read_column(cursor, sql, [list(new)]):
        del new[event_id]
    if new:
        sql = "SELECT nextval('event_positions') FROM range(?)"
        positions = pl.Series(sorted(read_column(cursor, sql, [len(new)])))
        rows = pl.DataFrame([astuple(event) for event in new.values()], _SCHEMA, orient="row")
        with registered(cursor, "raised", rows.with_columns(position=positions)):
            cursor.execute("INSERT INTO events BY NAME FROM raised")
    return list(new.values())


def mark_judged(cursor: Cursor, window_ends: Sequence[tuple[Key, int]]) -> None:
    """Note that these targets' data was searched for events. A mark never moves back."""
    if window_ends:
        ends = read_judged(cursor, {key for key, _ in window_ends})
        for key, end in window_ends:
            ends[key] = max(end, ends.get(key, end))
        columns = ["model", "target", "window_end"]
        rows = pl.DataFrame([(*key, end) for key, end in ends.items()], columns, orient="row")
        delete_matching(cursor, "judged_windows", rows.drop("window_end"))
        with registered(cursor, "judged", rows):
            cursor.execute("INSERT INTO judged_windows FROM judged")


def read_judged(cursor: Cursor, keys: Collection[Key]) -> dict[Key, int]:
    rows = cursor.execute("FROM judged_windows").fetchall()
    return {(model, target): end for model, target, end in rows if (model, target) in keys}


def read_ordinals(cursor: Cursor, key: Key) -> dict[str, int]:
    """The number of the last event of each of a target's findings."""
    sql = (
        "SELECT finding, max(ordinal) FROM events "
        "WHERE model = ? AND target = ? AND finding IS NOT NULL GROUP BY finding"
    )
    return dict(cursor.execute(sql, list(key)).fetchall())


def read_own_events(
    cursor: Cursor, instance: str, after: int, most: int
) -> tuple[list[MarketEvent], int]:
    """One daemon's next events after a position, and the position of the last of them."""
    where = f"instance = ? AND position > ? ORDER BY position LIMIT {most}"
    rows = _read(cursor, where, [instance, after])
    return _events(rows), rows["position"][-1] if rows.height else after


def read_peers_events(cursor: Cursor, instance: str, seconds: float) -> list[MarketEvent]:
    """The events that other daemons have made in the last seconds."""
    where = "instance <> ? AND epoch(made_at) > ? ORDER BY position"
    return _events(_read(cursor, where, [instance, time.time() - seconds]))


def _read(cursor: Cursor, where: str, parameters: Sequence[object]) -> pl.DataFrame:
    return read_frame(cursor, f"FROM events WHERE {where}", parameters)


def _events(rows: pl.DataFrame) -> list[MarketEvent]:
    rows = rows.select(*_SCHEMA).with_columns(pl.col("time", "made_at").cast(TIME).cast(pl.Int64))
    return [MarketEvent(*row) for row in rows.iter_rows()]


def prune_events(store: Store, now: float) -> None:
    """Delete old events, but for each finding's last, which says whether it stands."""
    with store.transaction() as cursor:
        cursor.execute(
            "DELETE FROM events WHERE epoch(made_at) < ? AND position NOT IN ("
            "SELECT arg_max(position, ordinal) FROM events WHERE finding IS NOT NULL "
            "GROUP BY model, target, finding)",
            [now - _KEPT_SECONDS],
        )
