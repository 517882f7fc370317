"""The shape of trades and of imported bars, wherever they pass between packages."""

from enum import IntFlag

import polars as pl

# Nanoseconds since the epoch, in UTC. Outside frames a time is a plain int of the same unit.
TIME = pl.Datetime("ns")

SECOND = 1_000_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# Whether a trade is off the market depends only on the trades this near to it.
CLEANING_MARGIN = 3 * MINUTE

# A trade's side is that of the order which took liquidity, never that of the resting one.
BUY, SELL = 1, -1
SIDES = {"buy": BUY, "sell": SELL}
SIDE_IN_WORDS = pl.col("side").replace_strict(
    {side: word for word, side in SIDES.items()}, default=None, return_dtype=pl.String
)


class TradeFlag(IntFlag):
    """What the source says of a trade, in terms that are the same for every vendor."""

    INVALID = 1  # erroneous or suspicious: never used
    IRREGULAR = 2  # a sale condition under which the price need not be the market's
    NO_VOLUME = 4  # repeats volume that another print carries, such as an official close
    CANCELLED = 8  # withdrawn or replaced: kept only so that a repeat of it stays withdrawn
    CLOSING = 16  # the closing auction, which may print after the close


TRADE_SCHEMA = pl.Schema(
    {
        "symbol": pl.String(),
        "time": TIME,
        "price": pl.Float64(),
        "size": pl.Float64(),
        "venue": pl.String(),  # may be null
        "trade_id": pl.String(),  # may be null
        "conditions": pl.String(),  # as the source spells them; may be null
        "flags": pl.UInt8(),
        "side": pl.Int8(),  # BUY or SELL; null where the source does not say
    }
)

DAILY_BAR_SCHEMA = pl.Schema(
    {
        "symbol": pl.String(),
        "date": pl.Date(),
        "close": pl.Float64(),
        "volume": pl.Float64(),  # may be null
    }
)

INTRADAY_BAR_SCHEMA = pl.Schema(
    {
        "symbol": pl.String(),
        "time": TIME,  # the bar's start
        "open": pl.Float64(),  # may be null
        "close": pl.Float64(),
        "volume": pl.Float64(),  # may be null
    }
)
