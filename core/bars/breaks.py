"""Breaks that nobody declared, which the model would read as lasting information."""

from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.grid import spell

_SPLITS = [Fraction(5, 4), Fraction(4, 3), Fraction(3, 2), Fraction(5, 2)]
LEAST_SPLIT, _SPLIT_DEVIATIONS = 1.2, 8.0
_NEARBY_DAYS, _NEARBY_DEVIATIONS = 5, 4.0
_BURST = 3.0  # times the volume that the split would explain
_LEAST_LEVEL_SHIFT = 0.1  # of what the split would explain, in logs; real volume is noisy

LEVEL_DAYS, FEWEST_LEVEL_DAYS = 30, 5
LEVEL_RATIO = 2.5
_LEVEL_DEVIATIONS = 3.0


def split_warnings(symbol: str, days: Ints, jumps: Floats, volumes: Floats) -> list[str]:
    """Name the moves that look like a split, and not like a crash or news.

    A split stands alone among calm days, is near a simple ratio, brings no burst of trading, and
    moves the level of volume the other way. `jumps` are the changes in log price from bar to bar,
    overnight ones included.
    """
    known = ~np.isnan(jumps)
    if not known.any():
        return []
    usual = 1.48 * float(np.median(np.abs(jumps[known])))
    dates, firsts, date_of = np.unique(days[known], return_index=True, return_inverse=True)
    openings, returns = jumps[known][firsts], np.bincount(date_of, jumps[known])
    warnings = []
    for day in np.flatnonzero(
        np.abs(openings) > max(_SPLIT_DEVIATIONS * usual, np.log(LEAST_SPLIT))
    ):
        size = abs(openings[day])
        nearby = np.r_[returns[:day][-_NEARBY_DAYS:], returns[day + 1 :][:_NEARBY_DAYS]]
        turmoil = float(np.sqrt(np.mean(nearby**2))) if len(nearby) else 0.0
        ratios = [*_SPLITS, Fraction(max(round(np.exp(size)), 2))]
        ratio = min(ratios, key=lambda ratio: abs(np.log(float(ratio)) - size))
        factor = ratio if openings[day] < 0 else 1 / ratio
        if (
            size > _NEARBY_DEVIATIONS * turmoil
            and abs(np.log(float(ratio)) - size) < 0.02 + 3 * max(usual, turmoil)
            and _volume_suits(float(factor), days - dates[day], volumes)
        ):
            warnings.append(
                f"{symbol}: the price moved by {np.expm1(openings[day]):+.0%} on "
                f"{spell(dates[day])}, as in a {factor.numerator}-for-{factor.denominator} split. "
                "If it was one, declare it in `splits` or with --split, with factor "
                f"{float(factor):.6g}."
            )
    return warnings


def _volume_suits(factor: float, since: Ints, volumes: Floats) -> bool:
    """Whether volume fits a split by `factor` on the day at which `since` is zero.

    What cannot be checked yet, or for lack of volumes, does not count against the split.
    """
    traded = volumes > 0
    dates, date_of = np.unique(since[traded], return_inverse=True)
    levels = np.log(np.bincount(date_of, volumes[traded]) / np.bincount(date_of))
    before, after = levels[dates < 0][-LEVEL_DAYS:], levels[dates > 0][:LEVEL_DAYS]
    if not len(before):
        return True
    expected = np.log(factor)
    if (levels[dates == 0] > np.median(before) + expected + np.log(_BURST)).any():
        return False
    if len(after) < FEWEST_LEVEL_DAYS:
        return True
    return bool((np.median(after) - np.median(before)) / expected > _LEAST_LEVEL_SHIFT)


def least_step(days: Ints | int) -> Floats:
    """In logs. A few wild days are common in real volume, so a short side needs a larger step."""
    return np.asarray(np.log(LEVEL_RATIO) * (LEVEL_DAYS / days) ** 0.3)


def level_warnings(symbol: str, days: Ints, volumes: Floats) -> list[str]:
    """Look for a step in the daily mean of `volumes`, which are all positive and of one source."""
    new_day = np.diff(days, prepend=days[:1] - 1) != 0
    days, day = days[new_day], np.cumsum(new_day) - 1
    width = min(LEVEL_DAYS, len(days) // 2)
    if width < FEWEST_LEVEL_DAYS:
        return []
    levels = np.log(np.bincount(day, volumes) / np.bincount(day))
    # Padding lets a step be seen a few days after it, not a whole window later.
    edge = np.full(width - FEWEST_LEVEL_DAYS, np.nan)
    windows = sliding_window_view(np.concatenate([edge, levels, edge]), width)
    ordered, index = np.sort(windows, axis=1), np.arange(len(windows))
    sizes = np.minimum(np.minimum(index, index[::-1]) + FEWEST_LEVEL_DAYS, width)
    low, middle, high = (ordered[index, (sizes - 1) * quarter // 4] for quarter in (1, 2, 3))
    steps = middle[width:] - middle[:-width]
    noise = (high - low)[width:] / 2.7 + (high - low)[:-width] / 2.7
    needed = least_step(np.minimum(sizes[width:], sizes[:-width]))
    suspect = np.abs(steps) > np.maximum(needed, _LEVEL_DEVIATIONS * noise)
    if not suspect.any():
        return []
    # Medians stay the same for days around a step; means peak on its day.
    means = np.nanmean(windows, axis=1)
    sharpness = np.abs(means[width:] - means[:-width]) * np.sqrt(
        np.minimum(sizes[width:], sizes[:-width])
    )
    found = {}
    while suspect.any():
        at = int(np.argmax(sharpness * suspect))
        found[days[at + FEWEST_LEVEL_DAYS]] = np.exp(steps[at])
        suspect[max(at - width, 0) : at + width] = False
    return [
        f"{symbol}: volume went to {ratio:.2g} times its earlier level on {spell(day)} and stayed "
        "there. If that is a split, or a change in what the feed covers, the model mistakes it "
        "for information."
        for day, ratio in sorted(found.items())
    ]
