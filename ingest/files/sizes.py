"""Sizes and volumes that are not what they seem: signed, running totals, or absent."""

import re
from collections.abc import Mapping

import polars as pl

from tickspill.core.trades import HOUR, TIME
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import Batch, Table

_SIZE_NAME = re.compile(".*(size|qty|quantity|vol|shares|amount|lots).*|ltq|sz|v")
_MAY_BE_SIZE = re.compile("(?!.*(open|high|low|close|price|adj|time|date|chang|ret|id$|no$)).*")
_NOT_TRADED = re.compile("bid|ask|offer|volat")
_ROWS_WATCHED = 5000
_FEWEST_RISES = 10


class SizeWatch:
    """Warns of a column of sizes or volumes that plainly holds something else."""

    def __init__(self, table: Table, columns: Mapping[str, int], field: str, notes: Notes) -> None:
        self._table, self._columns, self._field, self._notes = table, columns, field, notes
        self._rows, self._any_size = 0, False

    def watch(self, rows: pl.DataFrame, *, for_totals: bool) -> None:
        """Take in valid rows. Running totals need a `time`."""
        if for_totals and self._rows < _ROWS_WATCHED and self._only_rises(rows.head(_ROWS_WATCHED)):
            remedy = "--sizes cumulative to store its rises" if self._field == "size" else ""
            remedies = " or ".join(filter(None, [remedy, self._other_columns()]))
            self._warn(
                f"its column {self._name()} only ever rises, like the day's running total, and "
                f"was read as each row's own {self._field}",
                remedies,
            )
        self._rows += rows.height
        self._any_size = self._any_size or bool((rows[self._field] != 0).any())

    def note_absence(self, options: ReadOptions) -> None:
        """Call this after the last row. Prices alone are fine, unless the sizes were overlooked."""
        if not self._rows or self._any_size or options.columns.get(self._field) == "":
            return
        finding, flags = f"its prices were stored with no {self._field}", self._other_columns()
        if self._field in self._columns:
            finding += f", as its column {self._name()} has none in any row"
        elif not flags and (counts := ", ".join(self._spare_columns(_MAY_BE_SIZE))):
            flags = f"--columns {self._field}= a column or an expression, if {counts} may give it"
        if flags:
            self._warn(finding, flags)

    def _warn(self, finding: str, flags: str) -> None:
        self._notes.warn(f"{finding}: give {flags}" if flags else finding)

    def _name(self) -> str:
        return self._table.flag_name(self._columns[self._field])

    def _only_rises(self, rows: pl.DataFrame) -> bool:
        size = pl.col(self._field)
        ordered = rows.select("symbol", "time", size).sort("symbol", "time", maintain_order=True)
        steps = ordered.filter(pl.len().over("symbol", "time") == 1) if rows.height else ordered
        if 2 * steps.height < ordered.height:  # most times are shared, so the file's order counts
            steps = ordered
        step = size.diff().over("symbol", pl.col("time").dt.date())
        rises, falls = steps.select(up=(step > 0).sum(), down=(step < 0).sum()).row(0)
        return bool(rises >= _FEWEST_RISES and 20 * falls < rises)

    def _other_columns(self) -> str:
        """A flag for each column that may hold the real sizes."""
        names = self._spare_columns(_SIZE_NAME)
        return " or ".join(f"--columns {self._field}={name}" for name in names)

    def _spare_columns(self, named: re.Pattern[str]) -> list[str]:
        table = self._table
        spare = [
            table.flag_name(at)
            for at, name in enumerate(table.plain_names)
            if at not in table.behind(self._columns.values())
            and (name or not any(table.names))
            and named.fullmatch(name)
            and not _NOT_TRADED.search(name)
            and table.first_cells(at).str.contains(r"^\W*[0-9.,' ]*[1-9][0-9.,' ]*[KMB]?$").any()
        ]
        return spare[:3]


class RunningTotals:
    """Turns each symbol's running total of volume into the size of each rise."""

    def __init__(self) -> None:
        schema = {"symbol": pl.String(), "time": TIME, "size": pl.Float64(), "line": pl.Int64()}
        self._last = pl.DataFrame(schema=schema)

    def convert(self, batch: Batch) -> None:
        """A symbol's first row gets size 0, and a row whose total has not moved is skipped."""
        symbol, time, total = pl.col("symbol"), pl.col("time"), pl.col("size")
        batch.reject(~total.is_finite() | (total < 0), pl.format("{} is no running total", total))
        new = batch.cells.select(self._last.columns).with_row_index("row")
        if new.join(self._last, on="symbol").filter(time < pl.col("time_right")).height:
            raise UnreadableFileError(
                "--sizes cumulative needs the oldest rows first: undo this import and sort the file"
            )
        # Rows of one time stay in the file's order, unless the whole file runs backwards.
        backwards = new.select((time.last() < time.first()).over(symbol).all()).item()
        rows = pl.concat([self._last, new.reverse() if backwards else new], how="diagonal")
        rows = rows.sort("symbol", "time", maintain_order=True)
        before, after = total.shift().over(symbol), total.shift(-1).over(symbol)
        paused = time.diff().over(symbol).cast(pl.Int64) >= HOUR
        # A count that starts anew stays low. One that dips for a row is a fault of the feed.
        restarts = (
            (total < before) & (paused | (2 * total < before)) & (after.fill_null(0) < before)
        )
        rows = rows.with_columns(restarts=restarts.fill_null(False))
        rows = rows.with_columns(peak=total.cum_max().over(symbol, pl.col("restarts").cum_sum()))
        self._last = rows.unique("symbol", keep="last").select(
            "symbol", "time", pl.col("peak").alias("size"), "line"
        )
        rise = (
            pl.when("restarts").then(total).otherwise(total - pl.col("peak").shift().over(symbol))
        )
        # Subtraction leaves noise in the digits that the total never had.
        digits = (14 - total.clip(1).log10().ceil()).clip(0)
        rise = (rise * 10**digits).round() / 10**digits
        rises = rows.select("row", rise=rise).drop_nulls("row").sort("row")["rise"]
        batch.cells = batch.cells.with_columns(rise=rises)
        batch.reject(pl.col("rise") < 0, pl.format("the running total falls to {}", total))
        batch.skip(pl.col("rise") == 0)
        batch.cells = batch.cells.with_columns(size=pl.col("rise").fill_null(0))
