"""`tickspill leads`, which is short for `tickspill fit leads`."""

from tickspill.service.cli.arguments import Commands, add_command
from tickspill.service.cli.fitting import add_fit_arguments, run

_EXAMPLES = """
tickspill leads                        # every symbol's daily bars
tickspill leads --bar 1m --window 0
tickspill leads KO PEP MNST --market SPY --from 2012-01-01 --json
"""


def register(commands: Commands) -> None:
    summary = "find who leads whom, among some symbols or in the whole store, and publish it"
    parser = add_command(commands, "leads", run, summary, _EXAMPLES)
    parser.deferred.append(lambda: add_fit_arguments(parser, "leads"))
