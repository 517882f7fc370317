"""What all corrections share: fits are withdrawn, a kill is harmless, a cluster refuses."""

import shutil
import time
from contextlib import contextmanager

import pytest

from tests.support.bars import add, at, trades_at
from tests.support.corrections import exports, import_trades
from tests.support.files import query
from tests.support.records import fit_record
from tests.support.service import published
from tickspill.core.errors import TickspillError
from tickspill.core.trades import DAY
from tickspill.storage.corrections.delete import DeleteSymbol, DeleteTarget, DeleteTrades
from tickspill.storage.corrections.plan import carry_out, describe
from tickspill.storage.corrections.rename import RenameSymbol
from tickspill.storage.corrections.undo import UndoImport
from tickspill.storage.db.properties import note_cluster, write_property
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import record_fits
from tickspill.storage.published.writer import publish
from tickspill.storage.retention import archive_days

NOON = at("2024-03-18T16:00")


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "data") as opened:
        add(opened, *(trades_at(name, [NOON, NOON + DAY], ids=["1", "2"]) for name in "AB"))
        yield opened


def fit(target, first=NOON, last=NOON + DAY):
    symbols = tuple(target.split(","))
    return fit_record(
        time.time_ns() // 1000, target, symbols=symbols, window_start=first, window_end=last
    )


def test_an_undo_withdraws_just_the_fits_that_can_have_read_the_import(store):
    earlier = fit("A")
    wrong = import_trades(store, trades_at("A", [NOON + 1]))
    spoiled, elsewhere, latest = (
        fit("A"),
        *(fit("A", NOON + 9 * DAY, NOON + 10 * DAY) for _ in "12"),
    )
    group, other, running = fit("B,A"), fit("B"), fit("A")
    record_fits(store, [earlier, spoiled, elsewhere, latest, group, other])
    assert describe(store, UndoImport(wrong))[0][-1].startswith("withdraw 3 fits of ")
    assert carry_out(store, UndoImport(wrong)) == 3
    record_fits(store, [running])
    kept = [(kept.fit_id,) for kept in (earlier, elsewhere, other)]
    assert query(store, "SELECT fit_id FROM fits ORDER BY ALL") == kept
    assert query(store, "SELECT target FROM warm_states") == [("B",)]
    assert published(store.data_dir, "SELECT target FROM latest_fits") == [("B",)]
    record_fits(store, [fit("A")])
    assert len(query(store, "FROM latest_fits")) == 2


def test_deleting_a_target_leaves_its_data_and_other_targets(store):
    record_fits(store, [fit("A"), fit("A"), fit("A,B")])
    assert describe(store, DeleteTarget("A", "no such model")) == ([], [])
    assert carry_out(store, DeleteTarget("A")) == 2
    assert published(store.data_dir, "SELECT target FROM fits") == [("A,B",)]
    assert len(query(store, "FROM trades")) == 4


def test_a_deleted_symbol_leaves_no_file_and_its_ids_are_free_again(store):
    list(archive_days(store, NOON + 9 * DAY))
    for name in "AB":
        carry_out(store, DeleteSymbol(name))
    assert not list((store.data_dir / "archive").iterdir())
    add(store, trades_at("A", [NOON], 7.0, ids=["1"]))
    assert query(store, "SELECT price FROM trades") == [(7,)]


def test_a_renamed_trade_is_known_under_its_new_name(store):
    add(store, trades_at("C", [NOON + 10**12], ids=["7"]))
    carry_out(store, RenameSymbol("A", "C"))
    add(store, trades_at("C", [NOON, NOON + 10**12], ids=["1", "7"]))
    assert query(store, "SELECT count(*) FROM trades WHERE symbol = 'C'") == [(3,)]


def test_what_a_feed_sent_after_a_rename_joins_the_rest(store):
    """The later trades share a minute with the earlier ones, and one even comes between them."""
    add(store, trades_at("A", [NOON + DAY + 9], ids=["4"]))
    carry_out(store, RenameSymbol("A", "C"))
    add(store, trades_at("A", [NOON + DAY + 5, NOON + DAY + 20], ids=["3", "5"]))
    carry_out(store, RenameSymbol("A", "C"))
    assert query(store, "SELECT volume FROM minute_bars WHERE symbol = 'C' ORDER BY minute") == [
        (1,),
        (4,),
    ]


def test_a_join_that_could_double_trades_names_just_their_minutes(store):
    list(archive_days(store, NOON + 9 * DAY))
    add(store, trades_at("C", [NOON - 10**12, NOON], ids=["0", "1"]))
    record_fits(store, [fit("A")])
    with pytest.raises(TickspillError, match="--from 2024-03-18T16:00 --to 2024-03-18T16:00"):
        carry_out(store, RenameSymbol("A", "C"))
    assert query(store, "SELECT target FROM latest_fits") == [("A",)]


def test_a_kill_at_any_commit_leaves_the_data_old_or_new_and_no_stale_fit(store, tmp_path):
    """A copy of the folder after each commit is what a kill then would leave."""
    list(archive_days(store, NOON // DAY * DAY + DAY))
    record_fits(store, [fit("A")])
    publish(store)
    before, copies, transaction = exports(store, ["1d"]), [], store.transaction

    @contextmanager
    def copying():
        with transaction() as cursor:
            yield cursor
        copies.append(shutil.copytree(store.data_dir, tmp_path / str(len(copies))))

    store.transaction = copying
    carry_out(store, DeleteTrades("A", (NOON, NOON + 60 * 10**9)))
    del store.transaction
    after, corrected = exports(store, ["1d"]), []
    for folder in copies:
        with Store(folder) as survivor:
            found = exports(survivor, ["1d"])
        assert found in (before, after)
        assert found == before or not published(folder, "FROM latest_fits")
        corrected.append(found == after)
    assert corrected == sorted(corrected) and not corrected[0] and corrected[-1]


def test_a_store_is_refused_while_it_belongs_to_a_cluster(store):
    with store.transaction() as cursor:
        write_property(cursor, "followed bars", "7")  # all that the first release left
    for _ in range(2):
        with pytest.raises(TickspillError, match="belongs to a cluster"):
            carry_out(store, DeleteSymbol("A"))
        note_cluster(store, enabled=True)
    note_cluster(store, enabled=False)
    carry_out(store, DeleteSymbol("A"))
    assert query(store, "SELECT symbol FROM symbols") == [("B",)]
