"""A store of each release migrates whole, also when the migration is killed."""

import signal
import subprocess
import sys

import duckdb
import pytest

from tests.releases import release
from tests.releases.test_stored_data import differences
from tests.support.corrections import exports
from tickspill.storage.corrections.check import check_archive, check_store
from tickspill.storage.corrections.plan import carry_out
from tickspill.storage.corrections.rename import RenameSymbol
from tickspill.storage.db.properties import note_cluster
from tickspill.storage.db.store import STORE_FILE, Store

# Dies after the last script but before the commit, or after the commit but before any checkpoint.
KILLED = """
import os, pathlib, signal, sys
from tickspill.storage.db.migrations import SCHEMA_FOLDER
from tickspill.storage.db.store import Store

def die():
    os.kill(os.getpid(), signal.SIGKILL)

read = pathlib.Path.read_text
def halfway(path, **options):
    text = read(path, **options)
    if path == max(SCHEMA_FOLDER.glob("*/*.sql")):
        sys._getframe(1).f_locals["cursor"].execute(text)
        die()
    return text

if sys.argv[2] == "uncommitted":
    pathlib.Path.read_text = halfway
store = Store(pathlib.Path(sys.argv[1]))
die()
"""


def schema_of(data_dir):
    with duckdb.connect(data_dir / STORE_FILE, read_only=True) as store:
        return [store.execute(sql).fetchall() for sql in ("SHOW TABLES", "FROM schema_version")]


@pytest.mark.parametrize("name", release.NAMES)
def test_a_killed_migration_loses_nothing_and_old_data_can_be_corrected(name, tmp_path):
    released, data = (release.unpack(name, tmp_path / copy) / "data" for copy in "ab")
    with Store(new := tmp_path / "new"):
        pass
    for moment in ("uncommitted", "committed"):
        killed = subprocess.run([sys.executable, "-P", "-c", KILLED, data, moment], check=False)
        assert killed.returncode == -signal.SIGKILL
        assert differences(released / STORE_FILE, data / STORE_FILE) == {}
        assert schema_of(data) == schema_of(new if moment == "committed" else released)
    with Store(data) as store:
        files, damaged = check_archive(store)
        assert files and damaged == check_store(store)[1] == []
        before = exports(store)
        note_cluster(store, enabled=False)
        for old, new in (("AAA", "ZZZ"), ("ZZZ", "AAA")):
            carry_out(store, RenameSymbol(old, new))
        assert exports(store) == before
