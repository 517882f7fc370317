"""The `Source` of any model of bars. It makes a job again only when a finished bar has changed."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache, partial
from typing import Any

import numpy as np

from tickspill.core.bars.finishing import END_OF_TIME, Frontier
from tickspill.core.bars.grid import midnight
from tickspill.core.bars.panel import Panel
from tickspill.core.bars.series import Series, Window, series_of
from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import DAY, MINUTE
from tickspill.service.models.bar_model import BarOptionsT, WindowOptions
from tickspill.service.plugins.jobs import Job, Source, Target, last_in_each, refusal
from tickspill.service.presentation.formatting import counted, listed
from tickspill.storage.bars.live import live_bars
from tickspill.storage.bars.reading import GroupBars, read_changed_times
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.change_log import current_revision
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import read_calendars

# With the watermark held up, a market stops waiting for a silent symbol after this long.
_PATIENCE = 30 * MINUTE
_MOST = 0.8  # of a market's symbols
MOST_NOTES = 5
# If the history is too short for one full window, growing windows start from this many bars.
_SHORTEST_WINDOW = 250
_WITNESSES = 10

Changes = Mapping[str, tuple[int, int]]  # each changed symbol's first and last changed time


@dataclass
class _Prepared:
    """A target's last job, and what it would take to change it."""

    target: Target
    outcome: Job | FitRefusedError
    revision: int
    frontiers: dict[str, Frontier]
    wake: int  # the watermark at which a bar finishes
    passed: set[str] = field(default_factory=set)  # the symbols that have finished one since
    worked_ahead: bool = False


class BarSource(Source[BarOptionsT]):
    reads_market = False  # whether another symbol's import or correction may change a job
    reads_ahead = False  # whether to do most of a new bar's work before it has finished

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._prepared: dict[str, _Prepared] = {}
        self._upheavals = 0

    def open_group(self, target: Target[BarOptionsT], watermark: int) -> GroupBars:
        return GroupBars(self._store, target.symbols, target.options.bar, watermark)

    @abstractmethod
    def job_of(
        self, cursor: Cursor, group: GroupBars, target: Target[BarOptionsT], window: Window
    ) -> Job:
        """The model's job for these bars, or raise `FitRefusedError`."""

    def next_change(self, target: Target, watermark: int) -> int | None:
        if self._last(target) is None:
            self.prepare([target], watermark)
        known = self._last(target)
        return known.wake if known and known.wake != END_OF_TIME else None

    def window_ends(
        self,
        target: Target[BarOptionsT],
        watermark: int,
        every: int | None,
        first: date | None,
        last: date | None,
    ) -> list[int]:
        """The time of the last bar in each period, once there are bars enough for a window."""
        options = target.options
        refresh_bars(self._store, target.symbols or None)
        whole = Window.between(options.first, last or options.last)
        panel = self._calendar_of_bars(self.open_group(target, watermark), whole)
        observed = np.flatnonzero(panel.observed.any(axis=1))
        ends = observed[observed >= options.window - 1] if options.window else observed[:0]
        if not len(ends):
            ends = observed[observed >= _SHORTEST_WINDOW - 1]
        if not len(ends):
            raise FitRefusedError(
                f"{target.name} has {len(observed)} {options.bar} bars, too few for a history: it "
                f"needs {min(options.window or _SHORTEST_WINDOW, _SHORTEST_WINDOW)}. "
                "Import more, or give a shorter --window"
            )
        ends = ends[panel.days[ends] >= midnight(first or date.min)]
        if not len(ends):
            raise FitRefusedError(f"{target.name} has no bars from {first} on")
        usual = 7 * DAY if options.bar == DAILY else self._intraday_step(options.bar)
        return last_in_each(panel.times[ends], every or usual)

    def past_job(self, target: Target[BarOptionsT], watermark: int, end: int) -> Job:
        window = replace(window_of(target), last_time=end)
        with self._store.reading() as cursor:
            return self.job_of(cursor, self.open_group(target, watermark), target, window)

    def _calendar_of_bars(self, group: GroupBars, window: Window) -> Panel:
        """A panel of the window alone, which shows when the group has bars."""
        panel, rows = group.panel(window, "trailing", {})
        return panel.take(rows)

    def _intraday_step(self, bar: str) -> int:
        return 12 * bar_minutes(bar) * MINUTE

    def _read(
        self, targets: Sequence[Target[BarOptionsT]], watermark: int
    ) -> list[Job | FitRefusedError]:
        if self.reads_market:
            with live_bars(self._store) as (live, _):
                if live.upheavals != self._upheavals:
                    self._prepared.clear()
                self._upheavals = live.upheavals
        with self._store.reading() as cursor:
            # Taken before the refresh, so that a trade stored meanwhile counts as new next time.
            revision = current_revision(cursor)
            changes_after = cache(partial(read_changed_times, cursor))
            stale = []
            for target in targets:
                known = self._last(target)
                if (
                    known
                    and watermark < known.wake
                    and self._outlasts(known, changes_after(known.revision), watermark)
                ):
                    known.revision = revision
                else:
                    stale.append(target)
        for target in targets:
            if target not in stale:
                self._work_ahead(self._prepared[target.name])
        if stale:
            self._refresh(stale, watermark)
            with self._store.reading() as cursor:
                for target in stale:
                    self._prepared[target.name] = self._prepare(cursor, target, revision, watermark)
        return [self._prepared[target.name].outcome for target in targets]

    def _outlasts(self, known: _Prepared, changes: Changes, watermark: int) -> bool:
        """Whether all the new trades fall into bars that are still open."""
        for symbol in changes.keys() & known.target.symbols:
            (first, last), frontier = changes[symbol], known.frontiers.get(symbol)
            if frontier is None or first < frontier.settled or last >= frontier.wake:
                return False
        return True

    def _refresh(self, targets: Sequence[Target], watermark: int) -> None:
        named = sorted({name for target in targets for name in target.symbols})
        # A first job is made from every trade, as a command's would be.
        live = self.reads_ahead and all(map(self._last, targets))
        symbols = named if all(target.symbols for target in targets) else None
        refresh_bars(self._store, symbols, watermark=watermark if live else None)

    def _work_ahead(self, known: _Prepared) -> None:
        """While a market's last symbols are awaited, build the minute bars of the others."""
        most = len(known.passed) > _MOST * len(known.frontiers)
        if self.reads_ahead and most and not known.worked_ahead:
            refresh_bars(self._store, sorted(known.passed))
            known.worked_ahead = True

    def _forget(self, name: str) -> None:
        self._prepared.pop(name, None)

    def _prepare(self, cursor: Cursor, target: Target, revision: int, watermark: int) -> _Prepared:
        group = None
        outcome: Job | FitRefusedError
        try:
            group = self.open_group(target, watermark)
            outcome = self.job_of(cursor, group, target, window_of(target))
        except FitRefusedError as error:
            outcome = refusal(error)
        if group is None:
            return _Prepared(target, outcome, revision, {}, END_OF_TIME)
        return _Prepared(target, outcome, revision, group.frontiers, _wake(group))

    def _last(self, target: Target) -> _Prepared | None:
        known = self._prepared.get(target.name)
        return known if known and known.target == target else None


class MarketSource(BarSource[BarOptionsT]):
    """For a model of `WholeMarketOptions`. A symbol with no bars costs only itself.

    The group that `job_of` gets has `notes` on the symbols that were left out.
    """

    reads_market = True
    subject = "a fit"  # what needs two symbols, in a refusal
    fewest_symbols = 2
    late_trades_wait = 0  # for the next bar, or this long, so that a trickle causes few refits

    def open_group(self, target: Target, watermark: int) -> GroupBars:
        """With none named, the symbols of one calendar: by default, that which has the most."""
        options, named = target.options, target.symbols
        markets: dict[str, list[str]] = defaultdict(list)
        with self._store.reading() as cursor:
            for symbol, calendar in read_calendars(cursor).items():
                markets[calendar].append(symbol)
        candidates = [named] if named else [*markets.values()]
        if options.calendar and not named:
            candidates = [markets[options.calendar]]
        if not any(candidates):
            kind = f" with the calendar {options.calendar}" if options.calendar else ""
            raise FitRefusedError(f"the store has no symbols{kind}: import or stream some first")
        groups = [GroupBars(self._store, symbols, options.bar, watermark) for symbols in candidates]
        whole, lacking = max(
            ((group, _without_bars(group)) for group in groups),
            key=lambda pair: len(pair[0].calendars) - len(pair[1]),
        )
        group = whole.among([name for name in whole.calendars if name not in lacking])
        notes = list(lacking.values())[:1]
        if len(lacking) > 1:
            notes = [f"Left out: {listed(list(lacking))}. For example, {notes[0]}"]
        if len(group.calendars) < self.fewest_symbols:
            found = f"only {next(iter(group.calendars))} has" if group.calendars else "none has"
            needed = "two symbols of one calendar" if self.fewest_symbols > 1 else "a symbol"
            problem = f"{self.subject} needs {needed} with {options.bar} bars, and {found} any"
            raise FitRefusedError(". ".join([problem, *notes]))
        notes = [f"{note}." for note in notes]
        if others := [other for other in groups if other is not whole]:
            count = sum(len(other.calendars) for other in others)
            codes = sorted({code for other in others for code in other.calendars.values()})
            notes.append(
                f"The fit keeps to the calendar {next(iter(group.calendars.values()))}, and leaves "
                f"out {counted(count, 'symbol')} of {listed(codes)}. Choose another with "
                "`calendar` or --calendar."
            )
        group.notes = tuple(notes)
        return group

    def _calendar_of_bars(self, group: GroupBars, window: Window) -> Panel:
        """The symbols that reach furthest back and forward stand for the whole market."""
        days = {symbol: group.stored_days(symbol) for symbol in group.calendars}
        oldest = sorted(days, key=lambda symbol: days[symbol][0])[:_WITNESSES]
        newest = sorted(days, key=lambda symbol: -days[symbol][1])[:_WITNESSES]
        return group.among(sorted({*oldest, *newest})).recent(window)

    def _intraday_step(self, bar: str) -> int:
        return DAY

    def _outlasts(self, known: _Prepared, changes: Changes, watermark: int) -> bool:
        """Some symbol is always a bar ahead, so the market waits for the last of them."""
        frontiers = known.frontiers
        edge = min((frontier.finished_before for frontier in frontiers.values()), default=None)
        late = edge is None and bool(changes)  # the first trades may be among them
        for symbol in changes.keys() & frontiers.keys():
            (first, last), frontier = changes[symbol], frontiers[symbol]
            if last - _PATIENCE >= frontier.wake:  # also true of a peer's bars
                return False
            late |= first < min(frontier.settled, edge or 0)
            if last >= frontier.wake:
                known.passed.add(symbol)
        if late:
            known.wake = min(known.wake, watermark + self.late_trades_wait)
        awaited = {name for name, frontier in frontiers.items() if frontier.finished_before == edge}
        return watermark < known.wake and not (awaited and awaited <= known.passed)


def _without_bars(group: GroupBars) -> dict[str, str]:
    reasons = {}
    for symbol in group.calendars:
        try:
            group.stored_days(symbol)
        except FitRefusedError as error:
            reasons[symbol] = str(error)
    return reasons


def window_of(target: Target[BarOptionsT]) -> Window:
    options = target.options
    return Window.between(options.first, options.last, options.window)


def splits_of(options: WindowOptions, symbols: Collection[str]) -> dict[str, dict[int, float]]:
    """Each symbol's split factors, by day."""
    splits: dict[str, dict[int, float]] = {}
    for split in options.splits:
        if split.symbol not in symbols:
            raise FitRefusedError(f"`splits` names {split.symbol}, which is not in this group")
        splits.setdefault(split.symbol, {})[midnight(split.date)] = split.factor
    return splits


def series_in(group: GroupBars, target: Target[Any], window: Window) -> Series:
    options = target.options
    panel, rows = group.panel(window, options.detrend, splits_of(options, target.symbols))
    return series_of(panel, rows, options.detrend)


def first_notes(notes: Iterable[str]) -> list[str]:
    """A few of a whole market's notes on single symbols."""
    kept = list(dict.fromkeys(notes))
    if len(kept) > MOST_NOTES + 1:
        kept[MOST_NOTES:] = [
            "There are more such notes on single symbols. Fit a few to see theirs."
        ]
    return kept


def _wake(group: GroupBars) -> int:
    """A peer's symbol moves on when its bars arrive, not with this store's watermark."""
    own = (name for name, extent in group.extents.items() if extent.peer_through is None)
    return min((group.frontiers[name].wake for name in own), default=END_OF_TIME)
