"""A damaged archive file costs its own symbol and day, and nothing else."""

from datetime import date

import polars as pl
import pytest

from tests.support.bars import add, at, trades_at
from tests.support.corrections import exports, file_of, import_trades, run_import
from tests.support.files import query
from tickspill.core.errors import TickspillError
from tickspill.core.trades import DAY, HOUR
from tickspill.storage.backup import back_up, restore
from tickspill.storage.corrections.check import check_archive, check_store, write_off
from tickspill.storage.corrections.plan import carry_out
from tickspill.storage.corrections.undo import UndoImport
from tickspill.storage.db.store import Store
from tickspill.storage.export import export_trades
from tickspill.storage.published.queries import query_store
from tickspill.storage.retention import archive_days
from tickspill.storage.totals import read_totals
from tickspill.storage.trades.archive import survey_archive
from tickspill.storage.trades.writing import store_trades

NOON, LOST = at("2024-03-18T16:00"), date(2024, 3, 18)


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "da[t]a*=1") as opened:
        trades = [trades_at(name, [NOON, NOON + DAY], ids=["1", "2"]) for name in "AB"]
        import_trades(opened, pl.concat(trades), calendar="XNYS")
        list(archive_days(opened, NOON + 9 * DAY))
        yield opened


@pytest.fixture
def file(store):
    (path,) = (store.data_dir / "archive" / str(LOST)).glob("A-*")
    return path


def totals(store):
    with store.reading() as cursor:
        return read_totals(cursor)


def write(store, *frames):
    with store.transaction() as cursor:
        return store_trades(store, cursor, pl.concat(frames), None)


def count_all(store):
    (rows,) = query_store(store, "SELECT count(*) FROM all_trades")
    return int(rows.values[0][0]), rows.days_left_out


def test_every_kind_of_damage_is_found_and_a_file_put_back_is_noticed(store, file):
    sound, (other,) = file.read_bytes(), file.parent.glob("B-*")
    flipped = sound[:40] + bytes([sound[40] ^ 1]) + sound[41:]
    for content, at_a_glance in (
        (None, 1),
        (b"", 1),
        (sound[:-9], 1),
        (flipped, 0),
        (other.read_bytes(), 0),
    ):
        file.unlink() if content is None else file.write_bytes(content)
        assert len(survey_archive(store)) == at_a_glance
        assert [(day.symbol, day.day) for day in check_archive(store)[1]] == [("A", LOST)]
        assert totals(store).damage.startswith(f"A on {LOST}: {file} is ")
        file.write_bytes(sound)
        assert not survey_archive(store)
        assert totals(store).damaged_files == 0


def test_only_late_trades_of_the_damaged_day_are_refused_until_it_is_back(store, file, tmp_path):
    aside = file.rename(tmp_path / "aside")
    late = trades_at("A", [NOON, NOON + 1], ids=["1", "late"])
    # The evening is in the same trading day, but in the next file.
    others = (
        trades_at("A", [NOON + 9 * HOUR], ids=["eve"]),
        trades_at("B", [NOON + 1], ids=["late"]),
    )
    counts = write(store, late, *others)
    assert (counts.stored, counts.duplicates) == (2, 0)
    assert counts.refused["trade_id"].to_list() == ["1", "late"]
    assert "is missing" in counts.refused["reason"][0]
    assert totals(store).damaged_files == 1
    bare = file_of(store, trades_at("A", [NOON + DAY + 1, NOON])["symbol", "time", "price", "size"])
    assert [line for line, _ in run_import(store, bare)[1]] == [3]
    aside.rename(file)
    counts = write(store, late)
    assert (counts.stored, counts.duplicates, counts.refused) == (1, 1, None)
    assert totals(store).damaged_files == 0


def test_backups_counts_and_queries_go_on_without_the_day(store, file, tmp_path):
    add(store, trades_at("A", [NOON + 20 * DAY]))
    assert (totals(store).trades, count_all(store)) == (5, (5, 0))
    file.unlink()
    assert count_all(store) == (4, 1)
    assert [day.symbol for day in back_up(store, tmp_path / "backup")] == ["A"]
    restored = restore(tmp_path / "backup", tmp_path / "restored")
    assert (restored.trades, restored.damaged_files) == (5, 1)
    assert len(list(export_trades(store, "A", date(2024, 3, 19), None))) == 2
    with pytest.raises(TickspillError, match=f"A on {LOST}.*--write-off"):
        list(export_trades(store, "A", None, None))


def test_a_day_that_is_written_off_keeps_its_bars_and_takes_trades_again(store, file):
    bars = exports(store)["A", "5m"]
    file.write_bytes(b"garbage")
    with pytest.raises(TickspillError, match="--write-off"):
        carry_out(store, UndoImport(1))
    assert write_off(store, [("A", LOST), ("B", LOST)]) == 1
    assert file.with_suffix(".damaged").read_bytes() == b"garbage"
    assert (totals(store).trades, totals(store).damaged_files) == (3, 0)
    assert exports(store)["A", "5m"] == bars
    assert write(store, trades_at("A", [NOON], ids=["1"])).stored == 1


def test_the_check_recounts_the_trades(store):
    add(store, trades_at("A", [NOON + 20 * DAY]))
    assert check_store(store)[1] == []
    with store.transaction() as cursor:
        cursor.execute("DELETE FROM trades WHERE symbol = 'A'")
    (problem,) = check_store(store)[1]
    assert problem.startswith("A has 0 trades on 2024-04-07, but 1 were stored")
    assert query(store, "SELECT count(*) FROM archived_days") == [(4,)]
