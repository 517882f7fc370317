"""Sizes and volumes that are not what they seem: signed, running totals, or all zero."""

import re
from collections.abc import Mapping

import polars as pl

from tickspill.core.trades import HOUR, TIME
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.tables.base import Batch, Table
from tickspill.ingest.files.tables.columns import column_name, plain_name

_SIZE_NAME = re.compile(".*(size|qty|quantity|vol|shares|amount|lots).*|ltq|sz|v")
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

    def note_zeros(self) -> None:
        """Call this after the last row."""
        if self._rows and not self._any_size:
            self._warn(
                f"its column {self._name()} is 0 in every row, and bars without volume are not "
                "fitted",
                self._other_columns(),
            )

    def _warn(self, finding: str, flags: str) -> None:
        self._notes.warn(f"{finding}: give {flags}" if flags else finding)

    def _name(self) -> str:
        return column_name(self._table, self._columns[self._field])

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
        flags = []
        for at, name in enumerate(map(plain_name, self._table.names)):
            if at in self._columns.values() or _NOT_TRADED.search(name):
                continue
            cells = pl.Series([row[at] for row in self._table.sample], dtype=pl.String)
            if _SIZE_NAME.fullmatch(name) and cells.str.contains("[1-9]").any():
                flags.append(f"--columns {self._field}={column_name(self._table, at)}")
        return " or ".join(flags[:3])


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
                "--sizes cumulative needs the oldest rows first: sort the file"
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
