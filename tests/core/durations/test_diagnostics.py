import numpy as np
import polars as pl
import pytest

from tests.support.durations import MARKET
from tickspill.core.durations import fit_durations, simulate_durations

LASTING = ["persistence", "half_life", "half_life_seconds", "own_half_life"]
FIGURES = ["estimate", "std_error", "ci_low", "ci_high", "p_value", "q_value"]


def fitted(seed, gamma, events=2000, dynamics="log", **options):
    design = {"gamma0": [0, 0], "gamma": gamma, "pi": 0.8 * np.eye(2), "sigma": np.eye(2)}
    series = simulate_durations(events, **design, dynamics=dynamics, seed=seed)
    return fit_durations(*series, dynamics=dynamics, **options)


def lasting(fit):
    return (
        fit.report()
        .tables["statistics"]
        .filter(pl.col("name").is_in(LASTING))["estimate"]
        .to_list()
    )


def all_null(frame):
    return frame.height > 0 and all(column.is_null().all() for column in frame)


def test_noise_seldom_gets_a_link_and_never_a_half_life():
    fits = [fitted(seed, np.zeros((2, 2)), 600) for seed in range(40)]
    assert not any(fit.identified or np.isfinite(fit.half_life) for fit in fits)
    assert sum(fit.report().tables["spillovers"]["q_value"].min() < 0.05 for fit in fits) <= 3


@pytest.mark.parametrize("gamma", [np.zeros((2, 2)), np.diag([0, 0.1])])
@pytest.mark.parametrize("options", [{}, {"cross_terms": False}, {"order": (2, 1)}])
def test_all_that_rests_on_an_unidentified_pi_is_withheld(gamma, options):
    fit = fitted(0, gamma, **options)
    tables = fit.report().tables
    assert np.isnan([fit.persistence, fit.half_life, *fit.conf_int()[:-3].ravel()]).all()
    assert np.isfinite(fit.conf_int()[-3:]).all()
    assert all_null(tables["parameters"][:-3]["ci_low", "ci_high", "p_value"])
    assert lasting(fit) == [None] * 5
    assert (
        tables["spillovers"].filter(kind="long_run").select(FIGURES).count().sum_horizontal()[0]
        == 0
    )
    assert tables["impulse_responses"].is_empty()
    assert "are withheld" in fit.summary()


@pytest.mark.parametrize("dynamics", ["log", "egarch"])
def test_a_link_is_still_found_and_measured_when_pi_is_not_identified(dynamics):
    fit = fitted(0, [[0, 0.15], [0, 0]], 5000, dynamics)
    link = fit.report().tables["spillovers"].row(1, named=True)
    assert not fit.identified
    assert (link["kind"], link["source"]) == ("lagged", "duration")
    assert link["q_value"] < 0.001
    assert abs(link["estimate"] - 0.15) < 3.5 * link["std_error"]
    assert link["std_error"] < 0.03


@pytest.mark.parametrize("order", [(1, 0), (8, 0), "bic"])
def test_noise_has_no_half_life_without_pi_either(order):
    fit = fitted(0, np.zeros((2, 2)), 1000, order=order)
    assert fit.identified
    assert lasting(fit) == [None] * 5


def test_only_the_series_that_remembers_has_a_half_life_of_its_own():
    statistics = fitted(0, np.diag([0, 0.15]), order=(1, 0)).report().tables["statistics"]
    lives = statistics.filter(name="own_half_life").drop_nulls("estimate")
    assert lives["series"].to_list() == ["duration"]


def test_near_a_unit_root_persistence_is_given_but_not_what_needs_it_below_one():
    design = {**MARKET, "gamma0": [0, 0], "gamma": np.eye(2) * 0.1, "pi": np.diag([0.899, 0.6])}
    fit = fit_durations(*simulate_durations(20_000, **design))
    assert fit.persistence == pytest.approx(0.999, abs=0.002)
    assert np.isnan(fit.half_life)
    assert all_null(fit.report().tables["spillovers"].filter(kind="long_run").select(FIGURES))


def test_an_identified_fit_withholds_nothing():
    fit = fit_durations(*simulate_durations(8000, **MARKET))
    tables = fit.report().tables
    assert fit.identified
    assert not any(column.has_nulls() for column in tables["spillovers"])
    assert None not in lasting(fit)
