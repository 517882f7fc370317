"""`tickspill serve`."""

import argparse
import logging
import signal
import sys
from typing import TYPE_CHECKING

from tickspill.core.errors import UsageError
from tickspill.service.cli.arguments import Commands, add_command
from tickspill.service.locations import config_path, data_dir_of
from tickspill.service.logs import configure_logs

if TYPE_CHECKING:
    from tickspill.service.config.sections import Config

_EXAMPLES = """
tickspill serve --config tickspill.toml --data-dir /var/lib/tickspill
tickspill serve --log-format json
websocat wss://stream.binance.com:9443/ws/btcusdt@trade | tickspill serve --stdin binance
kill -HUP <pid>     # reload the config
"""


def register(commands: Commands) -> None:
    summary = "run the daemon: ingest, fit and publish"
    parser = add_command(commands, "serve", run, summary, _EXAMPLES)
    add_daemon_flags(parser)
    parser.add_argument(
        "--stdin",
        metavar="FORMAT",
        help="read one message a line from standard input instead of Kafka, and stop at its end",
    )


def add_daemon_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--listen", metavar="HOST:PORT", help="overrides http.listen")
    parser.add_argument("--log-format", choices=("text", "json"), help="overrides log.format")


def daemon_config(args: argparse.Namespace, default_listen: str | None = None) -> "Config":
    """The config file, with the daemon's flags laid over it."""
    from tickspill.service.config.reading import read_config
    from tickspill.service.config.sections import split_address

    config = read_config(config_path(args))
    configured = "listen" in config.http.model_fields_set
    listen = args.listen or (None if configured else default_listen) or config.http.listen
    try:
        split_address(listen)
    except ValueError as error:
        raise UsageError(f"--listen: {error}") from error
    http = config.http.model_copy(update={"listen": listen})
    log = config.log.model_copy(update={"format": args.log_format or config.log.format})
    return config.model_copy(update={"http": http, "log": log})


def run(args: argparse.Namespace) -> None:
    # A reload that comes while we are still starting must not end the process.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)

    from tickspill.ingest.pipe import PipeSource, pipe_settings
    from tickspill.service.daemon.daemon import Daemon, open_store

    config = daemon_config(args)
    configure_logs(config.log.format, config.log.level)
    piped = None if args.stdin is None else pipe_settings(args.stdin, config.kafka)
    if piped and config.cluster.enabled:
        raise UsageError("a cluster shares out Kafka's partitions, so it cannot read --stdin")
    if piped and sys.stdin is None:
        raise UsageError("--stdin was given, but standard input is closed")
    with open_store(data_dir_of(args), config) as store:
        pipe = PipeSource(piped, store) if piped else None
        daemon = Daemon(store, config, lambda: daemon_config(args), pipe)
        daemon.owner.refuse_demo_store()
        if not (pipe or (config.kafka and config.kafka.feeds)):
            logging.getLogger(__name__).warning(
                "no [[kafka.feeds]] are configured, so only imported data will be fitted"
            )

        def stop_after_the_input() -> None:
            if pipe and pipe.ended.is_set():
                daemon.stop_after_last_fits()

        daemon.run(stop_after_the_input)
