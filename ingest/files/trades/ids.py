"""Trades' ids: whether a column really holds them, and whether some are missing."""

from collections.abc import Mapping

import polars as pl

from tickspill.core.text import counted
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.tables.base import Table

_FEWEST_STEPS = 20
_UNBROKEN = 0.95  # the share of a run's ids that must follow the one before


def check_ids(table: Table, columns: Mapping[str, int]) -> None:
    """An `id` of the security or the order would make most trades pass for duplicates."""
    at = columns["trade_id"]
    scopes = ("symbol", "venue", "facility", "date")
    key = [columns[name] for name in scopes if name in columns]
    rows = [row for row in table.sample if row[at]]
    ids = {(row[at], *(row[i] for i in key)) for row in rows}
    distinct = {tuple(row[i] for i in columns.values()) for row in rows}
    if len(distinct) >= 10 and 2 * len(ids) <= len(distinct):
        name = table.names[at]
        raise UnreadableFileError(
            f"different trades share a value in its column {name!r}: give --columns id= to "
            f"do without ids, or --columns id={name} if each id is one trade on its day"
        )


class IdRuns:
    """Where a source numbers its trades one by one, a gap means that some were lost."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._runs: list[pl.DataFrame] = []

    def watch(self, cells: pl.DataFrame) -> None:
        """Take in all rows, since those that are skipped or rejected later leave no real gap."""
        if "trade_id" not in cells.columns:
            return
        first = cells["trade_id"].head(100).cast(pl.String).cast(pl.Int64, strict=False)
        if not first.count():
            return
        number = pl.col("trade_id")
        rows = cells.with_columns(number.cast(pl.Int64, strict=False))
        scope = [name for name in ("symbol", "venue") if name in cells.columns]
        run = {"low": number.min(), "high": number.max(), "rows": pl.len()}
        run["steps"] = (number.diff().abs() == 1).sum()
        self._runs.append(rows.group_by(scope).agg(**run) if scope else rows.select(**run))

    def note_findings(self) -> None:
        """Call this after the last row."""
        if not self._runs:
            return
        runs = pl.concat(self._runs)
        totals = pl.min("low"), pl.max("high"), pl.sum("rows"), pl.sum("steps")
        missing = pl.col("high") - pl.col("low") + 1 - pl.col("rows")
        if runs.select(totals).select(missing).item() == 0:  # one count for all the symbols
            return
        scope = [name for name in ("symbol", "venue") if name in runs.columns]
        runs = runs.group_by(scope).agg(totals) if scope else runs.select(totals)
        is_run = pl.col("steps") >= (_UNBROKEN * pl.col("rows")).clip(_FEWEST_STEPS)
        broken = runs.with_columns(missing=missing).filter(is_run, missing > 0).sort("low")
        for run in broken.head(1).to_dicts():
            of = f" of {run['symbol']}" if "symbol" in run else ""
            count = counted(int(broken["missing"].sum()), "id")
            self._notes.warn(
                f"it lacks {count} in otherwise unbroken runs, "
                f"first among those{of} from {run['low']} to {run['high']}. If those trades were "
                "lost, some volumes are too low: import them too"
            )
