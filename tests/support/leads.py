"""Stored markets in which S00 leads S01, and all else is shared news."""

from datetime import date

import numpy as np
import polars as pl

from tests.support.bars import LATER, at, trades_at
from tickspill.core.bars.grid import grid_of, shared_sessions
from tickspill.core.leads.simulate import simulate_common_news
from tickspill.core.trades import DAILY_BAR_SCHEMA, SECOND
from tickspill.service.models.leads.plugin import ScanOptions
from tickspill.service.models.leads.scan import ScanSource
from tickspill.service.plugins.jobs import Target


def names(size):
    return [f"S{number:02}" for number in range(size)]


def _columns(size, bars, lead, seed):
    random = np.random.default_rng(seed)
    volumes = simulate_common_news(bars, np.ones(size), random, lead=lead)
    prices = 50 * np.exp(np.cumsum(1e-3 * np.sqrt(volumes) * random.normal(size=volumes.shape), 0))
    return zip(names(size), prices.T, 1e4 * volumes.T, strict=True)


def daily_market(size, days=800, lead=0.4, seed=0):
    dates = np.busday_offset(date(2020, 1, 6), np.arange(days))
    return pl.concat(
        pl.DataFrame([[name] * days, dates, prices, volumes], DAILY_BAR_SCHEMA, orient="col")
        for name, prices, volumes in _columns(size, days, lead, seed)
    )


def traded_market(size, first, last, lead=0.4, seed=0):
    """One trade in each minute of New York's sessions, busiest at the open and the close."""
    grid = grid_of(shared_sessions(["XNYS"], at(first), at(last)), "1m")
    pattern = 1 + 3 * (grid.minute_of_session / 195 - 1) ** 4
    return pl.concat(
        trades_at(name, grid.starts + 30 * SECOND, prices, volumes * pattern)
        for name, prices, volumes in _columns(size, len(grid.starts), lead, seed)
    )


def scan_target(*symbols, **options):
    return Target("leads", "scan", symbols, ScanOptions(**options))


def scan_job(store, *symbols, watermark=LATER, **options):
    (job,) = ScanSource(store).prepare([scan_target(*symbols, **options)], watermark)
    if isinstance(job, Exception):
        raise job
    return job


def found_in(report):
    """The significant leads, the strongest first."""
    leads = report.tables["spillovers"].filter(pl.col("q_value") < 0.05, kind="lead")
    return leads.select("source", "receiver").rows()
