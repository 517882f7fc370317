"""All that a fit needs of two series, as sums over cells of time, and over blocks of cells.

The shifted Hayashi–Yoshida covariance at a lag θ is the sum of Δa × Δb over all pairs of returns
whose intervals overlap once b's clock is moved back by θ. Intervals are open on the left. Each
product belongs to the cell in which a's return ends, so cells add up, and a new trade changes only
those near it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickspill.core.arrays import Bools, Floats, Ints, kernel
from tickspill.core.errors import FitRefusedError
from tickspill.core.lead_lag.lags import longest_return
from tickspill.core.lead_lag.ticks import Returns, Ticks, returns_of
from tickspill.core.trades import HOUR, MINUTE, SECOND

Sums = NDArray[Any]  # of `sums_type`
BLOCKS = 40
MIN_BLOCKS = 20
MIN_MOVES = 50
_MOST_CELLS = 400
_NARROWEST = HOUR // 2**13  # the last halving that leaves whole nanoseconds
_LATEST = 2**62
# The steps to which a feed may round its times, from a millisecond to a minute.
_GRIDS = SECOND // 1000 * np.array([1, 10, 100, 250, 500, 1000, 2000, 5000, 10_000, 60_000])
_STAMPS_PER_CELL = 32
_ON_GRID = 0.85  # what is left of the mean phase when a tenth of the stamps are anywhere
_STEPS_IN_SPAN = 100
_NEVER = np.iinfo(np.int64).max
_STRIDE = 16


def sums_type(lags: int) -> np.dtype[Any]:
    """A cell or a block. Each field but `cross` has a value for each of the two series."""
    return np.dtype(
        [
            ("cross", "f8", (lags,)),
            ("squares", "f8", (2,)),
            ("moves", "i8", (2,)),  # returns other than zero
            ("first", "i8", (2,)),  # tick; after `last` if there is none
            ("last", "i8", (2,)),
            ("clock", "i8", (2,)),  # the longest part of a minute that divides every tick's time
            ("stamps", "i8", (2,)),  # a sample of the ticks' times
            ("phases", "c16", (2, len(_GRIDS))),  # their sum of exp(2πi time / step)
        ]
    )


def cell_width(span: int) -> int:
    """An hour, halved or doubled so that this much time makes 200 to 400 cells."""
    width = _NARROWEST
    while width * _MOST_CELLS < span:
        width *= 2
    return width


def sum_cells(a: Ticks, b: Ticks, lags: Ints, cells: Ints, width: int) -> Sums:
    """The sums of the cells that start at the ascending times `cells`."""
    sums = np.zeros(len(cells), sums_type(len(lags)))
    sums["first"], sums["last"], sums["clock"] = _LATEST, -_LATEST, MINUTE
    returns = [returns_of(ticks, longest_return(lags)) for ticks in (a, b)]
    sums["cross"] = cell_covariances(returns[0], returns[1], lags, cells, width)
    for side, ((times, *_), (_, ends, values)) in enumerate(zip((a, b), returns, strict=True)):
        firsts, stops = np.searchsorted(ends, [cells, cells + width])
        totals = np.concatenate([[0.0], np.square(values).cumsum()])
        sums["squares"][:, side] = totals[stops] - totals[firsts]
        sums["moves"][:, side] = stops - firsts
        firsts, stops = np.searchsorted(times, [cells, cells + width])
        held = np.flatnonzero(stops > firsts)
        sums["first"][held, side] = times[firsts[held]]
        sums["last"][held, side] = times[stops[held] - 1]
        for cell in held:
            own = times[firsts[cell] : stops[cell]]
            sample = own[:: -(-len(own) // _STAMPS_PER_CELL), None]
            sums["clock"][cell, side], sums["stamps"][cell, side] = _clock(own), len(sample)
            sums["phases"][cell, side] = np.exp(2j * np.pi * (sample % _GRIDS / _GRIDS)).sum(axis=0)
    return sums


def clock_steps(blocks: Sums) -> Ints:
    """The step to which each series' times are rounded, in nanoseconds.

    A few finer stamps, ties broken by microseconds or a fixed delay hide a grid from the greatest
    common divisor. So a step also counts if nearly all the stamps fall at one place within it.
    """
    span = int(blocks["last"].max() - blocks["first"].min())
    bunching = np.abs(blocks["phases"].sum(axis=0)) / blocks["stamps"].sum(axis=0)[:, None]
    on_grid = (bunching >= _ON_GRID) & (span >= _GRIDS * _STEPS_IN_SPAN)
    steps: Ints = np.maximum(
        np.gcd.reduce(blocks["clock"]), np.where(on_grid, _GRIDS, 0).max(axis=1)
    )
    return steps


def into_blocks(cells: Sums, lags: Ints, names: Sequence[str]) -> Sums:
    """Join the cells in which both series trade into `BLOCKS` runs, or refuse and say why."""
    traded = cells["first"] <= cells["last"]
    if not len(cells):
        raise never_together(names)
    for side, name in enumerate(names):
        if not traded[:, side].any():
            raise FitRefusedError(
                f"{name} has no usable trade in the window, which is the time that it shares with "
                f"{names[1 - side]}: trades that are flagged or outside its calendar do not count"
            )
    check_overlap(names, cells["first"].min(axis=0), cells["last"].max(axis=0))
    cells = cells[_shared(cells, longest_return(lags))]
    if not len(cells):
        raise never_together(names)
    for name, moves in zip(names, cells["moves"].sum(axis=0), strict=True):
        if moves < MIN_MOVES:
            raise too_few_moves(name, moves)
    count = min(BLOCKS, len(cells))
    starts = np.arange(count) * len(cells) // count
    blocks = np.empty(count, cells.dtype)
    joins = {"first": np.minimum, "last": np.maximum, "clock": np.gcd}
    for field in cells.dtype.names or ():
        blocks[field] = joins.get(field, np.add).reduceat(cells[field], starts)
    if (filled := int(blocks["moves"].all(axis=1).sum())) < MIN_BLOCKS:
        raise FitRefusedError(
            f"{names[0]} and {names[1]} overlap too little in time: both prices move in only "
            f"{filled} of the window's blocks of time, and an interval needs {MIN_BLOCKS}"
        )
    return blocks


def check_overlap(names: Sequence[str], firsts: Ints, lasts: Ints) -> None:
    """Refuse two series, given by their first and last times, if one ends before the other."""
    early, late = int(np.argmin(lasts)), int(np.argmax(firsts))
    if lasts[early] < firsts[late]:
        end, start = np.array([lasts[early], firsts[late]], "M8[ns]").astype("M8[s]")
        raise FitRefusedError(
            f"{names[0]} and {names[1]} do not overlap in time: the trades of {names[early]} end "
            f"at {end}Z, and those of {names[late]} begin at {start}Z. Check their dates and "
            "time zones"
        )


def never_together(names: Sequence[str]) -> FitRefusedError:
    return FitRefusedError(
        f"{names[0]} and {names[1]} do not overlap in time: neither trades while the other does. "
        "Check their market hours and time zones"
    )


def too_few_moves(name: str, moves: int) -> FitRefusedError:
    times = "time" if moves == 1 else "times"
    return FitRefusedError(
        f"{name} has too few trades: its price changes {moves} {times} while "
        f"the other trades, and a lag needs at least {MIN_MOVES} changes. Those across a close or "
        "a long silence do not count"
    )


def _shared(cells: Sums, reach: int) -> Bools:
    """The cells with a tick that have one of each series within `reach`."""
    first, last = cells["first"].min(axis=1)[:, None], cells["last"].max(axis=1)[:, None]
    before = np.maximum.accumulate(cells["last"])
    after = np.minimum.accumulate(cells["first"][::-1])[::-1]
    near = (before >= first - reach) | (after <= last + reach)
    shared: Bools = (near & (first <= last)).all(axis=1)
    return shared


def _clock(times: Ints) -> int:
    # The first few nearly always settle it, and a remainder is much quicker than a divisor.
    clock = int(np.gcd.reduce(times[:16], initial=MINUTE))
    return clock if clock == 1 else int(np.gcd.reduce(times[times % clock != 0], initial=clock))


def cell_covariances(a: Returns, b: Returns, lags: Ints, cells: Ints, width: int) -> Floats:
    """(cells, lags). `cells` are the starts of spans of time `width` long. Both are ascending."""
    levels = np.concatenate([[0.0], b.values.cumsum()])
    firsts, stops = np.searchsorted(a.ends, [cells, cells + width])
    steps = np.zeros((len(cells), len(lags)))
    # The returns of b that overlap one of a's: those begun before its end, less those over by
    # its start.
    _add_steps(a.ends, a.values, np.append(b.starts, _NEVER), levels, lags, firsts, stops, steps)
    _add_steps(
        a.starts + 1, -a.values, np.append(b.ends, _NEVER), levels, lags, firsts, stops, steps
    )
    return steps.cumsum(axis=1)


@kernel
def _add_steps(
    times: Ints,
    weights: Floats,
    marks: Ints,
    levels: Floats,
    lags: Ints,
    firsts: Ints,
    stops: Ints,
    steps: Floats,
) -> None:
    """Add weight × levels[the number of marks before time + lag], as steps from lag to lag.

    Each lag keeps a pointer into the marks. Lags between the same two marks cost almost nothing.
    """
    count = len(lags)
    pointers = np.zeros(count, dtype=np.int64)
    for cell in range(len(firsts)):
        row = steps[cell]
        for i in range(firsts[cell], stops[cell]):
            time, weight = times[i], weights[i]
            k = passed = 0
            level = 0.0
            while k < count:
                passed = max(passed, pointers[k])
                while marks[passed] < time + lags[k]:
                    passed += 1
                pointers[k] = passed
                row[k] += weight * (levels[passed] - level)
                level, mark = levels[passed], marks[passed]
                while k + _STRIDE < count and time + lags[k + _STRIDE] <= mark:
                    k += _STRIDE
                while k < count and time + lags[k] <= mark:
                    k += 1
