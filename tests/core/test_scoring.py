import numpy as np
import pytest

from tickspill.core.report import table
from tickspill.core.scoring import RULES, Prediction, carried_on, current, tally, totals

TIMES = np.arange(10) * 10**9


def step(scores, bars, forecast, symbols=("A", "B"), bar="1m"):
    """Bar t has a volume of exp(t), and the baseline always forecasts 1."""
    ones = np.ones(len(symbols))
    made = Prediction(ones * np.exp(forecast), ones, 0.0, ones, ones * np.exp(3.5))
    outcomes = np.exp(np.arange(bars))[:, None] * ones
    return carried_on(scores, symbols, TIMES[:bars], {"volume": outcomes}, {"volume": made}, bar)


def figures(scores):
    return current(scores).select("scored", "loss", "baseline_loss", "covered").row(0)


def test_each_forecast_is_scored_once_by_the_bar_after_it():
    scores = step(table("forecast_scores"), 3, forecast=9)
    scores = step(scores, 3, forecast=2)  # a refit with no new bar replaces it
    assert figures(scores) == (0, None, None, None)
    scores = step(scores, 6, forecast=4)  # of bars 3, 4 and 5, only the first had a forecast
    assert figures(scores) == pytest.approx((1, 1, 9, 1))
    scores = step(step(scores, 7, forecast=0), 7, forecast=0)
    assert figures(scores) == pytest.approx((2, (1 + 4) / 2, (9 + 36) / 2, 0.5))
    assert totals(scores.to_dicts()) == [("volume", 4, pytest.approx(5 / 45), 2, 2, 0.5)]


def test_another_bar_size_or_symbol_erases_no_score():
    scores = step(step(table("forecast_scores"), 3, 2), 4, 2)
    other = step(step(scores, 5, 0, bar="5m"), 5, 0, symbols=("C",))
    assert current(other)["symbol"].to_list() == ["C"]
    assert figures(step(other, 6, 0)) == figures(scores)


@pytest.mark.parametrize("name", RULES)
def test_the_true_forecast_has_the_least_loss(name):
    outcomes = np.random.default_rng(0).lognormal(size=(100_000, 1))
    truth = {"HAR": 1.0, "ACD": np.exp(0.5), "GARCH": np.exp(0.5)}.get(RULES[name].baseline)
    if truth is None:
        outcomes = np.log(outcomes)
        truth = {"95": 1.645, "99": 2.326}[name[-2:]]
    _, ours, theirs, _ = tally(name, Prediction(truth, truth * np.array([0.9, 1.1])), outcomes)
    assert (ours < theirs).all()
