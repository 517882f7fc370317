"""`estimates.duckdb`: written anew beside the old one, then renamed into its place."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import duckdb

from tickspill.core.tables import COLUMNS, TABLES
from tickspill.storage.db.files import attached, sync
from tickspill.storage.db.frames import Cursor, read_value, sql_text
from tickspill.storage.db.store import Store, StoreUnavailableError, first_line, is_damage
from tickspill.storage.event_log import PUBLIC_COLUMNS, PUBLISHED_EVENTS, PUBLISHED_ROWS
from tickspill.storage.fits.tables import HISTORY_TABLES, LATEST_TABLES

PUBLISHED_FILE = "estimates.duckdb"
# Left to itself, DuckDB 2 writes files that 1.x cannot open. A draft is never recovered: no log.
_OPTIONS = "(STORAGE_VERSION 'v1.0.0', RECOVERY_MODE no_wal_writes)"

_KEPT = (
    "(SELECT model, target, fit_id FROM recent_fits UNION ALL "
    "SELECT model, target, fit_id FROM latest_fits)"
)
_PAST = {
    table: f"SELECT * FROM {table} SEMI JOIN {_KEPT} USING (model, target, fit_id)"
    for table in ("fits", *HISTORY_TABLES.values())
}
_PRESENT = {
    "latest_fits": "SELECT * EXCLUDE (fingerprint) FROM latest_fits",
    "events": PUBLISHED_ROWS,
    **{table: f"SELECT * FROM {table}" for table in LATEST_TABLES.values()},
}
_CONTENTS = _PAST | _PRESENT
# A base is made anew once this many more fits have come after it.
_MOST_NEWER = 2000

# DuckDB shows these in `duckdb_tables()` and `duckdb_columns()`.
_TABLE_COMMENTS = {
    "events": f"The last {PUBLISHED_EVENTS:,} things that happened, oldest first",
    "fits": "Recent attempts at a fit, good or not",
    "latest_fits": "The latest good fit of each target",
    **{table.stored: table.comment for table in TABLES.values()},
    **{
        table.history: f"The rows of {table.stored} in recent good fits"
        for table in TABLES.values()
        if table.history
    },
}
_COLUMN_COMMENTS = {
    **{name: column.comment for name, column in COLUMNS.items()},
    "finished_at": "When the attempt ended, in UTC",
    "fit_id": "Names the attempt; later attempts have larger ids",
    "instance": "The id of the store whose daemon or command made the fit",
    "loglik": "The log-likelihood",
    "model": "The model, by the name of its config section",
    "observations": "Bars or events in the window",
    "reason": "Why the status is not ok",
    "seconds": "How long the fit took",
    "seed": "The random seed, where the estimator draws any",
    "settings": "The fit's options, as JSON",
    "status": "ok, refused, not_converged, failed or timed_out",
    "symbols": "The target's securities, in the order of its parameters",
    "target": "The group's name, or the symbol",
    "version": "The version of tickspill that made the fit",
    "warm_start": "Whether the fit began from an earlier one",
    "warnings": "What to know before trusting the fit",
    "window_end": "The time of the last bar or event, in UTC",
    "window_start": "The time of the first bar or event, in UTC",
}


class _Base(NamedTuple):
    """The file with only its older history, which is most of the work and seldom changes."""

    content: bytes
    through: int  # it has the fits up to this id
    digest: int | None  # of their keys
    newer: int  # how many fits it left out


class _Drafts:
    def __init__(self) -> None:
        self.one_at_a_time = threading.Lock()
        # The file with no rows. Making its tables and comments costs more than filling them.
        self.blank = b""
        self.base: _Base | None = None
        self.published: tuple[int, ...] | None = None  # the `_stamp` of the last one


def publish(store: Store) -> int:
    """Replace the published file with one snapshot of the store, and return its size in bytes.

    On failure the old one stays.
    """
    final = store.data_dir / PUBLISHED_FILE
    draft = final.with_name(f".{PUBLISHED_FILE}.new")
    with store.cache(_Drafts).one_at_a_time:
        try:
            while not _write_on_base(store, draft):
                _make_base(store, draft)
            sync(draft)
            stamp, size = _stamp(draft), draft.stat().st_size
            draft.replace(final)
            store.cache(_Drafts).published = stamp
        except OSError as error:
            raise StoreUnavailableError(f"cannot write {final}: {error.strerror}") from error
        finally:
            with suppress(OSError):
                _remove(draft)
    return size


def republish_if_touched(store: Store) -> bool:
    """Publish again if another program has changed or removed the file, and say if so."""
    drafts = store.cache(_Drafts)
    with drafts.one_at_a_time:
        touched = drafts.published not in (None, _stamp(store.data_dir / PUBLISHED_FILE))
    if touched:
        publish(store)
    return touched


def damage_of(path: Path) -> str | None:
    """Read all of a published file, and say what is wrong with it, if it is there and corrupt."""
    try:
        with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as cursor:
            cursor.execute(f"ATTACH {sql_text(str(path))} AS published (TYPE duckdb, READ_ONLY)")
            cursor.execute("USE published")
            tables = cursor.execute("SHOW TABLES").fetchall()
            if ("latest_fits",) not in tables:
                return "it has no table latest_fits"
            for table in (name for (name,) in tables if name in _CONTENTS):
                cursor.execute(f"SELECT max(hash(COLUMNS(*))) FROM {table}").fetchall()
    except duckdb.Error as error:
        return first_line(error) if is_damage(error) else None
    return None


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_mtime_ns, status.st_size


def _write_on_base(store: Store, draft: Path) -> bool:
    """Return False if there is no base, or the history is no longer what it holds."""
    if (base := store.cache(_Drafts).base) is None:
        return False

    def still_holds(cursor: Cursor) -> bool:
        digest, newer = _survey(cursor, base.through)
        return digest == base.digest and newer <= base.newer + _MOST_NEWER

    with store.reading() as cursor:  # a first look spares writing a base that is out of date
        if not still_holds(cursor):
            return False
    _remove(draft)
    draft.write_bytes(base.content)
    with attached(store, draft, "draft", _OPTIONS) as cursor:
        if not still_holds(cursor):
            return False
        for table, rows in _PAST.items():
            cursor.execute(f"INSERT INTO draft.{table} {rows} WHERE fit_id > {base.through}")
        for table, rows in _PRESENT.items():
            cursor.execute(f"INSERT INTO draft.{table} {rows}")
    return True


def _make_base(store: Store, draft: Path) -> None:
    _write_blank(store, draft)
    with attached(store, draft, "draft", _OPTIONS) as cursor:
        # The latest fits of the last minute may yet give way to their successors.
        through = read_value(
            cursor,
            "SELECT coalesce(min(fit_id) - 1, 0) FROM latest_fits "
            "WHERE finished_at >= (SELECT max(finished_at) - INTERVAL 1 MINUTE FROM latest_fits)",
        )
        digest, newer = _survey(cursor, through)
        for table, rows in _PAST.items():
            cursor.execute(f"INSERT INTO draft.{table} {rows} WHERE fit_id <= {through}")
    store.cache(_Drafts).base = _Base(draft.read_bytes(), through, digest, newer)


def _survey(cursor: Cursor, through: int) -> tuple[int | None, int]:
    """A digest of the published fits up to an id, and how many come after it."""
    ((digest, newer),) = cursor.execute(
        f"SELECT sum(hash(model, target, fit_id)) FILTER (fit_id <= {through}), "
        f"count(*) FILTER (fit_id > {through}) FROM (SELECT DISTINCT * FROM {_KEPT})"
    ).fetchall()
    return digest, newer


def _write_blank(store: Store, draft: Path) -> None:
    _remove(draft)
    if blank := store.cache(_Drafts).blank:
        draft.write_bytes(blank)
    else:
        with attached(store, draft, "draft", _OPTIONS) as cursor:
            for table in _CONTENTS:
                _create_table(cursor, table)
        store.cache(_Drafts).blank = draft.read_bytes()


def _create_table(cursor: Cursor, table: str) -> None:
    columns = cursor.execute(f"DESCRIBE {_CONTENTS[table]}").fetchall()
    # All the text repeats, and naming the method spares DuckDB a trial of the others.
    definitions = ", ".join(
        f'"{name}" {kind}' + (" USING COMPRESSION dictionary" if kind == "VARCHAR" else "")
        for name, kind, *_ in columns
    )
    cursor.execute(f"CREATE TABLE draft.{table} ({definitions})")
    cursor.execute(f"COMMENT ON TABLE draft.{table} IS {sql_text(_TABLE_COMMENTS[table])}")
    for name, *_ in columns:
        comment = sql_text((PUBLIC_COLUMNS if table == "events" else _COLUMN_COMMENTS)[name])
        cursor.execute(f'COMMENT ON COLUMN draft.{table}."{name}" IS {comment}')


def _remove(draft: Path) -> None:
    for leftover in draft.parent.glob(f"{draft.name}*"):
        leftover.unlink(missing_ok=True)
