import statistics
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.durations import at, messy_market
from tickspill.core.cleaning import off_market
from tickspill.core.durations.events import EventRules
from tickspill.core.events import DISTANT_PAST, FATES, Trades
from tickspill.core.sessions import sessions_between
from tickspill.core.trades import MINUTE, SECOND, TradeFlag

RULES = st.builds(
    EventRules,
    clean=st.booleans(),
    every_trade=st.booleans(),
    max_gap=st.sampled_from([30 * SECOND, 30 * MINUTE]),
    merge_within=st.sampled_from([0, SECOND, 20 * SECOND]),
) | st.builds(EventRules, threshold=st.sampled_from([1.5, 4.0]))


def run(times, prices, flags=0, calendar="24/7", sizes=1, **rules):
    times = np.array([at(time) if isinstance(time, str) else time for time in times])
    flags, rules = np.full(len(times), flags, np.uint8), EventRules(**rules)
    trades = Trades(times, np.array(prices, float), flags, np.full(len(times), sizes, float))
    sessions = sessions_between(calendar, times[0], times[-1])
    records, tallies = rules.make(
        trades, sessions, rules.blank_tally(), DISTANT_PAST, times[-1] + MINUTE
    )
    return records, dict(zip(FATES, tallies["fates"][-1].tolist(), strict=True))


def events(records):
    """(duration, return size) for each event, and None for each anchor."""
    return [
        None if np.isnan(square) else ((time - since) / SECOND, round(square**0.5, 6))
        for time, since, square, _ in records.tolist()
    ]


def move(before, after):
    return round(abs(1e4 * np.log(after / before)), 6)


def plain_events(times, prices, flags, sessions, rules):
    session = np.zeros(len(times), int) if sessions.always_open else sessions.locate(times)
    kept = np.flatnonzero((session >= 0) & (flags & (15 if rules.clean else 9) == 0))
    if rules.clean:
        kept = kept[~off_market(times[kept], prices[kept])]
    ticks = []
    for i in kept:
        if ticks and session[i] == ticks[-1][0] and times[i] - ticks[-1][1] <= rules.merge_within:
            ticks[-1][2].append(prices[i])
        else:
            ticks.append((session[i], times[i], [prices[i]]))
    found, last = [], None
    for before, (now, time, group) in pairwise([None, *ticks]):
        price = statistics.median_low(group)
        if before is None or before[0] != now or time - before[1] > rules.max_gap:
            found.append(None)
        elif rules.every_trade or (price != last[1] and move(last[1], price) >= rules.threshold):
            found.append(((time - last[0]) / SECOND, move(last[1], price)))
        else:
            continue
        last = time, price
    return found


def test_a_small_case_by_hand():
    seconds, prices = [0, 1, 3, 3, 3, 3, 4, 9], [100, 100, 103, 101, 102, 104, 102, 100]
    times = at("2024-03-04") + np.array(seconds) * SECOND
    records, fates = run(times, prices, clean=False)
    assert events(records) == [None, (3, move(100, 102)), (6, move(102, 100))]
    assert (fates["ticks"], fates["merged"]) == (5, 3)
    every = [None, (1, 0), (2, move(100, 102)), (1, 0), (5, move(102, 100))]
    assert events(run(times, prices, clean=False, every_trade=True)[0]) == every


def test_a_threshold_is_measured_from_the_last_event():
    times = at("2024-03-04") + np.arange(6) * SECOND
    records, _ = run(times, [100, 100.02, 100.04, 100.06, 100.02, 100], threshold=5)
    assert events(records) == [None, (3, move(100, 100.06)), (2, move(100.06, 100))]


def test_rounding_in_a_price_is_no_change():
    records, _ = run(at("2024-03-04") + np.arange(3) * SECOND, [0.3, 0.1 + 0.2, 0.31], clean=False)
    assert events(records) == [None, (2, move(0.3, 0.31))]


def test_midnight_in_an_open_market_is_one_short_duration():
    records, _ = run(["2024-03-04T23:59:59.75", "2024-03-05T00:00:00.25"], [100, 101])
    assert events(records) == [None, (0.5, move(100, 101))]


def test_only_a_silence_longer_than_max_gap_restarts():
    times = ["2024-03-04T10:00", "2024-03-04T10:30", "2024-03-04T11:00", "2024-03-04T11:30:01"]
    assert events(run(times, [100, 100, 101, 102])[0]) == [None, (3600, move(100, 101)), None]


@pytest.mark.parametrize(
    ("calendar", "opens", "closes"),
    [
        ("XNYS", "2024-03-08T14:30", "2024-03-08T21:00"),  # before the clocks go forward
        ("XNYS", "2024-03-11T13:30", "2024-03-11T20:00"),  # and after
        ("XNYS", "2024-11-29T14:30", "2024-11-29T18:00"),  # a half day
        ("XHKG", "2024-03-04T01:30", "2024-03-04T04:00"),  # up to lunch
    ],
)
def test_hours_run_from_the_open_up_to_the_close(calendar, opens, closes):
    times = [at(opens) - 1, at(opens), at(closes) - 1, at(closes)]
    records, fates = run(times, [1, 2, 3, 4], calendar=calendar, max_gap=600 * MINUTE)
    assert records["time"].tolist() == times[1:3]
    assert fates["outside_hours"] == 2


def test_a_holiday_is_outside_hours_and_an_open_restarts():
    times = ["2024-11-27T20:59", "2024-11-28T16:00", "2024-11-29T14:31"]
    records, fates = run(times, [1, 2, 3], calendar="XNYS", max_gap=10_000 * MINUTE)
    assert events(records) == [None, None]
    assert fates["outside_hours"] == 1


@pytest.mark.parametrize(
    ("flag", "standard", "none"),
    [
        (TradeFlag.INVALID, "invalid", "invalid"),
        (TradeFlag.CANCELLED | TradeFlag.IRREGULAR, "invalid", "invalid"),
        (TradeFlag.IRREGULAR, "irregular", "ticks"),
        (TradeFlag.NO_VOLUME, "irregular", "ticks"),
        (TradeFlag.CLOSING, "ticks", "ticks"),
    ],
)
def test_each_flag_is_counted_under_its_rule(flag, standard, none):
    assert run(["2024-03-04"], [1], flag)[1][standard] == 1
    assert run(["2024-03-04"], [1], flag, clean=False)[1][none] == 1


@given(st.integers(0, 999), RULES, st.sampled_from(["24/7", "XNYS", "XHKG"]))
def test_events_agree_with_a_plain_twin(seed, rules, calendar):
    times, prices, flags = messy_market(
        900, "2024-03-04T03:00" if calendar == "XHKG" else "2024-03-04T14:00", seed
    )
    records, fates = run(times, prices, flags, calendar, **vars(rules))
    sessions = sessions_between(calendar, times[0], times[-1])
    assert events(records) == plain_events(times, prices, flags, sessions, rules)
    assert sum(fates.values()) == len(times)


@given(
    st.integers(0, 999),
    RULES | st.builds(EventRules, volume=st.just(7), merge_within=st.sampled_from([0, SECOND])),
)
def test_stretches_with_their_margins_add_up_to_the_whole(seed, rules):
    times, prices, flags = messy_market(900, seed=seed)
    whole, fates = run(times, prices, flags, "XNYS", **vars(rules))
    random = np.random.default_rng(seed)
    order = np.lexsort((random.random(len(times)), times))
    cuts = np.unique([times[0], *random.choice(times, 12), times[-1] + MINUTE]) // MINUTE * MINUTE
    sessions = sessions_between("XNYS", times[0], times[-1])
    parts, tally = [], rules.blank_tally()
    for start, stop in pairwise(cuts.tolist()):
        rows = order[(times >= start - rules.margin) & (times < stop + rules.margin)]
        records, tallies = rules.make(
            Trades(times[rows], prices[rows], flags[rows], np.ones(len(rows))),
            sessions,
            tally,
            start,
            stop,
        )
        parts.append(records)
        tally = np.concatenate([tally, tallies])[-1:]
    assert np.concatenate(parts).tobytes() == whole.tobytes()
    assert tally["fates"][0].tolist() == list(fates.values())


def test_an_event_of_volume_ends_at_the_timestamp_that_fills_it():
    times = at("2024-03-04") + SECOND * np.array([0, 1, 3, 3, 4, 9, 10, 11])
    prices = [100, 100.01, 100.02, 100.02, 100.03, 100.02, 100.01, 100.01]
    # The anchor's size does not count, nor does what an event had to spare, nor a cancel's.
    sizes, flags = [50, 0.1, 0.7, 5, 0.7, 0.1, 9, 0.5], [0, 0, 0, 0, 0, 0, 8, 0]
    records, _ = run(times, prices, flags, sizes=sizes, volume=0.8)
    assert events(records) == [None, (3, move(100, 100.02)), (6, 0)]


def test_a_declared_split_changes_neither_prices_nor_volumes():
    times, prices, flags = messy_market(900)
    after = times >= (moment := int(times[450]) + 1)
    split = {"sizes": np.where(after, 4, 1), "splits": ((moment, 4.0),)}
    for rules in ({}, {"volume": 20}):
        whole, _ = run(times, prices / 4, flags, sizes=4, **rules)
        declared, _ = run(times, np.where(after, prices / 4, prices), flags, **split, **rules)
        assert events(declared) == events(whole)


@pytest.mark.parametrize("every_trade", [False, True])
@pytest.mark.parametrize("wild", [[10], [11], [10, 11], [10, 13], [19], [20], [21]])
def test_a_wild_print_with_no_neighbours_leaves_no_trace(wild, every_trade):
    """Trades are ten minutes apart, and the twenty-first follows a restart."""
    times = (np.arange(40) * 10 + (np.arange(40) >= 20) * 60) * MINUTE
    prices = 100 + np.resize([0, 0.01, 0, 0.02, 0.02], 40)
    spoilt, rules = prices.copy(), {"every_trade": every_trade, "max_gap": 35 * MINUTE}
    spoilt[wild] *= 10
    records, count = EventRules(**rules).without_wild_prices(run(times, spoilt, **rules)[0])
    expected = run(np.delete(times, wild), np.delete(prices, wild), **rules)[0]
    assert (events(records), count) == (events(expected), len(wild))
