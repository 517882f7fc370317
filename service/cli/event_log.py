"""`tickspill events`."""

import argparse
import time
from functools import partial

from tickspill.core.errors import TickspillError
from tickspill.core.text import printable
from tickspill.service.cli.arguments import Commands, add_command, count
from tickspill.service.cli.check import mending_published
from tickspill.service.locations import config_path, data_dir_of

_EXAMPLES = """
tickspill events
tickspill events --follow --json
"""
_LOOK_EVERY = 0.25


def register(commands: Commands) -> None:
    summary = "print what has happened: bursts, losses, and findings that start or end"
    parser = add_command(commands, "events", run, summary, _EXAMPLES)
    parser.add_argument(
        "--limit", type=count, default=50, metavar="N", help="the last so many (default: 50)"
    )
    parser.add_argument("--follow", action="store_true", help="go on printing new ones")
    parser.add_argument("--json", action="store_true", help="one object a line")


def run(args: argparse.Namespace) -> None:
    import msgspec

    from tickspill.service.config.reading import read_config
    from tickspill.storage.published.documents import read_events
    from tickspill.storage.published.writer import PUBLISHED_FILE

    read_config(config_path(args))  # a bad config is an error in every command
    path = data_dir_of(args) / PUBLISHED_FILE
    if not path.parent.exists():
        raise TickspillError(f"there is no data at {path.parent}: check --data-dir")
    read = partial(mending_published, args, partial(read_events, path))

    def written_at() -> int | None:
        return path.stat().st_mtime_ns if path.exists() else None

    version, events = written_at(), read()
    if not (events or args.follow or args.json):
        print("There are no events yet. `tickspill serve` raises them as new data arrives.")
    new = events[-args.limit :]
    while True:
        for event in new:
            line = "{time:%Y-%m-%d %H:%M:%S}  {kind:<15}  {sentence}".format(**event)
            print(msgspec.json.encode(event).decode() if args.json else printable(line), flush=True)
        if not args.follow:
            return
        while version == written_at():
            time.sleep(_LOOK_EVERY)
        version, seen = written_at(), {event["event_id"] for event in events}
        events = read() or events  # the file may be away for a moment
        new = [event for event in events if event["event_id"] not in seen]
