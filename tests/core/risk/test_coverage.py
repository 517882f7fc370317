from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from tickspill.core.risk.record import christoffersen, kupiec


def passes_at(size, places):
    return np.isin(np.arange(size), places)


def test_kupiecs_statistic_and_exact_p_value():
    found = kupiec(passes_at(250, range(7)), 0.01)
    assert found.statistic == pytest.approx(2 * (7 * np.log(2.8) + 243 * np.log(243 / 247.5)))
    # No pass at all has a ratio of 5.03, which is less extreme than this 5.50.
    assert found.p_value == pytest.approx(stats.binom.sf(6, 250, 0.01))


@pytest.mark.parametrize(("size", "chance"), [(1, 0.05), (250, 0.01), (1000, 0.001), (300, 0.05)])
def test_kupiecs_test_holds_its_level(size, chance):
    counts = np.arange(min(size, 60) + 1)
    rejected = [kupiec(passes_at(size, range(n)), chance).p_value < 0.05 for n in counts]
    assert stats.binom.pmf(counts[rejected], size, chance).sum() <= 0.05


def test_christoffersens_p_value_counts_every_arrangement():
    def pairs(flags):
        return np.sum(flags[1:] & flags[:-1])

    every = np.array([pairs(passes_at(12, places)) for places in combinations(range(12), 4)])
    for places in ([0, 1, 2, 3], [1, 2, 5, 6], [0, 4, 5, 11], [0, 2, 4, 6]):
        flags = passes_at(12, places)
        assert christoffersen(flags).p_value == pytest.approx(np.mean(every >= pairs(flags)))


def test_christoffersens_statistic_is_the_g_test_of_its_moves():
    expected = stats.chi2_contingency([[12, 2], [2, 3]], False, "log-likelihood").statistic
    assert christoffersen(passes_at(20, [3, 4, 5, 10, 11])).statistic == pytest.approx(expected)
    assert christoffersen(passes_at(20, [])) == christoffersen(np.ones(3, bool)) == (0, 1)
