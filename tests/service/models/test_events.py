"""Each model's events, from stored data through its source and job, as a daemon gets them."""

import numpy as np
import polars as pl
import pytest

from tests.support.bars import daily
from tests.support.events import daemons_fit, target_in
from tickspill.service.models.activity.bursts import fewest_for_a_market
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
