"""Which of a symbol's bars are finished, and what could change them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from tickspill.core.bars.grid import AUCTION_DELAY, day_of, grid_around
from tickspill.core.bars.size import DAILY
from tickspill.core.trades import CLEANING_MARGIN, DAY

END_OF_TIME = int(np.iinfo(np.int64).max)

_AUCTION_HABIT = 7 * DAY


@dataclass(frozen=True)
class Progress:
    """How far a symbol's minute bars reach."""

    last_minute: int
    last_auction: int | None
    through: int  # every trade before this time is taken to be in


@dataclass(frozen=True)
class Frontier:
    """The edge between finished and unfinished bars.

    Trades from `settled` on need no look until a trade or the watermark reaches `wake`.
    """

    finished_before: int  # the time by which the first unfinished bar is known
    settled: int = END_OF_TIME
    wake: int = END_OF_TIME


def frontier_of(calendars: Collection[str], bar: str, progress: Progress) -> Frontier:
    through = progress.through
    grid = grid_around(calendars, bar, through)
    ready = grid.ends
    if (auction := progress.last_auction) is not None:
        # A symbol that has closing auctions is not done until today's has printed, or is overdue.
        awaited = grid.at_close & (auction < grid.ends - AUCTION_DELAY)
        ready = ready + AUCTION_DELAY * (awaited & (grid.ends < auction + _AUCTION_HABIT))
    first = int(np.searchsorted(ready, through, side="right"))
    if first == len(ready):
        return Frontier(day_of(through) if bar == DAILY else through)
    time, wake = int(grid.times[first]), int(ready[first])
    if first == 0 or grid.ends[first] <= through or progress.last_minute < grid.ends[first - 1]:
        return Frontier(time, END_OF_TIME, wake)
    # Trades just after a bar can still move its close. One look, once they are all in, is enough.
    end = int(grid.ends[first - 1])
    calm = end + (AUCTION_DELAY if grid.at_close[first - 1] else CLEANING_MARGIN)
    if through < calm:
        wake = min(wake, calm)
    if wake == ready[first] and grid.at_close[first]:
        wake = int(grid.ends[first])
    return Frontier(time, end if through < calm else calm, wake)
