"""Changes of price delay from one week to the next.

A real delay wanders from day to day, by more than the errors within a day allow for. So each day
gets a delay of its own, and Welch's test compares the two weeks' days.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tickspill.core.arrays import Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.inference import student_p_values
from tickspill.core.price_delay import fit_price_delay
from tickspill.core.trades import DAY
from tickspill.service.plugins.watch import Watch
from tickspill.storage.event_log import MarketEvent

LEVEL = 0.01
WEEK = 7 * DAY
_A_MONDAY = 4 * DAY
_FEWEST_DAYS = 4  # in each week
_MOST_WEEKS = 4  # that are tested after a long absence


def mondays_between(judged_through: int | None, end: int) -> range:
    """The midnights, in UTC, at which a week has ended since the last search."""
    if judged_through is None:
        return range(0)
    first, last = ((time - _A_MONDAY) // WEEK * WEEK + _A_MONDAY for time in (judged_through, end))
    return range(first + WEEK, last + WEEK, WEEK)[-_MOST_WEEKS:]


@dataclass(frozen=True)
class Weeks:
    """The returns of each day in the two weeks before each of some Mondays."""

    mondays: range
    symbols: tuple[str, ...]
    days: Mapping[int, NDArray[np.float32]]

    def events(
        self, watch: Watch, bar_seconds: int, market: Sequence[str]
    ) -> Iterator[MarketEvent]:
        delays = daily_delays(self.days, self.symbols, bar_seconds, market)
        for monday in self.mondays:
            before, after = (
                np.array([delays.get(start + n * DAY, self._nothing) for n in range(7)])
                for start in (monday - 2 * WEEK, monday - WEEK)
            )
            old, new, p_values = compare_weeks(before, after)
            for k in np.flatnonzero(p_values < LEVEL):
                sentence = (
                    f"The price delay of {self.symbols[k]} went from {old[k]:+.1f} s to "
                    f"{new[k]:+.1f} s in the week that has ended (p = {p_values[k]:.1g})."
                )
                yield watch.event(
                    "delay_changed", monday, self.symbols[k], new[k], old[k], sentence
                )

    @property
    def _nothing(self) -> Floats:
        return np.full(len(self.symbols), np.nan)


def daily_delays(
    days: Mapping[int, NDArray[np.float32]],
    symbols: Sequence[str],
    bar_seconds: int,
    market: Sequence[str] = (),
) -> dict[int, Floats]:
    """Each symbol's delay on each day that has bars enough."""
    delays = {}
    for day, returns in days.items():
        with suppress(FitRefusedError):
            delays[day] = fit_price_delay(
                returns, bar_seconds=bar_seconds, symbols=symbols, market=market or None
            ).delays
    return delays


def compare_weeks(before: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
    """Each week's mean of (days, K) delays, and a p-value that is NaN with too few days."""
    weeks = np.array([before, after])
    counts = np.count_nonzero(~np.isnan(weeks), axis=1)
    sizes = np.where(counts >= _FEWEST_DAYS, counts, np.nan)
    means = np.nansum(weeks, axis=1) / sizes
    variances = np.nansum((weeks - means[:, None]) ** 2, axis=1) / (sizes - 1) / sizes
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (means[1] - means[0]) / np.sqrt(variances.sum(axis=0))
        freedom = variances.sum(axis=0) ** 2 / (variances**2 / (sizes - 1)).sum(axis=0)
    return means[0], means[1], student_p_values(ratio, freedom)
