import numpy as np
import pytest

from tests.support.durations import MARKET, differences, plain_logliks
from tickspill.core.durations import fit_durations, simulate_durations
from tickspill.core.durations.likelihood import Likelihood
from tickspill.core.durations.model import Model, companion, spectral_radius
from tickspill.core.durations.sample import make_sample
from tickspill.core.durations.search import Barrier

# Some are next to each other, and to the ends of the kernel's blocks.
RESTARTS = [40, 41, 43, 255, 257, 512]


def series(missing, count=600):
    squares, durations = simulate_durations(count, **MARKET, seed=3)
    squares[np.random.default_rng(0).random(count) < missing] = 0
    return squares, durations


def logs(squares, durations):
    return np.log(np.column_stack([np.where(squares > 0, squares, np.nan), durations]))


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("cross_terms", [True, False])
@pytest.mark.parametrize("dynamics", ["log", "egarch"])
@pytest.mark.parametrize("order", [(1, 1), (1, 0), (2, 1), (1, 3), (5, 2)])
def test_score_and_hessian_agree_with_differences(order, dynamics, cross_terms, missing):
    model = Model(*order, dynamics, cross_terms)
    likelihood = Likelihood(model, make_sample(*series(missing), RESTARTS))
    point = np.random.default_rng(1).uniform(-0.1, 0.15, model.size)

    def derivatives(at):
        likelihood.evaluate(at)
        return likelihood.differentiate()

    exact = derivatives(point)
    assert exact.score == pytest.approx(differences(likelihood.evaluate, point), rel=1e-6, abs=1e-5)
    hessian = differences(lambda at: derivatives(at).score, point)
    assert -exact.concentrated_information() == pytest.approx(hessian, rel=1e-6, abs=1e-4)


@pytest.mark.parametrize(
    ("order", "dynamics", "missing"),
    [((1, 1), "log", 0), ((2, 0), "log", 0.3), ((1, 1), "egarch", 0.3)],
)
def test_likelihood_and_sandwich_agree_with_a_plain_twin(order, dynamics, missing):
    data = series(missing, 520)
    fit = fit_durations(*data, restarts=RESTARTS, order=order, dynamics=dynamics)

    def terms(params):
        return plain_logliks(params, logs(*data), RESTARTS, order, dynamics)

    assert terms(fit.params).sum() == pytest.approx(fit.loglik, rel=1e-10)
    scores = differences(terms, fit.params)
    assert abs(scores.sum(axis=1) * fit.std_errors).max() < 0.02

    # cov = inv(A) B inv(A), so A cov A = B. Each direction checks one entry of A.
    values, vectors = np.linalg.eigh(scores @ scores.T)
    root = vectors * np.sqrt(values) @ vectors.T
    values, vectors = np.linalg.eigh(root @ fit.cov @ root)
    information = root @ (vectors / np.sqrt(values) @ vectors.T) @ root
    for step in np.random.default_rng(2).normal(size=(6, len(values))) * fit.std_errors * 1e-3:
        bend = 2 * fit.loglik - terms(fit.params + step).sum() - terms(fit.params - step).sum()
        assert bend == pytest.approx(step @ information @ step, rel=1e-3)


@pytest.mark.parametrize("model", [Model(), Model(1, 2), Model(3, 1, cross_terms=False)])
def test_the_barriers_derivatives_agree_with_differences(model):
    barrier = Barrier(model, np.array([0.5, 2.0]))
    point = np.random.default_rng(0).uniform(-0.3, 0.4, model.size)
    gradient, hessian = barrier.derivatives(point)
    assert gradient == pytest.approx(differences(barrier.value, point), abs=1e-7)
    assert hessian == pytest.approx(
        differences(lambda x: barrier.derivatives(x)[0], point), abs=1e-6
    )


def test_the_closed_form_radius_is_the_largest_eigenvalue():
    matrices = np.random.default_rng(0).normal(size=(200, 1, 2, 2))
    assert spectral_radius(matrices) == pytest.approx(
        abs(np.linalg.eigvals(companion(matrices))).max(1)
    )
