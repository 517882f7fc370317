from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.mdh import PAIR, simulate
from tickspill.core.mdh import fitted


def test_implied_moments_match_a_long_simulation_with_complex_eigenvalues():
    assert np.iscomplex(np.linalg.eigvals(PAIR.b)).all()
    data = simulate(PAIR, 200_000)
    covariance = fitted.stationary_covariance(PAIR)
    assert_allclose(covariance, np.cov(np.log(data.information).T), atol=0.01)
    returns, volumes, correlations = fitted.implied_series(PAIR, covariance.diagonal())
    for mixture, values in ((returns, data.returns), (volumes, data.volumes)):
        assert_allclose(mixture.mean(), values.mean(axis=0), atol=0.015)
        assert_allclose(mixture.variance(), values.var(axis=0), rtol=0.05)
    sample = np.corrcoef(data.returns.T, data.volumes.T).diagonal(2)
    assert_allclose(correlations, sample, atol=0.015)


@pytest.mark.parametrize("b", [PAIR.b, np.array([[-0.7, 0.1], [0.3, 0.2]])])
def test_the_gradient_of_persistence_matches_differences(b):
    def radius(shift):
        return np.abs(np.linalg.eigvals(b + shift.reshape(2, 2))).max()

    expected = [(radius(step) - radius(-step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert_allclose(fitted.persistence_gradient(b), expected, atol=1e-7)


def test_half_lives_solved_by_hand():
    apart = replace(PAIR, b=np.diag([0.5 ** (1 / 7.5), -0.25]))
    lives = fitted.symbol_half_lives(apart.b, fitted.stationary_covariance(apart))
    assert_allclose(lives, [7.5, 0.5])
    assert_allclose([fitted.half_life(rate) for rate in (-0.1, 0.25, 1.1)], [0, 0.5, np.nan])
