"""QuantConnect Lean's US equity ticks: `<symbol>/YYYYMMDD_trade.zip`, with no header."""

import re

import polars as pl

from tickspill.core.trades import TradeFlag
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.tables.base import Table
from tickspill.ingest.files.trades.layout import (
    NUMBER,
    Layout,
    date_in_name,
    match_name,
    rows_look_like,
)

_FIELDS = ("time", "price", "size", "venue", "conditions", "suspicious")
_ROW = rf"({NUMBER}\|){{3}}[a-z_ ]*\|[^|]*\|[01](\.0)?"

# Bits of Lean's TradeConditionFlags.
_IRREGULAR = {
    "cash": 1,
    "next day": 2,
    "seller's option": 3,
    "derivatively priced": 9,
    "out of sequence": 14,
    "contingent on an option": 18,
    "average price": 20,
    "price variation": 22,
    "prior reference price": 25,
}
_NO_VOLUME = {"official close": 24, "official open": 26}
_CLOSING = {"closing print": 7}


def recognises(table: Table) -> bool:
    named = match_name(table, r"^\d{8}_(trade\.|.+_(trade_tick|tick_trade|(minute|second)_trade))")
    return named is not None and not any(table.names)


def layout(table: Table) -> Layout:
    # Lean's minute bars have the same file name and six columns too.
    if not rows_look_like(table, _ROW):
        raise UnreadableFileError(
            "these are not Lean's equity ticks, which have time, price, size, venue, condition and "
            "suspicious flag. For other ticks give --format table, --columns, --date and --clock"
        )
    # Lean names the member after its folder, and that name survives a move.
    member = re.match(r"\d{8}_(.+)_trade_tick\.", table.source.file_names[0], re.IGNORECASE)
    return Layout(
        {name: position for position, name in enumerate(_FIELDS)},
        derived={"flags": _flags()},
        symbol=(member[1] if member else table.source.path.absolute().parent.name).upper(),
        date=date_in_name(table),
        clock="ms",
        price_scale=10_000,
        calendar="XNYS",
        zone="America/New_York",
    )


def _flags() -> pl.Expr:
    mask = pl.col("conditions").fill_null("0").str.to_integer(base=16, strict=False)

    def flag(bits: dict[str, int], flags: TradeFlag) -> pl.Expr:
        is_set = mask & sum(1 << bit for bit in bits.values()) != 0
        return is_set.cast(pl.UInt8) * int(flags)

    suspicious = pl.col("suspicious").cast(pl.UInt8, strict=False).clip(0, 1)
    return (
        flag(_IRREGULAR, TradeFlag.IRREGULAR)
        | flag(_NO_VOLUME, TradeFlag.IRREGULAR | TradeFlag.NO_VOLUME)
        | flag(_CLOSING, TradeFlag.CLOSING)
        | suspicious * int(TradeFlag.INVALID)
    )
