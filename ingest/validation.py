"""What every trade must satisfy, whether it came in a message or a file."""

import time
from collections.abc import Iterable
from datetime import UTC, datetime

import polars as pl

from tickspill.core.trades import HOUR, SECOND, TIME
from tickspill.ingest import limits

EARLIEST = int(datetime(limits.FIRST_YEAR, 1, 1, tzinfo=UTC).timestamp()) * SECOND
_LARGEST = 9 * 10**18  # a little under what 64 bits hold

Rule = tuple[pl.Expr, pl.Expr]  # where it is broken, and the reason


def epoch_time(whole: pl.Expr) -> pl.Expr:
    """Integer epoch numbers as times. Each one's size tells seconds, ms, µs or ns."""
    whole = whole.cast(pl.Int64, strict=False)
    unit = _unit(whole)
    return pl.when(whole.is_between(0, _LARGEST // unit)).then(whole * unit).cast(TIME)


def float_epoch_time(number: pl.Expr) -> pl.Expr:
    """As `epoch_time`, rounded to the microsecond: a float's further digits are noise."""
    whole = number.floor().cast(pl.Int64, strict=False)
    micros = ((number - number.floor()) * _unit(whole) / 1000).round().cast(pl.Int64, strict=False)
    return (epoch_time(whole).cast(pl.Int64) + micros * 1000).cast(TIME)


def text_epoch_time(text: pl.Expr) -> pl.Expr:
    """As `epoch_time`, exact to the nanosecond for plain decimals. Null for other text."""
    whole = text.str.extract(r"^([0-9]+)(?:\.[0-9]*)?$").cast(pl.Int64, strict=False)
    billionths = text.str.extract(r"\.([0-9]{1,9})").str.pad_end(9, "0").cast(pl.Int64)
    fraction = billionths.fill_null(0) * _unit(whole) // SECOND
    exact = (epoch_time(whole).cast(pl.Int64) + fraction).cast(TIME)
    return exact.fill_null(float_epoch_time(text.cast(pl.Float64, strict=False)))


def _unit(whole: pl.Expr) -> pl.Expr:
    return (
        pl.when(whole < 10**11)
        .then(SECOND)
        .when(whole < 10**14)
        .then(1_000_000)
        .when(whole < 10**17)
        .then(1000)
        .otherwise(1)
        .cast(pl.Int64)
    )


def symbol_rules() -> list[Rule]:
    symbol = pl.col("symbol")
    return [
        (symbol.is_null() | (symbol == ""), pl.lit("the symbol is missing")),
        _length_rule("symbol", limits.MAX_SYMBOL_LENGTH),
        _visible_rule("symbol"),
    ]


def time_rules() -> list[Rule]:
    at = pl.col("time")
    latest = time.time_ns() + limits.MAX_HOURS_AHEAD * HOUR
    return [
        (at.is_null(), pl.lit("the time is missing or is no plausible date")),
        (
            at.cast(pl.Int64) < EARLIEST,
            pl.format(f"the time {{}} is implausible: it is before {limits.FIRST_YEAR}", at),
        ),
        (
            at.cast(pl.Int64) > latest,
            pl.format("the time {} is in the future: check its unit and this machine's clock", at),
        ),
    ]


def identity_rules() -> list[Rule]:
    """The rules for everything but price and size, which a cancel does not need."""
    return [
        *symbol_rules(),
        *time_rules(),
        *(_length_rule(c, limits.MAX_LABEL_LENGTH) for c in ("venue", "trade_id", "conditions")),
        _visible_rule("venue"),
    ]


def amount_rules() -> list[Rule]:
    """A size of zero passes: it is a price update."""
    price, size = pl.col("price"), pl.col("size")
    return [
        (price.is_null(), pl.lit("the price is missing or is not a number")),
        (
            ~price.is_finite() | (price <= 0),
            pl.format("the price {} is not a positive, finite number", price),
        ),
        (
            ~price.is_between(limits.MIN_PRICE, limits.MAX_PRICE),
            pl.format(
                f"the price {{}} is outside {limits.MIN_PRICE:g} to {limits.MAX_PRICE:g}", price
            ),
        ),
        (size.is_null(), pl.lit("the size is missing or is not a number")),
        (
            ~size.is_between(0, limits.MAX_SIZE),
            pl.format(f"the size {{}} is outside 0 to {limits.MAX_SIZE:g}", size),
        ),
    ]


def _visible_rule(column: str) -> Rule:
    """Symbols and venues become names on terminals and in metrics."""
    reason = f"the {column} holds a control or invisible character"
    return pl.col(column).str.contains(r"[\p{Cc}\p{Cf}\x{FFFD}]"), pl.lit(reason)


def _length_rule(column: str, limit: int) -> Rule:
    reason = f"the {column.replace('_', ' ')} is longer than the limit of {limit} bytes"
    return pl.col(column).str.len_bytes() > limit, pl.lit(reason)


def split_valid(
    rows: pl.DataFrame, rules: list[Rule] | None = None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The good rows, and the bad ones with a `reason`: that of the first rule each breaks.

    The default rules need the columns of `TRADE_SCHEMA`. Other columns and the order are kept.
    """
    rules = rules or identity_rules() + amount_rules()
    broken = rows.select(pl.any_horizontal(test for test, _ in rules).fill_null(False)).to_series()
    if not broken.any():
        return rows, rows.clear().with_columns(reason=pl.lit(None, pl.String))
    reason = pl.coalesce(pl.when(test).then(text) for test, text in rules)
    return rows.filter(~broken), rows.filter(broken).with_columns(reason=reason)


def symbol_limit_rule(symbols: pl.Series, known: Iterable[str]) -> Rule | None:
    """A rule against those of `symbols` that would take the store past its limit, if any would."""
    known = set(known)
    new = [symbol for symbol in symbols.unique(maintain_order=True) if symbol not in known]
    refused = new[max(limits.MAX_STORED_SYMBOLS - len(known), 0) :]
    limit = limits.MAX_STORED_SYMBOLS
    reason = f"a new symbol, and the store has reached its limit of {limit:,} symbols"
    return (pl.col("symbol").is_in(refused), pl.lit(reason)) if refused else None
