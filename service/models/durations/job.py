"""One symbol's events, and the fit that a worker makes of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np

from tickspill.core.durations import AcdResult, fit_acd, fit_durations
from tickspill.core.durations.diurnal import clock_minutes, fit_curves
from tickspill.core.durations.events import EventRules
from tickspill.core.durations.reporting import Context
from tickspill.core.durations.result import in_context
from tickspill.core.durations.sample import checked_logs, require_events
from tickspill.core.durations.window import EventWindow, make_window
from tickspill.core.report import Row, WarmState
from tickspill.core.sessions import calendar_zone
from tickspill.core.trades import DAY, SECOND
from tickspill.service.models.durations.plugin import DurationOptions
from tickspill.service.models.event_cache import EventCache
from tickspill.service.models.event_source import EventSource
from tickspill.service.plugins.jobs import Fitted, Job, Target


@dataclass(frozen=True)
class DurationJob(Job):
    options: DurationOptions
    window: EventWindow

    def inputs(self) -> list[object]:
        return [self.window.records, self.window.zone]

    def fit(self, state: WarmState | None) -> Fitted:
        options, window = self.options, self.window
        starts, squared_returns, durations, restarts = window.series()
        require_events(int(np.count_nonzero(squared_returns)))
        first, last = int(starts[0]), int(window.records["time"][-1])
        statistics = {
            "mean_duration": float(durations.mean()),
            **window.statistics,
            "restarts": int(np.count_nonzero(restarts)),
        }
        warnings, curves, next_effect = window.warnings, None, np.zeros(2)
        if options.diurnal == "spline":
            # An event takes the effect at the start of its duration, which is known beforehand.
            minutes = clock_minutes(np.append(starts, last), restarts, window.zone)
            fitted = fit_curves(minutes[:-1], checked_logs(squared_returns, durations))
            effects = fitted.at(minutes)
            squared_returns, durations = np.exp(-effects[:, :-1]) * (squared_returns, durations)
            curves, next_effect = fitted.to_table(), effects[:, -1]
            if last - first < DAY:
                warnings += (
                    "The window is shorter than a day, so the time-of-day curves also take up "
                    "this day's slow moves, and persistence is understated.",
                )

        result = fit_durations(
            squared_returns,
            durations,
            restarts=restarts,
            order=options.order,
            warm_start=state,
            dynamics=options.dynamics,
            cross_terms=options.cross_terms,
        )
        rows: list[Row] = []
        for errors in dict.fromkeys(options.baselines):
            baseline = fit_acd(durations, restarts=restarts, errors=errors)
            if baseline.converged:
                rows += _baseline_rows(baseline)
            else:
                warnings += (f"The {errors} ACD baseline did not converge, and is left out.",)
        context = Context(self.subject, next_effect, statistics, rows, curves, warnings)
        result = in_context(result, context)
        return self.fitted(result, result.report(), first, last, result.warm_state())


def _baseline_rows(fit: AcdResult) -> Iterator[Row]:
    candidate = f"acd_{fit.errors}"
    for row in zip(fit.names, fit.params, fit.std_errors, strict=True):
        yield candidate, *row
    for name, value in (("loglik", fit.loglik), ("aic", fit.aic), ("bic", fit.bic)):
        yield candidate, name, value, np.nan


class DurationSource(EventSource[DurationOptions]):
    def _events_of(self, target: Target[DurationOptions], calendar: str) -> tuple[EventRules, int]:
        options = target.options
        by_volume, zone = options.events == "volume", ZoneInfo(calendar_zone(calendar))
        splits = (
            (int(datetime.combine(split.date, time(), zone).timestamp()) * SECOND, split.factor)
            for split in options.splits
            if split.symbol == target.symbols[0]
        )
        rules = EventRules(
            clean=options.cleaning == "standard",
            every_trade=options.events == "trades",
            threshold=0.0 if by_volume else options.threshold,
            volume=options.threshold if by_volume else 0.0,
            max_gap=round(options.max_gap * SECOND),
            merge_within=round(options.merge_within * SECOND),
            splits=tuple(splits),
        )
        return rules, options.window

    def _make_job(self, options: DurationOptions, cache: EventCache, notes: tuple[str, ...]) -> Job:
        max_gap = round(options.max_gap * SECOND)
        window = make_window(*cache.window(), cache.size, cache.calendar, max_gap)
        window = replace(window, warnings=window.warnings + notes)
        return DurationJob(options, window, subject=cache.symbol)
