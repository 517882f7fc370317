"""How much the store holds, and how much each symbol has traded."""

from dataclasses import dataclass

from tickspill.storage.db.frames import Cursor, read_column, read_value
from tickspill.storage.db.store import Store


@dataclass(frozen=True)
class Totals:
    symbols: int
    trades: int  # archived ones too
    dead_letters: int
    last_trade_time: float | None  # epoch seconds
    archived_trades: int
    damaged_files: int
    damage: str | None  # the first of them, in words


def read_totals(cursor: Cursor) -> Totals:
    (row,) = cursor.execute(
        """
        SELECT (SELECT count(*) FROM symbols), stored + archived,
               (SELECT count(*) FROM dead_letters), last_time, archived, damaged, first_damage
        FROM (
            SELECT coalesce(sum(trades), 0) AS stored, epoch_us(max(last_time)) / 1e6 AS last_time
            FROM trade_spans
        ), (
            SELECT coalesce(sum(trades), 0) AS archived FROM archived_days
        ), (
            SELECT count(*) AS damaged,
                   arg_min(format('{} on {}: {}', symbol, day, damage), (day, file)) AS first_damage
            FROM archived_days WHERE damage IS NOT NULL
        )
        """
    ).fetchall()
    return Totals(*row)


def is_empty(store: Store) -> bool:
    with store.reading() as cursor:
        totals = read_totals(cursor)
    return not (totals.symbols or totals.dead_letters)


def read_busiest(store: Store, *, trades_only: bool = False) -> list[str]:
    """The symbols by their turnover, largest first. The archive is left out."""
    parts = ["SELECT symbol, price * size AS value FROM trades"]
    if not trades_only:
        parts += [f"SELECT symbol, close * volume FROM {t}_bars" for t in ("daily", "intraday")]
    sql = f"""
        SELECT symbol FROM ({" UNION ALL ".join(parts)})
        GROUP BY symbol ORDER BY sum(value)::FLOAT DESC, symbol"""
    with store.reading() as cursor:
        return read_column(cursor, sql)


def count_traded_days(store: Store) -> int:
    with store.reading() as cursor:
        return int(read_value(cursor, "SELECT count(DISTINCT time::DATE) FROM trades"))
