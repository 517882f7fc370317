"""The `Source` of any model of bars. It reads a group again only when a bar has changed."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from tickspill.core.bars.finishing import END_OF_TIME, Frontier
from tickspill.core.bars.grid import midnight
from tickspill.core.bars.series import Series, Window, series_of
from tickspill.core.errors import FitRefusedError
from tickspill.service.models.bar_model import BarOptions, BarOptionsT
from tickspill.service.plugins.jobs import Job, Source, Target, refusal
from tickspill.storage.bars.reading import GroupBars, read_changed_times
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.change_log import current_revision
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store


@dataclass(frozen=True)
class _Prepared:
    """A target's last job, and what it would take to change it."""

    target: Target
    outcome: Job | FitRefusedError
    revision: int
    frontiers: dict[str, Frontier]
    wake: int  # the watermark at which a bar finishes

    def outlasts(self, changes: Mapping[str, tuple[int, int]], watermark: int) -> bool:
        """Whether no bar has closed, and any new trades fall into bars that are still open."""
        for symbol in changes.keys() & self.target.symbols:
            (first, last), frontier = changes[symbol], self.frontiers.get(symbol)
            if frontier is None or first < frontier.settled or last >= frontier.wake:
                return False
        return watermark < self.wake


class BarSource(Source[BarOptionsT]):
    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._prepared: dict[str, _Prepared] = {}

    def _read(
        self, targets: Sequence[Target[BarOptionsT]], watermark: int
    ) -> list[Job | FitRefusedError]:
        with self._store.reading() as cursor:
            # Taken before the refresh, so that a trade stored meanwhile counts as new next time.
            revision = current_revision(cursor)
            changes_after = cache(partial(read_changed_times, cursor))
            stale = []
            for target in targets:
                known = self._last(target)
                if known and known.outlasts(changes_after(known.revision), watermark):
                    self._prepared[target.name] = replace(known, revision=revision)
                else:
                    stale.append(target)
        if stale:
            refresh_bars(self._store, sorted({name for target in stale for name in target.symbols}))
            with self._store.reading() as cursor:
                for target in stale:
                    self._prepared[target.name] = self._prepare(cursor, target, revision, watermark)
        return [self._prepared[target.name].outcome for target in targets]

    def next_change(self, target: Target, watermark: int) -> int | None:
        if self._last(target) is None:
            self.prepare([target], watermark)
        known = self._last(target)
        return known.wake if known and known.wake != END_OF_TIME else None

    def _forget(self, name: str) -> None:
        self._prepared.pop(name, None)

    def open_group(self, cursor: Cursor, target: Target, watermark: int) -> GroupBars:
        return GroupBars(cursor, target.symbols, target.options.bar, watermark)

    @abstractmethod
    def job_of(
        self, cursor: Cursor, group: GroupBars, target: Target[BarOptionsT], window: Window
    ) -> Job:
        """The model's job for these bars, or raise `FitRefusedError`."""

    def _prepare(self, cursor: Cursor, target: Target, revision: int, watermark: int) -> _Prepared:
        group = None
        outcome: Job | FitRefusedError
        try:
            group = self.open_group(cursor, target, watermark)
            outcome = self.job_of(cursor, group, target, window_of(target))
        except FitRefusedError as error:
            outcome = refusal(error)
        if group is None:
            return _Prepared(target, outcome, revision, {}, END_OF_TIME)
        return _Prepared(target, outcome, revision, group.frontiers, _wake(group))

    def _last(self, target: Target) -> _Prepared | None:
        known = self._prepared.get(target.name)
        return known if known and known.target == target else None


def window_of(target: Target[BarOptionsT]) -> Window:
    options = target.options
    return Window.between(options.first, options.last, options.window)


def splits_of(options: BarOptions, symbols: Collection[str]) -> dict[str, dict[int, float]]:
    """Each symbol's split factors, by day."""
    splits: dict[str, dict[int, float]] = {}
    for split in options.splits:
        if split.symbol not in symbols:
            raise FitRefusedError(f"`splits` names {split.symbol}, which is not in this group")
        splits.setdefault(split.symbol, {})[midnight(split.date)] = split.factor
    return splits


def series_in(group: GroupBars, target: Target[BarOptionsT], window: Window) -> Series:
    options = target.options
    panel, rows = group.panel(window, options.detrend, splits_of(options, target.symbols))
    return series_of(panel, rows, options.detrend)


def _wake(group: GroupBars) -> int:
    """A peer's symbol moves on when its bars arrive, not with this store's watermark."""
    own = (name for name, extent in group.extents.items() if extent.peer_through is None)
    return min((group.frontiers[name].wake for name in own), default=END_OF_TIME)
