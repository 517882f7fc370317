"""Telling missing data from a quiet market.

A silence is judged by the symbol's habits. If it traded in a given minute of the session on a share
p of recent days, that minute's silence has surprise -ln(1 - p), and a run's surprise is the sum.
Arrays have a row for each symbol and a column for each bar of some whole sessions.
"""

from collections.abc import Callable

import numpy as np

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.grid import Grid
from tickspill.core.trades import DAY, MINUTE

HABIT = 14 * DAY  # how far back habits are learnt

_SHORTEST_OUTAGE = 30 * MINUTE
_OUTAGE_SURPRISE = 15.0
# When no later trade shows that the feed is alive, far less is enough.
_STOP_SURPRISE = 4.0

# For some of the rows: the bars of the `HABIT` before and of these sessions, and which traded.
# Most symbols have no silence to judge, so their past is never read.
History = Callable[[Ints], tuple[Grid, Bools]]


def find_outages(
    minutes: Grid, traded: Bools, lost: Bools, last: Ints, through: Ints, history: History
) -> Bools:
    """Mark the minutes of each outage, and the traded minute on either side of it.

    `lost` marks minutes known to lack their trades. `last` is the last minute in which each symbol
    ever traded, and from its time `through` on nothing is known yet.
    """
    silent = ~traded & (minutes.ends <= through[:, None])
    stopped = silent & (minutes.starts > last[:, None])
    suspects = _has_long_run(minutes, silent) | stopped.any(axis=1) | lost.any(axis=1)
    marked = np.zeros_like(traded)
    if not len(rows := np.flatnonzero(suspects)):
        return marked
    runs, lost = _Runs(minutes, silent[rows]), lost[rows]
    surprise = runs.total(_habits(*history(rows), minutes)[0])
    long = runs.durations >= _SHORTEST_OUTAGE
    whole = (long & (surprise >= _OUTAGE_SURPRISE)) | runs.any(lost)
    outage = lost | silent[rows] & runs.spread(whole)
    outage |= stopped[rows] & runs.spread(surprise >= _STOP_SURPRISE)
    # The data may have stopped or resumed in mid-minute. A known loss ends with its minute.
    before, after = outage[:, 1:] & runs.joined, outage[:, :-1] & ~lost[:, :-1] & runs.joined
    outage[:, :-1] |= before
    outage[:, 1:] |= after
    marked[rows] = outage
    return marked


def find_gaps(grid: Grid, traded: Bools, history: History) -> Bools:
    """Mark the outages among imported bars, whose files may leave out any bar with no trade.

    A few long bars can never add up to much surprise, so it is also enough that the symbol had
    each of them on every recent day.
    """
    marked = np.zeros_like(traded)
    if len(rows := np.flatnonzero(_has_long_run(grid, ~traded))):
        runs = _Runs(grid, ~traded[rows])
        surprise, always = _habits(*history(rows), grid)
        unusual = (runs.total(surprise) >= _OUTAGE_SURPRISE) | ~runs.any(~always)
        marked[rows] = runs.spread((runs.durations >= _SHORTEST_OUTAGE) & unusual)
    return marked


class _Runs:
    """The runs of silent bars, and of others, within sessions: all symbols' in one list."""

    def __init__(self, grid: Grid, silent: Bools) -> None:
        self.joined = ~grid.after_break[1:] & (grid.days[1:] == grid.days[:-1])
        self._shape = silent.shape
        begins = np.ones_like(silent)
        begins[:, 1:] = (silent[:, 1:] != silent[:, :-1]) | ~self.joined
        self._starts = np.flatnonzero(begins)
        self._lengths = np.diff(self._starts, append=silent.size)
        self.rows, firsts = np.divmod(self._starts, silent.shape[1])
        spans = grid.ends[firsts + self._lengths - 1] - grid.starts[firsts]
        self.durations = np.where(silent.take(self._starts), spans, 0)  # of silence

    def total(self, values: Floats) -> Floats:
        return np.add.reduceat(values.ravel(), self._starts)

    def any(self, marks: Bools) -> Bools:
        return np.logical_or.reduceat(marks.ravel(), self._starts)

    def spread(self, marks: Bools) -> Bools:
        return np.repeat(marks, self._lengths).reshape(self._shape)


def _has_long_run(grid: Grid, silent: Bools) -> Bools:
    runs = _Runs(grid, silent)
    return np.bincount(runs.rows[runs.durations >= _SHORTEST_OUTAGE], minlength=len(silent)) > 0


def _habits(past: Grid, traded: Bools, grid: Grid) -> tuple[Floats, Bools]:
    """The surprise of silence in each bar of `grid`, and whether no recent day was silent there.

    `traded` is on the `past` bars, which end with those of the grid.
    """
    days, firsts = np.unique(past.days, return_index=True)
    bounds, slots = np.append(firsts, len(past.days)), past.minute_of_session
    table = np.zeros((len(days), len(traded), slots.max() + 1), dtype=np.bool_)
    surprises, always = [], []
    for n, day in enumerate(days):
        own, today = slots[bounds[n] : bounds[n + 1]], traded[:, bounds[n] : bounds[n + 1]]
        chosen = slice(len(own)) if own[-1] == len(own) - 1 else own  # a slice is far faster
        table[n][:, chosen] = today
        if day < grid.days[0]:
            continue
        recent = table[np.searchsorted(days, day - HABIT) : n]
        counts = recent.view(np.uint8).sum(axis=0, dtype=np.uint8)[:, chosen]
        active = recent.any(axis=2).sum(axis=0)[:, None]
        # With no earlier day, the pace between the day's own first and last trades is all there is.
        span = own[::-1][today[:, ::-1].argmax(axis=1)] - own[today.argmax(axis=1)] + 1
        pace = today.sum(axis=1) / (span + 10)
        surprises.append(-np.log1p(-np.where(active > 0, counts / (active + 1), pace[:, None])))
        always.append(counts == active)
    return np.hstack(surprises), np.hstack(always)
