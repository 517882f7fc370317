import polars as pl
import pytest

from tests.support.bars import market, store_intraday_bars, summed_up
from tickspill.storage.bars.daily import BarCounts
from tickspill.storage.change_log import changed_symbols, current_revision
from tickspill.storage.db.frames import read_frame
from tickspill.storage.db.store import Store

WEEK = "2024-03-04", "2024-03-08"


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def test_only_a_changed_bar_is_replaced_and_only_at_its_own_size(store):
    bars = summed_up(pl.concat([market("A", *WEEK), market("B", *WEEK)]), "5m")
    assert store_intraday_bars(store, bars, "5m", "XNYS") == BarCounts(780, 0, 0)
    assert store_intraday_bars(store, bars.head(2), "1m", None) == BarCounts(2, 0, 0)
    with store.reading() as cursor:
        revision = current_revision(cursor)
    mended = bars.head(2).with_columns(open=pl.Series([None, 7.0]))
    counts = store_intraday_bars(store, pl.concat([bars, mended]), "5m", None)
    assert counts == BarCounts(0, 2, 780)
    with store.reading() as cursor:
        assert changed_symbols(cursor, revision).keys() == {"A"}
        stored = read_frame(cursor, "FROM intraday_bars ORDER BY minutes, symbol, time")
    assert stored.select(bars.columns).equals(pl.concat([bars.head(2), mended, bars.slice(2)]))
