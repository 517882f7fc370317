import numpy as np
import pytest

from tests.support.risk import simulate, simulate_group
from tickspill.core import FitRefusedError
from tickspill.core.risk.fit import fit_risk

RETURNS, VOLUMES = simulate_group(600, 3)
ONE = RETURNS[:, 0]


def changed(array, place, value):
    copy = array.copy()
    copy[place] = value
    return copy


def test_the_next_bars_forecast_is_a_backtests_first():
    fit = fit_risk(RETURNS[:500], VOLUMES[:500])
    later = fit.backtest(RETURNS[500:], VOLUMES[500:])
    assert fit.value_at_risk(0.01) == pytest.approx(later.value_at_risk(0.01)[0])
    assert fit.portfolio([1, -2, 0]).variance == pytest.approx(
        later.portfolio([1, -2, 0]).variance[0]
    )


def test_units_change_nothing_else():
    fit, scaled = fit_risk(RETURNS, VOLUMES), fit_risk(RETURNS / 1e4, VOLUMES * 1e6)
    assert scaled.value_at_risk(0.01) * 1e4 == pytest.approx(fit.value_at_risk(0.01))
    assert scaled.correlation == pytest.approx(fit.correlation)


def test_a_warm_start_reaches_the_cold_fit():
    earlier, cold = fit_risk(RETURNS[:-5], VOLUMES[:-5]), fit_risk(RETURNS[5:], VOLUMES[5:])
    for start in (earlier, earlier.warm_state()):
        warm = fit_risk(RETURNS[5:], VOLUMES[5:], warm_start=start)
        assert (warm.warm_start, cold.warm_start) == (True, False)
        assert warm.value_at_risk(0.01) == pytest.approx(cold.value_at_risk(0.01), rel=2e-3)


@pytest.mark.parametrize(
    "fault",
    [
        {"symbols": np.array(["2"])},
        {"points": np.full((1, 10), np.nan)},
        {"sizes": np.array([6])},
        {"points": np.zeros(3)},
        {"points": None},
    ],
)
def test_an_unsuitable_state_gives_a_cold_start(fault):
    cold = fit_risk(ONE, VOLUMES[:, 0])
    fit = fit_risk(ONE, VOLUMES[:, 0], warm_start={**cold.warm_state(), **fault})
    assert not fit.warm_start
    assert (fit.params == cold.params).all()


@pytest.mark.parametrize(
    ("volume", "warning"),
    [
        (np.nan, None),
        (0, None),
        (7, "same volume"),
        (np.arange(600) % 3 // 2, "only 200 of its 600"),
    ],
)
def test_a_symbol_without_volume_gets_the_model_without_it(volume, warning):
    fit = fit_risk(RETURNS, changed(VOLUMES, np.s_[:, 0], volume), symbols=["A", "B", "C"])
    assert "beta[A]" not in fit.names
    assert "beta[B]" in fit.names
    assert fit.value_at_risk(0.01)[0] == pytest.approx(fit_risk(ONE).value_at_risk(0.01)[0])
    assert [warning in text for text in fit.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("returns", "volumes"),
    [
        (changed(ONE, 300, -70), VOLUMES[:, 0]),  # a split that was not undone
        (ONE, changed(VOLUMES[:, 0], 300, 1e9)),
        (ONE, changed(VOLUMES[:, 0], 300, 1e-9)),
        (changed(ONE, np.s_[200:260], 0), VOLUMES[:, 0]),
        (changed(ONE, np.s_[:300:3], np.nan), VOLUMES[:, 0]),
    ],
)
def test_faulty_bars_long_ago_leave_the_forecast_near_what_it_was(returns, volumes):
    fit, clean = fit_risk(returns, volumes), fit_risk(ONE, VOLUMES[:, 0])
    assert fit.converged
    assert fit.value_at_risk(0.05) == pytest.approx(clean.value_at_risk(0.05), rel=0.25)
    assert fit.variance == pytest.approx(clean.variance, rel=0.75)


@pytest.mark.parametrize(
    ("returns", "volumes", "message"),
    [
        (ONE[:99], None, "1 has 99 usable bars, and a risk forecast needs 100"),
        (np.empty(0), None, "0 usable bars"),
        (np.full(200, 0.1), None, "is 0.1 in 200 of its 200 bars"),
        (changed(ONE, np.s_[:400], 0), None, "is 0 in 400 of its 600"),
        (changed(ONE, 3, np.inf), None, "return of inf in row 3"),
        (ONE, np.log(VOLUMES[:, 0]), "do not subtract it or take logarithms"),
        (RETURNS, VOLUMES[:, :2], "they must match"),
        (
            changed(changed(RETURNS, np.s_[:300, 0], np.nan), np.s_[310:, 1], np.nan),
            None,
            "1 and 2 have 10 bars in common",
        ),
    ],
)
def test_unfit_data_is_refused(returns, volumes, message):
    with pytest.raises(FitRefusedError, match=message):
        fit_risk(returns, volumes)


def test_the_report_has_each_symbols_figures_and_the_portfolios():
    fit = fit_risk(RETURNS[:, :2], VOLUMES[:, :2], symbols=["A", "B"])
    tables = fit.report([3, 1]).tables
    figures = {
        (s, name): x for s, name, x in tables["forecasts"]["symbol", "name", "estimate"].rows()
    }
    assert figures["B", "expected_shortfall_999"] == fit.expected_shortfall(0.001)[1]
    in_logs = fit.portfolio([3, 1]).value_at_risk(0.05)
    assert 0.98 * in_logs < figures[None, "portfolio_value_at_risk_95"] < in_logs
    assert figures[None, "portfolio_loss_95"] == figures[None, "portfolio_value_at_risk_95"]
    assert tables["spillovers"]["estimate"].to_list() == [fit.correlation[0, 1]]
    assert "(portfolio)" in fit.summary()
    assert "(portfolio)" not in fit_risk(*simulate(100)).summary()
