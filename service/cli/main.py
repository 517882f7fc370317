"""The `tickspill` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper

from tickspill.core.errors import TickspillError, UsageError
from tickspill.core.text import printable
from tickspill.service.cli.arguments import Commands, Parser, add_locations, check_dates
from tickspill.service.locations import data_dir_of, ensure_kernel_cache
from tickspill.service.logs import configure_logs
from tickspill.service.plugins.loader import model_modules
from tickspill.service.version import VERSION

_EXAMPLES = """\
examples:
  tickspill demo                                   see it work on a simulated market
  tickspill report prices.csv                      one page of findings from your file
  tickspill config init tickspill.toml             start a config of your own
  tickspill serve --config tickspill.toml          run the daemon
  tickspill import bars prices.csv                 load daily history
  tickspill fit --help                             list the models that you can fit now

`tickspill COMMAND --help` tells more."""


def build_parser() -> Parser:
    parser = Parser(
        prog="tickspill",
        description="Live spillover estimates from a stream of trades.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tickspill {VERSION}")
    add_locations(parser)
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    _register(commands, "demo", "report", "serve", "config", "import_files", "replay", "fitting")
    for module in model_modules("commands"):
        module.register(commands)
    _register(commands, "history", "backtest", "show", "event_log")
    _register(commands, "status", "query", "export", "dead_letters", "backup")
    _register(commands, "imports", "corrections", "check")
    return parser


def _register(commands: Commands, *modules: str) -> None:
    for module in modules:
        import_module(f"tickspill.service.cli.{module}").register(commands)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, any symbol can be printed
    # The matrices are small, and BLAS threads would spin against the workers and ingestion.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    args = build_parser().parse_args(argv)
    configure_logs()
    ensure_kernel_cache(data_dir_of(args))
    try:
        check_dates(args)
        status: int = args.run(args) or 0
        sys.stdout.flush()
    except TickspillError as error:
        lines = "\n".join(printable(line) for line in str(error).split("\n"))
        print(f"tickspill: {lines}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("tickspill: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        print(f"tickspill: {printable(str(error))}", file=sys.stderr)
        return 1
    return status
