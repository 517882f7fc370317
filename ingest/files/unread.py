"""Columns that are not read, but that change the meaning of those that are."""

import operator
import re
from collections.abc import Mapping, Set

import numpy as np
import polars as pl

from tickspill.core.trades import MINUTE, SECOND
from tickspill.ingest.files.cells.dialect import first_numbers
from tickspill.ingest.files.cells.times import parse_times
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import Table, is_given

_SECURITY_NAME = re.compile(
    "isin|cusip|sedol|figi|permno|conid|secid|series|strike(price)?|expir(y|ation)(date)?"
    "|.*(symbol|ticker)(id|name|code)?|(ts|stock|sec|security|instrument|contract)(id|name|code)"
    "|contract(month)?|security|maturity|gvkey|ncusip|wkn"
)
# Where no column gives the symbol, one with a vaguer name may.
_ANY_NAME = re.compile(f"{_SECURITY_NAME.pattern}|code|name|company|coin|asset|market|product")
_KIND_OF_BAR = re.compile(
    "(bar|price|row|record|data|quote)?(type|kind|side)|interval|timeframe|resolution|currency"
    "|(is)?(complete|final|closed|filled|interpolated|synthetic|adjusted)"
)
_ADJUSTMENT = re.compile(".*adj(?!.*(open|high|low|vol)).*|cfacpr")
_FRACTION = re.compile(".*(milli|micro|nano|frac|subsec).*|(time)?[mun](s|sec)")
_TIME_OR_FRACTION = re.compile(f".*time.*|ts.*|.*ts|{_FRACTION.pattern}")
# These go with the price of a single security too.
_PRICE_NAME = re.compile(
    ".*(side|bid|ask|offer|open|high|low|close|price|maker|direction|limit|value|amount).*"
)
_SIDE = re.compile("(?i)buy|sell|b|s|bid|ask|true|false|-?1|0|")
_MEASURE = re.compile(r"-?\d+[.,]\d*[1-9]\d*|\d{10,}|.*\d:\d\d.*")
_MOST_COLUMNS = 12
_ROWS_FROM_A_CHUNK, _ROWS_KEPT = 1500, 6000
_SMALLEST_GAP = 0.02  # between two securities' log prices
_SAME_SYMBOL = pl.col("symbol") == pl.col("symbol").shift()


class UnreadColumns:
    """Names such columns beside those that are `read`. Those `taken` are not examined."""

    def __init__(
        self,
        table: Table,
        read: Mapping[str, int],
        taken: Set[int],
        options: ReadOptions,
        notes: Notes,
    ) -> None:
        self._table, self._read, self._notes = table, read, notes
        self._is_one_symbol = options.columns.get("symbol") == ""
        taken = {*taken, *table.behind(taken)}
        self._spare = {at: name for at, name in enumerate(table.plain_names) if at not in taken}
        self._labels: dict[int, pl.DataFrame] = {}  # each one's distinct symbols and values
        self._suspects: list[int] = []
        self._sample: pl.DataFrame | None = None
        self.columns: dict[str, int] = {}  # those that `watch` needs

    def check_bars(self, usual_close: int | None) -> None:
        """Examine the first rows. A user who prefers another close to the usual one knows why."""
        self._choose_labels(_KIND_OF_BAR)
        table, at = self._table, self._read["close"]
        if any("adj" in table.plain_names[own] for own in table.behind([at])):
            return
        for other in self._named(_ADJUSTMENT):
            column, close = table.flag_name(other), table.flag_name(at)
            advice = f"close={column} if that is the adjusted close"
            if "fac" in self._spare[other]:
                advice = f"'close={close}*{column}' or 'close={close}/{column}', as the vendor says"
            if other != usual_close and first_numbers(table, other).count():
                self._warn(other, "may adjust the closes", f"give --columns {advice}")

    def check_trades(self, *, is_filtered: bool) -> None:
        """Examine the first rows."""
        if not self._is_one_symbol:
            suspects = filter(self._may_name_securities, self._spare)
            self._suspects = sorted(suspects, key=self._named(_SECURITY_NAME).count, reverse=True)
            del self._suspects[_MOST_COLUMNS:]
        self._choose_labels()
        self._check_finer_times()
        # A table of quotes may carry the last trade in every row, until there is another.
        table, read = self._table, self._read
        is_last = re.search("last|^ltp$", table.plain_names[read["price"]])
        if is_last and self._named(re.compile("bid(price)?")) and not is_filtered:
            terms = [read[name] for name in ("symbol", "price", "size") if name in read]
            rows = [[row[at] for at in terms] for row in table.sample]
            if 4 * sum(map(operator.eq, rows, rows[1:])) > len(rows):
                self._notes.warn(
                    "many rows repeat the last trade beside a quote, and each was read as a trade: "
                    "choose the trades with --where, such as --where 'flags&8=8' for MetaTrader"
                )

    def check_whole_prices(self, field: str) -> None:
        """Some vendors count prices in fractions. Few real prices are that large and all whole."""
        table, at = self._table, self._read[field]
        prices, name = first_numbers(table, at).drop_nulls(), table.flag_name(at)
        least, name = (10**4, f"#{name}") if name.isdecimal() else (10**7, name)
        if at not in table.inputs and len(prices) and ((prices >= least) & (prices % 1 == 0)).all():
            self._notes.warn(
                f"its prices are large whole numbers, such as {prices[0]:.0f}. If they count "
                f"fractions, give an expression such as --columns {field}={name}/1e4"
            )

    def watch(self, rows: pl.DataFrame) -> None:
        """Take in valid rows."""
        if self._suspects and rows.height:
            self._find_mixture(rows)
        for at, seen in list(self._labels.items()):
            pairs = rows.select("symbol", value=f"spare {at}").unique(maintain_order=True)
            pairs = pairs.filter(is_given("value")).cast(pl.String)
            seen = self._labels[at] = pl.concat([seen, pairs]).unique(maintain_order=True)
            for symbol in seen.filter(pl.col("symbol").is_duplicated())["symbol"].head(1):
                name, values = self._table.flag_name(at), seen.filter(symbol=symbol)["value"]
                advice = f"give --where {name}=VALUE to read one"
                finding = f"has several values for {symbol} ({_some(values)}), so it may mix "
                if _KIND_OF_BAR.fullmatch(self._spare[at]):
                    self._warn(at, f"{finding}kinds of row", advice)
                else:
                    advice += f", or --columns symbol={name} to keep them apart"
                    self._warn(at, f"{finding}securities", advice)
                del self._labels[at]

    def _named(self, pattern: re.Pattern[str]) -> list[int]:
        return [at for at, name in self._spare.items() if pattern.fullmatch(name)]

    def _warn(self, at: int, finding: str, advice: str) -> None:
        name = self._table.flag_name(at)
        self._notes.warn(f"its column {name} was not read, but {finding}: {advice}")

    def _choose_labels(self, *patterns: re.Pattern[str]) -> None:
        """Choose the columns that should have only one value for each symbol."""
        if not self._is_one_symbol:
            patterns += (_SECURITY_NAME if "symbol" in self._read else _ANY_NAME,)
        nothing = pl.DataFrame(schema={"symbol": pl.String, "value": pl.String})
        self._labels = {at: nothing for pattern in patterns for at in self._named(pattern)}
        self.columns = {f"spare {at}": at for at in (*self._suspects, *self._labels)}

    def _check_finer_times(self) -> None:
        own = self._read.get("time", self._read.get("date"))
        if own is None or own in self._table.inputs or "millisecond" in self._read:
            return
        for at in self._named(_TIME_OR_FRACTION):
            if ((coarse := self._first_times(own)) % SECOND != 0).any():
                return
            name, fine = self._table.flag_name(at), self._first_times(at)
            # They may be in different zones, which differ by quarters of an hour.
            agree = ((fine - coarse + SECOND) % (15 * MINUTE) < MINUTE + SECOND).sum()
            is_fraction = first_numbers(self._table, at).is_between(1, SECOND).any()
            if 2 * agree > len(fine) and (fine % SECOND != 0).any():
                self._warn(at, "has finer times", f"give --columns time={name}")
            elif is_fraction and _FRACTION.fullmatch(self._spare[at]):
                advice = (
                    f"give --columns millisecond={name}, or add it to the time by an expression"
                )
                self._warn(at, "may hold fractions of a second", advice)

    def _first_times(self, at: int) -> pl.Series:
        cells = self._table.first_cells(at).str.replace(r"^(\d\d?:)", "2000-01-01 $1")
        return parse_times(cells, None, None, lambda: "dmy")["at"]

    def _may_name_securities(self, at: int) -> bool:
        name, cells = self._spare[at], {row[at] for row in self._table.sample}
        return bool(_SECURITY_NAME.fullmatch(name)) or not (
            _PRICE_NAME.fullmatch(name)
            or all(map(_SIDE.fullmatch, cells))
            or any(map(_MEASURE.fullmatch, cells))
        )

    def _find_mixture(self, trades: pl.DataFrame) -> None:
        """Sample all the rows so far, because a file may be sorted by the column in question."""
        keys = [f"spare {at}" for at in self._suspects]
        some = _thinned(trades, _ROWS_FROM_A_CHUNK).select(
            "symbol", "time", pl.col("price").log(), pl.col(keys).cast(pl.String)
        )
        if self._sample is not None:
            some = _thinned(pl.concat([self._sample, some]), _ROWS_KEPT)
        self._sample = some = some.sort("symbol", "time", maintain_order=True)
        jumps = some.select(((pl.col("price").diff().abs() > _SMALLEST_GAP) & _SAME_SYMBOL).sum())
        for key, at in zip(keys, self._suspects, strict=True):
            is_named_so = _SECURITY_NAME.fullmatch(self._spare[at]) is not None
            may_mix = (is_named_so or jumps.item() > 1) and some[key].n_unique() > 1
            if may_mix and _interleaves(some.drop_nulls(key), key, is_named_so):
                name, values = self._table.flag_name(at), _some(some[key].drop_nulls())
                mixed = f"its column {name} seems to tell several securities apart ({values})"
                if "symbol" not in self._read:
                    raise UnreadableFileError(
                        f"{mixed}: give --columns symbol={name}, or --where {name}=VALUE to read "
                        "one, or --columns symbol= if they are all one"
                    )
                self._notes.warn(f"{mixed}, which now share a symbol: give --where {name}=VALUE")
                self._suspects = []
                self._labels.pop(at, None)
                return


def _some(values: pl.Series) -> str:
    return ", ".join(repr(value[:40]) for value in values.unique(maintain_order=True).head(3))


def _thinned(rows: pl.DataFrame, most: int) -> pl.DataFrame:
    """A random share, since every nth row of a file that goes round its symbols has only one."""
    if rows.height <= most:
        return rows
    return rows[np.unique(np.random.default_rng(0).integers(rows.height, size=most))]


def _interleaves(rows: pl.DataFrame, key: str, is_named_so: bool) -> bool:
    """Whether the column's values take turns in time, each at a price level of its own."""
    price, value = pl.col("price"), pl.col(key)
    steps = rows.select(
        turns=(value != value.shift()) & _SAME_SYMBOL,
        across=price.diff().abs(),
        within=price.diff().abs().over("symbol", key),
    )
    returns = steps.filter("turns", pl.col("within").is_not_null())  # to a value seen before
    if is_named_so:
        return returns.height > 0
    if returns.height < 2 or 3 * returns.height < steps["turns"].sum():
        return False
    across, within = returns.select(pl.median("across"), pl.col("within").quantile(0.9)).row(0)
    return bool(across > max(_SMALLEST_GAP, 3 * within))
