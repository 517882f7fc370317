"""Sending files of trades to a topic in time order, as native messages keyed by symbol."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import polars as pl
from kafka import KafkaProducer
from kafka.errors import KafkaError
from kafka.partitioner import murmur2

from tickspill.core.trades import SECOND
from tickspill.ingest.decoders.native import encode, encode_amendments
from tickspill.ingest.files import Chunk
from tickspill.ingest.files.selection import DataFile
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.client import KafkaUnavailableError, client_options, explain
from tickspill.ingest.kafka.writing import create_topic
from tickspill.ingest.settings import KafkaSettings

Frames = Iterator[pl.DataFrame]
_TIME = pl.col("time").cast(pl.Int64)
log = logging.getLogger(__name__)
_CHUNK_BYTES = 2**18  # of each file that is open at once
_UNCONFIRMED = 10_000  # kafka-python puts no bound on what a producer queues
_REJECTS_SHOWN = 10
_TICK = 0.02


def merge_by_time(sources: Sequence[tuple[int, Callable[[], Frames]]]) -> Frames:
    """Merge sources, each given as its first time and a way to open it once that time has come.

    Equal times keep their order within a source. A source that goes back further than its
    previous frame is not held up: those rows just come out late.
    """
    waiting = deque(sorted(sources, key=lambda source: source[0]))
    heads: list[tuple[pl.DataFrame, Frames]] = []

    def advance(frames: Frames) -> list[tuple[pl.DataFrame, Frames]]:
        frame = next((frame for frame in frames if frame.height), None)
        return [] if frame is None else [(frame.sort("time", maintain_order=True), frames)]

    while heads or waiting:
        safe = min((frame.select(_TIME.last()).item() for frame, _ in heads), default=None)
        if waiting and (safe is None or waiting[0][0] <= safe):
            heads += advance(waiting.popleft()[1]())
            continue
        due, following = [], []
        for frame, frames in heads:
            count = frame.select(_TIME.search_sorted(safe, "right")).item()
            due.append(frame.head(count))
            following += [(frame[count:], frames)] if count < frame.height else advance(frames)
        heads = following
        yield pl.concat(due).sort("time", maintain_order=True)


@dataclass
class Replayed:
    sent: int = 0  # trades, corrections and cancels that the broker has confirmed
    rejected: int = 0
    calendars: set[str] = field(default_factory=set)  # that the files imply
    used: dict[str, set[str]] = field(default_factory=dict)  # the options with effect, by file


def read_in_order(files: Sequence[DataFile], totals: Replayed) -> Frames:
    """Frames of `symbol`, `time` and `message`. Each file is looked at before this returns."""
    sources = []
    for given in files:
        file = replace(given, options=replace(given.options, chunk_bytes=_CHUNK_BYTES))
        times = (chunk.frame["time"].cast(pl.Int64) for chunk in file.chunks())
        first = next((int(some.to_numpy().min()) for some in times if len(some)), 0)
        sources.append((first, partial(_read, file, totals)))
    return merge_by_time(sources)


def _read(file: DataFile, totals: Replayed) -> Frames:
    for chunk in file.chunks():
        _note(chunk, totals)
        frame = chunk.frame.select("symbol", "time", message=encode(chunk.frame))
        if (amendments := chunk.amendments) is not None:
            frame.extend(amendments.select("symbol", "time", message=encode_amendments(amendments)))
        yield frame


def _note(chunk: Chunk, totals: Replayed) -> None:
    for line, reason in chunk.rejected.head(max(_REJECTS_SHOWN - totals.rejected, 0)).rows():
        log.warning("%s, line %s is not sent: %s", chunk.file, line, reason)
    totals.rejected += chunk.rejected.height
    totals.used[chunk.file] = chunk.notes.used
    if chunk.calendar:
        totals.calendars.add(chunk.calendar)
    for warning in chunk.warnings:
        log.warning("%s: %s", chunk.file, warning)


def paced(frames: Frames, speed: float, max_pause: float) -> Frames:
    """Let rows out as their times come, at `speed` times the market's pace."""
    due, latest = time.monotonic(), None
    for frame in frames:
        times = frame["time"].cast(pl.Int64).to_numpy()
        times = np.maximum.accumulate(np.concatenate([[latest or times[0]], times]))
        moments = due + np.minimum(np.diff(times) / SECOND / speed, max_pause).cumsum()
        due, latest, done = moments[-1], times[-1], 0
        while done < frame.height:
            time.sleep(max(moments[done] - time.monotonic(), 0))
            end = int(np.searchsorted(moments, time.monotonic() + _TICK, side="right"))
            yield frame[done:end]
            done = end


def send(
    frames: Frames, settings: KafkaSettings, topic: str, per_message: int, totals: Replayed
) -> Generator[None, None, None]:
    """Yield each time that the broker has confirmed some more."""
    producer = None
    try:
        _create_if_missing(settings, topic)
        producer = KafkaProducer(
            **client_options(settings),
            reconnect_backoff_max_ms=1000,
            compression_type="lz4",
            batch_size=2**18,
            linger_ms=100,
            delivery_timeout_ms=60_000,
            metrics_enabled=False,
        )
        count = len(producer.partitions_for(topic))

        @cache
        def route(symbol: str) -> tuple[bytes, int]:
            """Where any Kafka client would put this key, worked out only once."""
            key = symbol.encode()
            return key, (murmur2(key) & 0x7FFFFFFF) % count

        for rows in (rows for frame in frames for rows in frame.iter_slices(_UNCONFIRMED)):
            receipts = []
            for symbol, message in _messages(rows, per_message).iter_rows():
                key, partition = route(symbol)
                receipts.append(producer.send(topic, message, key, partition=partition))
            producer.flush()
            for receipt in receipts:
                if receipt.failed():
                    raise receipt.exception
            totals.sent += rows.height
            yield
    except (KafkaError, OSError) as error:
        progress = f". {totals.sent:,} trades had been confirmed" if totals.sent else ""
        raise KafkaUnavailableError(explain(error, settings) + progress) from error
    finally:
        if producer is not None:
            producer.close(timeout=1)


def _messages(rows: pl.DataFrame, per_message: int) -> pl.DataFrame:
    if per_message == 1:
        return rows.select("symbol", "message")
    number = pl.int_range(pl.len()).over("symbol") // per_message
    arrays = rows.group_by("symbol", number, maintain_order=True).agg(
        message="[" + pl.col("message").cast(pl.String).str.join(",") + "]"
    )
    return arrays.select("symbol", pl.col("message").cast(pl.Binary))


def _create_if_missing(settings: KafkaSettings, topic: str) -> None:
    """This also finds out why the brokers cannot be used, which a producer would not say."""
    with closing(Brokers(settings, threading.Event())) as brokers:
        if brokers.refresh([topic]):
            create_topic(brokers, topic)
            log.info("created the topic %s, with the broker's defaults", topic)
