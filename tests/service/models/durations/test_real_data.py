"""Real tick files, from their bytes to a fit."""

import json

import numpy as np
import polars as pl
import pytest

from tests.support.durations import add_trades, at, market, prepare_anew, statistics_of, trade_frame
from tests.support.shared import shared
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import MINUTE
from tickspill.ingest.files import ReadOptions, read_trades
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import read_calendars

NAMELESS = {"transData.csv", "ibm.csv", "btcusdt-trades.parquet"}
NO_TRADES = {"ibm1to5.dur.csv", "bitflyer.csv", "btcbox.csv"}  # durations alone, or prices alone


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Every file's trades, each symbol named `path:symbol`."""
    data = shared("data")
    with Store(tmp_path_factory.mktemp("real")) as store:
        for path in [*data.glob("ticks/*/*"), *data.glob("feeds/*")]:
            options = ReadOptions(symbol="X" if path.name in NAMELESS else None)
            for chunk in () if path.name in NO_TRADES else read_trades([path], options):
                symbol = f"{path.relative_to(data).as_posix()}:" + pl.col("symbol")
                add_trades(store, chunk.frame.with_columns(symbol=symbol), chunk.calendar)
        yield store


def symbols_in(store):
    with store.reading() as cursor:
        return list(read_calendars(cursor))


@pytest.mark.parametrize("symbol", ["IBM", "BAC", "SPY", "ACDM"])
def test_the_reference_fits_are_matched(store, symbol):
    references = json.loads(shared("reference/durations.json").read_text())
    (reference,) = (each for each in references if each["symbol"] == symbol)
    (name,) = (name for name in symbols_in(store) if name.startswith(reference["source"]))
    report = prepare_anew(store, name, cleaning="none", diurnal="none", window=0).run(None).report
    assert report.observations == reference["observations"]
    assert statistics_of(report)["restarts"] == reference["restarts"]
    assert report.loglik == pytest.approx(reference["loglik"], abs=0.01)

    table = report.tables["parameters"]
    assert table["name"].to_list() == list(reference["parameters"])
    estimates, errors = np.array(list(reference["parameters"].values()), float).T
    assert table["std_error"][:-3].to_numpy() == pytest.approx(errors[:-3], rel=0.1)
    errors[-3:] = table["std_error"][-3:]
    assert (abs(table["estimate"].to_numpy() - estimates) < 0.05 * errors).all()


def test_with_default_settings_every_file_with_enough_events_converges(store):
    reports = {}
    for name in symbols_in(store):
        job = prepare_anew(store, name)
        if isinstance(job, FitRefusedError):
            assert "too few events" in str(job)
        else:
            reports[name] = job.run(None).report
    assert len(reports) == 18
    for name, report in reports.items():
        assert report.converged, name
        assert report.tables["parameters"]["std_error"].min() > 0, name
        assert not report.tables["parameters"]["std_error"].has_nulls(), name
        assert statistics_of(report)["dropped_off_market"] < 0.001 * statistics_of(report)["trades"]

    def tick_bound(name):
        return any("Tick-bound" in warning for warning in reports[name].warnings)

    assert tick_bound("ticks/lean/bac:BAC")
    assert not tick_bound("ticks/lean/ibm:IBM")


def forecast_of(store, symbol):
    report = prepare_anew(store, symbol).run(None).report
    (value,) = report.tables["forecasts"].filter(name="squared_return")["estimate"]
    return value, report.warnings


def test_a_wild_print_in_thin_trading_does_not_move_the_forecast(tmp_path):
    options = ReadOptions(symbol="IBM", calendar="XNYS")
    trades = pl.concat(
        chunk.frame for chunk in read_trades([shared("data/ticks/tsay/ibm.csv")], options)
    )
    # The first has one neighbour within three minutes, and the second has none.
    times = pl.col("time").cast(pl.Int64)
    alone = (
        (times.diff() > 4 * MINUTE) & (times.diff(-1) < -4 * MINUTE) & (times.diff() < 20 * MINUTE)
    )
    wild = {"A": times == at("1991-01-16T19:41:45"), "B": alone & (alone.cum_sum() == alone.sum())}
    with Store(tmp_path) as store:
        add_trades(store, trades, "XNYS")
        right, warnings = forecast_of(store, "IBM")
        for name, is_wild in wild.items():
            assert trades.filter(is_wild).height == 1
            price = pl.when(is_wild).then(10 * pl.col("price")).otherwise("price")
            add_trades(store, trades.with_columns(symbol=pl.lit(name), price=price), "XNYS")
            assert forecast_of(store, name) == (pytest.approx(right, rel=0.01), warnings)


def test_an_undeclared_split_in_a_market_that_never_shuts_is_named(tmp_path):
    times, prices = market(3000, "2024-03-04T23:00")
    prices[times >= at("2024-03-05")] /= 4
    with Store(tmp_path) as store:
        add_trades(store, trade_frame(times, prices))
        (warning,) = (one for one in forecast_of(store, "A")[1] if "split" in one)
        assert "-75% in one event at 2024-03-05T00:00" in warning and "of about 4." in warning
        declared = [{"symbol": "A", "date": "2024-03-05", "factor": 4}]
        assert "split" not in "".join(prepare_anew(store, "A", splits=declared).window.warnings)
