"""`tickspill backtest`."""

import argparse

from tickspill.core.errors import UsageError
from tickspill.service.cli.arguments import Commands, add_command, add_dates, count
from tickspill.service.cli.fitting import add_model_arguments, target_of

_EXAMPLES = """
tickspill backtest KO PEP
tickspill backtest KO PEP --weights 0.7 0.3 --from 2020-01-01 --json
tickspill backtest BTCUSDT --bar 5m --refit 100
"""


def register(commands: Commands) -> None:
    summary = "replay history with no look-ahead, and score the risk forecasts beside plain GARCH-t"
    parser = add_command(commands, "backtest", _run, summary, _EXAMPLES)
    parser.deferred.append(lambda: add_model_arguments(parser, "risk", without=("first", "last")))
    add_dates(parser, "session to forecast")
    parser.add_argument(
        "--refit", type=count, metavar="N", help="bars between fits (default 20; intraday, 250)"
    )
    parser.add_argument("--json", action="store_true", help="print the scores and every forecast")


def _run(args: argparse.Namespace) -> None:
    from tickspill.service.access.session import load_settings
    from tickspill.service.models.risk.backtest import backtest

    if args.detrend == "centred":
        raise UsageError("--detrend centred looks ahead, so a backtest cannot use it")
    args.detrend = "trailing"
    backtest(args, target_of(args, load_settings(args)[0]))
