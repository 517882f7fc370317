"""Which columns of a table hold its bars, and what its vendor implies."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.trades import SECOND
from tickspill.ingest.files.bars.yfinance import stack_tickers
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import Condition, ReadOptions
from tickspill.ingest.files.tables.base import Table
from tickspill.ingest.files.tables.columns import column_name, find_columns, has_columns

ALIASES = {
    "symbol": "symbol ticker sym instrument tckrsymb",
    "date": "date tradedate day datetime timestamp time dt opentime "
    "windowstart starttime ts date1 traddt dlycaldt",
    "close": "adjclose adjustedclose closeadj adjusted close closelast closeprice closingprice "
    "last price clspric prc dlyprc",
    "volume": "adjvolume adjustedvolume volume vol totalvolume "
    "realvolume tottrdqty ttltrdqnty ttltradgvol dlyvol",
}
_INTRADAY_ALIASES = {
    **ALIASES,
    "date": "date tradedate day",
    "time": "opentime starttime windowstart datetime timestamp time dt ts",
    "open": "adjopen open openprice",
}
_STOOQ_NAME = r"([a-z0-9-]+)(?:_us_d|\.us)\.(?:csv|txt)"
_TICKER_NAME = (
    r"(?![0-9-]+\.[A-Za-z]{3})"  # not a year or a date
    r"(\^?[A-Z0-9]{1,10}(?:[.=-][A-Z]{1,4})??)\.(?i:csv|tsv|txt|parquet|jsonl?)"
)
_KLINES_NAME = r"([A-Z0-9_]+)-[0-9]+(?:[smhdw]|mo)-[0-9]{4}-[0-9]{2}"
_KLINES_WIDTH = 12
# India's exchanges list a company's bonds, warrants and block deals under its shares' symbol.
_SHARE_SERIES = ("EQ", "BE", "BZ", "SM", "ST", "SZ")


@dataclass(frozen=True)
class BarLayout:
    name: str
    table: Table
    columns: Mapping[str, int]
    symbol: str | None = None  # where no column has it
    calendar: str | None = None
    zone: str | None = None
    length: int | None = None  # of a bar, where the file states it
    date_order: str | None = None
    where: tuple[Condition, ...] = ()  # unless --where names that column


def find_layout(table: Table, options: ReadOptions, notes: Notes) -> BarLayout:
    if klines := _klines(table, options):
        return klines
    found = _find(table, options)
    chosen = [options.columns[name] for name in ("close", "volume") if name in options.columns]
    is_whole = {"close", "volume"} <= {*found, *options.columns}
    stacked = None if "symbol" in found else stack_tickers(table, joined_names=not is_whole)
    # A position picks one ticker's column.
    if stacked and (len(stacked.tickers) == 1 or not any(map(str.isdecimal, chosen))):
        if stacked.incomplete:
            names = ", ".join(stacked.incomplete[:8])
            notes.warn(f"tickers without a column of closes or of volumes were left out: {names}")
        return BarLayout("yfinance", stacked, _find(stacked, options))
    if not {"date", "time"} & found.keys() and table.names[:1] == [""] and any(table.names):
        found["date"] = 0  # a data frame's unnamed index
    series = find_columns(table, {"series": "series sctysrs"}).get("series")
    if series is not None and any(row[series] in _SHARE_SERIES for row in table.sample):
        shares = Condition(column_name(table, series), _SHARE_SERIES)
        return BarLayout("bhavcopy", table, found, _symbol_in_name(table), where=(shares,))
    is_nasdaq = has_columns(table, "closelast")
    return BarLayout(
        "table", table, found, _symbol_in_name(table), date_order="mdy" if is_nasdaq else None
    )


def intraday_columns(table: Table) -> dict[str, int]:
    return find_columns(table, _INTRADAY_ALIASES)


def _find(table: Table, options: ReadOptions) -> dict[str, int]:
    return intraday_columns(table) if options.is_intraday else find_columns(table, ALIASES)


def _klines(table: Table, options: ReadOptions) -> BarLayout | None:
    """Binance's klines: open time, open, high, low, close, volume, close time and five more."""
    if len(table.names) < _KLINES_WIDTH or any(table.names[_KLINES_WIDTH:]):
        return None
    if any(table.names) and not has_columns(table, "opentime closetime ignore"):
        return None
    lengths = [length for row in table.sample[:20] if (length := _kline_length(row))]
    if 2 * len(lengths) <= len(table.sample[:20]):
        return None
    columns = {"time": 0, "open": 1} if options.is_intraday else {"date": 0}
    columns |= {"close": 4, "volume": 5}
    if any(table.names):
        columns = _find(table, options)
    symbol = _symbol_in_name(table)
    return BarLayout("binance", table, columns, symbol, ALWAYS_OPEN, "UTC", max(lengths))


def _kline_length(row: list[str]) -> int | None:
    """A kline closes one millisecond, or one microsecond, before the next opens."""
    digits = [re.sub(r"(?<=[0-9]{13})[.,]0*$|[,.'\s]", "", row[at]) for at in (0, 6)]
    if not all(re.fullmatch(r"[0-9]{13}([0-9]{3})?", text) for text in digits):
        return None
    length = (int(digits[1]) + 1 - int(digits[0])) * 10 ** (19 - len(digits[0]))
    return length if length > 0 and length % SECOND == 0 else None


def _symbol_in_name(table: Table) -> str | None:
    for pattern in (_STOOQ_NAME, _KLINES_NAME, _TICKER_NAME):
        if found := re.match(pattern, table.source.file_names[0]):
            return found[1].upper()
    return None
