"""`tickspill history`."""

import argparse

from tickspill.service.cli.arguments import Commands, add_command, add_dates, count
from tickspill.service.cli.fitting import add_model_arguments, target_of

_EXAMPLES = """
tickspill history KO PEP
tickspill history KO PEP --window 250 --every 30d --from 2013-01-01
tickspill history SPY IBM --bar 5m --every 2h
"""


def register(commands: Commands) -> None:
    summary = "fit a group over past windows, and publish the history of its spillovers"
    parser = add_command(commands, "history", _run, summary, _EXAMPLES)
    parser.deferred.append(lambda: add_model_arguments(parser, "mdh", without=("first", "last")))
    add_dates(parser, "session on which a window may end")
    parser.add_argument(
        "--every",
        type=_span,
        metavar="SPAN",
        help="the time between windows (default 7d for daily bars, or else 12 bars)",
    )
    parser.add_argument(
        "--fits",
        type=count,
        default=250,
        metavar="N",
        help="fit only the latest N windows (default 250)",
    )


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
    from tickspill.service.models.mdh.history import backfill

    with open_session(args) as session:
        backfill(session, target_of(args, session.config), args)
