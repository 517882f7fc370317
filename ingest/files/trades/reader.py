"""Reading one file of trades, in whatever format it has."""

import re
from collections.abc import Iterator

import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.trades import BUY, SELL, TRADE_SCHEMA
from tickspill.ingest.conditions import sale_condition_flags, sale_condition_letters
from tickspill.ingest.files.cells.dialect import Dialect
from tickspill.ingest.files.cells.labels import tidy_ids, tidy_labels
from tickspill.ingest.files.cells.time_columns import TimeColumns, calendars_of, without_spare_parts
from tickspill.ingest.files.chunks import Chunk, Notes
from tickspill.ingest.files.options import NoSymbolError, ReadOptions, UnreadableFileError
from tickspill.ingest.files.sizes import RunningTotals, SizeWatch
from tickspill.ingest.files.sources import Source
from tickspill.ingest.files.tables import open_source
from tickspill.ingest.files.tables.base import Batch, Table, complain
from tickspill.ingest.files.tables.json_lines import JsonLines, JsonTable
from tickspill.ingest.files.trades.formats import FORMATS, VOCABULARY, Layout, price_scale
from tickspill.ingest.files.trades.ids import IdRuns, check_ids
from tickspill.ingest.files.trades.kinds import RowKinds
from tickspill.ingest.files.trades.recordings import read_recording, recognise_feed
from tickspill.ingest.files.trades.sides import FIELDS as SIDE_FIELDS
from tickspill.ingest.files.trades.sides import Sides, chosen_side_column
from tickspill.ingest.files.unread import UnreadColumns
from tickspill.ingest.files.views import view_of
from tickspill.ingest.settings import FORMATS as FEEDS
from tickspill.ingest.validation import split_valid

FORMAT_NAMES = tuple(sorted({*FORMATS, *FEEDS} - {"custom"}))  # which needs a config
# The names that --columns takes.
FIELDS = (
    *("symbol", "time", "price", "size", "venue", "id", "conditions", *SIDE_FIELDS, "date"),
    *("year", "month", "day", "hour", "minute", "second", "millisecond"),
)
_US_CALENDARS = ("XNYS", "XNAS")
_TRAILER = re.compile(r"'END\W+\d{8}\W+(\d+)")


def read_trade_source(source: Source, options: ReadOptions, notes: Notes) -> Iterator[Chunk]:
    table, name = open_source(source, options, VOCABULARY, notes), options.format
    if isinstance(table, JsonLines):
        if name is None and not options.columns:
            name = recognise_feed(table)
        if name in FEEDS:
            return read_recording(table, name, options, notes)
        table = JsonTable(table)
    name = name or next(name for name, (recognises, _) in FORMATS.items() if recognises(table))
    if name not in FORMATS:
        raise UnreadableFileError(
            f"--format {name} reads JSON messages, and this file is a table: leave --format out"
        )
    notes.facts["format"] = name
    _, layout_of = FORMATS[name]
    return TableTrades(table, layout_of(table), options, notes).chunks()


class TableTrades:
    def __init__(self, table: Table, layout: Layout, options: ReadOptions, notes: Notes) -> None:
        self._table = table = view_of(table, options, notes)
        self._layout, self._options, self._notes = layout, options, notes
        chosen = {"trade_id" if name == "id" else name: at for name, at in options.columns.items()}
        side = chosen_side_column(table, layout.side, chosen)
        self._sides = Sides(table, side, notes)
        self._signs_are_sides = side is None and not chosen.keys() & SIDE_FIELDS
        chosen = {name: at for name, at in chosen.items() if name not in SIDE_FIELDS}
        self._columns = columns = without_spare_parts(table.choose_columns(layout.columns, chosen))
        self._symbol = layout.symbol or table.source.guessed_symbol() or options.symbol
        self._check_columns()
        self._dialect = Dialect(table, options, columns, notes)
        self._times = TimeColumns(
            *(table, columns, self._dialect, options, notes),
            date=layout.date,
            clock=layout.clock,
            zone=layout.zone,
        )
        self._sizes = SizeWatch(table, columns, "size", notes)
        self._totals = RunningTotals()
        self._negative_sizes = 0
        # Only unread columns are examined, and none of a known vendor's or that --where names.
        taken = set(range(len(table.names)))
        # An expression gives the price itself, whatever the vendor's unit is.
        self._scale = 1 if columns["price"] in table.inputs else layout.price_scale
        if layout.is_plain:
            taken = {*columns.values(), *table.behind(table.tested), *table.inputs}
            self._scale = price_scale(table, columns["price"])
        self._runs = IdRuns(notes)
        self._kinds = RowKinds(table, taken, notes)
        table.note_columns(columns | self._sides.columns | self._kinds.columns, notes)
        if layout.doubt:
            notes.warn(layout.doubt)
        self._unread = UnreadColumns(table, columns, taken, options, notes)
        self._unread.check_trades(is_filtered=bool(table.tested))
        if layout.is_plain and self._scale == 1:
            self._unread.check_whole_prices("price")

    def chunks(self) -> Iterator[Chunk]:
        rows, trailer = 0, None
        columns = self._columns | self._sides.columns | self._kinds.columns | self._unread.columns
        for batch in self._table.unfiltered(columns, self._dialect.plain_floats):
            if self._layout.has_trailer:
                trailer = _take_trailer(batch) or trailer
            rows += batch.cells.height + batch.rejected.height
            self._runs.watch(batch.cells)
            self._table.filter(batch)
            yield self._chunk(batch)
        if self._layout.has_trailer and trailer is None:
            self._notes.warn("it has no END line, so it may be cut short")
        elif trailer is not None and int(trailer) != rows:
            raise UnreadableFileError(
                f"its END line counts {int(trailer):,} rows and it has {rows:,}: download it again"
            )
        self._table.note_matches()
        self._kinds.note_findings()
        self._sizes.note_absence(self._options)
        self._runs.note_findings()
        if 10 * self._negative_sizes > rows:
            self._notes.warn(
                f"{self._negative_sizes:,} of its {rows:,} rows have a negative size, and were "
                "rejected: if the sign is the side, give --sizes signed"
            )

    def _check_columns(self) -> None:
        table, found, options = self._table, set(self._columns), self._options
        if table.has_columns("open high low") and "price" not in options.columns:
            raise UnreadableFileError("these are bars, not trades: load them with `import bars`")
        if found & {"hour", "date"}:
            found.add("time")
        table.require_columns(found, ("time", "price", "size"), "trades")
        if "symbol" not in found and self._symbol is None:
            raise NoSymbolError
        if self._layout.clock and not (options.date or self._layout.date or self._has_dates()):
            raise UnreadableFileError("neither its name nor a column gives the date: give --date")
        if "trade_id" in found and "id" not in options.columns:
            check_ids(table, self._columns)

    def _has_dates(self) -> bool:
        times = self._table.first_cells(self._columns.get("time", 0))
        return "date" in self._columns or times.is_empty() or bool(times.str.contains(":").any())

    def _chunk(self, batch: Batch) -> Chunk:
        self._kinds.skip_others(batch)
        for name in ("symbol", "suffix", "venue", "conditions", "action", "suspicious"):
            if name in self._columns:
                tidy_labels(batch, name, self._notes)
        if "trade_id" in self._columns:
            tidy_ids(batch, self._notes)
        if self._layout.is_trade is not None:
            batch.cells = batch.cells.with_columns(is_trade=self._layout.is_trade)
            batch.reject(pl.col("is_trade").is_null(), pl.lit(self._layout.unknown_kind))
            batch.skip(~pl.col("is_trade"))
        self._derive(batch)
        self._sides.read(batch)
        self._dialect.convert_numbers(batch)
        batch.divide(["price"], self._scale)
        self._times.convert(batch)
        self._convert_sizes(batch)
        conditions = pl.col("conditions").fill_null("").str.head(60)
        unread = "the conditions '{}' or the flag after them are no valid code"
        batch.reject(pl.col("flags").is_null(), pl.format(unread, conditions))
        good, bad = split_valid(batch.cells.select(*TRADE_SCHEMA, "line", *self._unread.columns))
        self._sizes.watch(good, for_totals=self._layout.is_plain and not self._options.sizes)
        self._unread.watch(good)
        return Chunk(
            self._table.source.name,
            self._sides.checked(good.select(TRADE_SCHEMA.names())),
            good["line"],
            self._options.calendar or self._layout.calendar,
            pl.concat([batch.rejected, bad.select("line", "reason")]).sort("line"),
            batch.skipped,
            one_symbol="symbol" not in self._columns,
            is_guessed="symbol" not in self._columns and self._layout.symbol is None,
        )

    def _derive(self, batch: Batch) -> None:
        nothing = pl.lit(None, pl.String)
        fields = dict.fromkeys(("venue", "trade_id", "conditions"), nothing)
        fields |= {"symbol": pl.lit(self._symbol, pl.String), "size": pl.lit(0.0)}
        fields["flags"] = pl.lit(0, pl.UInt8)
        fields = {name: value for name, value in fields.items() if name not in self._columns}
        batch.cells = batch.cells.with_columns(**fields)
        if "conditions" in self._columns and "flags" not in self._layout.derived:
            self._read_conditions(batch)
        batch.cells = batch.cells.with_columns(**self._layout.derived)

    def _read_conditions(self, batch: Batch) -> None:
        """Conditions are free text, and mean something to us only on a US stock market."""
        texts = batch.cells["conditions"].drop_nulls().unique()
        letters = pl.Series([sale_condition_letters(text) for text in texts], dtype=pl.String)
        flags = pl.select(sale_condition_flags(pl.lit(letters))).to_series()
        unknown, cell = texts.filter(letters.is_null()).to_list(), pl.col("conditions")
        for calendar, own in calendars_of(batch.cells["symbol"], self._options, None).items():
            if calendar in _US_CALENDARS and len(texts):
                found = cell.replace_strict(texts, flags, default=0, return_dtype=pl.UInt8)
                found = pl.when(own).then(found).otherwise("flags")
                batch.cells = batch.cells.with_columns(flags=found)
                why = complain("conditions", "are not the letters of US sale conditions")
                batch.tally(cell.is_in(unknown) & own, why, "taken as regular trades", self._notes)
            elif calendar == ALWAYS_OPEN and self._options.calendar is None and (flags > 0).any():
                self._notes.warn(
                    "its conditions look like US sale conditions, and were not applied: give "
                    "--calendar XNYS if these are US stocks"
                )

    def _convert_sizes(self, batch: Batch) -> None:
        size = pl.col("size")
        if self._options.sizes == "cumulative" and "size" in self._columns:
            self._notes.used.add("sizes")
            self._totals.convert(batch)
        elif self._options.sizes == "signed":
            if (batch.cells["size"] < 0).any():
                self._notes.used.add("sizes")
            if self._signs_are_sides:
                side = pl.when(size > 0).then(BUY).when(size < 0).then(SELL)
                batch.cells = batch.cells.with_columns(side=side.cast(pl.Int8))
            batch.cells = batch.cells.with_columns(size.abs())
        elif negative := int((batch.cells["size"] < 0).sum()):
            self._negative_sizes += negative
            why = "the size {} is negative: if the sign is the side, give --sizes signed"
            batch.reject(size < 0, pl.format(why, size))


def _take_trailer(batch: Batch) -> str | None:
    """Remove Daily TAQ's last line, `END|date|count`, and return its count."""
    for line, reason in batch.rejected.tail(1).iter_rows():
        if found := _TRAILER.match(reason):
            batch.rejected = batch.rejected.filter(pl.col("line") != line)
            return found[1]
    # It may also be padded to the full width, with the count where the symbol would be.
    if batch.cells["time"].tail(1).to_list() == ["END"]:
        count, batch.cells = batch.cells["symbol"][-1], batch.cells.head(-1)
        return str(count) if str(count).isdecimal() else None
    return None
