"""`tickspill show`."""

import argparse
import time
from difflib import get_close_matches

from tickspill.core.errors import TickspillError
from tickspill.service.cli.arguments import Commands, add_command
from tickspill.service.cli.check import mending_published
from tickspill.service.locations import config_path, data_dir_of
from tickspill.service.plugins.loader import models

_EXAMPLES = """
tickspill show
tickspill show KO,PEP IBM
"""


def register(commands: Commands) -> None:
    summary = "print the latest estimates, and what they mean"
    parser = add_command(commands, "show", run, summary, _EXAMPLES)
    parser.add_argument(
        "targets", nargs="*", metavar="TARGET", help="a group or symbol to print in full"
    )


def run(args: argparse.Namespace) -> None:
    from tickspill.service.config.reading import read_config
    from tickspill.service.presentation.listings import TABLES
    from tickspill.service.presentation.terminal import in_full, overview, show
    from tickspill.storage.published.reader import read_fits
    from tickspill.storage.published.writer import PUBLISHED_FILE

    read_config(config_path(args))  # a bad config is an error in every command
    data_dir = data_dir_of(args)
    published = mending_published(args, lambda: read_fits(data_dir / PUBLISHED_FILE, TABLES))
    fits = [fit for fit in published if fit.model in models()]
    names = {fit.target for fit in fits}
    for name in args.targets:
        if name not in names:
            near = get_close_matches(name.upper(), names, 1)
            advice = f"did you mean {near[0]!r}?" if near else "`tickspill status` may say why"
            raise TickspillError(f"{data_dir} has no estimates of {name!r}: {advice}")
    if not fits:
        print(
            f"There are no estimates in {data_dir} yet. `tickspill fit` and `tickspill serve` make"
            " them,\nand `tickspill status` says what a fit is waiting for."
        )
    elif args.targets:
        chosen = [fit for name in args.targets for fit in fits if fit.target == name]
        show(part for fit in chosen for part in in_full(fit, time.time()))
    else:
        show(overview(fits, time.time()))
