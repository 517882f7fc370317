import json
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tickspill
from examples.simulated import simulated_prices, simulated_trades
from tests.support.plots import drawn, texts_of
from tickspill import FitRefusedError
from tickspill.core.frames import to_pandas
from tickspill.service.cli.main import main

PRICES = simulated_prices(days=320)
LONG = to_pandas(PRICES).assign(date=lambda frame: pd.to_datetime(frame["date"]))


@pytest.fixture(scope="module")
def leads():
    return tickspill.fit("leads", PRICES)


@pytest.fixture
def command(tmp_path, capsys):
    def run(*words):
        assert main([*map(str, words), "--data-dir", str(tmp_path / "data")]) == 0
        return capsys.readouterr().out

    return run


def assert_same_tables(fit, printed):
    document = json.loads(printed)
    assert fit.settings == document["settings"]
    for name, frame in fit.report().tables.items():
        numbers = frame.select(~pl.selectors.temporal())
        assert numbers.to_dicts() == [
            {k: row[k] for k in numbers.columns} for row in document[name]
        ]


def test_bars_give_the_command_lines_numbers(tmp_path, command, leads):
    PRICES.write_csv(tmp_path / "prices.csv")
    command("import", "bars", tmp_path / "prices.csv")
    assert_same_tables(leads, command("leads", "--json"))
    assert command("leads") == leads.summary() + "\n"
    group = tickspill.fit("mdh", tmp_path / "prices.csv", ["BRIK", "ACME"], window=250, seed=3)
    printed = command("fit", "mdh", "BRIK", "ACME", "--window", 250, "--seed", 3, "--json")
    assert_same_tables(group, printed)
    assert group.params is group.result.params
    with drawn(group) as figure:
        found = group.to_polars("spillovers").filter(kind="lead")
        assert figure.axes[0].collections[-1].get_offsets()[0, 0] == found["estimate"][0]
        assert "ACME -> BRIK" in texts_of(figure)


def test_trades_give_the_command_lines_numbers(tmp_path, command):
    trades = simulated_trades(hours=3)
    trades.write_parquet(tmp_path / "trades.parquet")
    command("import", "trades", tmp_path / "trades.parquet")
    fit = tickspill.fit("durations", to_pandas(trades), "ACME")
    assert_same_tables(fit, command("fit", "durations", "ACME", "--json"))
    assert_same_tables(tickspill.fit("leads", trades), command("leads", "--bar", "1m", "--json"))
    with pytest.raises(FitRefusedError, match="one symbol at a time: name one of ACME, BRIK"):
        tickspill.fit("durations", trades)


def test_the_planted_lead_is_said_and_labelled(leads):
    assert leads.findings[0].startswith("ACME leads BRIK")
    assert leads.findings[0] in leads._repr_html_().replace("&lt;", "<")
    assert leads.to_pandas()["estimate"]["lead", "ACME", "BRIK"] == leads.params[1, 0]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (LONG.sample(frac=1, random_state=0), {}),
        (LONG.set_index(["symbol", "date"]), {}),
        (LONG.set_index("date").rename_axis(None).tz_localize("Asia/Tokyo"), {}),
        (LONG.set_index("date").tz_localize("+09:00").astype({"symbol": "category"}), {}),
        (LONG.assign(date=LONG["date"].dt.date).convert_dtypes(), {}),
        (LONG.pivot(index="date", columns="symbol"), {}),
        (
            LONG.set_axis(["a", "b", "c", "d"], axis=1),
            {"columns": {"symbol": "a", "date": 2, "price": "c", "volume": "d"}},
        ),
        (PRICES.lazy().rename({"close": "price"}), {}),
    ],
)
def test_the_shape_of_a_table_changes_no_number(leads, table, options):
    assert tickspill.fit("leads", table, **options).to_polars().equals(leads.to_polars())


def test_a_rejected_row_is_a_warning_that_names_it():
    faulty = LONG.assign(close=LONG["close"].where(LONG.index != 6, np.nan))
    with pytest.warns(UserWarning, match="the table: 1 row rejected, first row 7: close is miss"):
        fit = tickspill.fit("leads", faulty)
    assert "1 row rejected" in fit.warnings[0]
    assert "Warning: the table: 1 row rejected" in fit.summary()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((PRICES, "leads"), {}, "the model comes first, and a DataFrame is none of mdh"),
        (("leads", np.ones((9, 2))), {}, "of type ndarray: give a pandas or Polars"),
        (("leads", "absent.csv"), {}, "absent.csv: no such file"),
        (("leads", PRICES.clear()), {}, "^the table: there are no rows"),
        (("leads", PRICES.drop("volume")), {}, "^ACME, .* have no volume"),
        (("leads", PRICES), {"windw": 9}, r"^unknown key windw \(did you mean window"),
        (("leads", PRICES), {"date_order": "DMY"}, "^date_order: .*'dmy'"),
        (("risk", PRICES), {"weights": [1] * 8}, "name those too"),
        (("risk", PRICES, "ACMEE"), {}, "did you mean ACME"),
        (("durations", PRICES), {}, "durations needs trades"),
    ],
)
def test_a_refusal_says_why_and_leaves_nothing(tmp_path, monkeypatch, arguments, options, message):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FitRefusedError, match=message):
        tickspill.fit(*arguments, **options)
    assert list(tmp_path.iterdir()) == []
