"""From a feed's raw messages to committed rows. Nothing here knows of a broker."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from threading import Lock

import numpy as np
import polars as pl

from tickspill.core.errors import TickspillError, UsageError
from tickspill.core.trades import DAY, HOUR, SECOND
from tickspill.ingest.decoders.batch import Decoded, decode
from tickspill.ingest.decoders.payloads import Payloads, Records, Stamps
from tickspill.ingest.health import FeedHealth, IngestHealth
from tickspill.ingest.limits import KEPT_OF_OVERSIZED, MAX_MESSAGE_BYTES
from tickspill.ingest.settings import FeedSettings, KafkaSettings
from tickspill.ingest.storing import ORIGIN_SCHEMA, faults_by_message, store_decoded
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.kafka.dead_letters import DeadLetter, add_dead_letters, holds_letter
from tickspill.storage.kafka.offsets import Position, Seen, write_partition_symbols, write_positions
from tickspill.storage.trades.imports import not_yet_stored
from tickspill.storage.trades.writing import Stored

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_WARNINGS = 60
_SUSPICIOUS_SKIPS = 1000
_PLACE = ("message", "item")


class FeedBlockedError(TickspillError):
    """One feed's messages cannot be stored for now, as when its schema registry is down."""

    def __init__(self, feed: str, cause: Exception) -> None:
        self.feed, self.is_bug = feed, not isinstance(cause, TickspillError)
        super().__init__(f"it failed unexpectedly: {cause!r}" if self.is_bug else str(cause))


@dataclass
class Messages:
    """Consecutive messages of one partition."""

    topic: str
    partition: int
    parts: list[Records] = field(default_factory=list)
    # Given the symbols that the partition has carried, a commit puts an updated copy here.
    symbols: dict[str, Seen] | None = None


class Pipeline:
    """Stores messages. Only one thread commits, but any thread may call `health`."""

    def __init__(
        self, settings: KafkaSettings, store: Store, previous: IngestHealth | None = None
    ) -> None:
        """Counts go on from `previous`."""
        self._settings = settings
        self._store = store
        self._lock = Lock()
        self._offsets: dict[str, int] = defaultdict(int)
        self._warned_at: dict[str, float] = {}
        earlier = {feed.name: feed for feed in deepcopy(previous.feeds)} if previous else {}
        self._feeds = {}
        for feed in settings.feeds:
            self._feeds[feed.label] = counts = earlier.get(feed.label, FeedHealth(feed.label, ""))
            counts.calendar = feed.market or "24/7"
        self._health = IngestHealth(
            feeds=list(self._feeds.values()),
            lost_messages=previous.lost_messages if previous else 0,
        )

    def health(self) -> IngestHealth:
        with self._lock:
            return deepcopy(self._health)

    @contextmanager
    def reporting(self) -> Iterator[IngestHealth]:
        """The health itself, for the source of the messages to fill in its part."""
        with self._lock:
            yield self._health

    def ingest(self, topic: str, payloads: Sequence[bytes | None]) -> None:
        """Commit messages from a source that has no offsets."""
        first = self._offsets[topic]
        self._offsets[topic] += len(payloads)
        records = Records.of(payloads, range(first, self._offsets[topic]))
        self.commit([Messages(topic, 0, [records])])

    def commit(self, batches: Sequence[Messages], positions: Sequence[Position] = ()) -> None:
        """Store all of it or none.

        After `FeedBlockedError` nothing is stored. After any other error, only the stored positions
        tell which.
        """
        # 1. Decode outside the transaction, which other writers wait for.
        groups: dict[tuple[str, str], list[Messages]] = defaultdict(list)
        for batch in batches:
            feed = self._feed_for(batch.topic)
            # A registry is asked about one topic at a time.
            groups[feed.label, batch.topic if feed.schema_registry else ""].append(batch)
        loads, at_work = [], None  # the feed that is to blame for an error
        try:
            for (label, topic), group in groups.items():
                at_work = label
                feed = self._feed_for(group[0].topic)
                loads.append(_Load(feed.for_topic(topic) if topic else feed, group))
            at_work = None
            with self._store.transaction() as cursor:
                # 2. Trades, corrections and cancels, less the repeats.
                for load in loads:
                    at_work = load.feed.label
                    load.store(self._store, cursor, positions)
                at_work = None
                # 3. What could not be stored.
                letters = [letter for load in loads for letter in load.letters]
                trimmed = add_dead_letters(cursor, letters, self._settings.dead_letters_mb * 1e6)
                # 4. The offsets, so that a restart resumes just after these rows.
                write_positions(cursor, positions)
        except Exception as error:
            if at_work is None or isinstance(error, StoreUnavailableError):
                raise
            raise FeedBlockedError(at_work, error) from error
        # 5. Only now does anyone hear of it: the counts and, once this returns,
        #    the consumer group. A crash before any of them loses and doubles nothing.
        for load in loads:
            load.hand_back_symbols()
            self._count(load)
        if trimmed:
            self._warn("", "dead letters passed kafka.dead_letters_mb: the oldest are deleted")

    def _feed_for(self, topic: str) -> FeedSettings:
        if (feed := self._settings.feed_for(topic)) is None:
            raise UsageError(f"no feed in the config reads the topic {topic!r}")
        return feed

    def _count(self, load: "_Load") -> None:
        latest = load.decoded.rows.select(pl.col("time").cast(pl.Int64).max()).item()
        with self._lock:
            feed = self._feeds[load.feed.label]
            feed.stored += load.counts.stored
            feed.duplicates += load.counts.duplicates
            feed.cancels += load.counts.cancels
            feed.skipped += load.decoded.skipped
            feed.dead_letters += len(load.letters)
            if load.payloads or load.letters:
                feed.last_message_at = time.time()
            if latest is not None:
                feed.last_trade_time = max(latest / SECOND, feed.last_trade_time or 0)
        rows = load.decoded.rows
        if "instrument" in rows.columns and (numbers := rows["instrument"].drop_nulls()).len():
            self._warn(
                f"instruments of {load.feed.label}",
                f"feed {load.feed.label}: no symbol mapping record has named instrument_id "
                f"{numbers[0]}. The number may mean another security on another day, whatever "
                "`rename` says: send the mapping records too",
                every=DAY / SECOND,
            )
        filters = load.feed.where or load.feed.message
        if filters and feed.skipped >= _SUSPICIOUS_SKIPS and feed.last_trade_time is None:
            self._warn(
                f"filter of {feed.name}",
                f"feed {feed.name} has skipped {feed.skipped:,} messages and found no trade: check "
                "its `where` and `message`",
                every=HOUR / SECOND,
            )
        if load.letters:
            first = load.letters[0]
            self._warn(
                first.feed,
                f"topic {first.topic}, partition {first.partition}, offset {first.offset}: "
                f"{first.reason!r}. `tickspill dead-letters list` shows every bad message",
            )

    def _warn(self, subject: str, text: str, every: float = _SECONDS_BETWEEN_WARNINGS) -> None:
        now = time.monotonic()
        if now >= self._warned_at.get(subject, -1e9) + every:
            self._warned_at[subject] = now
            log.warning("%s", text)


class _Load:
    """One feed's share of a commit. Its partitions are decoded together."""

    def __init__(self, feed: FeedSettings, batches: list[Messages]) -> None:
        self.feed = feed
        parts = [part for batch in batches for part in batch.parts]
        self.payloads = Payloads.joined([part.values for part in parts])
        self._stamps = Stamps(
            Payloads.joined([part.keys for part in parts], self.payloads.data),
            np.concatenate([np.empty(0, np.int64), *(part.timestamps for part in parts)]),
        )
        self.decoded = decode(feed, self.payloads, self._stamps)
        self.counts = Stored()
        self.letters: list[DeadLetter] = []
        self._batches = batches
        self._symbols: dict[int, dict[str, Seen]] = {}  # by batch
        sizes = [sum(map(len, batch.parts)) for batch in batches]
        self._batch_of = pl.Series(np.repeat(np.arange(len(batches), dtype=np.uint32), sizes))
        offsets = np.concatenate([np.empty(0, np.int64), *(part.offsets for part in parts)])
        places = [(batch.topic, batch.partition, None) for batch in batches]
        origins = pl.DataFrame(places, ORIGIN_SCHEMA, orient="row")
        self._origins = origins[self._batch_of].with_columns(offset=offsets)

    def store(self, store: Store, cursor: Cursor, positions: Sequence[Position]) -> None:
        revived = Revived(positions)
        repeats = revived.drop_trades(cursor, self.decoded, self._origins)
        counts = store_decoded(store, cursor, self.feed, self.decoded, self._origins)
        self.counts = replace(counts, duplicates=counts.duplicates + repeats)
        letters = (*self._bad_messages(), *self._batches_set_aside())
        self.letters = [letter for letter in letters if not revived.repeats(cursor, letter)]
        if any(batch.symbols is not None for batch in self._batches):
            self._record_symbols(cursor)

    def _bad_messages(self) -> Iterator[DeadLetter]:
        if not (faults := faults_by_message(self.decoded)):
            return
        source, messages = (self.feed.label, self.feed.format), np.array(list(faults))
        places, payloads = self._origins[messages].rows(), self.payloads.take(messages)
        keys, timestamps = self._stamps.keys.take(messages), self._stamps.timestamps[messages]
        for (items, reason), place, payload, key, timestamp in zip(
            faults.values(), places, payloads, keys, timestamps.tolist(), strict=True
        ):
            kept = payload or b""
            if oversized := len(kept) > MAX_MESSAGE_BYTES:
                kept = kept[:KEPT_OF_OVERSIZED]
            stamp = key and key[:KEPT_OF_OVERSIZED], timestamp if timestamp >= 0 else None
            yield DeadLetter._make((*source, *place, items, reason, kept, oversized, *stamp))

    def _batches_set_aside(self) -> Iterator[DeadLetter]:
        for batch in self._batches:
            source = self.feed.label, self.feed.format, batch.topic, batch.partition
            for part in batch.parts:
                for unread in part.set_aside:
                    # As truncated, since these bytes are no message that a retry could read.
                    yield DeadLetter(*source, unread.offset, None, unread.reason, unread.head, True)

    def _record_symbols(self, cursor: Cursor) -> None:
        index = pl.lit(self._batch_of).gather(pl.col("message"))
        at = pl.col("time").cast(pl.Int64)
        times = self.decoded.rows.group_by(index.alias("index"), "symbol").agg(
            first=at.first(), last=at.max()
        )
        for (number,), rows in times.group_by("index"):
            batch = self._batches[number]
            symbols, changed = dict(batch.symbols or {}), {}
            for _, symbol, first, last in rows.iter_rows():
                before = symbols.get(symbol, Seen(None, last))
                symbols[symbol] = seen = Seen(before.first or first, max(before.last, last))
                if before.first is None or seen.last // HOUR != before.last // HOUR:
                    changed[symbol] = seen
            if changed:
                write_partition_symbols(cursor, (batch.topic, batch.partition), changed)
            self._symbols[number] = symbols

    def hand_back_symbols(self) -> None:
        """Call it once the transaction has committed."""
        for number, symbols in self._symbols.items():
            self._batches[number].symbols = symbols


class Revived:
    """Messages that an unclean election brings back, after their producer has sent them again.

    A leader that steps down may hold messages that it never acknowledged. Their producer sends them
    to the next leader, where we read them. If the first leader then returns in an unclean election,
    its copies follow the point where the two logs part.
    """

    def __init__(self, positions: Sequence[Position]) -> None:
        self._ends = {
            (at.topic, at.partition): at.revived_before for at in positions if at.revived_before
        }

    def drop_trades(self, cursor: Cursor, decoded: Decoded, origins: pl.DataFrame) -> int:
        """Drop those that are stored already, and return their number. Ids need none of this."""
        dropped = 0
        for (topic, partition), end in self._ends.items():
            here = (pl.col("topic") == topic) & (pl.col("partition") == partition)
            messages = origins.select(pl.arg_where(here & (pl.col("offset") < end))).to_series()
            if messages.len():
                known = _sent_again(cursor, decoded.rows, messages)
                decoded.rows = _without(decoded.rows, known)
                dropped += known.height
        return dropped

    def repeats(self, cursor: Cursor, letter: DeadLetter) -> bool:
        end = self._ends.get((letter.topic, letter.partition), 0)
        return letter.offset < end and holds_letter(cursor, letter)


def _sent_again(cursor: Cursor, rows: pl.DataFrame, messages: pl.Series) -> pl.DataFrame:
    """If only a few are stored, nothing was sent again, and those few just equal other trades."""
    without_id = pl.col("trade_id").is_null() & pl.col("withdraws").is_null()
    rows = rows.filter(without_id, pl.col("message").is_in(messages.implode()))
    known = _without(rows, not_yet_stored(cursor, rows))
    return known if 2 * known.height > rows.height else known.clear()


def _without(rows: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    return rows.join(others, on=_PLACE, how="anti", nulls_equal=True, maintain_order="left")
