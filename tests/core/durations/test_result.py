import numpy as np
import pytest

from tests.support.durations import MARKET, differences, plain_means, statistics_of
from tickspill.core.durations import fit_durations, simulate_durations
from tickspill.core.durations.simulate import drive
from tickspill.core.tables import TABLES

ONE_WAY = {**MARKET, "gamma": [[0.25, 0.1], [0, 0.3]], "sigma": np.eye(2)}


@pytest.fixture(scope="module")
def series():
    return simulate_durations(8000, **ONE_WAY)


@pytest.fixture(scope="module")
def fit(series):
    return fit_durations(*series)


def split(fit):
    lags = fit.params[2:-3].reshape(-1, 2, 2)
    return fit.params[:2], lags[: fit.order[0]], lags[fit.order[0] :]


def test_a_one_way_link_is_found_in_its_own_direction(fit):
    tests = fit.tests()
    assert tests["duration_to_magnitude"].p_value < 1e-9
    assert tests["no_link"].p_value < 1e-9
    assert tests["magnitude_to_duration"].p_value > 0.05
    assert [tests[name].df for name in ("magnitude_to_duration", "no_lagged_link", "no_link")] == [
        2,
        4,
        5,
    ]
    row = fit.report().tables["spillovers"].filter(kind="lagged", source="duration")
    at = fit.names.index("gamma1[magnitude,duration]")
    assert row.select("receiver", "estimate", "std_error").row(0) == (
        "magnitude",
        fit.params[at],
        fit.std_errors[at],
    )


def test_residual_tests_pass_the_true_model_and_fail_a_wrong_one(series, fit):
    for name in ("ljung_box[magnitude]", "ljung_box[duration]", "jarque_bera[duration]"):
        assert fit.tests()[name].p_value > 0.01
    wrong = fit_durations(series[0], series[1] + 1, order=(1, 0)).tests()
    assert wrong["ljung_box[duration]"].p_value < 1e-6
    assert wrong["jarque_bera[duration]"].p_value < 1e-6


@pytest.mark.parametrize("order", [(1, 1), (2, 1), (1, 2)])
def test_responses_are_what_a_shock_does(series, order):
    fit = fit_durations(*series, order=order)
    calm = np.log(drive(np.zeros((2001, 2)), *split(fit)))
    for source in range(2):
        errors = np.zeros((2001, 2))
        errors[0, source] = 1
        moved = (np.log(drive(errors, *split(fit))) - calm).T[1:]
        assert fit.impulse_responses(37)[:, :, source] == pytest.approx(moved[:37], abs=1e-10)
        assert fit.long_run[:, source] == pytest.approx(moved.sum(axis=0), abs=1e-6)


def test_egarch_responses_are_the_mean_effect_of_a_small_shock(series):
    fit = fit_durations(*series, dynamics="egarch")
    _, (gamma,), (pi,) = split(fit)
    errors = fit.residuals
    slopes = (np.exp((errors + 1e-6) / 2) - np.exp(errors / 2)).mean(axis=0) / 1e-6
    assert fit.impulse_responses(2) == pytest.approx(
        np.array([gamma, pi @ gamma]) * slopes, rel=1e-5
    )
    assert fit.persistence == pytest.approx(abs(np.linalg.eigvals(pi)).max())


def test_derived_figures_have_delta_method_errors(fit):
    def figures(params):
        gamma, pi = params[2:10].reshape(2, 2, 2)
        rate = abs(np.linalg.eigvals(gamma + pi)).max()
        total = np.linalg.solve(np.eye(2) - gamma - pi, gamma)
        correlation = params[11] / np.sqrt(params[10] * params[12])
        return np.array([rate, np.log(0.5) / np.log(rate), total[0, 1], correlation])

    tables = fit.report().tables
    rows = [
        tables["statistics"].filter(name="persistence"),
        tables["statistics"].filter(name="half_life"),
        tables["spillovers"].filter(kind="long_run", source="duration"),
        tables["spillovers"].filter(kind="contemporaneous"),
    ]
    slopes = differences(figures, fit.params)
    assert [row["estimate"].item() for row in rows] == pytest.approx(figures(fit.params))
    errors = np.sqrt(np.diag(slopes.T @ fit.cov @ slopes))
    assert [row["std_error"].item() for row in rows] == pytest.approx(errors, rel=1e-4)
    own = (fit.persistence, fit.half_life, fit.long_run[0, 1], fit.shock_correlation)
    assert own == pytest.approx(figures(fit.params))


def test_own_half_lives_are_where_responses_halve(fit):
    lives = fit.report().tables["statistics"].filter(name="own_half_life")["estimate"]
    for series, life in enumerate(map(int, lives)):
        own = fit.impulse_responses()[:, series, series]
        assert own[life] <= own[0] / 2 < own[life - 1]


@pytest.mark.parametrize(("order", "dynamics"), [((2, 1), "log"), ((1, 1), "egarch")])
@pytest.mark.parametrize("restarts", [[300], [1499]])
def test_forecasts_and_predictions_follow_the_recursion(series, order, dynamics, restarts):
    squares, durations = series[0][:1500].copy(), series[1][:1500]
    squares[::4] = 0
    fit = fit_durations(squares, durations, order=order, dynamics=dynamics, restarts=restarts)
    z = np.log([np.where(squares > 0, squares, np.nan), durations]).T
    means = plain_means(fit.params, z, restarts, order, dynamics)
    assert fit.predict(squares, durations, restarts=restarts) == pytest.approx(means[:-1])

    # The published forecast is that of one more event, whatever that event turns out to be.
    longer = np.append(squares, 7.0), np.append(durations, 7.0)
    expected = fit.forecast(*longer, restarts)
    square, duration = expected[-1]
    forecasts = fit.forecasts()
    assert forecasts["squared_return"].estimate == pytest.approx(square, rel=1e-4)
    assert forecasts["variance_per_second"].estimate == pytest.approx(square / duration, rel=1e-4)
    low, high = duration * np.quantile(durations / expected[:-1, 1], [0.025, 0.975])
    assert forecasts["duration"] == pytest.approx((duration, low, high), rel=0.02)


def test_the_report_has_the_published_shapes_and_the_summary_shows_it(fit):
    report, summary = fit.report(), fit.summary()
    assert all(dict(frame.schema) == TABLES[name].schema for name, frame in report.tables.items())
    assert statistics_of(report)["bic"] == pytest.approx(13 * np.log(8000) - 2 * fit.loglik)
    assert statistics_of(report)["aic"] == pytest.approx(26 - 2 * fit.loglik)
    assert fit.conf_int() == pytest.approx(
        report.tables["parameters"]["ci_low", "ci_high"].to_numpy()
    )
    for name in ("parameters", "tests", "forecasts", "statistics"):
        assert all(label in summary for label in report.tables[name]["name"])
    assert "long_run duration -> magnitude" in summary


def test_an_explosive_design_is_not_simulated():
    with pytest.raises(ValueError, match="explode"):
        simulate_durations(10, **{**MARKET, "pi": np.eye(2)})
