"""Many symbols' bars side by side: which rows there are, and what each symbol shows in each.

A symbol's bars may come from several sources, whose prices and volumes differ in level. The work
is done on (K, T) arrays, with a row for each symbol. `Panel` hands them out as (T, K).
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.aggregate import LATE_VARIANCES, LATE_VOLUMES
from tickspill.core.bars.finishing import END_OF_TIME
from tickspill.core.bars.grid import Grid, grid_over
from tickspill.core.bars.size import DAILY
from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.trades import DAY

TRADES = "trades"  # the source that is not imported. The others go by their bar size

# A longer run of rows that are empty for the whole group is cut short, to spare the window.
_LONGEST_BLANK = 10
# How many rows the others may run ahead before the group stops waiting for a symbol.
_PATIENCE_DAILY, _PATIENCE_INTRADAY = 3, 30
_LONGEST_HOLIDAY = 11 * DAY
_BLANKS_END_WITHIN = 40 * DAY
_OVERLAP_BARS = 20

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Member:
    symbol: str
    calendar: str
    finished_before: int | None = None  # None if no trades are awaited
    splits: Mapping[int, float] = field(default_factory=dict)  # by day
    ahead: int | None = None  # its last minute with trades, if the clock has yet to reach it
    strays: tuple[int, ...] = ()  # lone minutes, years before its others, which are left out


@dataclass(frozen=True)
class Bars:
    """Some members' finished bars from one source, at the `times` at which any of them has one.

    `values` has `close` and `volume`, and may have `open`, `partial` and the `DETAILS`. With no
    close there is no bar. A volume of NaN is unknown, and one of 0 says that nothing traded.
    """

    source: str
    members: Ints
    times: Ints
    values: Arrays


@dataclass(frozen=True)
class Columns:
    """The members on the panel's rows, as (K, T), with splits undone. NaN is missing."""

    returns: Floats
    volumes: Floats  # of every whole bar, also where its return is missing
    partial: Bools
    basis: Ints  # the rank of the source at whose level each volume stands
    scales: Floats  # what brought it to that level

    @cached_property
    def whole(self) -> Bools:
        """Whether the row has a bar that can be used."""
        return ~(np.isnan(self.volumes) & np.isnan(self.returns))


@dataclass(frozen=True)
class Panel:
    """T bars of K symbols. Its arrays are (T, K), and NaN is missing."""

    bar: str
    members: Sequence[Member]
    times: Ints
    days: Ints
    grid: Grid | None  # of intraday bars, with all their sessions whole
    columns: Columns
    sources: Mapping[str, Arrays]  # each one's bars on these rows, the best first
    undone_splits: frozenset[tuple[str, int]]  # the symbols and days of those that changed a bar

    @property
    def symbols(self) -> tuple[str, ...]:
        return tuple(member.symbol for member in self.members)

    @property
    def end(self) -> int:
        """The last bar's day if it is daily, or else the time at which it closed."""
        if self.grid is None:
            return int(self.times[-1])
        return int(self.grid.ends[self.grid.locate(self.times[-1:])[0]])

    @property
    def returns(self) -> Floats:
        """100 ln(close / last close), or from the bar's own open if the market was shut before."""
        return self.columns.returns.T

    @property
    def volumes(self) -> Floats:
        return self.columns.volumes.T

    @cached_property
    def observed(self) -> Bools:
        return ~np.isnan(self.returns)

    @cached_property
    def closes(self) -> Floats:
        """Each from the best source that has the bar whole."""
        return self._best("close")

    @cached_property
    def realised_variances(self) -> Floats:
        """The sum of the squared returns of the shorter bars inside each, if they were read."""
        return self._best("realised_variance")

    @cached_property
    def late_volumes(self) -> Floats:
        """(2, T, K): the bar's volume at the pace of its last minutes, for each of `HALF_LIVES`."""
        return np.stack([self._best(name) * self.volumes for name in LATE_VOLUMES])

    @cached_property
    def late_variances(self) -> Floats:
        """(2, T, K): its realised variance likewise."""
        return np.stack([self._best(name) for name in LATE_VARIANCES])

    def jumps(self, member: int) -> Floats:
        """(T,) log price changes from the last bar of the same source, across any gap."""
        jumps = np.full(len(self.times), np.nan)
        for values in reversed(list(self.sources.values())):
            closes = values["close"][member]
            found = np.flatnonzero(~np.isnan(closes))
            jumps[found[1:]] = np.diff(np.log(closes[found]))
        return jumps

    def take(self, rows: slice = slice(None), members: Ints | None = None) -> Self:
        """Some of the rows, or of the members."""
        cells = slice(None) if members is None else members, rows
        whole = self.columns
        return replace(
            self,
            members=self.members if members is None else [self.members[k] for k in members],
            times=self.times[rows],
            days=self.days[rows],
            columns=Columns(
                whole.returns[cells],
                whole.volumes[cells],
                whole.partial[cells],
                whole.basis[cells],
                whole.scales[cells],
            ),
            sources={
                source: {name: array[cells] for name, array in values.items()}
                for source, values in self.sources.items()
            },
        )

    def _best(self, name: str) -> Floats:
        best = np.full(self.columns.returns.shape, np.nan)
        for values in reversed(list(self.sources.values())):
            if name in values:
                np.copyto(best, values[name], where=values["whole"] & ~np.isnan(values[name]))
        return best.T


def align(
    members: Sequence[Member], pieces: Sequence[Bars], bar: str, *, needs_volume: bool = True
) -> Panel:
    """Put the members on common rows, through the last row that is finished for the group.

    The pieces of better sources come first. A bar in which nothing traded has a stale price, and
    is left out if the model `needs_volume`.
    """
    filled = _union([piece.times for piece in pieces])
    awaited = _first_awaited(members, filled, bar)
    grid = None
    if bar == DAILY or not (filled < awaited).any():
        rows = _daily_rows(members, pieces, filled) if bar == DAILY else filled
        times = days = _shorten_blanks(rows, filled[filled < awaited])
        opening = np.zeros(len(times), dtype=np.bool_)
    else:
        filled, calendars = filled[filled < awaited], {member.calendar for member in members}
        after = _LONGEST_BLANK * DAY if calendars == {ALWAYS_OPEN} else _BLANKS_END_WITHIN
        grid = grid_over(calendars, bar, filled, after)
        times = _shorten_blanks(grid.times, filled)
        place = grid.locate(times)
        days, opening = grid.days[place], grid.after_break[place]
    sources = _on_rows(pieces, len(members), times)
    undone = frozenset(_undo_splits(members, sources, days))
    ranked = enumerate(sources.values())
    columns = reduce(_join, (_columns(values, opening, n, needs_volume) for n, values in ranked))
    return Panel(bar, members, times, days, grid, columns, sources, undone)


def _union(arrays: Sequence[Ints]) -> Ints:
    """Of sorted arrays, which a stable sort merges far faster than `np.unique` would."""
    times = np.sort(np.concatenate([np.empty(0, dtype=np.int64), *arrays]), kind="stable")
    return times[np.diff(times, prepend=times[:1] - 1) > 0]


def _first_awaited(members: Sequence[Member], filled: Ints, bar: str) -> int:
    patience = _PATIENCE_DAILY if bar == DAILY else _PATIENCE_INTRADAY
    edges = (member.finished_before for member in members)
    limits = np.array([edge for edge in edges if edge is not None], dtype=np.int64)
    behind = len(filled) - np.searchsorted(filled, limits)
    return int(limits[behind <= patience].min(initial=END_OF_TIME))


def _daily_rows(members: Sequence[Member], pieces: Sequence[Bars], filled: Ints) -> Ints:
    """The days on which any member has a bar, or should have had one."""
    if not len(filled):
        return filled
    present = np.zeros((len(members), len(filled)), dtype=np.bool_)
    for piece in pieces:
        cells = cells_of(piece.members, np.searchsorted(filled, piece.times))
        present[cells] |= ~np.isnan(piece.values["close"])
    counts = present.sum(axis=1)
    firsts, lasts = filled[present.argmax(axis=1)], filled[::-1][present[:, ::-1].argmax(axis=1)]
    saturdays = present[:, filled // DAY % 7 == 2].sum(axis=1)
    # A gap longer than any holiday leaves one of these stretches empty, so few need a closer look.
    stretch = _LONGEST_HOLIDAY // DAY // 2 * DAY + DAY
    starts = np.flatnonzero(np.diff(filled // stretch, prepend=filled[0] // stretch - 1))
    stretches = np.logical_or.reduceat(present, starts, axis=1).sum(axis=1)
    gappy = stretches <= lasts // stretch - firsts // stretch
    rows, markets = [filled], defaultdict(list)
    for k in np.flatnonzero(counts).tolist():
        if members[k].calendar != ALWAYS_OPEN or saturdays[k] / counts[k] >= 0.05:
            markets[members[k].calendar].append(k)
        elif gappy[k]:
            # No Saturdays: an exchange's bars without its calendar. Short gaps may be holidays.
            own = filled[present[k]]
            for gap in np.flatnonzero(np.diff(own) > _LONGEST_HOLIDAY):
                days = np.arange(own[gap], own[gap + 1], DAY)
                rows.append(days[np.is_busday((days // DAY).astype("datetime64[D]"))])
    for calendar, chosen in markets.items():
        days = grid_over([calendar], DAILY, filled, _BLANKS_END_WITHIN).days
        begun = np.searchsorted(np.sort(firsts[chosen]), days, side="right")
        rows.append(days[begun > np.searchsorted(np.sort(lasts[chosen]), days)])
    return _union(rows)


def _shorten_blanks(rows: Ints, filled: Ints) -> Ints:
    if not len(filled):
        return filled
    rows = rows[(rows >= filled[0]) & (rows <= filled[-1])]
    index, last_filled = np.arange(len(rows)), np.zeros(len(rows), dtype=np.int64)
    places = np.searchsorted(rows, filled)
    last_filled[places] = places
    return np.compress(index - np.maximum.accumulate(last_filled) <= _LONGEST_BLANK, rows)


def cells_of(members: Ints, places: Ints) -> tuple[Any, Any]:
    """An index for these rows and columns. Slices are far faster than lists."""
    rows, columns = (
        slice(own[0], own[-1] + 1) if len(own) and (np.diff(own) == 1).all() else own
        for own in (members, places)
    )
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return rows[:, None], columns


def _on_rows(pieces: Sequence[Bars], count: int, times: Ints) -> dict[str, Arrays]:
    """Each source's values for all the members and rows, with `whole` for its usable bars."""
    shape = count, len(times)
    sources: dict[str, Arrays] = {}
    for piece in pieces:
        values = sources.setdefault(piece.source, {})
        kept = int(np.searchsorted(piece.times, times[-1], side="right")) if len(times) else 0
        cells = cells_of(piece.members, np.searchsorted(times, piece.times[:kept]))
        for name, array in piece.values.items():
            if array[:, :kept].shape == shape:
                values[name] = array[:, :kept]
                continue
            if name not in values:
                values[name] = np.full(shape, False if name == "partial" else np.nan, array.dtype)
            values[name][cells] = array[:, :kept]
    if not sources:
        sources[TRADES] = {"close": np.full(shape, np.nan), "volume": np.full(shape, np.nan)}
    for values in sources.values():
        found = ~np.isnan(values["close"])
        values["partial"] = found & values["partial"] if "partial" in values else found & False
        values["whole"] = found & ~values["partial"]
    return sources


def _undo_splits(
    members: Sequence[Member], sources: Mapping[str, Arrays], days: Ints
) -> list[tuple[str, int]]:
    """Trades are as traded. Imported prices may be adjusted already, which their jump tells."""
    undone = []
    splits = [(k, *split) for k, member in enumerate(members) for split in member.splits.items()]
    for source, values in sources.items():
        for k, day, factor in splits:
            closes = values["close"][k]
            found = np.flatnonzero(~np.isnan(closes))
            at = np.searchsorted(days[found], day)
            if not 0 < at < len(found):
                continue
            jump = np.log(closes[found[at]] / closes[found[at - 1]])
            if source == TRADES or abs(jump + np.log(factor)) < abs(jump):
                for name in {"open", "close"} & values.keys():
                    values[name][k, : found[at]] /= factor
                values["volume"][k, : found[at]] *= factor
                undone.append((members[k].symbol, day))
    return undone


def _columns(values: Arrays, opening: Bools, rank: int, needs_volume: bool) -> Columns:
    """One source's returns and volumes. `opening` marks the rows that follow a break."""
    volumes, whole = values["volume"], values["whole"]
    priced = whole
    if needs_volume:  # where no bar has any, as with trades without sizes, none is stale
        priced = whole & ((volumes != 0) | ~(volumes > 0).any(axis=1, keepdims=True))
    ends = np.where(priced, values["close"], np.nan)
    returns = np.empty_like(ends)
    returns[:, :1] = np.nan
    np.divide(ends[:, 1:], ends[:, :-1], out=returns[:, 1:])
    if opening.any():
        opens = values["open"][:, opening] if "open" in values else np.nan
        returns[:, opening] = ends[:, opening] / opens
    np.log(returns, out=returns)
    returns *= 100
    return Columns(
        returns,
        np.where(whole & (volumes > 0), volumes, np.nan),
        values["partial"],
        basis=np.broadcast_to(rank, ends.shape),
        scales=np.broadcast_to(1.0, ends.shape),
    )


def _join(better: Columns, other: Columns) -> Columns:
    """Fill what the better source lacks from the other. No return spans the two.

    The other's volumes are multiplied by the median ratio over the last 20 bars that both have.
    With no such bar they keep their own basis.
    """
    kept = ~np.isnan(better.volumes)
    ratios = better.volumes / other.volumes
    overlap, scales, basis = ~np.isnan(ratios), other.scales.copy(), other.basis.copy()
    for k in np.flatnonzero(overlap.any(axis=1)):
        shared = overlap[k]
        latest = np.maximum(np.cumsum(shared) - 1, 0)
        medians = pl.Series(ratios[k, shared]).rolling_median(_OVERLAP_BARS, min_samples=1)
        scales[k], basis[k] = medians.to_numpy()[latest], better.basis[k, shared][latest]
    return Columns(
        returns=np.where(np.isnan(better.returns), other.returns, better.returns),
        volumes=np.where(kept, better.volumes, other.volumes * scales),
        partial=(better.partial | other.partial) & ~(better.whole | other.whole),
        basis=np.where(kept, better.basis, basis),
        scales=np.where(kept, better.scales, scales),
    )
