"""A consistent copy of the store and its archive, made while it is in use, and its restoration."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tickspill.core.errors import TickspillError
from tickspill.storage.db.files import attached, sync
from tickspill.storage.db.frames import read_column, read_value
from tickspill.storage.db.store import ARCHIVE_FOLDER, STORE_FILE, Store
from tickspill.storage.published.writer import publish
from tickspill.storage.totals import Totals, read_totals
from tickspill.storage.trades.archive import ArchivedDay, files_in_use, survey_archive


def back_up(store: Store, destination: Path) -> list[ArchivedDay]:
    """Write a folder that is itself a data directory. Trades and offsets are of one moment.

    Return the archived days that are damaged. They are so in the backup too.
    """
    with files_in_use, _filling(destination) as draft:
        damaged = survey_archive(store, read_all=True)
        with attached(store, draft / STORE_FILE, "backup") as cursor:
            name = read_value(cursor, "SELECT current_database()")
            cursor.execute(f'COPY FROM DATABASE "{name}" TO backup')
            files = read_column(cursor, "SELECT file FROM backup.archived_days")
        for file in set(files) - {day.file for day in damaged}:
            copy = draft / ARCHIVE_FOLDER / file
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(store.data_dir / ARCHIVE_FOLDER / file, copy)
    return damaged


def restore(backup: Path, data_dir: Path) -> Totals:
    """Make a data directory from a backup, which stays as it is."""
    if not (backup / STORE_FILE).is_file():
        raise TickspillError(f"{backup} is not a backup: it has no {STORE_FILE}")
    with _filling(data_dir) as draft:
        for path in backup.glob(f"{STORE_FILE}*"):
            if path.is_file():
                shutil.copyfile(path, draft / path.name)
        if (backup / ARCHIVE_FOLDER).is_dir():
            shutil.copytree(backup / ARCHIVE_FOLDER, draft / ARCHIVE_FOLDER)
        with Store(draft) as store:
            survey_archive(store)
            publish(store)
            with store.reading() as cursor:
                return read_totals(cursor)


@contextmanager
def _filling(folder: Path) -> Iterator[Path]:
    """Yield a draft whose contents move into the empty `folder` on success, the store last.

    The draft lies inside the folder, which may be a mount point or in a read-only parent.
    """
    draft = folder / ".unfinished"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(path.name not in (draft.name, "lost+found") for path in folder.iterdir()):
            raise TickspillError(f"{folder} is not empty: give a new or empty folder")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        yield draft
        for path in draft.rglob("*"):
            sync(path)
        for path in sorted(draft.iterdir(), key=lambda path: path.name == STORE_FILE):
            path.rename(folder / path.name)
        sync(folder)
    except OSError as error:
        raise TickspillError(f"cannot fill {folder}: {error}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
