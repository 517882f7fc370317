import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.mdh import PAIR, simulate
from tickspill.core.mdh import simulate_mdh


def test_draws_follow_the_model():
    returns, volumes, flows = simulate(PAIR, 50_000)
    logs = np.log(flows)
    assert_allclose(np.linalg.lstsq(logs[:-1], logs[1:])[0].T, PAIR.b, atol=0.015)
    noise = np.array([returns - flows * PAIR.mu_r, volumes - flows * PAIR.mu_v]) / np.sqrt(flows)
    assert_allclose(np.cov(noise[..., 1]), [[0.7, -0.05], [-0.05, 0.1]], atol=0.01)
    assert_array_equal(simulate(PAIR, 5, seed=1), simulate(PAIR, 5, seed=1))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"mu": [0, 1]}, r"mu must be finite and of shape \(1, 2\)"),
        ({"v": [[-1]]}, "v must be symmetric and positive definite"),
        ({"sigma": [[[1, 0.5], [0, 1]]]}, "sigma must be symmetric"),
        ({"b": [[1.5]]}, "overflows"),
        ({"bars": 0}, "at least one"),
    ],
)
def test_impossible_parameters_are_refused(change, expected):
    good = {"mu": [[0, 1]], "sigma": [np.eye(2)], "b": [[0.5]], "v": [[1]], "bars": 100}
    with pytest.raises(ValueError, match=expected):
        simulate_mdh(**good | change)
