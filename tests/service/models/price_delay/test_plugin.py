"""Price delay from the store to the command line, the page and the metrics."""

import json

import numpy as np
import polars as pl
import pytest

import tickspill
from tests.support.bars import LATER, add, at, between, market, store_intraday_bars, trades_at
from tests.support.browser import PHONE, chromium, fits_the_window, visit
from tests.support.estimates import fetch, samples, serving
from tests.support.price_delay import REFERENCE, delayed_bars
from tests.support.service import published
from tests.support.shared import shared
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import SECOND
from tickspill.service.cli.main import main
from tickspill.service.health import Health, TargetHealth
from tickspill.service.models.price_delay.job import PriceDelaySource
from tickspill.service.models.price_delay.plugin import MODEL
from tickspill.storage.db.store import Store
from tickspill.storage.published.reader import read_fits

DELAYS = {"A": 0, "B": 0, "C": 0, "D": 0, "EARLY": -8, "LATE": 8}
TIME = pl.col("time").to_physical()


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


@pytest.fixture
def run(tmp_path, capsys):
    def run(line, status=0):
        assert main([*line.split(), "--data-dir", str(tmp_path)]) == status
        return capsys.readouterr()

    return run


def target_of(*symbols, **options):
    return MODEL.targets_of(MODEL.table_type(symbols=symbols, **options))[0]


def result_of(store, *symbols, **options):
    (job,) = PriceDelaySource(store).prepare([target_of(*symbols, **options)], LATER)
    if isinstance(job, Exception):
        raise job
    return job.run(None).result


def test_the_command_line_gives_the_reference_delays_of_real_coins(run):
    run(f"import bars {shared('data/minute/binance_2021.parquet')} --bar 1m")
    fit = json.loads(run("fit price-delay --bar 1m --window 0 --json").out)
    rows = {row["series"]: row for row in fit["statistics"] if row["name"] == "delay_seconds"}
    for symbol, (delay, error) in REFERENCE.items():
        assert rows[symbol]["estimate"] == pytest.approx(delay, abs=error / 3)
        assert rows[symbol]["std_error"] == pytest.approx(error, abs=0.06)
    assert sum(row["q_value"] < 0.05 for row in fit["spillovers"]) == 6
    assert {row["name"] for row in fit["tests"]} == {"no_delay"}


def test_a_history_has_each_days_own_fit_and_feeds_the_page_and_the_metrics(run, tmp_path):
    with Store(tmp_path) as store:
        store_intraday_bars(store, delayed_bars(DELAYS), "1m", "24/7")
    done = run("history --model price-delay --window 4000")
    assert done.out == "all-1m: 3 windows: 3 fitted\n"
    sql = "SELECT estimate FROM spillover_history WHERE receiver = 'LATE' ORDER BY window_end"
    history = [estimate for (estimate,) in published(tmp_path, sql)]
    (fit,) = read_fits(tmp_path / "estimates.duckdb", ["spillovers", "statistics"])

    sentences = [found.sentence for found in MODEL.findings(fit) if found.significant]
    assert sentences[0].startswith("EARLY moves") and "ahead of the market" in sentences[0]
    assert any(sentence.startswith("LATE moves") for sentence in sentences)
    health = Health("0", running=True, targets=[TargetHealth("price_delay", "all-1m", "ok")])
    with serving(tmp_path / "estimates.duckdb", health) as server, chromium() as browser:
        metrics = fetch(server, "/metrics")[1]
        with visit(browser, server.port, "/?ranking=all-1m", PHONE) as page:
            labels = page.locator(".whiskers span").all_inner_texts()
            assert (labels[0], labels[-1]) == ("EARLY", "LATE") and fits_the_window(page)
            assert page.locator(".chart .band").count() == 6
    delays = {one.labels["symbol"]: one.value for one in samples(metrics, "price_delay_seconds")}
    assert delays["LATE"] == history[2] and not samples(metrics, "spillover")
    alone = json.loads(run("fit price-delay --window 4000 --to 2024-03-07 --json").out)
    assert history[1] == alone["spillovers"][-1]["estimate"] != history[2]


def test_python_and_the_report_rank_a_table(tmp_path, run):
    bars = delayed_bars(DELAYS, days=3)
    fit = tickspill.fit("price_delay", bars, market="A")
    assert fit.to_polars("spillovers")["receiver"][[0, -1]].to_list() == ["EARLY", "LATE"]
    bars.write_parquet(tmp_path / "bars.parquet")
    run(f"report {tmp_path / 'bars.parquet'} --output {tmp_path / 'report.html'}")
    page = (tmp_path / "report.html").read_text()
    assert "Seconds behind the market" in page and "EARLY moves" in page


def test_a_late_listing_a_halt_and_another_exchange_cost_only_their_symbols(store):
    bars = delayed_bars(DELAYS | {"NEW": 0, "HALTED": 0, "GONE": 0}, 12, "XNYS")
    symbol, day = pl.col("symbol"), pl.col("time").dt.day()
    bars = bars.remove((symbol == "NEW") & (day < 13) | (symbol == "HALTED") & (day == 6))
    store_intraday_bars(
        store, bars.remove((symbol == "GONE") & (at("2024-03-04T15:00") < TIME)), "1m", "XNYS"
    )
    store_intraday_bars(store, delayed_bars({"TOKYO": 0}, 12, "XTKS"), "1m", "XTKS")
    clean = result_of(store, *DELAYS)
    for named in ((), (*DELAYS, "GONE", "HALTED", "NEW", "TOKYO")):
        result = result_of(store, *named)
        delays = dict(zip(result.symbols, result.delays, strict=True))
        assert result.observations == clean.observations == 3900
        assert [delays[name] for name in DELAYS] == pytest.approx(clean.delays, abs=1)
        assert np.isfinite([delays["NEW"], delays["HALTED"]]).all() and np.isnan(delays["GONE"])
        calendar, gone, gaps = result.warnings
        assert "XTKS" in calendar and "GONE: under 200" in gone and "for HALTED, NEW" in gaps


def test_no_pair_of_bars_spans_the_night(store):
    store_intraday_bars(store, delayed_bars(DELAYS, 3, "XNYS"), "1m", "XNYS")
    (job,) = PriceDelaySource(store).prepare([target_of()], LATER)
    assert np.flatnonzero(np.isnan(job.returns).any(axis=1)).tolist() == [0, 391, 782]


@pytest.mark.parametrize(
    ("symbols", "options", "message"),
    [
        ((), {"window": 150}, "at least 200 returns, not all zero: A has 150"),
        ((), {"to": "2020-01-01"}, "needs 200 1m bars, and the window has none"),
        (("A",), {}, "needs two symbols of one calendar with 1m bars, and only A has any"),
        (("A",), {"market": "SPY"}, "unknown symbol 'SPY'"),
        ((), {"market": "SPY"}, "the market names SPY"),
    ],
)
def test_too_little_data_is_refused_with_what_is_needed(store, symbols, options, message):
    store_intraday_bars(store, delayed_bars(DELAYS, 1), "1m", "24/7")
    with pytest.raises(FitRefusedError, match=message):
        result_of(store, *symbols, **options)


def test_a_live_market_is_read_once_a_bar_when_its_last_symbol_has_finished(store):
    trades = pl.concat(
        market(name, "2024-03-04", "2024-03-04", seed=n) for n, name in enumerate("ABC")
    )
    source, target, minute = PriceDelaySource(store), target_of(), "2024-03-04T20:"

    def job_after(new, watermark):
        add(store, new)
        return source.prepare([target], at(minute + watermark))[0]

    first = job_after(between(trades, "2024", minute + "00:40"), "00:25")
    following = between(trades, minute + "00:40", minute + "01:15")
    assert job_after(following.remove(symbol="C"), "00:55") is first
    second = job_after(following.filter(symbol="C"), "00:56")
    assert (first.window[1], second.window[1]) == (at(minute + "00"), at(minute + "01"))
    # A late trade waits for the next bar, or half a minute.
    price = 1.0005 * between(trades, "2024", "2024-03-04T19:01").filter(symbol="A")["price"][-1]
    assert job_after(trades_at("A", ["2024-03-04T19:00:59"], price), "01:05") is second
    assert source.next_change(target, 0) == at(minute + "01:05") + 30 * SECOND
    assert source.prepare([target], at(minute + "01:35"))[0].data_hash != second.data_hash
