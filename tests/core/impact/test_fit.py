import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter

from tests.support.impact import impact_market
from tests.support.plots import drawn, texts_of
from tickspill.core import FitRefusedError, fit_impact
from tickspill.core.trades import HOUR, SECOND

(TIMES, PRICES, SIDES), TRUTH = impact_market(3000, by_wait=-0.15)


def plain_twin(times, prices, sides, lags, left_out=()):
    """Both regressions row by row, and their responses order by order."""
    r, x, logs = 1e4 * np.diff(np.log(prices)), sides[1:], np.log(np.diff(times) / SECOND)
    rows = [t for t in range(lags, len(r)) if t - lags not in left_out]

    def responses(series, shock):
        def causes(t, values, first):
            own = [one[t - i] for one in values[1:] for i in range(first, lags + 1)]
            return [*(values[0][t - i] for i in range(1, lags + 1)), *own]

        fits = [
            np.linalg.lstsq([[1, *causes(t, series, first)] for t in rows], outcome[rows])
            for outcome, first in ((r, 0), (x, 1))
        ]
        paths = np.zeros((len(series), 400))
        paths[:, lags] = shock
        for t in range(lags, 400):
            paths[1, t] += fits[1][0][1:] @ causes(t, paths, 1)
            paths[0, t] += fits[0][0][1:] @ causes(t, paths, 0)
        return paths[0, lags:].cumsum(), [fit[1][0] for fit in fits]

    path, squares = responses([r, x], [0, 1])
    parts = np.array([responses([r, x], [1, 0])[0][-1], path[-1]]) ** 2 * squares
    recent = [logs[max(t - 49, 0) : t + 1].mean() for t in range(len(logs))]
    slopes, _ = responses([r, x, x * (logs - recent)], [0, 0, 1])
    return np.array([path[0], path[-1], slopes[0], slopes[-1]]), parts[1] / parts.sum(), path


def test_estimates_and_errors_agree_with_a_plain_twin():
    trades, lags = (TIMES[:403], PRICES[:403], SIDES[:403]), 2
    result, (params, share, path) = fit_impact(*trades, lags=lags), plain_twin(*trades, lags)
    assert result.params == pytest.approx(params)
    assert result.trade_share == pytest.approx(share)
    responses = result.to_polars("impulse_responses")
    assert responses["estimate"].to_numpy() == pytest.approx(path[responses["lag"]])
    others = [plain_twin(*trades, lags, range(at, at + 20))[0] for at in range(0, 400, 20)]
    assert result.std_errors == pytest.approx(np.sqrt(19 * np.var(others, axis=0)))


def test_intervals_cover_the_truth():
    markets = (impact_market(1000, seed, wild=True, by_wait=-0.1) for seed in range(400))
    bounds = [(fit_impact(*trades, lags=5).conf_int().T, truth) for trades, truth in markets]
    covered = np.mean([(low < truth) & (truth < high) for (low, high), truth in bounds], axis=0)
    assert (covered >= 0.92).all() and (covered < 0.985).all()


def test_a_shorter_wait_shows_the_larger_impact():
    rows = fit_impact(TIMES, PRICES, SIDES).to_polars("statistics")
    waits, impacts = (rows.filter(name=name)["estimate"] for name in ("seconds", "permanent"))
    assert waits.to_list() == pytest.approx(np.exp([-1.54, 0, 1.54]), rel=0.1)
    assert impacts.to_list() == pytest.approx(0.8 - 0.15 * waits.log().to_numpy(), abs=0.15)


def test_an_order_is_its_trades_at_the_last_price_whatever_lies_between_without_a_side():
    prices = np.stack([PRICES - 0.001 * SIDES, PRICES * 1.5, PRICES], axis=1).ravel()
    result = fit_impact(TIMES.repeat(3), prices, np.outer(SIDES, [1, 0, 1]).ravel())
    assert result.observations == 3000
    assert result.params == pytest.approx(fit_impact(TIMES, PRICES, SIDES).params)
    assert result.warnings == ("3,000 of the 9,000 trades have no side, and were left out.",)


def test_no_return_spans_a_long_silence():
    later = np.arange(3000) >= 1500
    calm, jumped = (
        fit_impact(TIMES + HOUR * later, PRICES * np.where(later, jump, 1), SIDES)
        for jump in (1, 2)
    )
    assert jumped.params == pytest.approx(calm.params)


def test_frames_and_words_are_read():
    words = np.where(SIDES > 0, "BUY", "sell").astype(object)
    words[7] = None
    frame = pl.DataFrame({"time": TIMES, "price": PRICES, "side": words.tolist()}).with_columns(
        pl.col("time").cast(pl.Datetime("ns", "UTC"))
    )
    stamps = pd.Series(pd.to_datetime(TIMES, utc=True)).dt.tz_convert("Asia/Tokyo")
    expected = fit_impact(TIMES, PRICES, np.where(np.arange(3000) == 7, np.nan, SIDES)).params
    assert fit_impact(*frame).params == pytest.approx(expected)
    assert fit_impact(stamps, pd.Series(PRICES), pd.Series(words)[::-1]).params == pytest.approx(
        expected
    )


def test_sides_or_trades_the_wrong_way_round_are_warned_of():
    assert "resting orders" in fit_impact(TIMES, PRICES, -SIDES).warnings[0]
    prices = np.stack([PRICES, PRICES - 0.001 * SIDES], axis=1).ravel()
    (warning,) = fit_impact(TIMES.repeat(2), prices, SIDES.repeat(2)).warnings
    assert "newest first" in warning


def test_equal_waits_leave_only_the_slopes_out():
    result = fit_impact(TIMES[0] + SECOND * np.arange(3000), PRICES, SIDES)
    assert np.isnan(result.params).tolist() == [False, False, True, True]
    assert "vary too little" in result.summary()
    with drawn(result):
        pass


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sides": None}, "missing sides"),
        ({"sides": np.zeros(3000)}, "missing sides"),
        ({"sides": SIDES * (np.arange(3000) < 100)}, "too few orders.*2,900 of the 3,000 trades"),
        ({"times": [], "prices": [], "sides": []}, "too few orders: there are 0"),
        ({"times": TIMES[:3], "prices": PRICES[:3], "sides": SIDES[:3]}, "there are 3,"),
        ({"times": TIMES[0] + HOUR * np.arange(3000)}, "too few orders in a row"),
        ({"sides": (SIDES > 0) * 1}, "one-sided"),
        ({"sides": SIDES > 0}, "a side is 'false'"),
        ({"sides": (-1) ** np.arange(3000)}, "too regular"),
        ({"prices": 100 + 0.01 * SIDES}, "too regular"),
        ({"prices": np.ones(3000)}, "constant price"),
        ({"prices": np.append(PRICES[1:], np.nan)}, "price at position 2999"),
        ({"prices": PRICES[1:]}, "shapes"),
        ({"times": TIMES[::-1]}, "backwards at position 1"),
        ({"times": TIMES / 1e9}, "datetime64"),
    ],
)
def test_a_refusal_names_its_cause(change, cause):
    with pytest.raises(FitRefusedError, match=cause):
        fit_impact(**{"times": TIMES, "prices": PRICES, "sides": SIDES} | change)


def test_the_picture():
    with drawn(fit_impact(TIMES, PRICES, SIDES)) as figure:
        assert "The price after an unexpected buy" in texts_of(figure)
        assert sum(text.endswith("s: permanent") for text in texts_of(figure)) == 3


def test_the_default_takes_more_lags_only_where_the_impact_fades():
    (times, prices, sides), _ = impact_market(20_000, persistence=0)
    plain = fit_impact(times, prices, sides)
    assert (plain.lags, plain.warnings) == (5, ())
    assert plain.params.tolist() == fit_impact(times, prices, sides, lags=5).params.tolist()
    assert plain.to_polars()["p_value"][1] < 1e-3

    passing = lfilter([0.8], [1, -(0.5 ** (1 / 14))], sides) - 0.8 * sides.cumsum()
    trades = times, prices * np.exp(passing / 1e4), sides
    fading, short = fit_impact(*trades), fit_impact(*trades, lags=5)
    assert fading.lags == 50 and "has not settled" in fading.warnings[0]
    assert fading.conf_int()[1, 0] <= 0 and fading.to_polars()["p_value"][1] > 0.05
    assert short.conf_int()[1, 0] > 0.4 and short.warnings == ()


def test_too_few_orders_to_see_an_impact_fade_leave_it_untested():
    result = fit_impact(TIMES[:1000], PRICES[:1000], SIDES[:1000])
    assert result.to_polars()["p_value"].is_null().to_list() == [False, True, False, True]
    assert "needs 50 lags, and so 1,581" in result.warnings[0]


@pytest.mark.parametrize("lags", [None, 5])
def test_sides_guessed_from_the_tick_are_warned_of_and_not_tested(lags):
    result = fit_impact(TIMES, PRICES, np.sign(np.diff(PRICES, prepend=0)), lags=lags)
    assert result.to_polars()["p_value"].is_null().all()
    assert "guessed from the tick" in result.warnings[-1]
