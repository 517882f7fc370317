"""The market of an MDH group, and when it causes a refit."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.support.bars import LATER, add, at, between, job_for, store_intraday_bars, target_of
from tests.support.leads import daily_market, found_in, names, scan_job, traded_market
from tickspill.core.errors import FitRefusedError
from tickspill.service.models.leads import market
from tickspill.service.models.mdh.job import MdhSource
from tickspill.service.plugins.attempt import settings_of
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.change_log import record_corrections
from tickspill.storage.db.store import Store

TRADES = traded_market(6, "2024-03-04", "2024-03-08")
NOON = "2024-03-08T17:00"


def figure(report, name):
    return report.tables["statistics"].filter(name=name)["estimate"].item()


def test_a_group_gets_leads_and_the_mdhs_own_rows_stay_as_they_are(store):
    store_daily_bars(store, daily_market(12), None)
    job = job_for(store, "S00", "S01", "S02")
    report, plain = job.run(None).report, replace(job, leads=None).run(None).report
    assert found_in(report) == [("S00", "S01")]
    assert figure(report, "market_symbols") == 12
    assert (report.loglik, report.warnings) == (plain.loglik, plain.warnings)
    for name, rows in plain.tables.items():
        if name == "spillovers":  # the leads' test of the same bar can raise those p-values
            rows = rows.remove(kind="contemporaneous")
        kept = report.tables[name].join(
            rows, rows.columns, "semi", nulls_equal=True, maintain_order="left"
        )
        assert_frame_equal(kept, rows, check_exact=True)
    lagged = plain.tables["spillovers"].filter(pl.col("q_value") < 0.05, kind="lagged")
    assert lagged.height > 1  # the shared news


def test_a_pair_alone_in_its_calendar_says_that_it_has_no_market(store):
    bars = daily_market(5)
    store_daily_bars(store, bars.filter(pl.col("symbol") < "S02"), None)
    store_daily_bars(store, bars.filter(pl.col("symbol") >= "S02"), "XLON")
    report = job_for(store, "S00", "S01").leads.leads()[1]
    assert figure(report, "market_symbols") == 0
    assert "no market" in report.warnings[0]
    named = job_for(store, "S00", "S01", market=["S02", "S03"]).leads.leads()[1]
    assert (figure(named, "market_symbols"), named.warnings) == (2, ())


def test_a_named_market_must_exist_and_cover_the_window(store):
    bars = daily_market(3)
    store_daily_bars(store, bars.head(1700), None)
    with pytest.raises(FitRefusedError, match=r"market names an unknown symbol 's02'.*S02"):
        job_for(store, "S00", "S01", market=["s02"])
    with pytest.raises(FitRefusedError, match=r"the market \(S02\) has 55 of the 755 1d bars"):
        job_for(store, "S00", "S01", market=["S02"])


def test_a_group_that_names_no_market_keeps_its_settings():
    assert "market" not in settings_of(target_of("A", "B"))
    assert '"market": ["C"]' in settings_of(target_of("A", "B", market=["C"]))


@pytest.mark.parametrize("source", ["daily", "trades", "intraday"])
def test_the_quick_market_is_the_mean_of_the_careful_series(store, source):
    bar = "1d" if source == "daily" else "5m"
    trades = traded_market(6, "2024-02-05", "2024-03-08")
    if source == "daily":
        store_daily_bars(store, daily_market(6), None)
    elif source == "trades":
        add(store, trades)
    else:
        bars = trades.select(
            "symbol", pl.col("time").dt.truncate("1m"), open="price", close="price", volume="size"
        )
        store_intraday_bars(store, bars, "1m", "XNYS")
    careful = np.log(scan_job(store, bar=bar, window=755).volumes).mean(axis=1)
    quick = job_for(store, "S00", "S01", bar=bar).leads.market.logs
    assert np.corrcoef(np.diff(careful), np.diff(quick))[0, 1] > 0.995
    assert np.std(careful - quick) < 0.2 * np.std(careful)


@pytest.fixture
def reads(monkeypatch):
    """The number of bars in each read of the market's volumes."""
    sizes, read = [], market.read_volumes
    monkeypatch.setattr(
        market, "read_volumes", lambda *args: sizes.append(len(args[4].times)) or read(*args)
    )
    return sizes


def test_groups_share_one_short_read_for_each_new_bar(store, reads):
    source = MdhSource(store)
    targets = [target_of(*names(6)[n : n + 2], bar="1m") for n in range(5)]
    add(store, between(TRADES, "2024", NOON))
    source.prepare(targets, at(NOON))
    add(store, between(TRADES, NOON, "2024-03-08T17:01"))
    for target in targets:
        source.prepare([target], at("2024-03-08T17:01"))
    assert len(reads) == 2 and reads[1] < 265


def test_a_market_that_remembers_agrees_with_one_read_afresh(store, tmp_path):
    late = (pl.col("symbol") == "S04") & (pl.col("time").dt.hour() == 15)
    for trades, until in (
        (between(TRADES, "2024", NOON).remove(late), NOON),
        (between(TRADES, NOON, "2025").remove(late), "2024-03-08T19:00"),
        (TRADES.filter(late), "2024-03-09"),
    ):
        add(store, trades)
        remembered = job_for(store, "S00", "S01", bar="1m", watermark=at(until))
    with Store(tmp_path / "afresh") as afresh:
        add(afresh, TRADES)
        assert job_for(afresh, "S00", "S01", bar="1m").data_hash == remembered.data_hash


def test_other_symbols_trades_cause_no_refit_but_their_import_does(store):
    bars, source, target = daily_market(6), MdhSource(store), target_of("S00", "S01")
    store_daily_bars(store, bars.head(5 * 800), "XNYS")
    [before] = source.prepare([target], LATER)
    add(store, TRADES.filter(symbol="S03"))
    assert source.prepare([target], LATER)[0] is before
    store_daily_bars(store, bars.tail(800), "XNYS")
    [wider] = source.prepare([target], LATER)
    store_daily_bars(store, bars.tail(5).with_columns(volume=1.0), "XNYS")
    [corrected] = source.prepare([target], LATER)
    assert (before.leads.market.symbols, wider.leads.market.symbols) == (5, 6)
    assert len({job.data_hash for job in (before, wider, corrected)}) == 3
    assert source.prepare([target], LATER)[0] is corrected


def test_bars_that_are_taken_back_leave_the_market(store):
    store_daily_bars(store, daily_market(6), None)
    assert job_for(store, "S00", "S01").leads.market.symbols == 6
    with store.transaction() as cursor:
        cursor.execute("DELETE FROM daily_bars WHERE symbol = 'S05'")
        record_corrections(cursor, ["S05"])
    assert job_for(store, "S00", "S01").leads.market.symbols == 5
