"""Series from imported intraday bars, against those from the trades that the bars sum up."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.support.bars import (
    LATER,
    add,
    at,
    bars_of,
    between,
    job_for,
    market,
    store_intraday_bars,
    summed_up,
    target_of,
    without,
)
from tickspill.core.bars.series import Window, series_of
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import DAILY_BAR_SCHEMA
from tickspill.service.models.mdh.job import MdhSource
from tickspill.storage.bars import layer
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.store import Store

WEEK = "2024-03-04", "2024-03-08"


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def load(store, trades, bar, calendar="XNYS", **columns):
    store_intraday_bars(store, summed_up(trades, bar).with_columns(**columns), bar, calendar)


def partial_times(store, bar):
    return bars_of(store, "A", bar).filter("partial")["time"].dt.to_string("%d %H:%M").to_list()


def assert_alike(series):
    assert np.isfinite(series.returns).mean() > 0.8
    for values in (series.returns, series.volumes):
        assert values[:, 0] == pytest.approx(values[:, 1], nan_ok=True)


@pytest.mark.parametrize(
    ("calendar", "size", "first", "last", "bars"),
    [
        ("XNYS", "1m", "2024-03-04", "2024-03-15", ("1m", "7m", "1d")),  # summer time begins
        ("XNYS", "30m", "2024-11-22", "2024-12-03", ("30m", "4h", "1d")),  # a holiday, a half day
        ("XHKG", "5m", "2024-07-02", "2024-07-10", ("1h", "1d")),  # a lunch break
        ("XASX", "15m", "2024-03-04", "2024-03-15", ("15m", "1d")),  # open before UTC midnight
        ("24/7", "1h", "2024-03-04", "2024-03-12", ("5h", "1d")),
    ],
)
def test_imported_bars_give_the_series_that_their_trades_give(
    store, monkeypatch, calendar, size, first, last, bars
):
    monkeypatch.setattr(layer, "LOAD_CELLS", 4000)
    add(store, market("T", first, last, calendar, every=30), calendar=calendar)
    load(store, market("A", first, last, calendar, every=30), size, calendar)
    for bar in bars:
        assert_alike(job_for(store, "A", "T", bar=bar, window=0).series)


def test_bars_outside_market_hours_are_left_out(store):
    load(store, market("A", *WEEK, "24/7").with_columns(size=1.0), "5m")
    assert bars_of(store, "A")["volume"].to_list() == [3 * 390] * 5


def test_without_opens_each_session_lacks_its_first_return(store):
    load(store, market("A", *WEEK), "5m", open=None)
    returns = job_for(store, "A", bar="30m").series.returns[:, 0]
    assert np.flatnonzero(np.isnan(returns)).tolist() == [12, 25, 38, 51]


def test_a_bar_is_partial_where_the_import_begins_ends_or_has_an_outage(store):
    trades = between(market("A", *WEEK), "2024-03-04T14:40", "2024-03-08T20:50")
    trades = without(trades, "2024-03-05T15:31", "2024-03-05T15:50")  # as a quiet spell would be
    load(store, without(trades, "2024-03-07T16:00", "2024-03-07T16:45"), "1m")
    assert partial_times(store, "1m") == []
    assert partial_times(store, "1h") == ["04 14:30", "07 15:30", "07 16:30", "08 20:30"]
    assert partial_times(store, "1d") == ["04 00:00", "07 00:00", "08 00:00"]
    warnings = job_for(store, "A", bar="1h").series.warnings
    assert any("A: imported bars are missing for part of 2024-03-07" in text for text in warnings)


def test_one_lost_long_bar_is_an_outage_but_a_thin_symbols_silence_is_not(store):
    trades = market("A", "2024-03-04", "2024-03-20", "24/7", every=60)
    load(store, without(trades, "2024-03-19T05:00", "2024-03-19T06:00"), "1h", "24/7")
    assert partial_times(store, "1d") == ["19 00:00"]
    thin = market("THIN", "2024-02-01", "2024-03-20", every=60).sample(fraction=0.05, seed=0)
    load(store, thin.sort("time"), "1m")
    assert not bars_of(store, "THIN")["partial"][1:-1].any()


def test_imported_bars_win_and_trades_carry_on_at_their_level(store):
    whole = market("A", "2024-03-04", "2024-03-15")
    load(store, between(whole, "2024-03-04", "2024-03-12T15:10"), "1m")
    load(store, whole.with_columns(symbol=pl.lit("B")), "1m")
    feed = between(whole, "2024-03-11", "2024-03-16")
    add(store, feed.with_columns(pl.col("price") * 1.02, pl.col("size") * 0.03))
    assert_alike(job_for(store, "A", "B", bar="30m").series)
    bars = bars_of(store, "A", "30m")
    assert not bars["partial"].any()
    assert bars.filter(source="trades")["time"].to_physical()[0] == at("2024-03-12T15:00")
    assert bars["source"].rle().len() == 2


def test_sources_that_never_overlap_share_no_return_and_no_trend(store):
    whole = market("A", "2024-02-05", "2024-03-15").with_columns(size=1.0)
    days = summed_up(between(whole, "2024-02-05", "2024-02-17"), "1d").rename({"time": "date"})
    store_daily_bars(store, days.drop("open").cast(DAILY_BAR_SCHEMA), None)
    later = between(whole, "2024-02-17", "2024-03-02")
    load(store, later.with_columns(pl.col("price") * 2, size=10.0), "5m")
    add(store, between(whole, "2024-03-02", "2024-03-16").with_columns(size=100.0))
    series = job_for(store, "A").series
    missing = np.isnan(series.returns[:, 0])
    assert series.times[missing].tolist() == [at("2024-02-20"), at("2024-03-04")]
    assert series.volumes[~missing] == pytest.approx(1)


def test_the_longest_size_that_serves_is_preferred(store):
    trades = market("A", *WEEK).with_columns(size=1.0)
    load(store, trades, "1m")
    load(store, trades.with_columns(size=2.0), "5m")
    assert [bars_of(store, "A", bar)["volume"][0] for bar in ("3m", "10m")] == [9, 60]


def test_a_corrected_bar_makes_a_new_job_and_a_repeated_one_does_not(store):
    trades = market("A", *WEEK)
    source, target, hashes = MdhSource(store), target_of("A", bar="30m"), []
    for given in (trades, trades, trades.tail(3).with_columns(size=1.0)):
        load(store, given, "1m")
        hashes.append(source.prepare([target], LATER)[0].data_hash)
    assert hashes[0] == hashes[1] != hashes[2]


def test_a_declared_split_is_undone(store):
    trades = market("A", *WEEK)
    factor = pl.when(pl.col("time").dt.date() >= date(2024, 3, 6)).then(4).otherwise(1)
    load(store, trades.with_columns(pl.col("price") / factor, pl.col("size") * factor), "5m")
    load(store, trades.with_columns(symbol=pl.lit("B")), "5m")
    splits = [{"symbol": "A", "date": "2024-03-06", "factor": 4}]
    assert_alike(job_for(store, "A", "B", bar="15m", splits=splits).series)


def test_a_size_that_the_import_cannot_serve_is_refused_with_the_reason(store):
    load(store, market("A", *WEEK), "5m")
    for bar in ("1m", "7m"):
        with pytest.raises(FitRefusedError, match=f"A has no {bar} bars: .* 5m bars serve only"):
            job_for(store, "A", bar=bar)
    load(store, market("CLOCK", *WEEK), "1h")
    load(store, market("COIN", *WEEK, "24/7"), "1h", "24/7")
    for symbols in (["CLOCK"], ["A", "COIN"]):
        with pytest.raises(FitRefusedError, match=r"1h bars do not start at the open of .*XNYS"):
            job_for(store, *symbols, bar="1h")


def test_a_part_that_straddles_the_grid_or_the_shared_close_spoils_its_bar(store):
    load(store, market("A", "2024-07-02", "2024-07-03", "XHKG"), "1h", "XHKG")
    assert partial_times(store, "1d") == ["02 00:00", "03 00:00"]  # only afternoons start on time
    for name, calendar in (("US", "XNYS"), ("DE", "XETR")):  # which share 14:30 to 16:30
        opens = market(name, *WEEK, calendar).with_columns(pl.col("time").dt.offset_by("-870m"))
        bars = summed_up(opens, "45m").with_columns(pl.col("time").dt.offset_by("870m"))
        store_intraday_bars(store, bars, "45m", calendar)
    returns = job_for(store, "US", "DE", bar="45m").series.returns
    assert np.isnan(returns).sum(axis=0).tolist() == [5, 0]


def test_a_symbol_without_volume_keeps_its_returns_if_asked(store):
    load(store, market("A", *WEEK), "5m")
    load(store, market("FX", *WEEK), "5m", volume=0.0)
    group = GroupBars(store, ["A", "FX"], "30m", LATER)
    series = series_of(*group.panel(Window(), "trailing", {}, needs_volume=False), "trailing")
    assert series.returns[:, 1] == pytest.approx(series.returns[:, 0])
    assert np.isnan(series.volumes).all(axis=0).tolist() == [False, True]
    bars = summed_up(market("A", *WEEK), "30m")
    moved = 100 * np.log(bars["close"][12] / bars["open"][0])
    assert (series.returns * series.return_scales)[:13, 0].sum() == pytest.approx(moved)
