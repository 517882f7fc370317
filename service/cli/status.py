"""`tickspill status`."""

import argparse
import json
import time
from dataclasses import asdict

from tickspill.service.cli.arguments import Commands, add_command

_EXAMPLES = """
tickspill status
tickspill status --json | jq .problems
"""


def register(commands: Commands) -> None:
    summary = "say how the feeds, the fits and the store are doing"
    parser = add_command(commands, "status", run, summary, _EXAMPLES)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> None:
    from tickspill.service.access.session import open_session
    from tickspill.service.access.store_owner import StoreOwner
    from tickspill.service.presentation.status_text import problems
    from tickspill.service.presentation.terminal import show, status_parts

    with open_session(args) as session:
        health = session.ask(StoreOwner.health)
    now = time.time()
    if not args.json:
        show(status_parts(health, now))
        return
    document = {"problems": problems(health, now), **asdict(health)}
    if health.ingest:
        document["ingest"]["lag"] = [
            {"topic": topic, "partition": partition, "messages": messages}
            for (topic, partition), messages in sorted(health.ingest.lag.items())
        ]
    print(json.dumps(document, indent=2))
