import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support.price_delay import covers, delayed_returns, finds_any, null_returns
from tickspill import FitRefusedError, fit_price_delay
from tickspill.core import price_delay

NAMES = list("ABCDEF")


def planted(bars=6000, delays=(0, 0, 0, 0, -6, 12)):
    return delayed_returns(bars, delays, np.random.default_rng(0))


def fit(returns, **keywords):
    return fit_price_delay(returns, bar_seconds=60, **{"symbols": NAMES} | keywords)


def slow_twin(returns, k):
    """One symbol's delay and error in bars, straight from the definition."""
    z = returns / np.sqrt(np.nanmean(returns**2, axis=0))
    rows = np.flatnonzero(~np.isnan(z).all(axis=1))
    sizes = np.nanmean(np.abs(z[rows]), axis=1)
    level = sizes.mean()
    for row, size in zip(rows, sizes, strict=True):
        z[row] = np.clip(z[row] / level, -8, 8)
        level += (size - level) / 30
    market = np.zeros(len(z) + 2)
    market[rows + 1] = np.nanmean(np.delete(z[rows], k, axis=1), axis=1)
    own = np.flatnonzero(~np.isnan(z[:, k]))
    blocks = np.split(own, len(own) * np.arange(1, 40) // 40)
    c = {lag: np.array([z[t, k] @ market[t + 1 - lag] for t in blocks]) for lag in (-1, 0, 1)}
    tilts, sums = c[1] - c[-1], c[-1] + c[0] + c[1]
    delay = tilts.sum() / sums.sum()
    return delay, np.sqrt(40 / 39 * np.sum((tilts - delay * sums) ** 2)) / sums.sum()


def test_the_estimates_match_their_definition_with_gaps_and_a_wild_print(monkeypatch):
    monkeypatch.setattr(price_delay, "_BATCH_CELLS", 4000)
    returns = planted(1000)
    returns[:400, 1] = returns[500:510] = returns[700:750, 4] = np.nan
    returns[900, 2] = 500
    result = fit(returns)
    delays, errors = 60 * np.array([slow_twin(returns, k) for k in range(6)]).T
    assert (result.delays, result.std_errors) == (pytest.approx(delays), pytest.approx(errors))
    assert result.p_values == pytest.approx(2 * stats.t.sf(np.abs(delays / errors), 39))
    assert result.q_values == pytest.approx(stats.false_discovery_control(result.p_values))
    (warning,) = result.warnings
    assert warning.startswith("Bars are missing for B, E, as after a late listing")


def test_reversing_time_reverses_a_delay_and_units_do_not_matter():
    returns = planted()
    forward = fit(returns)
    # Not exactly, since each bar is scaled by those before it.
    assert (np.abs(fit(returns[::-1]).delays + forward.delays) < forward.std_errors).all()
    assert fit(returns * [1e-200, 1, 1, 1e200, 1, 100]).delays == pytest.approx(forward.delays)


def test_a_named_market_and_its_own_series_give_the_planted_delays():
    returns = planted(20_000)
    named = fit(returns, market="A")
    assert np.isnan(named.delays[0]) and not named.warnings
    assert np.abs((named.delays - [0, 0, 0, 0, -6, 12]) / named.std_errors)[1:].max() < 3
    assert (named.q_values < 0.05).tolist() == [False] * 4 + [True] * 2
    frame = pd.DataFrame(returns, columns=NAMES)
    given = fit_price_delay(frame[NAMES[1:]], bar_seconds=60, market=frame["A"])
    assert given.symbols == tuple(NAMES[1:])
    assert given.delays == pytest.approx(named.delays[1:])


def test_no_pair_of_bars_spans_an_empty_row():
    returns = planted(delays=(0, 0, 0, 0, 0, 20))
    apart = np.insert(returns, np.arange(len(returns)), np.nan, axis=0)
    assert fit(apart).delays == pytest.approx(0, abs=1e-9)


def test_an_unusable_symbol_costs_only_itself_and_is_named():
    returns, random = planted(), np.random.default_rng(1)
    new, flat, loner = returns[:, 0].copy(), np.zeros(6000), random.normal(size=6000)
    new[:-150] = np.nan
    stale = np.diff(
        returns[:, 0].cumsum()[
            np.maximum.accumulate(np.arange(6000) * (random.random(6000) < 0.6))
        ],
        prepend=0,
    )
    extra = {
        "NEW": new,
        "FLAT": flat,
        "LONER": loner,
        "SLOW": np.roll(returns[:, 0], 1),
        "STALE": stale,
    }
    result = fit(
        np.column_stack([returns, *extra.values()]), symbols=[*NAMES, *extra], market=NAMES
    )
    assert result.delays[:6] == pytest.approx(fit(returns).delays, abs=0.2)
    assert np.isnan(result.delays[6:10]).all() and result.delays[10] > 10
    assert result.unchanged_shares[10] == pytest.approx(0.4, abs=0.03)
    assert [warning[:44] for warning in result.warnings] == [
        "No delay is given for NEW: under 200 returns",
        "No delay is given for FLAT: a price that nev",
        "No delay is given for LONER: no clear link t",
        "No delay is given for SLOW: a delay of most ",
        "The price of STALE is unchanged in over 25% ",
    ]


def test_the_tables_rank_the_symbols():
    result = fit(planted())
    delays = result.to_polars("statistics").filter(name="delay_seconds")
    assert delays["series"][[0, -1]].to_list() == ["E", "F"]
    assert delays.row(-1)[2:] == (result.delays[5], result.std_errors[5], *result.conf_int()[5])
    assert result.to_pandas("tests").loc[("no_delay", "F"), "p_value"] == result.p_values[5]
    assert "seldom trades looks late" in result.summary()


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda r: r[:120], {}, "two symbols with at least 200 returns, not all zero: A has 120"),
        (lambda r: r[:0], {}, "at least 200 returns"),
        (lambda r: r * [0, 1, 1, 1, 1, 1], {"market": "A"}, "the market has 6,000 returns, and"),
        (lambda r: np.exp(r), {}, "column 1 look like prices"),
        (lambda r: np.exp(r) / 1000, {}, "every value of A is positive, as prices are"),
        (lambda r: np.where(r > 6, np.inf, r), {}, "in row .* is infinite"),
        (lambda r: r, {"market": "SPY"}, "names SPY, which is not among A, B"),
        (lambda r: r, {"market": np.ones(5)}, "one return for each of the 6,000 bars"),
        (lambda r: r, {"bar_seconds": 0}, "bar_seconds is 0"),
    ],
)
def test_refusals_say_what_is_needed(change, keywords, message):
    with pytest.raises(FitRefusedError, match=message):
        fit_price_delay(change(planted()), **{"bar_seconds": 60, "symbols": NAMES} | keywords)


def test_intervals_cover_a_planted_delay():
    random = np.random.default_rng(0)
    assert 0.92 <= np.mean([covers(5, 5, 1000, random) for _ in range(300)]) <= 0.98


@pytest.mark.parametrize("null", ["factor", "no time order"])
def test_a_real_market_with_nothing_to_find_seldom_gives_a_finding(null):
    random = np.random.default_rng(0)
    assert sum(finds_any(null_returns(null, 8, 10_000, random)) for _ in range(40)) <= 5
