"""What a fit should say of its bars. Whole-array tests find the few symbols to look at closely."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import rank_filter

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.breaks import level_warnings, split_warnings
from tickspill.core.bars.grid import spell
from tickspill.core.bars.panel import TRADES, Member, Panel
from tickspill.core.sessions import ALWAYS_OPEN, calendar_warnings

_FEW_DAYS = 5
_SPARSE_SHARE = 0.2
_NAMED_GAPS = 3
# `breaks` reports no smaller move of the price, and no smaller step in 30 days' median volume.
_LEAST_JUMP, _LEAST_STEP, _STEP_DAYS = np.log(1.15), np.log(2.49), 30

ByMember = defaultdict[int, list[str]]


def stamped_ahead(symbol: str, time: int) -> str:
    """Say that the symbol's last trade, at `time`, lies in the future."""
    return (
        f"{symbol} has trades stamped as late as {spell(time, '1m')}, which are left out until "
        "this machine's clock reaches them: check the feed's time zone and both clocks"
    )


def clock_warnings(member: Member) -> list[str]:
    """Of trades that are left out because their stamps cannot be right."""
    warnings = []
    if member.ahead is not None:
        warnings.append(stamped_ahead(member.symbol, member.ahead) + ".")
    if member.strays:
        stamps = ", ".join(spell(time, "1m") for time in member.strays)
        warnings.append(
            f"{member.symbol}: what traded at {stamps} is left out, because it lies alone, over a "
            "year before the symbol's other trades. Check the feed's timestamps. To remove it, run "
            f"`tickspill delete trades {member.symbol} --to {spell(member.strays[-1])}`."
        )
    return warnings


def group_warnings(panel: Panel, rows: slice) -> list[str]:
    """Of mixed or outdated calendars, and of too few days for the time-of-day pattern."""
    warnings = []
    calendars = {member.calendar for member in panel.members} - {ALWAYS_OPEN}
    if TRADES in panel.sources:
        traded = np.flatnonzero(~np.isnan(panel.sources[TRADES]["close"]).all(axis=1))
        calendars |= {panel.members[k].calendar for k in traded.tolist()}
    if panel.grid is None and len(calendars) > 1:
        warnings.append(
            f"The symbols follow different calendars ({', '.join(sorted(calendars))}). Where one "
            "market closes after another, news of the same day can look like a lagged spillover."
        )
    for calendar in sorted(calendars):
        warnings += calendar_warnings(calendar, *panel.days[rows][[0, -1]].tolist())
    days = len(np.unique(panel.days[: rows.stop][panel.observed[: rows.stop].any(axis=1)]))
    if panel.grid is not None and days < _FEW_DAYS:
        warnings.append(
            f"The time-of-day pattern rests on {days} {'days' if days > 1 else 'day'} of bars, so "
            "it takes in some of the information flow."
        )
    return warnings


def break_warnings(
    panel: Panel, used: Bools, volumes: Floats, levels: Sequence[Floats]
) -> ByMember:
    """Of splits, and of steps in volume, among the (K, T) bars that are `used`.

    `levels` has the `volumes` again, apart for each level at which they stand.
    """
    warnings: ByMember = defaultdict(list)
    members, days = panel.members, panel.days
    for own in levels:
        for k in _may_step(own, days):
            known = ~np.isnan(own[k])
            warnings[k] += level_warnings(members[k].symbol, days[known], own[k, known])
    jumping = {k for values in panel.sources.values() for k in _may_jump(values["close"])}
    for k in jumping | {k for k, member in enumerate(members) if member.splits}:
        reach = slice(int(np.argmax(used[k])), len(days) - int(np.argmax(used[k, ::-1])))
        jumps = panel.jumps(k)[reach]
        warnings[k] += split_warnings(members[k].symbol, days[reach], jumps, volumes[k, reach])
        warnings[k] += _idle_split_warnings(members[k], panel, days[reach])
    return warnings


def _may_jump(closes: Floats) -> list[int]:
    found = ~np.isnan(closes)
    prices, ends = closes[found], np.cumsum(found.sum(axis=1))
    ratios = prices[1:] / prices[:-1]
    large = np.flatnonzero((ratios > np.exp(_LEAST_JUMP)) | (ratios < np.exp(-_LEAST_JUMP))) + 1
    return [*np.unique(np.searchsorted(ends, large[~np.isin(large, ends)], side="right")).tolist()]


def _may_step(volumes: Floats, days: Ints) -> list[int]:
    """The rows in which the median of daily volume may differ enough between adjacent months."""
    known = ~np.isnan(volumes)
    if len(firsts := np.flatnonzero(np.diff(days, prepend=days[:1] - 1))) < len(days):
        counts = np.add.reduceat(known, firsts, axis=1, dtype=np.int64)
        volumes = np.add.reduceat(np.where(known, volumes, 0), firsts, axis=1)
        volumes, known = volumes / np.where(counts > 0, counts, np.nan), counts > 0
    ranges = np.fmax.reduce(volumes, axis=1) / np.fmin.reduce(volumes, axis=1)
    rows, sizes = np.flatnonzero(ranges > np.exp(_LEAST_STEP)), known.sum(axis=1)
    short, long = rows[sizes[rows] < 2 * _STEP_DAYS], rows[sizes[rows] >= 2 * _STEP_DAYS]
    if not len(long):
        return [*short.tolist()]
    # Infinities of alternate signs around a series leave its medians those of the days there are.
    places = np.arange(-_STEP_DAYS, known.shape[1] + _STEP_DAYS, dtype=np.int32)
    ends = sizes[long, None].astype(np.int32)
    beyond = np.maximum(-places, places - ends + 1)
    padded = np.where(beyond & 1, np.float32(np.inf), np.float32(-np.inf))
    padded[beyond <= 0] = np.log(volumes[long][known[long]])
    medians = rank_filter(padded.ravel(), _STEP_DAYS // 2 - 1, _STEP_DAYS).reshape(padded.shape)
    with np.errstate(invalid="ignore"):
        steps = np.abs(medians[:, _STEP_DAYS:] - medians[:, :-_STEP_DAYS])
    # The step at a column is that between the days before its place and those from it on.
    days_before = places[:-_STEP_DAYS] + _STEP_DAYS // 2
    large = (steps > _LEAST_STEP) & (days_before >= 5) & (days_before <= ends - 5)
    return [*short.tolist(), *long[large.any(axis=1)].tolist()]


def _idle_split_warnings(member: Member, panel: Panel, days: Ints) -> list[str]:
    """Name each declared split that changes none of the bars of these days."""
    warnings = []
    for day in sorted(member.splits):
        if not days[0] < day <= days[-1]:
            why = f"the bars that this fit uses run from {spell(days[0])} to {spell(days[-1])}."
        elif (member.symbol, day) not in panel.undone_splits:
            why = (
                "the closes show no such jump on that day, so prices and volumes count as adjusted "
                "already. Check the date and the factor. If only the prices are adjusted, import "
                "the bars again with unadjusted closes or adjusted volumes."
            )
        else:
            continue
        warnings.append(
            f"{member.symbol}: the split declared for {spell(day)} was not applied: {why}"
        )
    return warnings


def gap_warnings(panel: Panel, rows: slice, *, forecast: bool) -> ByMember:
    """Of partial and missing bars, and of trades that are left out.

    If there is a `forecast`, it also names the symbols whose last bars are missing.
    """
    members, warnings = panel.members, ByMember(list)
    for k, member in enumerate(members):
        if member.ahead is not None or member.strays:
            warnings[k] += clock_warnings(member)
    # Partial bars after the window's last row are what keeps it from reaching further.
    span = slice(rows.start, rows.stop if panel.observed[rows.stop :].any() else None)
    partial = panel.columns.partial[:, span]
    for k in np.flatnonzero(partial.any(axis=1)).tolist():
        days = np.unique(panel.days[span][partial[k]])
        named = ", ".join(spell(day) for day in days[-_NAMED_GAPS:])
        more = f" and {len(days) - _NAMED_GAPS} earlier days" if len(days) > _NAMED_GAPS else ""
        traded = TRADES in panel.sources and panel.sources[TRADES]["partial"][k].any()
        warnings[k].append(
            f"{members[k].symbol}: {'trades' if traded else 'imported bars'} are missing for part "
            f"of {named}{more}. The partial bars are left out."
        )
    missing = ~panel.observed[rows].T
    for k in np.flatnonzero(missing.mean(axis=1) > _SPARSE_SHARE).tolist():
        text = (
            f"{members[k].symbol}: {missing[k].sum()} of the {missing.shape[1]} bars are missing."
        )
        if panel.grid is not None and members[k].calendar == ALWAYS_OPEN:
            text += " If its market shuts at night, give it a calendar in place of 24/7."
        warnings[k].append(text)
    if forecast:
        for k in np.flatnonzero(missing[:, -2:].all(axis=1) & ~missing.all(axis=1)).tolist():
            last = spell(panel.times[rows][~missing[k]][-1], panel.bar)
            warnings[k].append(
                f"{members[k].symbol} has no usable bar after {last}; its forecast rests on older "
                "bars."
            )
    return warnings
