"""Bars to the returns and detrended volumes that the models take."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import reduce
from itertools import islice
from typing import Self

import numpy as np

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.grid import grid_over, midnight, spell
from tickspill.core.bars.panel import Columns, Member, Panel
from tickspill.core.bars.time_of_day import Clock, fit_pattern
from tickspill.core.bars.trend import TREND_BARS, Detrend, volume_trend
from tickspill.core.bars.warnings import group_warnings, symbol_warnings
from tickspill.core.errors import FitRefusedError
from tickspill.core.text import first_few
from tickspill.core.trades import DAY

PATTERN_SPAN = 28 * DAY  # the time-of-day pattern is learnt from at least this much history


@dataclass(frozen=True)
class Window:
    """Which rows to fit. Without `first_day` they are the last `length`; 0 means all."""

    length: int = 0
    first_day: int | None = None
    last_day: int | None = None
    last_time: int | None = None

    @classmethod
    def between(cls, first: date | None, last: date | None, length: int = 0) -> Self:
        first_day, last_day = (None if day is None else midnight(day) for day in (first, last))
        return cls(length, first_day, last_day)

    def rows(self, panel: Panel) -> slice:
        """From the first to the last of those rows in which there is an observation."""
        wanted = panel.observed.any(axis=1)
        if self.last_day is not None:
            wanted &= panel.days <= self.last_day
        if self.last_time is not None:
            wanted &= panel.times <= self.last_time
        if self.first_day is not None:
            wanted &= panel.days >= self.first_day
        rows = np.flatnonzero(wanted)
        if not len(rows):
            return slice(0, 0)
        if self.length and self.first_day is None:
            rows = rows[rows > rows[-1] - self.length]
        return slice(int(rows[0]), int(rows[-1]) + 1)


@dataclass(frozen=True)
class Series:
    """(T, K) returns in percent and volumes as multiples of their trend; NaN is missing."""

    times: Ints
    end: int  # the last bar's day if it is daily, or else the time at which it closed
    returns: Floats
    volumes: Floats
    return_scales: Floats  # the time-of-day factor by which each return was divided
    # For each symbol, what turns the model's next bar into the market's.
    next_variance: Floats
    next_volume: Floats
    trend: Floats  # the last trend of volume, in shares or contracts
    warnings: tuple[str, ...]


def series_of(
    panel: Panel,
    rows: slice,
    detrend: Detrend,
    *,
    held_out: int = 0,
    volumes_only: bool = False,
    most_warnings: int | None = None,
) -> Series:
    """Prepare these rows. Bars further away than the trend and the pattern need change nothing.

    The time-of-day pattern learns nothing from the last `held_out` of them. With `volumes_only`
    the returns keep theirs, which saves half of that work. The search for warnings on single
    symbols stops at `most_warnings`.
    """
    columns, observed = panel.columns, panel.observed[rows].T
    if len(unseen := np.flatnonzero(~observed.any(axis=1))):
        raise FitRefusedError(_nothing_to_fit(panel, panel.members[unseen[0]], rows))
    times, count = panel.times[rows], len(panel.members)
    used = _within_reach(columns, rows, detrend)
    adjusted, scales = np.where(used, columns.volumes, np.nan), np.ones(observed.shape)
    next_variance, next_volume = np.ones((2, count))
    if panel.grid is not None:
        # The pattern never looks past the window's end. Its last entry is the next bar's.
        clock, recent = (
            _clock_with_next(panel, rows),
            panel.times > times[-1 - held_out] - PATTERN_SPAN,
        )
        learn = (used | recent) & (np.arange(len(recent)) < rows.stop - held_out)
        for k in range(count):
            activity = _pattern(clock, columns.volumes[k], learn[k])
            adjusted[k] /= activity[:-1]
            next_volume[k] = activity[-1]
            if not volumes_only:
                variance = _pattern(clock, columns.returns[k] ** 2, learn[k])
                scales[k], next_variance[k] = np.sqrt(variance[rows]), variance[-1]

    # Volumes that stand at different levels share no trend.
    levels = [adjusted]
    if len(panel.sources) > 1:
        levels = [np.where(columns.basis == n, adjusted, np.nan) for n in range(len(panel.sources))]
    level = reduce(np.fmax, (volume_trend(volumes, detrend)[:, rows] for volumes in levels))
    volumes = np.where(observed, adjusted[:, rows] / level, np.nan)
    last = np.arange(count), len(times) - 1 - np.isnan(volumes[:, ::-1]).argmin(axis=1)
    trend = np.where(np.isnan(volumes[last]), np.nan, level[last] / columns.scales[:, rows][last])

    own = symbol_warnings(panel, rows, used, levels, forecast=not volumes_only)
    warnings = [*group_warnings(panel, rows), *islice(own, most_warnings)]
    returns, scales = panel.returns[rows], scales.T
    if not volumes_only:
        returns, scales = np.ascontiguousarray(returns / scales), np.ascontiguousarray(scales)
    return Series(
        times,
        panel.take(rows).end,
        returns,
        np.ascontiguousarray(volumes.T),
        scales,
        next_variance,
        next_volume,
        trend,
        tuple(warnings),
    )


def require_volume(symbols: Sequence[str], volumes: Floats, *, fewest: int | None = None) -> None:
    """Refuse a model of (T, K) volumes unless the `fewest` symbols have some, by default all."""
    lacking = [name for name, own in zip(symbols, volumes.T, strict=True) if not (own > 0).any()]
    if lacking and len(symbols) - len(lacking) < (fewest or len(symbols)):
        raise FitRefusedError(
            f"{first_few(lacking, 5)} {'has' if len(lacking) == 1 else 'have'} no volume in the "
            "window, and this model is one of volume: import the volumes. Risk, price delay and "
            "the connectedness of returns need only prices"
        )


def _within_reach(columns: Columns, rows: slice, detrend: Detrend) -> Bools:
    """Each symbol's whole bars in the window, and those that its trend takes in."""
    used = columns.whole.copy()
    behind, ahead = used[:, : rows.start][:, ::-1], used[:, rows.stop :]
    behind &= np.cumsum(behind, axis=1) <= TREND_BARS
    ahead &= np.cumsum(ahead, axis=1) <= (TREND_BARS if detrend == "centred" else 0)
    return used


def _clock_with_next(panel: Panel, rows: slice) -> Clock:
    """The clock of every row, and then of the bar that follows the window."""
    calendars = {member.calendar for member in panel.members}
    grid = grid_over(calendars, panel.bar, panel.days, PATTERN_SPAN)
    places = grid.locate(panel.times)
    following = min(places[rows.stop - 1] + 1, len(grid.times) - 1)
    return Clock.of(grid).take(np.append(places, following))


def _pattern(clock: Clock, values: Floats, learn: Bools) -> Floats:
    return fit_pattern(clock, np.append(np.where(learn, values, np.nan), np.nan))


def _nothing_to_fit(panel: Panel, member: Member, rows: slice) -> str:
    bars = f"{member.symbol} has no usable {panel.bar} bar"
    if rows.stop:
        first, last = (spell(time, panel.bar) for time in panel.times[rows][[0, -1]])
        bars += f" from {first} to {last}"
    else:
        bars += " in the window"
    return (
        f"{bars}. A bar is fitted if it and the one before it are finished, whole, and have volume "
        f"within the hours of {member.calendar}: `tickspill export bars --details` lists the bars"
    )
