"""Advice on splits, which must tell one from a crash."""

import numpy as np
import pytest

from tickspill.core.bars.breaks import split_warnings
from tickspill.core.trades import DAY


def advice(*, burst=1.0, level=2.5, turmoil=0.0, move=0.4, days_after=40):
    """A fall on day 100, by default just as in a 5-for-2 split."""
    random, count = np.random.default_rng(0), 101 + days_after
    jumps, volumes = 0.015 * random.standard_normal(count), random.lognormal(0, 0.2, count)
    jumps[96:100] += turmoil * np.array([1, -1, 1, -1])
    jumps[100] = np.log(move)
    volumes[100] *= 2.5 * burst
    volumes[101:] *= level
    return split_warnings("AIG", DAY * np.arange(count), jumps, volumes)


@pytest.mark.parametrize("design", [{}, {"days_after": 0}, {"burst": np.nan, "level": np.nan}])
def test_a_split_is_named_at_once_and_without_volumes(design):
    (warning,) = advice(**design)
    assert "-60% on 1970-04-11, as in a 5-for-2 split" in warning


@pytest.mark.parametrize(
    "crash",
    [{"burst": 7}, {"burst": 7, "days_after": 0}, {"level": 1}, {"turmoil": 0.4}, {"move": 0.445}],
    ids=str,
)
def test_a_crash_is_no_split(crash):
    assert not [warning for warning in advice(**crash) if "1970-04-11" in warning]
