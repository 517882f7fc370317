"""Some symbols' prepared volumes, and their leads."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.series import require_volume
from tickspill.core.leads import LeadsResult, fit_leads
from tickspill.core.leads.fit import NO_MARKET
from tickspill.core.report import Report, WarmState, table
from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.service.models.leads.announcements import lead_events
from tickspill.service.models.leads.market import Market
from tickspill.service.plugins.jobs import Fitted, Job
from tickspill.service.plugins.watch import RaisesEvents, Watch
from tickspill.storage.event_log import MarketEvent


@dataclass(frozen=True)
class LeadsJob(Job, RaisesEvents):
    """`volumes` are (T, K) and detrended. With no `market`, their own mean stands in."""

    symbols: tuple[str, ...]
    times: Ints
    end: int
    volumes: Floats
    calendar: str
    market: Market | None = None

    def inputs(self) -> list[object]:
        market = self.market.logs if self.market else None
        return [self.symbols, self.calendar, self.times, self.volumes, market]

    def leads(self) -> tuple[LeadsResult, Report]:
        """The report also says how many symbols made the market."""
        result = fit_leads(
            self.volumes,
            symbols=self.symbols,
            times=self.times,
            market=self.market.logs if self.market else "mean",
            calendar=self.calendar,
        )
        report = result.report()
        if self.market:
            members = self.market.symbols
        else:
            tested = ~np.isnan(result.estimates).all(axis=1)
            members = 0 if NO_MARKET in result.warnings else int(tested.sum())
        row = table("statistics", name=["market_symbols"], estimate=[members])
        tables = {**report.tables, "statistics": pl.concat([report.tables["statistics"], row])}
        return result, replace(report, tables=tables, warnings=(*report.warnings, *self.notes))

    def fit(self, state: WarmState | None) -> Fitted:
        require_volume(self.symbols, self.volumes, fewest=2)
        return replace(self.fitted(*self.leads(), self.times[0], self.end), symbols=self.symbols)

    def events(self, fitted: Fitted, watch: Watch) -> Iterator[MarketEvent]:
        return lead_events(fitted, watch)


def exchange_of(calendars: Collection[str]) -> str:
    """The calendar whose month ends and half days are taken out of a mixed group."""
    return min(set(calendars) - {ALWAYS_OPEN}, default=ALWAYS_OPEN)
