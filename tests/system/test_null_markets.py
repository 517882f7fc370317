"""The null markets keep their confounders, and lose what could be found."""

import numpy as np
import pytest

from tests.support import null_markets as nulls


def correlation(first, second):
    both = ~np.isnan(first + second)
    return np.corrcoef(first[both], second[both])[0, 1]


def test_the_factor_stays_and_a_planted_lead_goes():
    random = np.random.default_rng(0)
    own = random.normal(size=(5000, 40))
    own[1:, 1:] += 0.4 * own[:-1, :-1]
    panel = random.normal(size=(5000, 1)) * np.linspace(1, 2, 40) + own
    null = nulls.factor(panel, 40, 5, random)
    assert correlation(*null.T[:2]) > 0.3
    assert np.abs(np.corrcoef(panel[1:].T, panel[:-1].T)[:40, 40:]).max() > 0.15
    assert np.abs(np.corrcoef(null[1:].T, null[:-1].T)[:40, 40:]).max() < 0.07
    plain, with_sector = (
        make(panel, 5, 5, np.random.default_rng(1)) for make in (nulls.factor, nulls.sector)
    )
    assert correlation(*with_sector.T[:2]) > correlation(*plain.T[:2])
    np.testing.assert_array_equal(with_sector[:, 4], plain[:, 4])


@pytest.mark.parametrize(("market", "bars"), [(nulls.coins, 10_000), (nulls.stocks, 755)])
def test_the_same_clock_shares_no_returns(market, bars):
    null = nulls.same_clock(market(), 5, bars, np.random.default_rng(0))
    assert null.returns.shape == (bars, 5)
    assert np.isnan(null.returns).mean() < 0.05
    assert abs(correlation(*null.returns.T[:2])) < 0.1 < correlation(*market().returns.T[:2])


def test_a_dirty_clock_has_one_stamp_off_the_second():
    times = np.datetime64("2024-01-02", "ns") + np.arange(1000) * np.timedelta64(310, "ms")
    cut = nulls.dirty_clock(times, np.ones(1000), np.random.default_rng(0))[2]
    assert np.count_nonzero(cut != cut.astype("datetime64[s]")) == 1
    assert (np.diff(cut) >= np.timedelta64(0)).all()
