"""Finding isolated off-market prints, while keeping true jumps.

Each timestamp has a level: the lower median of its prices. The market before a print is the median
of the five levels before it, and the market after it likewise. A print is off the market when it
lies far outside the range between the two, so a jump that lasts is inside that range.

In thin trading a print may have no such neighbours. `wild_prices` then judges it by the prices
before and after it, however long ago those were.
"""

import numpy as np

from tickspill.core.arrays import Bools, Floats, Ints, kernel
from tickspill.core.trades import CLEANING_MARGIN as CLEANING_MARGIN

_NEIGHBOURS = 5  # levels that stand for the market on each side
_MAJORITY = 3
_STEP_NEIGHBOURS = 50  # levels on each side from which the usual price step is learnt
_FAR_STEPS = 10.0
_FAR_AT_LEAST = 0.002  # in logs
_FAR_WHEN_FLAT = 0.03  # with no step to learn from, a smaller move may be one tick
_FAR_FROM_FEW = 3.0  # times the price of its only one or two neighbours
_WILD_STEPS, _WILD_AT_LEAST = 20.0, 0.03  # usual steps, and in logs
_LONGEST_WILD_RUN = 3
_REVERTS_TO_WITHIN = 0.25  # of the way that the price went


def off_market(times: Ints, prices: Floats) -> Bools:
    """Mark the off-market prints among one symbol's trades, given in time order.

    Leave out invalid and irregular trades first. The order within a timestamp does not matter.
    """
    return _mark(np.require(times, np.int64, ["C", "W"]), np.require(prices, float, ["C", "W"]))


def wild_steps(prices: Floats) -> Bools:
    """Whether each step from a price to the next is out of all proportion to the usual one."""
    steps = np.abs(np.diff(np.log(prices)))
    wild: Bools = steps > _WILD_AT_LEAST
    if wild.any():
        wild &= steps > _WILD_STEPS * np.median(steps[steps > 0])
    return wild


def wild_prices(prices: Floats) -> Bools:
    """Mark each short run of prices that a wild step leads to, and from which the price returns."""
    marked = np.zeros(len(prices), dtype=np.bool_)
    for before in np.flatnonzero(wild_steps(prices)):
        if not marked[before]:
            away = np.abs(np.log(prices[before + 1 :][: _LONGEST_WILD_RUN + 1] / prices[before]))
            if (is_back := away <= _REVERTS_TO_WITHIN * away[0]).any():
                marked[before + 1 : before + 1 + np.argmax(is_back)] = True
    return marked


@kernel
def lower_median(values: Floats) -> float:
    """The lower median of `values`, which must not be empty."""
    pivot = values[len(values) // 2]
    rank = (len(values) - 1) // 2
    low, high = -np.inf, np.inf
    state = len(values)
    # Selection by counting needs no copy, and most ties are settled by the first count.
    while True:
        below = equal = 0
        for value in values:
            below += value < pivot
            equal += value == pivot
        if below > rank:
            high = pivot
        elif below + equal <= rank:
            low = pivot
        else:
            return float(pivot)
        candidates = 0
        for value in values:
            candidates += low < value < high
        if candidates == 0:
            return np.nan
        state = (state * 48271 + 1) % 2147483647  # a scattered pivot suits sorted sweeps too
        skip = state % candidates
        for value in values:
            if low < value < high:
                pivot = value
                skip -= 1
                if skip < 0:
                    break


@kernel
def _mark(times: Ints, prices: Floats) -> Bools:
    stamps, levels = np.empty_like(times), np.empty_like(prices)
    count = start = 0
    for i in range(1, len(times) + 1):
        if i == len(times) or times[i] != times[start]:
            stamps[count] = times[start]
            levels[count] = prices[start] if i == start + 1 else lower_median(prices[start:i])
            count += 1
            start = i
    stamps, levels = stamps[:count], levels[:count]

    marked = np.zeros(len(times), dtype=np.bool_)
    at = 0
    for i in range(len(times)):
        at += times[i] != stamps[at]
        price = prices[i]
        # A shortcut: a price near most of the levels before it is near their median.
        near = at >= _MAJORITY and stamps[at] - stamps[at - _MAJORITY] <= CLEANING_MARGIN
        if near:
            for lag in range(1, _MAJORITY + 1):
                near &= abs(price - levels[at - lag]) < 0.99 * _FAR_AT_LEAST * price
        if not near:
            marked[i] = _is_off_market(price, stamps, levels, at)
    return marked


@kernel
def _is_off_market(price: float, stamps: Ints, levels: Floats, at: int) -> bool:
    first, last = at, at
    while first > max(at - _STEP_NEIGHBOURS, 0):
        if stamps[at] - stamps[first - 1] > CLEANING_MARGIN:
            break
        first -= 1
    while last < min(at + _STEP_NEIGHBOURS, len(stamps) - 1):
        if stamps[last + 1] - stamps[at] > CLEANING_MARGIN:
            break
        last += 1
    if (first == at or last == at) and last - first < _MAJORITY:
        # Two prints that are this far apart cannot both be right, and neither is trusted.
        others = levels[first:at] if first < at else levels[at + 1 : last + 1]
        ratios = np.maximum(others / price, price / others)
        return first < last and bool((ratios > _FAR_FROM_FEW).all())

    # With trades on one side only, the nearest of them stands in for the other side.
    start, stop = max(first, at - _NEIGHBOURS), min(last, at + _NEIGHBOURS) + 1
    before = lower_median(levels[start:at]) if first < at else levels[at + 1]
    after = lower_median(levels[at + 1 : stop]) if last > at else levels[at - 1]
    distance = np.log(max(price / max(before, after), min(before, after) / price))
    if distance <= _FAR_AT_LEAST:
        return False

    steps = np.empty(last - first)
    count = 0
    for i in range(first, last):
        if i != at and i + 1 != at and levels[i] != levels[i + 1]:
            steps[count] = abs(np.log(levels[i + 1] / levels[i]))
            count += 1
    far = _FAR_STEPS * lower_median(steps[:count]) if count else _FAR_WHEN_FLAT
    return bool(distance > far)
