"""`tickspill history`: fits a model over past windows, so that its estimates have a history."""

import argparse
import logging
from collections import Counter
from contextlib import closing
from datetime import date
from functools import partial
from typing import TYPE_CHECKING

from tickspill.core.errors import TickspillError
from tickspill.core.text import printable
from tickspill.service.cli.arguments import Commands, add_command, add_dates, count
from tickspill.service.cli.fitting import add_model_choice, as_json, target_of
from tickspill.service.plugins.loader import models

if TYPE_CHECKING:
    from tickspill.service.access.session import Session
    from tickspill.service.access.store_owner import StoreOwner
    from tickspill.service.plugins.jobs import Job, Target
    from tickspill.storage.db.store import Store

log = logging.getLogger(__name__)

_FITS_PER_COMMIT = 25
_EXAMPLES = """
tickspill history KO PEP
tickspill history KO PEP --window 250 --every 30d --from 2013-01-01
tickspill history --model price-delay --every 1d
tickspill history --model impact BTCUSDT --every 6h --json
"""


def register(commands: Commands) -> None:
    summary = "fit a model over past windows, and publish their history"
    parser = add_command(commands, "history", _run, summary, _EXAMPLES)
    add_model_choice(parser, lambda model: True, without=("first", "last", "file"))
    add_dates(parser, "session on which a window may end")
    parser.add_argument(
        "--every",
        type=_span,
        metavar="SPAN",
        help="the time between windows (default 7d for daily bars, 12 bars for a group's shorter "
        "ones, or else 1d)",
    )
    parser.add_argument(
        "--fits",
        type=count,
        default=250,
        metavar="N",
        help="fit only the latest N windows (default 250)",
    )
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each fit")


def _span(text: str) -> int:
    from tickspill.core.options import parse_seconds

    try:
        seconds = parse_seconds(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error
    if not 60 <= seconds <= 3660 * 86400:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 1m and 3660d")
    return int(seconds) * 10**9


def _run(args: argparse.Namespace) -> None:
    from tickspill.service.access.session import open_session
    from tickspill.service.access.store_owner import StoreOwner

    with open_session(args) as session:
        target, watermark = target_of(args, session.config), session.ask(StoreOwner.watermark)
        session.ask(_refuse_obstacle, target)
        ends = session.call(_window_ends, target, watermark, args.every, args.first, args.last)
        if len(ends) > args.fits:
            log.info("fitting the latest %d of %d windows; --fits sets this", args.fits, len(ends))
        outcomes, reason = _fit_windows(session, target, ends[-args.fits :], watermark, args.json)
    if not outcomes["fitted"]:
        raise TickspillError(f"no window of {target.name} could be fitted. The last: {reason}")
    if not args.json:
        counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
        print(printable(f"{target.name}: {outcomes.total()} windows: {counts}"))
    if reason:
        log.warning("the last window that failed: %s", reason)


def _fit_windows(
    session: "Session", target: "Target", ends: list[int], watermark: int, prints: bool
) -> tuple[Counter[str], str | None]:
    """Oldest first, each warm from the one before. Count the outcomes, and give the last fault."""
    from rich.console import Console
    from rich.progress import track

    outcomes: Counter[str] = Counter()
    records, state, reason = [], None, None
    console = Console(stderr=True)
    for end in track(ends, "Fitting", console=console, disable=prints or not console.is_terminal):
        read = partial(session.call, _past_job, target, watermark, end)
        record, fitted = session.fit(target, state, read)
        if fitted is None or record.status != "ok":
            outcomes[record.status.replace("_", " ")] += 1
            reason = record.reason
            continue
        outcomes["fitted"] += 1
        state = fitted.state
        if prints:
            print(as_json(record, fitted.report))
        records.append(record)
        if len(records) == _FITS_PER_COMMIT:
            session.record(records, history=True)
            records = []
    session.record(records, history=True)
    return outcomes, reason


def _refuse_obstacle(owner: "StoreOwner", target: "Target") -> None:
    if refusal := owner.obstacle(target):
        raise refusal


def _window_ends(
    store: "Store",
    target: "Target",
    watermark: int,
    every: int | None,
    first: date | None,
    last: date | None,
) -> list[int]:
    with closing(models()[target.model].open_source(store)) as source:
        return source.window_ends(target, watermark, every, first, last)


def _past_job(store: "Store", target: "Target", watermark: int, end: int) -> "Job":
    with closing(models()[target.model].open_source(store)) as source:
        return source.past_job(target, watermark, end)
