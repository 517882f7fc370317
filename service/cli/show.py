"""`tickspill show`."""

import argparse
import time
from contextlib import closing, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING

from tickspill.core.errors import TickspillError
from tickspill.service.cli.arguments import Commands, add_command
from tickspill.service.cli.check import mending_published
from tickspill.service.locations import config_path, data_dir_of
from tickspill.service.plugins.loader import models

if TYPE_CHECKING:
    from tickspill.service.config.sections import Config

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
    from tickspill.service.presentation.status_text import stale_sentence
    from tickspill.service.presentation.terminal import in_full, overview, show, text
    from tickspill.storage.published.reader import read_fits
    from tickspill.storage.published.writer import PUBLISHED_FILE

    config = read_config(config_path(args))
    data_dir = data_dir_of(args)
    published = mending_published(args, lambda: read_fits(data_dir / PUBLISHED_FILE, TABLES))
    fits = [fit for fit in published if fit.model in models()]
    names = {fit.target for fit in fits}
    for name in args.targets:
        if name not in names:
            near = get_close_matches(name.upper(), names, 1)
            advice = f"did you mean {near[0]!r}?" if near else "`tickspill status` may say why"
            raise TickspillError(f"{data_dir} has no estimates of {name!r}: {advice}")
    stale = _stale_estimates(data_dir, config) if fits else {}
    if stale := {key: stale[key] for key in stale if key[1] in (args.targets or names)}:
        show([text(stale_sentence(stale), "bold red")])
        print()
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


def _stale_estimates(data_dir: Path, config: "Config") -> dict[tuple[str, str], float]:
    """Ask the daemon, or else read the store without waiting. A copied file has neither."""
    from tickspill.service.access import control
    from tickspill.service.access.staleness import stale_estimates
    from tickspill.service.access.store_owner import StoreOwner
    from tickspill.storage.db.store import STORE_FILE
    from tickspill.storage.published.reader import attached_published

    with suppress(TickspillError):
        if client := control.connect(data_dir):
            with closing(client):
                return dict(client.request(StoreOwner.stale_estimates))
        if (data_dir / STORE_FILE).exists():
            with attached_published(data_dir / STORE_FILE) as cursor:
                return stale_estimates(cursor, config, time.time_ns())
    return {}
