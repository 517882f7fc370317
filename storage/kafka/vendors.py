"""What feeds need remembered: instrument numbers, followed streams, and Debezium's rows."""

import time

import polars as pl

from tickspill.core.trades import DAY, TIME
from tickspill.storage.db.frames import Cursor, append, read_frame, registered

# The record's key is the table's primary key. The id alone need not be unique.
ROW = ("topic", "key_checksum", "trade_id")
TRADE = ("symbol", "venue", "time")
_KEPT_FOR = 90 * DAY


def add_mappings(cursor: Cursor, mappings: pl.DataFrame) -> None:
    """`mappings` has the columns of the table `instrument_mappings`, and `message`."""
    append(cursor, "instrument_mappings", mappings.drop("message"))


def read_mappings(cursor: Cursor, trades: pl.DataFrame) -> pl.DataFrame:
    """For each `topic` and `instrument`, the latest mapping by its first `time`, and all since."""
    wanted = trades.group_by("topic", "instrument").agg(first_time=pl.col("time").min())
    with registered(cursor, "wanted", wanted):
        return read_frame(
            cursor,
            """
            SELECT m.* FROM instrument_mappings m JOIN wanted w USING (topic, instrument)
            QUALIFY start_time >= coalesce(
                max(start_time) FILTER (start_time <= first_time)
                    OVER (PARTITION BY topic, instrument),
                first_time
            )
            """,
        )


def followed_streams(cursor: Cursor, rows: pl.DataFrame) -> pl.Series:
    """For each row, the `stream` in which its `symbol` and `venue` were first seen."""
    key = ("symbol", "venue")
    known = read_frame(cursor, "SELECT symbol, venue, stream FROM symbol_streams")
    first = rows.select(*key, "stream").unique(key, keep="first")
    new = first.join(known, on=key, how="anti", nulls_equal=True)
    append(cursor, "symbol_streams", new)
    streams = pl.concat([known, new])
    return rows.select(key).join(streams, on=key, nulls_equal=True, maintain_order="left")["stream"]


def note_rows(cursor: Cursor, rows: pl.DataFrame) -> None:
    """`rows` has `lsn` and the columns in `ROW` and `TRADE`, with one version of each row."""
    now = time.time_ns()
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
