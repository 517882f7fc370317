"""A market's returns, and their fit."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tickspill.core.bars.panel import Panel
from tickspill.core.bars.series import Window
from tickspill.core.bars.size import bar_minutes
from tickspill.core.bars.warnings import clock_warnings
from tickspill.core.errors import FitRefusedError
from tickspill.core.price_delay import MIN_BARS, fit_price_delay
from tickspill.core.report import WarmState
from tickspill.core.sessions import ALWAYS_OPEN, calendar_warnings
from tickspill.core.trades import DAY, SECOND
from tickspill.service.models.bar_source import MarketSource, first_notes, splits_of
from tickspill.service.models.price_delay.changes import WEEK, Weeks, mondays_between
from tickspill.service.models.price_delay.plugin import PriceDelayOptions
from tickspill.service.plugins.jobs import Fitted, Job, Target, digest
from tickspill.service.plugins.watch import RaisesEvents, Watch
from tickspill.service.presentation.formatting import listed
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.frames import Cursor
from tickspill.storage.event_log import MarketEvent, read_judged


@dataclass(frozen=True)
class PriceDelayJob(Job, RaisesEvents):
    symbols: tuple[str, ...]
    options: PriceDelayOptions
    returns: NDArray[np.float32]  # (T, K), with a row of NaN wherever the market was shut
    window: tuple[int, int]
    weeks: Weeks | None = None  # only when one has just ended

    def inputs(self) -> list[object]:
        return [self.symbols, self.window, self.returns.T]

    @cached_property
    def data_hash(self) -> str:
        """The scheduler asks for it every second, and a whole market's takes long."""
        return digest(self.inputs())

    def fit(self, state: WarmState | None) -> Fitted:
        result = fit_price_delay(
            self.returns,
            bar_seconds=60 * bar_minutes(self.options.bar),
            symbols=self.symbols,
            market=self.options.market or None,
        )
        result = replace(result, warnings=(*self.notes, *result.warnings))
        return replace(self.fitted(result, result.report(), *self.window), symbols=self.symbols)

    def events(self, fitted: Fitted, watch: Watch) -> Iterator[MarketEvent]:
        if self.weeks:
            yield from self.weeks.events(
                watch, 60 * bar_minutes(self.options.bar), self.options.market
            )


class PriceDelaySource(MarketSource[PriceDelayOptions]):
    subject = "price delay"
    reads_ahead, late_trades_wait = True, 30 * SECOND

    def open_group(self, target: Target[PriceDelayOptions], watermark: int) -> GroupBars:
        """Bars cover the hours that all share, so a few of another exchange would cost the rest."""
        group = super().open_group(target, watermark)
        calendars, market = group.calendars, target.options.market
        main = Counter(calendars.values()).most_common(1)[0][0]
        usual = {main, ALWAYS_OPEN, *(calendars[name] for name in market if name in calendars)}
        kept = [name for name, calendar in calendars.items() if calendar in usual]
        if not 1 < len(kept) < len(calendars):
            return group
        others = [f"{name} ({code})" for name, code in calendars.items() if code not in usual]
        alike = GroupBars(self._store, kept, target.options.bar, watermark)
        alike.notes = (*group.notes, f"Left out, for other hours than {main}: {listed(others)}.")
        return alike

    def job_of(
        self, cursor: Cursor, group: GroupBars, target: Target[PriceDelayOptions], window: Window
    ) -> PriceDelayJob:
        options = target.options
        panel = group.recent(window, splits_of(options, group.calendars))
        notes = [
            *group.notes,
            *first_notes(n for one in panel.members for n in clock_warnings(one)),
        ]
        if panel.grid is None or not len(panel.times):
            needs = f"price delay needs {MIN_BARS} {options.bar} bars, and the window has none."
            raise FitRefusedError(" ".join([needs, *notes]))
        for calendar in sorted(set(group.calendars.values())):
            notes += calendar_warnings(calendar, int(panel.days[0]), int(panel.days[-1]))
        span, returns, weeks = (int(panel.times[0]), panel.end), _returns_of(panel), None
        judged = read_judged(cursor, [target.key]).get(target.key)
        if window.last_time is None and (mondays := mondays_between(judged, panel.end)):
            past = Window(first_day=mondays[0] - 2 * WEEK, last_day=mondays[-1] - DAY)
            weeks = _weeks_of(group.recent(past, splits_of(options, group.calendars)), mondays)
        return PriceDelayJob(panel.symbols, options, returns, span, weeks, notes=tuple(notes))


def _returns_of(panel: Panel) -> NDArray[np.float32]:
    """Single precision halves what is hashed and sent, and is far finer than any delay's error."""
    assert panel.grid is not None
    returns = panel.columns.returns.astype(np.float32)
    if len(opens := np.flatnonzero(panel.grid.after_break[panel.grid.locate(panel.times)])):
        returns = np.insert(returns, opens, np.nan, axis=1)
    return returns.T


def _weeks_of(panel: Panel, mondays: range) -> Weeks:
    days, starts, counts = np.unique(panel.days, return_index=True, return_counts=True)
    returns = {
        int(day): _returns_of(panel.take(slice(start, start + count)))
        for day, start, count in zip(days, starts, counts, strict=True)
    }
    return Weeks(mondays, panel.symbols, returns)
