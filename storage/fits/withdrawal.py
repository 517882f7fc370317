"""Withdrawing the fits that were made from data which is being taken out."""

import time
from collections.abc import Sequence

import polars as pl

from tickspill.core.trades import DAY
from tickspill.storage.change_log import record_corrections
from tickspill.storage.db.frames import Cursor, read_frame, registered
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import HISTORY_TABLES, LATEST_TABLES, CorrectedAt

FOREVER = (-(2**63) + 3 * DAY, 2**63 - 3 * DAY)  # with room for margins

_FIT = "model, target, fit_id"


def fits_of_data(
    cursor: Cursor, symbols: Sequence[str], span: tuple[int, int] | None = FOREVER, since: int = 0
) -> pl.DataFrame:
    """The fits of these symbols from the id `since` on that are latest, or overlap a span of time.

    A latest fit goes whatever its window, since its warm start carries what came before.
    """
    return read_frame(
        cursor,
        f"""
        WITH touched AS (
            SELECT DISTINCT {_FIT}, window_start, window_end FROM (
                SELECT {_FIT}, window_start, window_end, unnest(symbols) AS symbol
                FROM (FROM fits UNION ALL BY NAME FROM latest_fits) WHERE fit_id >= $since
            ) WHERE symbol IN (SELECT unnest($symbols::VARCHAR[])))
        SELECT {_FIT} FROM touched
        WHERE coalesce(epoch_ns(window_end) >= $first AND epoch_ns(window_start) <= $last, $all)
        UNION SELECT {_FIT} FROM touched SEMI JOIN latest_fits USING ({_FIT})
        """,
        {
            "symbols": list(symbols),
            "since": since,
            # A daily bar is dated at midnight, hours away from its trades.
            "first": span and span[0] - DAY,
            "last": span and span[1] + DAY,
            "all": span == FOREVER,
        },
    )


def withdraw_fits(store: Store, cursor: Cursor, symbols: Sequence[str], fits: pl.DataFrame) -> None:
    """Delete fits with their results and warm starts, and have these symbols fitted afresh.

    Call it last in its transaction. Attempts at these symbols that have begun are not recorded.
    """
    if fits.height:
        with registered(cursor, "dropped", fits):
            cursor.execute("CREATE TEMP TABLE withdrawn AS FROM dropped")
        tables = ("fits", "latest_fits", "recent_fits", "warm_states")
        for table in (*tables, *LATEST_TABLES.values(), *HISTORY_TABLES.values()):
            cursor.execute(f"DELETE FROM {table} WHERE ({_FIT}) IN (SELECT {_FIT} FROM withdrawn)")
        # The window that was searched for events may have ended with a wrong time.
        cursor.execute(
            "DELETE FROM judged_windows WHERE (model, target) NOT IN "
            "(SELECT model, target FROM latest_fits)"
        )
    record_corrections(cursor, symbols)
    store.cache(CorrectedAt).update(dict.fromkeys(symbols, time.time_ns() // 1000))
