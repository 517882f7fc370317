"""A group's prepared series and its record, their fit, and their backtest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.activity.bars import grid_ahead
from tickspill.core.arrays import Floats
from tickspill.core.bars.grid import midnight, spell
from tickspill.core.bars.panel import Panel
from tickspill.core.bars.series import Series, Window, series_of
from tickspill.core.bars.size import DAILY
from tickspill.core.bars.trend import Detrend
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import Report, WarmState
from tickspill.core.risk.fit import fit_risk
from tickspill.core.risk.garch import CHANCES, SCORED, Garch
from tickspill.core.risk.group import portfolio_returns, portfolio_scales
from tickspill.core.risk.levels import LEVELS, RISKS, in_money, weights_hash
from tickspill.core.risk.record import (
    Outcomes,
    coverage_of,
    coverage_tables,
    coverage_warnings,
    updated,
)
from tickspill.core.risk.replay import replay, with_realised
from tickspill.core.risk.result import Context, RiskResult, holding_of, in_context
from tickspill.core.risk.sample import read_weights
from tickspill.core.risk.tail import scaled
from tickspill.core.scoring import PORTFOLIO, Prediction, Replay, carried_on
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.models.bar_source import BarSource, splits_of
from tickspill.service.models.risk.losses import LEVEL, loss_events
from tickspill.service.models.risk.plugin import RiskOptions
from tickspill.service.plugins.jobs import Fitted, Job, Target
from tickspill.service.plugins.watch import RaisesEvents, Watch
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store
from tickspill.storage.event_log import MarketEvent
from tickspill.storage.fits.tables import read_latest_rows

if TYPE_CHECKING:
    from tickspill.service.access.session import Session


@dataclass(frozen=True)
class RiskJob(Job, RaisesEvents):
    symbols: tuple[str, ...]
    bar: str
    weights: tuple[float, ...] | None
    series: Series  # as any model of bars has it
    adjusted: Series  # with the time-of-day pattern of its realised variances, if it has them
    realised: Floats  # variances, without that pattern
    next_time: int
    record: pl.DataFrame  # as the target's latest fit left it
    scores: pl.DataFrame  # likewise
    live: bool  # whether the window ends with the last bar that there is

    def inputs(self) -> list[object]:
        return [self.series.times, self.series.returns, self.series.volumes, self.realised]

    def fit(self, state: WarmState | None) -> Fitted:
        series, (result, report) = self.adjusted, self.forecast(state)
        report = replace(report, warnings=(*self.notes, *report.warnings))
        return self.fitted(result, report, series.times[0], series.end, result.warm_state())

    def events(self, fitted: Fitted, watch: Watch) -> Iterator[MarketEvent]:
        record, money = fitted.report.tables["forecast_record"], in_money(self.weights)
        return loss_events(self.outcomes(), record, watch, self._values_at_risk_from, money=money)

    def _values_at_risk_from(self, known: int) -> Floats:
        """The values at risk of the rows from `known` on, by a fit of the rows before."""
        series, chance = self.adjusted, LEVELS[LEVEL]
        result = fit_risk(
            series.returns[:known],
            series.volumes[:known],
            symbols=self.symbols,
            realised_variances=self.realised[:known],
        )
        if not result.converged:
            raise FitRefusedError(result.warnings[-1])
        backtest = result.backtest(
            series.returns[known:], series.volumes[known:], realised_variances=self.realised[known:]
        )
        risks = [scaled(backtest, series.return_scales[known:]).value_at_risk(chance)]
        if len(self.symbols) > 1:
            weights = read_weights(self.weights, self.symbols)
            risks.append(holding_of(backtest, weights, series.return_scales).value_at_risk(chance))
        return np.column_stack(risks)

    def forecast(self, state: WarmState | None) -> tuple[RiskResult, Report]:
        """The fit, and its report in market units with the record brought up to date."""
        if PORTFOLIO in self.symbols:
            raise FitRefusedError(f"{PORTFOLIO} is what the portfolio is called: rename the symbol")
        series = self.adjusted
        result = fit_risk(
            series.returns,
            series.volumes,
            symbols=self.symbols,
            warm_start=state,
            realised_variances=self.realised,
        )
        when = f"the {self.bar} bar of {spell(self.next_time, self.bar)}"
        result = in_context(result, Context(self.weights, np.sqrt(series.next_variance), when))
        report, outcomes = result.report(), self.outcomes()

        names = pl.col("name").str.strip_prefix("portfolio_")
        rows = report.tables["forecasts"].filter(names.is_in(RISKS))
        risks = rows["estimate"].to_numpy().reshape(-1, len(RISKS))
        record = updated(self.record, outcomes, risks if self.live else None)
        scores = self._scores(outcomes, risks) if self.live else self.scores
        coverage = coverage_of(record, outcomes)
        tables = {"forecast_record": record, "forecast_scores": scores, **coverage_tables(coverage)}
        warnings = (*report.warnings, *self._late(), *coverage_warnings(coverage))
        return result, replace(report, tables={**report.tables, **tables}, warnings=warnings)

    def outcomes(self) -> Outcomes:
        """The window's returns in market units, and then the portfolio's."""
        names, returns = self.symbols, self.adjusted.returns * self.adjusted.return_scales
        if len(names) > 1:
            whole = portfolio_returns(returns, read_weights(self.weights, names))
            names, returns = (*names, PORTFOLIO), np.column_stack([returns, whole])
        digest = weights_hash(self.symbols, self.weights)
        return Outcomes(names, self.bar, digest, self.adjusted.times, returns)

    def _scores(self, outcomes: Outcomes, risks: Floats) -> pl.DataFrame:
        """GARCH-t gets the same returns and the same time-of-day pattern."""
        scales = np.vstack([self.adjusted.return_scales, np.sqrt(self.adjusted.next_variance)])
        if len(self.symbols) > 1:
            whole = portfolio_scales(scales, read_weights(self.weights, self.symbols))
            scales = np.column_stack([scales, whole])
        fits = map(Garch.fit, (outcomes.returns / scales[:-1]).T.copy())
        garch = np.hstack([one.values_at_risk(np.empty(0), CHANCES) for one in fits]) * scales[-1]
        made = {name: Prediction(risks[:, n], garch[n]) for n, name in enumerate(SCORED)}
        returns, key = dict.fromkeys(SCORED, outcomes.returns), (self.bar, outcomes.weights_hash)
        return carried_on(self.scores, outcomes.names, outcomes.times, returns, made, *key)

    def _late(self) -> Iterator[str]:
        """The warnings on the bars name a symbol only once it has missed two."""
        before, last = np.isnan(self.adjusted.returns[-2:])
        for k in np.flatnonzero(last & ~before):
            yield (
                f"{self.symbols[k]} has no return for {spell(self.adjusted.times[-1], self.bar)}, "
                "the last bar; its risk forecast rests on older bars."
            )


class RiskSource(BarSource[RiskOptions]):
    def job_of(self, cursor: Cursor, group: GroupBars, target: Target, window: Window) -> RiskJob:
        return risk_job(cursor, group, target, window, needs_volume=False)


def risk_job(
    cursor: Cursor, group: GroupBars, target: Target, window: Window, *, needs_volume: bool
) -> RiskJob:
    """The record comes from the target's latest fit, whichever daemon or command made it."""
    options = target.options
    panel, rows = risk_panel(group, target, window, options.detrend, needs_volume)
    series = series_of(panel, rows, options.detrend)
    grid, places = grid_ahead(panel.take(rows), 1)
    adjusted, realised = with_realised(panel, rows, series)
    return RiskJob(
        target.symbols,
        options.bar,
        getattr(options, "weights", None),
        series,
        adjusted,
        realised,
        int(grid.times[places[-1]]),
        read_latest_rows(cursor, "forecast_record", target.key),
        read_latest_rows(cursor, "forecast_scores", target.key),
        live=window.last_day is None and window.last_time is None,
        notes=series.warnings,
    )


def risk_panel(
    group: GroupBars, target: Target, window: Window, detrend: Detrend, needs_volume: bool
) -> tuple[Panel, slice]:
    splits, detail = (
        splits_of(target.options, target.symbols),
        target.options.bar not in (DAILY, "1m"),
    )
    return group.panel(window, detrend, splits, needs_volume=needs_volume, detail=detail)


def backtest(
    session: "Session", target: Target, first: date | None, last: date | None, refit: int | None
) -> Replay:
    options, watermark = target.options, session.ask(StoreOwner.watermark)
    panel, rows, start = session.call(read_history, target, watermark, first, last)
    weights = None if options.weights is None else np.array(options.weights)
    refit = refit or (20 if options.bar == DAILY else 250)
    return replay(panel, rows, start, options.window, refit, weights)


def read_history(
    store: Store, target: Target, watermark: int, first: date | None, last: date | None
) -> tuple[Panel, slice, int]:
    """The bars to forecast with a window before them: their panel, rows, and first to forecast."""
    options = target.options
    refresh_bars(store, target.symbols)
    group = GroupBars(store, target.symbols, options.bar, watermark)
    panel, rows = risk_panel(group, target, Window.between(first, last), "trailing", False)
    if first is None:
        return panel, rows, rows.start
    if rows.start == rows.stop:
        raise FitRefusedError(f"there are no {options.bar} bars from {first} to {last or 'now'}")
    length = options.window and options.window + rows.stop - rows.start
    panel, rows = risk_panel(group, target, Window.between(None, last, length), "trailing", False)
    return panel, rows, int(np.searchsorted(panel.days, midnight(first)))
