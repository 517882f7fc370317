"""What the commands share.

Import what is slow inside the function that runs a command, so that `--help` stays quick.
"""

import argparse
from collections.abc import Callable
from datetime import date
from pathlib import Path
from textwrap import dedent, indent
from typing import Any, TypeAlias

from tickspill.core.bars.size import check_bar
from tickspill.core.errors import UsageError

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"
Run = Callable[[argparse.Namespace], int | None]


class Parser(argparse.ArgumentParser):
    """A parser that can add arguments once it is chosen, where that means loading the models."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.deferred: list[Callable[[], None]] = []
        self.words: list[str] = []  # those being parsed, at which the deferred calls may look

    def complete(self) -> None:
        while self.deferred:
            self.deferred.pop(0)()

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self.words = list(args or ())
        self.complete()
        return super().parse_known_args(args, namespace)


def add_locations(parser: argparse.ArgumentParser) -> None:
    """Accept `--config` and `--data-dir` both before and after the command's name."""
    group = parser.add_argument_group("locations")
    for flag, metavar, text in (
        ("--config", "FILE", "the TOML config (or TICKSPILL_CONFIG)"),
        ("--data-dir", "DIR", "where data lives (or TICKSPILL_DATA_DIR; default tickspill-data)"),
    ):
        group.add_argument(flag, type=Path, metavar=metavar, help=text, default=argparse.SUPPRESS)


def add_command(commands: Commands, name: str, run: Run, summary: str, examples: str) -> Parser:
    """Add a command. `run` returns its exit status, or raises a `TickspillError`."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog="examples:\n" + indent(dedent(examples).strip(), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_locations(parser)
    parser.set_defaults(run=run)
    return parser


def add_group(
    commands: Commands, name: str, summary: str, dest: str = argparse.SUPPRESS
) -> Commands:
    """Add a command that has commands of its own, such as `fit`. `dest` takes the one chosen."""
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    add_locations(parser)
    return parser.add_subparsers(dest=dest, required=True, metavar="WHAT")


def add_dates(parser: argparse.ArgumentParser, what: str) -> None:
    for flag, name in (("--from", "first"), ("--to", "last")):
        parser.add_argument(
            flag, dest=name, type=iso_date, metavar="DATE", help=f"the {name} {what}"
        )


def add_split_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--split",
        nargs=3,
        action="append",
        default=[],
        metavar=("SYMBOL", "DATE", "FACTOR"),
        help="undo a split: FACTOR new shares for each old one, from DATE on; may be repeated",
    )


def check_dates(args: argparse.Namespace) -> None:
    if "first" in args and args.first and args.last and args.first > args.last:
        raise UsageError(f"--from {args.first} is after --to {args.last}")


def bar_size(text: str) -> str:
    try:
        return check_bar(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def iso_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r} is no date: write it as 2014-12-31") from error


def count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) < 2**60):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)
