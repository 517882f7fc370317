"""What vendors' feeds need remembered: instrument numbers, and the stream that a symbol follows."""

import polars as pl

from tickspill.storage.db.frames import Cursor, append, read_frame, registered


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
