"""Old trades in Parquet, one file for each symbol and UTC day, and the survey of their damage."""

import hashlib
import os
import re
import threading
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import NamedTuple

import polars as pl

from tickspill.core.errors import TickspillError
from tickspill.core.trades import DAY, TRADE_SCHEMA
from tickspill.storage.change_log import record_spans, record_symbol_changes, spans_of
from tickspill.storage.db.frames import (
    Cursor,
    Parameters,
    append,
    read_column,
    read_value,
    registered,
)
from tickspill.storage.db.store import ARCHIVE_FOLDER, Store

# Held while files are written, copied or removed, so that they match the store.
files_in_use = threading.RLock()
_PARQUET_END = b"PAR1"


class ArchivedDay(NamedTuple):
    """A row of `archived_days`. Files of the first release have no imports and no checksum."""

    symbol: str
    day: date
    file: str
    trades: int
    import_ids: list[int] | None
    import_trades: list[int] | None
    checksum: int | None
    damage: str | None


class DamagedDayError(TickspillError):
    """An archived day's file is missing, or is not what was written."""

    def __init__(self, symbol: str, day: date, cause: str) -> None:
        super().__init__(symbol, day, cause)
        self.symbol, self.day, self.cause = symbol, day, cause

    def __str__(self) -> str:
        return (
            f"cannot read the archived trades of {self.symbol} on {self.day}: {self.cause}. "
            "Put the file back from a backup, or run `tickspill check --write-off`"
        )


def file_name(symbol: str, day: date) -> str:
    """The digest keeps apart symbols that differ in case or in characters unfit for a path."""
    digest = hashlib.sha256(symbol.encode()).hexdigest()[:16]
    return f"{day}/{re.sub(r'[^A-Za-z0-9]', '_', symbol)[:32]}-{digest}.parquet"


def archived_days(
    cursor: Cursor, where: str = "true", parameters: Parameters = ()
) -> list[ArchivedDay]:
    """The archived days that meet a condition in SQL, oldest first."""
    columns = ", ".join(ArchivedDay._fields)
    sql = f"SELECT {columns} FROM archived_days WHERE {where} ORDER BY day, symbol"
    return [ArchivedDay(*row) for row in cursor.execute(sql, parameters).fetchall()]


def read_archived(data_dir: Path, archived: ArchivedDay) -> pl.DataFrame:
    """One symbol's trades of one day as `TRADE_SCHEMA`, or `DamagedDayError`."""
    path = data_dir / ARCHIVE_FOLDER / archived.file
    try:
        content = path.read_bytes()
        if archived.checksum in (None, zlib.crc32(content)):
            trades = pl.read_parquet(content)
            if "side" not in trades.columns:  # a file of the first release
                trades = trades.with_columns(side=pl.lit(None, TRADE_SCHEMA["side"]))
            if trades.schema == TRADE_SCHEMA and trades.height == archived.trades:
                return trades
        cause = "is not as it was written"
    except OSError as error:
        cause = why_unreadable(error)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        cause = "is not as it was written"
    raise DamagedDayError(archived.symbol, archived.day, f"{path} {cause}")


def read_archived_spans(cursor: Cursor, data_dir: Path, spans: pl.DataFrame) -> list[pl.DataFrame]:
    """The sound days' trades from the first `low` to the last `high` of each `symbol` and day."""
    newest = read_value(cursor, "SELECT epoch_ns(max(day)) FROM archived_days")
    if newest is None or (spans := spans.filter(pl.col("low") < newest + DAY)).is_empty():
        return []
    low, high = pl.col("low"), pl.col("high")
    days = (
        spans.with_columns(day=pl.int_ranges(low // DAY, high // DAY + 1))
        .explode("day")
        .group_by("symbol", pl.col("day").cast(pl.Date))
        .agg(low.min(), high.max())
    )
    with registered(cursor, "touched", days):
        cold = archived_days(cursor, "(symbol, day) IN (SELECT symbol, day FROM touched)")
    found = []
    for archived in cold:
        bounds = days.filter(symbol=archived.symbol, day=archived.day).select(low, high).row(0)
        with suppress(DamagedDayError):
            trades = read_archived(data_dir, archived)
            found.append(trades.filter(pl.col("time").cast(pl.Int64).is_between(*bounds)))
    return found


def why_unreadable(error: OSError) -> str:
    missing = isinstance(error, FileNotFoundError)
    return "is missing" if missing else f"cannot be read ({error.strerror or error})"


def unarchive_days_of(cursor: Cursor, data_dir: Path, times: pl.DataFrame) -> list[DamagedDayError]:
    """Bring back the archived days of rows with `symbol` and `time`, before duplicates are sought.

    Return the errors of the damaged days, which stay archived.
    """
    newest = read_value(cursor, "SELECT max(day) FROM archived_days")
    if newest is None:
        return []
    days = times.select("symbol", day=pl.col("time").dt.date()).filter(pl.col("day") <= newest)
    if days.is_empty():
        return []
    with registered(cursor, "touched", days.unique()):
        cold = archived_days(cursor, "(symbol, day) IN (SELECT symbol, day FROM touched)")
    return [error for archived in cold if (error := unarchive(cursor, data_dir, archived))]


def unarchive(cursor: Cursor, data_dir: Path, archived: ArchivedDay) -> DamagedDayError | None:
    """Move a day back into `trades`. If its file is damaged, note that and return the error."""
    try:
        trades = read_archived(data_dir, archived)
    except DamagedDayError as error:
        if error.cause != archived.damage:
            mark_damage(cursor, archived, error.cause)
        return error
    ids, counts = archived.import_ids or [], archived.import_trades or []
    runs = zip([*ids, None], [*counts, trades.height - sum(counts)], strict=True)
    imports = pl.concat(pl.repeat(id_, count, dtype=pl.Int32, eager=True) for id_, count in runs)
    append(cursor, "trades", trades.with_columns(import_id=imports))
    record_spans(cursor, spans_of(trades))
    discard_days(cursor, "symbol = ? AND day = ?", [archived.symbol, archived.day])
    return None


def mark_damage(cursor: Cursor, archived: ArchivedDay, cause: str | None) -> None:
    cursor.execute(
        "UPDATE archived_days SET damage = ? WHERE symbol = ? AND day = ?",
        [cause, archived.symbol, archived.day],
    )


def discard_days(cursor: Cursor, where: str, parameters: Parameters) -> None:
    """Forget archived days. Their files go with the next `remove_discarded_files`."""
    chosen = f"FROM archived_days WHERE {where}"
    cursor.execute(f"INSERT INTO discarded_files SELECT file {chosen}", parameters)
    cursor.execute(f"DELETE {chosen}", parameters)


def remove_discarded_files(store: Store) -> None:
    """Remove only files that the store gave up: any other may be a newer store's trades."""
    with files_in_use:
        with store.reading() as cursor:
            files: Sequence[tuple[str, bool]] = cursor.execute(
                "SELECT DISTINCT file, file IN (SELECT file FROM archived_days) "
                "FROM discarded_files"
            ).fetchall()
        settled = []
        for file, archived_again in files:
            path = store.data_dir / ARCHIVE_FOLDER / file
            with suppress(OSError):  # the next call tries again
                if not archived_again:
                    path.unlink(missing_ok=True)
                settled.append(file)
                path.parent.rmdir()  # if it is empty
        if settled:
            with store.transaction() as cursor:
                cursor.execute(
                    "DELETE FROM discarded_files WHERE file IN (SELECT unnest(?::VARCHAR[]))",
                    [settled],
                )


def survey_archive(
    store: Store, *, read_all: bool = False, stopping: Callable[[], bool] = lambda: False
) -> list[ArchivedDay]:
    """Note in the store which days are damaged now, and return them.

    Without `read_all`, a file that seemed sound need only exist and end as Parquet does.
    """
    with store.reading() as cursor:
        days = read_column(cursor, "SELECT DISTINCT day FROM archived_days ORDER BY day")
    for day in days:
        if stopping():
            break
        with files_in_use:
            with store.reading() as cursor:
                files = archived_days(cursor, "day = ?", [day])
            found = [(file, _damage(store.data_dir, file, read_all)) for file in files]
            if changed := [(file, cause) for file, cause in found if cause != file.damage]:
                with store.transaction() as cursor:
                    for file, cause in changed:
                        mark_damage(cursor, file, cause)
                    # A fit that was refused for want of a day should look again.
                    record_symbol_changes(cursor, (file.symbol for file, _ in changed))
    with store.reading() as cursor:
        return archived_days(cursor, "damage IS NOT NULL")


def _damage(data_dir: Path, archived: ArchivedDay, read_all: bool) -> str | None:
    path = data_dir / ARCHIVE_FOLDER / archived.file
    try:
        if read_all or archived.damage or not _ends_as_parquet(path):
            read_archived(data_dir, archived)
    except DamagedDayError as error:
        return error.cause
    except OSError as error:
        return f"{path} {why_unreadable(error)}"
    return None


def _ends_as_parquet(path: Path) -> bool:
    with path.open("rb", buffering=0) as file:
        file.seek(max(file.seek(0, os.SEEK_END) - len(_PARQUET_END), 0))
        return file.read() == _PARQUET_END
