import numpy as np
import polars as pl
import pytest

from tests.support.bars import add, at, stored_minutes, trades_at
from tickspill.core.trades import HOUR
from tickspill.storage import change_log
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.change_log import Compaction, changed_symbols, current_revision, read_spans
from tickspill.storage.db.frames import read_value
from tickspill.storage.db.store import Store

START, SYMBOLS = at("2024-03-04T00:00"), ["A", "B"]


@pytest.fixture
def twins(tmp_path, monkeypatch):
    """Two stores, of which a test compacts the first. An hour has four turns."""
    monkeypatch.setattr(change_log, "_TURNS_PER_HOUR", 4)
    with Store(tmp_path / "compacted") as compacted, Store(tmp_path / "plain") as plain:
        yield compacted, plain


def trade_in(stores, random):
    times = START + random.integers(0, 2 * HOUR, 3)
    trades = trades_at(str(random.choice(SYMBOLS)), times, 100 + random.normal(0, 0.01, 3))
    for store in stores:
        add(store, trades, calendar="24/7")


def spans(store, after=0):
    with store.reading() as cursor:
        return read_spans(cursor, SYMBOLS, after)


def rows(store):
    with store.reading() as cursor:
        return read_value(cursor, "SELECT count(*) FROM trade_spans")


def test_counts_and_bars_stay_while_the_log_shrinks(twins):
    compacted, plain = twins
    random, turns = np.random.default_rng(0), Compaction(compacted)
    for minute in range(20):
        trade_in(twins, random)
        trade_in(twins, random)
        turns.each_minute()
        if minute % 7 == 0:
            refresh_bars(compacted, SYMBOLS)
    # Building bars takes revision numbers too.
    assert spans(compacted).drop("revision").equals(spans(plain).drop("revision"))
    assert spans(compacted)["trades"].sum() == 120
    assert rows(compacted) < 0.6 * rows(plain)
    for store in twins:
        refresh_bars(store, SYMBOLS)
    assert stored_minutes(compacted).height > 50
    assert stored_minutes(compacted).equals(stored_minutes(plain))


def test_a_reader_at_any_revision_misses_no_change(twins):
    compacted, plain = twins
    random, turns = np.random.default_rng(1), Compaction(compacted)
    for _ in range(14):
        trade_in(twins, random)
        turns.each_minute()
    with compacted.reading() as cursor, plain.reading() as plain_cursor:
        last = current_revision(cursor)
        assert last == current_revision(plain_cursor)
        for seen in range(last + 1):
            assert (
                changed_symbols(cursor, seen).keys() == changed_symbols(plain_cursor, seen).keys()
            )
    for seen in range(last):
        both = spans(plain, seen).join(spans(compacted, seen), ["symbol", "hour"], how="left")
        encloses = (pl.col("first_time_right") <= pl.col("first_time")) & (
            pl.col("last_time_right") >= pl.col("last_time")
        )
        assert both.select(encloses.fill_null(False).all()).item()
    assert spans(compacted, last - 1).equals(spans(plain, last - 1))


def test_a_restart_merges_what_the_last_run_left(twins):
    compacted, _ = twins
    random = np.random.default_rng(2)
    for _ in range(10):
        trade_in([compacted], random)
    before, turns = spans(compacted), Compaction(compacted)
    turns.each_minute()
    assert rows(compacted) >= 10
    turns.each_minute()
    assert rows(compacted) == before.height == 4
    assert spans(compacted).equals(before)
