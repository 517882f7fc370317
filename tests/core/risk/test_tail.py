import numpy as np
import pytest
from scipy import stats

from tickspill.core.risk.tail import Forecast, Tail


def test_a_pareto_tail_is_recovered():
    random = np.random.default_rng(0)
    worst = 2 + stats.genpareto.rvs(0.3, 0, 1.5, size=10_000, random_state=random)
    tail = Tail.fit(-np.append(worst, random.uniform(-2, 2, 90_000)))
    assert tail == pytest.approx((2, 1.5, 0.3), rel=0.08)


def test_risks_are_the_tails_quantile_and_mean():
    forecast = Forecast.of(
        0.5, np.array([2.0]), np.array([-1.0, 1.0]), Tail(1.2, 0.7, 0.25), np.ones(1)
    )
    losses = stats.genpareto(0.25, 2 * 1.2 - 0.5, 2 * 0.7)  # given that they are in the worst tenth
    risk = losses.isf(0.1)
    assert forecast.value_at_risk(0.01) == pytest.approx(risk)
    assert forecast.expected_shortfall(0.01) == pytest.approx(losses.expect(lb=risk) / 0.1)
    assert (forecast.variance, forecast.tail_index) == (4, 4)
    with pytest.raises(ValueError, match=r"such as 0\.01"):
        forecast.value_at_risk(0.99)


def test_losses_stretch_after_exceedances_and_shrink_without():
    tail = Tail(1.0, 0.5, 0.1)
    limit = Forecast.of(0, np.ones(1), np.zeros(1), tail).value_at_risk(0.05)[0]
    logs = np.log(tail.stretches(np.array([-limit - 1e-6, np.nan, -limit - 1e-6, 5.0])))
    assert logs == pytest.approx([0, 0.038, 0.038, 0.03581, 0.995 * 0.03581 - 0.002])
