from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tickspill.core import FitRefusedError, fit_leads, fit_mdh, fit_risk, simulate_mdh
from tickspill.core.durations.sample import checked_durations, lined_up
from tickspill.core.mdh.sample import read_sample

DAYS = pd.bdate_range("2020-01-01", periods=300)
BARS = simulate_mdh(
    [[0, 1]] * 2, [np.diag([1, 0.02])] * 2, [[0.5, 0], [0.4, 0.3]], np.eye(2) / 5, bars=300
)
RETURNS, VOLUMES = (pd.DataFrame(x, DAYS, ["KO", "PEP"]) for x in (BARS.returns, BARS.volumes))
SHUFFLED = VOLUMES.sample(frac=1, random_state=0)[["PEP", "KO"]]


def dated(frame):
    return pl.DataFrame({"day": frame.index.to_numpy(), **frame.to_dict("list")})


def test_the_order_of_a_frames_columns_and_rows_changes_no_estimate():
    plain, labelled = fit_mdh(BARS.returns, BARS.volumes), fit_mdh(RETURNS, SHUFFLED)
    assert_array_equal(labelled.params, plain.params)
    assert (labelled.symbols, labelled.warnings) == (("1", "2"), plain.warnings)
    later = labelled.predict(RETURNS[["PEP", "KO"]], SHUFFLED)
    assert_array_equal(later.variance(), plain.predict(BARS.returns, BARS.volumes).variance())


@pytest.mark.parametrize(
    ("returns", "volumes", "symbols"),
    [
        (dated(RETURNS), dated(SHUFFLED), None),
        (RETURNS, dated(SHUFFLED), None),
        (dated(RETURNS).drop("day"), dated(VOLUMES).select("PEP", "KO"), None),
        (RETURNS[["PEP", "KO"]], SHUFFLED, ["KO", "PEP"]),
        (BARS.returns, VOLUMES[["PEP", "KO"]], ["KO", "PEP"]),
        (RETURNS.astype("Float64"), SHUFFLED.assign(MNST=1.0), None),
        (RETURNS.reset_index(drop=True), VOLUMES.reset_index(drop=True)[::-1], None),
    ],
)
@pytest.mark.filterwarnings("error")
def test_shared_labels_decide(returns, volumes, symbols):
    sample = read_sample(returns, volumes, symbols)
    assert_array_equal(sample.returns, BARS.returns)
    assert_array_equal(sample.volumes, BARS.volumes)


def test_rows_that_only_one_frame_has():
    assert_array_equal(read_sample(RETURNS[1:], VOLUMES, None).volumes, BARS.volumes[1:])
    with pytest.warns(UserWarning, match="volumes lack 1 of the 300 rows of returns, first 2020"):
        sample = read_sample(RETURNS, VOLUMES.drop(DAYS[5]), None)
    assert np.flatnonzero(np.isnan(sample.volumes[:, 0])).tolist() == [5]
    assert_array_equal(sample.volumes[6:], BARS.volumes[6:])


@pytest.mark.parametrize(
    ("returns", "volumes", "warning"),
    [
        (RETURNS, VOLUMES.add_suffix("_volume"), "columns .* paired by position"),
        (RETURNS, VOLUMES.reset_index(drop=True), "rows .* paired by position"),
        (RETURNS.set_axis(range(1, 301)), VOLUMES.set_axis(range(300)), "paired by position"),
        (RETURNS.set_axis(DAYS[::-1]), VOLUMES.set_axis(DAYS[::-1]), "not in time order"),
    ],
)
def test_other_frames_go_by_position_with_a_warning(returns, volumes, warning):
    with pytest.warns(UserWarning, match=warning) as caught:
        sample = read_sample(returns, volumes, None)
    assert_array_equal(sample.volumes, BARS.volumes)
    assert sample.warnings == (str(caught[0].message),)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("volumes", "message"),
    [
        (VOLUMES.set_axis(["PEP", "MNST"], axis=1), "volumes have no column KO"),
        (pd.concat([VOLUMES, VOLUMES[:1]]), "two rows labelled 2020-01-01"),
        (VOLUMES[["PEP", "KO", "KO"]], "two columns called KO"),
        (VOLUMES.reset_index(), "the column index of volumes holds times"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(volumes, message):
    with pytest.raises(FitRefusedError, match=message):
        read_sample(RETURNS, volumes, None)


def test_risk_takes_names_volumes_and_weights_by_label():
    plain, labelled = fit_risk(BARS.returns, BARS.volumes), fit_risk(RETURNS, SHUFFLED)
    assert labelled.symbols == ("KO", "PEP")
    assert_array_equal(labelled.params, plain.params)
    for weights in ({"PEP": 0.1, "KO": 0.9}, pd.Series({"PEP": 0.1, "KO": 0.9})):
        assert labelled.portfolio(weights).variance == plain.portfolio([0.9, 0.1]).variance
    with pytest.raises(FitRefusedError, match="weights are for KO: give one for each"):
        labelled.portfolio({"KO": 1})
    later = labelled.backtest(RETURNS[["PEP", "KO"]], SHUFFLED)
    assert_array_equal(later.ranks, plain.backtest(BARS.returns, BARS.volumes).ranks)


def test_leads_take_names_and_the_market_by_label():
    market = pd.Series(np.random.default_rng(0).normal(size=300), DAYS)
    plain = fit_leads(BARS.volumes, market=market.to_numpy())
    labelled = fit_leads(VOLUMES, market=market[::-1])
    assert labelled.symbols == ("KO", "PEP")
    assert_array_equal(labelled.params, plain.params)


def test_events_are_matched_by_their_index():
    series = pd.Series([1.0, 2, 3], list("abc"))
    squares, waits, restarts, _ = lined_up(series[::-1], series, (series == 1)[::-1])
    assert squares.tolist() == waits.tolist() == [1, 2, 3]
    assert restarts.tolist() == [True, False, False]


WAITS = [timedelta(milliseconds=250), timedelta(minutes=2)]


@pytest.mark.parametrize(
    "waits",
    [
        WAITS,
        np.array(WAITS, "m8[ms]"),
        np.array(WAITS, "m8[ns]"),
        pd.Series(WAITS),
        pl.Series(WAITS),
    ],
)
def test_time_deltas_are_seconds_whatever_their_unit(waits):
    assert_allclose(checked_durations(lined_up([1, 1], waits, None)[1]), [0.25, 120])


def test_times_and_missing_deltas_are_no_durations():
    with pytest.raises(FitRefusedError, match="give the differences"):
        checked_durations(DAYS)
    with pytest.raises(FitRefusedError, match=r"durations\[0\] is nan"):
        checked_durations(DAYS.to_series().diff())


PRICES = 40 * np.exp(RETURNS.cumsum() / 100)


@pytest.mark.parametrize(
    "prices", [PRICES, PRICES.to_numpy(), np.log(PRICES), 1 + RETURNS / 100, PRICES.round()]
)
@pytest.mark.parametrize("fit", [fit_risk, fit_mdh])
def test_prices_in_place_of_returns_are_refused(fit, prices):
    with pytest.raises(FitRefusedError, match="look like prices"):
        fit(prices, VOLUMES)


def test_a_fitted_model_refuses_prices_too():
    with pytest.raises(FitRefusedError, match="the returns of KO look like prices"):
        fit_risk(RETURNS[["KO"]]).backtest(PRICES[["KO"]].head(10))


@pytest.mark.parametrize("series", [PRICES / 1e6, RETURNS.cumsum()])
def test_what_may_be_prices_gets_a_warning(series):
    with pytest.warns(UserWarning, match="look like prices"):
        assert "look like prices" in read_sample(series, VOLUMES, None).warnings[0]


def test_prices_in_place_of_squared_returns_get_a_warning():
    with pytest.warns(UserWarning, match="squared_returns look like prices"):
        lined_up(PRICES["KO"].round(2), VOLUMES["KO"], None)
    assert lined_up(RETURNS["KO"] ** 2, VOLUMES["KO"], None)[3] == ()
    one_tick = (1e4 * np.log1p(0.01 / PRICES["KO"].round(2))) ** 2
    assert lined_up(one_tick, VOLUMES["KO"], None)[3] == ()
