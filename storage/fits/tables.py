"""Storing and reading fits: every attempt, the latest results, their history and warm starts."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from tickspill.core.report import WarmState
from tickspill.core.tables import TABLES
from tickspill.core.trades import MINUTE, TIME
from tickspill.storage.db.frames import Cursor, append, read_frame, registered
from tickspill.storage.db.store import Store
from tickspill.storage.event_log import MarketEvent, add_events, mark_judged
from tickspill.storage.fits.record import FitRecord, Key, LatestFit

LATEST_TABLES = {name: table.stored for name, table in TABLES.items()}
HISTORY_TABLES = {name: table.history for name, table in TABLES.items() if table.history}
# The published file's room for history, which each model's targets share equally.
PUBLISHED_ROWS_PER_MODEL = 150_000
_ROWS_FOR_AN_ATTEMPT = 5
_KEY: dict[str, pl.DataType] = {"model": pl.String(), "target": pl.String(), "fit_id": pl.Int64()}
TIME_COLUMNS: dict[str, pl.DataType] = {
    "finished_at": TIME,
    "window_start": TIME,
    "window_end": TIME,
}
ATTEMPT_COLUMNS: dict[str, pl.DataType] = {
    **_KEY,
    **TIME_COLUMNS,
    **dict.fromkeys(("status", "reason", "settings", "version", "instance"), pl.String()),
    **dict.fromkeys(("symbols", "warnings"), pl.List(pl.String())),
    **dict.fromkeys(("observations", "seed"), pl.Int64()),
    **dict.fromkeys(("loglik", "seconds"), pl.Float64()),
    "warm_start": pl.Boolean(),
}


class CorrectedAt(dict[str, int]):
    """The microsecond of each symbol's last correction, while the store has been open."""

    def predates(self, record: FitRecord) -> bool:
        return any(record.fit_id < self.get(symbol, 0) for symbol in record.symbols)


def record_fits(
    store: Store, records: Sequence[FitRecord], *, history: bool = False
) -> list[MarketEvent]:
    """Store attempts in one transaction. Only a good, newer fit becomes its target's latest.

    With `history`, the fits are of past windows: each replaces earlier fits of the same window.
    Return those of their events that are new.
    """
    with store.transaction() as cursor:
        corrected = store.cache(CorrectedAt)
        records = _not_yet_stored(cursor, [r for r in records if not corrected.predates(r)])
        if not records:
            return []
        good = [record for record in records if record.status == "ok"]
        if history:
            _drop_fits_of_windows(cursor, good)
        latest = read_latest(cursor, [record.target for record in good])
        newest = _newest(latest, good, by_window=history)
        _drop_fits_of_the_same_minute(cursor, latest, newest)
        append(cursor, "fits", _columns(records, ATTEMPT_COLUMNS))
        labels = _columns(good, _KEY | TIME_COLUMNS)
        for name, table in HISTORY_TABLES.items():
            append(cursor, table, _without_shares(_stacked(good, name, labels)))
        _replace_latest(cursor, newest)
        _keep_recent(cursor, records)
        mark_judged(cursor, [(one.key, one.window_end or 0) for one in good if one.judged])
        return add_events(cursor, [event for record in good for event in record.events])


def read_latest(cursor: Cursor, names: Sequence[str] | None = None) -> dict[Key, LatestFit]:
    """The latest fit of each target, or of those with these names."""
    chosen = "" if names is None else "WHERE target IN (SELECT unnest(?::VARCHAR[]))"
    rows = cursor.execute(
        "SELECT model, target, fit_id, epoch_ns(finished_at), epoch_ns(window_end), settings, "
        f"instance, fingerprint FROM latest_fits {chosen}",
        [] if names is None else [list(names)],
    ).fetchall()
    return {(model, target): LatestFit(*rest) for model, target, *rest in rows}


def read_latest_rows(cursor: Cursor, table: str, key: Key) -> pl.DataFrame:
    """The rows as the fit reported them. There are none if the target has no fit."""
    schema = TABLES[table].schema
    query = f"SELECT {', '.join(schema)} FROM {LATEST_TABLES[table]} WHERE model = ? AND target = ?"
    return read_frame(cursor, query, list(key)).cast(pl.Schema(schema))


def read_last_attempts(cursor: Cursor) -> dict[Key, tuple[str, str | None]]:
    """The status and reason of each target's last attempt."""
    rows = cursor.execute(
        "SELECT model, target, status, reason FROM fits SEMI JOIN "
        "(SELECT model, target, max(fit_id) AS fit_id FROM recent_fits GROUP BY ALL) "
        "USING (model, target, fit_id)"
    ).fetchall()
    return {(model, target): (status, reason) for model, target, status, reason in rows}


def read_warm_states(cursor: Cursor, signatures: Sequence[str]) -> dict[str, WarmState]:
    """The stored state for each signature that has one."""
    rows = cursor.execute(
        "SELECT signature, state FROM warm_states WHERE signature IN (SELECT unnest(?::VARCHAR[]))",
        [list(signatures)],
    ).fetchall()
    return {name: dict(np.load(io.BytesIO(blob), allow_pickle=False)) for name, blob in rows}


def prune_fits(store: Store, keep: int) -> None:
    """Keep each target's last `keep` good fits, as many other attempts, and its latest fit."""
    with store.reading() as cursor:
        old = read_frame(
            cursor,
            """
            SELECT model, target, fit_id FROM (
                SELECT model, target, fit_id FROM fits
                QUALIFY row_number() OVER (
                    PARTITION BY model, target, status = 'ok' ORDER BY fit_id DESC) > ?
            ) ANTI JOIN latest_fits USING (model, target, fit_id) ORDER BY fit_id
            """,
            [keep],
        )
    for part in old.iter_slices(100_000):
        with store.transaction() as cursor:
            _drop_fits(cursor, part, "warm_states")


def _not_yet_stored(cursor: Cursor, records: Sequence[FitRecord]) -> list[FitRecord]:
    """A cluster's fits can arrive twice."""
    unique = {(*record.key, record.fit_id): record for record in records}
    for stored in cursor.execute(
        "SELECT model, target, fit_id FROM fits WHERE fit_id >= ? "
        "AND fit_id IN (SELECT unnest(?::BIGINT[]))",
        [min((key[2] for key in unique), default=0), [key[2] for key in unique]],
    ).fetchall():
        unique.pop(stored, None)
    return list(unique.values())


def _newest(
    stored: Mapping[Key, LatestFit], good: Sequence[FitRecord], *, by_window: bool
) -> list[FitRecord]:
    latest, winners = dict(stored), {}
    for record in good:
        candidate, current = LatestFit.of(record), latest.get(record.key)
        if current is None or candidate.supersedes(current, by_window=by_window):
            latest[record.key], winners[record.key] = candidate, record
    return list(winners.values())


def _replace_latest(cursor: Cursor, records: Sequence[FitRecord]) -> None:
    if not records:
        return
    latest = _columns(records, {**ATTEMPT_COLUMNS, "fingerprint": pl.String()})
    labels = latest.select(*_KEY)
    with registered(cursor, "replaced", labels):
        for table in ("latest_fits", *LATEST_TABLES.values()):
            cursor.execute(
                f"DELETE FROM {table} old USING replaced new "
                "WHERE old.model = new.model AND old.target = new.target"
            )
    append(cursor, "latest_fits", latest)
    for name, table in LATEST_TABLES.items():
        append(cursor, table, _stacked(records, name, labels))
    cursor.execute(
        "DELETE FROM warm_states WHERE signature IN (SELECT unnest(?::VARCHAR[]))",
        [[record.signature for record in records]],
    )
    warm = [record for record in records if record.state is not None]
    blobs = pl.Series([_packed(record.state or {}) for record in warm], dtype=pl.Binary())
    states = _columns(warm, {**_KEY, "signature": pl.String()}).with_columns(state=blobs)
    append(cursor, "warm_states", states)


def _keep_recent(cursor: Cursor, records: Sequence[FitRecord]) -> None:
    weights = pl.Series([_weight(record) for record in records], dtype=pl.Int64())
    append(cursor, "recent_fits", _columns(records, _KEY).with_columns(weight=weights))
    cursor.execute(
        """
        DELETE FROM recent_fits WHERE rowid IN (
            SELECT recent_fits.rowid FROM recent_fits JOIN (
                SELECT model, count(DISTINCT target) AS targets FROM recent_fits
                GROUP BY model HAVING sum(weight) > $room
            ) USING (model)
            QUALIFY sum(weight) OVER (PARTITION BY model, target ORDER BY fit_id DESC) - weight
                > 0.9 * $room / targets)
        """,
        {"room": PUBLISHED_ROWS_PER_MODEL},
    )


def _weight(record: FitRecord) -> int:
    history = (_without_shares(record.tables[n]) for n in HISTORY_TABLES if n in record.tables)
    return _ROWS_FOR_AN_ATTEMPT + sum(frame.height for frame in history)


def _drop_fits_of_windows(cursor: Cursor, records: Sequence[FitRecord]) -> None:
    with registered(cursor, "windows", _columns(records, _KEY | TIME_COLUMNS)):
        same = read_frame(
            cursor,
            "SELECT old.model, old.target, old.fit_id FROM fits old SEMI JOIN windows new "
            "ON old.model = new.model AND old.target = new.target "
            "AND old.window_end = new.window_end::TIMESTAMP",
        )
    _drop_fits(cursor, same)


def _drop_fits_of_the_same_minute(
    cursor: Cursor, latest: Mapping[Key, LatestFit], successors: Sequence[FitRecord]
) -> None:
    """Or refits in spare time would crowd the past out of the history."""
    passed = [
        (*record.key, before.fit_id)
        for record in successors
        if record.eager
        and (before := latest.get(record.key))
        and before.settings == record.settings
        and before.finished_at // MINUTE == record.finished_at // MINUTE
    ]
    if passed:
        _drop_fits(cursor, pl.DataFrame(passed, _KEY, orient="row"))


def _drop_fits(cursor: Cursor, keys: pl.DataFrame, *also_from: str) -> None:
    with registered(cursor, "dropped", keys):
        for table in ("fits", "recent_fits", *HISTORY_TABLES.values(), *also_from):
            cursor.execute(
                f"DELETE FROM {table} old USING dropped WHERE old.fit_id = dropped.fit_id "
                "AND old.model = dropped.model AND old.target = dropped.target"
            )


def _columns(records: Sequence[FitRecord], schema: dict[str, pl.DataType]) -> pl.DataFrame:
    # By rows, since Polars builds a column of lists from one Series for each list.
    rows = [[getattr(record, name) for name in schema] for record in records]
    return pl.DataFrame(rows, schema, orient="row")


def _stacked(records: Sequence[FitRecord], name: str, labels: pl.DataFrame) -> pl.DataFrame:
    """One report table of all the records, each row after its record's row of `labels`."""
    frames = {n: record.tables[name] for n, record in enumerate(records) if name in record.tables}
    if not frames:
        return pl.DataFrame()
    owner = np.repeat(list(frames), [frame.height for frame in frames.values()])
    return labels[owner].hstack(pl.concat(frames.values(), rechunk=True))


def _without_shares(frame: pl.DataFrame) -> pl.DataFrame:
    """History keeps connectedness's sums, not the K² figures of pairs behind them."""
    if "measure" not in frame.columns:
        return frame
    return frame.filter(~pl.col("measure").is_in(["share", "net_pairwise"]))


def _packed(state: WarmState) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **state)
    return buffer.getvalue()


def read_latest_records(
    cursor: Cursor, instance: str | None, fit_ids: Sequence[int]
) -> list[FitRecord]:
    """Those of one instance's fits, or of any's, that are still their target's latest."""
    ids = list(fit_ids)
    chosen = "fit_id >= $1 AND fit_id IN (SELECT unnest($2::BIGINT[]))"
    fits = read_frame(
        cursor,
        f"""
        SELECT latest_fits.*, coalesce(signature, '') AS signature
        FROM latest_fits LEFT JOIN warm_states USING (model, target, fit_id)
        WHERE {chosen} AND instance = coalesce($3, instance) ORDER BY fit_id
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
