import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tickspill.core.mdh.density import exp, tilt


@given(st.floats(-700, 700))
def test_exp_is_exact_to_rounding(x):
    assert exp(x) == pytest.approx(np.exp(x), rel=2e-15, abs=0)


def test_exp_saturates_and_passes_nan_on():
    assert (exp(1e9), exp(-1e9)) == (exp(700.0), exp(-700.0))
    assert np.isnan(exp(np.nan))


@pytest.mark.parametrize(
    ("falling", "rising", "mean", "variance"),
    [(2e4, 1e4, -1, 0.1), (3, 2, 0.5, 0.4), (0.01, 0, 1, 0.5), (0, 5, 0, 0.3), (900, 0.1, -3, 0.2)],
)
def test_tilted_moments_match_a_fine_grid(falling, rising, mean, variance):
    grid = np.linspace(-8, 8, 160_001)
    logs = (
        -(falling * np.exp(-grid) + rising * np.exp(grid) + (grid - mean) ** 2 / variance) / 2
        - grid
    )
    weights = np.exp(logs - logs.max())
    log_mass = logs.max() + np.log(weights.sum() * 1e-4 / np.sqrt(2 * np.pi * variance))
    weights /= weights.sum()
    centre = weights @ grid
    second, third, fourth = (weights @ (grid - centre) ** power for power in (2, 3, 4))
    expected = [log_mass, centre, second, third, fourth - 3 * second**2]
    expected += [weights @ np.exp(grid), weights @ np.exp(-grid)]
    a, c, m, v = (np.full((1, 1), float(each)) for each in (falling, rising, mean, variance))
    assert_allclose(tilt(a, c, np.ones((1, 1), bool), m, v).ravel(), expected, rtol=1e-5, atol=2e-5)
