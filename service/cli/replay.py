"""`tickspill replay`."""

import argparse
import logging
import math
from contextlib import closing
from typing import TYPE_CHECKING

from tickspill.core.errors import TickspillError, UsageError
from tickspill.service.cli.arguments import Commands, add_command
from tickspill.service.cli.import_files import add_trade_file_flags, read_options
from tickspill.service.cli.topics import add_topic_flags, kafka_settings

if TYPE_CHECKING:
    from tickspill.ingest.settings import KafkaSettings

log = logging.getLogger(__name__)

_EXAMPLES = """
tickspill replay data/equity/usa/tick --topic trades
tickspill replay ibm.csv.gz --symbol IBM --topic trades --speed 60 --bootstrap-servers kafka:9092
"""
_MAX_PER_MESSAGE = 1000  # so that a message stays under a broker's default limit of 1 MB


def register(commands: Commands) -> None:
    parser = add_command(commands, "replay", _replay, "send files of trades to Kafka", _EXAMPLES)
    add = parser.add_argument
    add_topic_flags(parser, "created if it is missing")
    add("--speed", type=_positive, help="1 is the market's own pace (default: flat out)")
    add(
        "--max-pause",
        type=_positive,
        default=5.0,
        metavar="SECONDS",
        help="with --speed, the longest wait between trades, as overnight (default: 5)",
    )
    add(
        "--per-message",
        type=int,
        default=1,
        metavar="N",
        help="put up to N trades of a symbol in each message, which is much faster (default: 1)",
    )
    add_trade_file_flags(parser)


def _positive(text: str) -> float:
    try:
        number = float(text.lower().removesuffix("x"))
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return number


def _settings(args: argparse.Namespace) -> "KafkaSettings":
    settings = kafka_settings(args)
    if not 1 <= args.per_message <= _MAX_PER_MESSAGE:
        raise UsageError(f"--per-message: give a number from 1 to {_MAX_PER_MESSAGE}")
    if (feed := settings.feed_for(args.topic)) and feed.format != "native":
        raise UsageError(
            f"replay sends native messages, and the config reads {args.topic} as {feed.format}: "
            "choose another --topic"
        )
    return settings


def _replay(args: argparse.Namespace) -> None:
    from rich.console import Console

    from tickspill.ingest.files import trade_files
    from tickspill.ingest.files.options import idle_options
    from tickspill.ingest.kafka.replay import Replayed, paced, read_in_order, send

    settings, options, totals = _settings(args), read_options(args), Replayed()
    frames = read_in_order(trade_files(args.paths, options).files, totals)
    if args.speed:
        frames = paced(frames, args.speed, args.max_pause)
    with (
        Console(stderr=True).status("Connecting") as status,
        closing(send(frames, settings, args.topic, args.per_message, totals)) as steps,
    ):
        for _ in steps:
            status.update(f"{totals.sent:,} trades sent")
    for warning in idle_options(options, set().union(*totals.used.values())):
        log.warning("%s", warning)
    if not totals.sent:
        raise TickspillError(f"the files hold no valid trade ({totals.rejected:,} rows rejected)")
    print(f"Sent {totals.sent:,} trades to {args.topic}; {totals.rejected:,} rows rejected.")
    feed = settings.feed_for(args.topic)
    for calendar in sorted(totals.calendars - {(feed and feed.market) or "24/7"}):
        log.warning('messages carry no calendar: give their feed calendar = "%s"', calendar)
