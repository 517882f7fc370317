"""Each model's events, from stored data through its source and job, as a daemon gets them."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from tests.support.bars import at, daily, store_intraday_bars
from tests.support.durations import add_trades
from tests.support.events import daemons_fit, target_in
from tests.support.lead_lag import pair_trades
from tests.support.price_delay import delayed_bars
from tickspill.service.models.activity.bursts import fewest_for_a_market
from tickspill.service.models.price_delay.changes import compare_weeks
from tickspill.storage.bars.daily import store_daily_bars

BARS = pl.concat(daily(symbol, 420, seed) for seed, symbol in enumerate("ABCDE"))
DATES = BARS["date"].unique().sort()


def scaled(bars, column, factor, symbols, rows):
    chosen = pl.col("symbol").is_in(list(symbols)) & pl.col("date").is_in(DATES[rows].to_list())
    return bars.with_columns(
        pl.when(chosen).then(pl.col(column) * factor).otherwise(column).alias(column)
    )


def events_through(store, bars, day, target):
    store_daily_bars(store, bars.filter(pl.col("date") <= DATES[day]), None)
    return daemons_fit(store, target)


def row_of(event):
    return DATES.index_of(event.public()["time"].date())


def test_bursts_of_three_symbols_in_one_bar_are_one_event(store):
    bars = BARS
    for symbols, row in (("A", 390), ("B", 403), ("ACD", 410), ("E", 419)):
        bars = scaled(bars, "volume", 30, symbols, [row])
    target = target_in({"activity": [{}]})
    assert events_through(store, bars, 400, target) == []
    events = events_through(store, bars, 419, target)
    assert [(row_of(event), event.kind, event.symbol) for event in events] == [
        (403, "burst", "B"),
        (410, "market_burst", None),
        (419, "burst", "E"),
    ]
    volume = bars.filter(symbol="B")["volume"][403]
    assert events[0].value == pytest.approx(volume) and 2e6 < events[0].expected < 5e6
    assert sorted(set(events[1].sentence.partition(": ")[2]) & set("ABCDE")) == list("ACD")
    assert daemons_fit(store, target) == []


def test_a_large_market_needs_more_bursts_than_chance_gives():
    assert [fewest_for_a_market(tests) for tests in (5, 40, 4000)] == [3, 3, 12]


def test_a_loss_is_held_to_the_record_and_a_skipped_bar_is_judged_too(store):
    bars = BARS
    for symbol, row in (("A", 401), ("B", 404)):
        bars = scaled(bars, "close", 0.8, symbol, slice(row, None))
    target = target_in({"risk": [{"symbols": ["A", "B"]}]})
    assert events_through(store, bars, 400, target) == []
    with store.reading() as cursor:
        sql = "SELECT estimate FROM latest_forecasts WHERE symbol = 'A' AND name = 'loss_99'"
        (published,) = cursor.execute(sql).fetchone()
    events = events_through(store, bars, 405, target)
    assert [(row_of(event), event.symbol) for event in events] == [
        (401, "A"),
        (401, None),
        (404, "B"),
        (404, None),
    ]
    before, after = bars.filter(symbol="A")["close"][400:402]
    assert (events[0].value, events[0].expected) == pytest.approx(
        (100 * (1 - after / before), published)
    )
    assert 1.5 < events[2].expected < 4  # the crash did not widen its own limit


def test_a_lead_starts_and_ends_even_where_a_large_scan_no_longer_lists_it(store):
    random, names = np.random.default_rng(0), [f"S{n}" for n in range(42)]
    logs = random.normal(0, 0.3, (420, len(names)))
    logs[1:210, 1] += 1.5 * logs[:209, 0]
    bars = pl.concat(
        daily(name, 420).with_columns(volume=1e6 * np.exp(own))
        for name, own in zip(names, logs.T, strict=True)
    )
    target = target_in({"leads": [{"window": 200}]})
    (start,) = events_through(store, bars, 209, target)
    assert (start.kind, start.symbol) == ("finding_started", "S0")
    assert start.sentence.startswith("S0 now leads S1")
    assert events_through(store, bars, 215, target) == []
    (end,) = events_through(store, bars, 419, target)
    assert (end.kind, end.finding, end.value > 0.2) == ("finding_ended", start.finding, True)


def test_a_price_lead_that_turns_round_ends_and_another_starts(store):
    target = target_in({"lead_lag": [{"symbols": ["A", "B"], "max_lag": 10, "window": "2h"}]})
    add_trades(store, pair_trades("AB"))
    (start,) = daemons_fit(store, target)
    assert start.sentence.startswith("The price of A now moves 2")
    later = pl.col("time") + pl.duration(days=3)
    add_trades(store, pair_trades("BA").with_columns(later))
    found = [(event.kind, event.symbol) for event in daemons_fit(store, target)]
    assert found == [("finding_ended", "A"), ("finding_started", "B")]


def test_a_weeks_delay_is_compared_with_the_week_before_once_it_has_ended(store):
    steady, target = dict.fromkeys("ABCDEFGHIJ", 0), target_in({"price_delay": [{}]})

    def events_after(delays, first, days):
        bars = delayed_bars(delays, days, first=first, seed=days)
        store_intraday_bars(store, bars, "1m", "24/7")
        return [event for event in daemons_fit(store, target) if event.symbol == "A"]

    assert events_after(steady, "2024-03-04", 7) == []
    assert events_after(steady | {"A": 15}, "2024-03-11", 6) == []
    (event,) = events_after(steady | {"A": 15}, "2024-03-17", 2)
    assert (event.kind, event.time) == ("delay_changed", at("2024-03-18"))
    assert (event.expected, event.value) == pytest.approx((0, 15), abs=2)
    assert events_after(steady, "2024-03-19", 1) == []


def test_weeks_are_compared_by_welchs_test_of_the_days_that_they_have():
    before, after = np.random.default_rng(0).normal(size=(2, 7, 3)) * [[[1]], [[3]]]
    before[5:, 1] = after[3:, 2] = np.nan
    expected = stats.ttest_ind(before, after, equal_var=False, nan_policy="omit").pvalue
    np.testing.assert_allclose(compare_weeks(before, after)[2], [*expected[:2], np.nan])
