"""A large group's information and errors, against the full matrices."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.mdh import (
    chain,
    correlation_gaps,
    errors_of,
    estimated,
    result_of,
    series_and_point,
    simulate,
)
from tickspill.core.errors import FitRefusedError
from tickspill.core.mdh import fit_mdh, min_bars, start, summary
from tickspill.core.mdh.curvature import curvature
from tickspill.core.mdh.expectation_propagation import propagate
from tickspill.core.mdh.gaussian import colour
from tickspill.core.mdh.information import FullInformation
from tickspill.core.mdh.parameters import MAX_SMALL_GROUP, Parameters, layout_of
from tickspill.core.mdh.result import build_result
from tickspill.core.mdh.sampler import conditional_sums, gaussian_conditional_sums
from tickspill.core.mdh.score import tilted_sums
from tickspill.core.mdh.structured import own_rows
from tickspill.core.mdh.structured.information import StructuredInformation

SIZE = MAX_SMALL_GROUP + 1
TRUTH = chain(SIZE, 0.002)
RETURNS, VOLUMES, _ = simulate(TRUTH, 301)
RETURNS[:10, 0] = RETURNS[70:73, 3] = RETURNS[-1, 1] = np.nan


@cache
def solved():
    problem, solution = estimated(RETURNS[1:], VOLUMES[1:])
    return problem, solution, curvature(solution.estimate.posterior)


def posterior_of(truth, bars=300):
    return propagate(*series_and_point(*simulate(truth, bars)[:2], truth))


def test_products_match_the_full_information(monkeypatch):
    _, solution, full = solved()
    monkeypatch.setattr(own_rows, "_BATCH_BYTES", 2**18)  # several stretches and batches
    information = StructuredInformation(solution.estimate.posterior)
    scales = np.sqrt(np.abs(full.matrix.diagonal()))
    for place in range(0, len(scales), 13):
        column = information.times(np.eye(1, len(scales), place)[0])
        assert np.abs((column - full.matrix[place]) / scales).max() < 0.03 * scales[place]
    assert information.loglik_correction == pytest.approx(full.loglik_correction, rel=0.01)


def test_errors_match_those_of_the_full_information():
    problem, solution, _ = solved()
    assert isinstance(solution.estimate.information, StructuredInformation)
    ours, exact = errors_of(build_result(problem, solution)), errors_of(result_of(*solved()))
    for kind in ours:
        assert_allclose(ours[kind], exact[kind], rtol=0.08 if kind == "Connectedness" else 0.03)


def test_a_shock_that_is_held_has_no_part_in_the_errors():
    _, (estimate, *_), full = solved()
    point, held = estimate.posterior.point, estimate.inverse.variances == 0
    held[point.layout.variances[2]] = True
    ours, exact = (
        each.inverse(held, final=True).covariance(point, np.ones(held.size)).variances
        for each in (estimate.information, full)
    )
    assert_allclose(ours[~held], exact[~held], rtol=0.15)


def test_cov_is_formed_on_demand_and_agrees_with_the_errors():
    problem, solution, _ = solved()
    result = build_result(problem, solution)
    result.report()
    assert "cov" not in vars(result)
    assert_allclose(np.sqrt(result.cov.diagonal()), result.std_errors)
    exact, layout = result_of(*solved()), layout_of(SIZE)
    gaps = correlation_gaps(result, exact)
    # It leaves out how B and V depend on each other, other than through the noises.
    assert np.nanmax(gaps[layout.b, layout.v]) < 0.15
    gaps[layout.b, layout.v] = gaps[layout.v, layout.b] = 0
    assert np.nanmax(gaps) < 0.06
    assert_array_equal(np.isnan(result.cov), np.isnan(exact.cov))


def test_a_large_group_recovers_its_parameters_and_refits_warm():
    result = build_result(*solved()[:2])
    assert result.converged
    distances = ((result.params - TRUTH.vector()) / result.std_errors)[5 * SIZE :]
    assert np.std(distances) == pytest.approx(1, abs=0.2)
    state = result.warm_state()
    assert "information" not in state
    # The first release stored the information of a group of this size.
    old = replace(solved()[1].next_start, information=solved()[2].matrix).state(result.symbols)
    for each in (state, old):
        again = fit_mdh(RETURNS[:-1], VOLUMES[:-1], warm_start=each)
        assert (again.warm_start, again.converged) == (True, True)


def test_links_allow_for_the_group_and_joint_tests_are_withheld():
    result = build_result(*solved()[:2])
    tables = result.report().tables
    link = tables["spillovers"].filter(kind="lagged", source="1", receiver="2")
    widening = link["std_error"].item() / result.std_errors[result.names.index("B[2,1]")]
    assert widening == pytest.approx((1 - 1.5 * SIZE / 300) ** -0.5, rel=1e-3)
    joint = tables["tests"].filter(tables["tests"]["series"].is_null())
    assert joint["p_value"].to_list() == [None] * 3


def test_a_noise_is_held_on_its_ceiling_and_named(monkeypatch):
    monkeypatch.setattr(start, "MAX_FULL_GROUP", 2)
    monkeypatch.setattr(summary, "_ALL_PAIRS_UP_TO", 2)
    truth = replace(chain(3, 0.002), sigma_vv=np.array([0.002, 0.4, 0.002]))
    returns, volumes, _ = simulate(truth, 600)
    result = fit_mdh(returns, volumes, symbols=["A", "NOISY", "C"])
    assert result.converged
    assert [warning.partition(" is held")[0] for warning in result.warnings] == [
        "the volume noise of NOISY"
    ]
    ceiling = result.report().tables["statistics"].filter(name="volume_noise_ceiling")
    assert ceiling["series"].to_list() == ["NOISY"]
    assert "NOISY is on its floor" not in result.summary()
    assert "B[A,C]" not in result.summary()
    # On its ceiling, a noise is as if it were fixed there.
    noises = Parameters.from_vector(result.params, 3).volume_noise
    assert noises[1] == ceiling["estimate"].item() < 0.2
    fixed = fit_mdh(returns, volumes, volume_noise=noises)
    assert np.nanmax(np.abs(fixed.params - result.params) / fixed.std_errors) < 0.1
    assert fit_mdh(returns[1:], volumes[1:], symbols=result.symbols, warm_start=result).warm_start


def test_a_noisy_group_keeps_the_full_information_while_it_can_be_had():
    assert isinstance(start.information_at(posterior_of(chain(SIZE, 0.3), 40)), FullInformation)


def test_conditional_sums_keep_their_means():
    posterior = posterior_of(chain(3, 0.05), 40)
    paths = np.random.default_rng(0).standard_normal((40, 3, 2000))
    colour(posterior.path.roots, posterior.path.gains, paths, paths)
    sums, exact = conditional_sums(posterior, paths), gaussian_conditional_sums(posterior)
    assert (np.abs(sums.mean(axis=0) - exact) < 4 * sums.std(axis=0) / 2000**0.5).all()
    assert_allclose(exact, tilted_sums(posterior)[0, :3], rtol=1e-3, atol=2e-3)


def test_a_long_gap_is_refused_past_40_symbols():
    returns, volumes, _ = simulate(chain(41, 0.002), 755)
    returns[:200, 4] = np.nan
    with pytest.raises(FitRefusedError, match="5 has only 555 of the group's 755 bars"):
        fit_mdh(returns, volumes)


def test_three_years_are_enough_for_the_largest_group():
    assert [min_bars(size) for size in (2, 40, 100)] == [60, 440, 620]
