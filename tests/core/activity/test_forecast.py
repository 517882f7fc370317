from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy import signal

from tickspill.core.activity.bars import Bars
from tickspill.core.activity.forecast import forecast_activity
from tickspill.core.activity.result import fit_activity
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import DAY, MINUTE

KNOWN = 600


def simulate(count=8, total=900, horizon=1, seed=0):
    """Activity that persists and is partly common, and doubles in every eighth bar."""
    random = np.random.default_rng(seed)
    news = random.normal(0, 0.15, (total, 1)) + random.normal(0, 0.1, (total, count))
    clock = (np.arange(total + horizon)[:, None] % 8 == 0).astype(float)
    levels = signal.lfilter([1], [1, -0.9], news, axis=0) + np.log(2) * clock[:total]
    series = np.exp(levels + random.normal(0, 0.3, (6, total, count))).astype(np.float32)
    returns = (np.sqrt(series[1]) * random.normal(size=levels.shape)).astype(np.float32)
    times = np.arange(total + horizon) * 15 * MINUTE
    return Bars(
        *(tuple("ABCDEFGH"[:count]), "15m", times[:total], times[:total] // DAY * DAY),
        *(series[0] * 1000, returns, tuple(series[1:]), times[total:], clock),
    )


def changed(bars, cells, value):
    volumes, returns, *details = (own.copy() for own in (bars.volumes, bars.returns, *bars.details))
    for own in (volumes, returns, *details):
        own[cells] = value
    return replace(bars, volumes=volumes, returns=returns, details=tuple(details))


def arrays(made):
    return np.array(astuple(made)[:-1])


@pytest.mark.parametrize("count", [1, 8])
def test_forecasts_beat_har_and_hold_their_rates(count):
    bars = simulate(count, 4000)
    made = forecast_activity(bars.between(0, 3999), 2000)
    for target in (0, 1):
        actual = made.outcomes(bars, target, slice(2000, None))
        mean, low, median, high, extreme, har, _ = arrays(made)[:, :, 0, target]
        assert np.mean(np.log(actual / median) ** 2) < 0.8 * np.mean(np.log(actual / har) ** 2)
        assert np.mean((low <= actual) & (actual <= high)) == pytest.approx(0.95, abs=0.025)
        assert np.mean(actual / mean) == pytest.approx(1, abs=0.04)
        assert np.mean(actual > median) == pytest.approx(0.5, abs=0.04)
        assert np.mean(actual > extreme) < 0.004


def test_the_baseline_is_plain_har():
    bars = simulate(1, KNOWN)
    made = forecast_activity(bars)
    floor = made.floor[0, 0, 0, 0]
    logs = np.log(bars.volumes[:, 0] + floor)
    spans = (1, 4, 16, 96)
    x = np.array([[1, *(logs[max(t - n, 0) : t].mean() for n in spans)] for t in range(1, 601)])
    expected = np.exp(x[-1] @ np.linalg.lstsq(x[:-1], logs[1:])[0]) - floor
    assert made.baseline[0, 0, 0, 0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("value", [50.0, np.nan])
def test_a_forecast_sees_neither_its_own_bar_nor_a_later_one(value):
    bars = changed(simulate(horizon=3), np.s_[::3, 7], np.nan)  # the last symbol is thin
    before = arrays(forecast_activity(bars, KNOWN))
    after = arrays(forecast_activity(changed(bars, np.s_[KNOWN + 50 :], value), KNOWN))
    np.testing.assert_array_equal(before[:, :51], after[:, :51])
    assert (before[0, 52] != after[0, 52]).all()
    alone = arrays(forecast_activity(bars.between(0, KNOWN)))
    np.testing.assert_allclose(alone[:, 0], before[:, 0], rtol=1e-3)


def test_each_bar_ahead_has_its_own_time_of_day():
    means = forecast_activity(simulate(horizon=12)).mean[0, :, 0].mean(axis=1)
    assert np.argmax(means[:8]) == 4  # bar 904
    assert means[4] / means[[3, 5]].mean() == pytest.approx(2, rel=0.1)


def test_units_scale_a_symbols_forecasts_and_nothing_else():
    bars, units = simulate(), np.float32([1e6, 1e-6, *[1] * 6])
    scaled = forecast_activity(replace(bars, volumes=bars.volumes * units)).mean[0, 0]
    assert scaled / [units, np.ones(8)] == pytest.approx(forecast_activity(bars).mean[0, 0], 1e-3)


@pytest.mark.parametrize(
    ("cells", "value", "warning", "is_forecast"),
    [
        (np.s_[:-10, 7], np.nan, "no forecast for H: a symbol needs 30 bars", False),
        (np.s_[:-40, 7], np.nan, None, True),
        (np.s_[-200:, 7], np.nan, "no forecast for H, for lack of any recent bar", False),
        (np.s_[-5:, 7], np.nan, "last bar is missing for H", True),
        (np.s_[::2, 7], np.nan, "no trade for H", True),
        (np.s_[300, 7], 1e15, None, True),
        (np.s_[300, 7], np.inf, None, True),
        (np.s_[:, 7], 5.0, None, True),
    ],
)
def test_a_new_halted_thin_or_faulty_symbol_costs_only_itself(cells, value, warning, is_forecast):
    bars = simulate()
    without = fit_activity(changed(bars, np.s_[:, 7], np.nan)).to_polars()
    fit = fit_activity(changed(bars, cells, value))
    others = fit.to_polars().filter(~fit.to_polars()["symbol"].eq("H"))
    assert others["estimate"].to_numpy() == pytest.approx(without["estimate"].to_numpy(), rel=0.1)
    assert (fit.to_polars().drop_nulls("estimate").height == 16) == is_forecast
    assert [warning in text for text in fit.warnings] == ([True] if warning else [])


def test_a_thin_symbols_empty_bars_are_zeros():
    bars = simulate(1, 3000)
    idle = np.random.default_rng(1).random(3000) < 0.5
    bars = changed(bars, idle, np.nan)
    made = forecast_activity(bars.between(0, 2999), 2000)
    actual = made.outcomes(bars, 0, slice(2000, None))
    assert (actual[idle[2000:]] == 0).all()
    assert made.mean[:, 0, 0].mean() == pytest.approx(actual.mean(), rel=0.15)


def test_without_finer_bars_only_volume_is_forecast():
    bars = simulate()
    for own in bars.details:
        own[:, 0] = np.nan
    names = fit_activity(bars).to_polars().filter(symbol="A")["name"].to_list()
    assert names == ["volume"]
    assert fit_activity(replace(bars, details=())).to_polars()["name"].to_list() == names * 8


def test_too_few_bars_are_refused_with_the_number_needed():
    with pytest.raises(FitRefusedError, match="needs 100 15m bars, and the window has 99"):
        fit_activity(simulate(total=99))
