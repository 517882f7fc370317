"""Trades from standard input, one message to a line, for those who have no broker."""

import codecs
import logging
import os
import select
import threading
import time

from pydantic import ValidationError

from tickspill.core.errors import UsageError
from tickspill.ingest.decoders.payloads import Records
from tickspill.ingest.health import IngestHealth
from tickspill.ingest.limits import MAX_MESSAGE_BYTES
from tickspill.ingest.pipeline import FeedBlockedError, Messages, Pipeline
from tickspill.ingest.settings import FORMATS, FeedSettings, KafkaSettings
from tickspill.storage.db.store import Store, StoreUnavailableError

log = logging.getLogger(__name__)

# What the config's feed and the dead letters call standard input. A line's number is its offset.
TOPIC = "stdin"
_READ_BYTES, _COMMIT_BYTES, _COMMIT_LINES = 2**20, 16 * 2**20, 200_000
_LONGEST_WAIT = 0.25
_RETRY_SECONDS = 1.0


def pipe_settings(format_name: str, configured: KafkaSettings | None) -> KafkaSettings:
    """Settings with one feed: the config's own for the topic `stdin`, or a plain one."""
    settings, format_name = configured or KafkaSettings(), format_name.lower()
    if format_name not in FORMATS:
        raise UsageError(f"--stdin: unknown format {format_name!r}: use {', '.join(FORMATS)}")
    feed = next((feed for feed in settings.feeds if TOPIC in feed.topics), None)
    if feed is None:
        try:
            feed = FeedSettings(topics=(TOPIC,), format=format_name)
        except ValidationError:
            raise UsageError(
                f'--stdin {format_name} needs a feed in the config, with topics = ["{TOPIC}"] and '
                "its [kafka.feeds.fields]"
            ) from None
    if feed.format != format_name:
        raise UsageError(
            f"the config's feed of {TOPIC} is {feed.format}: use --stdin {feed.format}"
        )
    if feed.encoding != "json":
        raise UsageError(
            f"--stdin reads lines of JSON, and {feed.encoding} has no lines: use Kafka"
        )
    if others := [one.label for one in settings.feeds if one is not feed]:
        log.warning("with --stdin, these feeds of the config are not read: %s", ", ".join(others))
    return settings.model_copy(update={"feeds": (feed,)})


class PipeSource:
    """Stores the lines of a file descriptor. While the store fails, the writer has to wait."""

    def __init__(self, settings: KafkaSettings, store: Store, descriptor: int = 0) -> None:
        self.ended = threading.Event()  # set when the input has ended and all of it is stored
        self._pipeline = Pipeline(settings, store)
        self._commit_every = settings.commit_every
        self._descriptor = descriptor
        self._unfinished = bytearray()
        self._lines: list[bytes] = []
        self._numbers: list[int] = []
        self._last_number = self._held_bytes = 0
        with self._pipeline.reporting() as health:
            health.connected = True

    def health(self) -> IngestHealth:
        return self._pipeline.health()

    def run(self, stop: threading.Event) -> None:
        """Return soon after `stop` is set, having committed every whole line that was read."""
        is_open = True
        while is_open and not stop.is_set():
            is_open, emptied_at = self._read(stop)
            if self._commit(emptied_at, stop) and not is_open:
                log.info("standard input has ended, after %s lines", f"{self._last_number:,}")
                self.ended.set()
        stop.wait()

    def _read(self, stop: threading.Event) -> tuple[bool, float | None]:
        """Read until a commit is due. Return whether more may come, and when nothing waited."""
        until, emptied_at = time.monotonic() + self._commit_every, None
        while not stop.is_set() and (left := until - time.monotonic()) > 0:
            if not select.select([self._descriptor], [], [], 0)[0]:
                emptied_at = time.time()
                select.select([self._descriptor], [], [], min(left, _LONGEST_WAIT))
                continue
            chunk = os.read(self._descriptor, _READ_BYTES)
            if not chunk:
                if self._unfinished:
                    self._take(b"\n")
                return False, time.time()
            self._take(chunk)
            if self._held_bytes >= _COMMIT_BYTES or len(self._lines) >= _COMMIT_LINES:
                return True, None  # a file is being poured in, so later trades may be old too
        return True, emptied_at

    def _take(self, chunk: bytes) -> None:
        first, *others = chunk.split(b"\n")
        # Just enough of an endless line is kept for the pipeline to see that it is too long.
        self._unfinished += first[: MAX_MESSAGE_BYTES + 8 - len(self._unfinished)]
        if not others:
            return
        lines = [bytes(self._unfinished), *others[:-1]]
        self._unfinished = bytearray(others[-1])
        for line in lines:
            self._last_number += 1
            message = line.removeprefix(codecs.BOM_UTF8).removesuffix(b"\r")
            if message and not message.isspace():
                self._lines.append(message)
                self._numbers.append(self._last_number)
                self._held_bytes += len(message)

    def _commit(self, emptied_at: float | None, stop: threading.Event) -> bool:
        """Try until the lines are stored, and return False if we are stopped first."""
        while self._lines:
            try:
                self._pipeline.commit(
                    [Messages(TOPIC, 0, [Records.of(self._lines, self._numbers)])]
                )
                self._lines, self._numbers, self._held_bytes = [], [], 0
            except (StoreUnavailableError, FeedBlockedError) as error:
                problem = f"nothing is being stored, and standard input waits: {error}"
                with self._pipeline.reporting() as health:
                    is_new, health.problem, health.caught_up = not health.problem, problem, False
                if is_new:
                    log.error("%s. Trying again until it works", problem)
                if stop.wait(_RETRY_SECONDS):
                    log.error("the lines from number %d on are not stored", self._numbers[0])
                    return False
        with self._pipeline.reporting() as health:
            health.problem, health.caught_up = None, emptied_at is not None
            health.caught_up_at = emptied_at or health.caught_up_at
        return True
