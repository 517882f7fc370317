"""`tickspill query`."""

import argparse
import logging
from collections.abc import Iterator
from itertools import chain
from typing import TypeVar

from tickspill.service.cli.arguments import Commands, add_command
from tickspill.service.cli.check import mending_published

log = logging.getLogger(__name__)

Piece = TypeVar("Piece")

_EXAMPLES = """
tickspill query "SHOW TABLES"
tickspill query "FROM latest_spillovers WHERE q_value < 0.05" --table
tickspill query "SELECT symbol, count(*) FROM all_trades GROUP BY symbol" --store
"""


def register(commands: Commands) -> None:
    parser = add_command(commands, "query", run, "run a SELECT and print CSV", _EXAMPLES)
    parser.add_argument("sql", metavar="SQL", help="one SELECT statement")
    parser.add_argument("--store", action="store_true", help="read the store, not the estimates")
    parser.add_argument("--table", action="store_true", help="align the columns, for a person")


def run(args: argparse.Namespace) -> None:
    from tickspill.service.access.session import load_settings, open_session
    from tickspill.service.presentation.csv_output import write_rows
    from tickspill.service.presentation.formatting import counted
    from tickspill.service.presentation.terminal import print_rows
    from tickspill.storage.published.queries import query_published, query_store

    write = print_rows if args.table else write_rows
    if args.store:
        with open_session(args) as session:
            first, rest = _first_and_rest(session.call(query_store, args.sql))
            if days := first.days_left_out:
                log.warning(
                    "all_trades lacks %s: run `tickspill check`", counted(days, "damaged day")
                )
            write(chain([first], rest))
    else:
        data_dir = load_settings(args)[1]
        first, rest = mending_published(
            args, lambda: _first_and_rest(query_published(data_dir, args.sql))
        )
        write(chain([first], rest))


def _first_and_rest(pieces: Iterator[Piece]) -> tuple[Piece, Iterator[Piece]]:
    return next(pieces), pieces
