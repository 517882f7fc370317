"""What changed, and where each symbol's trades lie, without a scan of the trades themselves."""

from collections import deque
from collections.abc import Collection, Iterable, Sequence

import polars as pl

from tickspill.storage.db.frames import Cursor, append, read_column, read_frame, read_value
from tickspill.storage.db.properties import read_property, write_property
from tickspill.storage.db.store import Store

_TURNS_PER_HOUR = 60


def spans_of(trades: pl.DataFrame) -> pl.DataFrame:
    """Summarise rows with `symbol` and `time` by symbol and UTC hour."""
    time = pl.col("time")
    return trades.group_by("symbol", hour=time.dt.truncate("1h")).agg(
        first_time=time.min(), last_time=time.max(), trades=pl.len().cast(pl.Int64)
    )


def record_spans(cursor: Cursor, spans: pl.DataFrame) -> None:
    """Every transaction that adds or changes trades calls this, with the result of `spans_of`."""
    if spans.height:
        append(cursor, "trade_spans", spans.with_columns(revision=pl.lit(_next_revision(cursor))))


def record_symbol_changes(cursor: Cursor, symbols: Iterable[str]) -> None:
    """Note that something other than trades changed for these symbols, so fits look again."""
    cursor.execute(
        "INSERT OR REPLACE INTO symbol_changes SELECT unnest(?::VARCHAR[]), ?",
        [sorted(set(symbols)), _next_revision(cursor)],
    )


def record_corrections(cursor: Cursor, symbols: Collection[str]) -> None:
    """Note that data or fits were taken from these symbols, so nothing derived is reused."""
    record_symbol_changes(cursor, symbols)
    cursor.execute(
        "INSERT OR REPLACE INTO symbol_corrections SELECT unnest(?::VARCHAR[]), ?",
        [sorted(set(symbols)), current_revision(cursor)],
    )


def corrected_symbols(cursor: Cursor, after: int) -> set[str]:
    """The symbols of the corrections since a revision."""
    sql = "SELECT symbol FROM symbol_corrections WHERE revision > ?"
    return set(read_column(cursor, sql, [after]))


def current_revision(cursor: Cursor) -> int:
    """The last revision that this snapshot sees."""
    sql = (
        "SELECT greatest((SELECT max(revision) FROM trade_spans), "
        "(SELECT max(revision) FROM symbol_changes), 0)"
    )
    return int(read_value(cursor, sql))


def changed_symbols(cursor: Cursor, after: int) -> dict[str, float]:
    """Each changed symbol's new trades since a revision. Any other change counts as infinite."""
    sql = (
        "SELECT symbol, sum(trades) FROM ("
        "SELECT symbol, trades::DOUBLE AS trades FROM trade_spans WHERE revision > $1 UNION ALL "
        "SELECT symbol, 'inf'::DOUBLE FROM symbol_changes WHERE revision > $1) GROUP BY symbol"
    )
    return dict(cursor.execute(sql, [after]).fetchall())


def symbols_with_trades(cursor: Cursor, among: Collection[str]) -> set[str]:
    if not among:
        return set()
    sql = "SELECT DISTINCT symbol FROM trade_spans WHERE symbol IN (SELECT unnest(?::VARCHAR[]))"
    return set(read_column(cursor, sql, [list(among)]))


def read_spans(cursor: Cursor, symbols: Sequence[str], after: int = 0) -> pl.DataFrame:
    """One row for each symbol and hour that changed after a revision, in that order.

    `first_time` and `last_time` enclose the changes, and may be wider than they were.
    """
    return read_frame(
        cursor,
        """
        SELECT symbol, hour, min(first_time) AS first_time, max(last_time) AS last_time,
               sum(trades)::BIGINT AS trades, max(revision) AS revision
        FROM trade_spans
        WHERE revision > ? AND symbol IN (SELECT unnest(?::VARCHAR[]))
        GROUP BY symbol, hour ORDER BY symbol, hour
        """,
        [after, list(symbols)],
    )


def compact_spans(cursor: Cursor, after: int, through: int) -> None:
    """Merge the rows of each symbol and hour among the revisions in (after, through]."""
    merged = read_frame(
        cursor,
        """
        SELECT max(revision) AS revision, symbol, hour, min(first_time) AS first_time,
               max(last_time) AS last_time, sum(trades)::BIGINT AS trades
        FROM trade_spans WHERE revision > ? AND revision <= ?
        GROUP BY symbol, hour ORDER BY revision
        """,
        [after, through],
    )
    cursor.execute("DELETE FROM trade_spans WHERE revision > ? AND revision <= ?", [after, through])
    append(cursor, "trade_spans", merged)


def _next_revision(cursor: Cursor) -> int:
    return int(read_value(cursor, "SELECT nextval('revisions')"))


class Compaction:
    """Keeps the change log small, by merging its rows as they age."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._revisions: deque[int] = deque()

    def each_minute(self) -> None:
        """Merge the spans of the minute before last, and each hour those of the hour before last.

        A merged span looks changed throughout to a reader that had seen only part of it, so the
        newest ones are left alone.
        """
        with self._store.transaction() as cursor:
            revisions = self._revisions
            if not revisions:
                revisions.append(int(read_property(cursor, "compacted_through") or 0))
            revisions.append(current_revision(cursor))
            if len(revisions) > 2:
                compact_spans(cursor, revisions[-3], revisions[-2])
            if len(revisions) > 2 * _TURNS_PER_HOUR:
                compact_spans(cursor, revisions[0], revisions[_TURNS_PER_HOUR])
                write_property(cursor, "compacted_through", str(revisions[_TURNS_PER_HOUR]))
                for _ in range(_TURNS_PER_HOUR):
                    revisions.popleft()
