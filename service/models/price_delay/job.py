"""A market's returns, and their fit."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tickspill.core.bars.series import Window
from tickspill.core.bars.size import bar_minutes
from tickspill.core.bars.warnings import clock_warnings
from tickspill.core.errors import FitRefusedError
from tickspill.core.price_delay import MIN_BARS, fit_price_delay
from tickspill.core.report import WarmState
from tickspill.core.sessions import ALWAYS_OPEN, calendar_warnings
from tickspill.core.trades import SECOND
from tickspill.service.models.bar_source import MarketSource, first_notes, splits_of
from tickspill.service.models.price_delay.plugin import PriceDelayOptions
from tickspill.service.plugins.jobs import Fitted, Job, Target, digest
from tickspill.service.presentation.formatting import listed
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.frames import Cursor


@dataclass(frozen=True)
class PriceDelayJob(Job):
    symbols: tuple[str, ...]
    options: PriceDelayOptions
    returns: NDArray[np.float32]  # (T, K), with a row of NaN wherever the market was shut
    window: tuple[int, int]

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


class PriceDelaySource(MarketSource[PriceDelayOptions]):
    subject = "price delay"
    late_trades_wait = 30 * SECOND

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
        # Single precision halves what is hashed and sent, and is far finer than any delay's error.
        returns = panel.columns.returns.astype(np.float32)
        if len(opens := np.flatnonzero(panel.grid.after_break[panel.grid.locate(panel.times)])):
            returns = np.insert(returns, opens, np.nan, axis=1)
        span = int(panel.times[0]), panel.end
        return PriceDelayJob(panel.symbols, options, returns.T, span, notes=tuple(notes))
