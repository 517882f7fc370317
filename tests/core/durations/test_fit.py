import pickle
import tracemalloc

import numpy as np
import pytest

from tests.support.durations import MARKET, PAPER, flat
from tickspill.core.durations import fit_durations, simulate_durations
from tickspill.core.durations.likelihood import Likelihood
from tickspill.core.durations.model import Model
from tickspill.core.durations.sample import make_sample
from tickspill.core.durations.search import cold_starts, maximise
from tickspill.core.errors import FitRefusedError

SECOND_ORDER = {
    **MARKET,
    "gamma": [[[0.4, 0.1], [-0.1, 0.4]], [[-0.5, 0], [0.1, -0.5]]],
    "pi": [[0.5, 0], [0, 0.4]],
}
EGARCH = {**MARKET, "gamma": [[0.4, 0.1], [-0.1, 0.4]], "pi": [[0.8, 0.05], [0, 0.7]]}


@pytest.fixture(scope="module")
def series():
    return simulate_durations(5000, **PAPER)


@pytest.fixture(scope="module")
def fit(series):
    return fit_durations(*series)


def noise(count, seed):
    return np.exp(np.random.default_rng(seed).normal(size=(2, count)))


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("design", "order", "dynamics"),
    [(PAPER, (1, 1), "log"), (SECOND_ORDER, (2, 1), "log"), (EGARCH, (1, 1), "egarch")],
)
def test_known_parameters_are_recovered(design, order, dynamics):
    data = simulate_durations(20_000, **design, dynamics=dynamics)
    fit = fit_durations(*data, order=order, dynamics=dynamics)
    assert fit.converged
    assert fit.warnings == ()
    assert fit.std_errors.max() < 0.05
    assert (abs(fit.params - flat(design)) < 3.5 * fit.std_errors).all()


def test_with_no_pi_the_fit_is_least_squares(series):
    z = np.log(series).T
    design = np.column_stack([np.ones(len(z) - 1), z[:-1]])
    exact = np.linalg.lstsq(design, z[1:])[0]
    params = fit_durations(*series, order=(1, 0)).params
    assert params[:6] == pytest.approx([*exact[0], *exact[1:].T.ravel()], abs=1e-5)


def test_a_restricted_fit_has_no_cross_terms():
    design = {**MARKET, "gamma": np.diag([0.25, 0.3])}
    data = simulate_durations(10_000, **design)
    joint, separate = fit_durations(*data), fit_durations(*data, cross_terms=False)
    truth = dict(zip(joint.names, flat(design), strict=True))
    assert [truth[name] for name in truth.keys() - set(separate.names)] == [0] * 4
    assert (
        abs(separate.params - [truth[n] for n in separate.names]) < 3.5 * separate.std_errors
    ).all()
    assert 0 < 2 * (joint.loglik - separate.loglik) < 13.3  # chi-square(4) at 1%
    assert "no_link" not in separate.tests()


@pytest.mark.parametrize(("design", "order"), [(PAPER, (1, 1)), (SECOND_ORDER, (2, 1))])
def test_bic_finds_the_true_order_and_refits_warm(design, order):
    data = simulate_durations(3000, **design)
    fit = fit_durations(*data, order="bic")
    assert fit.order == order
    table = fit.report().tables["alternatives"].filter(name="bic")
    assert table["estimate"].min() == fit.bic
    again = fit_durations(*data, order="bic", warm_start=fit.warm_state())
    assert (again.order, again.warm_start) == (order, True)


@pytest.mark.parametrize("dynamics", ["log", "egarch"])
def test_units_change_only_gamma0(dynamics):
    squares, durations = simulate_durations(3000, **EGARCH, dynamics="egarch")
    plain = fit_durations(squares, durations, restarts=[900], dynamics=dynamics)
    scaled = fit_durations(squares * 1e-8, durations * 1e9, restarts=[900], dynamics=dynamics)
    assert scaled.params[2:] == pytest.approx(plain.params[2:], abs=1e-9)
    assert scaled.std_errors[2:] == pytest.approx(plain.std_errors[2:], rel=1e-7)
    assert scaled.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert scaled.forecasts()["duration"] == pytest.approx(
        np.multiply(plain.forecasts()["duration"], 1e9)
    )


def test_restarts_are_a_mask_or_indices(series, fit):
    mask = np.isin(np.arange(5000), [700, 3000])
    forms = ([700, 3000], [3000, 0, 700], mask, mask.astype(int))
    assert len({fit_durations(*series, restarts=form).loglik for form in forms} - {fit.loglik}) == 1


def test_a_warm_start_reaches_the_cold_answer(series, fit):
    earlier = fit_durations(series[0][:-50], series[1][:-50])
    for start in (earlier, earlier.warm_state(), pickle.loads(pickle.dumps(earlier))):
        warm = fit_durations(*series, warm_start=start)
        assert warm.warm_start
        assert (abs(warm.params - fit.params) < 0.005 * fit.std_errors).all()
        assert warm.std_errors == pytest.approx(fit.std_errors, rel=1e-3)
    assert not fit.warm_start


@pytest.mark.parametrize(
    "entry",
    [
        np.zeros(3),
        np.full(12, np.nan),
        np.full(12, 5.0),
        np.array(["x"] * 12),
        [0.0] * 4 + [1e200] * 4 + [0.0] * 4,
    ],
)
def test_a_state_that_does_not_fit_means_a_cold_start(series, fit, entry):
    refit = fit_durations(*series, warm_start=dict.fromkeys(fit.warm_state(), entry))
    assert not refit.warm_start
    assert refit.loglik == fit.loglik


def test_another_models_state_means_a_cold_start(series, fit):
    assert not fit_durations(*series, order=(2, 0), warm_start=fit).warm_start


def test_a_start_from_other_data_does_not_trap_the_fit(series, fit):
    for seed in range(3):
        other = fit_durations(*noise(300, seed))
        assert fit_durations(*series, warm_start=other).loglik == pytest.approx(
            fit.loglik, abs=1e-4
        )


def test_a_chain_of_warm_fits_leaves_a_lower_maximum_in_the_end():
    data = noise(400, 20)
    best = fit_durations(*data)
    likelihood = Likelihood(Model(), make_sample(*data, None))
    optima = (maximise(likelihood, start) for start in cold_starts(Model(), likelihood.sample))
    lower = next(s for s in optima if s.converged and s.loglik < best.loglik - 0.1)
    state, logliks = {Model().label: np.append([0, 0], lower.point)}, []
    for _ in range(50):
        fit = fit_durations(*data, warm_start=state)
        state = fit.warm_state()
        logliks.append(fit.loglik)
    assert logliks == pytest.approx([lower.loglik] * 49 + [best.loglik])


@pytest.mark.parametrize("seed", range(6))
def test_white_noise_ends_stable_and_is_called_weak(seed):
    fit = fit_durations(*noise(400, seed))
    assert fit.converged
    assert abs(np.linalg.eigvals(fit.params[6:10].reshape(2, 2))).max() < 1
    assert warned(fit, "Weak identification")
    assert fit.report().tables["parameters"]["at_bound"].any() == warned(fit, "stable region")


def test_a_singular_gamma_is_called_weak():
    design = {**MARKET, "gamma": [[0.2, 0.2], [0.1, 0.1]]}
    assert warned(fit_durations(*simulate_durations(10_000, **design)), "Weak identification")


def test_persistence_near_one_is_named():
    design = {**MARKET, "gamma0": [0, 0], "gamma": np.eye(2) * 0.1, "pi": np.diag([0.899, 0.6])}
    assert warned(fit_durations(*simulate_durations(20_000, **design)), "near or above 1")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arguments", [{}, {"order": (1, 0)}, {"dynamics": "egarch"}])
def test_degenerate_series_give_warnings_of_ours_and_no_others(arguments):
    squares, durations = noise(300, 0)
    one_differs, absurd = np.append(4, np.ones(299)), np.append(squares[1:], 1e200)
    assert "Tick-bound" in fit_durations(one_differs, durations, **arguments).summary()
    assert fit_durations(absurd, durations, **arguments).tests()["jarque_bera[magnitude]"][2] < 1e-9


def test_no_derivatives_are_kept_for_each_event():
    def peak(count, order):
        data = simulate_durations(count, **SECOND_ORDER)
        start = fit_durations(*data, order=order)
        tracemalloc.start()
        fit_durations(*data, order=order, warm_start=start)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # Twenty more coefficients would take 320 bytes an event.
    assert peak(20_000, (6, 0)) - peak(20_000, (1, 0)) < 20_000 * 16


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v, x: (v[:99], x[:99]), "too few events: 99"),
        (lambda v, x: ([], []), "too few events: 0"),
        (lambda v, x: (v * 0, x), "too few events: 0"),
        (lambda v, x: (v * 0 + 2.5, x), "constant series.*magnitude"),
        (lambda v, x: (v, x * 0 + 0.1), "constant series.*duration"),
        (lambda v, x: (x**2, x), "exact function"),
        (lambda v, x: (v, x[1:]), "5000 squared returns but 4999"),
        (lambda v, x: (np.append(v[1:], -1), x), r"squared_returns\[4999\] is -1"),
        (lambda v, x: (np.append(np.inf, v[1:]), x), r"squared_returns\[0\] is inf"),
        (lambda v, x: (v, np.append(0, x[1:])), r"durations\[0\] is 0.*merge"),
        (lambda v, x: (v, np.append(np.nan, x[1:])), r"durations\[0\] is nan"),
        (lambda v, x: (v.reshape(-1, 2), x), "has shape"),
    ],
)
def test_bad_series_are_refused_by_name(series, change, message):
    with pytest.raises(FitRefusedError, match=message):
        fit_durations(*change(*series))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": (0, 1)}, "order is"),
        ({"order": (1.5, 1)}, "order is"),
        ({"order": "aic"}, "order is"),
        ({"order": (200, 1)}, "too few events"),
        ({"dynamics": "garch"}, "dynamics is"),
        ({"restarts": [5000]}, "restarts must"),
        ({"restarts": [True, False]}, "restarts must"),
        ({"restarts": np.ones(5000, bool)}, "no restart between"),
    ],
)
def test_bad_arguments_are_refused_by_name(series, arguments, message):
    with pytest.raises(FitRefusedError, match=message):
        fit_durations(*series, **arguments)
