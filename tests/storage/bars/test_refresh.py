from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

from tests.support.bars import add, at, between, cancel, market, stored_minutes, trades_at
from tickspill.core.bars.minutes import minute_bars
from tickspill.core.trades import DAY, HOUR, SECOND
from tickspill.storage.bars import refresh
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.db.frames import read_frame
from tickspill.storage.db.store import Store


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def rough_trades(symbol, seed):
    """Ties, wild prints and fractional sizes, around midnight and again months later."""
    random = np.random.default_rng(seed)
    times = at("2024-03-04T23:00") + random.integers(0, 2 * HOUR // SECOND, 900) * SECOND
    times[:100] += 90 * DAY
    prices = 100 + 0.01 * random.integers(0, 3, 900) + 9 * (random.random(900) < 0.1)
    return trades_at(symbol, times, prices, random.random(900), 2 * (random.random(900) < 0.1))


@pytest.mark.parametrize("batch_trades", [400_000, 150])
def test_bars_depend_only_on_the_set_of_trades(store, monkeypatch, batch_trades):
    monkeypatch.setattr(refresh, "BATCH_TRADES", batch_trades)
    trades = pl.concat([rough_trades("A", 1), rough_trades("B", 2)])
    shuffled = trades.sample(fraction=1, shuffle=True, seed=0)
    for part in [*shuffled[:1790].iter_slices(900), *shuffled[1790:].iter_slices(2)]:
        add(store, part)
        refresh_bars(store)
    assert stored_minutes(store).equals(minute_bars(trades))


def test_a_later_trade_can_show_that_a_close_was_no_stray_print(store):
    times = at("2024-03-04T15:00") + np.arange(90) * SECOND
    trades = trades_at(
        "A", times, np.where(np.arange(90) < 59, 100, 93) + 0.01 * (np.arange(90) % 2)
    )
    add(store, trades[:60])
    refresh_bars(store)
    assert stored_minutes(store)["close"][0] == 100
    add(store, trades[60:])
    refresh_bars(store)
    assert stored_minutes(store)["close"][0] == 93.01


def test_a_late_trade_and_its_cancel_rebuild_only_their_surroundings(store, monkeypatch):
    add(store, market("A", "2024-03-04", "2024-03-08"), market("B", "2024-03-04", "2024-03-08"))
    refresh_bars(store)
    before, read = stored_minutes(store), []
    monkeypatch.setattr(refresh, "minute_bars", lambda t: read.append(len(t)) or minute_bars(t))
    late = trades_at("A", ["2024-03-05T15:00:30"], sizes=1e6, flags=2, ids=["x"])
    add(store, late)
    refresh_bars(store)
    assert (stored_minutes(store)["volume"] - before["volume"]).sum() == pytest.approx(1e6)
    cancel(store, late)
    refresh_bars(store)
    refresh_bars(store)
    assert stored_minutes(store).drop("reports").equals(before.drop("reports"))
    assert read == [40, 40]  # thirteen minutes of one symbol, and the late trade


def test_only_the_symbols_asked_for_are_built(store):
    add(store, trades_at("A", ["2024-03-04T15:00"]), trades_at("B", ["2024-03-04T15:00"]))
    refresh_bars(store, ["B", "unknown"])
    assert stored_minutes(store)["symbol"].to_list() == ["B"]
    refresh_bars(store)
    assert stored_minutes(store)["symbol"].to_list() == ["A", "B"]


def test_bars_outlive_their_trades(store):
    trades = market("A", "2024-03-04", "2024-03-05", "24/7")
    add(store, trades, calendar="24/7")
    refresh_bars(store)
    with store.transaction() as cursor:
        cursor.execute("DELETE FROM trades WHERE time < '2024-03-05'")
        cursor.execute("DELETE FROM trade_spans WHERE hour < '2024-03-05'")
    late = between(trades, "2024-03-05", "2024-03-05T00:00:20")
    add(store, late, calendar="24/7")
    refresh_bars(store)
    assert stored_minutes(store).equals(minute_bars(pl.concat([trades, late])))


def test_threads_may_refresh_while_trades_arrive(store):
    trades = market("A", "2024-03-04", "2024-03-04")

    def feed(part):
        add(store, part)
        refresh_bars(store)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(feed, [trades.gather_every(9, offset) for offset in range(9)]))
    with store.reading() as cursor:
        assert stored_minutes(store).equals(minute_bars(read_frame(cursor, "FROM trades")))


def test_a_watermark_puts_off_only_the_trades_of_a_minute_that_is_built_and_still_open(store):
    def trades(**times):
        return [trades_at(name, [f"2024-03-04T15:{time}"]) for name, time in times.items()]

    def reports():
        return dict(stored_minutes(store).group_by("symbol").agg(pl.sum("reports")).rows())

    add(store, *trades(OPEN="01:01", LATE="01:01", ON="01:01", BEHIND="00:30"))
    refresh_bars(store)
    add(store, *trades(OPEN="01:05", LATE="00:59", ON="02:00", BEHIND="00:40", NEW="01:05"))
    refresh_bars(store, watermark=at("2024-03-04T15:01:59"))
    assert reports() == {"OPEN": 1, "LATE": 2, "ON": 2, "BEHIND": 2, "NEW": 1}
    refresh_bars(store, watermark=at("2024-03-04T15:02"))
    assert reports()["OPEN"] == 2
