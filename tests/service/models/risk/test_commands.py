import json

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from tests.support.bars import add, at, between, daily, market
from tests.support.service import published
from tickspill.service.cli.main import main
from tickspill.service.config.sections import full_config
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.db.store import Store

BARS = pl.concat([daily("A", 300), daily("B", 300, seed=1)])


@pytest.fixture
def run(tmp_path, capsys):
    with Store(tmp_path) as store:
        store_daily_bars(store, BARS, None)

    def command(line, status=0, folder=tmp_path):
        assert main([*line.split(), "--data-dir", str(folder)]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return command


def test_a_fit_is_published_under_a_name_of_its_own(run, tmp_path):
    assert "(portfolio)" in run("fit risk A B --weights 1 -1")
    query = "SELECT target, symbol FROM latest_forecasts WHERE name = 'value_at_risk_99'"
    assert published(tmp_path, query) == [("risk:A,B", "A"), ("risk:A,B", "B")]
    shown = run("show")
    assert "the portfolio has a 1% chance of losing more than" in shown
    assert "No risk forecast has been scored yet" in shown


def test_a_backtest_scores_both_models_on_the_same_bars(run, tmp_path):
    line = "backtest A B --window 200 --refit 30 --from 2020-12-01 --to 2021-01-29"
    found = json.loads(run(f"{line} --json"))
    forecasts = pl.DataFrame(found["forecasts"], infer_schema_length=None).filter(symbol="A")
    assert forecasts["time"][[0, -1]].to_list() == ["2020-12-01T00:00:00Z", "2021-01-29T00:00:00Z"]
    ours, garch, *_ = found["scores"]
    assert (found["fits"], ours["bars"], garch["bars"]) == (2, 44, 44)
    assert ours["passes_95"] == (forecasts["rank"] < 0.05).sum()
    assert garch["log_score"] == pytest.approx(forecasts["garch_log_score"].mean())
    assert f"{ours['log_score']:.4f}" in run(line)
    assert published(tmp_path, "FROM fits") == []
    # The first forecast is what a fit on the day before would have published.
    fit = json.loads(run("fit risk A B --window 200 --to 2020-11-30 --json"))
    risks = [row["estimate"] for row in fit["forecasts"] if "value_at_risk_999" in row["name"]]
    first = [row for row in found["forecasts"] if row["time"].startswith("2020-12-01")]
    assert [row["value_at_risk_999"] for row in first] == pytest.approx(risks)


def test_changing_later_trades_changes_no_earlier_forecast_of_a_backtest(run, tmp_path):
    """Intraday, so that the time-of-day pattern and the volume's trend are put to the test too."""
    trades = pl.concat([market(name, "2024-03-04", "2024-03-08", seed=ord(name)) for name in "AB"])
    later = pl.col("time").to_physical() >= at("2024-03-07T17:00")
    wild = pl.Series(np.random.default_rng(0).lognormal(0, 0.002, trades.height))
    changed = trades.with_columns(
        price=pl.when(later).then(pl.col("price") * wild).otherwise("price"),
        size=pl.when(later).then(pl.col("size") * 5).otherwise("size"),
    )
    found = []
    for name, frame in (("plain", trades), ("changed", changed)):
        with Store(tmp_path / name) as store:
            add(store, frame)
        output = run(
            "backtest A B --bar 5m --window 200 --refit 100 --json", folder=tmp_path / name
        )
        found.append(pl.DataFrame(json.loads(output)["forecasts"], infer_schema_length=None))
    moment = "2024-03-07T17:00:00Z"
    before, after = (frame.filter(pl.col("time") < moment) for frame in found)
    assert before.height == 3 * 64
    assert before.equals(after)
    risks = [
        frame.filter(pl.col("time") >= moment, symbol="A")["value_at_risk_99"] for frame in found
    ]
    assert (risks[0] == risks[1]).to_list()[:2] == [True, False]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("backtest A", 1, "needs 756 1d bars, 755 to fit and one to forecast, and there are 299"),
        ("backtest A --window 50", 1, "a risk forecast needs 100"),
        ("backtest A --window 200 --from 2030-01-01", 1, "no 1d bars from 2030-01-01"),
        ("backtest A --detrend centred", 2, "looks ahead"),
        ("backtest A B --weights 1", 2, "weights needs a number for each of A, B"),
        ("fit risk A B --weights 1 nan", 2, "finite"),
        ("fit risk A --weights 2", 2, "two or more symbols"),
        ("fit risk A --window 60", 1, "A has 60 usable bars, and a risk forecast needs 100"),
    ],
)
def test_what_cannot_be_done_is_refused(run, line, status, message):
    assert message in run(line, status)


def test_the_config_checks_weights():
    with pytest.raises(ValidationError, match="a number for each of A, B"):
        full_config().model_validate({"risk": [{"symbols": ["A", "B"], "weights": [1, 2, 3]}]})


def test_the_summary_opens_with_the_answer_its_date_and_its_unit(run, tmp_path):
    with Store(tmp_path) as store:
        store_daily_bars(store, daily("C", 299, seed=2), None)
    shares, money = (run(f"fit risk A C --weights {w}") for w in ("0.6 0.4", "600000 400000"))
    opening = "In the 1d bar of 2021-03-01, the portfolio has a 1% chance of losing more than "
    percent = float(shares.removeprefix(opening).partition("% of its value")[0])
    amount = money.removeprefix(opening).partition(" in the unit of its weights")[0]
    assert float(amount.replace(",", "")) == pytest.approx(percent * 1e4, rel=0.01)
    assert amount in run("show")
    assert "share of risk" in shares
    assert "C has no return for 2021-02-26, the last bar" in shares


def test_a_backtest_on_realised_variance_sees_no_later_bar(run, tmp_path):
    trades = pl.concat([market(name, "2024-03-04", "2024-03-08", seed=ord(name)) for name in "XY"])
    found = []
    for part in (("2024", "2024-03-08"), ("2024-03-08", "2025")):
        with Store(tmp_path) as store:
            add(store, between(trades, *part))
        rows = json.loads(run("backtest X Y --bar 5m --window 200 --refit 90 --json"))["forecasts"]
        found.append({(row["symbol"], row["time"]): row["value_at_risk_99"] for row in rows})
    assert 300 < len(found[0]) < len(found[1])
    assert found[0] == pytest.approx({key: found[1][key] for key in found[0]}, rel=1e-9)
