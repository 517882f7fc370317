"""Noticing that Kafka has lost data, choosing where to read on, and telling the operator.

Kafka gives two exact signs. A topic that is made again has a new id. And each batch carries the
epoch of the leader that wrote it, so a new leader can say where its log parts from what we read.
Where a broker gives neither, we look whether the last message that we read is still in its place.
"""

import logging
import time
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from tickspill.ingest.kafka.assignment import first_few, place_of
from tickspill.ingest.kafka.fetching import EARLIEST, LATEST, Fetched, Probe, Wanted
from tickspill.storage.db.store import Store
from tickspill.storage.kafka.losses import add_loss, read_losses
from tickspill.storage.kafka.offsets import Position, Seen, write_partition_symbols, write_positions

log = logging.getLogger(__name__)

_FILL_THE_GAP = "Compare that period with your vendor's files, and import what is missing"
REPORT_FOR = 24 * 3600  # seconds for which a loss stays a problem, also across restarts


class Loss(NamedTuple):
    """Kafka no longer has something that it once took."""

    text: str
    unread: int = 0  # the offsets that we are known to have missed


class Resumed(NamedTuple):
    position: Position
    loss: Loss | None = None


def resume(probe: Probe, position: Position, fetched: Fetched, topic_id: str | None) -> Resumed:
    """`fetched` is the leader's answer to a fetch from `position`."""
    known_by_id = bool(position.topic_id and topic_id)
    same_id = position.topic_id == topic_id
    position = replace(position, topic_id=topic_id)
    if known_by_id and not same_id:
        # A mirror on another cluster has another id and other epochs, but the same messages.
        mirrored = probe.holds(position.last_offset, position.last_checksum)
        if mirrored and probe.holds(0, position.origin_checksum) is not False:
            return Resumed(replace(position, epochs=()))
        return _recreated(probe, position)
    if fetched.parted:
        return _truncated(position, fetched.parted)
    last = probe.holds(position.last_offset, position.last_checksum)
    if last and not fetched.out_of_range:
        return Resumed(position)

    start = probe.offset_at(EARLIEST) or 0
    if position.next_offset < start:
        return _expired(position, start)
    origin = probe.holds(0, position.origin_checksum)
    if last is None and origin is not False and not fetched.out_of_range:
        return Resumed(position)  # compaction or retention took the message
    if not (known_by_id or origin or start) or position.last_timestamp is None:
        return _recreated(probe, position)
    return _truncated_somewhere(probe, position, position.last_timestamp)


def from_the_start(position: Position, start: int) -> Position:
    """The position at the start of the log, with no memory of what was read."""
    return Position(
        position.topic,
        position.partition,
        start,
        cut_offset=start or None,
        topic_id=position.topic_id,
    )


def _expired(position: Position, start: int) -> Resumed:
    text = (
        f"the broker's retention removed offsets {position.next_offset} to {start - 1} before they "
        "were read. Import that period from files, and raise the topic's retention"
    )
    return Resumed(from_the_start(position, start), Loss(text, start - position.next_offset))


def _recreated(probe: Probe, position: Position) -> Resumed:
    fresh = from_the_start(position, probe.offset_at(EARLIEST) or 0)
    text = (
        "the topic was recreated, so it is read from its start. Whatever the old one held from "
        f"offset {position.next_offset} on was never read, and a trade with no id that is sent "
        f"again counts twice. {_FILL_THE_GAP}"
    )
    return Resumed(fresh, Loss(text))


def _truncated(position: Position, parted: Wanted) -> Resumed:
    """The shared epoch may have ended sooner in the log that we read than in this one."""
    later = (start for epoch, start in position.epochs if epoch > parted.epoch)
    offset = min(parted.offset, *later, position.next_offset)
    epochs = tuple((epoch, start) for epoch, start in position.epochs if start < offset)
    text = (
        f"the broker lost offsets {offset} to {position.next_offset - 1}, as after an unclean "
        f"election, and reading goes on at {offset}. Their trades stay stored, so one with no id "
        "that is sent again counts twice. Any that it lost before they were read are missing. "
        f"{_FILL_THE_GAP}"
    )
    revived = parted.offset if parted.offset > offset else None
    return Resumed(replace(_rewound(position, offset, epochs), revived_before=revived), Loss(text))


def _truncated_somewhere(probe: Probe, position: Position, newest: int) -> Resumed:
    """Only a message that is newer than all that we read is sure not to be one of them."""
    offset = probe.offset_at(newest + 1)
    if offset is None:
        offset = probe.offset_at(LATEST) or 0
    text = (
        "the broker no longer has the last messages that were read, and cannot say where its log "
        f"parts from them. Reading goes on at offset {offset}, after all whose Kafka timestamps "
        f"are no later than theirs, so new trades among those are missing. {_FILL_THE_GAP}"
    )
    return Resumed(_rewound(position, offset, ()), Loss(text))


def _rewound(position: Position, offset: int, epochs: tuple[tuple[int, int], ...]) -> Position:
    return replace(
        position,
        next_offset=offset,
        last_offset=None,
        last_checksum=None,
        origin_checksum=position.origin_checksum if offset else None,
        epochs=epochs,
        revived_before=None,
    )


class Losses:
    """The recent losses. Only the consumer's thread records them, but any thread may read them."""

    def __init__(self, store: Store) -> None:
        self._store = store
        with store.reading() as cursor:
            self._losses = read_losses(cursor, time.time() - REPORT_FOR)

    def record(self, loss: Loss, position: Position, symbols: dict[str, Seen] | None) -> None:
        """Store the loss together with the position that passes over it."""
        partition, now = (position.topic, position.partition), time.time()
        text = f"{place_of(partition)}: {loss.text}"
        log.error("Kafka has lost data. %s", text)  # first, in case we are killed at the commit
        with self._store.transaction() as cursor:
            add_loss(cursor, now, text)
            write_positions(cursor, [position])
            if symbols:
                write_partition_symbols(cursor, partition, symbols)
            losses = read_losses(cursor, now - REPORT_FOR)
        self._losses = losses

    def recent(self) -> tuple[int, list[str]]:
        """How many there were in the last day, and the latest in words."""
        since = time.time() - REPORT_FOR
        lines = [
            f"Kafka has lost data, as seen at {datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M} "
            f"UTC, in {text}"
            for at, text in reversed(self._losses)
            if at >= since
        ]
        return len(lines), first_few(lines)
