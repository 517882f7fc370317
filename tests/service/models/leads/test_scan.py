import numpy as np
import polars as pl
import pytest

from tests.support.bars import LATER, add, at, between, job_for
from tests.support.leads import daily_market, found_in, scan_job, scan_target, traded_market
from tickspill.core.errors import FitRefusedError
from tickspill.service.models.leads import scan
from tickspill.service.models.leads.scan import ScanSource
from tickspill.storage.bars.daily import store_daily_bars

BARS = daily_market(8)
TRADES = traded_market(5, "2024-03-04", "2024-03-08")


def renamed(symbol, name):
    return BARS.filter(symbol=symbol).with_columns(symbol=pl.lit(name))


def test_a_scan_of_named_symbols_equals_their_groups_leads(store):
    store_daily_bars(store, BARS, None)
    scanned, grouped = scan_job(store, "S00", "S01"), job_for(store, "S00", "S01").leads
    assert scanned.data_hash == grouped.data_hash
    assert scanned.market.symbols == 8


def test_unusable_symbols_cost_a_scan_only_themselves(store, monkeypatch):
    store_daily_bars(store, BARS, None)
    clean = scan_job(store).leads()[1]
    faulty = [
        renamed("S03", "Z-COPY"),
        renamed("S04", "FLAT").with_columns(volume=5.0),
        renamed("S05", "NEW").tail(30),
        renamed("S06", "GONE").head(20),
    ]
    store_daily_bars(store, pl.concat(faulty), None)
    monkeypatch.setattr(scan, "_AT_ONCE", 3)
    report = scan_job(store).leads()[1]
    assert report.warnings[:4] == (
        "FLAT is left out of the leads: it has a constant volume.",
        "GONE is left out of the leads: it has 0 usable bars, and 60 are needed.",
        "NEW is left out of the leads: it has 29 usable bars, and 60 are needed.",
        "Z-COPY is left out of the leads: it has the same volumes as S03, as a copy would.",
    )
    assert found_in(report) == [("S00", "S01")]
    np.testing.assert_allclose(*(r.tables["spillovers"]["estimate"] for r in (report, clean)))


def test_the_whole_store_is_its_largest_calendar_with_such_bars(store):
    add(store, TRADES)
    store_daily_bars(store, renamed("S00", "DAILY"), "XNYS")
    store_daily_bars(store, BARS.with_columns(symbol="L" + pl.col("symbol")), "XLON")
    minutes = scan_job(store, bar="1m")
    assert minutes.symbols == ("S00", "S01", "S02", "S03", "S04")
    assert minutes.notes[0].startswith("DAILY has no 1m bars")
    assert "keeps to the calendar XNYS, and leaves out 8 symbols of XLON" in minutes.notes[1]
    assert found_in(minutes.leads()[1])[0] == ("S00", "S01")
    assert scan_job(store).calendar == "XLON"
    assert scan_job(store, calendar="nyse").calendar == "XNYS"


@pytest.mark.parametrize(
    ("symbols", "options", "message"),
    [
        ((), {"calendar": "XLON"}, "no symbols with the calendar XLON"),
        ((), {"bar": "5m"}, "two symbols of one calendar with 5m bars, and none has any"),
        (("S00",), {}, "only S00 has any"),
        (("S00", "S1"), {}, "unknown symbol 'S1'"),
        ((), {"window": 30}, "S00 has 30 usable bars, and 60 are needed"),
        ((), {"to": "1999-01-01"}, "no symbol has a usable 1d bar in the window"),
    ],
)
def test_a_scan_that_cannot_be_made_says_why(store, symbols, options, message):
    store_daily_bars(store, BARS, None)
    with pytest.raises(FitRefusedError, match=message):
        scan_job(store, *symbols, **options).run(None)


def test_a_live_scan_is_read_again_only_when_a_finished_bar_changes(store):
    source, target = ScanSource(store), scan_target(bar="30m")
    late = (pl.col("symbol") == "S02") & (pl.col("time").dt.day() == 5)

    def job_after(trades, watermark):
        add(store, trades)
        return source.prepare([target], at(watermark))[0]

    first = job_after(between(TRADES, "2024", "2024-03-08T17:10").remove(late), "2024-03-08T17:10")
    open_bar = between(TRADES, "2024-03-08T17:10", "2024-03-08T17:29")
    assert job_after(open_bar, "2024-03-08T17:29") is first
    assert source.next_change(target, at("2024-03-08T17:29")) == at("2024-03-08T17:30")
    mended = job_after(TRADES.filter(late), "2024-03-08T17:29")
    closed = job_after(between(TRADES, "2024-03-08T17:29", "2024-03-08T17:30"), "2024-03-08T17:30")
    assert (first.end, mended.end, closed.end) == (
        *[at("2024-03-08T17:00")] * 2,
        at("2024-03-08T17:30"),
    )
    assert first.data_hash != mended.data_hash
    store_daily_bars(store, renamed("S00", "NEW"), "XNYS")
    assert "NEW has no 30m bars" in source.prepare([target], LATER)[0].notes[0]
