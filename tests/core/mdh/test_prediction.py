import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.support.mdh import PAIR, SINGLE, fitted_pair, grid_likelihood, simulate
from tickspill.core.errors import FitRefusedError
from tickspill.core.mdh.prediction import forecast_returns
from tickspill.core.mdh.sample import read_sample


def test_forecasts_match_an_exact_filter():
    returns, volumes, _ = simulate(SINGLE, 60)
    returns[20:25] = np.nan
    _, grid, masses = grid_likelihood(returns, volumes, SINGLE)
    flows = np.exp(grid)
    components = stats.norm(0.2 * flows, np.sqrt(1.5 * flows))
    forecasts = forecast_returns(read_sample(returns, volumes, None), SINGLE)
    densities = (masses * components.pdf(returns)).sum(axis=1)
    variances = masses @ components.moment(2) - (masses @ components.mean()) ** 2
    assert_allclose(forecasts.log_score()[:, 0], np.log(densities), atol=0.005)
    assert_allclose(forecasts.variance()[:, 0], variances, rtol=0.005)
    chances = (masses * components.cdf(-forecasts.value_at_risk(0.01))).sum(axis=1)
    assert_allclose(chances, 0.01, rtol=0.01)


def test_a_forecast_never_looks_at_its_own_bar_or_a_later_one():
    (returns, volumes, _), result = fitted_pair()
    before = result.predict(returns[:200], volumes[:200]).variance()
    changed = volumes[:200].copy()
    changed[100:, 1] *= 3
    after = result.predict(returns[:200], changed).variance()
    assert_array_equal(after[:101], before[:101])
    assert after[101, 0] > 1.1 * before[101, 0]


def test_value_at_risk_is_hit_as_often_as_it_says_on_new_data():
    returns, volumes, _ = simulate(PAIR, 5000, seed=9)
    losses = fitted_pair()[1].predict(returns, volumes).value_at_risk(0.05)
    assert np.mean(returns < -losses) == pytest.approx(0.05, abs=0.01)


def test_bad_arguments_are_refused():
    (returns, volumes, _), result = fitted_pair()
    with pytest.raises(FitRefusedError, match="one for each of A, B"):
        result.predict(returns[:, 0], volumes[:, 0])
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.predict(returns, volumes).value_at_risk(99)
