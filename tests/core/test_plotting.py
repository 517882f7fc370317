"""Each model's picture holds the figures of its tables."""

import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

from tests.support.plots import drawn, texts_of
from tickspill import core
from tickspill.core.plotting import MUTED, POSITIVE

NAMES = ["$A", "_B$", r"\frac", "D"]


def planted():
    logs = np.random.default_rng(0).normal(0, 0.3, (1000, 4))
    logs[1:, 1:] += 0.3 * logs[:-1, :1]
    return logs


def test_leads_are_coloured_only_when_found_and_the_row_follows():
    result = core.fit_leads(np.exp(planted()), symbols=NAMES, market=None)
    links = result.to_polars().filter(kind="lead").head(10)
    with drawn(result) as figure:
        dots = figure.axes[0].collections[-1]
        assert_allclose(dots.get_offsets()[:, 0], links["estimate"])
        assert list(map(to_hex, dots.get_facecolors())) == [POSITIVE] * 3 + [MUTED] * 7
        assert "3 of 12 leads found at q < 0.05 (placebo: 0)" in texts_of(figure)
        cells = figure.axes[1].images[0].get_array()
        assert np.argwhere(~cells.mask).tolist() == [[1, 0], [2, 0], [3, 0]]
        assert r"\$A -> _B\$" in texts_of(figure)


def test_connectedness_draws_the_shares_between_series_and_the_rolling_total():
    result = core.fit_connectedness(planted(), symbols=NAMES, rolling=500, step=100)
    with drawn(result) as figure:
        axes = {axes.get_label(): axes for axes in figure.axes}
        assert axes["S"].images[0].get_array()[1, 0] == result.shares[1, 0]
        assert_allclose(axes["N"].collections[-1].get_offsets()[:, 0], np.sort(result.net)[::-1])
        totals = result.to_polars("rolling_connectedness").filter(measure="total")
        assert_allclose(axes["R"].lines[0].get_ydata(), totals["estimate"])


def test_risk_draws_the_portfolio_and_then_the_riskiest():
    result = core.fit_risk(planted()[:, :2] * [1, 5], symbols=["calm", "wild"])
    with drawn(result) as figure:
        [axes] = figure.axes
        assert [t.get_text() for t in axes.get_yticklabels()] == ["(portfolio)", "wild", "calm"]
        losses = -100 * np.expm1(-result.value_at_risk(0.01) / 100)
        assert_allclose(axes.containers[1].datavalues[1:], losses[::-1])


def test_the_mdh_alone_draws_its_flows_and_claims_no_lead():
    bars = core.simulate_mdh(
        [[0, 1]] * 2, [np.diag([1, 0.02])] * 2, np.eye(2) / 2, np.eye(2) / 5, 200
    )
    result = core.fit_mdh(bars.returns, bars.volumes)
    with drawn(result) as figure:
        flows = np.concatenate([axes.lines[0].get_ydata() for axes in figure.axes])
        assert_allclose(flows, result.to_polars("information_flow")["estimate"])
        assert not any("->" in text for text in texts_of(figure))


@pytest.mark.parametrize("cross_terms", [True, False])
def test_durations_draw_their_short_run_links(cross_terms):
    events = core.simulate_durations(
        2000, gamma0=[0.1, 0.1], gamma=np.eye(2) / 5, pi=np.eye(2) / 2, sigma=np.eye(2)
    )
    result = core.fit_durations(*events, cross_terms=cross_terms)
    with drawn(result) as figure:
        assert result.shock_correlation in figure.axes[0].collections[-1].get_offsets()[:, 0]
