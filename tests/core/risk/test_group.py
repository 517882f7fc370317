import numpy as np
import pytest
from scipy import stats

from tests.support.risk import simulate_group
from tickspill.core import FitRefusedError
from tickspill.core.risk.fit import fit_risk
from tickspill.core.risk.group import Dcc, pair_likelihood

TARGET = np.full((3, 3), 0.4) + 0.6 * np.eye(3)


def simulate(bars, a, b):
    """Standardised returns, and the correlation matrix of each bar and of the next."""
    random, q, series, matrices = np.random.default_rng(0), TARGET, [], []
    for _ in range(bars + 1):
        matrices.append(q / np.sqrt(np.outer(q.diagonal(), q.diagonal())))
        series.append(np.linalg.cholesky(matrices[-1]) @ random.normal(size=3))
        q = (1 - a - b) * TARGET + a * np.outer(series[-1], series[-1]) + b * q
    return np.array(series[:-1]), np.array(matrices)


def test_the_kernels_match_the_plain_recursion():
    series, matrices = simulate(60, 0.1, 0.8)
    exposures = np.random.default_rng(1).normal(size=(61, 3))
    products, last = Dcc(0.1, 0.8, TARGET, None).run(series, exposures)
    assert products == pytest.approx(np.einsum("tij,tj->ti", matrices, exposures))
    assert last == pytest.approx(matrices[-1])
    joint = [
        stats.multivariate_normal.logpdf(series[t, :2], cov=matrices[t, :2, :2]) for t in range(60)
    ]
    loglik = pair_likelihood(series, TARGET, np.array([[0, 1]]), 0.1, 0.8)[0]
    assert loglik - 60 * np.log(2 * np.pi) == pytest.approx(sum(joint), abs=0.01)


def test_the_scores_are_the_likelihoods_slopes_through_gaps():
    series, point = simulate(60, 0.1, 0.8)[0], np.array([0.07, 0.85])
    series[[5, 20], [0, 2]] = np.nan

    def at(point):
        return pair_likelihood(series, TARGET, np.array([[0, 1], [1, 2]]), *point)

    slopes = [(at(point + h)[0] - at(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert at(point)[1].sum(axis=0) == pytest.approx(slopes, rel=1e-5)


def test_simulated_parameters_and_correlations_are_recovered():
    series, matrices = simulate(5000, 0.05, 0.90)
    fit = fit_risk(series)
    assert fit.names[-2:] == ("dcc_a", "dcc_b")
    assert fit.params[-2] == pytest.approx(0.05, abs=0.01)
    assert fit.params[-1] == pytest.approx(0.90, abs=0.025)
    assert fit.correlation == pytest.approx(matrices[-1], abs=0.06)


def test_a_portfolio_agrees_with_its_parts():
    returns, volumes = simulate_group(500, 3)
    returns[100:300, 1] = returns[250:400, 2] = np.nan
    fit, weights = fit_risk(returns, volumes), np.array([2.0, -1.0, 0.5])
    assert np.linalg.eigvalsh(fit.correlation).min() > 0
    exposures = weights * np.sqrt(fit.variance)
    quadratic = exposures @ fit.correlation @ exposures
    assert fit.portfolio(weights).variance == pytest.approx(quadratic, rel=0.1)
    alone = fit.portfolio([3, 0, 0]).value_at_risk(0.01)
    assert alone == pytest.approx(3 * fit.value_at_risk(0.01)[0], rel=0.01)


@pytest.mark.parametrize("weights", [[1], [0, 0], [1, np.nan], "ab", [[1, 1]], [1, -1]])
def test_unusable_weights_are_refused(weights):
    twins = np.repeat(simulate_group(200, 1)[0], 2, axis=1)
    with pytest.raises(FitRefusedError, match="weights"):
        fit_risk(twins).portfolio(weights)


def reported(fit, weights=None):
    rows = fit.report(weights).tables["forecasts"]["symbol", "name", "estimate"].rows()
    return {(symbol, name): estimate for symbol, name, estimate in rows}


@pytest.mark.parametrize("size", [1, 25, 1000])
def test_no_long_position_loses_more_than_everything(size):
    fit = fit_risk(size * simulate_group(400, 2)[0])
    figures = reported(fit, [0.7, 0.3])
    losses = {key: loss for key, loss in figures.items() if "loss" in key[1] or not key[0]}
    del losses[None, "portfolio_variance"], losses[None, "portfolio_tail_index"]
    assert len(losses) == 24
    assert all(0 < loss <= 100 + 1e-9 for loss in losses.values())
    assert figures["1", "loss_99"] == pytest.approx(
        -100 * np.expm1(-fit.value_at_risk(0.01)[0] / 100)
    )
    chances = (np.arange(2000) + 0.5) / 2000 * 0.05
    tail = [-100 * np.expm1(-fit.value_at_risk(chance)[0] / 100) for chance in chances]
    assert figures["1", "mean_loss_95"] == pytest.approx(np.mean(tail), rel=2e-3)


def test_each_positions_share_is_its_part_of_the_covariance():
    fit, weights = fit_risk(simulate_group(400, 3)[0] / 10), np.array([2.0, 1.0, -0.5])
    exposures = weights * np.sqrt(fit.variance)
    parts = exposures * (fit.correlation @ exposures)
    shares = [reported(fit, weights)[symbol, "risk_share"] for symbol in "123"]
    assert shares == pytest.approx(parts / parts.sum(), abs=0.02)
    assert sum(shares) == pytest.approx(1)
