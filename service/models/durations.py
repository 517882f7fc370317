"""From stored trades to duration jobs, reading only what has changed."""

import hashlib
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import cast

import numpy as np
import polars as pl

from tickspill.core.durations.events import NEVER, EventRules
from tickspill.core.errors import FitRefusedError, TickspillError
from tickspill.core.trades import MINUTE, SECOND
from tickspill.service.models.base import Job, Target
from tickspill.service.models.duration_job import DurationJob
from tickspill.service.models.duration_options import DurationOptions
from tickspill.service.models.duration_tape import LEAD_IN, Tape
from tickspill.storage.frames import Cursor
from tickspill.storage.spans import current_revision
from tickspill.storage.store import Store, StoreUnavailableError
from tickspill.storage.symbols import read_calendars, unknown_symbol
from tickspill.storage.trade_reads import earliest_changes, read_hours, scan_trades


class DurationSource:
    """The `JobSource` of the duration model. It keeps a `Tape` on disk for each symbol."""

    def __init__(self, store: Store, scratch: Path) -> None:
        self._store, self._scratch = store, scratch
        self._tapes: dict[str, Tape] = {}
        self._numbers = count()

    def prepare(self, targets: Sequence[Target], horizon: int) -> list[Job | FitRefusedError]:
        try:
            with self._store.reading() as cursor:
                calendars = read_calendars(cursor)
                tapes = {
                    target.name: self._tape(target, calendars[target.symbols[0]])
                    for target in targets
                    if target.symbols[0] in calendars
                }
                failures = self._update(cursor, list(tapes.values()))
            return [
                failures.get(tape) or _job(target, tape)
                if (tape := tapes.get(target.name))
                else unknown_symbol(target.symbols[0], calendars)
                for target in targets
            ]
        except OSError as error:
            for target in targets:
                if tape := self._tapes.get(target.name):
                    tape.revision = None
            cause = error.strerror or error
            raise StoreUnavailableError(
                f"cannot keep events in {self._scratch}: {cause}"
            ) from error

    def next_change(self, target: Target, horizon: int) -> int | None:
        return None

    def _tape(self, target: Target, calendar: str) -> Tape:
        options = cast(DurationOptions, target.options)
        wanted = target.symbols[0], calendar, event_rules(options), options.window
        tape = self._tapes.get(target.name)
        if tape is None or (tape.symbol, tape.calendar, tape.rules, tape.size) != wanted:
            if tape is not None:
                tape.delete()
            tape = self._tapes[target.name] = Tape(
                self._scratch / str(next(self._numbers)), *wanted
            )
        return tape

    def _update(self, cursor: Cursor, tapes: Sequence[Tape]) -> dict[Tape, FitRefusedError]:
        """Bring the tapes up to this snapshot. Return the errors of those that could not be."""
        filled = [tape for tape in tapes if tape.revision is not None]
        changes = earliest_changes(
            cursor,
            [tape.symbol for tape in filled],
            [tape.revision or 0 for tape in filled],
            [tape.start - tape.rules.margin for tape in filled],
        )
        empty = [tape for tape in tapes if tape.revision is None]
        starts = {}
        for position, change in changes.items():
            tape = filled[position]
            tape.revision = None
            if (resume := tape.rewind(change)) is None:
                empty.append(tape)
            else:
                starts[tape] = resume

        # A first guess is the fewest trades that could do. It shows how many more are needed.
        wanted = {tape: tape.size + 2 * LEAD_IN for tape in empty}
        failures: dict[Tape, FitRefusedError] = {}
        while starts := starts | _reset(cursor, wanted):
            failures |= self._read(cursor, starts)
            short = [tape for tape in starts if tape not in failures and not tape.covers_window()]
            wanted = {tape: max(tape.trades_wanted(), 2 * wanted.get(tape, 0)) for tape in short}
            starts = {}

        revision = current_revision(cursor)
        for tape in tapes:
            if tape not in failures:
                tape.trim()
                tape.revision = revision
        return failures

    def _read(self, cursor: Cursor, starts: Mapping[Tape, int]) -> dict[Tape, FitRefusedError]:
        tapes, failures = list(starts), {}
        symbols, margin = [tape.symbol for tape in tapes], max(tape.rules.margin for tape in tapes)
        for stretch in scan_trades(
            cursor, self._store.data_dir, symbols, [*starts.values()], margin
        ):
            tape = tapes[stretch.request]
            try:
                if isinstance(stretch.trades, TickspillError):
                    raise stretch.trades
                tape.extend(stretch.trades, stretch.start, stretch.stop)
            except TickspillError as error:
                failures[tape] = FitRefusedError(f"{tape.symbol}: {error}")
        return failures


def event_rules(options: DurationOptions) -> EventRules:
    return EventRules(
        clean=options.cleaning == "standard",
        every_trade=options.events == "trades",
        threshold=options.threshold,
        max_gap=round(options.max_gap * SECOND),
        merge_within=round(options.merge_within * SECOND),
    )


def _reset(cursor: Cursor, wanted: Mapping[Tape, int]) -> dict[Tape, int]:
    """Empty each tape, to take about that many of its latest trades. Return their starts."""
    if not wanted:
        return {}
    hours = read_hours(cursor, [tape.symbol for tape in wanted], [NEVER] * len(wanted))
    for request, (tape, trades) in enumerate(wanted.items()):
        own = hours.filter(pl.col("request") == request)
        spare = own["trades"].cum_sum(reverse=True).to_numpy() - trades
        if not tape.size or not (spare > 0).any():
            tape.reset(NEVER)
            continue
        hour = int(np.count_nonzero(spare > 0)) - 1
        first, last, held = own.select("first", "last", "trades").row(hour)
        tape.reset((first + (last - first) * int(spare[hour]) // held) // MINUTE * MINUTE)
    return {tape: tape.start for tape in wanted}


def _job(target: Target, tape: Tape) -> Job | FitRefusedError:
    try:
        window = tape.window()
    except FitRefusedError as error:
        return FitRefusedError(f"{tape.symbol}: {error}")
    digest = hashlib.sha256(window.records.view(np.uint8).data)
    digest.update(tape.calendar.encode())
    return DurationJob(
        tape.symbol, cast(DurationOptions, target.options), window, digest.hexdigest()
    )
