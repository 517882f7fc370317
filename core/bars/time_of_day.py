"""The time-of-day pattern of intraday volume and return variance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.grid import Grid
from tickspill.core.trades import DAY, MINUTE

_MINUTES_IN_DAY = DAY // MINUTE
_WIDTH = 30.0  # of the smoothing kernel in minutes, given `_AMPLE_DAYS` or more
_AMPLE_DAYS = 20
# Activity changes fastest at the open and the close, so there the kernel narrows to a single bar.
_WIDTH_PER_MINUTE_FROM_EDGE = 0.3
_LARGEST_RATIO = 12.0  # to the pattern: one news bar must not shape it
_LEAST_SHARE = 0.02  # of the median: a slot in which nothing has happened yet is not certain
_PASSES = 3


@dataclass(frozen=True)
class Clock:
    """Each bar's place in its session, and its length, in minutes."""

    slots: Ints
    lengths: Floats
    from_edge: Floats  # to the nearest open or close; infinite in a market that never shuts

    @classmethod
    def of(cls, grid: Grid) -> Self:
        slots, lengths = grid.minute_of_session, (grid.ends - grid.starts) / MINUTE
        opening = grid.after_break
        if grid.always_open:
            return cls(slots, lengths, np.full(len(slots), np.inf))
        stretch, closing = np.cumsum(opening) - 1, np.roll(opening, -1)
        from_edge = np.minimum(
            grid.starts - grid.starts[opening][stretch], grid.ends[closing][stretch] - grid.ends
        )
        # A half day's last bar has the closing rush, so it shares the slot of other days' last.
        return cls(np.where(grid.at_close, slots.max(), slots), lengths, from_edge / MINUTE)

    @cached_property
    def distinct(self) -> tuple[Ints, Ints, Floats]:
        """The slots that occur, each bar's index among them, and their distances from an edge."""
        slots, slot = np.unique(self.slots, return_inverse=True)
        from_edge = np.zeros(len(slots))
        np.maximum.at(from_edge, slot, self.from_edge)
        return slots, slot, from_edge

    def take(self, rows: Ints) -> Self:
        return type(self)(self.slots[rows], self.lengths[rows], self.from_edge[rows])


def fit_pattern(clock: Clock, values: Floats) -> Floats:
    """The expected value of each bar as a multiple of the average bar's, where that is known.

    `values` are volumes or squared returns; NaN adds nothing to the fit, but gets a factor too.
    """
    known = ~np.isnan(values)
    rates = values[known] / clock.lengths[known]
    if not rates.any():
        return np.ones(len(values))
    slots, slot, from_edge = clock.distinct
    seen = slot[known]
    counts = np.bincount(seen, minlength=len(slots))
    # With few days the kernel is wider, or it would take their news for a pattern.
    days = min(counts.max(), _AMPLE_DAYS)
    smooth = _smoother(slots, from_edge, _WIDTH * np.sqrt(_AMPLE_DAYS / days))
    support = smooth(counts)
    # A small pull towards no change keeps a slot with few or all-zero values finite and positive.
    pull = 0.25
    pattern = np.full(len(slots), rates.mean())
    for _ in range(_PASSES):
        ratios = np.minimum(rates / pattern[seen], _LARGEST_RATIO)
        sums = np.bincount(seen, ratios / ratios.mean(), len(slots))
        pattern *= ratios.mean() * (smooth(sums) + pull) / (support + pull)
    pattern = np.maximum(pattern, _LEAST_SHARE * np.median(pattern))
    factors: Floats = pattern[slot] * clock.lengths
    return factors / float(factors[known].mean())


def _smoother(slots: Ints, from_edge: Floats, width: float) -> Callable[[ArrayLike], Floats]:
    """What turns a value for each slot into weighted sums around each."""
    if not np.isinf(from_edge).all():
        return partial(np.matmul, _kernel(tuple(slots.tolist()), tuple(from_edge.tolist()), width))
    # With no open or close, the kernel is the same all round the clock: a circular convolution.
    minutes = np.arange(_MINUTES_IN_DAY)
    gains = np.fft.rfft(
        np.exp(-0.5 * (np.minimum(minutes, _MINUTES_IN_DAY - minutes) / width) ** 2)
    )
    places = slots % _MINUTES_IN_DAY

    def smooth(values: ArrayLike) -> Floats:
        day = np.bincount(places, values, _MINUTES_IN_DAY)
        return np.fft.irfft(gains * np.fft.rfft(day))[places]

    return smooth


@lru_cache(maxsize=4)  # one serves most symbols of a market, and costs more than the rest of a fit
def _kernel(slots: tuple[int, ...], from_edge: tuple[float, ...], width: float) -> Floats:
    distance = np.abs(np.subtract.outer(slots, slots))
    widths = np.clip(_WIDTH_PER_MINUTE_FROM_EDGE * np.array(from_edge), 0.1, width)
    weights: Floats = np.exp(-0.5 * (distance / widths[:, None]) ** 2)
    return weights
