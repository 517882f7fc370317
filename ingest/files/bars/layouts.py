"""Which columns of a table hold its bars, and what its vendor implies."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.trades import SECOND
from tickspill.ingest.files.bars.wide import stack_closes, stack_groups
from tickspill.ingest.files.cells.dialect import first_numbers
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import Condition, ReadOptions
from tickspill.ingest.files.tables.base import NAMES, Table

_ALIASES = {
    **{name: NAMES[name] for name in ("symbol", "year", "month", "day", "hour", "minute")},
    "date": NAMES["date"],
    "time": "opentime starttime windowstart datetime timestamp time dt ts",
    "open": "adjopen open openprice pxopen priceopen",
    "close": "adjclose adjustedclose closeadj adjusted close closelast closeprice closingprice "
    f"last price clspric prc dlyprc priceclose {NAMES['price']}",
    "volume": "adjvolume adjustedvolume volume vol totalvolume realvolume tottrdqty ttltrdqnty "
    f"ttltradgvol dlyvol volumetraded {NAMES['size']}",
}
# These are read only where no column above gives a time of day.
_OTHER_TIMES = f"{NAMES['time']} start barstart closetime endtime end barend windowend periodend"
_LETTERS = {"time": "t", "open": "o", "close": "c", "volume": "v"}
VOCABULARY = frozenset(" ".join([*_ALIASES.values(), _OTHER_TIMES, "high low bid ask"]).split())
_DATE_OR_TIME = r"^\s*(\w+[-/., ]+\w+[-/., ]+\d\d|\d\d?:\d\d|(19|20)\d{6}|\d{10})"
_KLINES_WIDTH = 12
# India's exchanges list a company's bonds, warrants and block deals under its shares' symbol.
_SHARE_SERIES = ("EQ", "BE", "BZ", "SM", "ST", "SZ")


@dataclass(frozen=True)
class BarLayout:
    name: str
    table: Table
    columns: Mapping[str, int]
    calendar: str | None = None
    zone: str | None = None
    length: int | None = None  # of a bar, where the file states it
    date_order: str | None = None
    where: tuple[Condition, ...] = ()  # unless --where names that column


def find_layout(table: Table, options: ReadOptions, notes: Notes) -> BarLayout:
    found = _find(table)
    if not table.names:
        return BarLayout("table", table, found)
    if length := _klines_length(table):
        columns = found if any(table.names) else {"time": 0, "open": 1, "close": 4, "volume": 5}
        return BarLayout("binance", table, columns, ALWAYS_OPEN, "UTC", length)
    if wide := _as_wide(table, found, options.columns, notes):
        return wide
    series = table.find_columns({"series": "series sctysrs"}).get("series")
    if series is not None and any(row[series] in _SHARE_SERIES for row in table.sample):
        shares = Condition(table.flag_name(series), _SHARE_SERIES)
        return BarLayout("bhavcopy", table, found, where=(shares,))
    is_nasdaq = table.has_columns("closelast")
    return BarLayout("table", table, found, date_order="mdy" if is_nasdaq else None)


def has_clock(table: Table, at: int) -> bool:
    """Whether a column's first cells have a time of day, or are epoch numbers."""
    return bool(
        table.first_cells(at).str.contains(r":|[0-9]{9}|[0-9]{8}\D[0-9]{6}|\d.?[AP]M").any()
    )


def _find(table: Table) -> dict[str, int]:
    if not any(table.names):
        return _by_values(table)
    found = table.find_columns(_ALIASES)
    if table.has_columns("o h l c"):
        found = table.find_columns(_LETTERS) | found
    if "day" in found and "year" not in found:
        found.setdefault("date", found.pop("day"))
    if "time" not in found and not ("date" in found and has_clock(table, found["date"])):
        found |= table.find_columns({"time": _OTHER_TIMES})
    if not {"date", "time", "year"} & found.keys() and _holds_times(table, 0):
        found["date"] = 0  # such as a data frame's index
    return found


def _holds_times(table: Table, at: int) -> bool:
    count = table.first_cells(at).str.contains(_DATE_OR_TIME).sum()
    return table.plain_names[at] == "date" or 2 * count > len(table.sample)


def _by_values(table: Table) -> dict[str, int]:
    """Without a header: a time or a date and a time, open, high, low, close and perhaps volume."""
    if len(table.names) < 5 or not _holds_times(table, 0):
        return {}
    has_two = bool(table.first_cells(1).str.contains(":").any())
    found = {"date": 0, "time": 1} if has_two else {"date": 0}
    first, rest = len(found), len(table.names) - len(found)
    prices = np.column_stack([first_numbers(table, first + k) for k in range(min(rest, 4))])
    high, low = prices[:, 1], prices[:, 2]
    if rest < 4 or np.mean((high == prices.max(axis=1)) & (low == prices.min(axis=1))) <= 0.5:
        return {}
    found |= {"open": first, "close": first + 3}
    return found | {"volume": first + 4} if rest == 5 else found


def _as_wide(
    table: Table, found: Mapping[str, int], chosen: Mapping[str, str], notes: Notes
) -> BarLayout | None:
    picked = [chosen[name] for name in ("close", "volume") if chosen.get(name)]
    if "symbol" not in found:
        # `--columns close=KO.Close` picks one column, and `--columns close=Close` one field.
        is_column = "close" in chosen and table.find_position(chosen["close"]) is not None
        stacked = stack_groups(table, notes, joined_names=not ("close" in found or is_column))
        if stacked and (len(stacked.tickers) == 1 or not any(map(str.isdecimal, picked))):
            return BarLayout("yfinance", stacked, _find(stacked))
    # Tickers such as DAY and DT are no times.
    named = [table.find_position(chosen[name]) for name in ("date", "time") if name in chosen]
    times = [found.get("date"), found.get("time"), *named, 0]
    dated = [at for at in dict.fromkeys(times) if at is not None and _holds_times(table, at)]
    if picked or "symbol" in chosen or not dated:
        return None
    stacked = stack_closes(table, dated, VOCABULARY, notes)
    return BarLayout("wide", stacked, _find(stacked)) if stacked else None


def _klines_length(table: Table) -> int | None:
    """Binance's klines: open time, open, high, low, close, volume, close time and five more."""
    if len(table.names) < _KLINES_WIDTH or any(table.names[_KLINES_WIDTH:]):
        return None
    if any(table.names) and not table.has_columns("opentime closetime ignore"):
        return None
    lengths = [length for row in table.sample[:20] if (length := _kline_length(row))]
    return max(lengths) if 2 * len(lengths) > len(table.sample[:20]) else None


def _kline_length(row: list[str]) -> int | None:
    """A kline closes one millisecond, or one microsecond, before the next opens."""
    digits = [re.sub(r"(?<=[0-9]{13})[.,]0*$|[,.'\s]", "", row[at]) for at in (0, 6)]
    if not all(re.fullmatch(r"[0-9]{13}([0-9]{3})?", text) for text in digits):
        return None
    length = (int(digits[1]) + 1 - int(digits[0])) * 10 ** (19 - len(digits[0]))
    return length if length > 0 and length % SECOND == 0 else None
