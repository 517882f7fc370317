"""Reading one file of daily or intraday bars."""

from collections.abc import Iterator
from functools import cached_property

import polars as pl

from tickspill.core.bars.size import DAILY
from tickspill.core.trades import DAILY_BAR_SCHEMA, HOUR, INTRADAY_BAR_SCHEMA
from tickspill.ingest import limits
from tickspill.ingest.files.bars.daily import BarDays
from tickspill.ingest.files.bars.intraday import (
    BarStarts,
    bar_length,
    gaps_between,
    usual_gap,
    wrong_size,
)
from tickspill.ingest.files.bars.layouts import ALIASES, BarLayout, find_layout, intraday_columns
from tickspill.ingest.files.cells.dates import read_dates
from tickspill.ingest.files.cells.dialect import Dialect
from tickspill.ingest.files.cells.labels import check_symbols, tidy_labels
from tickspill.ingest.files.cells.time_columns import TimeColumns, header_zone
from tickspill.ingest.files.cells.times import midnights, parse_times
from tickspill.ingest.files.chunks import Chunk, Notes
from tickspill.ingest.files.options import NoSymbolError, ReadOptions, UnreadableFileError
from tickspill.ingest.files.sizes import SizeWatch
from tickspill.ingest.files.sources import Source
from tickspill.ingest.files.tables import open_source
from tickspill.ingest.files.tables.base import Batch, Table, complain
from tickspill.ingest.files.tables.columns import (
    choose_columns,
    column_facts,
    column_name,
    has_columns,
    plain_name,
    position,
    require_columns,
)
from tickspill.ingest.files.tables.json_lines import JsonLines, JsonTable
from tickspill.ingest.files.tables.row_filter import FilteredTable

# The names that --columns takes.
FIELDS = ("symbol", "date", "time", "open", "close", "volume")
_VOCABULARY = frozenset(" ".join([*ALIASES.values(), "open high low"]).split())
_PRICES = (limits.MIN_PRICE, limits.MAX_PRICE)
_BOUNDS = {"close": _PRICES, "open": _PRICES, "volume": (0, limits.MAX_SIZE)}
_ROWS_EXAMINED = 2000
_GENERAL_ADVICE = (
    "give intraday bars their --bar, load trades with `import trades`, or name the symbols' "
    "column with --columns symbol=COLUMN"
)


def read_bar_source(source: Source, options: ReadOptions, notes: Notes) -> Iterator[Chunk]:
    opened = open_source(source, options, _VOCABULARY, notes)
    table = JsonTable(opened) if isinstance(opened, JsonLines) else opened
    layout = find_layout(table, options, notes)
    return _TableBars(layout, options, notes).chunks()


class _TableBars:
    def __init__(self, layout: BarLayout, options: ReadOptions, notes: Notes) -> None:
        self._layout, self._options, self._notes = layout, options, notes
        self._chosen = FilteredTable(layout.table, options.where, notes)
        self._usual = [
            condition
            for condition in layout.where
            if position(layout.table, condition.column, "--where") not in self._chosen.tested
        ]
        self._table = table = FilteredTable(self._chosen, self._usual, notes)
        self._key = "time" if options.is_intraday else "date"
        self._columns = columns = self._choose_columns()
        self._symbol = layout.symbol or options.symbol
        self._check_size()
        if self._symbol is None and "symbol" not in columns:
            raise NoSymbolError
        notes.facts |= {"format": layout.name, "bar": options.bar, **column_facts(table, columns)}
        notes.used.add("columns")
        if options.columns.get("open") and not options.is_intraday:
            notes.warn("--columns open had no effect: daily bars have no use for it")
        self._dialect = dialect = Dialect(table, options, columns, notes, layout.date_order)
        self._stamps: BarDays | BarStarts
        if options.is_intraday:
            times = TimeColumns(table, columns, dialect, options, notes, zone=layout.zone)
            self._stamps = BarStarts(times, options, notes, calendar=layout.calendar)
        else:
            zone = header_zone(table, columns)
            self._stamps = BarDays(
                dialect, options, notes, header_zone=zone, calendar=layout.calendar
            )
        self._conflicts = Conflicts(table, set(columns.values()), self._key)
        self._volumes = SizeWatch(table, columns, "volume", notes)

    def chunks(self) -> Iterator[Chunk]:
        skipped = 0
        schema = INTRADAY_BAR_SCHEMA if self._options.is_intraday else DAILY_BAR_SCHEMA
        for batch in self._table.batches(self._columns, self._dialect.plain_floats):
            self._convert(batch)
            skipped += batch.skipped
            yield Chunk(
                self._table.source.name,
                batch.cells.select(schema.names()),
                batch.cells["line"],
                self._options.calendar or self._layout.calendar,
                batch.rejected.sort("line"),
                batch.skipped,
                one_symbol="symbol" not in self._columns,
                bar=self._options.bar,
            )
        self._chosen.note_matches()
        self._stamps.note_findings()
        self._volumes.note_zeros()
        for usual in self._usual if skipped else ():
            self._notes.warn(
                f"only the rows whose {usual.column} is one of {', '.join(usual.values)} were "
                f"read, as the others are no shares: choose with --where {usual.column}=VALUE"
            )

    def _choose_columns(self) -> dict[str, int]:
        chosen = dict(self._options.columns)
        if "time" in chosen and not self._options.is_intraday:
            chosen.setdefault("date", chosen.pop("time"))
        if not self._options.is_intraday:
            chosen.pop("open", None)
        columns = choose_columns(self._table, self._layout.columns, chosen)
        if "open" in columns and "open" not in chosen and not self._matches_close(columns):
            del columns["open"]
        found = {*columns, *(["time"] if "date" in columns else [])}
        what = "intraday bars" if self._options.is_intraday else "daily bars"
        require_columns(self._table, found, (self._key, "close", "volume"), what)
        return columns

    def _matches_close(self, columns: dict[str, int]) -> bool:
        """An unadjusted open beside an adjusted close would make up a session's first return."""
        names = [plain_name(name) for name in self._table.names]
        if "close" not in columns or ("adj" in names[columns["close"]]) == (
            "adj" in names[columns["open"]]
        ):
            return True
        return "close" in names and all(
            row[names.index("close")] == row[columns["close"]] for row in self._table.sample
        )

    def _check_size(self) -> None:
        """Refuse bars that state another size, and intraday ones that were given none."""
        bar = self._options.bar
        if self._layout.length not in (None, bar_length(bar)):
            raise wrong_size(self._layout.length or 0, bar)
        if bar == DAILY:
            # For gaps within a day, any order of dates will do in which they can be read.
            gaps = max(
                (gaps_between(self._first_times(order)) for order in ("dmy", "mdy")), key=len
            )
            if len(gaps) > 1 and 2 * (gaps < 13 * HOUR).sum() > len(gaps):
                raise wrong_size(usual_gap(gaps), bar)

    def _first_times(self, order: str) -> pl.DataFrame:
        """The first rows' times, in whatever zone they are written."""
        columns, sample = self._columns, self._table.sample

        def cells(at: int) -> pl.Series:
            return pl.Series([row[at] for row in sample], dtype=pl.String)

        stamps, days, clock = cells(columns["date"]), None, None
        beside = intraday_columns(self._table).get("time")
        if beside not in (None, *columns.values()) and not stamps.str.contains(":").any():
            days, stamps = midnights(read_dates(stamps, lambda: order)), cells(beside or 0)
            clock = "hhmmss" if stamps.str.contains("^[0-9]{5,6}$").all() else None
        elif not stamps.str.contains(":|[0-9]{9}").any():
            return pl.DataFrame(schema={"symbol": pl.String, "time": pl.Int64})
        times = parse_times(stamps, days, clock, lambda: order)["at"]
        symbols = cells(columns["symbol"]) if "symbol" in columns else pl.lit("")
        return times.to_frame("time").with_columns(symbol=symbols)

    def _convert(self, batch: Batch) -> None:
        if "symbol" not in self._columns:
            batch.cells = batch.cells.with_columns(symbol=pl.lit(self._symbol))
        tidy_labels(batch, "symbol")
        if has_columns(self._table, "ticker per"):  # Stooq's bulk files call KO KO.US
            batch.cells = batch.cells.with_columns(pl.col("symbol").str.strip_suffix(".US"))
        check_symbols(batch)
        self._stamps.convert(batch)
        self._dialect.convert_numbers(batch)
        if plain_name(self._table.names[self._columns["close"]]) in ("prc", "dlyprc"):
            # CRSP's minus marks the midpoint of bid and ask, on a day without a closing trade.
            batch.cells = batch.cells.with_columns(pl.col("close").abs())
        if "open" not in self._columns:
            batch.cells = batch.cells.with_columns(open=pl.lit(None, pl.Float64))
        batch.reject(pl.col("close") <= 0, complain("close", "is not positive"))
        for name, (low, high) in _BOUNDS.items():
            outside = complain(name, f"is outside {low:g} to {high:g}")
            batch.reject(~pl.col(name).is_between(low, high), outside)
        self._conflicts.reject(batch)
        self._stamps.watch(batch.cells)
        self._volumes.watch(batch.cells, for_totals=self._options.is_intraday)


class Conflicts:
    """Rejects rows that give one bar different values, and refuses a file made of such rows."""

    def __init__(self, table: Table, taken: set[int], key: str) -> None:
        self._table, self._taken, self._key = table, taken, key
        self._first = pl.DataFrame()

    def reject(self, batch: Batch) -> None:
        key = ("symbol", self._key)
        if batch.cells.select(key).hash_rows().n_unique() == batch.cells.height:
            return
        versions = pl.struct("close", "volume").n_unique().over(key)
        conflicts = batch.cells.select(versions > 1).to_series()
        if not conflicts.any():
            return
        self._first = batch.cells.filter(conflicts).select("line", *key)
        name = self._column
        advice = (
            f"the column {name} tells them apart: give --where {name}=VALUE or "
            f"--columns symbol={name}"
        )
        if 2 * conflicts.sum() > len(conflicts) > 4:
            raise UnreadableFileError(
                f"it has several rows for each {self._key}, so these are not one symbol's bars; "
                + (advice if name else _GENERAL_ADVICE)
            )
        reason = pl.concat_str(
            pl.format(f"{self._key} '{{}}' occurs more than once for {{}}", self._key, "symbol"),
            pl.lit(f", with different values; {advice}" if name else ", with different values"),
        )
        batch.reject(conflicts, reason)

    @cached_property
    def _column(self) -> str:
        """Of the spare columns that differ within each conflict, the one with fewest values."""
        spare = {str(at): at for at in range(len(self._table.names)) if at not in self._taken}
        first = self._first.sort(self._key, "symbol").head(_ROWS_EXAMINED)
        rows = pl.DataFrame()
        for batch in self._table.batches(spare) if spare else ():
            if (rows := first.join(batch.cells.unique("line"), on="line")).height:
                break
        fitting = []
        for name, at in spare.items() if rows.height else ():
            cells = rows[name].cast(pl.String)
            is_label = not cells.str.contains(r"^\s*-?[0-9,]+[.:][0-9:]+\s*$").any()
            if is_label and rows.select("symbol", self._key, name).is_unique().all():
                fitting.append((cells.n_unique(), at))
        return column_name(self._table, min(fitting)[1]) if fitting else ""
