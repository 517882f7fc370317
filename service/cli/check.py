"""`tickspill check`, and the repair of the published file that other commands share."""

import argparse
import logging
from collections.abc import Callable
from typing import TypeVar

from tickspill.core.errors import TickspillError
from tickspill.core.text import printable
from tickspill.service.cli.arguments import Commands, add_command
from tickspill.service.cli.corrections import add_yes, confirm
from tickspill.service.locations import data_dir_of

log = logging.getLogger(__name__)

Result = TypeVar("Result")


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "check",
        run,
        "read the store, the archive and the published file, and report any damage",
        """
        tickspill check
        tickspill check --write-off
        """,
    )
    parser.add_argument(
        "--write-off", action="store_true", help="give up the archived days that are damaged"
    )
    add_yes(parser)


def run(args: argparse.Namespace) -> int:
    from tickspill.core.text import counted
    from tickspill.service.access.session import open_session
    from tickspill.storage.corrections.check import check_archive, check_store, write_off
    from tickspill.storage.published.writer import PUBLISHED_FILE, damage_of, publish

    with open_session(args) as session:
        rows, problems = session.call(check_store)
        _report("Store", problems, f"{counted(rows, 'row')} read, all sound")
        files, damaged = session.call(check_archive)
        lost = [f"{day.symbol} on {day.day}, {counted(day.trades, 'trade')}" for day in damaged]
        causes = [f"{name}: {day.damage}" for name, day in zip(lost, damaged, strict=True)]
        _report("Archive", causes, f"{counted(files, 'file')} read, all sound")
        path = session.data_dir / PUBLISHED_FILE
        if damage := damage_of(path) if path.exists() else "it was missing":
            session.call(publish)
        _report("Published file", [], f"written anew ({damage})" if damage else "sound")
    if damaged and args.write_off:
        notes = ["Their bars stay. A file that is still there is kept, as *.damaged."]
        confirm(args, [f"write off {name}" for name in lost], notes)
        with open_session(args) as session:
            trades = session.call(write_off, [(day.symbol, day.day) for day in damaged])
        print(f"Wrote off {counted(trades, 'trade')}.")
    elif damaged:
        print("Put those files back from a backup, or give them up with --write-off.")
    return int(bool(problems or (damaged and not args.write_off)))


def _report(part: str, problems: list[str], otherwise: str) -> None:
    print(printable(f"{part}: {'damaged' if problems else otherwise}"), flush=True)
    for problem in problems:
        print(f"  {printable(problem)}")


def mending_published(args: argparse.Namespace, read: Callable[[], Result]) -> Result:
    """Read the published file. If it proves corrupt, write it anew from the store first."""
    try:
        return read()
    except TickspillError:
        from tickspill.service.access.session import open_session
        from tickspill.storage.db.store import STORE_FILE
        from tickspill.storage.published.writer import PUBLISHED_FILE, damage_of, publish

        path = data_dir_of(args) / PUBLISHED_FILE
        if not (path.with_name(STORE_FILE).exists() and (damage := damage_of(path))):
            raise
    with open_session(args) as session:
        session.call(publish)
    log.warning("%s was damaged, and has been written anew: %s", path, damage)
    return read()
