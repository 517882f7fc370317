"""Scans for the scheduler. One is read again only when a finished bar has changed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from tickspill.core.bars.finishing import END_OF_TIME
from tickspill.core.errors import FitRefusedError
from tickspill.service.models.leads.job import LeadsJob
from tickspill.service.models.leads.market import read_market
from tickspill.service.models.leads.plugin import ScanOptions
from tickspill.service.models.leads.scan import Scope, read_scan
from tickspill.service.plugins.jobs import Job, Source, Target, job_or_refusal
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.bars.volumes import Changes, read_volume_changes
from tickspill.storage.db.store import Store


@dataclass(frozen=True)
class _Read:
    target: Target
    scope: Scope
    changes: Changes
    job: LeadsJob


class ScanSource(Source[ScanOptions]):
    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._last: dict[str, _Read] = {}
        self._wakes: dict[str, int] = {}

    def _read(self, targets: Sequence[Target], watermark: int) -> list[Job | FitRefusedError]:
        return [job_or_refusal(self._job, target, watermark) for target in targets]

    def _forget(self, name: str) -> None:
        self._last.pop(name, None)
        self._wakes.pop(name, None)

    def next_change(self, target: Target, watermark: int) -> int | None:
        wake = self._wakes.get(target.name, END_OF_TIME)
        return None if wake == END_OF_TIME else wake

    def _job(self, target: Target[ScanOptions], watermark: int) -> LeadsJob:
        options, known = target.options, self._last.get(target.name)
        self._forget(target.name)
        refresh_bars(self._store, target.symbols or None)
        with self._store.reading() as cursor:
            scope = Scope.read(cursor, target.symbols, options, watermark)
            self._wakes[target.name] = scope.wake
            changes = read_volume_changes(cursor, known.changes if known else None)
            spared = changes.only_trades and changes.earliest >= max(scope.finished, default=0)
            if spared and known and (known.target, known.scope) == (target, scope):
                job = known.job
            else:
                job = read_scan(cursor, scope, options, watermark)
        self._last[target.name] = _Read(target, scope, changes, job)
        if target.symbols or options.market:
            market = read_market(self._store, job.symbols, options.bar, job.times, options.market)
            job = replace(job, market=market)
        return job
