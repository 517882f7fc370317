"""`estimates.duckdb`: written anew beside the old one, then renamed into its place."""

import threading
from contextlib import suppress
from pathlib import Path

from tickspill.storage.comments import COLUMN_COMMENTS, TABLE_COMMENTS
from tickspill.storage.files import attached, sync
from tickspill.storage.fits import HISTORY_TABLES, LATEST_TABLES
from tickspill.storage.frames import Cursor, sql_text
from tickspill.storage.store import Store, StoreUnavailableError

PUBLISHED_FILE = "estimates.duckdb"
# Left to itself, DuckDB 2 writes files that 1.x cannot open.
_OPTIONS = "(STORAGE_VERSION 'v1.0.0')"

_RECENT = "SEMI JOIN shown USING (model, target, fit_id)"
_CONTENTS = {
    "fits": f"SELECT * FROM fits {_RECENT}",
    "latest_fits": "SELECT * EXCLUDE (fingerprint) FROM latest_fits",
    **{table: f"SELECT * FROM {table}" for table in LATEST_TABLES.values()},
    **{table: f"SELECT * FROM {table} {_RECENT}" for table in HISTORY_TABLES.values()},
}
_one_at_a_time = threading.Lock()


def publish(store: Store) -> None:
    """Replace the published file with one snapshot of the store. On failure the old one stays."""
    final = store.data_dir / PUBLISHED_FILE
    draft = final.with_name(f".{PUBLISHED_FILE}.new")
    with _one_at_a_time:
        try:
            _remove(draft)
            with attached(store, draft, "draft", _OPTIONS) as cursor:
                _copy_tables(cursor)
            sync(draft)
            draft.replace(final)
        except OSError as error:
            raise StoreUnavailableError(f"cannot write {final}: {error.strerror}") from error
        finally:
            with suppress(OSError):
                _remove(draft)


def _copy_tables(cursor: Cursor) -> None:
    shown = (
        "WITH shown AS (SELECT model, target, fit_id FROM recent_fits "
        "UNION SELECT model, target, fit_id FROM latest_fits)"
    )
    for table, contents in _CONTENTS.items():
        cursor.execute(f"CREATE TABLE draft.{table} AS {shown} {contents}")
    columns = cursor.execute(
        "SELECT table_name, column_name FROM duckdb_columns() "
        "WHERE database_name = 'draft' AND NOT internal"
    ).fetchall()
    comments = [f"TABLE draft.{table} IS {sql_text(TABLE_COMMENTS[table])}" for table in _CONTENTS]
    comments += [f'COLUMN draft.{t}."{c}" IS {sql_text(COLUMN_COMMENTS[c])}' for t, c in columns]
    cursor.execute(";".join(f"COMMENT ON {comment}" for comment in comments))


def _remove(draft: Path) -> None:
    for leftover in draft.parent.glob(f"{draft.name}*"):
        leftover.unlink(missing_ok=True)
