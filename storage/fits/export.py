"""Latest fits read back whole, to send to other daemons."""

from collections.abc import Sequence

import polars as pl

from tickspill.core.tables import TABLES
from tickspill.core.trades import TIME
from tickspill.storage.db.frames import Cursor, read_frame
from tickspill.storage.fits.record import FitRecord
from tickspill.storage.fits.tables import LATEST_TABLES, read_warm_states


def read_latest_records(cursor: Cursor, instance: str, fit_ids: Sequence[int]) -> list[FitRecord]:
    """Those of one instance's fits that are still their target's latest."""
    ids = list(fit_ids)
    chosen = "fit_id >= $1 AND fit_id IN (SELECT unnest($2::BIGINT[]))"
    fits = read_frame(
        cursor,
        f"""
        SELECT latest_fits.*, coalesce(signature, '') AS signature
        FROM latest_fits LEFT JOIN warm_states USING (model, target, fit_id)
        WHERE {chosen} AND instance = $3 ORDER BY fit_id
        """,
        [min(ids), ids, instance],
    ).with_columns(pl.col("finished_at", "window_start", "window_end").cast(TIME).cast(pl.Int64))
    states = read_warm_states(cursor, fits["signature"].to_list())
    rows = {
        name: read_frame(cursor, f"FROM {table} WHERE {chosen}", [min(ids), ids])
        .cast(pl.Schema(TABLES[name].schema))
        .partition_by("model", "target", as_dict=True, include_key=False)
        for name, table in LATEST_TABLES.items()
    }
    records = []
    for fit in fits.iter_rows(named=True):
        key = fit["model"], fit["target"]
        tables = {name: parts[key].drop("fit_id") for name, parts in rows.items() if key in parts}
        fit.update(symbols=tuple(fit["symbols"]), warnings=tuple(fit["warnings"]))
        records.append(FitRecord(**fit, tables=tables, state=states.get(fit["signature"])))
    return records
