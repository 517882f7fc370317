"""Reading one file of daily or intraday bars."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice

import polars as pl

from tickspill.core.bars.size import DAILY, bar_of
from tickspill.core.trades import DAILY_BAR_SCHEMA, DAY, INTRADAY_BAR_SCHEMA, MINUTE
from tickspill.ingest import limits
from tickspill.ingest.files.bars import intraday
from tickspill.ingest.files.bars.daily import BarDays
from tickspill.ingest.files.bars.layouts import VOCABULARY, BarLayout, find_layout, has_clock
from tickspill.ingest.files.cells.dialect import Dialect
from tickspill.ingest.files.cells.labels import check_symbols, tidy_labels
from tickspill.ingest.files.cells.time_columns import TimeColumns, TimeHeader, without_spare_parts
from tickspill.ingest.files.chunks import Chunk, Notes
from tickspill.ingest.files.options import NoSymbolError, ReadOptions, UnreadableFileError
from tickspill.ingest.files.sizes import SizeWatch
from tickspill.ingest.files.sources import Source
from tickspill.ingest.files.tables import open_source
from tickspill.ingest.files.tables.base import Batch, Table, complain
from tickspill.ingest.files.tables.json_lines import JsonLines, JsonTable
from tickspill.ingest.files.trades.formats import price_scale
from tickspill.ingest.files.unread import UnreadColumns
from tickspill.ingest.files.views import FilteredTable, view_of

_TIME_FIELDS = ("symbol", "date", "time", "year", "month", "day", "hour", "minute")
_SYNONYMS = {"price": "close", "size": "volume"}
FIELDS = (*_TIME_FIELDS, "open", "close", "volume", *_SYNONYMS)  # the names that --columns takes
_PRICES = (limits.MIN_PRICE, limits.MAX_PRICE)
_ENOUGH_GAPS = 20  # to tell the size of the bars
_ROWS_EXAMINED = 2000
_CLOCK_ADVICE = "For times such as 931, give --clock hhmmss --columns time=COLUMN*100"
_GENERAL_ADVICE = (
    "name the column of times or of symbols with --columns time=COLUMN or --columns "
    "symbol=COLUMN, or load trades with `import trades`"
)


def read_bar_source(source: Source, options: ReadOptions, notes: Notes) -> Iterator[Chunk]:
    columns = {_SYNONYMS.get(name, name): text for name, text in options.columns.items()}
    options = replace(options, columns=columns)
    opened = open_source(source, options, VOCABULARY, notes)
    table = JsonTable(opened) if isinstance(opened, JsonLines) else opened
    return _TableBars(find_layout(table, options, notes), options, notes).chunks()


class _TableBars:
    def __init__(self, layout: BarLayout, options: ReadOptions, notes: Notes) -> None:
        self._layout, self._options, self._notes = layout, options, notes
        self._chosen = view_of(layout.table, options, notes)
        places = {layout.table.position(usual.column, "--where"): usual for usual in layout.where}
        self._usual = [usual for at, usual in places.items() if at not in self._chosen.tested]
        self._table = table = FilteredTable(self._chosen, self._usual, notes)
        self._named = table.source.named_symbol()
        self._symbol = self._named or table.source.guessed_symbol() or options.symbol
        self._columns = columns = self._choose_columns()
        self._clock = options.clock or self._infer_clock()
        self._dialect = dialect = Dialect(table, options, columns, notes, layout.date_order)
        self._bar = self._settle_size()
        if self._symbol is None and "symbol" not in columns:
            raise NoSymbolError
        self._drop_unneeded_columns()
        notes.facts |= {"format": layout.name, "bar": self._bar}
        table.note_columns(columns, notes)
        self._scale = price_scale(table, columns["close"])
        self._stamps: BarDays | intraday.BarStarts
        if self._bar == DAILY:
            header = TimeHeader(table, columns)
            self._stamps = BarDays(dialect, header, options, notes, layout.calendar)
        else:
            times = TimeColumns(
                table, columns, dialect, options, notes, clock=self._clock, zone=layout.zone
            )
            self._stamps = intraday.BarStarts(times, self._bar, options, notes, layout.calendar)
        key = "date" if self._bar == DAILY else "time"
        self._conflicts = Conflicts(table, set(columns.values()), key)
        self._volumes = SizeWatch(table, columns, "volume", notes)
        taken = {*columns.values(), *table.tested, *self._chosen.tested}
        self._unread = UnreadColumns(table, columns, taken, options, notes)
        self._unread.check_bars(layout.columns.get("close"))
        if self._scale == 1:
            self._unread.check_whole_prices("close")

    def chunks(self) -> Iterator[Chunk]:
        skipped = 0
        schema = DAILY_BAR_SCHEMA if self._bar == DAILY else INTRADAY_BAR_SCHEMA
        columns = self._columns | self._unread.columns
        for batch in self._table.batches(columns, self._dialect.plain_floats):
            self._convert(batch)
            skipped += batch.skipped
            yield Chunk(
                self._table.source.name,
                batch.cells.select(schema.names()),
                batch.cells["line"],
                self._options.calendar or self._layout.calendar,
                batch.rejected.sort("line"),
                batch.skipped,
                one_symbol="symbol" not in columns,
                is_guessed="symbol" not in columns and self._named is None,
                bar=self._bar,
            )
        self._chosen.note_matches()
        self._stamps.note_findings()
        self._volumes.note_absence(self._options)
        for usual in self._usual if skipped else ():
            self._notes.warn(
                f"only the rows whose {usual.column} is one of {', '.join(usual.values)} were "
                f"read, as the others are no shares: choose with --where {usual.column}=VALUE"
            )

    def _choose_columns(self) -> dict[str, int]:
        table, found, chosen = self._table, dict(self._layout.columns), self._options.columns
        # The bars of ES.csv are one series, even where a column names each one's contract.
        is_named = "symbol" in found and (self._named or self._options.symbol)
        if is_named and table.plain_names[found["symbol"]] in ("contract", "security"):
            del found["symbol"]
        if "open" in found and table.plain_names.count("open") > 1:
            del found["open"]
        columns = without_spare_parts(table.choose_columns(found, chosen))
        if "open" in columns and "open" not in chosen and not self._matches_close(columns):
            del columns["open"]
        present = {*columns, "date"} if columns.keys() & {"time", "year"} else columns
        table.require_columns(present, ("date", "close", "volume"), "bars")
        return columns

    def _matches_close(self, columns: dict[str, int]) -> bool:
        """An unadjusted open beside an adjusted close would make up a session's first return."""
        names = self._table.plain_names
        if "close" not in columns or (
            columns["close"] not in self._table.inputs
            and ("adj" in names[columns["close"]]) == ("adj" in names[columns["open"]])
        ):
            return True
        return "close" in names and all(
            row[names.index("close")] == row[columns["close"]] for row in self._table.sample
        )

    def _drop_unneeded_columns(self) -> None:
        """A daily bar has no open, and only one column for its date."""
        columns, chosen = self._columns, self._options.columns
        if self._bar != DAILY:
            return
        if "time" in columns and "year" not in columns:
            is_preferred = "time" in chosen and "date" not in chosen
            columns["date"] = columns["time" if is_preferred or "date" not in columns else "date"]
        for name in ("time", "hour", "minute", "open"):
            columns.pop(name, None)
        if chosen.get("open"):
            self._notes.warn("--columns open had no effect: daily bars have no use for it")

    def _infer_clock(self) -> str | None:
        """Beside a date, 093000 and 93500 are the digits of whole minutes."""
        if not {"date", "time"} <= self._columns.keys():
            return None
        times = self._table.first_cells(self._columns["time"])
        # Seconds since midnight soon reach a number such as 36000, which has too many minutes.
        is_clear = times.n_unique() > 12 or times.str.starts_with("0").any()
        are_digits = times.str.contains("^([0-2]?[0-9][0-5][0-9]|[0-5]?[0-9])00$|^0$").all()
        return "hhmmss" if is_clear and are_digits else None

    def _settle_size(self) -> str:
        """Find the size of the bars. Refuse those that plainly have another than `--bar`."""
        given, length = self._options.bar, self._layout.length
        if given not in (None, DAILY) and length is None:
            return str(given)  # `check_spacing` compares it with every chunk
        if length is None:
            length = intraday.bar_length(intraday.infer_bar(self._first_gaps()))
        if length > DAY or length % MINUTE or (given and length != intraday.bar_length(given)):
            raise intraday.wrong_size(length, given or DAILY)
        return DAILY if length == DAY else bar_of(length // MINUTE)

    def _first_gaps(self) -> pl.Series:
        table = self._table
        columns = {name: at for name, at in self._columns.items() if name in _TIME_FIELDS}
        if not (columns.keys() & {"time", "hour"} or has_clock(table, columns.get("date", 0))):
            return pl.Series(dtype=pl.Int64)
        is_undated = table.first_cells(columns.get("time", 0)).str.contains(r"^\d\d?:").any()
        any_day = datetime.date(2000, 1, 1) if is_undated else None
        times = TimeColumns(
            table, columns, self._dialect, self._options, Notes(), date=any_day, clock=self._clock
        )
        sample = pl.DataFrame({name: table.first_cells(at) for name, at in columns.items()})
        sample = sample.with_columns(line=pl.lit(0, pl.Int64))
        # The first rows may be sparse, unsorted or all of one time. Then a whole batch is needed.
        for batch in chain([Batch(sample)], islice(table.batches(columns), 1)):
            first = batch.cells.head(100_000)
            batch = Batch(first if "symbol" in columns else first.with_columns(symbol=pl.lit("")))
            times.read_as_written(batch)
            rounded = batch.cells.with_columns(time=intraday.to_minutes(pl.col("at")))
            gaps = intraday.gaps_between(rounded)
            if len(gaps) >= _ENOUGH_GAPS and intraday.usual_gap(gaps) in (MINUTE, DAY):
                break
        is_unread = {"date", "time"} <= set(columns) and rounded.is_empty()
        if is_unread and first.drop("line", "time").n_unique() < first.drop("line").n_unique():
            raise UnreadableFileError(f"{batch.rejected['reason'][0]}. {_CLOCK_ADVICE}")
        return gaps

    def _convert(self, batch: Batch) -> None:
        nothing = pl.lit(None, pl.Float64)
        absent = {"symbol": pl.lit(self._symbol), "open": nothing, "volume": nothing}
        absent = {name: value for name, value in absent.items() if name not in self._columns}
        batch.cells = batch.cells.with_columns(**absent)
        tidy_labels(batch, "symbol", self._notes)
        if self._table.has_columns("ticker per"):  # Stooq's bulk files call KO KO.US
            batch.cells = batch.cells.with_columns(pl.col("symbol").str.strip_suffix(".US"))
        check_symbols(batch)
        self._stamps.convert(batch)
        self._dialect.convert_numbers(batch)
        batch.divide(("close", "open"), self._scale)
        if self._table.plain_names[self._columns["close"]] in ("prc", "dlyprc"):
            # CRSP's minus marks the midpoint of bid and ask, on a day without a closing trade.
            batch.cells = batch.cells.with_columns(pl.col("close").abs())
        batch.reject(pl.col("close") <= 0, complain("close", "is not positive"))
        batch.reject(~pl.col("close").is_between(*_PRICES), complain("close", _outside(*_PRICES)))
        # Vendors write -1 for a volume that they do not have.
        batch.cells = batch.cells.with_columns(pl.col("volume").replace(-1, None))
        for name, bounds in {"open": _PRICES, "volume": (0, limits.MAX_SIZE)}.items():
            batch.blank(name, ~pl.col(name).is_between(*bounds), _outside(*bounds), self._notes)
        self._conflicts.reject(batch)
        self._stamps.watch(batch.cells)
        self._volumes.watch(batch.cells, for_totals=self._bar != DAILY)
        self._unread.watch(batch.cells)


def _outside(low: float, high: float) -> str:
    return f"is outside {low:g} to {high:g}"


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
        return self._table.flag_name(min(fitting)[1]) if fitting else ""
