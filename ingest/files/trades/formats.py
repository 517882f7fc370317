"""Layouts of trade files. A new format is two functions here and one line in `FORMATS`."""

import datetime
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote

import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.trades import BUY, SELL, SIDES, TradeFlag
from tickspill.ingest.conditions import polygon_flags, sale_condition_flags
from tickspill.ingest.files.cells.dialect import code, first_numbers
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.tables.base import NAMES, Table, is_given
from tickspill.ingest.files.trades.sides import (
    BUYER_IS_MAKER,
    SIGNS,
    SideColumn,
    opposite,
    side_column,
    usual_side_column,
)

_NUMBER = r"[\d.,'\se+-]+"  # a pattern for one cell, however it is spelled


@dataclass(frozen=True)
class Layout:
    # Positions by field: those of a trade, `date`, and any that the expressions below need.
    columns: Mapping[str, int]
    derived: Mapping[str, pl.Expr] = field(default_factory=dict)  # fields made from others
    is_trade: pl.Expr | None = None  # false for rows to skip; null for rows to reject
    unknown_kind: str = ""  # the reason for those rejects
    side: SideColumn | None = None
    symbol: str | None = None  # where no column has it
    date: datetime.date | None = None  # likewise
    clock: str | None = None  # how a bare number counts from midnight
    price_scale: int = 1
    calendar: str | None = None
    zone: str | None = None
    has_trailer: bool = False  # Daily TAQ's last line, which counts the rows
    doubt: str = ""  # a warning about the whole file
    is_plain: bool = False  # of no known vendor, so that its other columns may hold surprises


def _match_name(table: Table, pattern: str) -> re.Match[str] | None:
    """Search the file's name, and that of the archive which holds it."""
    matches = (re.search(pattern, name, re.IGNORECASE) for name in table.source.file_names)
    return next(filter(None, matches), None)


def _stands_as_reported() -> pl.Expr:
    """By the consolidated tape's code in `correction`: 0 stands, and 1 stands as corrected.

    The other codes are cancelled trades, or are the notices themselves.
    """
    return ~is_given("correction") | (code("correction") <= 1)


def _date_in_name(table: Table) -> datetime.date | None:
    for name in reversed(table.source.file_names):
        if found := re.search(r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)(?!\d)", name):
            try:
                return datetime.date(*map(int, found.groups()))
            except ValueError:
                continue
    return None


def _rows_look_like(table: Table, pattern: str) -> bool:
    """Whether most of the first rows, with their cells joined by `|`, match `pattern`."""
    rows = ["|".join(row).rstrip("|") for row in table.sample[:20]]
    return 2 * sum(bool(re.fullmatch(pattern, row, re.IGNORECASE)) for row in rows) > len(rows)


_EXPORT_WITH_DETAILS = "symbol time price size venue id conditions flags"
_PARTITION = r"/(?:symbol|ticker|sym)=([^/]+)/"  # a data lake keeps this column in the path
_PLAIN_ALIASES = {
    **NAMES,
    "venue": "venue exchange ex exch",
    "trade_id": "tradeid id tid",
    "conditions": "conditions condition salecondition cond",
    "millisecond": "millisecond milliseconds millis ms",
}


def _plain(table: Table) -> Layout:
    """Any table with usual column names."""
    columns = table.find_columns(_PLAIN_ALIASES)
    names = " ".join(table.plain_names)
    if names.removesuffix(" side") == _EXPORT_WITH_DETAILS:  # the first release wrote no side
        flags = code("flags").cast(pl.UInt8, strict=False)
        known = pl.when(flags <= sum(TradeFlag)).then(flags)
        columns |= table.find_columns({"flags": "flags"})
        return Layout(columns, {"flags": known}, side=side_column(table, "side", SIDES))
    if "millisecond" in columns and any(
        len(row[columns["millisecond"]]) > 5 for row in table.sample
    ):
        del columns["millisecond"]  # a whole time in that unit, and no part of one
    partition = re.search(_PARTITION, table.source.path.absolute().as_posix(), re.IGNORECASE)
    symbol = unquote(partition[1]) if partition else None
    return Layout(columns, side=usual_side_column(table), symbol=symbol, is_plain=True)


_BINANCE_NAME = r"^([a-z0-9_]+)-(?:[a-z]+-)?(?:agg)?trades-\d{4}-\d\d"
_BINANCE_ALIASES = {
    "trade_id": "aggtradeid id",
    "price": "price",
    "size": "quantity qty",
    "time": "transacttime time",
}
# Spot rows end in two booleans and futures rows in one, so the numbers before them tell the kind.
_BINANCE_TRADES = rf"({_NUMBER}\|){{5}}(true|false)(\|true|\|false)?"
_BINANCE_AGGREGATES = rf"{_NUMBER}\|{_BINANCE_TRADES}"


def _is_binance(table: Table) -> bool:
    if any(table.names):
        return table.has_columns("id qty time isbuyermaker") or table.has_columns("aggtradeid")
    return _rows_look_like(table, _BINANCE_TRADES) or _rows_look_like(table, _BINANCE_AGGREGATES)


def _binance(table: Table) -> Layout:
    """Binance's public archives of trades and aggregate trades, spot and futures."""
    if any(table.names):
        columns, aggregate = table.find_columns(_BINANCE_ALIASES), table.has_columns("aggtradeid")
        side = usual_side_column(table)
    elif _is_binance(table):
        aggregate = _rows_look_like(table, _BINANCE_AGGREGATES)
        columns = {"trade_id": 0, "price": 1, "size": 2, "time": 5 if aggregate else 4}
        side = SideColumn(columns["time"] + 1, BUYER_IS_MAKER)
    else:
        raise UnreadableFileError("these rows are neither Binance's trades nor its aggTrades")
    derived = {"venue": pl.lit("binance")}
    if aggregate:  # the two kinds are numbered apart
        derived["trade_id"] = "a" + pl.col("trade_id")
    named = _match_name(table, _BINANCE_NAME)
    return Layout(
        columns,
        derived,
        side=side,
        symbol=named[1].upper() if named else None,
        calendar=ALWAYS_OPEN,
        zone="UTC",
    )


_DATABENTO_ALIASES = {
    "symbol": "symbol instrumentid",
    "time": "tsevent",
    "price": "price",
    "size": "size",
    "venue": "publisherid",
    "action": "action",
}
_MISSING_PRICE = 2.0**63
_MISSING_SIZE = 2.0**32 - 1
_UNMAPPED = (
    "it has no symbol column, and an instrument_id may mean another security on another day: "
    "export it with its symbols mapped"
)


def _is_databento(table: Table) -> bool:
    return table.has_columns("tsevent publisherid instrumentid")


def _databento(table: Table) -> Layout:
    """Databento's CSV and Parquet exports. Its JSON lines are read as a recording."""
    columns = table.find_columns(_DATABENTO_ALIASES)
    if not {"price", "size", "action"} <= columns.keys():
        raise UnreadableFileError("these are not Databento's trades: load bars with `import bars`")
    action = pl.col("action").str.to_uppercase()
    return Layout(
        columns,
        {"price": _unless("price", _MISSING_PRICE), "size": _unless("size", _MISSING_SIZE)},
        is_trade=pl.when(action.str.contains("^[A-Z]$")).then(action == "T"),
        unknown_kind="the action is not one letter",
        side=side_column(table, "side", {"b": BUY, "a": SELL}),  # of a trade, the aggressor's
        price_scale=price_scale(table, columns["price"]),
        zone="UTC",
        doubt="" if table.has_columns("symbol") else _UNMAPPED,
    )


def _unless(name: str, missing: float) -> pl.Expr:
    return pl.when(pl.col(name).cast(pl.Float64, strict=False).ne_missing(missing)).then(name)


def price_scale(table: Table, at: int) -> int:
    """Raw prices of trades and bars count billionths. Spreadsheets add and drop the point."""
    if at in table.inputs or not table.find_columns({"stamp": "tsevent hdtsevent"}):
        return 1
    values = first_numbers(table, at).abs()
    values = values.filter(values < _MISSING_PRICE)
    return 10**9 if 2 * (values >= 10**6).sum() > len(values) else 1


_LEAN_FIELDS = ("time", "price", "size", "venue", "conditions", "suspicious")
_LEAN_ROW = rf"({_NUMBER}\|){{3}}[a-z_ ]*\|[^|]*\|[01](\.0)?"

# Bits of Lean's TradeConditionFlags.
_LEAN_IRREGULAR = {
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
_LEAN_NO_VOLUME = {"official close": 24, "official open": 26}
_LEAN_CLOSING = {"closing print": 7}


def _is_lean(table: Table) -> bool:
    named = _match_name(table, r"^\d{8}_(trade\.|.+_(trade_tick|tick_trade|(minute|second)_trade))")
    return named is not None and not any(table.names)


def _lean(table: Table) -> Layout:
    """QuantConnect Lean's US equity ticks: `<symbol>/YYYYMMDD_trade.zip`, with no header."""
    # Lean's minute bars have the same file name and six columns too.
    if not _rows_look_like(table, _LEAN_ROW):
        raise UnreadableFileError(
            "these are not Lean's equity ticks, which have time, price, size, venue, condition and "
            "suspicious flag. For other ticks give --format table, --columns, --date and --clock"
        )
    # Lean names the member after its folder, and that name survives a move.
    member = re.match(r"\d{8}_(.+)_trade_tick\.", table.source.file_names[0], re.IGNORECASE)
    return Layout(
        {name: position for position, name in enumerate(_LEAN_FIELDS)},
        derived={"flags": _lean_flags()},
        symbol=(member[1] if member else table.source.path.absolute().parent.name).upper(),
        date=_date_in_name(table),
        clock="ms",
        price_scale=10_000,
        calendar="XNYS",
        zone="America/New_York",
    )


def _lean_flags() -> pl.Expr:
    mask = pl.col("conditions").fill_null("0").str.to_integer(base=16, strict=False)

    def flag(bits: dict[str, int], flags: TradeFlag) -> pl.Expr:
        is_set = mask & sum(1 << bit for bit in bits.values()) != 0
        return is_set.cast(pl.UInt8) * int(flags)

    suspicious = pl.col("suspicious").cast(pl.UInt8, strict=False).clip(0, 1)
    return (
        flag(_LEAN_IRREGULAR, TradeFlag.IRREGULAR)
        | flag(_LEAN_NO_VOLUME, TradeFlag.IRREGULAR | TradeFlag.NO_VOLUME)
        | flag(_LEAN_CLOSING, TradeFlag.CLOSING)
        | suspicious * int(TradeFlag.INVALID)
    )


_LOBSTER_NAME = r"^([a-z0-9.]+)_\d{4}-\d\d-\d\d_\d+_\d+_message_\d+"
# The vendor writes no header, but people add one. The order id is no trade id, and is not read.
_LOBSTER_POSITIONS = {"time": 0, "kind": 1, "size": 3, "price": 4}
_LOBSTER_ALIASES = {
    "time": "time",
    "kind": "type eventtype event",
    "size": "size",
    "price": "price",
}
_EXECUTIONS = (4.0, 5.0)  # of visible and of hidden orders
_OTHER_EVENTS = (1.0, 2.0, 3.0, 6.0, 7.0)  # 6 sums up an auction's executions
_RESTING_SIDES = opposite(SIGNS)
# From this day on, Nasdaq reports every hidden order as a buy order.
_HIDDEN_SIDES_END = datetime.date(2014, 7, 14)


def _is_lobster(table: Table) -> bool:
    return _match_name(table, _LOBSTER_NAME) is not None or table.has_columns(
        "type orderid direction"
    )


def _lobster(table: Table) -> Layout:
    """LOBSTER's message files: `<symbol>_<date>_<start>_<end>_message_<levels>.csv`."""
    columns = table.find_columns(_LOBSTER_ALIASES)
    side = side_column(table, "direction side", _RESTING_SIDES)
    if columns.keys() != _LOBSTER_POSITIONS.keys():
        if len(table.names) not in (6, 7):
            raise UnreadableFileError(
                "these are not LOBSTER's messages: time, type, order id, size, price and direction"
            )
        columns, side = _LOBSTER_POSITIONS, SideColumn(5, _RESTING_SIDES)
    kind, named = code("kind"), _match_name(table, _LOBSTER_NAME)
    date, derived = _date_in_name(table), {}
    if side and (date is None or date >= _HIDDEN_SIDES_END):
        derived["side"] = pl.when(kind != _EXECUTIONS[1]).then("side")
    return Layout(
        columns,
        derived,
        side=side,
        is_trade=pl.when(kind.is_in(_EXECUTIONS + _OTHER_EVENTS)).then(kind.is_in(_EXECUTIONS)),
        unknown_kind="the event type is not one of 1 to 7",
        symbol=named[1].upper() if named else None,
        date=date,
        clock="s",
        price_scale=10_000,
        calendar="XNYS",
        zone="America/New_York",
    )


_POLYGON_ALIASES = {
    "symbol": "ticker symbol",
    "time": "siptimestamp",  # the feed's time
    "price": "price",
    "size": "decimalsize size",
    "venue": "exchange",
    "facility": "trfid",
    "trade_id": "id",
    "conditions": "conditions",
    "correction": "correction",
}


def _is_polygon(table: Table) -> bool:
    signs = ("siptimestamp price trfid", "siptimestamp price tape")
    return any(table.has_columns(names) for names in signs)


def _polygon(table: Table) -> Layout:
    """The flat files of US stock trades from Polygon, now Massive, read as its feed is read."""
    columns = table.find_columns(_POLYGON_ALIASES)
    if not {"time", "price"} <= columns.keys():
        raise UnreadableFileError(
            "these are not Polygon's trades, which have a sip_timestamp and a price"
        )
    derived = {}
    if {"venue", "facility"} <= columns.keys():
        # Each trade reporting facility of an exchange counts its own ids.
        facility = code("facility").cast(pl.Int64, strict=False)
        within = pl.format("{}:{}", "venue", facility)
        derived["venue"] = pl.when(facility > 0).then(within).otherwise("venue")
    if "conditions" in columns:
        numbers = pl.col("conditions").str.replace_all("[^0-9]+", ",").str.strip_chars(",")
        derived["conditions"] = pl.when(numbers != "").then(numbers)
        derived["flags"] = polygon_flags(pl.col("conditions"))
    return Layout(
        columns,
        derived,
        is_trade=_stands_as_reported() if "correction" in columns else None,
        unknown_kind="the correction indicator is not a number",
        calendar="XNYS",
        zone="UTC",
    )


# TAQ's trade ids are not read: they repeat between reporting facilities, and older files lack them.
_TAQ_ALIASES = {
    "symbol": "symroot symbol",
    "suffix": "symsuffix",
    "date": "date",
    "time": "timem time dt",
    "nanosecond": "timemnano",
    "price": "price tradeprice",
    "size": "size tradevolume",
    "venue": "ex exchange",
    "conditions": "trscond salecondition cond",
    "correction": "trcorr tradecorrectionindicator corr",
}


def _is_taq(table: Table) -> bool:
    signs = ("symroot timem", "salecondition tradevolume", "ex corr", "cond corr")
    return any(table.has_columns(names) for names in signs)


def _taq(table: Table) -> Layout:
    """NYSE TAQ: the Daily TAQ files, WRDS extracts, and the tables of R's `highfrequency`."""
    columns = table.find_columns(_TAQ_ALIASES)
    derived = {}
    if "conditions" in columns:
        derived["flags"] = sale_condition_flags(pl.col("conditions"))
    if "symbol" in columns:
        # A share class is BRK and B in WRDS, and "BRK B" in Daily TAQ.
        parts = [name for name in ("symbol", "suffix") if name in columns]
        joined = pl.concat_str(parts, separator=" ", ignore_nulls=True)
        derived["symbol"] = joined.str.strip_chars().str.replace_all(" +", ".")
    daily = table.has_columns("tradevolume")
    return Layout(
        columns,
        derived,
        is_trade=_stands_as_reported() if "correction" in columns else None,
        unknown_kind="the correction indicator is not a number",
        date=_date_in_name(table) if daily else None,
        clock="hhmmss",
        calendar="XNYS",
        zone="America/New_York",
        has_trailer=daily,
    )


_TARDIS_ALIASES = {
    "symbol": "symbol",
    "time": "timestamp",
    "price": "price",
    "size": "amount",
    "venue": "exchange",
    "trade_id": "id",
}


def _is_tardis(table: Table) -> bool:
    return table.has_columns("exchange symbol timestamp localtimestamp price amount")


def _tardis(table: Table) -> Layout:
    """Tardis.dev's CSV files of trades."""
    if table.has_columns("issnapshot") or _match_name(table, "_liquidations_"):
        raise UnreadableFileError("these are Tardis's book updates or liquidations, not its trades")
    columns = table.find_columns(_TARDIS_ALIASES)
    derived = {"venue": pl.col("venue").str.to_lowercase()} if "venue" in columns else {}
    side = side_column(table, "side", SIDES)
    return Layout(columns, derived, side=side, calendar=ALWAYS_OPEN, zone="UTC")


# How each is recognised, and its layout. The first that recognises a file reads it.
FORMATS: dict[str, tuple[Callable[[Table], bool], Callable[[Table], Layout]]] = {
    "lean": (_is_lean, _lean),
    "taq": (_is_taq, _taq),
    "binance": (_is_binance, _binance),
    "tardis": (_is_tardis, _tardis),
    "lobster": (_is_lobster, _lobster),
    "databento": (_is_databento, _databento),
    "polygon": (_is_polygon, _polygon),
    "table": (lambda table: True, _plain),
}
# Names by which a header is told from the titles above it.
VOCABULARY = frozenset(
    " ".join([*_PLAIN_ALIASES.values(), *_TAQ_ALIASES.values(), "open high low close"]).split()
)
