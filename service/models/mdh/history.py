"""Fits a group over past windows, so that its spillovers have a history."""

import argparse
import logging
from collections import Counter
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np
from rich.console import Console
from rich.progress import track

from tickspill.core.bars.grid import midnight
from tickspill.core.bars.series import Window
from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.errors import FitRefusedError, TickspillError
from tickspill.core.text import printable
from tickspill.core.trades import DAY, MINUTE
from tickspill.service.access.session import Session
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.models.bar_source import window_of
from tickspill.service.models.mdh.job import MdhJob, MdhSource
from tickspill.service.plugins.jobs import Target
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.db.store import Store
from tickspill.storage.fits.record import FitRecord

log = logging.getLogger(__name__)

_FITS_PER_COMMIT = 25
# If the history is too short for one full window, growing windows start from this many bars.
_SHORTEST_WINDOW = 250
_MONDAY = 4 * DAY


def backfill(session: Session, target: Target, args: argparse.Namespace) -> None:
    watermark = session.ask(StoreOwner.watermark)
    ends = session.call(window_ends, target, watermark, args.every, args.first, args.last)
    if len(ends) > args.fits:
        log.info("fitting the latest %d of %d windows; --fits sets this", args.fits, len(ends))
    outcomes, reason = _fit_windows(session, target, ends[-args.fits :], watermark)
    if not outcomes["fitted"]:
        raise TickspillError(f"no window of {target.name} could be fitted. The last: {reason}")
    counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
    print(printable(f"{target.name}: {outcomes.total()} windows: {counts}"))
    if reason:
        log.warning("the last window that failed: %s", reason)


def _fit_windows(
    session: Session, target: Target, ends: list[int], watermark: int
) -> tuple[Counter[str], str | None]:
    """Oldest first, each warm from the one before. Count the outcomes, and give the last fault."""
    outcomes: Counter[str] = Counter()
    records: list[FitRecord] = []
    state = reason = None
    console = Console(stderr=True)
    for end in track(ends, "Fitting", console=console, disable=not console.is_terminal):
        read = partial(session.call, past_job, target, watermark, end)
        record, fitted = session.fit(target, state, read)
        if fitted is None or record.status != "ok":
            outcomes[record.status.replace("_", " ")] += 1
            reason = record.reason
            continue
        outcomes["fitted"] += 1
        state = fitted.state
        records.append(record)
        if len(records) == _FITS_PER_COMMIT:
            session.record(records, history=True)
            records = []
    session.record(records, history=True)
    return outcomes, reason


def window_ends(
    store: Store,
    target: Target,
    watermark: int,
    every: int | None,
    first: date | None,
    last: date | None,
) -> list[int]:
    """The last bar's time in each period. Periods are fixed, so a second run finds the same."""
    options = target.options
    if every is None:
        every = 7 * DAY if options.bar == DAILY else 12 * bar_minutes(options.bar) * MINUTE
    refresh_bars(store, target.symbols)
    whole = Window.between(options.first, last or options.last)
    panel, rows = MdhSource(store).open_group(target, watermark).panel(whole, "trailing", {})
    observed = np.flatnonzero(panel.observed[rows].any(axis=1))
    ends = observed[observed >= options.window - 1] if options.window else observed[:0]
    if not len(ends):
        ends = observed[observed >= _SHORTEST_WINDOW - 1]
    if not len(ends):
        raise FitRefusedError(
            f"{target.name} has {len(observed)} {options.bar} bars, too few for a history: "
            "import more, or give a shorter --window"
        )
    ends = ends[panel.days[rows][ends] >= midnight(first or date.min)]
    if not len(ends):
        raise FitRefusedError(f"{target.name} has no bars from {first} on")
    times = panel.times[rows][ends]
    periods = (times - _MONDAY) // every
    return [int(time) for time in times[np.diff(periods, append=periods[-1] + 1) != 0]]


def past_job(store: Store, target: Target, watermark: int, end: int) -> MdhJob:
    """The target's window as it stood when the bar at time `end` was the latest."""
    with store.reading() as cursor:
        source, window = MdhSource(store), replace(window_of(target), last_time=end)
        return source.job_of(cursor, source.open_group(target, watermark), target, window)
