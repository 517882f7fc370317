"""From stored trades to lead–lag jobs, reading only what has changed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, count
from pathlib import Path

import polars as pl

from tickspill.core.bars.finishing import END_OF_TIME
from tickspill.core.bars.grid import grid_around, midnight, spell
from tickspill.core.bars.size import DAILY
from tickspill.core.errors import FitRefusedError, TickspillError
from tickspill.core.trades import DAY, SECOND
from tickspill.service.models.lead_lag.cell_cache import CellCache, Reader
from tickspill.service.models.lead_lag.job import LeadLagJob, make_job
from tickspill.service.models.lead_lag.plugin import LeadLagOptions
from tickspill.service.models.lead_lag.snapshot import Snapshot
from tickspill.service.models.lead_lag.window import Window, find_window
from tickspill.service.plugins.jobs import Job, Source, Target, job_or_refusal, refusal
from tickspill.service.presentation.formatting import listed
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.symbols import unknown_symbol
from tickspill.storage.trades.reading import hours_between

_APART = "\0"  # the parts of the name of a group's pair


@dataclass(frozen=True)
class _Saved:
    """What a target's file was made from."""

    path: Path
    target: Target
    calendars: Mapping[str, str]
    revision: int
    floor: int | None


class LeadLagSource(Source[LeadLagOptions]):
    """Between fits, a pair's sums are on disk alone.

    Each pair of a group has its own window and venue, so it gets the fit that it would alone.
    """

    has_past = True

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._saved: dict[str, _Saved] = {}
        self._numbers = count()

    def _read(self, targets: Sequence[Target], watermark: int) -> list[Job | FitRefusedError]:
        groups = [_pairs_of(target) for target in targets]
        pairs = [pair for group in groups for pair in group]
        with self._store.reading() as cursor:
            snapshot = Snapshot(cursor, self._store.data_dir)
            self._drop_outdated(pairs, snapshot)
            hours = snapshot.survey(pairs, [self._floor(pair) for pair in pairs])
            jobs = (self._job(*each, snapshot) for each in zip(pairs, hours, strict=True))
            found = [{pair.symbols: next(jobs) for pair in group} for group in groups]
        return [
            _unknown(target, snapshot) or job_or_refusal(_joined, own)
            for target, own in zip(targets, found, strict=True)
        ]

    def _forget(self, name: str) -> None:
        for key in [key for key in self._saved if name in (key, key.partition(_APART)[0])]:
            self._saved.pop(key).path.unlink(missing_ok=True)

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
    ) -> LeadLagJob | FitRefusedError:
        if unknown := _unknown(target, snapshot):
            return unknown
        options, (start, stop) = target.options, _span_of(target, snapshot.calendars)
        stop, length = min(stop, self._until), 0 if options.first else options.window * SECOND
        chosen = [hours_between(own, start, stop) for own in hours]
        for symbol, own, inside in zip(target.symbols, hours, chosen, strict=True):
            if own.height and not inside.height:
                first, last = spell(own["first"][0]), spell(own["last"][-1])
                return FitRefusedError(
                    f"{symbol} has no trades in that time: they run from {first} to {last}"
                )

        def read(symbols: Sequence[str], first: int, last: int) -> Mapping[str, pl.DataFrame]:
            return snapshot.read(symbols, max(first, start), min(last, stop))

        try:
            window = find_window(target.symbols, chosen, round(length))
            return make_job(target.symbols, self._update(target, window, snapshot, read))
        except StoreUnavailableError:
            raise
        except TickspillError as error:
            return refusal(error)

    def _update(
        self, target: Target, window: Window, snapshot: Snapshot, read: Reader
    ) -> CellCache:
        calendars = {symbol: snapshot.calendars[symbol] for symbol in target.symbols}
        cache = CellCache(calendars, target.options, window)
        if saved := self._saved.get(target.name):
            cache.load(saved.path)
            cache.forget(snapshot.changes(target.symbols, saved.revision))
        cache.fill(read)
        self._forget(target.name)
        path = self.scratch / f"{next(self._numbers)}.npz"
        self._saved[target.name] = _Saved(path, target, calendars, snapshot.revision, window.floor)
        try:
            cache.save(path)
        except OSError:
            self._forget(target.name)
            raise
        return cache


def _pairs_of(target: Target[LeadLagOptions]) -> list[Target]:
    """The target itself, unless it has more than two symbols. A reference is the first of them."""
    if len(target.symbols) <= 2:
        return [target]
    first, *others = target.symbols
    pairs = combinations(target.symbols, 2)
    return [
        replace(target, name=_APART.join([target.name, *pair]), symbols=pair)
        for pair in ([(first, other) for other in others] if target.options.reference else pairs)
    ]


def _joined(outcomes: Mapping[tuple[str, ...], LeadLagJob | FitRefusedError]) -> LeadLagJob:
    """One job for all the pairs that have one. It has a shared venue only if each of them has."""
    jobs = {pair: job for pair, job in outcomes.items() if isinstance(job, LeadLagJob)}
    first = next(iter((jobs or outcomes).values()))
    if isinstance(first, FitRefusedError):
        raise first
    if len(outcomes) == 1:
        return first
    notes, warnings = defaultdict(list), []
    for pair, job in outcomes.items():
        if isinstance(job, FitRefusedError):
            warnings.append(f"{' and '.join(pair)} are not compared: {job}.")
        else:
            for note in job.warnings:
                notes[note].append("/".join(pair))
    venues, shared = [job.shared_venue for job in jobs.values() if job.shared_venue], None
    if len(venues) == len(jobs):
        shared = ", ".join(sorted({name for name, _ in venues})), min(share for _, share in venues)
    return replace(
        first,
        blocks={names: sums for job in jobs.values() for names, sums in job.blocks.items()},
        warnings=(*(f"{listed(pairs)}: {note}" for note, pairs in notes.items()), *warnings),
        shared_venue=shared,
    )


def _unknown(target: Target, snapshot: Snapshot) -> FitRefusedError | None:
    unknown = [symbol for symbol in target.symbols if symbol not in snapshot.calendars]
    return unknown_symbol(unknown[0], snapshot.calendars) if unknown else None


def _span_of(target: Target[LeadLagOptions], calendars: Mapping[str, str]) -> tuple[int, int]:
    """The times [start, stop) of the sessions from `from` to `to`, in any symbol's market."""
    options, starts, stops = target.options, [], []
    for calendar in {calendars[symbol] for symbol in target.symbols}:
        if options.first:
            grid = grid_around([calendar], DAILY, day := midnight(options.first))
            starts.append(int(grid.starts[grid.days >= day].min(initial=day + 20 * DAY)))
        if options.last:
            grid = grid_around([calendar], DAILY, day := midnight(options.last))
            stops.append(int(grid.ends[grid.days <= day].max(initial=day - 20 * DAY)))
    return min(starts, default=-END_OF_TIME), max(stops, default=END_OF_TIME)
