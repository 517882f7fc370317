"""A market's bars and its running score, their fit, and their backtest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, cast

import numpy as np
import polars as pl

from tickspill.core.activity.bars import Bars, bars_of
from tickspill.core.activity.result import fit_activity, replay
from tickspill.core.bars.grid import midnight
from tickspill.core.bars.series import Window, require_volume
from tickspill.core.bars.warnings import clock_warnings
from tickspill.core.report import WarmState
from tickspill.core.scoring import Replay
from tickspill.core.trades import SECOND
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.models.activity.bursts import burst_events
from tickspill.service.models.activity.plugin import ActivityOptions
from tickspill.service.models.bar_source import MarketSource, splits_of
from tickspill.service.plugins.jobs import Fitted, Job, Target
from tickspill.service.plugins.watch import RaisesEvents, Watch
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.frames import Cursor
from tickspill.storage.event_log import MarketEvent
from tickspill.storage.fits.tables import read_latest_rows

if TYPE_CHECKING:
    from tickspill.service.access.session import Session


@dataclass(frozen=True)
class ActivityJob(Job, RaisesEvents):
    bars: Bars
    end: int
    scores: pl.DataFrame  # as the target's latest fit left them
    live: bool  # whether the window ends with the last bar that there is

    def inputs(self) -> list[object]:
        bars = self.bars
        return [
            bars.symbols,
            bars.times,
            *(own.T for own in (bars.volumes, bars.returns, *bars.details[:1])),
        ]

    def fit(self, state: WarmState | None) -> Fitted:
        result = fit_activity(self.bars)
        result = replace(result, warnings=(*self.notes, *result.warnings))
        report = result.report()
        scores = result.scores_after(self.scores) if self.live else self.scores
        report = replace(report, tables={**report.tables, "forecast_scores": scores})
        fitted = self.fitted(result, report, self.bars.times[0], self.end)
        return replace(fitted, symbols=self.bars.symbols)

    def events(self, fitted: Fitted, watch: Watch) -> Iterator[MarketEvent]:
        return burst_events(self.bars, watch, self.scores)


class ActivitySource(MarketSource[ActivityOptions]):
    subject, fewest_symbols = "a forecast", 1
    reads_ahead, late_trades_wait = True, 30 * SECOND

    def job_of(self, cursor: Cursor, group: GroupBars, target: Target, window: Window) -> Job:
        options = target.options
        splits = splits_of(options, group.calendars)
        panel = group.recent(window, splits, detail=options.bar != "1m")
        bars = bars_of(panel, options.horizon)
        require_volume(panel.symbols, panel.volumes, fewest=1)
        notes = (*group.notes, *(text for one in panel.members for text in clock_warnings(one)))
        scores = read_latest_rows(cursor, "forecast_scores", target.key)
        live = window.last_day is None and window.last_time is None
        return ActivityJob(bars, panel.end, scores, live, notes=notes)


def backtest(
    session: "Session", target: Target, first: date | None, last: date | None, refit: int | None
) -> Replay:
    def read(**changes: object) -> ActivityJob:
        options = target.options.model_copy(update={"first": None, "last": last, **changes})
        return cast(ActivityJob, session.ask(StoreOwner.prepare, replace(target, options=options)))

    window, length = target.options.window, 0
    if first is not None:
        length = window and window + len(read(first=first).bars.volumes)
    job = read(window=length)
    start = None if first is None else int(np.searchsorted(job.bars.days, midnight(first)))
    found = replay(job.bars, start, window, refit)
    return replace(found, warnings=(*job.notes, *found.warnings))
