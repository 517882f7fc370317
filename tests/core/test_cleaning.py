import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tickspill.core.cleaning import CLEANING_MARGIN, lower_median, off_market, wild_prices
from tickspill.core.trades import SECOND


def walk(count=400, start=100.0, seed=0):
    steps = np.random.default_rng(seed).choice([-0.01, 0, 0.01], count)
    return np.arange(count) * SECOND, np.round(start + steps.cumsum(), 2)


def messy(seed):
    random = np.random.default_rng(seed)
    times = random.choice([0, 0, 1, 20, 200], 600, p=[0.2, 0.2, 0.4, 0.18, 0.02]).cumsum() * SECOND
    return times, walk(600, seed=seed)[1] * random.choice([1, 1.05, 0.9], 600, p=[0.94, 0.03, 0.03])


@given(st.lists(st.integers(1, 30), min_size=1, max_size=60))
def test_lower_median_is_the_standard_librarys(values):
    assert lower_median(np.array(values, dtype=float)) == statistics.median_low(values)


@pytest.mark.parametrize("places", [[200], [200, 201, 202], [0], [399]])
@pytest.mark.parametrize("factor", [0.5, 1.01])
def test_isolated_prints_are_marked(places, factor):
    times, prices = walk()
    prices[places] *= factor
    assert np.flatnonzero(off_market(times, prices)).tolist() == places


def test_a_bad_print_does_not_take_its_tie_with_it():
    times, prices = walk()
    times[201] = times[200]
    prices[200] = 50
    assert np.flatnonzero(off_market(times, prices)).tolist() == [200]


@pytest.mark.parametrize("start", [2, 200, 398])
def test_a_jump_that_lasts_is_kept(start):
    times, prices = walk()
    prices[start:] *= 1.1
    assert not off_market(times, prices).any()


def test_a_penny_stocks_ticks_are_kept():
    times = np.arange(200) * SECOND
    prices = np.where(np.arange(200) % 20 == 10, 0.11, 0.10)
    assert not off_market(times, prices).any()


def test_a_print_far_from_a_flat_market_is_marked():
    prices = np.array([10, 10, 10, 15, 10, 10, 10.01, 10])
    assert np.flatnonzero(off_market(np.arange(8) * SECOND, prices)).tolist() == [3]


@pytest.mark.parametrize("prices", [[], [1.0], [1.0, 2.0]])
def test_too_few_trades_convict_none(prices):
    assert off_market(np.arange(len(prices)), np.array(prices)).tolist() == [False] * len(prices)


@given(st.integers(0, 1000))
def test_order_within_ties_and_price_units_do_not_matter(seed):
    times, prices = messy(seed)
    order = np.lexsort((np.random.default_rng(seed).random(len(times)), times))
    marked = off_market(times, prices)
    assert marked.any()
    assert np.array_equal(off_market(times, 64 * prices[order]), marked[order])


@given(st.integers(0, 1000), st.integers(0, 550))
def test_a_stretch_with_its_margin_gives_the_same_answer(seed, start):
    times, prices = messy(seed)
    first, last = times[start], times[start + 40]
    read = (times >= first - CLEANING_MARGIN) & (times <= last + CLEANING_MARGIN)
    inside = (times >= first) & (times <= last)
    alone = off_market(times[read], prices[read])
    assert np.array_equal(alone[inside[read]], off_market(times, prices)[inside])


def test_a_gross_error_with_one_neighbour_is_marked():
    times = np.array([0, 20, 40, 200, 500]) * SECOND
    assert np.flatnonzero(off_market(times, np.array([9, 9, 9.1, 91, 9]))).tolist() == [3]


@pytest.mark.parametrize(
    ("factors", "marked"),
    [([10], 1), ([0.9], 1), ([10, 11, 10], 3), ([10] * 4, 0), ([0.25] * 200, 0), ([1.01], 0)],
)
def test_wild_prices_are_those_that_soon_revert(factors, marked):
    prices = walk()[1]
    prices[200 : 200 + len(factors)] *= factors
    assert np.flatnonzero(wild_prices(prices)).tolist() == list(range(200, 200 + marked))
