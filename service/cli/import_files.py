"""`tickspill import trades` and `tickspill import bars`."""

import argparse
import re
from contextlib import ExitStack, closing
from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from tickspill.core.errors import UsageError
from tickspill.service.cli.arguments import Commands, add_command, add_group, iso_date

if TYPE_CHECKING:
    from tickspill.ingest.files import ReadOptions

_TRADE_EXAMPLES = """
tickspill import trades data/equity/usa/tick
tickspill import trades ibm.csv.gz --symbol IBM --calendar XNYS
tickspill import trades ticks.csv --symbol KO --where type=TRADE --dry-run
tickspill import trades kurse.csv --columns time=Zeit,price=Kurs,size=Menge --symbol SAP
"""
_BAR_EXAMPLES = """
tickspill import bars prices.csv
tickspill import bars HistoricalQuotes.csv --symbol AAPL --calendar XNYS
tickspill import bars EURUSD_M15.csv --calendar FX
tickspill import bars ES.csv --columns volume=Up+Down
"""
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}


def register(commands: Commands) -> None:
    group = add_group(commands, "import", "load files of trades or of bars", dest="kind")
    trades = add_command(group, "trades", _import, "load files of trades", _TRADE_EXAMPLES)
    add_trade_file_flags(trades)
    bars = add_command(
        group, "bars", _import, "load files of daily or intraday bars", _BAR_EXAMPLES
    )
    bars.add_argument(
        "--bar", metavar="SIZE", help="such as 1m, 1h or 1d (default: the spacing of the rows)"
    )
    add_stamp_flag(_add_file_flags(bars))
    for parser in (trades, bars):
        parser.add_argument(
            "--dry-run",
            action="store_true",
            help="store nothing: show how each file is understood, its first rows, and any doubts",
        )
        parser.add_argument("--json", action="store_true", help="print the counts as JSON")


def add_stamp_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--stamp",
        choices=("start", "end"),
        help="what a bar's time is (default: what the file shows, or else its start)",
    )


def add_trade_file_flags(parser: argparse.ArgumentParser) -> None:
    """The paths, and the flags that `read_options` reads."""
    _add_file_flags(parser).add_argument(
        "--sizes",
        choices=("signed", "cumulative"),
        help="the sizes carry the side as their sign, or are a running total",
    )
    parser.add_argument(
        "--format", type=str.lower, help="a vendor or `table` (default: recognise it)"
    )


def _add_file_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="PATH", help="files or folders, compressed or not")
    add("--symbol", type=str.strip, help="name the files' one symbol, or pick one of several")
    add("--calendar", help="an exchange code such as XNYS, or 24/7; remembered for each symbol")
    add("--timezone", metavar="ZONE", help="of times without an offset (default: the calendar's)")
    add(
        "--where",
        action="append",
        metavar="COLUMN=VALUE,...",
        help="read only rows with one of these values, or with != none of them; may be repeated",
    )
    group = parser.add_argument_group("where a file leaves it open")
    add = group.add_argument
    add(
        "--columns",
        action="append",
        metavar="FIELD=COLUMN,...",
        help="columns by name or position, or expressions: time=Zeit,price=3,size=Up+Down",
    )
    add("--encoding", help="such as cp1252 (default: UTF-8, or UTF-16 where the file shows it)")
    add("--separator", type=_separator, help="comma, semicolon, tab, pipe, space, or a character")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order in a date like 01/02/2024")
    add("--date", type=iso_date, metavar="YYYY-MM-DD", help="the date, where rows have only a time")
    add(
        "--clock",
        choices=("hhmmss", "s", "ms", "us", "ns"),
        help="what a time of day is when it is a bare number: digits, or a count from midnight",
    )
    add(
        "--repeated-hour",
        choices=("first", "second"),
        help="which is meant by a local time that occurs twice (default: reject the row)",
    )
    return group


def _separator(text: str) -> str:
    mark = _SEPARATORS.get(text.lower(), text)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one punctuation character")
    return mark


def _pairs(text: str) -> list[str]:
    """Split at the commas, except at those within an expression's brackets or quotes."""
    from tickspill.ingest.files import FIELDS

    pairs: list[str] = []
    for piece in text.split(","):
        bare = re.sub(r"'[^']*'|\"[^\"]*\"", "", pairs[-1]) if pairs else ""
        is_open = bare.count("(") > bare.count(")") or "'" in bare or '"' in bare
        name, equals, _ = piece.partition("=")
        # A column's own name may have an odd bracket or quote, so a field's name starts anew.
        if is_open and not (equals and name.strip().lower() in FIELDS):
            pairs[-1] += f",{piece}"
        else:
            pairs.append(piece)
    return pairs


def read_options(args: argparse.Namespace) -> "ReadOptions":
    from tickspill.ingest.files.options import Condition, ReadOptions

    columns = {}
    for pair in (pair for text in args.columns or () for pair in _pairs(text)):
        name, equals, column = pair.partition("=")
        if not equals:
            raise UsageError(f"--columns: write {pair!r} as FIELD=COLUMN, such as price=Last")
        columns[name.strip().lower()] = column.strip()
    given = {
        field.name: getattr(args, field.name) for field in fields(ReadOptions) if field.name in args
    }
    where = tuple(map(Condition.parse, args.where or ()))
    return ReadOptions(**{**given, "columns": columns, "where": where})


def _import(args: argparse.Namespace) -> int:
    from tickspill.ingest.files import bar_files, trade_files
    from tickspill.ingest.files.importing import import_files
    from tickspill.service.access.session import load_settings, open_session
    from tickspill.service.cli.import_report import ImportReport
    from tickspill.storage.db.store import STORE_FILE
    from tickspill.storage.trades.imports import known_calendars

    options, kind = read_options(args), args.kind
    select = trade_files if kind == "trades" else bar_files
    with ExitStack() as stack:
        if (load_settings(args)[1] / STORE_FILE).exists():
            session = stack.enter_context(open_session(args, adds_data=True))
            options = replace(options, known_calendars=session.call(known_calendars))
            selection = select(args.paths, options)
        else:
            # Neither a bad flag nor a dry run leaves a new data directory behind.
            selection = select(args.paths, options)
            if args.dry_run:
                args.data_dir = Path(stack.enter_context(TemporaryDirectory()))
            session = stack.enter_context(open_session(args, adds_data=True))
        report = stack.enter_context(
            ImportReport(kind, selection, session.data_dir, as_json=args.json, dry_run=args.dry_run)
        )
        steps = import_files(session, selection.files, session.data_dir, dry_run=args.dry_run)
        for step in stack.enter_context(closing(steps)):
            report.add(step)
    return 1 if report.failures else 0
