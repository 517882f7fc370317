"""From stored trades to lead–lag jobs, reading only what has changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import polars as pl

from tickspill.core.errors import FitRefusedError, TickspillError
from tickspill.core.trades import SECOND
from tickspill.service.models.lead_lag.cell_cache import CellCache
from tickspill.service.models.lead_lag.job import make_job
from tickspill.service.models.lead_lag.plugin import LeadLagOptions
from tickspill.service.models.lead_lag.snapshot import Snapshot
from tickspill.service.models.lead_lag.window import Window, find_window
from tickspill.service.plugins.jobs import Job, Source, Target, refusal
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.symbols import unknown_symbol


@dataclass(frozen=True)
class _Saved:
    """What a target's file was made from."""

    path: Path
    target: Target
    calendars: Mapping[str, str]
    revision: int
    floor: int | None


class LeadLagSource(Source[LeadLagOptions]):
    """Between fits, a target's sums are on disk alone."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._saved: dict[str, _Saved] = {}
        self._numbers = count()

    def _read(self, targets: Sequence[Target], watermark: int) -> list[Job | FitRefusedError]:
        with self._store.reading() as cursor:
            snapshot = Snapshot(cursor, self._store.data_dir)
            self._drop_outdated(targets, snapshot)
            hours = snapshot.survey(targets, [self._floor(target) for target in targets])
            return [self._job(*each, snapshot) for each in zip(targets, hours, strict=True)]

    def _forget(self, name: str) -> None:
        if saved := self._saved.pop(name, None):
            saved.path.unlink(missing_ok=True)

    def _floor(self, target: Target) -> int | None:
        saved = self._saved.get(target.name)
        return saved.floor if saved else None

    def _drop_outdated(self, targets: Sequence[Target], snapshot: Snapshot) -> None:
        for target in targets:
            if (saved := self._saved.get(target.name)) and (
                saved.target != target
                or not saved.calendars.items() <= snapshot.calendars.items()
                or not snapshot.corrected(saved.revision).isdisjoint(target.symbols)
            ):
                self._forget(target.name)

    def _job(
        self, target: Target, hours: Sequence[pl.DataFrame], snapshot: Snapshot
    ) -> Job | FitRefusedError:
        for symbol in target.symbols:
            if symbol not in snapshot.calendars:
                return unknown_symbol(symbol, snapshot.calendars)
        length = round(target.options.window * SECOND)
        try:
            window = find_window(target.symbols, hours, length)
            return make_job(target.symbols, self._update(target, window, snapshot))
        except StoreUnavailableError:
            raise
        except TickspillError as error:
            return refusal(error)

    def _update(self, target: Target, window: Window, snapshot: Snapshot) -> CellCache:
        calendars = {symbol: snapshot.calendars[symbol] for symbol in target.symbols}
        cache = CellCache(calendars, target.options, window)
        if saved := self._saved.get(target.name):
            cache.load(saved.path)
            cache.forget(snapshot.changes(target.symbols, saved.revision))
        cache.fill(snapshot.read)
        self._forget(target.name)
        path = self.scratch / f"{next(self._numbers)}.npz"
        self._saved[target.name] = _Saved(path, target, calendars, snapshot.revision, window.floor)
        try:
            cache.save(path)
        except OSError:
            self._forget(target.name)
            raise
        return cache
