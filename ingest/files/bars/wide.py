"""Wide tables, which have a column of closes or a group of columns for each symbol."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from tickspill.ingest.files.cells.dialect import read_numbers, shown_mark
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.tables.base import Batch, Table, is_given, plain_name
from tickspill.ingest.files.zone_names import without_hints

_FIELD = r"(?i:adj(?:usted)?[ _.]?close|adjusted|px_last|close|open|high|low|volume)"
_TICKER = r"[A-Z0-9^][A-Z0-9^.=&/:_-]*"
_JOINED_NAMES = (
    rf"\(['\"](?P<field>{_FIELD})['\"], ?['\"](?P<ticker>.+)['\"]\)",
    rf"\(['\"](?P<ticker>.+)['\"], ?['\"](?P<field>{_FIELD})['\"]\)",
    rf"(?P<field>{_FIELD})[ _.](?P<ticker>{_TICKER})",
    rf"(?P<ticker>{_TICKER}?)[ _.](?P<field>{_FIELD})",
)
_CLOSES = ("close", "adjclose", "adjustedclose", "adjusted", "pxlast")
_TIME_NAMES = ("date", "dates", "datetime", "time", "timestamp")
# What stands in the date's column in the rows of the header.
_LABELS = ("", "price", "attributes", "ticker", "tickers", "symbol", "symbols", *_TIME_NAMES)
_ALSO_TICKERS = ("LOW", "OPEN", "DAY", "DT", "TS", "SYM")
_SURELY_A_FIELD = re.compile(r"(?i)(?<![a-z])(close|volume|^price$)(?![a-z])")
_SYMBOLS_SAMPLED, _SYMBOLS_CHECKED = 10, 30
_LARGEST_USUAL_STEP = 0.15  # of a log price from row to row. A volume's is far larger

Groups = dict[str, dict[str, int]]  # for each symbol, the position of each field


class StackedTable(Table):
    """The symbols' rows below one another, under one symbol's columns and a `symbol`."""

    def __init__(self, table: Table, groups: Groups, dates: int, dates_name: str) -> None:
        self._table, self._groups, self._dates = table, groups, dates
        self.source, self.separator = table.source, table.separator
        self.tickers = list(groups)
        self._fields = {at: field for field, at in max(groups.values(), key=len).items()}
        grouped = {at for own in groups.values() for at in own.values()}
        self.names = [
            self._fields.get(at, "" if at in grouped or re.fullmatch(_FIELD, name) else name)
            for at, name in enumerate(table.names)
        ]
        self.names[dates] = dates_name
        self.names.append("symbol")
        rows = [row for row in table.sample if plain_name(row[dates]) not in _LABELS]
        self.sample = []
        for ticker in self.tickers[:_SYMBOLS_SAMPLED]:
            places = [self._own(at, ticker) for at in range(len(table.names))]
            own = (["" if at is None else row[at] for at in places] for row in rows)
            self.sample += [[*row, ticker] for row in own]

    def batches(self, columns: Mapping[str, int], floats: Collection[str] = ()) -> Iterator[Batch]:
        shown = {name: at for name, at in columns.items() if at < len(self._table.names)}
        # Rows with no close are times at which only the file's other symbols traded.
        closes = {f"close {at}": at for at, field in self._fields.items() if field in _CLOSES}
        places = {k: [self._own(at, t) for t in self.tickers] for k, at in (shown | closes).items()}
        needed = {self._dates, *(at for own in places.values() for at in own if at is not None)}
        for batch in self._table.batches({str(at): at for at in needed}):
            label = pl.col(str(self._dates)).cast(pl.String).str.strip_chars().str.to_lowercase()
            close = pl.col(str(places[min(closes)][0])).cast(pl.String).fill_null("")
            is_name = (close.str.strip_chars() == self.tickers[0]) | ~close.str.contains("[0-9]")
            cells = batch.cells.remove(label.fill_null("").is_in(_LABELS) & is_name)
            parts = {key: _below(cells, own) for key, own in places.items()}
            parts["line"] = pl.concat([cells["line"]] * len(self.tickers))
            symbols = pl.Series(self.tickers)[np.arange(len(self.tickers)).repeat(cells.height)]
            stacked = pl.DataFrame(parts | {name: symbols for name in columns if name not in shown})
            yield Batch(stacked.filter(pl.any_horizontal(map(is_given, closes))), batch.rejected)

    def _own(self, at: int, ticker: str) -> int | None:
        """A symbol's column for the field that is shown at this position, if it has one."""
        return self._groups[ticker].get(self._fields[at]) if at in self._fields else at


def _below(cells: pl.DataFrame, places: Sequence[int | None]) -> pl.Series:
    nothing = pl.repeat(None, cells.height, eager=True)
    frames = [(nothing if at is None else cells[str(at)]).to_frame("cell") for at in places]
    return pl.concat(frames, how="vertical_relaxed")["cell"]


def stack_groups(table: Table, notes: Notes, *, joined_names: bool) -> StackedTable | None:
    """The table stacked, if its header gives both a field and a symbol for some closes.

    Field and symbol stand in two rows of the header, in either order. With `joined_names` they
    may also share a cell, as in `Close_KO`.
    """
    if not (width := len(table.names)):
        return None
    above = [*table.above, *[""] * width][:width]
    below = next(iter(table.sample), [""] * width)
    headers = []
    for fields, tickers in ((table.names, below), (table.names, above), (below, table.names)):
        dates, name = _find_dates([fields, tickers, *table.sample[:2]])
        if all(plain_name(without_hints(row[dates])) in _LABELS for row in (fields, tickers)):
            headers.append((_unmerged(fields, tickers), _unmerged(tickers, fields), dates, name))
    for form in _JOINED_NAMES if joined_names else ():
        found = [re.fullmatch(form, name.strip()) for name in table.names]
        fields, tickers = ([m[part] if m else "" for m in found] for part in ("field", "ticker"))
        headers.append((fields, tickers, *_find_dates([table.names])))
    for fields, tickers, dates, name in headers:
        groups: Groups = {}
        for at, (field, ticker) in enumerate(zip(fields, tickers, strict=True)):
            if at != dates and ticker and re.fullmatch(_FIELD, field.strip()):
                groups.setdefault(ticker, {})[plain_name(field)] = at
        if whole := _with_closes(groups):
            if left_out := ", ".join([ticker for ticker in groups if ticker not in whole][:8]):
                notes.warn(f"symbols without a column of closes were left out: {left_out}")
            return StackedTable(table, whole, dates, name)
    return None


def stack_closes(
    table: Table, times: Sequence[int], vocabulary: Collection[str], notes: Notes
) -> StackedTable | None:
    """The table stacked, if each named column but the `times` holds one symbol's prices."""
    names = {at: name.strip() for at, name in enumerate(table.names) if at not in times}
    names = {at: name for at, name in names.items() if name and not name.startswith("Unnamed: ")}
    known = [n for n in names.values() if plain_name(n) in vocabulary and n not in _ALSO_TICKERS]
    # Among very many tickers, one may be spelled like a field.
    is_field = any(map(_SURELY_A_FIELD.search, names.values()))
    if not names or is_field or 20 * len(known) > len(names):
        return None
    cells = [table.first_cells(at) for at in list(names)[:_SYMBOLS_CHECKED]]
    mark = shown_mark(pl.concat(cells)) or "."
    columns = {at: read_numbers(own, mark) for at, own in zip(names, cells, strict=False)}
    words = [at for at, own in zip(names, cells, strict=False) if _is_text(own, columns[at])]
    left_out = ", ".join(names.pop(at) for at in words)
    numbers = [column.to_numpy() for at, column in columns.items() if at in names]
    are_tickers = all(re.fullmatch(rf"{_TICKER}( \w\w)?( [A-Z]\w+)?", n) for n in names.values())
    is_likely = [len(names) > 1, are_tickers, not words].count(True) >= 2
    if not (is_likely and numbers and _look_like_closes(np.column_stack(numbers))):
        return None
    if words:
        notes.warn(f"columns without prices were left out: {left_out}")
    if len(groups := {name: {"close": at} for at, name in names.items()}) < len(names):
        twice = next(name for at, name in names.items() if groups[name]["close"] != at)
        raise UnreadableFileError(f"several columns are called {twice!r}: keep one")
    if not are_tickers:
        notes.warn(
            "each of its columns was read as the closes of one symbol. If they are the fields of "
            "one, give --columns close=COLUMN"
        )
    return StackedTable(table, groups, times[0], table.names[times[0]])


def _is_text(cells: pl.Series, numbers: pl.Series) -> bool:
    return bool(2 * numbers.count() < cells.to_frame("cell").select(is_given("cell").sum()).item())


def _look_like_closes(values: np.ndarray) -> bool:
    """Returns, volumes, and one symbol's highs and lows under unknown names do not."""
    if (values < 0).sum() > 0.1 * np.isfinite(values).sum():
        return False
    logs = pl.DataFrame(
        np.log(np.where((values > 0) & (values < np.inf), values, np.nan)), orient="row"
    ).fill_nan(None)
    steps = logs.select(pl.all().diff().abs().median()).to_numpy()[0]
    if 8 * (steps > _LARGEST_USUAL_STEP).sum() > len(steps):
        return False
    # A close lies between a high and a low that are about a step from it, in every row.
    rows = logs.drop_nulls().to_numpy()
    gaps = rows[:, :, None] - rows[:, None, :]
    if len(steps) > 8 or len(rows) < 2:
        return True
    usual = np.median(gaps, axis=0)  # two funds of one index are near too, but at a steady gap
    above = (gaps >= 0).all(axis=0) & (usual < 3 * steps) & (np.ptp(gaps, axis=0) > 0.4 * usual)
    return not (above.any(axis=0) & above.any(axis=1)).any()


def _find_dates(rows: Sequence[Sequence[str]]) -> tuple[int, str]:
    """The position and name of the first cell that names a time, or else the first column."""
    cells = ((at, cell) for row in rows for at, cell in enumerate(row))
    return next((c for c in cells if plain_name(without_hints(c[1])) in _TIME_NAMES), (0, "Date"))


def _unmerged(row: Sequence[str], other: Sequence[str]) -> list[str]:
    """A spreadsheet merges the cells of a group, and saves its name only in the first."""
    cells = list(row)
    named = [cell for cell in other[1:] if cell]
    if len(set(named)) < len(named) or len(set(filter(None, row[1:]))) == 1:
        for at in range(2, len(cells)):
            cells[at] = cells[at] or (cells[at - 1] if other[at] else "")
    return cells


def _with_closes(groups: Groups) -> Groups:
    """The symbols that have closes, with only the kinds of close that all of them have."""
    # A row of numbers that lacks its date is no row of symbols.
    named = {t: own for t, own in groups.items() if "volume" in own or re.search("[A-Za-z]", t)}
    found = {ticker: own for ticker, own in named.items() if own.keys() & _CLOSES}
    # One ticker that failed to download may have an empty `Adj Close` that the others lack.
    lacking = {field for field in _CLOSES if any(field not in own for own in found.values())}
    kept = {t: {f: at for f, at in own.items() if f not in lacking} for t, own in found.items()}
    return {ticker: own for ticker, own in kept.items() if own.keys() & _CLOSES}
