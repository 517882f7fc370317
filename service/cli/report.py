"""`tickspill report`."""

import argparse
import os
import signal
import sys
from collections import Counter
from pathlib import Path

from tickspill.core.errors import UsageError
from tickspill.core.text import printable
from tickspill.service.cli.arguments import Commands, add_command, add_split_flag, bar_size
from tickspill.service.cli.import_files import add_stamp_flag, add_trade_file_flags, read_options

_EXAMPLES = """
tickspill report prices.csv
tickspill report prices.csv --where symbol=KO,PEP,MNST -o drinks.html
tickspill report ticks/ --calendar XNYS --bar 5m
"""


def register(commands: Commands) -> None:
    summary = "turn files of bars or trades into one HTML page of findings, and store nothing"
    parser = add_command(commands, "report", run, summary, _EXAMPLES)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default="report.html",
        metavar="FILE",
        help="default: report.html",
    )
    add(
        "--bar",
        dest="fitted_bar",
        type=bar_size,
        metavar="SIZE",
        help="the bars to fit, such as 5m (default: what suits the files)",
    )
    add(
        "--window",
        type=int,
        metavar="N",
        help="how many bars to fit (default 755 daily or 10000 intraday; 0 for all)",
    )
    add(
        "--holds",
        metavar="WHAT",
        help="`trades`, or the size of the files' bars (default: recognise it)",
    )
    add_split_flag(parser)
    add_stamp_flag(parser)
    add_trade_file_flags(parser)


def run(args: argparse.Namespace) -> None:
    from tickspill.service.research.report import make_report

    _check_output(args.output, args.paths)
    if args.window is not None and args.window < 0:
        raise UsageError(f"--window is {args.window}: give a number of bars, or 0 for all")
    given = {"bar": args.fitted_bar, "window": args.window}
    given["splits"] = [
        dict(zip(("symbol", "date", "factor"), one, strict=True)) for one in args.split
    ]
    options = {key: value for key, value in given.items() if value is not None}
    # Turn the signal into an exception, so that the temporary store is removed on the way out.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        report = make_report(args.paths, read_options(args), args.holds, options)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    args.output.write_text(report.html, encoding="utf-8", errors="replace")
    for warning in report.warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    fitted = Counter(target.model for target in report.targets if target.status == "ok")
    for model, tried in Counter(target.model for target in report.targets).items():
        print(f"{model}: {fitted[model]:,} of {tried:,} fitted")
    print(printable(f"wrote {args.output}"))


def _check_output(output: Path, inputs: list[Path]) -> None:
    """Check the output's path before the work, which can take minutes."""
    if output.is_dir() or not os.access(output if output.exists() else output.parent, os.W_OK):
        raise UsageError(f"cannot write {output}: give -o a file in a folder that you may write to")
    # `report -o *.csv` would otherwise replace the first of them.
    is_page = output.suffix.lower() in (".html", ".htm")
    if output.is_file() and (not is_page or output.resolve() in map(Path.resolve, inputs)):
        raise UsageError(f"{output} exists, and is not an earlier report: give -o a new .html file")
