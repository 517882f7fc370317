import numpy as np
import pytest

from tests.support.connectedness import autoregression, market
from tickspill.core.connectedness import fit_connectedness
from tickspill.core.connectedness.autoregression import Autoregression
from tickspill.core.connectedness.estimates import Estimator, Figures
from tickspill.core.connectedness.fit import regression_rows


def estimates(model, rows, runs, cuts=()):
    names = [str(k) for k in range(len(model[1]))]
    figures, estimator = Figures(names, 10, cuts), Estimator(len(names), 10, shrink=True)
    found = [
        estimator.estimate(regression_rows(names, x, 1), figures.of, figures.ceilings)
        for x in autoregression(*model, rows, runs=[runs])
    ]
    kinds = [label[0] for label in figures.labels] + [band for band, _ in figures.band_labels]
    return found, figures.of(Autoregression(*model)), np.array(kinds)


@pytest.mark.parametrize(
    ("model", "rows"), [(market(4), 400), (market(4, 0, 0), 400), (market(12, 0.1, 0.1), 120)]
)
def test_intervals_of_every_kind_cover(model, rows):
    found, truth, kinds = estimates(model, rows, 200, cuts=(5,))
    low, high = np.array([each.intervals() for each in found]).T
    covered = (truth >= low.T - 1e-9) & (truth <= high.T + 1e-9)
    assert min(covered[:, kinds == kind].mean() for kind in set(kinds)) >= 0.9


def test_standard_errors_are_the_spread_of_the_estimates():
    found, _, _ = estimates(market(3), 900, 150)
    ratios = np.mean([each.std_errors for each in found], 0) / np.std([e.values for e in found], 0)
    assert ratios == pytest.approx(1, abs=0.2)


def test_among_equals_a_net_sender_is_seldom_found():
    found, _, kinds = estimates(market(4, 0, 0.5), 400, 200)
    assert np.mean([4 * each.p_values()[kinds == "net"].min() < 0.05 for each in found]) <= 0.08


def test_unrelated_series_with_long_memory_are_seldom_found_connected():
    slow = autoregression(0.98 * np.eye(4), 0.05 * np.eye(4), 300, runs=[60])
    noisy = slow + np.random.default_rng(1).normal(size=slow.shape)
    test = Estimator(4, 10, shrink=True).test_independence
    assert sum(test(regression_rows("ABCD", x, 1)) < 0.05 for x in noisy) <= 6
    assert test(regression_rows("ABCD", autoregression(*market(4, 0.1, 0.1), 600), 1)) == 0.01


def test_p_values_agree_with_intervals():
    found, _, kinds = estimates(market(4, 0.08), 400, 30)
    excluded = np.array([each.intervals()[kinds == "net"].prod(axis=1) > 0 for each in found])
    assert 0 < excluded.mean() < 1
    assert (excluded == [each.p_values()[kinds == "net"] < 0.05 for each in found]).all()


@pytest.mark.parametrize("model", [market(25, 0, 0), market(25, 0.1, 0.2)])
def test_a_crowded_fit_is_shrunk_nearer_the_truth(model):
    series = autoregression(*model, 150)
    truth = Figures(range(25), 10, ()).of(Autoregression(*model))[:625].reshape(25, 25)
    shrunk, plain = (fit_connectedness(series, shrink=shrink) for shrink in (True, False))
    assert np.linalg.norm(shrunk.shares - truth) < 0.7 * np.linalg.norm(plain.shares - truth)
    assert "shrunk" in shrunk.warnings[0]
    assert plain.warnings == ()
