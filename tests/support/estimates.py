"""Made-up estimates with known links, published by the real code, and a server that shows them."""

import http.client
import itertools
from contextlib import contextmanager

import numpy as np
import polars as pl
from prometheus_client.parser import text_string_to_metric_families

from tests.support.records import DAY, START, fit_record
from tickspill.core.report import table
from tickspill.core.tables import TABLES
from tickspill.service.health import Health, TargetHealth
from tickspill.service.metrics.exporter import Metrics
from tickspill.service.web.server import WebServer
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import record_fits
from tickspill.storage.published.reader import PublishedFit
from tickspill.storage.published.writer import PUBLISHED_FILE, publish

_fit_ids = itertools.count(1)


def estimated(name, values, /, error=0.02, **columns):
    values = np.array(values, dtype=float)
    bounds = {"ci_low": values - 2 * error, "ci_high": values + 2 * error}
    return table(name, **columns, estimate=values, std_error=[error] * len(values), **bounds)


def spillovers(links):
    """`links` maps (kind, source, receiver) to (estimate, q-value). Every p-value is 0.001."""
    kinds, sources, receivers = zip(*links, strict=True) if links else ((), (), ())
    return estimated(
        "spillovers",
        [estimate for estimate, _ in links.values()],
        kind=kinds,
        source=sources,
        receiver=receivers,
        p_value=[None if q is None else 0.001 for _, q in links.values()],
        q_value=[q for _, q in links.values()],
    )


def group(symbols, leads=None, *, others=None, total=30.0, bars=60, figures=None, **fields):
    """`leads` maps (source, receiver) to (estimate, q-value), and the MDH agrees with them.

    The remaining links are weak. `others` adds or replaces links, and `figures` statistics.
    """
    pairs, count = list(itertools.permutations(symbols, 2)), len(symbols)
    links = {
        (kind, *pair): (leads or {}).get(pair, (0.01, 0.6))
        for kind in ("lagged", "lead")
        for pair in pairs
    }
    figures = {
        "persistence": 0.5,
        "half_life": 1.0,
        "links_tested": len(pairs),
        "links_found": sum(q < 0.05 for _, q in (leads or {}).values()),
        "placebo_links_found": 0,
        "detectable_lead": 0.12,
        "market_symbols": 30,
    } | (figures or {})
    links |= {("contemporaneous", *p): (0.5, 0.001) for p in itertools.combinations(symbols, 2)}
    flow = np.exp(np.random.default_rng(0).normal(0, 0.4, count * bars))
    tables = {
        "spillovers": spillovers(links | (others or {})),
        "connectedness": estimated(
            "connectedness",
            [total, *np.linspace(6, -6, count)],
            error=2,
            measure=["total", *["net"] * count],
            source=[None, *symbols],
        ),
        "tests": table("tests", name=["no_lagged_spillover"], p_value=[0.5]),
        "statistics": estimated("statistics", [*figures.values()], name=[*figures]),
        "information_flow": table(
            "information_flow",
            symbol=[symbol for symbol in symbols for _ in range(bars)],
            time=[START + day * DAY for day in range(1 - bars, 1)] * count,
            estimate=flow,
            ci_low=flow / 1.3,
            ci_high=flow * 1.3,
        ),
    }
    defaults = {"target": ",".join(symbols), "settings": '{"bar": "1d"}', "tables": tables}
    return fit_record(next(_fit_ids), symbols=tuple(symbols), **(defaults | fields))


def symbol(name, forward=(0.1, 0.001), backward=(-0.01, 0.6), hours=range(10, 17), **fields):
    links = {
        ("lagged", "duration", "magnitude"): forward,
        ("lagged", "magnitude", "duration"): backward,
        ("contemporaneous", "magnitude", "duration"): (0.2, 0.001),
    }
    tables = {
        "spillovers": spillovers(links),
        "diurnal_curves": table(
            "diurnal_curves",
            series=[series for series in ("duration", "magnitude") for _ in hours],
            second_of_day=[3600 * hour for hour in hours] * 2,
            effect=np.cos(np.linspace(-2, 10, 2 * len(hours))) / 2,
        ),
    }
    return fit_record(
        next(_fit_ids), name, model="durations", symbols=(name,), tables=tables, **fields
    )


def publish_fits(data_dir, *records):
    with Store(data_dir) as store:
        record_fits(store, records)
        publish(store)
    return data_dir / PUBLISHED_FILE


def as_published(record):
    """A record's tables as a reader gets them, without the cost of a file."""
    about = {"model": record.model, "target": record.target, "symbols": record.symbols}
    return PublishedFit(about, {n: record.tables.get(n, pl.DataFrame()).to_dicts() for n in TABLES})


def owning(*records, **fields):
    targets = [TargetHealth(record.model, record.target, "ok") for record in records]
    return Health("0", running=True, targets=targets, **fields)


def samples(exposition, name):
    families = text_string_to_metric_families(exposition.decode())
    return [s for family in families for s in family.samples if s.name == f"tickspill_{name}"]


@contextmanager
def serving(published, health, host="127.0.0.1"):
    server = WebServer(
        host, 0, lambda: health, published, Metrics(lambda: health, published, 10**5)
    )
    server.start()
    try:
        yield server
    finally:
        server.stop()


def fetch(server, path, method="GET", host="127.0.0.1", **headers):
    connection = http.client.HTTPConnection(host, server.port, timeout=60)
    try:
        connection.request(
            method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
        )
        response = connection.getresponse()
        return response.status, response.read(), response.headers
    finally:
        connection.close()
