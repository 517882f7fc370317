import numpy as np
import pytest

from tests.support.durations import MARKET
from tickspill.core.durations import fit_acd, simulate_durations
from tickspill.core.durations.record import fit_linear
from tickspill.core.durations.sample import ages_of


@pytest.mark.parametrize("series", [0, 1])
def test_the_quick_baseline_is_the_exponential_acd(series):
    values = simulate_durations(5000, **MARKET)[series]
    values /= values.mean()
    found = fit_linear(values, ages_of([700], 5000), np.array([0.03, 0.05, 0.92]))
    exact = fit_acd(values, restarts=[700])
    assert (abs(found - exact.params) < 0.5 * exact.std_errors).all()
