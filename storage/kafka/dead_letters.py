"""Messages that could not be stored, kept with their bytes, position and reason."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from tickspill.storage.db.frames import Cursor, delete_matching, read_frame, read_value, registered
from tickspill.storage.db.store import Store

_ROW_BYTES = 64
_KEPT_AFTER_TRIM = 0.9  # so that a flood does not trim at every commit


class DeadLetter(NamedTuple):
    feed: str
    format: str
    topic: str
    partition: int
    offset: int
    items: list[int] | None  # None: nothing of the message was stored
    reason: str
    payload: bytes
    truncated: bool
    key: bytes | None = None
    timestamp_ms: int | None = None  # Kafka's


_SCHEMA = pl.Schema(
    zip(
        DeadLetter._fields,
        (
            *(pl.String, pl.String, pl.String, pl.Int32, pl.Int64, pl.List(pl.Int32), pl.String),
            *(pl.Binary, pl.Boolean, pl.Binary, pl.Int64),
        ),
        strict=True,
    )
)


@dataclass(frozen=True)
class Selection:
    """Dead letters that meet every condition given."""

    ids: tuple[int, ...] = ()
    topic: str | None = None
    reason: str | None = None  # a part of it, in any case

    def where(self) -> tuple[str, list[object]]:
        return (
            "(len($1::BIGINT[]) = 0 OR list_contains($1::BIGINT[], id)) "
            "AND topic = coalesce($2::VARCHAR, topic) AND contains(lower(reason), lower($3))",
            [list(self.ids), self.topic, self.reason or ""],
        )


def add_dead_letters(cursor: Cursor, letters: Sequence[DeadLetter], cap_bytes: float) -> int:
    """Add them, and return how many of the oldest were deleted to stay within the cap."""
    if not letters:
        return 0
    with registered(cursor, "letters", pl.DataFrame(letters, _SCHEMA, orient="row")):
        cursor.execute(
            f"""
            INSERT INTO dead_letters BY NAME
            SELECT nextval('dead_letter_ids') AS id, make_timestamp(epoch_us(now())) AS received_at,
                   *, {_ROW_BYTES} + octet_length(payload) + strlen(reason)
                      + 4 * coalesce(len(items), 0) + coalesce(octet_length(key), 0) AS bytes
            FROM letters
            """
        )
    if read_value(cursor, "SELECT sum(bytes) FROM dead_letters") <= cap_bytes:
        return 0
    newest_first = "SELECT id, sum(bytes) OVER (ORDER BY id DESC) AS total FROM dead_letters"
    return int(
        read_value(
            cursor,
            "DELETE FROM dead_letters "
            f"WHERE id <= (SELECT max(id) FROM ({newest_first}) WHERE total > ?)",
            [cap_bytes * _KEPT_AFTER_TRIM],
        )
    )


def list_dead_letters(store: Store, selection: Selection, limit: int) -> tuple[pl.DataFrame, int]:
    """The newest `limit` that match, oldest first, and the number that match."""
    where, parameters = selection.where()
    with store.reading() as cursor:
        total = read_value(cursor, f"SELECT count(*) FROM dead_letters WHERE {where}", parameters)
        newest = read_frame(
            cursor,
            f"SELECT * EXCLUDE (bytes) FROM dead_letters WHERE {where} "
            f"ORDER BY id DESC LIMIT {limit:d}",
            parameters,
        )
    return newest.reverse(), total


def next_dead_letters(
    cursor: Cursor, selection: Selection, after: int, max_bytes: int
) -> dict[int, DeadLetter]:
    """By id, the oldest that match after an id: at least one, and about `max_bytes` of them."""
    where, parameters = selection.where()
    matching = f"FROM dead_letters WHERE {where} AND id > {after:d}"
    last = read_value(
        cursor,
        "SELECT max(id) FROM "
        f"(SELECT id, sum(bytes) OVER (ORDER BY id) - bytes AS before {matching}) "
        f"WHERE before < {max_bytes:d}",
        parameters,
    )
    columns = ", ".join(f'"{name}"' for name in DeadLetter._fields)
    rows = cursor.execute(
        f"SELECT id, {columns} {matching} AND id <= {last or 0:d} ORDER BY id", parameters
    ).fetchall()
    return {row[0]: DeadLetter(*row[1:]) for row in rows}


def settle_dead_letters(cursor: Cursor, outcomes: dict[int, DeadLetter | None]) -> None:
    """After a retry, delete the letters whose outcome is None, and update the others' faults."""
    gone = pl.Series("id", [id_ for id_, letter in outcomes.items() if letter is None], pl.Int64)
    delete_matching(cursor, "dead_letters", gone.to_frame())
    left = {id_: letter for id_, letter in outcomes.items() if letter is not None}
    if left:
        letters = pl.DataFrame(list(left.values()), _SCHEMA, orient="row")
        with registered(cursor, "letters", letters.with_columns(id=pl.Series(list(left)))):
            cursor.execute(
                "UPDATE dead_letters d SET items = l.items, reason = l.reason, format = l.format "
                "FROM letters l WHERE d.id = l.id"
            )


def delete_dead_letters(store: Store, selection: Selection) -> int:
    where, parameters = selection.where()
    with store.transaction() as cursor:
        return int(read_value(cursor, f"DELETE FROM dead_letters WHERE {where}", parameters))


def prune_dead_letters(store: Store, before: float) -> int:
    """Delete those received before an epoch time in seconds, and return their number."""
    with store.transaction() as cursor:
        sql = "DELETE FROM dead_letters WHERE epoch(received_at) < ?"
        return int(read_value(cursor, sql, [before]))


def holds_letter(cursor: Cursor, letter: DeadLetter) -> bool:
    """Whether the same bytes from the same offset are kept already."""
    sql = 'SELECT 1 FROM dead_letters WHERE (topic, partition, "offset", payload) = (?, ?, ?, ?)'
    return bool(
        read_value(cursor, sql, [letter.topic, letter.partition, letter.offset, letter.payload])
    )
