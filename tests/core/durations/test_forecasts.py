import numpy as np
import pytest
from scipy import optimize, signal

from tests.support.durations import MARKET
from tickspill.core.durations import fit_durations, simulate_durations


@pytest.fixture(scope="module")
def events():
    return np.array(simulate_durations(4000, **MARKET))


@pytest.fixture(scope="module")
def fit(events):
    return fit_durations(*events[:, :3000])


def test_the_second_stage_is_a_ridged_gamma_regression_on_recent_means(events, fit):
    known = events[:, :3000]
    units = known.mean(axis=1, keepdims=True)
    levels = np.minimum(known / units, 50)
    columns = [np.ones(3000), *fit.predict(*known).T]
    for series in levels:
        for decay in (0, 0.7, 0.9, 0.97, 0.99, 0.997):
            means = 1 + signal.lfilter([0, 1 - decay], [1, -decay], series - 1)
            columns.append(np.log(means + (0.002 if decay else 0.2)))
    x = np.array(columns).T

    def loss(slopes, y):
        ratios, pull = y * np.exp(-x @ slopes), 20 * np.append(0, slopes[1:])
        return np.sum(ratios + x @ slopes) + pull @ slopes / 2, (1 - ratios) @ x + pull

    for found, y, unit in zip(fit.forecast(*known).T, levels, units, strict=True):
        slopes = optimize.minimize(loss, np.zeros(15), (y,), jac=True).x
        assert np.abs(np.log(found / unit) - x @ slopes).mean() < 0.01


def test_a_forecast_sees_neither_its_event_nor_a_later_one(events, fit):
    changed = events[:, :3501].copy()
    changed[:, -1] *= 9
    assert fit.forecast(*changed) == pytest.approx(fit.forecast(*events)[:3501], rel=1e-6)


def test_forecasts_follow_the_units_and_not_the_start(events, fit):
    scale = np.array([1e-8, 1e3])
    earlier = fit_durations(*events[:, :2000])
    other = fit_durations(*events[:, :3000] * scale[:, None], warm_start=earlier)
    expected = fit.forecast(*events) * scale
    assert np.abs(np.log(other.forecast(*events * scale[:, None]) / expected)).mean() < 0.01


def test_one_bad_print_hardly_moves_the_forecast(events, fit):
    squares, waits = events[:, :3000].copy()
    squares[500:502] *= 1e6
    spoilt = fit_durations(squares, waits).forecasts()["squared_return"].estimate
    assert spoilt == pytest.approx(fit.forecasts()["squared_return"].estimate, rel=0.1)


def test_a_corrupt_state_gives_the_cold_forecast(events, fit):
    for slopes in (np.full((2, 15), 99.0), np.full((2, 15), np.nan), np.zeros(3)):
        state = {**fit.warm_state(), "forecaster_slopes": slopes}
        found = fit_durations(*events[:, :3000], warm_start=state).forecasts()["duration"]
        assert found == pytest.approx(fit.forecasts()["duration"], rel=1e-3)
