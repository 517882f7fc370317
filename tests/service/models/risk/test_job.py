from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.support.bars import add, between, daily, market
from tests.support.risk import fit_and_store, portfolio
from tickspill.core.risk.fit import fit_risk
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.cluster import messages
from tickspill.service.config.sections import Config
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import read_latest_records, record_fits

BARS = pl.concat([daily("A", 210), daily("B", 210, seed=1)])
DATES = BARS["date"].unique().sort()
HELD = portfolio("A", "B", weights=(2, -1))


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "first") as opened:
        yield opened


def fit_through(store, day, target=HELD, **keywords):
    store_daily_bars(store, BARS.filter(pl.col("date") <= DATES[day]), None)
    return fit_and_store(store, target, **keywords)


def scored(record, symbol="A"):
    return record.tables["forecast_record"].filter(symbol=symbol).drop_nulls("realised")


def forecast(record, name, symbol=None):
    rows = record.tables["forecasts"].filter(pl.col("symbol").eq_missing(symbol), name=name)
    return rows["estimate"].item()


def test_only_what_was_published_before_its_bar_is_scored(store):
    first = fit_through(store, 200)
    assert scored(first).is_empty()
    last = fit_through(store, 205)
    a, b = (100 * np.diff(np.log(BARS.filter(symbol=s)["close"][200:202])).item() for s in "AB")
    columns = pl.col("time").dt.date(), "realised", "value_at_risk_99"
    assert scored(last).select(columns).rows() == [
        (DATES[201], pytest.approx(a), forecast(first, "value_at_risk_99", "A"))
    ]
    assert scored(last, "(portfolio)").select(columns).rows() == [
        (
            DATES[201],
            pytest.approx(200 * np.expm1(a / 100) - 100 * np.expm1(b / 100)),
            forecast(first, "portfolio_value_at_risk_99"),
        )
    ]


def test_a_fit_of_the_past_adds_nothing_and_erases_nothing(store):
    fit_through(store, 200)
    before = fit_through(store, 201).tables["forecast_record"]
    past = fit_and_store(store, portfolio("A", "B", weights=(2, -1), last=DATES[150]))
    assert past.tables["forecast_record"].equals(before)
    fit_and_store(store, portfolio("A", "B", weights=(1, 1)))
    last = fit_through(store, 202, warm=False)
    assert scored(last).height == scored(last, "(portfolio)").height == 2


def test_the_record_outlives_a_restart_and_a_change_of_owner(tmp_path):
    for day in (200, 201, 202):
        with Store(tmp_path / "first") as store:
            record = fit_through(store, day)
            with store.reading() as cursor:
                (sent,) = read_latest_records(cursor, record.instance, [record.fit_id])
    _, value = messages.encode(messages.fit_message(sent))
    with Store(tmp_path / "second") as store:
        record_fits(store, messages.fit_records([messages.decode(value)]))
        last = fit_through(store, 203)
    assert last.warm_start
    assert scored(last)["time"].dt.date().to_list() == DATES[201:204].to_list()
    assert scored(last).head(2).equals(scored(record))


def test_a_currency_has_no_volume_and_still_has_a_forecast(store):
    store_daily_bars(store, daily("EUR").with_columns(volume=0.0), None)
    record = fit_and_store(store, portfolio("EUR"))
    assert record.observations == 399
    assert 1.8 < forecast(record, "value_at_risk_99", "EUR") < 3.2  # of N(0, 1), it is 2.33


def test_intraday_figures_are_in_the_markets_units(store):
    trades = pl.concat([market(name, "2024-03-04", "2024-03-07", seed=ord(name)) for name in "AB"])
    add(store, trades)
    target = portfolio("A", "B", bar="5m", weights=(1, 0))
    job = StoreOwner(store, Config()).prepare(target)
    series = replace(job.adjusted, next_variance=np.array([4.0, 9.0]))
    report, plain = (
        replace(job, adjusted=series).run(None).report,
        fit_risk(series.returns, series.volumes, realised_variances=job.realised),
    )
    assert forecast(report, "variance", "B") == pytest.approx(9 * plain.variance[1])
    assert forecast(report, "tail_index", "B") == pytest.approx(plain.tail_index[1])
    risk = 2 * plain.value_at_risk(0.01)[0]
    assert forecast(report, "value_at_risk_99", "A") == pytest.approx(risk)
    assert forecast(report, "portfolio_value_at_risk_99") == pytest.approx(risk, rel=0.02)


def test_an_intraday_forecast_is_scored_by_the_return_as_traded(store):
    trades = market("A", "2024-03-04", "2024-03-07")
    target = portfolio("A", bar="5m")
    add(store, between(trades, "2024", "2024-03-06T22:00"))
    fit_and_store(store, target)
    add(store, between(trades, "2024-03-06T22:00", "2025"))
    (row,) = scored(fit_and_store(store, target)).to_dicts()
    prices = between(trades, "2024-03-07T14:30", "2024-03-07T14:35")["price"]
    assert row["time"].date() == date(2024, 3, 7)
    assert row["realised"] == pytest.approx(100 * np.log(prices[-1] / prices[0]))


def test_the_live_score_is_the_quantile_loss_beside_garch(store):
    waiting = fit_through(store, 200).tables["forecast_scores"]
    last = fit_through(store, 201)
    for symbol in ("A", "(portfolio)"):
        own = {"symbol": symbol, "name": "value_at_risk_99"}
        risks = np.array(waiting.filter(**own).select("forecast", "baseline_forecast").row(0))
        assert risks[0] == scored(last, symbol)["value_at_risk_99"].item()
        assert risks[1] == pytest.approx(risks[0], rel=0.3)
        losses = last.tables["forecast_scores"].filter(**own).select("loss", "baseline_loss")
        assert losses.row(0) == pytest.approx(0.01 * (scored(last, symbol)["realised"][0] + risks))
