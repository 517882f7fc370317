import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from tests.support.mdh import PAIR, simulate
from tickspill.core.errors import FitRefusedError
from tickspill.core.mdh import MAX_SYMBOLS, fit_mdh, min_bars

ALL = slice(None)


@pytest.fixture
def data():
    return simulate(PAIR, 200)[:2]


def refusal(returns, volumes, **options):
    with pytest.raises(FitRefusedError) as caught:
        fit_mdh(returns, volumes, **{"symbols": ["KO", "PEP"], **options})
    return str(caught.value)


@pytest.mark.parametrize(
    ("series", "rows", "value", "expected"),
    [
        (0, slice(59, None), np.nan, "PEP has 59 usable bars, and a group of 2 needs 60"),
        (1, ALL, np.nan, "PEP has 0 usable bars"),
        (1, ALL, 0.0, "PEP has 0 usable bars"),
        (0, ALL, 0.0, "the return of PEP is constant"),
        (0, ALL, 0.1, "the return of PEP is constant"),
        (1, ALL, 1.0, "the volume of PEP is constant"),
        (0, 17, -np.inf, "PEP has a return of -inf in row 17"),
        (1, 3, 1e200, "PEP has a volume of 1e+200 in row 3"),
        (1, slice(100), -9.0, "the mean volume of PEP"),
    ],
)
def test_an_unfit_series_is_refused_by_name(data, series, rows, value, expected):
    data[series][rows, 1] = value
    assert expected in refusal(*data)


@pytest.mark.parametrize(("series", "kind"), [(0, "returns"), (1, "volumes")])
def test_one_security_under_two_names_is_refused_despite_gaps_and_scale(data, series, kind):
    data[series][:, 1] = np.round(3 * data[series][:, 0], 4)
    data[0][:20, 0] = data[0][150:, 1] = np.nan
    assert f"KO and PEP have the same {kind}" in refusal(*data)


def test_symbols_that_never_trade_together_are_refused(data):
    data[0][:100, 0] = data[0][110:, 1] = np.nan
    assert "KO and PEP have fewer than 20 bars in common" in refusal(*data)


def test_too_many_symbols_are_refused_before_anything_else():
    empty = np.zeros((0, MAX_SYMBOLS + 1))
    assert f"at most {MAX_SYMBOLS} symbols" in refusal(empty, empty)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"symbols": ["KO", "KO"]}, "KO is in the group twice"),
        ({"symbols": "KO"}, "1 symbols were named for 2 columns"),
        ({"step_rule": "fast"}, "harmonic, powell, delayed"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": 0.5}, "seed is 0.5"),
        ({"min_volume_noise": 0}, "from 1e-06 to 1"),
        ({"min_volume_noise": np.nan}, "from 1e-06 to 1"),
        ({"volume_noise": [0.1, 0]}, "volume_noise for PEP is 0"),
        ({"volume_noise": [0.1] * 3}, "one for each of 2 symbols"),
    ],
)
def test_a_bad_argument_is_named(data, options, expected):
    assert expected in refusal(*data, **options)


def test_bad_shapes_and_types_are_refused(data):
    returns, volumes = data
    assert "they must match" in refusal(returns, volumes[1:])
    assert "a row for each bar" in refusal(returns[None], volumes[None])
    assert "array of numbers" in refusal([["a", "b"]], volumes)
    assert "KO has 0 usable bars" in refusal(returns[:0], volumes[:0])


def test_the_fewest_bars_allowed_give_a_fit(data):
    assert fit_mdh(*(each[: min_bars(2)] for each in data)).converged


def test_every_way_to_mark_a_gap_gives_one_fit_and_leaves_the_input_alone(data):
    returns, volumes = data
    gap = np.zeros(returns.shape, dtype=bool)
    gap[5:8, 1] = True
    expected = fit_mdh(np.where(gap, np.nan, returns), volumes)
    idle = fit_mdh(returns, np.where(gap, 0, volumes))
    masked = fit_mdh(np.ma.array(returns, mask=gap), np.asfortranarray(volumes))
    frames = fit_mdh(
        pl.DataFrame(returns), pl.DataFrame(np.where(gap, np.nan, volumes)).fill_nan(None)
    )
    for result in (idle, masked, frames):
        assert_array_equal(result.params, expected.params)
    assert idle.warnings == ("2: 3 of its bars had no volume, and were treated as missing",)
    assert_array_equal(data, simulate(PAIR, 200)[:2])
