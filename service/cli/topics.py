"""The flags of the commands that reach one topic."""

import argparse
from typing import TYPE_CHECKING

from tickspill.core.errors import UsageError

if TYPE_CHECKING:
    from tickspill.ingest.settings import KafkaSettings


def add_topic_flags(parser: argparse.ArgumentParser, topic_help: str) -> None:
    add = parser.add_argument
    add("--topic", required=True, help=topic_help)
    add("--bootstrap-servers", metavar="HOST:PORT,...", help="(default: the config's)")


def kafka_settings(args: argparse.Namespace) -> "KafkaSettings":
    """The config's Kafka settings, with the brokers of `--bootstrap-servers` if it is given."""
    from pydantic import ValidationError

    from tickspill.ingest.settings import KafkaSettings, check_topic
    from tickspill.service.access.session import load_settings

    settings = load_settings(args)[0].kafka or KafkaSettings()
    try:
        check_topic(args.topic)
        if args.bootstrap_servers is not None:
            given = settings.model_dump() | {"bootstrap_servers": args.bootstrap_servers}
            settings = KafkaSettings.model_validate(given)
    except ValidationError:
        raise UsageError("--bootstrap-servers: write each as host:port, with no scheme") from None
    except ValueError as error:
        raise UsageError(f"--topic: {error}") from None
    return settings
