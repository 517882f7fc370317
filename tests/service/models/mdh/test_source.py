import pickle
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from tests.support.bars import (
    LATER,
    add,
    at,
    between,
    cancel,
    daily,
    job_for,
    market,
    real_daily,
    target_of,
    trades_at,
)
from tickspill.core.bars.grid import grid_of, shared_sessions
from tickspill.core.errors import FitRefusedError
from tickspill.core.mdh import fit_mdh, simulate_mdh
from tickspill.core.trades import MINUTE, SECOND, TradeFlag
from tickspill.service.models.mdh.job import MdhSource
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.db.store import Store

TRADES = pl.concat([market(name, "2024-03-04", "2024-03-06", seed=ord(name)) for name in "AB"])
PAIR = target_of("A", "B", bar="30m")


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


@pytest.fixture
def source(store, tmp_path):
    return MdhSource(store)


def data_hash(source, watermark, target=PAIR):
    return source.prepare([target], watermark)[0].data_hash


def test_trades_in_an_open_bar_cost_no_rebuild(store, source, monkeypatch):
    add(store, between(TRADES, "2024", "2024-03-06T15:10"))
    before = data_hash(source, at("2024-03-06T15:10"))
    add(store, between(TRADES, "2024-03-06T15:10", "2024-03-06T15:29"))
    with monkeypatch.context() as patch:
        patch.delattr("tickspill.service.models.bar_source.refresh_bars")
        assert data_hash(source, at("2024-03-06T15:29")) == before
    assert source.next_change(PAIR, at("2024-03-06T15:29")) == at("2024-03-06T15:30")
    assert data_hash(source, at("2024-03-06T15:30")) != before


def test_a_source_that_remembers_agrees_with_a_new_one_across_a_close(store, source):
    auctions = [
        trades_at("A", [f"2024-03-0{day}T21:01:10"], sizes=1e4, flags=int(TradeFlag.CLOSING))
        for day in (5, 6)
    ]
    trades, seen = pl.concat([TRADES, *auctions]), set()
    time = pl.col("time").to_physical()
    steps = [0, *range(at("2024-03-06T20:27"), at("2024-03-06T21:06"), 130 * SECOND)]
    for start, now in pairwise(steps):
        add(store, trades.filter(time.is_between(start, now, "left")))
        job = job_for(store, "A", "B", bar="30m", watermark=now - 15 * SECOND)
        assert data_hash(source, now - 15 * SECOND) == job.data_hash
        seen.add(job.data_hash)
    assert len(seen) == 3


def test_a_late_trade_changes_the_data_hash_and_its_cancel_restores_it(store, source):
    add(store, TRADES)
    before = data_hash(source, LATER)
    add(store, trades_at("A", ["2024-03-05T03:00"]))  # out of hours
    assert data_hash(source, LATER + 60 * MINUTE) == before
    late = trades_at("B", ["2024-03-05T15:10"], sizes=500, flags=2, ids=["x"])
    add(store, late)
    assert data_hash(source, LATER) != before
    cancel(store, late)
    assert data_hash(source, LATER) == before


def test_the_next_change_is_the_next_close_of_the_groups_market(store, source):
    add(store, TRADES)
    store_daily_bars(store, daily("OLD"), None)
    weekend = at("2024-03-09T12:00")
    assert source.next_change(PAIR, weekend) == at("2024-03-11T14:00")
    assert source.next_change(target_of("A"), weekend) == at("2024-03-11T20:00")
    assert source.next_change(target_of("OLD"), weekend) is None
    assert source.next_change(target_of("NONE"), weekend) is None


def test_a_refusal_stops_no_other_group_and_ends_when_the_data_comes(store, source):
    store_daily_bars(store, daily("A"), None)
    targets = [target_of("A", "B"), target_of("A"), target_of(*map(str, range(101)))]
    unknown, job, large = source.prepare(targets, LATER)
    assert "unknown symbol 'B'" in str(unknown)
    assert "at most 100 symbols" in str(large)
    assert pickle.loads(pickle.dumps(job)).data_hash == job.data_hash
    store_daily_bars(store, daily("B"), None)
    assert source.prepare(targets, LATER)[0].series.returns.shape == (399, 2)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (daily("B").with_columns(pl.col("close") * 3), "A and B .* one security under two names"),
        (daily("B", seed=1).with_columns(close=5.0), "the return of B is constant"),
        (daily("B", seed=1).with_columns(volume=5.0), "the volume of B is constant"),
        (daily("B", 30, seed=1), r"B has 29 usable bars.*\. B: 370 of the 399 bars are missing"),
    ],
)
def test_data_that_cannot_be_fitted_is_refused_by_name(store, other, message):
    store_daily_bars(store, pl.concat([daily("A"), other]), None)
    with pytest.raises(FitRefusedError, match=message):
        job_for(store, "A", "B").run(None)


@pytest.mark.parametrize(("column", "words"), [("price", "return"), ("size", "volume")])
def test_a_constant_intraday_series_is_refused_by_name(store, column, words):
    add(store, TRADES.with_columns(pl.lit(5.0).alias(column)))
    with pytest.raises(FitRefusedError, match=f"the {words} of A is constant"):
        job_for(store, "A", bar="5m").run(None)


def test_forecasts_are_in_the_markets_units(store):
    add(store, TRADES.with_columns(pl.col("size") * (1 + 4 * (pl.col("time").dt.hour() == 14))))
    job = job_for(store, "B", "A", bar="5m")
    series, fitted = job.series, job.run(None)
    plain = fit_mdh(series.returns, series.volumes, symbols=["B", "A"]).report()

    def forecast(report, name):
        return report.tables["forecasts"].filter(name=name)["estimate"].to_numpy()

    for name, factor in {
        "information": 1,
        "return_variance": series.next_variance,
        "value_at_risk_99": np.sqrt(series.next_variance),
        "volume": series.next_volume,
    }.items():
        own = name.replace("value_at_risk", "implied_value_at_risk")
        assert forecast(fitted.report, own) == pytest.approx(forecast(plain, name) * factor)
    # The next bar opens the session: 15 trades of 50 shares, five times over.
    assert forecast(fitted.report, "traded_volume") == pytest.approx([3750, 3750], rel=0.2)
    assert "rests on 3 days" in fitted.report.warnings[0]
    assert "rests on 3 days" in fitted.summary
    assert (fitted.window_start, fitted.window_end) == (
        at("2024-03-04T14:30"),
        at("2024-03-06T21:00"),
    )


def test_a_planted_spillover_survives_a_time_of_day_pattern(store):
    grid = grid_of(shared_sessions(["XNYS"], at("2024-01-02"), at("2024-02-29")), "5m")
    b, v = [[0.5, 0.3], [0.0, 0.6]], [[0.15, 0.05], [0.05, 0.15]]
    sigma = [[[0.01, 0], [0, 0.002]]] * 2
    drawn = simulate_mdh([[0, 1], [0, 1]], sigma, b, v, len(grid.times))
    pattern = 1 + 4 * np.exp(-grid.minute_of_session / 40) + 5 * grid.at_close
    for k, name in enumerate("AB"):
        closes = 50 * np.exp(np.cumsum(drawn.returns[:, k] * np.sqrt(pattern)) / 100)
        opens = trades_at(name, grid.starts, np.append(50, closes[:-1]), 0.0)
        add(store, opens, trades_at(name, grid.ends - 1, closes, drawn.volumes[:, k] * pattern))
    fitted = job_for(store, "A", "B", bar="5m", window=0).run(None).report
    plain = fit_mdh(drawn.returns, drawn.volumes, symbols=["A", "B"]).report()
    ours, ideal = (r.tables["spillovers"].head(3) for r in (fitted, plain))
    assert ((ours["estimate"] - ideal["estimate"]).abs() < ideal["std_error"]).all()
    assert fitted.observations == len(grid.times)


def test_the_next_fit_is_warm(store):
    bars = real_daily().filter(pl.col("symbol").is_in(["KO", "PEP"])).sort("date")
    store_daily_bars(store, bars[:-2], None)
    first = job_for(store, "KO", "PEP").run(None)
    store_daily_bars(store, bars, None)
    second = job_for(store, "KO", "PEP").run(first.state)
    assert (first.report.warm_start, second.report.warm_start) == (False, True)
    assert (second.report.observations, second.window_end) == (755, at("2015-12-31"))


def test_a_quiet_weekday_is_not_news_that_reaches_both(store):
    quiet = pl.when(pl.col("date").dt.weekday() == 5).then(0.5).otherwise(1)
    bars = pl.concat([daily("A"), daily("B", seed=1)]).with_columns(pl.col("volume") * quiet)
    store_daily_bars(store, bars, None)
    fitted = job_for(store, "A", "B").run(None)
    own, published = (
        report.tables["spillovers"].filter(kind="contemporaneous").row(0, named=True)
        for report in (fitted.result.report(), fitted.report)
    )
    assert own["estimate"] == published["estimate"] > 0.3
    assert own["q_value"] < 0.001 and published["q_value"] > 0.05
