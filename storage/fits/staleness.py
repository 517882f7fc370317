"""The stored data that lies beyond the end of each latest fit."""

from typing import NamedTuple

from tickspill.core.trades import DAY
from tickspill.storage.db.frames import Cursor


class Unfitted(NamedTuple):
    """A fit, and the first and last time at which any of its symbols has later data."""

    model: str
    target: str
    calendars: list[str]
    window_start: int
    window_end: int
    observations: int
    first: int
    last: int


def read_unfitted(cursor: Cursor, now: int, shortest: int) -> list[Unfitted]:
    """Those whose later data spans more than `shortest`. A fit with a fixed end has none.

    Data that the fit could not use does not count: what is stamped after `now`, and bars from
    which its own cannot be made.
    """
    ((oldest,),) = cursor.execute("SELECT epoch_ns(min(window_end)) FROM latest_fits").fetchall()
    if oldest is None:
        return []
    # Constant bounds let DuckDB skip the older row groups.
    since = f"make_timestamp_ns({(oldest // DAY - 1) * DAY})"
    rows = cursor.execute(
        f"""
        WITH members AS (
            SELECT model, target, unnest(symbols) AS symbol, epoch_ns(window_start) AS window_start,
                   epoch_ns(window_end) AS window_end, observations,
                   epoch(try_cast(settings ->> 'bar' AS INTERVAL)) / 60 AS bar
            FROM latest_fits
            WHERE coalesce(settings ->> 'to', settings ->> 'last') IS NULL),
        data(symbol, minutes, first, last) AS (
            SELECT symbol, 0, epoch_ns(first_time), epoch_ns(last_time)
            FROM trade_spans WHERE hour >= {since}
            UNION ALL SELECT symbol, 1, epoch_ns(minute), epoch_ns(minute)
            FROM minute_bars WHERE from_peer AND reports > 0 AND minute >= {since}
            UNION ALL SELECT symbol, minutes, epoch_ns(time), epoch_ns(time)
            FROM intraday_bars WHERE time >= {since}
            UNION ALL SELECT symbol, 24 * 60, epoch_ns(date), epoch_ns(date)
            FROM daily_bars WHERE date >= {since}::DATE),
        later AS (
            SELECT model, target, window_start, window_end, observations,
                   min(greatest(data.first, window_end)) AS first, max(least(data.last, $1)) AS last
            FROM members JOIN data USING (symbol)
            WHERE data.last > window_end AND data.first <= $1 AND (minutes = 0 OR bar % minutes = 0)
            GROUP BY ALL)
        SELECT model, target, calendars, window_start, window_end, observations, first, last
        FROM later JOIN (
            SELECT model, target, list(DISTINCT calendar) AS calendars
            FROM members JOIN symbols USING (symbol) GROUP BY ALL
        ) USING (model, target)
        WHERE last - first > $2 ORDER BY model, target
        """,
        [now, shortest],
    ).fetchall()
    return list(map(Unfitted._make, rows))
