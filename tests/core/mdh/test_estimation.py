import io
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.support.mdh import PAIR, real_series, simulate
from tickspill.core.mdh import fit_mdh

RETURNS, VOLUMES, _ = simulate(PAIR, 400, seed=2)
KEYS = [
    "checksum",
    "units",
    "effort",
    "coordinates",
    "errors",
    "correction",
    "variances",
    "reaches",
]


@cache
def earlier():
    return fit_mdh(RETURNS[:-1], VOLUMES[:-1])


@cache
def cold():
    return fit_mdh(RETURNS[1:], VOLUMES[1:])


def refit(state):
    return fit_mdh(RETURNS[1:], VOLUMES[1:], warm_start=state)


def distance(result, other):
    return np.nanmax(np.abs(result.params - other.params) / other.std_errors)


def test_a_stored_state_serves_as_the_result_does_and_saves_draws():
    file = io.BytesIO()
    np.savez(file, **earlier().warm_state())
    file.seek(0)
    stored = refit(dict(np.load(file, allow_pickle=False)))
    assert stored.warm_start
    assert_array_equal(stored.params, refit(earlier()).params)
    assert stored.draws < cold().draws / 2


def test_a_state_without_its_large_array_is_still_warm():
    result = refit({key: earlier().warm_state()[key] for key in KEYS})
    assert result.warm_start
    assert distance(result, cold()) < 0.1


@pytest.mark.parametrize("key", ["checksum", "correction", "scales", "information"])
def test_a_damaged_state_never_spoils_the_fit(key):
    state = earlier().warm_state()
    good = state[key].astype(float)
    for damaged in (good * np.nan, "junk", good * 0, -good, good * 1e100, good + 3):
        result = refit({**state, key: damaged})
        assert not (result.warm_start and key in KEYS)
        assert result.converged
        assert distance(result, cold()) < 0.1


@pytest.mark.parametrize("state", [{}, {"params": np.ones(17)}, "junk", 7])
def test_junk_means_a_cold_start(state):
    result = refit(state)
    assert not result.warm_start
    assert_array_equal(result.params, cold().params)


def test_a_state_of_other_symbols_or_other_data_means_a_cold_start():
    for other in (
        fit_mdh(RETURNS[:, 0], VOLUMES[:, 0]),
        fit_mdh(RETURNS, VOLUMES, symbols=["2", "1"]),
        fit_mdh(RETURNS * 100, VOLUMES),
    ):
        result = refit(other)
        assert not result.warm_start
        assert_array_equal(result.params, cold().params)


def test_a_change_of_the_noise_setting_is_obeyed():
    fixed = fit_mdh(RETURNS[1:], VOLUMES[1:], volume_noise=0.15)
    assert (
        distance(fit_mdh(RETURNS[1:], VOLUMES[1:], volume_noise=0.15, warm_start=cold()), fixed)
        < 0.1
    )
    assert distance(refit(fixed), cold()) < 0.1


def test_a_long_chain_of_refits_does_not_drift_and_leaves_and_meets_the_floor():
    returns, volumes = real_series(["IJH", "IJR", "SPY"], "trailing")
    result, floors = None, set()
    for end in range(250, 750, 5):
        window = returns[end - 250 : end], volumes[end - 250 : end]
        result, previous = fit_mdh(*window, warm_start=result), result
        assert result.converged
        assert result.warm_start == (previous is not None)
        floors.add(result.at_bound.sum())
        if end % 50 == 0:
            assert distance(result, fit_mdh(*window)) < 0.1
    assert len(floors) > 1
