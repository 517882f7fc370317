"""One group's prepared series, and their fit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.bars.series import Series, Window, require_volume
from tickspill.core.errors import FitRefusedError
from tickspill.core.leads.result import same_bar_scores
from tickspill.core.leads.summary import lead_sections
from tickspill.core.mdh import MAX_SYMBOLS, MdhResult, fit_mdh
from tickspill.core.mdh.spillovers import with_same_bar_test
from tickspill.core.report import Report, WarmState
from tickspill.service.models.bar_source import BarSource
from tickspill.service.models.leads.job import LeadsJob, exchange_of
from tickspill.service.models.leads.market import read_market
from tickspill.service.models.mdh.plugin import MdhOptions
from tickspill.service.models.risk.companion import as_implied, with_risk
from tickspill.service.models.risk.job import RiskJob, risk_job
from tickspill.service.plugins.jobs import Fitted, Job, Target
from tickspill.service.plugins.watch import RaisesEvents, Watch
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.frames import Cursor
from tickspill.storage.event_log import MarketEvent

_FIGURES = pl.col("estimate", "std_error", "ci_low", "ci_high")


@dataclass(frozen=True)
class MdhJob(Job, RaisesEvents):
    symbols: tuple[str, ...]
    options: MdhOptions
    series: Series
    risk: RiskJob
    leads: LeadsJob | None = None  # a single symbol has none

    def inputs(self) -> list[object]:
        return [self.risk, self.leads]  # the first is of the same series

    def fit(self, state: WarmState | None) -> Fitted:
        series = self.series
        keys = {"seed", "min_volume_noise", "volume_noise", "step_rule"}
        keywords = self.options.model_dump(include=keys)
        result = fit_mdh(
            series.returns, series.volumes, symbols=self.symbols, warm_start=state, **keywords
        )
        result = replace(result, warnings=(*series.warnings, *result.warnings))
        report = result.report(series.times)
        report = replace(report, converged=report.converged and math.isfinite(report.loglik))
        forecasts = as_implied(self._in_market_units(report.tables["forecasts"]))
        report = replace(report, tables={**report.tables, "forecasts": forecasts})
        report, summary = self._with_leads(result, report)
        fitted = self.fitted(result, report, series.times[0], series.end, result.warm_state())
        fitted = replace(fitted, write_summary=summary, seed=self.options.seed)
        return with_risk(fitted, self.risk, state)

    def events(self, fitted: Fitted, watch: Watch) -> Iterator[MarketEvent]:
        yield from self.risk.events(fitted, watch)
        if self.leads:
            yield from self.leads.events(fitted, watch)

    def _with_leads(self, result: MdhResult, report: Report) -> tuple[Report, Callable[[], str]]:
        """The report and its summary. The MDH's own rows come first, and keep their estimates."""
        if self.leads is None:
            return report, lambda: result.summary(report)
        try:
            fit, leads = self.leads.leads()
        except FitRefusedError as error:
            report = self._same_bar_tested(report, np.full((len(self.symbols),) * 2, np.nan))
            report = replace(report, warnings=(*report.warnings, f"There are no leads: {error}"))
            return report, lambda: result.summary(report)
        report = self._same_bar_tested(report, same_bar_scores(fit))
        report = replace(report, warnings=(*report.warnings, *leads.warnings))

        def summary() -> str:
            return "\n\n".join([result.summary(report), "Leads", *lead_sections(leads.tables)])

        tables = dict(report.tables)
        for name, rows in leads.tables.items():
            tables[name] = pl.concat([tables[name], rows])
        return replace(report, tables=tables), summary

    def _same_bar_tested(self, report: Report, scores: Floats) -> Report:
        links = with_same_bar_test(report.tables["spillovers"], self.symbols, scores)
        return replace(report, tables={**report.tables, "spillovers": links})

    def _in_market_units(self, forecasts: pl.DataFrame) -> pl.DataFrame:
        """Put the time-of-day pattern back, and add the volume in shares or contracts."""
        series = self.series
        volume = forecasts.filter(name="volume")
        rows = pl.concat([forecasts, volume.with_columns(name=pl.lit("traded_volume"))])
        factors = {
            "information": np.ones(len(self.symbols)),
            "return_variance": series.next_variance,
            "value_at_risk_95": np.sqrt(series.next_variance),
            "value_at_risk_99": np.sqrt(series.next_variance),
            "volume": series.next_volume,
            "traded_volume": series.next_volume * series.trend,
        }
        owners = [self.symbols.index(symbol) for symbol in rows["symbol"]]
        scales = [factors[name][k] for name, k in zip(rows["name"], owners, strict=True)]
        return rows.with_columns(_FIGURES * pl.Series(scales))[np.argsort(owners, kind="stable")]


class MdhSource(BarSource[MdhOptions]):
    """Other symbols' trades never cause a refit: the market is read when the group's bars are."""

    reads_market = True

    def open_group(self, target: Target, watermark: int) -> GroupBars:
        if len(target.symbols) > MAX_SYMBOLS:
            raise FitRefusedError(
                f"a group holds at most {MAX_SYMBOLS} symbols, not {len(target.symbols)}: split it"
            )
        return super().open_group(target, watermark)

    def job_of(self, cursor: Cursor, group: GroupBars, target: Target, window: Window) -> MdhJob:
        options = target.options
        risk = risk_job(cursor, group, target, window, needs_volume=True)
        series, leads = risk.series, None
        require_volume(target.symbols, series.volumes)
        if len(target.symbols) > 1:
            leads = LeadsJob(
                target.symbols,
                series.times,
                series.end,
                series.volumes,
                exchange_of(group.calendars.values()),
                read_market(self._store, target.symbols, options.bar, series.times, options.market),
            )
        return MdhJob(target.symbols, options, series, risk, leads, notes=series.warnings)
