"""A scan of 500 symbols, on the page and in the metrics."""

import numpy as np
import pytest

from tests.support.browser import DESKTOP, PHONE, chromium, fits_the_window, visit
from tests.support.estimates import fetch, owning, publish_fits, samples, serving
from tests.support.records import fit_record
from tickspill.core.trades import DAY
from tickspill.service.models.leads.job import LeadsJob

SYMBOLS = ("<b>HUB</b>", *(f"S{number:03}" for number in range(1, 500)))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The first symbol leads the next 200."""
    logs = 0.3 * np.random.default_rng(0).standard_normal((300, 500))
    logs[1:, 1:201] += 0.6 * logs[:-1, :1]
    times = np.arange(300) * DAY
    job = LeadsJob(SYMBOLS, times, times[-1], np.exp(logs), "24/7")
    fields = {"model": "leads", "symbols": SYMBOLS, "settings": '{"bar": "1d"}'}
    record = fit_record(1, "all-1d", tables=job.leads()[1].tables, **fields)
    published = publish_fits(tmp_path_factory.mktemp("scan"), record)
    with serving(published, owning(record)) as running:
        yield running


def test_the_page_names_only_a_few_symbols(server):
    with chromium() as browser:
        for viewport in (DESKTOP, PHONE):
            with visit(browser, server.port, "/?find=S499", viewport) as page:
                scan = page.locator("#scans")
                assert fits_the_window(page)
                assert (
                    scan.locator(".findings li").first.inner_text().startswith("<b>HUB</b> leads")
                )
                counts = [
                    scan.locator(part).count() for part in (".node", ".whiskers > div", ".matrix")
                ]
                assert counts == [14, 10, 0]


def test_only_the_strongest_leads_become_metrics(server):
    metrics = fetch(server, "/metrics")[1]
    assert [sample.labels["kind"] for sample in samples(metrics, "spillover")] == ["lead"] * 100
    assert samples(metrics, "links_found")[0].value >= 200
