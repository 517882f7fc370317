"""One symbol's events, and the fit that a worker makes of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import TYPE_CHECKING, cast
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from tickspill.core.durations import AcdResult, fit_acd, fit_durations
from tickspill.core.durations.diurnal import clock_minutes, fit_curves
from tickspill.core.durations.events import EventRules
from tickspill.core.durations.record import NAMES, Held, forecast_rows, some_of
from tickspill.core.durations.reporting import Context
from tickspill.core.durations.result import forecaster_of, in_context
from tickspill.core.durations.sample import MIN_EVENTS, checked_logs, require_events
from tickspill.core.durations.window import EventSeries, EventWindow, make_window
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import Row, WarmState
from tickspill.core.scoring import Replay, score_table, tally
from tickspill.core.sessions import calendar_zone
from tickspill.core.trades import DAY, SECOND
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.models.durations.plugin import DurationOptions
from tickspill.service.models.event_cache import EventCache
from tickspill.service.models.event_source import EventSource
from tickspill.service.plugins.jobs import Fitted, Job, Target

if TYPE_CHECKING:
    from tickspill.service.access.session import Session

# In events, for a backtest: the first fit when `window` is 0, and the stretch between fits.
_FIRST_WINDOW, _REFIT = 100_000, 2000


@dataclass(frozen=True)
class DurationJob(Job):
    options: DurationOptions
    window: EventWindow

    def inputs(self) -> list[object]:
        return [self.window.records, self.window.zone]

    def fit(self, state: WarmState | None) -> Fitted:
        options, window = self.options, self.window
        starts, squared_returns, durations, restarts = events = window.series()
        require_events(int(np.count_nonzero(squared_returns)))
        first, last = int(starts[0]), int(window.records["time"][-1])
        statistics = {
            "mean_duration": float(durations.mean()),
            **window.statistics,
            "restarts": int(np.count_nonzero(restarts)),
        }
        warnings, fitted, next_effect = window.warnings, None, np.zeros(2)
        if options.diurnal == "spline":
            # An event takes the effect at the start of its duration, which is known beforehand.
            minutes = clock_minutes(np.append(starts, last), restarts, window.zone)
            fitted = fit_curves(minutes[:-1], checked_logs(squared_returns, durations))
            effects = fitted.at(minutes)
            squared_returns, durations = np.exp(-effects[:, :-1]) * (squared_returns, durations)
            next_effect = effects[:, -1]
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
        curves = None if fitted is None else fitted.to_table()
        context = Context(self.subject, next_effect, statistics, rows, curves, warnings)
        result = in_context(result, context)
        report, warm = result.report(), result.warm_state()

        if before := Held.from_state(state):
            before = replace(before, sums=before.scored_on(events, window.zone))
        adjusted = EventSeries(starts, squared_returns, durations, restarts)
        held = Held.of(forecaster_of(result), fitted, adjusted, before)
        scores = {"forecast_scores": held.scores(self.subject, last)}
        report = replace(report, tables={**report.tables, **scores})
        return self.fitted(result, report, first, last, {**warm, **held.state()})


def _baseline_rows(fit: AcdResult) -> Iterator[Row]:
    candidate = f"acd_{fit.errors}"
    for row in zip(fit.names, fit.params, fit.std_errors, strict=True):
        yield candidate, *row
    for name, value in (("loglik", fit.loglik), ("aic", fit.aic), ("bic", fit.bic)):
        yield candidate, name, value, np.nan


def backtest(
    session: "Session", target: Target, first: date | None, last: date | None, refit: int | None
) -> Replay:
    """Each stretch of events is forecast by a fit of the window before it, as in the daemon."""
    options = target.options
    everything = replace(target, options=options.model_copy(update={"window": 0, "baselines": ()}))
    job = cast(DurationJob, session.ask(StoreOwner.prepare, everything))
    records, zone = job.window.records, job.window.zone
    places, events = np.flatnonzero(~np.isnan(records["squared_return"])), job.window.series()
    times = records["time"][places]
    start, stop = min(options.window or _FIRST_WINDOW, len(times) // 2), len(times)
    if first is not None:
        start = max(int(np.searchsorted(times, _midnight(first, zone))), MIN_EVENTS)
    if last is not None:
        stop = int(np.searchsorted(times, _midnight(last + timedelta(1), zone)))
    if start >= stop:
        raise FitRefusedError(f"{job.subject} has no events to forecast: check --from and --to")
    starts, frames, state, sums = range(start, stop, refit or _REFIT), [], None, np.zeros((2, 4, 1))
    for known in starts:
        oldest = max(known - options.window, 0) if options.window else 0
        window = replace(job.window, records=records[places[oldest] : places[known - 1] + 1])
        state = replace(job, window=window).run(state).state
        rows = slice(oldest, min(known + starts.step, stop))
        held, later = Held.from_state(state), slice(known, rows.stop)
        if held is None:
            continue
        _, made = held.predictions(some_of(events, rows), zone)
        for n, outcomes in enumerate((events.squared_returns[later], events.durations[later])):
            sums[n] += tally(NAMES[n], made[n], outcomes[:, None])
            frames.append(forecast_rows(job.subject, NAMES[n], times[later], made[n], outcomes))
    scores = score_table([job.subject], dict(zip(NAMES, sums, strict=True)))
    forecasts = pl.concat(frames).sort("time", maintain_order=True) if frames else pl.DataFrame()
    return Replay(forecasts, scores, len(starts), starts.step, job.window.warnings)


def _midnight(day: date, zone: str) -> int:
    """Far dates are brought within the range of nanosecond times."""
    day = min(max(day, date(1900, 1, 1)), date(2200, 1, 1))
    return int(datetime.combine(day, time(), ZoneInfo(zone)).timestamp()) * SECOND


class DurationSource(EventSource[DurationOptions]):
    def _events_of(self, target: Target[DurationOptions], calendar: str) -> tuple[EventRules, int]:
        options = target.options
        by_volume, zone = options.events == "volume", calendar_zone(calendar)
        splits = (
            (_midnight(split.date, zone), split.factor)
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
        assert isinstance(cache.rules, EventRules)
        window = make_window(*cache.window(), cache.size, cache.calendar, cache.rules)
        window = replace(window, warnings=window.warnings + notes)
        return DurationJob(options, window, subject=cache.symbol)
