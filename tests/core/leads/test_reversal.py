"""The reversal test on simulated volumes. tests/system/test_false_findings.py has real ones."""

import numpy as np
import pytest

from tickspill.core.leads import fit_leads, reversal
from tickspill.core.leads.simulate import simulate_common_news


def found(volumes, **options):
    """The (source, receiver) of each lead."""
    return np.argwhere(fit_leads(volumes, **options).q_values.T < 0.05).tolist()


def test_the_statistic_agrees_with_one_pair_at_a_time(monkeypatch):
    monkeypatch.setattr(reversal, "_BLOCK", 2)
    random = np.random.default_rng(0)
    known = random.random((200, 3)) > 0.1
    news = random.standard_t(3, (200, 3)) * known
    scores = reversal._asymmetry(news, known)[0]
    for i, j in np.argwhere(~np.eye(3, dtype=bool)):
        terms = np.ones(199)
        for k in (i, j):
            both, sizes = known[1:, k] & known[:-1, k], news[1:, k] ** 2 + news[:-1, k] ** 2
            terms *= both / np.sqrt(1 + sizes / (15 * np.mean(news[1:, k][both] ** 2)))
        terms *= news[1:, i] * news[:-1, j] - news[1:, j] * news[:-1, i]
        assert scores[i, j] == pytest.approx(terms.sum() / np.linalg.norm(terms))


def test_a_clear_view_of_the_market_is_a_forecast_and_no_lead():
    fit = fit_leads(simulate_common_news(20_000, [8, 1, 1, 1, 1], 0) ** [1 / 8, 1, 1, 1, 1])
    assert (fit.estimates[1:, 0] > 4 * fit.std_errors[1:, 0]).all()
    assert np.nanmin(fit.q_values) > 0.05
    assert np.nanmin(fit.to_polars().filter(kind="lead_difference")["q_value"]) > 0.05
    assert "which shared news or a calendar can explain" in fit.summary()


@pytest.mark.parametrize("lead", [0.3, -0.3])
def test_a_lead_in_a_small_market_has_no_echo(lead):
    volumes = simulate_common_news(20_000, np.ones(4), 0, lead=lead)
    fit = fit_leads(volumes)
    assert (abs(fit.estimates[1, 2:]) > 4 * fit.std_errors[1, 2:]).all()
    assert found(volumes) == [[0, 1]]


def test_two_equal_leads_in_opposite_directions_get_no_star():
    logs = 0.3 * np.random.default_rng(0).standard_normal((5000, 2))
    logs[1:] += 0.3 * logs[:-1, ::-1]
    assert found(np.exp(logs)) == []


def test_a_symbol_that_leads_the_whole_market_is_found():
    logs = 0.3 * np.random.default_rng(0).standard_normal((755, 30))
    logs[1:, 1:] += 0.4 * logs[:-1, :1]
    assert found(np.exp(logs)) == [[0, k] for k in range(1, 30)]


@pytest.mark.parametrize("members", [slice(None), slice(4), slice(1, 2)])
def test_a_pair_keeps_its_lead_whatever_makes_its_market(members):
    volumes = simulate_common_news(3000, np.ones(20), 0, lead=0.4)
    market = np.log(volumes[:, members]).mean(axis=1) + np.log(volumes[:, 19]) / 20
    assert found(volumes[:, :2], market=market) == [[0, 1]]


def test_a_symbol_is_thin_if_its_gaps_follow_quiet_bars():
    logs = np.log(simulate_common_news(5000, np.ones(3), 0))
    logs[logs[:, 0] < np.quantile(logs[:, 0], 0.1), 0] = np.nan
    logs[np.random.default_rng(0).random(5000) < 0.1, 1] = np.nan
    assert reversal.thin_symbols(logs).tolist() == [True, False, False]
