import random
import uuid

import numpy as np
import polars as pl
import pytest

from tests.support.feeds import live, query
from tickspill.core.trades import DAY, HOUR, SECOND, TRADE_SCHEMA
from tickspill.storage.backup import back_up, restore
from tickspill.storage.corrections.plan import carry_out
from tickspill.storage.corrections.rename import RenameSymbol
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.retention import archive_days
from tickspill.storage.trades import id_index, lookup
from tickspill.storage.trades.id_index import SortedRuns
from tickspill.storage.trades.writing import Stored, store_trades

MORNING = 1_741_046_400 * SECOND + 3 * HOUR
MIDNIGHT = 1_741_046_400 * SECOND  # UTC, on 4 March 2025
NOON = MIDNIGHT + 17 * HOUR  # in New York


@pytest.fixture(autouse=True)
def small_runs(monkeypatch):
    monkeypatch.setattr(id_index, "_MOST_IN_MEMORY", 64)


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def batch(number, symbol="BTC", size=50):
    draw = random.Random(f"{symbol} {number}")
    return [
        {"symbol": symbol, "price": 60.0, "size": 1.0, "flags": 0}
        | {"time": MORNING + (number * size + n) * 20 * SECOND}
        | {"trade_id": str(uuid.UUID(int=draw.getrandbits(128)))}
        for n in range(size)
    ]


def write_ids(store, rows):
    with store.transaction() as cursor:
        return store_trades(store, cursor, pl.DataFrame(rows, TRADE_SCHEMA), "24/7")


def test_the_runs_hold_what_was_added_and_nothing_else_and_leave_no_file(tmp_path):
    draw, runs = np.random.default_rng(0), SortedRuns()
    hashes = np.append(draw.integers(1, 2**64 - 1, 3000, np.uint64), np.uint64([0, 2**64 - 1]))
    draw.shuffle(hashes)
    added = 0
    for part in np.split(hashes, np.sort(draw.integers(0, len(hashes), 40))):
        runs.add(part, tmp_path)
        added += len(part)
        assert runs.holds(hashes).tolist() == [True] * added + [False] * (len(hashes) - added)
    assert list(tmp_path.iterdir()) == []


def test_the_day_is_searched_once_however_many_commits_follow(store, monkeypatch):
    searches, find = [], lookup.find_stored

    def watch(cursor, rows, *, whole_day):
        searches.append(whole_day)
        return find(cursor, rows, whole_day=whole_day)

    monkeypatch.setattr(lookup, "find_stored", watch)
    for number in range(8):
        assert write_ids(store, batch(number)) == Stored(50)
    assert searches == [False, True]


def test_repeats_and_conflicts_are_found_whenever_the_first_was_stored(store):
    for number in range(6):
        write_ids(store, batch(number) + batch(number, "ETH"))
    for number in range(6):
        assert write_ids(store, batch(number) + batch(6 + number)) == Stored(50, 50)
        other = batch(number, "ETH")[7] | {"time": MORNING + 20 * HOUR}
        assert "already names another trade" in write_ids(store, [other]).refused["reason"][0]
    assert query(store, "SELECT count(*) FROM trades") == [(900,)]


def test_a_day_that_was_archived_meanwhile_is_not_taken_for_empty(store):
    for number in range(2):
        write_ids(store, batch(number))
    list(archive_days(store, MORNING - 3 * HOUR + DAY))
    assert query(store, "SELECT count(*) FROM trades") == [(0,)]
    write_ids(store, batch(0, "ETH"))
    assert write_ids(store, batch(1)) == Stored(0, 50)


def test_trades_that_a_rename_brought_are_known(store):
    for number in range(4):
        write_ids(store, batch(number) + batch(10 + number, "XBT"))
    carry_out(store, RenameSymbol("XBT", "BTC"))
    assert write_ids(store, [row | {"symbol": "BTC"} for row in batch(12, "XBT")]) == Stored(0, 50)


def test_a_full_disk_fails_the_write_and_the_retry_doubles_nothing(store, monkeypatch):
    def full(**_):
        raise OSError(28, "No space left on device")

    for number in range(2):
        write_ids(store, batch(number))
    with monkeypatch.context() as patched:
        patched.setattr(id_index.tempfile, "TemporaryFile", full)
        with pytest.raises(StoreUnavailableError, match=r"hashes of ids .* No space left"):
            write_ids(store, batch(2))
    assert write_ids(store, batch(0) + batch(1) + batch(2)) == Stored(50, 100)


@pytest.fixture(autouse=True)
def save_every_ten_rows(monkeypatch):
    monkeypatch.setattr(id_index, "_SAVE_EVERY", 10)


@pytest.fixture
def scanned(monkeypatch):
    """The stretches that were scanned for their ids, in seconds after noon."""
    seen, scan = [], id_index.scan_hours

    def watch(cursor, sql, wanted, hours):
        seen.extend(hours.select((pl.all().cast(pl.Int64) - NOON) // SECOND).rows())
        return scan(cursor, sql, wanted, hours)

    monkeypatch.setattr(id_index, "scan_hours", watch)
    return seen


def numbered(numbers, symbol="KO", start=NOON):
    plain = {"symbol": symbol, "price": 60.0, "size": 1.0, "flags": 0}
    return [{**plain, "time": start + n * SECOND, "trade_id": str(n)} for n in numbers]


def write(store, rows, calendar="XNYS"):
    with store.transaction() as cursor:
        return store_trades(store, cursor, pl.DataFrame(rows, TRADE_SCHEMA), calendar)


def test_a_start_scans_only_what_came_after_the_last_save(tmp_path, scanned):
    with Store(tmp_path) as store:
        write(store, numbered(range(10, 30)))
        write(store, numbered(range(30, 33)))
    with Store(tmp_path) as store:
        assert write(store, numbered([10, 32, 33])) == Stored(1, 2)
    assert scanned == [(30, 32)]
    with Store(tmp_path) as store:
        assert write(store, numbered([10, 33, 34])) == Stored(1, 2)
    assert scanned == [(30, 32)]


def test_a_quiet_symbol_keeps_its_bounds_until_its_day_is_over(tmp_path, scanned):
    with Store(tmp_path) as store:
        write(store, numbered(range(10), "PEP"))
    with Store(tmp_path) as store:
        write(store, numbered(range(10, 20)))
        write(store, numbered(range(20, 30)))
        assert write(store, numbered([5], "PEP")) == Stored(0, 1)
        saved = "SELECT symbol, low, high FROM id_ranges ORDER BY ALL"
        assert query(store, saved) == [("KO", "10", "29"), ("PEP", "0", "9")]
        assert scanned == []
        for first in (40, 50):
            write(store, numbered(range(first, first + 10), start=NOON + DAY))
        assert query(store, saved) == [("KO", "40", "59")]
    with Store(tmp_path) as store:
        assert write(store, numbered([5], "PEP")) == Stored(0, 1)


def test_bounds_saved_for_a_short_day_do_not_stand_for_a_full_one(tmp_path):
    clocks_change = MIDNIGHT + 26 * DAY  # London's day begins with UTC's, and ends an hour sooner
    late = numbered([99], start=clocks_change + 23 * HOUR)
    with Store(tmp_path) as store:
        write(store, numbered(range(10, 30), start=clocks_change) + late, "XLON")
    with Store(tmp_path) as store:
        assert write(store, late, "24/7") == Stored(0, 1)


def test_a_restored_backup_knows_the_trades_stored_since_its_bounds(tmp_path):
    with Store(tmp_path / "data") as store:
        write(store, numbered(range(10, 30)))
        back_up(store, tmp_path / "backup")
    restore(tmp_path / "backup", tmp_path / "restored")
    for expected in (Stored(1), Stored(0, 1)):
        with Store(tmp_path / "restored") as store:
            assert write(store, numbered([30])) == expected


@pytest.mark.parametrize("seed", range(3))
def test_no_repeat_slips_past_restarts_rollbacks_archiving_or_a_new_calendar(
    tmp_path, monkeypatch, seed
):
    monkeypatch.setattr(id_index, "_MAX_RANGES", 12)
    draw, sent, kept = random.Random(seed), [], []
    for _ in range(8):
        with Store(tmp_path) as store:
            for _ in range(4):
                calendar = draw.choice(["XNYS", "XNYS", "24/7"])
                number, start = 100 + len(sent), MIDNIGHT + draw.randrange(60) * HOUR
                rows = numbered(range(number, number + 3), draw.choice("AB"), start)
                sent += rows
                rows += draw.sample(sent, min(4, len(sent)))
                if draw.random() < 0.2:
                    with pytest.raises(KeyError), store.transaction() as cursor:
                        store_trades(store, cursor, pl.DataFrame(rows, TRADE_SCHEMA), calendar)
                        raise KeyError
                    continue
                new = [row for n, row in enumerate(rows) if row not in kept + rows[:n]]
                kept += new
                assert write(store, rows, calendar) == Stored(len(new), len(rows) - len(new))
            if draw.random() < 0.3:
                list(archive_days(store, MIDNIGHT + DAY))
    with Store(tmp_path) as store:
        assert write(store, kept) == Stored(0, len(kept))
        assert len(live(store)) == len(kept) > 50
