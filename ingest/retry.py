"""Giving dead letters a second try, under the present config."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import polars as pl

from tickspill.ingest.decoders.batch import decode
from tickspill.ingest.decoders.payloads import Payloads, Stamps
from tickspill.ingest.settings import FeedSettings, KafkaSettings
from tickspill.ingest.storing import ORIGIN_SCHEMA, faults_by_message, store_decoded
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store
from tickspill.storage.kafka.dead_letters import (
    DeadLetter,
    Selection,
    next_dead_letters,
    settle_dead_letters,
)

_BYTES_PER_TRANSACTION = 8 * 2**20


@dataclass
class Retried:
    resolved: int = 0
    still_bad: int = 0
    not_tried: int = 0
    stored: int = 0
    duplicates: int = 0


def retry_dead_letters(store: Store, settings: KafkaSettings, selection: Selection) -> Retried:
    """Each is deleted in the transaction that stores its trades, so none is stored twice."""
    totals, after = Retried(), 0
    while True:
        with store.transaction() as cursor:
            letters = next_dead_letters(cursor, selection, after, _BYTES_PER_TRANSACTION)
            by_topic: dict[str, dict[int, DeadLetter]] = defaultdict(dict)
            for id_, letter in letters.items():
                if _can_retry(letter, settings.feed_for(letter.topic)):
                    by_topic[letter.topic][id_] = letter
                else:
                    totals.not_tried += 1
            for topic, group in by_topic.items():
                if feed := settings.feed_for(topic):
                    _retry(store, cursor, feed, group, totals)
        if not letters:
            return totals
        after = max(letters)


def _can_retry(letter: DeadLetter, feed: FeedSettings | None) -> bool:
    # Another format would number the items differently, and might store the good ones again.
    same_items = feed is not None and (letter.items is None or letter.format == feed.format)
    return same_items and not letter.truncated


def _retry(
    store: Store, cursor: Cursor, feed: FeedSettings, by_id: dict[int, DeadLetter], totals: Retried
) -> None:
    letters = list(by_id.values())
    stamps = Stamps(
        Payloads.of([letter.key for letter in letters]),
        np.array([-1 if one.timestamp_ms is None else one.timestamp_ms for one in letters]),
    )
    decoded = decode(feed, [letter.payload for letter in letters], stamps)
    pending = [None if letter.items is None else set(letter.items) for letter in letters]

    def is_pending(message: int, item: int | None) -> bool:
        items = pending[message]
        return items is None or item is None or item in items

    places = decoded.rows.select("message", "item").iter_rows()
    wanted = pl.Series([is_pending(*place) for place in places], dtype=pl.Boolean)
    decoded.rows = decoded.rows.filter(wanted)
    decoded.faults = [fault for fault in decoded.faults if is_pending(fault.message, fault.item)]
    origins = [(letter.topic, letter.partition, letter.offset) for letter in letters]
    counts = store_decoded(
        store, cursor, feed, decoded, pl.DataFrame(origins, ORIGIN_SCHEMA, orient="row")
    )

    outcomes: dict[int, DeadLetter | None] = dict.fromkeys(by_id)
    ids, faults = list(by_id), faults_by_message(decoded)
    for message, (items, reason) in faults.items():
        letter = letters[message]
        changed = letter._replace(format=feed.format, items=items or letter.items, reason=reason)
        outcomes[ids[message]] = changed
    settle_dead_letters(cursor, outcomes)
    totals.resolved += len(letters) - len(faults)
    totals.still_bad += len(faults)
    totals.stored += counts.stored
    totals.duplicates += counts.duplicates
