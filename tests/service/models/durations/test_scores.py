"""The running score of a symbol's forecasts, and their backtest."""

import json

import numpy as np
import polars as pl
import pytest

from tests.support.durations import MARKET, add_trades, at, trade_frame
from tickspill.core.durations import simulate_durations
from tickspill.core.trades import SECOND
from tickspill.service.cli.main import main
from tickspill.storage.db.store import Store

SQUARES, WAITS = simulate_durations(3001, **MARKET)
TIMES = at("2024-03-06T14:30") + (np.cumsum(WAITS) * SECOND).astype(np.int64)
MOVES = np.sqrt(SQUARES) * np.random.default_rng(1).choice([-1e-4, 1e-4], 3001)
TRADES = trade_frame(TIMES, 100 * np.exp(np.cumsum(MOVES)), "A")
FLAGS = "A --cleaning none --window 1000 --json"


@pytest.fixture
def run(tmp_path, capsys):
    def command(line, trades):
        with Store(tmp_path) as store:
            add_trades(store, trades, "24/7")
        assert main([*line.split(), "--data-dir", str(tmp_path)]) == 0
        return json.loads(capsys.readouterr().out)

    return command


def test_the_live_score_is_that_of_a_backtest_which_sees_no_later_event(run):
    first = run(f"fit durations {FLAGS}", TRADES[:1001])
    assert [row["scored"] for row in first["forecast_scores"]] == [0, 0]
    run(f"fit durations {FLAGS}", TRADES[1001:1501])
    live = run(f"fit durations {FLAGS}", TRADES[1501:2001])["forecast_scores"]
    line = f"backtest --model durations {FLAGS} --refit 500"
    short, long = run(line, TRADES[:0]), run(line, TRADES[2001:])

    for ours, replayed in zip(live, short["forecast_scores"], strict=True):
        assert (ours["scored"], ours["baseline"]) == (1000, replayed["baseline"])
        assert ours["covered"] == pytest.approx(0.95, abs=0.03)
        for name in ("loss", "baseline_loss"):
            assert ours[name] == pytest.approx(replayed[name], rel=0.01)
    assert long["forecasts"][:2000] == short["forecasts"]
    published = next(row for row in first["forecasts"] if row["name"] == "duration")
    waits = pl.DataFrame(long["forecasts"]).filter(name="duration")
    assert waits["estimate"][0] == pytest.approx(published["estimate"], rel=1e-3)
    assert waits["realised"].to_numpy() == pytest.approx(WAITS[1001:], abs=1e-6)
