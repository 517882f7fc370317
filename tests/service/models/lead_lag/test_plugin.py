"""Price lead–lag from the command line to the published rows, the page and the metrics."""

import json

import pytest
from pydantic import ValidationError

from tests.support.browser import DESKTOP, PHONE, chromium, fits_the_window, visit
from tests.support.estimates import fetch, owning, publish_fits, samples, serving
from tests.support.lead_lag import pair, pair_trades
from tests.support.records import fit_record
from tests.support.service import published
from tests.support.shared import shared
from tickspill import fit_lead_lag
from tickspill.core.trades import HOUR
from tickspill.service.cli.main import main
from tickspill.service.config.sections import full_config


@pytest.fixture
def command(tmp_path, capsys):
    def run(*words, status=0):
        assert main([*map(str, words), "--data-dir", str(tmp_path)]) == status
        return capsys.readouterr()[status != 0]

    return run


def test_the_reference_holds_from_the_files_to_the_published_rows(command, tmp_path):
    for name in ("bitflyer", "btcbox"):
        file = shared(f"data/ticks/two_venues/{name}.csv")
        command("import", "trades", file, "--symbol", name, "--columns=size=", "--timezone=UTC")
    fit = ("fit", "lead-lag", "bitflyer", "btcbox")
    sentence = "The price of bitflyer moves first, and btcbox follows 15 s later, unless their"
    assert sentence in command(*fit) and sentence in command("show")
    command(*fit, "--max-lag", "60s", "--step", "1s", "--cleaning", "none")

    lags = "SELECT estimate, ci_low, ci_high, q_value FROM {} WHERE kind = 'price_lag'"
    ((lag, *interval, q_value),) = published(tmp_path, lags.format("latest_spillovers"))
    assert (lag, q_value < 0.05) == (15, True) and interval == pytest.approx([12, 19], abs=1.5)
    assert [row[0] for row in published(tmp_path, lags.format("spillover_history"))] == [15, 15]
    curve = dict(published(tmp_path, "SELECT lag_seconds, estimate FROM latest_lag_correlations"))
    assert sorted(curve) == list(range(-60, 61))
    assert [curve[lag] for lag in (-15, 0, 10, 15, 20)] == pytest.approx(
        [0.00115, 0.02968, 0.10605, 0.14919, 0.13569], abs=5e-6
    )


def test_a_pair_in_the_config_is_fitted_by_name_under_the_flags(command, tmp_path):
    file, config = tmp_path / "trades.csv", tmp_path / "tickspill.toml"
    pair_trades("AA", "XY").select("symbol", "time", "price", "size", "venue").write_csv(file)
    config.write_text('[[lead_lag]]\nname = "ours"\nsymbols = ["A"]\nvenues = ["Y", "X"]\nstep = 1')
    command("import", "trades", file, "--timezone", "UTC")
    fit = json.loads(
        command("fit", "lead-lag", "ours", "--max-lag", 9, "--json", "--config", config)
    )
    lag = fit["spillovers"][0]
    assert (fit["target"], len(fit["lag_correlations"])) == ("ours", 19)
    assert (lag["source"], lag["receiver"], lag["estimate"]) == ("A@Y", "A@X", -2)
    assert "unknown symbol 'B'" in command("fit", "lead-lag", "A", "B", status=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"symbols": ["A", "A"]}, "lists 'A' twice"),
        ({"venues": ["X", "Y"]}, "venues are those of one symbol"),
        ({"symbols": ["A"], "venues": ["X"]}, "name 2 to 5 venues"),
        ({"step": "1ms"}, "max_lag is 300000 steps"),
        ({"window": 30}, "at least a minute"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        full_config().model_validate({"lead_lag": [{"symbols": ["A", "B"], **keys}]})


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    def record(number, name, **design):
        symbols = (f"<b>{name}", "B")
        tables = fit_lead_lag(*pair(seed=number, **design), symbols=symbols).report().tables
        fields = {"model": "lead_lag", "symbols": symbols, "window_end": number * HOUR}
        return fit_record(number, name, tables=tables, **fields)

    records = [record(n, "led", lag=-0.5, rates=(3, 3)) for n in (1, 2, 3)]
    records += [record(4, "level", lag=0), record(5, "unrelated", correlation=0)]
    with serving(
        publish_fits(tmp_path_factory.mktemp("pairs"), *records), owning(*records[2:])
    ) as running:
        yield running


def test_the_page_has_the_sentence_the_curve_and_the_history(server):
    cases = (
        ("led", DESKTOP, "The price of B moves first, and <b>led follows 5", 2),
        ("level", PHONE, "move together, and neither is found to move first", 1),
        ("unrelated", PHONE, "are not found to move together", 1),
    )
    with chromium() as browser:
        for name, viewport, sentence, charts in cases:
            with visit(browser, server.port, f"/?pair={name}", viewport) as page:
                section = page.locator("#pairs")
                assert sentence in section.locator(".findings").inner_text()
                assert section.locator(".chart .band").count() == charts
                assert "A lead in news" in section.inner_text() and fits_the_window(page)


def test_the_metrics_have_no_lag_for_unrelated_prices(server):
    metrics = fetch(server, "/metrics")[1]

    def by_target(name):
        return {sample.labels["target"]: sample.value for sample in samples(metrics, name)}

    assert by_target("price_lead_found") == {"led": -1, "level": 0, "unrelated": 0}
    assert by_target("price_lag_seconds") == pytest.approx({"led": -0.5, "level": 0}, abs=0.5)
    assert by_target("price_lag_seconds_ci_high")["led"] < 0 < by_target("price_correlation")["led"]
    assert not by_target("spillover")
