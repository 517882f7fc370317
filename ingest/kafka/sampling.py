"""A look at a topic's latest messages. It joins no group and commits no offset."""

import threading
from contextlib import closing
from difflib import get_close_matches

import numpy as np
from kafka.errors import KafkaError, TopicAuthorizationFailedError

from tickspill.core.errors import TickspillError
from tickspill.ingest.decoders.payloads import Payloads, Records, Stamps
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.client import KafkaUnavailableError, explain
from tickspill.ingest.kafka.connection import raise_for
from tickspill.ingest.kafka.fetching import EARLIEST, LATEST, Probe
from tickspill.ingest.settings import KafkaSettings

_MESSAGES = 1000
_PARTITIONS = 10
_BYTES_PER_PARTITION = 2**20
_FETCHES = 20


def sample_topic(settings: KafkaSettings, topic: str) -> tuple[Payloads, Stamps]:
    """An equal share from each of some partitions, in the order of their timestamps."""
    try:
        with closing(Brokers(settings, threading.Event())) as brokers:
            if refused := brokers.refresh([topic]):
                raise _no_topic(brokers, topic, refused[topic])
            spans: list[tuple[Probe, int, int]] = []
            for partition, leader in sorted(brokers.leaders.items()):
                if leader.address and len(spans) < _PARTITIONS:
                    probe = Probe(brokers, leader.address, partition)
                    start, end = (probe.offset_at(which) or 0 for which in (EARLIEST, LATEST))
                    if start < end:
                        spans.append((probe, start, end))
            share = _MESSAGES // max(len(spans), 1)
            parts = [part for span in spans for part in _latest(*span, share)]
    except (KafkaError, OSError) as error:
        raise KafkaUnavailableError(explain(error, settings)) from error
    values = Payloads.joined([part.values for part in parts])
    if not (values.lengths >= 0).any():
        raise TickspillError(f"the topic {topic} holds no message to judge it by")
    keys = Payloads.joined([part.keys for part in parts], values.data)
    timestamps = np.concatenate([part.timestamps for part in parts])
    order = np.argsort(timestamps, kind="stable")
    return values.take(order), Stamps(keys.take(order), timestamps[order])


def _latest(probe: Probe, start: int, end: int, count: int) -> list[Records]:
    """The end of a log may hold only markers and aborted messages: then its start will do."""
    return _read(probe, max(start, end - count), end, count) or _read(probe, start, end, count)


def _read(probe: Probe, offset: int, end: int, count: int) -> list[Records]:
    parts: list[Records] = []
    for _ in range(_FETCHES):
        fetched = probe.fetch(offset)
        raise_for(fetched.error)
        for records in fetched.records(offset):
            if len(records):
                first, last = records.offsets[:count][[0, -1]].tolist()
                parts.append(records.between(first, last + 1))
            offset, count = records.next_offset, count - len(records)
            if count <= 0 or sum(part.nbytes for part in parts) >= _BYTES_PER_PARTITION:
                return parts
        if offset >= end:
            break
    return parts


def _no_topic(brokers: Brokers, topic: str, code: int) -> TickspillError:
    if code == TopicAuthorizationFailedError.errno:
        return TickspillError(f"this user has no Read right on the topic {topic}")
    brokers.refresh(None)
    near = get_close_matches(topic, {name for name, _ in brokers.leaders}, 1)
    advice = f" (did you mean {near[0]}?)" if near else ""
    return TickspillError(f"the topic {topic} does not exist{advice}")
