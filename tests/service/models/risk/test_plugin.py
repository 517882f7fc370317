"""A record of failing forecasts, as the metrics, the page and `show` tell it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.bars import daily
from tests.support.browser import chromium, fits_the_window, visit
from tests.support.estimates import fetch, owning, samples, serving
from tests.support.risk import fit_and_store, portfolio
from tickspill.core.report import table
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.cli.main import main
from tickspill.service.config.sections import Config
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import record_fits
from tickspill.storage.published.writer import PUBLISHED_FILE, publish

ODD = "<b>&"


@pytest.fixture(scope="module")
def failing(tmp_path_factory):
    """Returns are N(0, 1). B was given its true risks, and the other symbol a third of them."""
    folder, target = tmp_path_factory.mktemp("risk"), portfolio(ODD, "B")
    with Store(folder) as store:
        for seed, name in enumerate(target.symbols):
            store_daily_bars(store, daily(name, seed=seed), None)
        first = fit_and_store(store, target)
        times = StoreOwner(store, Config()).prepare(target).series.times[-301:-1]
        sizes = np.repeat([1 / 3, 1], 300)
        past = table(
            "forecast_record",
            symbol=[ODD] * 300 + ["B"] * 300,
            bar=["1d"] * 600,
            made_after=np.tile(times, 2),
            value_at_risk_95=1.645 * sizes,
            value_at_risk_99=2.326 * sizes,
            value_at_risk_999=3.09 * sizes,
        )
        record_fits(
            store, [replace(first, fit_id=first.fit_id + 1, tables={"forecast_record": past})]
        )
        record = fit_and_store(store, target)
        publish(store)
    with serving(folder / PUBLISHED_FILE, owning(record)) as server:
        yield folder, record, server


def test_the_fit_and_show_warn_of_the_failing_symbol_alone(failing, capsys):
    folder, record, _ = failing
    (warning,) = record.warnings
    assert warning.startswith(f"The risk forecasts of {ODD} fail their test")
    assert main(["show", "--data-dir", str(folder)]) == 0
    assert f"Past values at risk of {ODD} fail their test" in capsys.readouterr().out


def test_metrics_carry_the_record(failing):
    exposition = fetch(failing[2], "/metrics")[1]

    def values(name, **labels):
        found = [s for s in samples(exposition, name) if labels.items() <= s.labels.items()]
        return {sample.labels["symbol"]: sample.value for sample in found}

    assert values("scored_forecasts") == {ODD: 300, "B": 300, "(portfolio)": 0}
    assert values("value_at_risk_passes", level="99")[ODD] > 50
    assert values("coverage_p_value")[ODD] < 1e-9
    assert values("coverage_p_value")["B"] > 0.01
    assert samples(exposition, "test_p_value") == []  # that metric is of spillovers alone


def test_the_page_draws_returns_against_the_band(failing):
    statistics = failing[1].tables["statistics"]
    passes = statistics.filter(name="passes_99", series=ODD)["estimate"].item()
    with chromium() as browser, visit(browser, failing[2].port) as page:
        assert (
            page.locator(".chart h4").all_inner_texts()[0]
            == f"{ODD}: exceeded in {passes:.0f} of 300"
        )
        assert page.locator(".chart .band").count() == 2
        assert fits_the_window(page)
