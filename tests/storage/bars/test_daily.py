import polars as pl

from tests.support.bars import bars_of, daily
from tickspill.storage.bars.daily import BarCounts, store_daily_bars
from tickspill.storage.change_log import changed_symbols, current_revision
from tickspill.storage.db.store import Store


def test_importing_again_changes_nothing_and_a_new_value_replaces_the_old(tmp_path):
    bars = pl.concat([daily("A", 10), daily("B", 10)])
    with Store(tmp_path) as store:
        assert store_daily_bars(store, bars, None) == BarCounts(20, 0, 0)
        with store.reading() as cursor:
            revision = current_revision(cursor)
        assert store_daily_bars(store, bars, None) == BarCounts(0, 0, 20)
        revised = pl.concat([bars, bars.head(1).with_columns(close=7.0)])
        assert store_daily_bars(store, revised, None) == BarCounts(0, 1, 20)
        with store.reading() as cursor:
            assert changed_symbols(cursor, revision).keys() == {"A"}
        assert bars_of(store, "A")["close"].to_list() == [7.0, *bars["close"][1:10]]
