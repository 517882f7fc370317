"""Bars that the daemons of a cluster pass to each other.

Minute bars travel by the hour, and daily bars by the year. Imported intraday bars travel by period:
a stretch of 1,440 bar lengths, counted from the epoch. A list of periods is a frame of `symbol`,
`minutes` (the bars' size) and `start`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from tickspill.core.bars.minutes import MINUTE_BAR_SCHEMA
from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.trades import DAY, MINUTE, TIME
from tickspill.storage.bars.daily import merge_daily_bars
from tickspill.storage.bars.intraday import merge_intraday_bars
from tickspill.storage.bars.minutes import MINUTE_COLUMNS, merge_minutes, read_extents
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.change_log import record_symbol_changes
from tickspill.storage.db.frames import Cursor, read_column, read_frame, read_value, registered
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import remember_symbols

# A large import goes out in rounds, so that live bars and fits need not wait for all of it.
_ROWS_A_ROUND = 300_000
_START = f"make_timestamp_ns(epoch_ns(time) - epoch_ns(time) % (minutes * {DAY}))"


@dataclass(frozen=True)
class BarMark:
    """How much of a symbol's minute bars has been listed. They are complete up to `through`."""

    revision: int = 0
    through: int = 0


def changed_hours(
    store: Store, marks: Mapping[str, BarMark], watermark: int
) -> tuple[pl.DataFrame, dict[str, BarMark]]:
    """The hours in which this store made final bars since each symbol's mark, and the new marks.

    The frame has `symbol`, `hour` and `through`, in that order, for `read_minutes_of_hours`.
    """
    refresh_bars(store, list(marks))
    with store.reading() as cursor:
        revision = read_value(cursor, "SELECT coalesce(max(revision), 0) FROM minute_bars")
        now = dict(marks)
        for symbol, extent in read_extents(cursor, list(marks)).items():
            through = extent.progress(watermark).through // MINUTE * MINUTE
            now[symbol] = BarMark(revision, through)
        listed = pl.DataFrame(
            [(name, old.revision, old.through, now[name].through) for name, old in marks.items()],
            schema={"symbol": pl.String(), "seen": pl.Int64(), "since": TIME, "through": TIME},
            orient="row",
        ).filter(pl.col("through").to_physical() > 0)
        with registered(cursor, "listed", listed):
            hours = read_frame(
                cursor,
                """
                SELECT DISTINCT symbol, date_trunc('hour', minute)::TIMESTAMP_NS AS hour, through
                FROM (
                    FROM minute_bars WHERE revision > $seen
                    UNION ALL FROM minute_bars WHERE minute >= make_timestamp_ns($since::BIGINT)
                ) JOIN listed USING (symbol)
                WHERE NOT from_peer AND minute < through AND (revision > seen OR minute >= since)
                ORDER BY symbol, hour
                """,
                {"seen": listed["seen"].min(), "since": listed["since"].to_physical().min()},
            )
    return hours, now


def read_minutes_of_hours(store: Store, hours: pl.DataFrame) -> pl.DataFrame:
    """All the final bars of those hours, whoever made them: `MINUTE_BAR_SCHEMA` and `hour`."""
    starts = hours["hour"].to_physical()
    with store.reading() as cursor, registered(cursor, "hours", hours):
        return read_frame(
            cursor,
            f"""
            SELECT bars.*, hour FROM (
                SELECT {MINUTE_COLUMNS} FROM minute_bars WHERE minute
                BETWEEN make_timestamp_ns(?::BIGINT) AND make_timestamp_ns(? + {59 * MINUTE})
            ) bars JOIN hours ON bars.symbol = hours.symbol AND date_trunc('hour', minute) = hour
            WHERE minute < through ORDER BY bars.symbol, minute
            """,
            [starts.min(), starts.max()],
        )


def store_peer_minutes(
    store: Store, bars: pl.DataFrame, through: Mapping[str, int], calendars: Mapping[str, str]
) -> None:
    """Store peers' minute bars, of any symbols and hours, and how far each symbol is complete.

    Versions of an hour may come in any order, or twice: each minute keeps its fullest. Give a
    symbol's `through` only with or after all the bars before that time.
    """
    latest = bars.select(MINUTE_BAR_SCHEMA.names()).sort("reports", maintain_order=True)
    latest = latest.unique(["symbol", "minute"], keep="last")
    with store.transaction() as cursor:
        remember_calendars(cursor, calendars)
        changed = set(merge_minutes(cursor, latest, from_peer=True)["symbol"])
        changed |= _advance_peers(cursor, through)
        if changed:
            record_symbol_changes(cursor, changed)


def hand_over(store: Store, symbols: Sequence[str]) -> None:
    """These symbols' trades now go to a peer, so this store's watermark closes none of their bars.

    It lasts until `take_over`, or until trades past all the peer's bars are stored here.
    """
    refresh_bars(store, symbols)
    _set_owner(store, symbols, peer=True)


def take_over(store: Store, symbols: Sequence[str]) -> None:
    """This store has caught up with these symbols' trades, so its watermark closes their bars."""
    _set_owner(store, symbols, peer=False)


def set_trades_incomplete_before(store: Store, times: Mapping[str, int]) -> None:
    """Build no bar from a symbol's local trades before its time. Bars already stored stay.

    Unless a peer's bars cover the loss, the bars that it cuts into are partial.
    """
    starts = {symbol: -(-time // MINUTE) * MINUTE for symbol, time in times.items()}
    with store.transaction() as cursor:
        sql = """
            INSERT INTO bar_progress (symbol, trusted_from)
            SELECT unnest(?::VARCHAR[]), make_timestamp_ns(unnest(?::BIGINT[]))
            ON CONFLICT DO UPDATE SET trusted_from = excluded.trusted_from
            WHERE trusted_from IS NULL OR trusted_from < excluded.trusted_from
            RETURNING symbol
            """
        symbols = read_column(cursor, sql, [list(starts), list(starts.values())])
        extents = read_extents(cursor, symbols)
        lost = [
            (symbol, starts[symbol] - MINUTE, None, None, 0.0, None, 0.0, 0)
            for symbol in symbols
            if symbol not in extents or (extents[symbol].peer_through or 0) < starts[symbol]
        ]
        merge_minutes(cursor, pl.DataFrame(lost, MINUTE_BAR_SCHEMA, orient="row"), from_peer=False)
        if symbols:
            record_symbol_changes(cursor, symbols)


def changed_years(store: Store, after: int) -> tuple[list[tuple[str, int]], int]:
    """Each symbol and year with daily bars imported here after a revision, and the next `after`."""
    with store.reading() as cursor:
        rows = cursor.execute(
            "SELECT symbol, year(date), max(revision) FROM daily_bars "
            "WHERE revision > ? AND NOT from_peer GROUP BY ALL ORDER BY ALL",
            [after],
        ).fetchall()
    return [(symbol, year) for symbol, year, _ in rows], max([after, *(row[2] for row in rows)])


def read_year(store: Store, symbol: str, year: int) -> pl.DataFrame:
    """All of a year's imported bars, as `DAILY_BAR_SCHEMA`."""
    with store.reading() as cursor:
        return read_frame(
            cursor,
            "SELECT symbol, date, close, volume FROM daily_bars WHERE symbol = $1 "
            "AND date BETWEEN make_date($2, 1, 1) AND make_date($2, 12, 31) ORDER BY date",
            [symbol, year],
        )


def store_peer_daily_bars(store: Store, bars: pl.DataFrame, calendars: Mapping[str, str]) -> None:
    with store.transaction() as cursor:
        remember_calendars(cursor, calendars)
        merge_daily_bars(cursor, bars, from_peer=True)


def remember_calendars(cursor: Cursor, calendars: Mapping[str, str]) -> None:
    """24/7 is what a symbol gets by default, so it never displaces an exchange's calendar."""
    for calendar in set(calendars.values()):
        symbols = [symbol for symbol, own in calendars.items() if own == calendar]
        remember_symbols(cursor, symbols, None if calendar == ALWAYS_OPEN else calendar)


def _set_owner(store: Store, symbols: Sequence[str], *, peer: bool) -> None:
    sql = (
        "UPDATE bar_progress SET peer_through = CASE WHEN $1 THEN last_minute END "
        "WHERE (peer_through IS NULL) = $1 AND symbol IN (SELECT unnest($2::VARCHAR[])) "
        "RETURNING symbol"
    )
    with store.transaction() as cursor:
        if moved := read_column(cursor, sql, [peer, list(symbols)]):
            record_symbol_changes(cursor, moved)


def _advance_peers(cursor: Cursor, through: Mapping[str, int]) -> set[str]:
    """Record how far peers' bars are complete, but not for symbols that this store now owns."""
    sql = """
        INSERT INTO bar_progress (symbol, peer_through)
        SELECT unnest(?::VARCHAR[]), make_timestamp_ns(unnest(?::BIGINT[]))
        ON CONFLICT DO UPDATE SET peer_through = excluded.peer_through
        WHERE peer_through < excluded.peer_through OR (peer_through IS NULL AND last_minute IS NULL)
        RETURNING symbol
        """
    return set(read_column(cursor, sql, [list(through), list(through.values())]))


def changed_periods(cursor: Cursor, after: int) -> tuple[pl.DataFrame, int]:
    """The next periods with bars that were imported here after a revision, and the next `after`."""
    through = read_value(
        cursor,
        """
        SELECT coalesce(max(revision), $1) FROM (
            SELECT revision, sum(count(*)) OVER (ORDER BY revision) - count(*) AS earlier
            FROM intraday_bars WHERE revision > $1 AND NOT from_peer GROUP BY revision
        ) WHERE earlier < $2
        """,
        [after, _ROWS_A_ROUND],
    )
    chosen = "revision > ? AND revision <= ? AND NOT from_peer"
    return _periods(cursor, chosen, [after, through]), through


def shared_periods(cursor: Cursor, symbols: Collection[str]) -> pl.DataFrame:
    """The periods with bars of these symbols, whoever imported them."""
    return _periods(cursor, "symbol IN (SELECT unnest(?::VARCHAR[]))", [list(symbols)])


def read_periods(cursor: Cursor, periods: pl.DataFrame) -> pl.DataFrame:
    """All the bars of those periods in order: `INTRADAY_BAR_SCHEMA`, `minutes` and `start`."""
    starts = periods["start"].to_physical()
    ends = starts + periods["minutes"].cast(pl.Int64) * DAY
    with registered(cursor, "periods", periods):
        return read_frame(
            cursor,
            f"""
            FROM (
                SELECT symbol, minutes, {_START} AS start, time, open, close, volume
                FROM intraday_bars WHERE time >= make_timestamp_ns(?::BIGINT)
                AND time < make_timestamp_ns(?::BIGINT)
            ) SEMI JOIN periods USING (symbol, minutes, start) ORDER BY symbol, minutes, time
            """,
            [starts.min(), ends.max()],
        )


def store_peer_intraday_bars(
    store: Store, bars: Mapping[str, list[pl.DataFrame]], calendars: Mapping[str, str]
) -> None:
    """`bars` holds, by size, frames of `INTRADAY_BAR_SCHEMA` in the order that they were sent."""
    with store.transaction() as cursor:
        remember_calendars(cursor, calendars)
        for size, frames in bars.items():
            merge_intraday_bars(cursor, pl.concat(frames), size, from_peer=True)


def _periods(cursor: Cursor, chosen: str, parameters: list[object]) -> pl.DataFrame:
    return read_frame(
        cursor,
        f"SELECT DISTINCT symbol, minutes, {_START} AS start FROM intraday_bars "
        f"WHERE {chosen} ORDER BY ALL",
        parameters,
    )
