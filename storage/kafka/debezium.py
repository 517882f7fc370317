"""Which trade each row of a database's table last became."""

import time

import polars as pl

from tickspill.core.trades import DAY, TIME
from tickspill.storage.db.frames import Cursor, append, read_frame, registered

# The record's key is the table's primary key. The id alone need not be unique.
ROW = ("topic", "key_checksum", "trade_id")
TRADE = ("symbol", "venue", "time")
_KEPT_FOR = 90 * DAY


def note_rows(cursor: Cursor, rows: pl.DataFrame) -> None:
    """`rows` has `lsn` and the columns in `ROW` and `TRADE`, in the order of their messages."""
    now = time.time_ns()
    rows = rows.sort("lsn", maintain_order=True).unique(ROW, keep="last")
    noted = rows.select(*ROW, *TRADE, "lsn", noted_at=pl.lit(now).cast(TIME))
    append(cursor, "debezium_rows", noted)
    oldest = now - _KEPT_FOR
    cursor.execute(f"DELETE FROM debezium_rows WHERE noted_at < make_timestamp_ns({oldest})")


def find_rows(cursor: Cursor, wanted: pl.DataFrame) -> pl.DataFrame:
    """The latest version of each of the wanted rows that is known."""
    row = ", ".join(ROW)
    with registered(cursor, "wanted", wanted.select(ROW).unique()):
        return read_frame(
            cursor,
            f"""
            SELECT * EXCLUDE (noted_at) FROM debezium_rows SEMI JOIN wanted USING ({row})
            QUALIFY row_number() OVER (PARTITION BY {row} ORDER BY lsn DESC, noted_at DESC) = 1
            """,
        )
