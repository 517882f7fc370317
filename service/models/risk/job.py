"""A group's prepared series and its record, and their fit."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.bars.series import Series, Window, series_of
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import Report, WarmState
from tickspill.core.risk.fit import fit_risk
from tickspill.core.risk.group import portfolio_returns
from tickspill.core.risk.levels import PORTFOLIO, weights_hash
from tickspill.core.risk.record import (
    RISKS,
    Outcomes,
    coverage_of,
    coverage_tables,
    coverage_warnings,
    updated,
)
from tickspill.core.risk.result import RiskResult
from tickspill.core.risk.sample import read_weights
from tickspill.service.models.bar_source import BarSource, splits_of
from tickspill.service.models.risk.plugin import RiskOptions
from tickspill.service.plugins.jobs import Fitted, Job, Target
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.frames import Cursor
from tickspill.storage.fits.tables import read_latest_rows


@dataclass(frozen=True)
class RiskJob(Job):
    symbols: tuple[str, ...]
    bar: str
    weights: tuple[float, ...] | None
    series: Series
    record: pl.DataFrame  # as the target's latest fit left it
    live: bool  # whether the window ends with the last bar that there is

    def inputs(self) -> list[object]:
        return [self.series.times, self.series.returns, self.series.volumes]

    def fit(self, state: WarmState | None) -> Fitted:
        series, (result, report) = self.series, self.forecast(state)
        report = replace(report, warnings=(*self.notes, *report.warnings))
        return self.fitted(result, report, series.times[0], series.end, result.warm_state())

    def forecast(self, state: WarmState | None) -> tuple[RiskResult, Report]:
        """The fit, and its report in market units with the record brought up to date."""
        if PORTFOLIO in self.symbols:
            raise FitRefusedError(f"{PORTFOLIO} is what the portfolio is called: rename the symbol")
        series, scales = self.series, np.sqrt(self.series.next_variance)
        result = fit_risk(series.returns, series.volumes, symbols=self.symbols, warm_start=state)
        weights = read_weights(self.weights, self.symbols)
        report = result.report(weights * scales)
        forecasts = self._in_market_units(report.tables["forecasts"], scales)

        outcomes = self._outcomes(weights)
        risks = forecasts.filter(pl.col("name").str.strip_prefix("portfolio_").is_in(RISKS))
        latest = risks["estimate"].to_numpy().reshape(-1, len(RISKS)) if self.live else None
        record = updated(self.record, outcomes, latest)
        coverage = coverage_of(record, outcomes)
        tables = {"forecasts": forecasts, "forecast_record": record, **coverage_tables(coverage)}
        warnings = (*report.warnings, *coverage_warnings(coverage))
        return result, replace(report, tables={**report.tables, **tables}, warnings=warnings)

    def _in_market_units(self, forecasts: pl.DataFrame, scales: Floats) -> pl.DataFrame:
        """Put the time-of-day pattern back. The portfolio has it through its weights."""
        scale_of = dict(zip(self.symbols, scales.tolist(), strict=True))
        powers = {"variance": 2, "tail_index": 0}
        rows = forecasts.select("symbol", "name").rows()
        factors = [scale_of.get(symbol, 1.0) ** powers.get(name, 1) for symbol, name in rows]
        return forecasts.with_columns(pl.col("estimate") * pl.Series(factors))

    def _outcomes(self, weights: Floats) -> Outcomes:
        names, returns = self.symbols, self.series.returns * self.series.return_scales
        if len(names) > 1:
            names = (*names, PORTFOLIO)
            returns = np.column_stack([returns, portfolio_returns(returns, weights)])
        digest = weights_hash(self.symbols, self.weights)
        return Outcomes(names, self.bar, digest, self.series.times, returns)


class RiskSource(BarSource[RiskOptions]):
    def job_of(self, cursor: Cursor, group: GroupBars, target: Target, window: Window) -> RiskJob:
        options = target.options
        splits = splits_of(options, target.symbols)
        panel, rows = group.panel(window, options.detrend, splits, needs_volume=False)
        return risk_job(cursor, target, window, series_of(panel, rows, options.detrend))


def risk_job(cursor: Cursor, target: Target, window: Window, series: Series) -> RiskJob:
    """The record comes from the target's latest fit, whichever daemon or command made it."""
    record = read_latest_rows(cursor, "forecast_record", target.key)
    live = window.last_day is None and window.last_time is None
    bar, weights = target.options.bar, getattr(target.options, "weights", None)
    return RiskJob(target.symbols, bar, weights, series, record, live, notes=series.warnings)
