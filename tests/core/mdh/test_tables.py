import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.support.mdh import PAIR, fitted_pair, real_series, simulate
from tickspill.core.connectedness.shares import measures
from tickspill.core.mdh import fit_mdh
from tickspill.core.mdh.parameters import Parameters
from tickspill.core.tables import TABLES


def cell(result, table, column="estimate", **where):
    return result.report().tables[table].filter(**where)[column].item()


def test_every_table_has_its_schema_and_times_go_with_their_bars():
    data, result = fitted_pair()
    times = 1_700_000_000_000_000_001 + np.arange(1500) * 10**9
    tables = result.report(times).tables
    assert len(tables) == 7
    for name, frame in tables.items():
        assert dict(frame.schema) == TABLES[name].schema
        assert frame.height
    flows = tables["information_flow"].filter(symbol="B")
    assert_array_equal(flows["time"].to_physical(), times)
    assert np.corrcoef(flows["estimate"], data.information[:, 1])[0, 1] > 0.85
    with pytest.raises(ValueError, match="1500 whole numbers"):
        result.report(times[1:])


def test_information_bands_hold_the_true_flow():
    data, result = fitted_pair()
    flows = result.report().tables["information_flow"]
    truth = (data.information * PAIR.mu_v / result.params[[1, 6]]).T.ravel()  # on the fit's scale
    assert (flows["ci_low"] > truth).mean() == pytest.approx(0.025, abs=0.012)
    assert (flows["ci_high"] < truth).mean() == pytest.approx(0.025, abs=0.012)


def test_a_lagged_spillover_runs_from_the_column_to_the_row():
    _, result = fitted_pair()
    found = cell(result, "spillovers", kind="lagged", source="B", receiver="A")
    assert found == result.params[result.names.index("B[A,B]")] == pytest.approx(0.3, abs=0.08)
    lagged = result.report().tables["spillovers"].filter(kind="lagged")
    assert_allclose(lagged["q_value"], stats.false_discovery_control(lagged["p_value"]))


def test_correlations_and_their_errors_match_draws_of_the_parameters():
    _, result = fitted_pair()
    draws = np.random.default_rng(0).multivariate_normal(result.params, result.cov, 20_000).T
    for table, where, values in [
        ("spillovers", {"kind": "contemporaneous"}, draws[15] / np.sqrt(draws[14] * draws[16])),
        (
            "statistics",
            {"name": "return_volume_correlation", "series": "B"},
            draws[8] / np.sqrt(draws[7] * draws[9]),
        ),
    ]:
        assert cell(result, table, **where) == pytest.approx(values.mean(), abs=0.003)
        assert cell(result, table, "std_error", **where) == pytest.approx(values.std(), rel=0.03)


@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("no_lagged_spillover", [11, 12]),
        ("no_contemporaneous_spillover", [15]),
        ("no_spillover", [11, 12, 15]),
    ],
)
def test_joint_tests_are_of_the_off_diagonals(name, places):
    _, result = fitted_pair()
    values = result.params[places]
    statistic = values @ np.linalg.solve(result.cov[np.ix_(places, places)], values)
    assert cell(result, "tests", "statistic", name=name) == pytest.approx(statistic)
    assert cell(result, "tests", "df", name=name) == len(places)


def test_a_true_models_residuals_pass_the_tests_that_its_series_fail():
    data, result = fitted_pair()
    tests = result.report().tables["tests"]
    assert tests.filter(pl.col("series").str.contains("return_residual"))["p_value"].min() > 0.01
    for name, series in [
        ("ljung_box", "volume[A]"),
        ("ljung_box", "squared_return[A]"),
        ("jarque_bera", "return[B]"),
    ]:
        assert cell(result, "tests", "p_value", name=name, series=series) < 1e-4
    assert (
        cell(result, "tests", "p_value", name="ljung_box", series="information_residual[A]") > 0.01
    )
    for series in ("return_residual[A]", "information_residual[B]"):
        assert cell(result, "statistics", name="sd", series=series) == pytest.approx(1, abs=0.03)
    kurtosis = stats.kurtosis(data.volumes[:, 1], fisher=False)
    assert cell(result, "statistics", name="kurtosis", series="volume[B]") == pytest.approx(
        kurtosis
    )


def test_forecasts_match_simulated_next_bars():
    result = fit_mdh(*real_series(["KO", "PEP"]))
    p, random = Parameters.from_vector(result.params, 2), np.random.default_rng(0)
    last = result.report().tables["information_flow"]["estimate"].to_numpy()[[753, -1]]
    flows = np.exp(random.normal(p.b[1] @ np.log(last), p.v[1, 1] ** 0.5, 10**6))
    returns = random.normal(flows * p.mu_r[1], np.sqrt(flows * p.sigma_rr[1]))
    volumes = random.normal(flows * p.mu_v[1], np.sqrt(flows * p.sigma_vv[1]))
    expected = {
        "information": [flows.mean(), flows.std(), *np.quantile(flows, [0.025, 0.975])],
        "return_variance": [returns.var()],
        "volume": [volumes.mean(), volumes.std(), *np.quantile(volumes, [0.025, 0.975])],
        "value_at_risk_95": [-np.quantile(returns, 0.05)],
        "value_at_risk_99": [-np.quantile(returns, 0.01)],
    }
    for _, name, *figures in result.report().tables["forecasts"].filter(symbol="2").rows():
        assert_allclose(
            [each for each in figures if each is not None], expected.pop(name), rtol=0.01
        )
    assert not expected


def test_near_a_unit_root_stationary_figures_are_withheld():
    returns, volumes = real_series(["KO", "PEP"])
    result = fit_mdh(returns, volumes * np.exp(np.linspace(0, 12, 754))[:, None])
    statistics = result.report().tables["statistics"]
    assert "near or past 1" in result.warnings[0]
    assert cell(result, "statistics", name="persistence") > 0.99
    withheld = statistics.filter(pl.col("name").str.contains("half_life|implied"))
    assert withheld.height == withheld["estimate"].null_count() == 13


def test_one_symbol_has_no_spillovers():
    returns, volumes, _ = simulate(PAIR, 200)
    result = fit_mdh(returns[:, 0], volumes[:, 0])
    tables = result.report().tables
    assert tables["spillovers"].height == tables["connectedness"].height == 0
    lives = tables["statistics"].filter(name="half_life")["estimate"]
    assert_allclose(lives, [np.log(0.5) / np.log(result.params[5])] * 2)
    assert "spillover" not in result.summary()


def test_the_return_volume_correlation_is_withheld_on_the_floor_and_only_there():
    returns, volumes = real_series(["KO"])
    noisy = volumes + np.random.default_rng(0).normal(0, 0.3, volumes.shape)
    fit = fit_mdh(np.hstack([returns, returns[::-1]]), np.hstack([volumes, noisy[::-1]]))
    assert fit.at_bound[[4, 9]].tolist() == [True, False]
    rows = fit.report().tables["statistics"].filter(name="return_volume_correlation")
    assert rows.row(0)[1:] == ("1", None, None, None, None)
    assert None not in rows.row(1)
    assert "return_volume_correlation would depend on the floor" in fit.summary()


def test_the_summary_shows_every_output_and_explains_the_floor():
    result = fit_mdh(*real_series(["KO", "PEP"]), symbols=["KO", "P\x1bP"])
    text = result.summary()
    for expected in (
        "754 bars, cold start, converged",
        "Log-likelihood -1817.01, AIC 3668.02, BIC 3746.65",
        "Monte Carlo error",
        "volume noise of KO, P\\x1bP is on its floor",
        "P\\x1bP -> KO",
        "q-value",
        "no_spillover",
        "total",
        "value_at_risk_99",
        "half_life",
        "implied_sd",
        "jarque_bera",
    ):
        assert expected in text
    assert "\x1b" not in text
    assert "nan" not in text


def plain_shares(b, v):
    responses = [np.linalg.matrix_power(b, lag) for lag in range(10)]
    explained = sum((response @ v) ** 2 for response in responses) / v.diagonal()
    shares = (
        explained / sum(response @ v @ response.T for response in responses).diagonal()[:, None]
    )
    return 100 * shares / shares.sum(axis=1, keepdims=True)


def test_the_table_matches_a_plain_twin_and_its_differences():
    _, result = fitted_pair()

    def plain(shift):
        parameters = Parameters.from_vector(result.params + shift, 2)
        return measures(plain_shares(parameters.b, parameters.v))

    gradients = np.array([(plain(step) - plain(-step)) / 2e-6 for step in 1e-6 * np.eye(17)])
    table = result.report().tables["connectedness"]
    assert_allclose(table["estimate"], plain(0))
    assert_allclose(
        table["std_error"] ** 2, (gradients.T @ result.cov @ gradients).diagonal(), rtol=1e-5
    )
    assert_allclose(table["ci_high"] - table["ci_low"], 3.92 * table["std_error"], rtol=0.02)

    def one(**where):
        return table.filter(**where)["estimate"].item()

    b_to_a = one(measure="share", source="B", receiver="A")
    assert b_to_a == pytest.approx(plain(0)[1])
    assert one(measure="to", source="B") == one(measure="from", receiver="A") == b_to_a
    assert one(measure="net", source="B") > 0
