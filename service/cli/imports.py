"""`tickspill imports list` and `tickspill imports undo`."""

import argparse
import json
from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING

from tickspill.core.text import printable
from tickspill.service.cli.arguments import Commands, add_command, add_group
from tickspill.service.cli.corrections import add_yes, correct

if TYPE_CHECKING:
    from tickspill.storage.imports.log import Import


def register(commands: Commands) -> None:
    group = add_group(commands, "imports", "see past imports, or undo one")
    listing = add_command(
        group, "list", _list, "show the newest imports", "tickspill imports list --limit 5"
    )
    listing.add_argument("--limit", type=_number, default=20, metavar="N", help="(default: 20)")
    listing.add_argument("--json", action="store_true", help="one object a line")
    undo = add_command(
        group,
        "undo",
        _undo,
        "remove what an import stored, and bring back what it replaced",
        """
        tickspill imports undo --last
        tickspill imports undo 17 --yes
        """,
    )
    which = undo.add_mutually_exclusive_group(required=True)
    which.add_argument("id", nargs="?", type=_number, metavar="ID", help="as `imports list` shows")
    which.add_argument("--last", action="store_true", help="the newest that is not undone")
    add_yes(undo)


def _number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _list(args: argparse.Namespace) -> None:
    from tickspill.service.access.session import open_session
    from tickspill.storage.imports.log import list_imports

    with open_session(args) as session:
        imports, total = session.call(list_imports, args.limit)
    for logged in imports:
        print(json.dumps(asdict(logged), default=_moment) if args.json else _as_text(logged))
    if not args.json:
        print(f"Showing {len(imports):,} of {total:,}." if total else "No imports.")


def _moment(time: datetime) -> str:
    return time.isoformat(timespec="seconds") + "Z"


def _as_text(logged: "Import") -> str:
    from tickspill.storage.corrections.plan import some

    others = f" and {logged.files - 1:,} more" if logged.files > 1 else ""
    counts = "no row was read"
    if logged.kind:
        amended = f", {logged.amended:,} {'replaced' if logged.kind == 'bars' else 'cancelled'}"
        counts = (
            f"{some(logged.symbols)}: {logged.stored:,} {logged.kind} stored, "
            f"{logged.duplicates:,} duplicate{amended if logged.amended else ''}"
        )
    undone = f"; undone {_moment(logged.undone_at)}" if logged.undone_at else ""
    heading = f"{logged.import_id}  {_moment(logged.started_at)}  {logged.first_file}{others}"
    return f"{printable(heading)}\n    {printable(counts)}{undone}"


def _undo(args: argparse.Namespace) -> None:
    from tickspill.service.access.session import open_session
    from tickspill.storage.corrections.undo import UndoImport
    from tickspill.storage.imports.log import last_import

    if args.last:
        with open_session(args) as session:
            args.id = session.call(last_import)
    correct(args, UndoImport(args.id))
