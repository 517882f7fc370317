import hashlib
import os
import shutil
from contextlib import suppress

import duckdb
import pytest

from tickspill.core.errors import TickspillError
from tickspill.storage.corrections.check import check_store
from tickspill.storage.db import migrations
from tickspill.storage.db.frames import read_value
from tickspill.storage.db.properties import read_property, write_property
from tickspill.storage.db.store import STORE_FILE, Store


def contents(folder):
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in folder.iterdir()}


def test_a_newer_store_is_refused_untouched(tmp_path):
    with Store(tmp_path) as store, store.transaction() as cursor:
        cursor.execute("PRAGMA disable_checkpoint_on_shutdown")
        cursor.execute("INSERT INTO schema_version VALUES (99)")
    before = contents(tmp_path)
    assert "store.duckdb.wal" in before
    with pytest.raises(TickspillError, match="schema version 99"):
        Store(tmp_path)
    assert contents(tmp_path) == before


def test_someone_elses_database_is_refused_untouched(tmp_path):
    with duckdb.connect(str(tmp_path / "store.duckdb")) as other:
        other.execute("CREATE TABLE theirs AS SELECT 1")
    before = contents(tmp_path)
    with pytest.raises(TickspillError, match="not a tickspill store"):
        Store(tmp_path)
    assert contents(tmp_path) == before


def test_a_migration_keeps_the_data_and_a_failed_one_changes_nothing(tmp_path, monkeypatch):
    data, schema = tmp_path / "data", tmp_path / "schema"
    with Store(data) as store, store.transaction() as cursor:
        write_property(cursor, "kept", "yes")
    shutil.copytree(migrations.SCHEMA_FOLDER, schema)
    monkeypatch.setattr(migrations, "SCHEMA_FOLDER", schema)
    version = len(list(schema.iterdir())) + 1
    step = schema / f"{version:03}"
    step.mkdir()
    (step / "a.sql").write_text("ALTER TABLE properties ADD COLUMN note VARCHAR DEFAULT 'new'")
    (step / "b.sql").write_text("SELECT error('half way')")
    with pytest.raises(duckdb.Error, match="half way"):
        Store(data)

    (step / "b.sql").unlink()
    with Store(data) as store, store.reading() as cursor:
        assert cursor.execute("FROM properties").fetchall() == [("kept", "yes", "new")]
        assert migrations.check_version(cursor, store.path) == version


def test_a_swallowed_error_cannot_pass_for_a_commit(tmp_path):
    with Store(tmp_path) as store:
        with pytest.raises(duckdb.Error), store.transaction() as cursor:
            write_property(cursor, "lost", "yes")
            with suppress(duckdb.Error):
                cursor.execute("SELECT error('caught')").fetchall()
        with store.reading() as cursor:
            assert read_property(cursor, "lost") is None


def test_threads_are_limited_by_memory_as_well_as_by_cores(tmp_path):
    setting = "SELECT current_setting('threads')"
    with duckdb.connect() as plain:
        cores = read_value(plain, setting)
    for memory_mb, threads in [(100, 1), (100_000, cores)]:
        with Store(tmp_path, memory_mb=memory_mb) as store, store.reading() as cursor:
            assert read_value(cursor, setting) == threads


def test_writes_are_counted_once_they_can_be_read(tmp_path):
    with Store(tmp_path) as store:
        before = store.writes
        with store.transaction() as cursor:
            write_property(cursor, "key", "value")
            assert store.writes == before
        with store.reading() as cursor:
            assert read_property(cursor, "key") == "value"
        assert store.writes == before + 1


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """Written twice over, so that its last blocks hold rows and not the catalogue."""
    folder = tmp_path_factory.mktemp("sound")
    for _ in range(2):
        with Store(folder) as store, store.transaction() as cursor:
            cursor.execute(
                "INSERT INTO daily_bars SELECT 'A', DATE '2020-01-01', hash(n), hash(n + 1), 1, "
                "false FROM range(150000) AS numbers(n)"
            )
    return folder


@pytest.fixture
def path(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "data") / STORE_FILE


@pytest.mark.parametrize("share", [0, 0.0001, 0.5, 0.9, 0.9999])
def test_a_truncated_store_is_left_alone_with_advice_to_restore(path, share):
    os.truncate(path, int(share * path.stat().st_size))
    before = path.read_bytes()
    with pytest.raises(TickspillError, match=r"is damaged .* `tickspill restore"):
        Store(path.parent)
    assert path.read_bytes() == before


def test_an_overwritten_block_is_found_by_the_check_and_remembered(path):
    with Store(path.parent) as store, store.reading() as cursor:
        assert check_store(store)[1] == []
        sql = "SELECT max(block_id) FROM pragma_storage_info('daily_bars')"
        ((block,),) = cursor.execute(sql).fetchall()
    with path.open("r+b") as file:
        file.seek(3 * 4096 + block * 2**18 + 100)
        file.write(b"garbage")
    with Store(path.parent) as store:
        (problem,) = check_store(store)[1]
        assert "daily_bars" in problem and store.damage in problem
        assert "tickspill restore" in store.damage


def test_a_missing_store_beside_an_archive_is_not_replaced(path):
    path.unlink()
    (day := path.parent / "archive/2024-03-18").mkdir(parents=True)
    (day / "A.parquet").touch()
    with pytest.raises(TickspillError, match="is missing, though its archive is there"):
        Store(path.parent)
    assert not path.exists()
