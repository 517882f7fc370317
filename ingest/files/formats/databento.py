"""Databento's CSV and Parquet exports. Its JSON lines are read as a recording."""

import re
from statistics import median

import polars as pl

from tickspill.ingest.files.layout import Layout
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.tables import Table, find_columns, has_columns

_ALIASES = {
    "symbol": "symbol instrumentid",
    "time": "tsevent",
    "price": "price",
    "size": "size",
    "venue": "publisherid",
    "action": "action",
}
_MISSING_PRICE = str(2**63 - 1)


def recognises(table: Table) -> bool:
    return has_columns(table, "tsevent publisherid instrumentid")


def layout(table: Table) -> Layout:
    columns = find_columns(table, _ALIASES)
    if "price" not in columns or "action" not in columns:
        raise UnreadableFileError("this is not Databento's trades, tbbo, mbp or mbo schema")
    raw = _is_raw([row[columns["price"]] for row in table.sample])
    price = pl.col("price")
    action = pl.col("action").str.to_uppercase()
    return Layout(
        columns,
        {"price": pl.when(price.cast(pl.Float64, strict=False).ne_missing(2.0**63)).then(price)},
        is_trade=pl.when(action.str.contains("^[A-Z]$")).then(action == "T"),
        unknown_kind="the action is not one letter",
        price_scale=10**9 if raw else 1,
        zone="UTC",
    )


def _is_raw(prices: list[str]) -> bool:
    """Raw prices count billionths. The point alone cannot tell: spreadsheets add and drop it."""
    sizes = [_magnitude(price) for price in prices if price and price != _MISSING_PRICE]
    return bool(sizes) and median(sizes) >= 10**6


def _magnitude(price: str) -> float:
    if re.fullmatch(r"\d{1,3}([., ]\d{3}){2,}", price):
        price = re.sub(r"\D", "", price)
    try:
        return abs(float(price))
    except ValueError:
        return 0
