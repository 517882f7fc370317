from statistics import median_low

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.bars import at, trades_at
from tickspill.core.bars.minutes import minute_bars
from tickspill.core.trades import MINUTE, SECOND, TradeFlag

START = at("2024-03-04T15:00")

rows = st.lists(
    st.tuples(
        st.sampled_from("AB"),
        st.integers(0, 12).map(lambda step: START + step * 15 * SECOND),
        st.sampled_from([100.0, 100.01, 100.02]),
        st.sampled_from([0.0, 0.1, 0.2, 0.7, 1e9]),
        st.sampled_from([0, 0, 0, 1, 2, 6, 8]),
    ),
    min_size=1,
    max_size=40,
)


def frame_of(trades):
    names, *columns = zip(*trades, strict=True)
    return trades_at("", *columns).with_columns(symbol=pl.Series(names))


@given(rows, st.randoms())
def test_bars_match_a_plain_loop_and_ignore_order(trades, random):
    bars = minute_bars(frame_of(trades))
    assert bars.equals(minute_bars(frame_of(random.sample(trades, len(trades)))))
    assert bars.height == len({(name, time // MINUTE) for name, time, *_ in trades})
    for bar in bars.with_columns(pl.col("minute").to_physical()).iter_rows(named=True):
        own = [t for t in trades if t[0] == bar["symbol"] and 0 <= t[1] - bar["minute"] < MINUTE]
        assert bar["volume"] == pytest.approx(sum(t[3] for t in own if t[4] in (0, 2)), rel=1e-12)
        assert bar["reports"] == len(own) + sum(t[4] == 8 for t in own)
        regular = [t for t in own if t[4] == 0]
        for name, pick in (("open", min), ("close", max)):
            time = pick((t[1] for t in regular), default=None)
            prices = [t[2] for t in regular if t[1] == time]
            assert bar[name] == (median_low(prices) if prices else None)


def test_a_block_print_off_the_market_adds_volume_but_sets_no_price():
    times = START + np.arange(120) * SECOND
    prices, sizes = 100 + 0.01 * (np.arange(120) % 2), np.ones(120)
    prices[59], sizes[59] = 93.0, 50_000
    bars = minute_bars(trades_at("A", times, prices, sizes))
    assert bars["close"].to_list() == [100.0, 100.01]
    assert bars["volume"].to_list() == [50_059, 60]


def test_a_jump_that_lasts_sets_the_close():
    prices = np.where(np.arange(120) < 59, 100, 93) + 0.01 * (np.arange(120) % 2)
    bars = minute_bars(trades_at("A", START + np.arange(120) * SECOND, prices))
    assert bars["close"][0] == 93.01


def test_the_largest_closing_print_is_the_auction():
    closing = int(TradeFlag.CLOSING)
    trades = trades_at(
        "A",
        START + np.arange(4),
        [100, 100.1, 100.05, 100],
        [5, 900, 40, 7],
        [0, closing, closing, 0],
    )
    bar = minute_bars(trades).row(0, named=True)
    assert (bar["auction_price"], bar["auction_volume"], bar["volume"]) == (100.1, 940, 952)
