import json
from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.support.bars import add, at, real_daily
from tests.support.lead_lag import trades_of
from tests.support.service import published
from tickspill.core.trades import DAY, SECOND
from tickspill.service.cli.main import main
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.db.store import Store

HISTORY = (
    "SELECT window_end::DATE::TEXT, estimate FROM spillover_history "
    "WHERE kind = 'lagged' AND source = 'PEP' ORDER BY window_end"
)


@pytest.fixture
def run(tmp_path, capsys):
    with Store(tmp_path) as store:
        store_daily_bars(store, real_daily().filter(pl.col("symbol").is_in(["KO", "PEP"])), None)

    def run(line, status=0):
        assert main([*line.split(), "--data-dir", str(tmp_path)]) == status
        return capsys.readouterr()

    return run


def test_past_windows_are_fitted_warm_once_each_and_leave_a_newer_fit_latest(run, tmp_path):
    latest = json.loads(run("fit mdh KO PEP --json").out)["fit_id"]
    for _ in range(2):
        done = run("history KO PEP --from 2015-06-01 --to 2015-07-08 --fits 3")
        assert done.out == "KO,PEP: 3 windows: 3 fitted\n"
    history = dict(published(tmp_path, HISTORY))
    assert [day for day, _ in published(tmp_path, HISTORY)] == [
        "2015-06-26",
        "2015-07-02",
        "2015-07-08",
        "2015-12-31",
    ]
    assert published(tmp_path, "SELECT fit_id FROM latest_fits") == [(latest,)]
    fits = published(tmp_path, "SELECT observations, warm_start FROM fits ORDER BY window_end")
    assert fits == [(755, False), (755, True), (755, True), (755, False)]
    alone = json.loads(run("fit mdh KO PEP --to 2015-07-02 --cold --json").out)
    (link,) = (row for row in alone["parameters"] if row["name"] == "B[KO,PEP]")
    assert history["2015-07-02"] == pytest.approx(link["estimate"], abs=0.1 * link["std_error"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--to 2011-06-01", "103 1d bars, too few for a history: it needs 250"),
        ("--from 2016-01-01", "no bars from 2016-01-01 on"),
        ("--window 20 --fits 2", "no window of KO,PEP could be fitted. The last: KO has 20 usable"),
    ],
)
def test_too_little_data_gives_one_message(run, flags, message):
    assert message in run(f"history KO PEP {flags}", status=1).err


def three_days_of_trades():
    """B's price follows A's by two seconds."""
    random, count = np.random.default_rng(0), 3000
    times = at("2024-03-04") + np.sort(random.integers(0, 3 * DAY - 5 * SECOND, count))
    sides = random.choice([-1, 1], count)
    prices = 100 * np.exp(1e-4 * (sides + random.normal(size=count)).cumsum())
    frames = [
        trades_of((times + lag * SECOND).astype("datetime64[ns]"), prices, name)
        for name, lag in (("A", 0), ("B", 2))
    ]
    return pl.concat(
        frame.with_columns(side=pl.Series(sides, dtype=frame["side"].dtype)) for frame in frames
    )


@pytest.mark.parametrize(
    "model",
    [
        "leads KO PEP --window 300",
        "connectedness KO PEP --window 300",
        "risk KO PEP --window 300",
        "lead-lag A B",
        "impact A --window 500 --lags 2",
        "durations A --window 500 --diurnal none",
    ],
)
def test_a_past_window_is_what_a_store_that_ended_there_would_give(tmp_path, capsys, model):
    trades, bars = (
        three_days_of_trades(),
        real_daily().filter(pl.col("symbol").is_in(["KO", "PEP"])),
    )
    day = date(2015, 7, 8) if "KO" in model else date(2024, 3, 5)
    earlier = trades.filter(pl.col("time").dt.date() <= day), bars.filter(pl.col("date") <= day)
    lines = f"history --model {model} --every 1d --fits 1 --to {day}", f"fit {model}"
    fits = []
    for number, (data, line) in enumerate(zip([(trades, bars), earlier], lines, strict=True)):
        with Store(tmp_path / str(number)) as store:
            if "KO" in model:
                store_daily_bars(store, data[1], None)
            else:
                add(store, data[0], calendar="24/7")
        assert main([*line.split(), "--json", "--data-dir", str(store.data_dir)]) == 0
        fits.append(json.loads(capsys.readouterr().out))
    assert fits[0]["window_end"].startswith(str(day))
    for key in ("window_start", "window_end", "observations", "spillovers", "parameters"):
        assert fits[0].get(key) == fits[1].get(key)
