import numpy as np
import pytest
from scipy import integrate, signal, stats

from tests.support.bars import daily_series, real_daily
from tests.support.risk import simulate, simulate_group
from tickspill.core import FitRefusedError
from tickspill.core.risk.fit import fit_risk
from tickspill.core.risk.garch import Garch


def forecasts_of(backtest):
    own = [backtest.variance, backtest.value_at_risk(0.01), backtest.expected_shortfall(0.05)]
    return np.column_stack([*own, backtest.portfolio().value_at_risk(0.01)])


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("value", [9.0, np.nan])
def test_changing_a_later_bar_changes_no_earlier_forecast(which, value):
    data = np.array(simulate_group(400, 2))
    fit = fit_risk(*data[:, :300])
    before = fit.backtest(*data[:, 300:])
    data[which, 350] = value
    after = fit.backtest(*data[:, 300:])
    # The changed bar's own forecast is among those that stay.
    np.testing.assert_array_equal(forecasts_of(before)[:51], forecasts_of(after)[:51])
    np.testing.assert_array_equal(before.log_scores[:50], after.log_scores[:50])
    np.testing.assert_array_equal(before.ranks[:50], after.ranks[:50])
    assert (forecasts_of(before)[51] != forecasts_of(after)[51]).all()


def test_scores_ranks_and_risks_are_of_one_distribution():
    fit = fit_risk(*simulate(755))
    member = fit._model.members[0]
    grid = np.linspace(-40, 40, 16_001)
    log_scores, ranks = member.evaluate(grid, slice(-1, None))
    integral = integrate.cumulative_trapezoid(np.exp(log_scores), grid, initial=0)
    assert integral == pytest.approx(ranks, abs=3e-4)
    assert integral[-1] == pytest.approx(1, abs=3e-4)
    for chance in (0.05, 0.01, 0.001):
        assert fit.backtest(-fit.value_at_risk(chance), [1]).ranks == pytest.approx([chance])


def test_ranks_are_uniform_on_the_models_own_data():
    series = [np.array(simulate(1500, seed)) for seed in range(20)]
    backtests = [fit_risk(*data[:, :1000]).backtest(*data[:, 1000:]) for data in series]
    ranks = np.concatenate([backtest.ranks for backtest in backtests])
    assert stats.kstest(ranks, "uniform").statistic < 0.02
    assert 0.007 < np.mean(ranks < 0.01) < 0.013


def test_real_stocks_are_forecast_better_than_by_garch():
    bars, gains = real_daily(), []
    for symbol in bars["symbol"].unique().sort()[:20]:
        series = daily_series(bars, [symbol])
        past, later = np.split(np.hstack([series.returns, series.volumes]).T[:, -1005:], [755], 1)
        ours, garch = fit_risk(*past).backtest(*later), Garch.fit(past[0]).backtest(later[0])
        gains.append(np.nanmean(ours.log_scores - garch[0]))
    assert np.mean(np.array(gains) > 0) >= 0.7


def test_later_bars_must_be_like_those_fitted():
    returns, volumes = simulate(200)
    with pytest.raises(FitRefusedError, match="give the later bars' volumes"):
        fit_risk(returns, volumes).backtest(returns)
    with pytest.raises(FitRefusedError, match="has 2 columns"):
        fit_risk(returns).backtest(np.ones((5, 2)))


def test_a_value_at_risk_that_keeps_being_exceeded_catches_up():
    returns = simulate(3000)[0]
    later = np.where(returns < 0, 1.2, 0.4)[750:] * returns[750:]  # a skew that the fit never saw
    assert np.mean(fit_risk(returns[:750]).backtest(later).ranks[250:] < 0.05) < 0.09


def test_realised_variance_sharpens_the_forecast_and_only_from_earlier_bars():
    random = np.random.default_rng(0)
    variances = np.exp(signal.lfilter([1], [1, -0.9], random.normal(0, 0.3, 1500)))
    minutes = random.normal(size=(15, 1500)) * np.sqrt(variances / 15)
    returns, realised = minutes.sum(axis=0), (minutes**2).sum(axis=0)
    fit = fit_risk(returns[:750], realised_variances=realised[:750])
    ours = fit.backtest(returns[750:], realised_variances=realised[750:]).variance
    plain = fit_risk(returns[:750]).backtest(returns[750:]).variance
    errors = np.mean(np.log([ours, plain] / variances[750:]) ** 2, axis=1)
    assert errors[0] < 0.6 * errors[1]
    realised[1000:] *= 9
    after = fit.backtest(returns[750:], realised_variances=realised[750:]).variance
    assert np.flatnonzero(~np.isclose(after, ours))[0] == 251
    with pytest.raises(FitRefusedError, match="used realised variances"):
        fit.backtest(returns[750:])
