"""Price lead–lag on arrays."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.support.lead_lag import pair, plain_curve
from tests.support.plots import drawn, texts_of
from tests.support.shared import shared
from tickspill import FitRefusedError, fit_lead_lag
from tickspill.core.lead_lag.wording import CLOCK_OFFSET

HOUR = np.timedelta64(1, "h")


def whole_seconds(times, prices):
    """The last price of each."""
    times = times.astype("datetime64[s]")
    last = np.append(times[1:] != times[:-1], True)
    return times[last], prices[last]


@pytest.mark.parametrize("rounded", [False, True])
def test_the_curve_is_the_sum_over_overlapping_returns(rounded):
    """Whole seconds make many intervals touch, and those that only touch do not overlap."""
    data = pair(seconds=900, rates=(1.0, 0.3))
    if rounded:
        data = *whole_seconds(*data[:2]), *whole_seconds(*data[2:])
    lags = np.concatenate([[-400, -30], np.arange(-3, 3, 0.125), [1e-6, 7, 2000]])
    result = fit_lead_lag(*data, lags=lags)
    assert result.lags.tolist() == sorted(lags)
    assert result.correlations == pytest.approx(plain_curve(*data, result.lags), abs=1e-12)


def test_bitflyer_leads_btcbox_by_fifteen_seconds():
    folder = shared("data/ticks/two_venues")
    files = (pl.read_csv(folder / f"{n}.csv", try_parse_dates=True) for n in ("bitflyer", "btcbox"))
    data = [column for file in files for column in file]
    result = fit_lead_lag(*data, lags=range(-60, 61))
    assert result.correlations[[45, 60, 70, 75, 80]] == pytest.approx(
        [0.00115, 0.02968, 0.10605, 0.14919, 0.13569], abs=5e-6
    )
    for fit in (result, fit_lead_lag(*data)):
        assert (fit.lag, fit.leader, fit.warnings) == (15, "A", (CLOCK_OFFSET,))
        assert fit.lag_interval == pytest.approx((12, 19), abs=1.5)
        assert (fit.lags == fit.lags.round()).all()


@pytest.mark.parametrize("lag", [400e-6, 0.37, -45.0])
def test_the_search_finds_lags_from_microseconds_to_a_minute(lag):
    unit = abs(lag) / 3
    seconds = max(9000 * unit, 10)
    result = fit_lead_lag(*pair(lag, seconds=seconds, rates=(1 / unit, 0.5 / unit), noise=0))
    low, high = result.lag_interval
    assert low <= lag <= high and high - low < abs(lag) / 2
    assert result.leader == ("A" if lag > 0 else "B")
    assert result.conf_int()[0].tolist() == [low, high]
    assert "unless their clocks differ" in result.summary()


def test_a_follower_may_go_the_other_way():
    result = fit_lead_lag(*pair(5, correlation=-0.8), symbols=["$X", "$Y"])
    assert result.lag == pytest.approx(5, abs=1.5) and result.correlation < -0.5
    assert "The price of $X moves first, and $Y goes the other way" in result.summary()
    with drawn(result) as figure:
        assert {r" \$Y behind \$X", "the lag's 95% interval", "10 s"} <= texts_of(figure)


def test_unrelated_prices_have_no_lag():
    result = fit_lead_lag(*pair(correlation=0))
    assert (result.leader, result.lag_interval) == (None, (-300, 300))
    assert result.to_polars().filter(kind="price_lag")["estimate"].to_list() == [None]
    assert "are not found to move together" in result.summary()
    with drawn(result) as figure:
        assert "the lag's 95% interval" not in texts_of(figure)


def test_intervals_cover_and_leads_are_seldom_false_with_unequal_liquidity():
    lags = np.arange(-40, 41) / 4

    def fits(lag, **design):
        return [fit_lead_lag(*pair(lag, n, seconds=3600, **design), lags=lags) for n in range(100)]

    led = fits(3.1)
    assert sum(fit.lag_interval[0] <= 3.1 <= fit.lag_interval[1] for fit in led) >= 90
    assert sum(fit.leader == "A" for fit in led) >= 80
    for null in (fits(0), fits(0, correlation=0)):
        assert sum(fit.leader is not None for fit in null) <= 5
        for fit in null:
            assert (fit.leader is None) == (fit.lag_interval[0] <= 0 <= fit.lag_interval[1])


def test_a_coarser_clock_is_not_taken_for_a_lead():
    times_a, prices_a, *b = pair(0, rates=(10, 10), noise=0.1)
    result = fit_lead_lag(times_a.astype("datetime64[s]"), prices_a, *b)
    assert (result.lag, result.leader) == (1, None)
    assert result.lag_interval[0] < 0 and "rounded to 1 s" in result.warnings[0]


def test_a_peak_at_the_end_of_the_lags_is_flagged():
    result = fit_lead_lag(*pair(8), lags=range(-5, 6))
    assert result.lag == 5 and "may lie beyond" in result.warnings[-1]


def test_no_return_spans_a_night():
    def days(jump):
        first, second = pair(seed=1), pair(seed=2)
        later = [second[0] + 24 * HOUR, jump * second[1], second[2] + 24 * HOUR, jump * second[3]]
        return fit_lead_lag(*map(np.concatenate, zip(first, later, strict=True)))

    assert days(2.0).correlations == pytest.approx(days(1.0).correlations, abs=1e-9)


def test_daily_prices_need_lags_of_their_own():
    days = np.datetime64("1990-01-01") + np.arange(9000)
    prices = np.exp(np.random.default_rng(0).normal(0, 0.01, 9003).cumsum())
    data = days, prices[3:], days, prices[:-3]
    with pytest.raises(FitRefusedError, match="a long silence"):
        fit_lead_lag(*data)
    assert fit_lead_lag(*data, lags=np.arange(-5, 6).astype("timedelta64[D]")).lag == 3 * 86400


def test_order_zones_labels_and_earlier_prices_of_a_timestamp_change_nothing():
    times, prices, *b = pair()
    expected = fit_lead_lag(times, prices, *b).correlations
    zoned = pd.Series(times)[::-1].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    doubled = np.tile(times, 2), np.concatenate([2 * prices[::-1], prices])
    for a in ((zoned, prices[::-1]), (zoned, pd.Series(prices)), doubled):
        assert fit_lead_lag(*a, *b).correlations.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, p: (t + 3 * HOUR, p), "do not overlap in time: the trades of B end at 2024-01"),
        (lambda t, p: (t + np.timedelta64(7170, "s"), p), "overlap too little"),
        (lambda t, p: (t + np.where(t > t[3600], 9, -9) * HOUR, p), "neither trades while"),
        (lambda t, p: (t[:30], p[:30]), "A has too few trades: its price changes 29 times"),
        (lambda t, p: (t, 0 * p + 1), "its price changes 0 times"),
        (lambda t, p: ([], []), "A has too few trades"),
        (lambda t, p: (t.astype(np.int64), p), "times_a must be datetime64, not int64"),
        (lambda t, p: (t, p[1:]), r"times_a have shape \(7200,\) and prices_a \(7199,\)"),
        (lambda t, p: (t, np.log(p / p[0])), r"prices_a\[0\] is 0.0"),
        (lambda t, p: (np.append(t[1:], np.datetime64("NaT", "ns")), p), r"\[7199\] is missing"),
    ],
)
def test_a_refusal_names_the_cause(change, message):
    times, prices, *b = pair(rates=(1, 1))
    with pytest.raises(FitRefusedError, match=message):
        fit_lead_lag(*change(times, prices), *b)


@pytest.mark.parametrize("lags", [[], [np.nan], [[1, 2]], ["soon"]])
def test_bad_lags_are_refused(lags):
    with pytest.raises(FitRefusedError, match="lags"):
        fit_lead_lag(*pair(), lags=lags)


@pytest.mark.parametrize("dirt", ["none", "a twentieth exact", "ties", "delay"])
def test_whole_seconds_are_recognised_however_dirty(dirt):
    times_a, prices_a, exact, prices_b = pair(0, rates=(2, 2), seconds=2000)
    cut, rows = exact.astype("M8[s]").astype("M8[ns]"), np.arange(len(exact))
    times_b = {
        "none": cut,
        "a twentieth exact": np.where(rows % 20, cut, exact),
        "ties": cut + (rows - np.searchsorted(cut, cut)) * np.timedelta64(1, "us"),
        "delay": cut + np.timedelta64(37, "ms"),
    }[dirt]
    fit = fit_lead_lag(times_a, prices_a, times_b, prices_b)
    clocks = fit.to_polars("statistics").filter(name="clock_seconds")["estimate"]
    assert (clocks.to_list(), fit.leader) == ([1e-9, 1], None)
