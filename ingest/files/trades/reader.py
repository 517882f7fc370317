"""Reading one file of trades, in whatever format it has."""

import re
from collections.abc import Iterator

import polars as pl

from tickspill.core.trades import BUY, SELL, TRADE_SCHEMA
from tickspill.ingest.files.cells.dialect import Dialect
from tickspill.ingest.files.cells.labels import tidy_ids, tidy_labels
from tickspill.ingest.files.cells.time_columns import TimeColumns, without_spare_parts
from tickspill.ingest.files.chunks import Chunk, Notes
from tickspill.ingest.files.options import NoSymbolError, ReadOptions, UnreadableFileError
from tickspill.ingest.files.sizes import RunningTotals, SizeWatch
from tickspill.ingest.files.sources import Source
from tickspill.ingest.files.tables import open_source
from tickspill.ingest.files.tables.base import Batch, Table
from tickspill.ingest.files.tables.columns import (
    choose_columns,
    column_facts,
    column_name,
    has_columns,
    require_columns,
)
from tickspill.ingest.files.tables.json_lines import JsonLines, JsonTable
from tickspill.ingest.files.tables.row_filter import FilteredTable
from tickspill.ingest.files.trades.formats import FORMATS, VOCABULARY
from tickspill.ingest.files.trades.formats.plain import letter_flags
from tickspill.ingest.files.trades.kinds import RowKinds
from tickspill.ingest.files.trades.layout import Layout
from tickspill.ingest.files.trades.mixtures import Mixtures
from tickspill.ingest.files.trades.recordings import read_recording, recognise_feed
from tickspill.ingest.files.trades.sides import FIELDS as SIDE_FIELDS
from tickspill.ingest.files.trades.sides import Sides, chosen_side_column
from tickspill.ingest.settings import FORMATS as FEEDS
from tickspill.ingest.validation import split_valid

FORMAT_NAMES = tuple(sorted({*FORMATS, *FEEDS} - {"custom"}))  # which needs a config
# The names that --columns takes.
FIELDS = (
    *("symbol", "time", "price", "size", "venue", "id", "conditions", *SIDE_FIELDS, "date"),
    *("year", "month", "day", "hour", "minute", "second", "millisecond"),
)
_TRAILER = re.compile(r"'END\W+\d{8}\W+(\d+)")


def read_trade_source(source: Source, options: ReadOptions, notes: Notes) -> Iterator[Chunk]:
    table, name = open_source(source, options, VOCABULARY, notes), options.format
    if isinstance(table, JsonLines):
        if name is None and not options.columns:
            name = recognise_feed(table)
        if name in FEEDS:
            return read_recording(table, name, options, notes)
        table = JsonTable(table)
    name = name or next(name for name, kind in FORMATS.items() if kind.recognises(table))
    if name not in FORMATS:
        raise UnreadableFileError(
            f"--format {name} reads JSON messages, and this file is a table: leave --format out"
        )
    notes.facts["format"] = name
    return TableTrades(table, FORMATS[name].layout(table), options, notes).chunks()


class TableTrades:
    def __init__(self, table: Table, layout: Layout, options: ReadOptions, notes: Notes) -> None:
        self._table = table = FilteredTable(table, options.where, notes)
        self._layout, self._options, self._notes = layout, options, notes
        chosen = {"trade_id" if name == "id" else name: at for name, at in options.columns.items()}
        side = chosen_side_column(table, layout.side, chosen)
        self._sides = Sides(table, side, notes)
        self._signs_are_sides = side is None and not chosen.keys() & SIDE_FIELDS
        chosen = {name: at for name, at in chosen.items() if name not in SIDE_FIELDS}
        self._columns = columns = without_spare_parts(choose_columns(table, layout.columns, chosen))
        self._symbol = layout.symbol or options.symbol
        self._check_columns()
        notes.used.add("columns")
        self._dialect = Dialect(table, options, columns, notes)
        self._times = TimeColumns(
            *(table, columns, self._dialect, options, notes),
            date=layout.date,
            clock=layout.clock,
            zone=layout.zone,
        )
        self._sizes = SizeWatch(table, columns, "size", notes) if "size" in columns else None
        self._totals = RunningTotals()
        self._negative_sizes = 0
        # Only unread columns are examined, and none of a known vendor's or that --where names.
        taken = {*columns.values(), *table.tested} if layout.is_plain else range(len(table.names))
        self._kinds = RowKinds(table, taken, notes)
        notes.facts |= column_facts(table, columns | self._sides.columns | self._kinds.columns)
        if layout.doubt:
            notes.warn(layout.doubt)
        is_one_symbol = options.columns.get("symbol") == ""
        self._mixtures = Mixtures(table, range(len(table.names)) if is_one_symbol else taken)

    def chunks(self) -> Iterator[Chunk]:
        rows, trailer = 0, None
        columns = self._columns | self._sides.columns | self._kinds.columns | self._mixtures.columns
        for batch in self._table.unfiltered(columns, self._dialect.plain_floats):
            if self._layout.has_trailer:
                trailer = _take_trailer(batch) or trailer
            rows += batch.cells.height + batch.rejected.height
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
        if self._sizes is not None:
            self._sizes.note_zeros()
        if 10 * self._negative_sizes > rows:
            self._notes.warn(
                f"{self._negative_sizes:,} of its {rows:,} rows have a negative size, and were "
                "rejected: if the sign is the side, give --sizes signed"
            )

    def _check_columns(self) -> None:
        table, found, options = self._table, set(self._columns), self._options
        if has_columns(table, "open high low") and "price" not in options.columns:
            raise UnreadableFileError(
                "these are bars, not trades: load them with `import bars`, and with --bar if they "
                "are intraday"
            )
        if found & {"hour", "date"}:
            found.add("time")
        if options.columns.get("size") == "":
            found.add("size")
        require_columns(table, found, ("time", "price", "size"), "trades")
        if "symbol" not in found and self._symbol is None:
            raise NoSymbolError
        if self._layout.clock and not (options.date or self._layout.date or self._has_dates()):
            raise UnreadableFileError("neither its name nor a column gives the date: give --date")
        self._check_ids()

    def _has_dates(self) -> bool:
        times = (row[self._columns.get("time", 0)] for row in self._table.sample)
        return (
            "date" in self._columns or any(":" in time for time in times) or not self._table.sample
        )

    def _check_ids(self) -> None:
        """An `id` of the security or the order would make most trades pass for duplicates."""
        if "trade_id" not in self._columns or "id" in self._options.columns:
            return
        at = self._columns["trade_id"]
        scopes = ("symbol", "venue", "facility", "date")
        key = [self._columns[name] for name in scopes if name in self._columns]
        rows = [row for row in self._table.sample if row[at]]
        ids = {(row[at], *(row[i] for i in key)) for row in rows}
        distinct = {tuple(row[i] for i in self._columns.values()) for row in rows}
        if len(distinct) >= 10 and 2 * len(ids) <= len(distinct):
            name = self._table.names[at]
            raise UnreadableFileError(
                f"different trades share a value in its column {name!r}: give --columns id= to "
                f"do without ids, or --columns id={name} if each id is one trade on its day"
            )

    def _chunk(self, batch: Batch) -> Chunk:
        self._kinds.skip_others(batch)
        for name in ("symbol", "suffix", "venue", "conditions", "action", "suspicious"):
            if name in self._columns:
                tidy_labels(batch, name)
        if "trade_id" in self._columns:
            tidy_ids(batch)
        if self._layout.is_trade is not None:
            batch.cells = batch.cells.with_columns(is_trade=self._layout.is_trade)
            batch.reject(pl.col("is_trade").is_null(), pl.lit(self._layout.unknown_kind))
            batch.skip(~pl.col("is_trade"))
        self._derive(batch)
        self._sides.read(batch)
        self._dialect.convert_numbers(batch)
        if self._layout.price_scale != 1:
            # Polars would multiply by the reciprocal, and turn 0.57 into 0.5700000000000001.
            prices = batch.cells["price"].to_numpy() / self._layout.price_scale
            batch.cells = batch.cells.with_columns(price=prices)
        self._times.convert(batch)
        self._convert_sizes(batch)
        conditions = pl.col("conditions").fill_null("").str.head(60)
        unread = pl.format(
            "the conditions '{}' or the flag after them are no valid code", conditions
        )
        batch.reject(pl.col("flags").is_null(), unread)
        good, bad = split_valid(batch.cells.select(*TRADE_SCHEMA, "line", *self._mixtures.columns))
        self._look_over(good)
        return Chunk(
            self._table.source.name,
            self._sides.checked(good.select(TRADE_SCHEMA.names())),
            good["line"],
            self._options.calendar or self._layout.calendar,
            pl.concat([batch.rejected, bad.select("line", "reason")]).sort("line"),
            batch.skipped,
            one_symbol="symbol" not in self._columns,
        )

    def _derive(self, batch: Batch) -> None:
        nothing = pl.lit(None, pl.String)
        fields = dict.fromkeys(("venue", "trade_id", "conditions"), nothing)
        fields |= {"symbol": pl.lit(self._symbol, pl.String), "size": pl.lit(0.0)}
        fields = {name: value for name, value in fields.items() if name not in self._columns}
        flags = pl.lit(0, pl.UInt8)
        if "conditions" in self._columns:
            flags = letter_flags(self._options)
        derived = {"flags": flags, **self._layout.derived}
        batch.cells = batch.cells.with_columns(**fields).with_columns(**derived)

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

    def _look_over(self, trades: pl.DataFrame) -> None:
        """Look for columns that are not what they seem."""
        if self._sizes is not None:
            self._sizes.watch(trades, for_totals=self._layout.is_plain and not self._options.sizes)
        if (found := self._mixtures.find(trades)) is None:
            return
        name, values = column_name(self._table, found[0]), ", ".join(map(repr, found[1]))
        mixed = f"its column {name} seems to tell several securities apart ({values})"
        if "symbol" not in self._columns:
            raise UnreadableFileError(
                f"{mixed}: give --columns symbol={name}, or --where {name}=VALUE to read one, "
                "or --columns symbol= if they are all one"
            )
        self._notes.warn(f"{mixed}, which now share a symbol: give --where {name}=VALUE")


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
