import numpy as np
import polars as pl
import pytest
from scipy import stats

from tests.support.durations import differences
from tests.support.shared import shared
from tickspill.core.durations import fit_acd
from tickspill.core.durations.acd import acd_likelihood
from tickspill.core.durations.sample import ages_of
from tickspill.core.errors import FitRefusedError

TSAY = {
    "exponential": [0.129, 0.056, 0.905],
    "weibull": [0.125, 0.056, 0.906, 0.880],
    "generalised_gamma": [0.111, 0.056, 0.912, 0.407, 4.016],
}


def simulate(count, seed=0):
    psi, durations = 2.0, []
    for error in np.random.default_rng(seed).exponential(size=count):
        durations.append(psi * error)
        psi = 0.2 + 0.15 * durations[-1] + 0.75 * psi
    return np.array(durations)


@pytest.mark.parametrize("errors", TSAY)
def test_tsays_fits_are_matched(errors):
    durations = pl.read_csv(shared("data/ticks/tsay/ibm1to5.dur.csv"))["adjusted.duration"]
    fit = fit_acd(durations, errors=errors)
    assert fit.converged
    assert (
        abs(fit.params - TSAY[errors]) < [0.002, 0.002, 0.002, 0.002, 0.02][: len(fit.names)]
    ).all()
    assert all(name in fit.summary() for name in fit.names)


@pytest.mark.parametrize("size", [3, 4, 5])
def test_likelihood_and_scores_agree_with_a_plain_twin(size):
    durations, ages = simulate(200) / 2, ages_of([70], 200)

    def terms(point):
        omega, alpha, beta, shape, kappa = (*point, 1, 1)[:5]
        psi = np.ones(200)
        for i in np.flatnonzero(ages):
            psi[i] = omega + alpha * durations[i - 1] + beta * psi[i - 1]
        scale = psi / stats.gengamma.mean(kappa, shape)
        return stats.gengamma.logpdf(durations, kappa, shape, scale=scale)

    point = np.array([0.2, 0.1, 0.7, 0.6, 2.5])[:size]
    loglik, score, products = acd_likelihood(point, durations, ages)
    scores = differences(terms, point, 1e-6)
    assert loglik == pytest.approx(terms(point).sum())
    assert score == pytest.approx(scores.sum(axis=1), rel=1e-5)
    assert products == pytest.approx(scores @ scores.T, rel=1e-5)


def test_errors_match_the_spread_of_the_estimates():
    fits = [fit_acd(simulate(3000, seed)) for seed in range(60)]
    estimates = np.array([fit.params for fit in fits])
    assert estimates.mean(axis=0) == pytest.approx([0.2, 0.15, 0.75], abs=0.015)
    assert np.mean([fit.std_errors for fit in fits], axis=0) == pytest.approx(
        estimates.std(axis=0), rel=0.25
    )


def test_units_change_only_omega():
    plain, scaled = (fit_acd(simulate(2000) * unit, errors="weibull") for unit in (1, 1000))
    assert scaled.params == pytest.approx(plain.params * [1000, 1, 1, 1], rel=1e-4)
    assert scaled.loglik == pytest.approx(plain.loglik - 2000 * np.log(1000))


def test_lognormal_durations_put_kappa_at_its_bound():
    random = np.random.default_rng(0)
    fit = fit_acd(
        simulate(3000) ** 0.1 * random.gamma(20, size=3000) ** -3.0, errors="generalised_gamma"
    )
    assert fit.converged
    assert fit.at_bound[4]
    assert np.isnan(fit.std_errors[4])


@pytest.mark.parametrize(
    ("durations", "message"),
    [(np.ones(200), "constant"), (np.ones(5), "too few"), (np.zeros(200), "> 0")],
)
def test_bad_durations_are_refused(durations, message):
    with pytest.raises(FitRefusedError, match=message):
        fit_acd(durations)
