"""Files with traits from public bug reports, each through the command that its case gives."""

import json

import duckdb
import pytest

from tests.support.files import ns
from tests.support.shared import shared
from tickspill.service.cli.main import main

BARS = "SELECT symbol, date::VARCHAR, close, volume FROM daily_bars ORDER BY ALL"
TRADES = "SELECT epoch_ns(time), price, size FROM trades ORDER BY ALL"
OPEN, SECOND = ns("2024-03-14T13:30:00"), 10**9
TWO = ns("2024-03-14T14:00:00")
FIRST_BAR = "FROM intraday_bars ORDER BY time LIMIT 1"


def bars(symbol, month, *rows):
    return [(symbol, f"2024-{month:02}-{day}", close, volume) for day, close, volume in rows]


# For each case: a query and its right rows, and what must be said on standard error.
CASES = {
    "bars-epoch-local": (
        BARS,
        bars("AAA", 3, (13, 45.1, 1000), (14, 45.2, 2000), (15, 45.3, 3000)),
        "",
    ),
    "bars-utc-day-early": (
        "SELECT day(date), close FROM daily_bars ORDER BY ALL",
        [(10, 100.1), (11, 100.2), (12, 100.3), (13, 100.4), (14, 100.5), (17, 100.6)],
        "",
    ),
    "bhavcopy-series": (
        f"FROM ({BARS}) WHERE symbol = 'BETA'",
        bars("BETA", 3, (14, 20.5, 70000)),
        "--where SERIES=",
    ),
    "crsp-negative-prc": (
        BARS,
        bars("ABCD", 3, (12, 12.5, 1000), (13, 12.625, 0), (14, 12.75, 1500)),
        "",
    ),
    "cumulative-volume": ("SELECT count(*) FROM trades", [(40,)], "volume only ever rises"),
    "header-zone-ignored": (TRADES, [(OPEN + 3600 * SECOND, 10.1, 100)], ""),
    "ib-zone-name": (TRADES, [(OPEN, 100.1, 10), (OPEN + SECOND, 100.2, 20)], ""),
    "json-array-of-arrays": (
        TRADES,
        [(ns("2024-03-14T00:00:00", i * 10**8), 0.0015, i + 1) for i in range(160)],
        "only ever rises",
    ),
    "polygon-flat-file": (
        "SELECT venue, trade_id, price, size, flags FROM trades ORDER BY time",
        [
            ("11", "501", 10.1, 10, 0),
            ("4:201", "77", 10.2, 200, 0),
            ("4:202", "77", 10.3, 300, 0),
            ("10", "505", 10.4, 90000, 16),
            ("10", "504", 10.4, 90000, 6),
        ],
        "",
    ),
    "quotes-stored-as-trades": (
        TRADES,
        [(OPEN + SECOND, 10.1, 100)],
        "whose type is 'ASK' or 'BID'",
    ),
    "roc-year": (BARS, [], "year of three digits"),
    "same-id-other-trade": (
        "SELECT price FROM trades ORDER BY time",
        [(10.1,), (10.8,), (10.7,)],
        "line 3",
    ),
    "signed-sizes": ("SELECT size FROM trades ORDER BY time", [(0.5,), (0.1,)], "--sizes signed"),
    "split-flag-ignored": (
        "SELECT count(*) FROM daily_bars",
        [(640,)],
        "A: the split declared for 2023-08-14 was not applied",
    ),
    "trades-without-sizes": (TRADES, [(OPEN + SECOND, 10.1, 0), (OPEN + 3 * SECOND, 10.2, 0)], ""),
    "volume-suffix-kmb": (
        BARS,
        bars(
            "AAA", 3, (13, 1160.1, 1_020_000_000), (14, 1162.36, 846_500), (15, 1164.9, 12_350_000)
        ),
        "",
    ),
    "bars-no-volume": ("SELECT count(close), count(volume) FROM intraday_bars", [(12, 0)], ""),
    "conditions-as-list": (
        "SELECT list(flags ORDER BY time), sum(size) FILTER (flags & 4 = 0) FROM trades",
        [([0, 0, 2, 6, 0, 16], 85_407)],
        "",
    ),
    "crsp-ticker-reused": (
        "SELECT count(*) FROM daily_bars",
        [(6,)],
        "PERMNO was not read, but has several values for ACME",
    ),
    "databento-ohlcv-raw": (f"SELECT open, close {FIRST_BAR}", [(50, 49.99)], ""),
    "end-stamp-extended-hours": ("SELECT count(*) FROM intraday_bars", [(40,)], "--stamp end"),
    "excel-drift": (
        "SELECT minute(time) FROM intraday_bars ORDER BY time",
        [(minute,) for minute in range(12)],
        "volume only ever rises",
    ),
    "fx-daily-from-17h": (
        "SELECT isodow(date), count(*) FROM daily_bars GROUP BY ALL ORDER BY ALL",
        [(day, 3) for day in range(1, 6)],
        "",
    ),
    "hour-am-pm-beside-epoch": (
        "SELECT hour(time), volume FROM intraday_bars ORDER BY time",
        [(hour, 10 + hour) for hour in range(2, 8)],
        "",
    ),
    "id-gap-after-reconnect": ("SELECT count(*) FROM trades", [(205,)], "it lacks 40 ids"),
    "kdb-timespan": (f"{TRADES} LIMIT 1", [(TWO + 123_456_000, 50.06, 7662)], ""),
    "mt5-quote-ticks": ("SELECT count(*) FROM trades", [(4,)], "time_msc was not read"),
    "ninjatrader-ticks": (f"{TRADES} LIMIT 1", [(TWO + 475_000_000, 49.94, 636)], ""),
    "open-missing": ("SELECT count(*), count(open) FROM intraday_bars", [(5, 4)], ""),
    "quantmod-adjusted": (
        "SELECT close FROM daily_bars ORDER BY date",
        [(47.5,), (47.5,), (47.5,), (48,)],
        "",
    ),
    "refinitiv-gmt-columns": (f"{TRADES} LIMIT 1", [(TWO + 236_000_000, 49.99, 2391)], ""),
    "up-down-volume": (
        "SELECT volume FROM intraday_bars ORDER BY time",
        [(volume,) for volume in range(510, 570, 10)],
        "",
    ),
    "wide-closes": (
        "SELECT symbol, count(*), min(close), count(volume) FROM daily_bars GROUP BY 1 ORDER BY 1",
        [("ACME", 4, 41.1, 0), ("BOLT", 4, 91.1, 0), ("CORK", 4, 13.1, 0)],
        "",
    ),
    "yfinance-group-by-ticker": (
        BARS,
        bars("AAA", 3, (13, 10.1, 100), (14, 10.2, 200))
        + bars("NA", 3, (13, 11.1, 200), (14, 11.2, 400)),
        "",
    ),
}


@pytest.fixture
def run_case(tmp_path, capsys, monkeypatch):
    def run(name, query, *flags):
        monkeypatch.chdir(shared(f"inputs/{name}"))
        case = json.loads(shared(f"inputs/{name}/case.json").read_text())
        data = ["--data-dir", str(tmp_path)]
        if "before" in case:
            assert main([*case["before"], *data]) == 0
        assert main([*case["args"], *flags, *data]) == (name == "roc-year")
        out, err = capsys.readouterr()
        with duckdb.connect(str(tmp_path / "store.duckdb")) as store:
            return store.execute(query).fetchall(), out + err if "before" in case else err

    return run


@pytest.mark.parametrize("name", CASES)
def test_each_case_gives_its_right_result(name, run_case):
    query, expected, advice = CASES[name]
    rows, said = run_case(name, query)
    assert rows == expected
    assert advice in said if advice else said == ""


def test_the_flags_that_the_warnings_name(run_case):
    sizes = "SELECT size FROM trades ORDER BY time"
    rows, said = run_case("signed-sizes", sizes, "--sizes", "signed")
    assert (rows, said) == ([(0.5,), (0.25,), (1.5,), (0.1,)], "")
    total = "SELECT sum(size) FROM trades WHERE symbol = 'ag2406'"
    assert run_case("cumulative-volume", total, "--sizes", "cumulative") == ([(276,)], "")


def test_quotes_that_repeat_a_trade_are_named_and_can_be_left_out(run_case):
    run_case("open-missing", BARS)  # a dry run makes no store
    assert "repeat the last trade" in run_case("mt5-quote-ticks", TRADES, "--dry-run")[1]
    flags = "--columns", "time=time_msc", "--where", "flags&8=8"
    rows = [(TWO + 120_000_000, 50.2, 3), (TWO + 1_910_000_000, 50.15, 5)]
    assert run_case("mt5-quote-ticks", TRADES, *flags) == (rows, "")


def test_a_report_of_bars_whose_volume_is_all_zero(tmp_path, capsys):
    path = shared("inputs/volume-all-zero/volume-all-zero.csv")
    assert main(["report", str(path), "-o", str(tmp_path / "report.html")]) == 0
    out, err = capsys.readouterr()
    assert {"connectedness: 1 of 1 fitted", "risk: 2 of 2 fitted"} <= set(out.splitlines())
    assert err == ""


def test_real_minute_bars(tmp_path, capsys):
    path = shared("data/minute/binance_2021.parquet")
    command = ["import", "bars", str(path), "--data-dir", str(tmp_path)]
    assert main(command) == 0
    assert "warning" not in capsys.readouterr().err
    with duckdb.connect(str(tmp_path / "store.duckdb")) as store:
        rows = "SELECT count(*), sum(hash(symbol, epoch(time), close, volume)) FROM "
        stored = store.execute(rows + "intraday_bars WHERE minutes = 1").fetchall()
        assert stored == store.execute(rows + "read_parquet(?)", [str(path)]).fetchall()
