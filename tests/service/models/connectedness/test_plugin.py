import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.request import ProxyHandler, build_opener

import numpy as np
import polars as pl
import pytest

from tests.support.connectedness import autoregression, market
from tests.support.estimates import samples
from tests.support.service import published, wait_for
from tickspill.core.connectedness import fit_connectedness
from tickspill.service.cli.main import main
from tickspill.service.config.reading import read_config
from tickspill.service.daemon.daemon import Daemon, open_store
from tickspill.service.models.connectedness.job import ConnectednessJob
from tickspill.service.models.connectedness.options import FitOptions

NAMES = ["A", "B", "<i>C"]
RETURNS = autoregression(*market(3), 500)
DAYS = pl.Series(np.datetime64("2020-01-01") + np.arange(500))
CONFIG = """
[[connectedness]]
symbols = ["A", "B", "<i>C"]
series = "returns"
bands = [4]
rolling = 200
step = 100
[[connectedness]]
name = "mine"
file = '{file}'
symbols = ["A", "B"]
every = 0.2
[scheduler]
workers = 1
[http]
listen = "127.0.0.1:0"
"""


def write_table(path, values):
    draft = path.with_suffix(".new")
    pl.DataFrame(values, NAMES).with_columns(date=DAYS).write_csv(draft)
    draft.replace(path)


@pytest.fixture
def command(tmp_path, capsys):
    def run(*args, status=0):
        assert main([*map(str, args), "--data-dir", str(tmp_path / "data")]) == status
        output = capsys.readouterr()
        return output.err if status else output.out

    return run


@pytest.fixture
def stored(tmp_path, command):
    """Returns in which A leads, and volumes with no link."""
    closes = 100 * np.exp(RETURNS.cumsum(axis=0) / 100)
    volumes = 1e6 * np.exp(0.3 * autoregression(*market(3, 0, 0), 500, seed=1))
    parts = [
        pl.DataFrame({"symbol": name, "date": DAYS, "close": closes[:, k], "volume": volumes[:, k]})
        for k, name in enumerate(NAMES)
    ]
    pl.concat(parts).write_csv(tmp_path / "bars.csv")
    command("import", "bars", tmp_path / "bars.csv", "--calendar", "24/7")


def total_of(printed):
    (row,) = (row for row in json.loads(printed)["connectedness"] if row["measure"] == "total")
    return row["estimate"]


@pytest.mark.usefixtures("stored")
def test_each_kind_of_series_is_a_target_with_sentences_of_its_own(command):
    fit = ("fit", "connectedness", *NAMES, "--json")
    assert total_of(command(*fit)) == pytest.approx(fit_connectedness(abs(RETURNS[1:])).total)
    printed = command(*fit, "--series", "returns", "--lags", 2, "--horizon", 5)
    assert total_of(printed) == pytest.approx(
        fit_connectedness(RETURNS[1:], lags=2, horizon=5).total
    )
    command(*fit, "--series", "volume")
    assert "A sends more than it receives, from one bar to the next." in command(
        "show", "returns:A,B,<i>C"
    )
    unlinked = command("show", "volume:A,B,<i>C")
    assert "not found to be connected" in unlinked
    assert "*" not in unlinked


def test_a_file_needs_no_store_and_no_dates(tmp_path, command):
    pl.DataFrame(RETURNS, NAMES).write_csv(tmp_path / "t.csv")
    fit = ("fit", "connectedness", "--file", tmp_path / "t.csv")
    assert "to row 499" in command(*fit, "--rolling", 300, "--step", 100)
    assert total_of(command(*fit, "B", "A", "--json")) == pytest.approx(
        fit_connectedness(RETURNS[:, :2]).total
    )
    assert "Panel table:B,A" in command("show")


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize(
    ("args", "status", "message"),
    [
        ("A", 2, "two or more symbols"),
        ("A B --window 20", 1, "too few rows: 19"),
        ("A B --bands 20 5", 2, "rising"),
        ("--file t.csv --bar 5m", 2, "--bar is for stored bars"),
        ("--file absent.csv", 1, "absent.csv"),
    ],
)
def test_mistakes_are_named(command, args, status, message):
    assert message in command("fit", "connectedness", *args.split(), status=status)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("file = 't.csv'", "absolute path"),
        ("file = '/t.csv'\nto = 2020-01-01", "to is for stored"),
        ("rolling = 20", "a window needs 39"),
        ("rolling = 800", "755 bars, and a fit needs 800"),
    ],
)
def test_a_bad_section_is_refused(tmp_path, command, keys, message):
    (tmp_path / "c.toml").write_text(f"[[connectedness]]\nsymbols = ['A', 'B']\n{keys}")
    assert message in command("config", "check", tmp_path / "c.toml", status=2)


@pytest.mark.usefixtures("stored")
def test_the_daemon_fits_bars_and_follows_a_file(tmp_path, command, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # the daemon is not on the main thread
    data, file, path = tmp_path / "data", tmp_path / "t.csv", tmp_path / "c.toml"
    path.write_text(CONFIG.format(file=file))
    write_table(file, RETURNS)
    config = read_config(path)

    def totals():
        return dict(
            published(
                data, "SELECT target, estimate FROM latest_connectedness WHERE measure = 'total'"
            )
            or ()
        )

    with open_store(data, config) as store, ThreadPoolExecutor(1) as executor:
        daemon, serving = Daemon(store, config, lambda: config), threading.Event()
        running = executor.submit(daemon.run, serving.set)
        try:
            assert serving.wait(60)
            wait_for(lambda: len(totals()) == 2, "both fits")
            write_table(file, abs(RETURNS))
            expected = pytest.approx(fit_connectedness(abs(RETURNS[:, :2])).total)
            wait_for(lambda: totals()["mine"] == expected, "the changed file's fit")
            page, metrics = (
                build_opener(ProxyHandler({})).open(daemon.url + route).read()
                for route in ("/?panel=returns:A,B,%3Ci%3EC", "/metrics")
            )
            assert (
                total_of(command("fit", "connectedness", "mine", "--json", "--config", path))
                == expected
            )
        finally:
            daemon.stop.set()
        running.result()
    for words in ("A sends more", "Variance shares", "By frequency", "Rolling total", "&lt;i&gt;C"):
        assert words.encode() in page
    assert b"<i>C" not in page
    sums = samples(metrics, "connectedness")
    assert len(sums) == len({tuple(each.labels.values()) for each in sums}) == 10 + 7
    bands = {each.labels["band"]: each.value for each in samples(metrics, "band_connectedness")}
    assert sum(bands.values()) == pytest.approx(totals()["returns:A,B,<i>C"])
    windows = published(data, "SELECT DISTINCT time::DATE FROM latest_rolling_connectedness")
    assert sorted(windows) == [(day,) for day in DAYS[[299, 399, 499]]]
    history = published(data, "SELECT DISTINCT measure FROM connectedness_history")
    assert {measure for (measure,) in history} == {"to", "from", "net", "total"}


@pytest.mark.parametrize("unit", ["ms", "W", "M", "Y"])
def test_a_tables_rows_may_be_any_time_apart(unit):
    times = np.arange(200).astype(f"datetime64[{unit}]").astype("datetime64[ns]").astype(np.int64)
    job = ConnectednessJob(
        tuple("ABC"), FitOptions(), autoregression(*market(3), 200), times, (0, 1)
    )
    assert job.run(None).report.tables["tests"]["p_value"][0] == 0.01
