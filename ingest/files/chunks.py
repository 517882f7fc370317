"""What every reader yields."""

from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Chunk:
    """Some rows of one file, in the file's order."""

    file: str
    frame: pl.DataFrame  # valid rows of TRADE_SCHEMA or DAILY_BAR_SCHEMA
    lines: pl.Series  # where each of them stands
    calendar: str | None  # --calendar, or the one that the format implies
    rejected: pl.DataFrame  # line, reason
    skipped: int = 0  # rows that are sound but no trades, such as orders and heartbeats
    amendments: pl.DataFrame | None = None  # a recording's cancels and corrections
    warning: str | None = None
    one_symbol: bool = False  # the whole file has one symbol, which is in none of its columns
