import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.support.connectedness import autoregression, market
from tests.support.shared import shared
from tickspill.core.connectedness import fit_connectedness
from tickspill.core.errors import FitRefusedError
from tickspill.core.tables import TABLES

X = autoregression(*market(3), 600)
FIGURES = ["estimate", "std_error", "ci_low", "ci_high"]


def changed(rows, column, values):
    x = X.copy()
    x[rows, column] = values
    return x


def test_diebold_and_yilmazs_table_is_reproduced():
    frame = pl.read_csv(shared("data/daily/diebold_yilmaz_2012.csv")).drop("date")
    fit = fit_connectedness(frame, lags=4, horizon=10)
    assert fit.symbols == ("SP500", "R_10Y", "DJUBSCOM", "USDX")
    assert round(fit.total, 2) == 12.59
    assert fit.shares.diagonal().round(2).tolist() == [88.76, 81.45, 93.69, 85.73]
    assert fit.warnings == ()


def test_the_leader_is_the_net_sender_and_the_tables_agree_with_the_attributes():
    fit = fit_connectedness(X, symbols=["A", "B", "C"], bands=[4], rolling=300, step=100)
    tables = fit.report().tables
    assert all(dict(frame.schema) == TABLES[name].schema for name, frame in tables.items())

    def of(measure, column="estimate", name="connectedness", **where):
        return tables[name].filter(measure=measure, **where)[column].to_numpy()

    assert of("net_pairwise", "ci_low", source="A", receiver="B") > 0
    assert of("net_pairwise", source="A", receiver="B") == fit.shares[1, 0] - fit.shares[0, 1]
    assert of("net_pairwise", source="B", receiver="C") == fit.net_pairwise[2, 1]
    assert_allclose(of("net"), fit.net)
    assert_allclose(of("total"), fit.total)
    assert_allclose(of("share", "ci_high"), fit.conf_int()[..., 1].ravel())
    assert (fit.conf_int(0.99)[..., 1] > fit.conf_int()[..., 1]).all()
    assert of("total", name="band_connectedness").sum() == pytest.approx(fit.total)
    assert tables["band_connectedness"]["band"].unique(maintain_order=True).to_list() == [
        "1-4",
        "4+",
    ]
    assert (tables["tests"].filter(series="A")["p_value"] < 0.001).to_list() == [True, True]
    assert all(words in fit.summary() for words in ("A -> B", "within 4+", "to row 599"))


def test_units_levels_and_the_order_of_columns_change_nothing():
    fit, other = (
        fit_connectedness(X),
        fit_connectedness((X * [1e-8, 1, 1e9] + [0, 1e5, 0])[:, ::-1]),
    )
    assert_allclose(other.shares[::-1, ::-1], fit.shares, rtol=1e-6)
    assert_allclose(other.conf_int()[::-1, ::-1], fit.conf_int(), rtol=1e-6, atol=1e-9)


def test_a_rolling_window_is_the_fit_of_its_rows_alone():
    times = np.arange(600).astype("datetime64[D]")
    rolling = (
        fit_connectedness(X, rolling=200, step=150).report(times).tables["rolling_connectedness"]
    )
    assert rolling["last_row"].unique().sort().to_list() == [299, 449, 599]
    window = rolling.filter(last_row=449)
    alone = fit_connectedness(X[250:450]).report().tables["connectedness"][9:19]
    assert window["measure", "source", "receiver"].equals(alone["measure", "source", "receiver"])
    assert_allclose(window[FIGURES], alone[FIGURES])
    assert (window["time"].to_numpy() == times[449]).all()


def test_a_window_that_cannot_be_fitted_costs_only_itself():
    fit = fit_connectedness(changed(slice(0, 250), 1, 0.0), rolling=200, step=200)
    totals = fit.report().tables["rolling_connectedness"].filter(measure="total")
    assert totals["estimate"].is_null().to_list() == [True, False, False]
    assert (
        "1 of 3 rolling windows have no estimates. In the first, 2 is constant" in fit.warnings[-1]
    )


def test_a_gap_costs_its_row_and_those_that_need_it_as_a_lag():
    x = changed(100, 2, np.nan)
    fit = fit_connectedness(x, lags=2)
    assert (fit.observations, fit.warnings) == (
        595,
        ("3 rows were left out for a missing value or lag.",),
    )
    x[100, :2] = 1e6
    assert_allclose(fit_connectedness(x, lags=2).shares, fit.shares)


@pytest.mark.filterwarnings("error")
def test_a_series_that_moves_only_within_one_block_still_gets_intervals():
    fit = fit_connectedness(changed(slice(5, None), 1, 0.0))
    low, high = fit.conf_int().transpose(2, 0, 1)
    assert ((low <= fit.shares) & (fit.shares <= high) & (low < high)).all()


def test_prices_and_blurred_bands_are_warned_of():
    assert "give returns or changes" in fit_connectedness(X.cumsum(axis=0)).warnings[0]
    assert "horizon of at least 40" in fit_connectedness(X, bands=(5, 20)).warnings[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("series", "arguments", "message"),
    [
        (X[:40], {}, "too few rows: 39 can be used, and 3 series with 1 lag need 42"),
        (X[:0], {}, "too few rows: 0"),
        (changed(slice(None, None, 2), 1, np.nan), {}, "too few rows: 0.* 2 lacks 300 of 600"),
        (changed(slice(None), 1, 7.0), {}, "2 is constant, at 7"),
        (changed(slice(None), 2, 1 - 3 * X[:, 0]), {}, "1 and 3 are copies of one series"),
        (changed(slice(None), 2, X[:, 0] + X[:, 1]), {}, "one of 1, 2, 3 is an exact combination"),
        (changed(slice(None), 2, np.roll(X[:, 0], 1)), {}, "one of 1, 3 is an exact combination"),
        (changed(slice(None), 0, np.arange(600)), {}, "1 is an exact function of its own past"),
        (changed(7, 0, np.inf), {}, "1 has a value of inf in row 7"),
        (X[:, 0], {}, "two or more"),
        (X.T, {}, "transpose"),
        (pl.DataFrame(X).with_columns(day=pl.date(2024, 1, 1)), {}, "column day does not hold"),
        (X, {"symbols": ["A", "B", "A"]}, "A is in the group twice"),
        (X, {"lags": 0}, "lags is 0"),
        (X, {"horizon": 2.5}, "horizon is 2.5"),
        (X, {"bands": (20, 5)}, "bands is"),
        (X, {"bands": "5"}, "bands is"),
        (X, {"rolling": 601}, "rolling is 601: give a whole number from 43 to 600"),
        (X, {"step": 5}, "give rolling too"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(series, arguments, message):
    with pytest.raises(FitRefusedError, match=message):
        fit_connectedness(series, **arguments)


@pytest.mark.parametrize("lags", [1, 3])
def test_a_net_sender_is_named_only_if_it_comes_first_in_time(lags):
    random = np.random.default_rng(0)
    x = random.normal(size=(3000, 1)) * [3, 1, 1] + random.normal(size=(3000, 3))
    same_bar = fit_connectedness(x, symbols=["A", "B", "C"], lags=lags)
    p_values = dict(same_bar.to_polars("tests").filter(series="A").select("name", "p_value").rows())
    assert p_values["zero_net"] < 0.001 and p_values["zero_lagged_net"] > 0.05
    assert "No net share is found" in same_bar.summary()
    x[lags:, 1:] += 0.2 * x[:-lags, :1]
    assert "receiver of A" in fit_connectedness(x, symbols=["A", "B", "C"], lags=lags).summary()


def test_a_shared_calendar_changes_the_test_and_the_totals_interval_but_no_estimate():
    days = np.busday_offset("2020-01-06", np.arange(1000))
    x = np.random.default_rng(0).normal(size=(1000, 3)) + 2.0 * (np.arange(1000) % 5 == 4)[:, None]
    blind, dated = fit_connectedness(x), fit_connectedness(x, times=days)
    assert_allclose(dated.shares, blind.shares)
    assert blind.to_polars("tests")["p_value"][0] < 0.05 < dated.to_polars("tests")["p_value"][0]
    lows = [fit.to_polars().filter(measure="total")["ci_low"].item() for fit in (blind, dated)]
    assert lows[0] > 10 and lows[1] == 0
