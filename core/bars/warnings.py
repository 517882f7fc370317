"""What a fit should say of its bars. Whole-array tests find the few symbols to look at closely."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.breaks import (
    FEWEST_LEVEL_DAYS,
    LEAST_SPLIT,
    LEVEL_DAYS,
    least_step,
    level_warnings,
    split_warnings,
)
from tickspill.core.bars.grid import spell
from tickspill.core.bars.panel import TRADES, Member, Panel
from tickspill.core.sessions import ALWAYS_OPEN, calendar_warnings

_FEW_DAYS = 5
_SPARSE_SHARE = 0.2
_NAMED_GAPS = 3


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
    if panel.grid is None:
        return warnings
    days = len(np.unique(panel.days[: rows.stop][panel.observed[: rows.stop].any(axis=1)]))
    if days < _FEW_DAYS:
        warnings.append(
            f"The time-of-day pattern rests on {days} {'days' if days > 1 else 'day'} of bars, so "
            "it takes in some of the information flow."
        )
    return warnings


def symbol_warnings(
    panel: Panel, rows: slice, used: Bools, levels: Sequence[Floats], *, forecast: bool
) -> Iterator[str]:
    """Each symbol's in turn: of steps in volume and splits among the `used` bars, and of gaps.

    `levels` has the (K, T) volumes, apart for each level at which they stand.
    """
    members, days = panel.members, panel.days
    stepping = [set(_may_step(own, days)) for own in levels]
    jumping = {k for values in panel.sources.values() for k in _may_jump(values["close"])}
    gaps = _gap_warnings(panel, rows, forecast)
    for k, member in enumerate(members):
        for own, suspects in zip(levels, stepping, strict=True):
            if k in suspects:
                known = ~np.isnan(own[k])
                yield from level_warnings(member.symbol, days[known], own[k, known])
        if k in jumping or member.splits:
            reach = slice(int(np.argmax(used[k])), len(days) - int(np.argmax(used[k, ::-1])))
            volumes = np.fmax.reduce([own[k, reach] for own in levels])
            yield from split_warnings(member.symbol, days[reach], panel.jumps(k)[reach], volumes)
            yield from _idle_split_warnings(member, panel, days[reach])
        yield from gaps.get(k, ())


def _may_jump(closes: Floats) -> list[int]:
    found = ~np.isnan(closes)
    prices, ends = closes[found], np.cumsum(found.sum(axis=1))
    ratios = prices[1:] / prices[:-1]
    ratios[ends[(ends > 0) & (ends < len(prices))] - 1] = 1  # from one symbol to the next
    large = np.flatnonzero((ratios >= LEAST_SPLIT) | (ratios <= 1 / LEAST_SPLIT)) + 1
    return [*np.searchsorted(ends, large, side="right").tolist()]


def _may_step(volumes: Floats, days: Ints) -> list[int]:
    """The rows in which the median of daily volume may step from one month to the next.

    One of two such medians lies half a step from the row's mean, and so do half of its days.
    """
    known = ~np.isnan(volumes)
    if len(firsts := np.flatnonzero(np.diff(days, prepend=days[:1] - 1))) < len(days):
        counts = np.add.reduceat(known, firsts, axis=1, dtype=np.int64)
        volumes = np.add.reduceat(np.where(known, volumes, 0), firsts, axis=1)
        volumes, known = volumes / np.where(counts > 0, counts, np.nan), counts > 0
    sizes = known.sum(axis=1)
    logs = np.log(volumes, dtype=np.float32)
    logs -= (logs.sum(axis=1, where=known) / np.maximum(sizes, 1))[:, None].astype(np.float32)
    logs = logs[known]
    # A window ends at each place. Those that are cut to under half a month are tested below.
    places, half_step = np.arange(known.shape[1] + LEVEL_DAYS), float(least_step(LEVEL_DAYS)) / 2
    packed, edges = places < sizes[:, None], np.arange(LEVEL_DAYS // 2 - 1)
    usable = (places >= len(edges)) & (places < (sizes + LEVEL_DAYS - 1 - len(edges))[:, None])
    suspect = sizes < 2 * LEVEL_DAYS  # such a series has other windows
    for far in (logs > half_step, logs < -half_step):
        votes = np.zeros((len(sizes), LEVEL_DAYS + len(places)), dtype=np.int8)
        votes[:, LEVEL_DAYS:][packed] = 2 * far.view(np.int8) - 1
        np.cumsum(votes, axis=1, dtype=np.int8, out=votes)  # wrapping round spoils no difference
        suspect |= ((votes[:, LEVEL_DAYS:] - votes[:, :-LEVEL_DAYS] >= 0) & usable).any(axis=1)
    rows, ends = np.flatnonzero(~suspect), np.cumsum(sizes)[~suspect, None]
    further = least_step(len(edges)) - half_step
    for edge in (logs[ends - sizes[rows, None] + edges], logs[ends - 1 - edges]):
        for far in (edge > further, edge < -further):
            half = 2 * np.cumsum(far, axis=1) > edges
            suspect[rows] |= half[:, FEWEST_LEVEL_DAYS - 1 :].any(axis=1)
    return [*np.flatnonzero(suspect & (sizes >= 2 * FEWEST_LEVEL_DAYS)).tolist()]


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


def _gap_warnings(panel: Panel, rows: slice, forecast: bool) -> dict[int, list[str]]:
    """Of partial and missing bars, and of trades that are left out.

    If there is a `forecast`, it also names the symbols whose last bars are missing.
    """
    members, warnings = panel.members, defaultdict[int, list[str]](list)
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
