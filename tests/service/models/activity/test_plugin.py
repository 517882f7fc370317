"""Activity through the command line, Python, the published tables and a report."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest

import tickspill
from tests.support.bars import add, at, between, daily, market
from tests.support.estimates import fetch, owning, samples, serving
from tests.support.risk import fit_and_store
from tests.support.service import published
from tickspill.service.cli.main import main
from tickspill.service.models.activity.plugin import ActivityOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.db.store import Store
from tickspill.storage.published.writer import PUBLISHED_FILE, publish

TRADES = pl.concat([market(name, "2024-03-04", "2024-03-13", seed=ord(name)) for name in "ABC"])
DAYS = pl.concat([daily(name, 300, seed=ord(name)) for name in "AB"])


@pytest.fixture
def run(tmp_path, capsys):
    def command(line, status=0, trades=None, days=None):
        with Store(tmp_path) as store:
            if trades is not None:
                add(store, trades)
            if days is not None:
                store_daily_bars(store, days, None)
        assert main([*line.split(), "--data-dir", str(tmp_path)]) == status
        printed = capsys.readouterr()
        if status:
            return printed.err
        return json.loads(printed.out) if "--json" in line else printed.out

    return command


def test_removing_later_data_changes_no_forecast(run):
    backtest = "backtest --model activity --bar 15m --horizon 2 --from 2024-03-12 --refit 9 --json"
    fit = run("fit activity --bar 15m --json", trades=between(TRADES, "2024", "2024-03-12"))
    short = run(backtest, trades=between(TRADES, "2024-03-12", "2024-03-12T17:07"))["forecasts"]
    long = run(backtest, trades=between(TRADES, "2024-03-12T17:07", "2025"))["forecasts"]
    whole = {(row["symbol"], row["time"], row["name"]): row for row in long}
    assert len(short) > 150
    assert len(long) > 3 * len(short)
    for row in short:
        same = whole[row["symbol"], row["time"], row["name"]]
        if row["time"] < "2024-03-12T17":  # the last bar of the shorter data was not whole
            assert [*row.values()][3:] == pytest.approx([*same.values()][3:], rel=1e-5)
    # A fit that never had the day gives its first bar's forecast too, but for one origin more.
    for row in fit["forecasts"]:
        replayed = whole[row["symbol"], "2024-03-12T13:30:00Z", row["name"]]
        assert row["estimate"] == pytest.approx(replayed["estimate"], rel=0.03)


def test_forecasts_are_in_the_markets_units_and_are_scored_when_their_bar_comes(run, tmp_path):
    first = run("fit activity --bar 15m --json", trades=between(TRADES, "2024", "2024-03-13"))
    waiting = pl.DataFrame(first["forecast_scores"]).filter(symbol="A")
    run("fit activity --bar 15m --to 2024-03-11")  # a fit of the past changes no score
    summary = run("fit activity --bar 15m", trades=between(TRADES, "2024-03-13", "2025"))
    assert "in the 15m bar of 2024-03-14 13:30 UTC" in summary

    bar = between(TRADES.filter(symbol="A"), "2024-03-13T13:30", "2024-03-13T13:45")
    prices = np.append(bar["price"][0], bar["price"][2::3])
    outcomes = np.array([bar["size"].sum(), np.sum((100 * np.diff(np.log(prices))) ** 2)])
    forecasts, floors = waiting.select("forecast", "floor").to_numpy().T
    assert forecasts == pytest.approx([45 * 50, 45 * 1e-4], rel=0.4)
    query = "SELECT scored, loss FROM latest_forecast_scores WHERE symbol = 'A' ORDER BY name DESC"
    expected = np.log((outcomes + floors) / (forecasts + floors)) ** 2
    assert published(tmp_path, query) == [(1, pytest.approx(loss, rel=1e-3)) for loss in expected]
    shown = " ".join(run("show").split())
    assert "times its typical volume" in shown
    assert "error than HAR's" not in shown  # one bar says nothing yet


def test_daily_bars_give_volume_alone_for_the_next_sessions(run, tmp_path):
    summary = run("fit activity --horizon 3", days=DAYS)
    assert DAYS["date"].max() == date(2021, 2, 26)  # a Friday
    assert [line[:10] for line in summary.splitlines()[-3:]] == [f"2021-03-0{n}" for n in "123"]
    query = "SELECT name, estimate FROM latest_forecasts WHERE symbol = 'A'"
    names, estimates = zip(*published(tmp_path, query), strict=True)
    assert names == ("volume", "volume_ahead_2", "volume_ahead_3")
    assert estimates == pytest.approx([1e6 * np.exp(0.045)] * 3, rel=0.15)
    fit = tickspill.fit("activity", DAYS, horizon=3)
    assert fit.to_polars().filter(symbol="A")["estimate"].to_list() == pytest.approx(estimates)
    assert "HAR" in run("backtest --model activity --window 200")
    run("history --model activity --window 200 --every 60d")
    assert published(tmp_path, "SELECT count(*) FROM fits WHERE observations = 200")[0][0] > 1


def test_the_curve_follows_an_exchanges_day(run):
    minute = (pl.col("time").to_physical() - at("2024-03-04T14:30")) // (60 * 10**9) % 1440
    rush = pl.when(minute < 15).then(4).when(minute >= 375).then(3).otherwise(1)
    trades = between(TRADES, "2024", "2024-03-09").with_columns(pl.col("size") * rush)
    found = run("fit activity A B C --bar 15m --horizon 5 --json", trades=trades)
    curve = pl.DataFrame(found["forecasts"]).filter(symbol="A")["estimate"].to_numpy()[:5]
    assert curve[0] / curve[1:].mean() == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit activity --window 60", 1, "needs 100 1d bars, and the window has 60"),
        ("fit activity --horizon 100", 1, "needs 496 1d bars"),
        ("fit activity --horizon 0", 2, "horizon"),
        ("fit activity --bar 5m", 1, "needs a symbol with 5m bars"),
        ("fit activity --to 2001-01-01", 1, "no finished 1d bars"),
        ("backtest --model activity --from 2030-01-01", 1, "no finished 1d bars"),
        ("backtest --model activity --window 50", 1, "a fit would have 50"),
    ],
)
def test_what_cannot_be_forecast_is_refused(run, line, status, message):
    assert message in run(line, status, days=DAYS)


def test_a_report_has_each_symbols_forecast(tmp_path):
    DAYS.write_csv(tmp_path / "days.csv")
    assert main(["report", str(tmp_path / "days.csv"), "-o", str(tmp_path / "report.html")]) == 0
    section = (tmp_path / "report.html").read_text().partition("How busy the next bars will be")[2]
    assert "times its typical volume" in section
    assert "Times typical" in section


def test_the_page_and_the_metrics_have_the_forecasts_and_their_score(tmp_path):
    target = Target("activity", "all", (), ActivityOptions(horizon=2))
    with Store(tmp_path) as store:
        store_daily_bars(store, DAYS.filter(pl.col("date") < DAYS["date"][279]), None)
        for day in DAYS["date"][279:300]:
            store_daily_bars(store, DAYS.filter(date=day), None)
            record = fit_and_store(store, target)
        publish(store)
    ours, har = record.tables["forecast_scores"].select("loss", "baseline_loss").sum().row(0)
    with serving(tmp_path / PUBLISHED_FILE, owning(record)) as server:
        page, exposition = (fetch(server, path)[1] for path in ("/", "/metrics"))
    assert f"have had {abs(ours / har - 1):.1%}" in page.decode()
    assert "Volume ahead" in page.decode()
    assert [one.value for one in samples(exposition, "forecast_scored")] == [40]
    assert samples(exposition, "forecast_loss_ratio")[0].value == pytest.approx(ours / har)
    assert [one.labels["name"] for one in samples(exposition, "forecast")] == ["volume"] * 2
