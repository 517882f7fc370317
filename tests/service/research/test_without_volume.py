"""Prices without volume fit every model of prices. Models of volume refuse them by name."""

import numpy as np
import pandas as pd
import pytest

import tickspill
from tickspill import FitRefusedError
from tickspill.service.cli.main import main

SYMBOLS = ["ASH", "BAY", "COVE", "DUNE", "ELM", "FERN"]
RANDOM = np.random.default_rng(3)
STEPS = RANDOM.normal(0, 0.01, (300, 1)) + RANDOM.normal(0, 0.005, (300, 6))
WIDE = pd.DataFrame(
    np.exp(STEPS.cumsum(axis=0)) * [20, 45, 70, 130, 260, 900],
    pd.bdate_range("2021-01-04", periods=300),
    SYMBOLS,
)
LONG = WIDE.rename_axis("date").reset_index().melt("date", var_name="symbol", value_name="close")
RETURNS = 100 * np.log(WIDE).diff().iloc[1:]


@pytest.mark.parametrize("table", [WIDE, LONG, LONG.assign(volume=0), LONG.assign(volume=-1)])
def test_the_fit_is_that_of_the_prices_returns(table):
    fitted = tickspill.fit("connectedness", table, series="returns")
    assert fitted.result.shares == pytest.approx(tickspill.fit_connectedness(RETURNS).shares)


def test_trades_without_sizes_keep_their_returns():
    times = LONG["date"] + pd.Timedelta("15:00:07")
    trades = LONG.assign(time=times).drop(columns="date").rename(columns={"close": "price"})
    fitted = tickspill.fit("connectedness", trades, series="returns", holds="trades", bar="1d")
    assert fitted.result.shares.shape == (6, 6)


@pytest.mark.parametrize(
    ("model", "options"),
    [("mdh", {}), ("leads", {}), ("activity", {}), ("connectedness", {"series": "volume"})],
)
def test_a_model_of_volume_refuses_by_name(model, options):
    with pytest.raises(FitRefusedError, match=r"^ASH, BAY have no volume"):
        tickspill.fit(model, WIDE[["ASH", "BAY"]], **options)


def test_a_report_of_a_wide_table(tmp_path, capsys):
    minutes = pd.date_range("2024-01-16 10:00", periods=len(WIDE), freq="min")
    WIDE.set_axis(minutes).to_csv(tmp_path / "closes.csv")
    assert main(["report", str(tmp_path / "closes.csv"), "-o", str(tmp_path / "r.html")]) == 0
    lines = set(capsys.readouterr().out.splitlines())
    fitted = {"connectedness: 1 of 1 fitted", "risk: 6 of 6 fitted", "price_delay: 1 of 1 fitted"}
    assert fitted | {"mdh: 0 of 1 fitted"} <= lines
    assert "have no volume" in (tmp_path / "r.html").read_text()


def test_price_delay_notices_prices():
    for returns, market in ((WIDE, None), (RETURNS, WIDE["ASH"].iloc[1:])):
        with pytest.raises(FitRefusedError, match="look like prices"):
            tickspill.fit_price_delay(returns, market=market, bar_seconds=60)
