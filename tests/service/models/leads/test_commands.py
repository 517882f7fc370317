"""`tickspill leads` and `[[leads]]`, mostly on real bars."""

import json

import pytest

from tests.support.service import published
from tests.support.shared import shared
from tickspill.service.cli.main import main
from tickspill.service.config.sections import full_config
from tickspill.service.plugins.loader import models


@pytest.fixture
def command(tmp_path, capsys):
    def run(*words):
        assert main([*map(str, words), "--data-dir", str(tmp_path)]) == 0
        return capsys.readouterr().out

    return run


def leads_of(output):
    rows = json.loads(output)["spillovers"]
    return {(row["source"], row["receiver"]): row for row in rows if row["kind"] == "lead"}


def test_no_link_among_the_coins_is_more_than_a_forecast(command):
    command("import", "bars", shared("data/minute/binance_2021.parquet"), "--bar", "1m")
    output = command("leads", "--bar", "1m", "--window", 0, "--json")
    figures = {row["name"]: row["estimate"] for row in json.loads(output)["statistics"]}
    assert (figures["links_found"], figures["links_predictive"]) == (0, 119)
    link = leads_of(output)["BTCUSDT", "ETHUSDT"]
    assert round(link["estimate"], 3) == 0.060 and link["ci_low"] > 0 and link["q_value"] > 0.05
    assert json.loads(output)["warnings"] == []


def test_504_stocks_are_scanned_with_their_gaps_and_late_listings(command, tmp_path):
    command("import", "bars", shared("data/daily/sp500_2011_2021.parquet"), "--calendar", "XNYS")
    assert "None of the 253,512 links found" in command("leads")
    fits = "SELECT model, target, len(symbols), observations FROM latest_fits"
    assert published(tmp_path, fits) == [("leads", "all-1d", 504, 755)]
    kinds = "SELECT kind, count(*) FROM spillover_history GROUP BY ALL ORDER BY ALL"
    assert published(tmp_path, kinds) == [("lead", 50), ("lead_difference", 50)]
    assert "No symbol is found to lead another" in command("show")


def sections(**keys):
    config = full_config().model_validate(keys)
    return {name: config.section(name) for name in keys}


def test_a_scans_name_and_window_follow_its_bar():
    scans = sections(leads=[{}, {"bar": "60m"}, {"symbols": list("ABCDEFGHI"), "window": 90}])
    assert list(models()["leads"].describe(scans["leads"])) == [
        "all-1d: 1d bars, window 755",
        "all-1h: 1h bars, window 10000",
        "A,B,C+6: 1d bars, window 90",
    ]


@pytest.mark.parametrize("model", ["mdh", "leads"])
@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"window": 60}, None),
        ({"window": 0}, None),
        ({"window": 10, "from": "2020-01-01"}, None),
        ({"from": "2020-01-01", "to": "2020-01-01", "bar": "5m"}, None),
        ({"window": 59}, "`window` is 59 bars, and a fit needs 60"),
        ({"from": "2020-01-01", "to": "2020-01-31"}, "`from` and `to` span at most 31 bars"),
        ({"splits": [{"symbol": "C", "date": "2020-01-01", "factor": 2}]}, "`splits` names C"),
    ],
)
def test_settings_that_can_never_give_a_fit_are_named(model, keys, fault):
    section = sections(**{model: [{"symbols": ["A", "B"], **keys}]})[model]
    faults = list(models()[model].faults(section))
    assert len(faults) == bool(fault)
    assert all(text.startswith(f"[[{model}]] A,B: {fault}") for text in faults)


def test_too_many_symbols_for_a_group_and_too_few_for_a_scan_are_named():
    given = sections(mdh=[{"symbols": list(map(str, range(101)))}], leads=[{"symbols": ["A"]}])
    [many], [few] = (models()[name].faults(section) for name, section in given.items())
    assert "`symbols` lists 101" in many and "needs two `symbols`" in few
