"""Follows the cluster's topics, and stores the other daemons' bars, events and fits."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field

import polars as pl

from tickspill.core.bars.minutes import MINUTE_BAR_SCHEMA
from tickspill.core.bars.size import bar_of
from tickspill.core.errors import UsageError
from tickspill.core.sessions import check_calendar
from tickspill.core.trades import DAILY_BAR_SCHEMA, INTRADAY_BAR_SCHEMA
from tickspill.service.cluster import messages
from tickspill.service.cluster.topics import Follower, Received, Topics
from tickspill.service.scheduling.recorder import Recorder
from tickspill.storage.cluster.bar_exchange import (
    store_peer_daily_bars,
    store_peer_intraday_bars,
    store_peer_minutes,
)
from tickspill.storage.cluster.sharing import has_sent_bars, read_followed, write_followed
from tickspill.storage.db.store import Store
from tickspill.storage.event_log import MarketEvent, add_events
from tickspill.storage.fits.record import FitRecord
from tickspill.storage.kafka.offsets import Partition

log = logging.getLogger(__name__)

_REST = 3.0
_SHORT_REST = 0.25
_SAVE_EVERY = 10.0
_BATCH_BYTES = 8 * 2**20
_MAY_BE_NULL = ("open", "close", "auction_price")
_UNREADABLE = (
    ValueError,
    TypeError,
    KeyError,
    OverflowError,
    UsageError,
    pl.exceptions.PolarsError,
)


@dataclass
class _Batch:
    minutes: list[pl.DataFrame] = field(default_factory=list)
    days: list[pl.DataFrame] = field(default_factory=list)
    intraday: dict[str, list[pl.DataFrame]] = field(default_factory=dict)  # by size
    calendars: dict[str, str] = field(default_factory=dict)
    through: dict[str, int] = field(default_factory=dict)
    fits: list[tuple[Received, messages.Fit]] = field(default_factory=list)
    events: list[MarketEvent] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def skip(self, item: Received, error: Exception) -> None:
        self.faults.append(f"topic {item.topic}, offset {item.offset}: {error!r}")


class Inbox:
    def __init__(self, store: Store, topics: Topics, recorder: Recorder) -> None:
        self.caught_up = False  # with the topics, at some time since the start
        self.last_trades: dict[Partition, dict[str, int]] = {}
        self.bars_offsets = range(0)  # that its topic held at the last look
        # Times that the topics have lost messages, and for how many of them we have sent again.
        self.losses = self.mended = 0
        self._store = store
        self._topics = topics
        self._recorder = recorder

    def follow(self, stop: threading.Event, working: Callable[[], None]) -> None:
        """Run until `stop`, or until the brokers or the store fail."""
        self._topics.create_missing(stop)
        with self._store.reading() as cursor:
            saved = read_followed(cursor, self._topics.names)
            # A topic that we have never read, as after a change of config, lacks what we sent.
            is_new = self._topics.bars not in saved and has_sent_bars(cursor)
        with closing(Follower(self._topics, saved, stop)) as follower:
            follower.has_lost = is_new
            readers, save_at = follower.readers.values(), time.monotonic() + _SAVE_EVERY
            while not stop.is_set():
                received, more = follower.read(_BATCH_BYTES)
                self._store_all(received, at_once=more or not self.caught_up)
                follower.check()
                if not any(reader.trouble or reader.end is None for reader in readers):
                    self._take_stock(follower)
                    working()
                # Positions must never be saved ahead of the fits, or the loss, that they cover.
                unsettled = follower.has_lost or self.losses > self.mended
                if time.monotonic() >= save_at and not (
                    unsettled or self._recorder.holds_peers_fits
                ):
                    save_at = time.monotonic() + _SAVE_EVERY
                    if saved != follower.positions():
                        saved = follower.positions()
                        with self._store.transaction() as cursor:
                            write_followed(cursor, saved)
                if not more:
                    stop.wait(_REST if self.caught_up and not unsettled else _SHORT_REST)

    def _take_stock(self, follower: Follower) -> None:
        bars = follower.readers[self._topics.bars]
        self.bars_offsets = range(bars.start, bars.end or 0)
        if follower.has_lost:
            self.losses += 1
            follower.has_lost = False
        self.caught_up |= not any(reader.is_behind for reader in follower.readers.values())

    def _store_all(self, received: Sequence[Received], *, at_once: bool) -> None:
        batch = _Batch()
        for item in received:
            try:
                self._add(batch, item)
            except _UNREADABLE as error:
                batch.skip(item, error)
        fits = _readable_fits(batch)
        if faults := batch.faults:
            log.error("skipped %d unreadable messages. The first: %s", len(faults), faults[0])
        if batch.days:
            store_peer_daily_bars(self._store, pl.concat(batch.days), batch.calendars)
        if batch.intraday:
            store_peer_intraday_bars(self._store, batch.intraday, batch.calendars)
        if batch.minutes or batch.through:
            minutes = pl.concat([MINUTE_BAR_SCHEMA.to_frame(), *batch.minutes])
            store_peer_minutes(self._store, minutes, batch.through, batch.calendars)
        if batch.events:
            with self._store.transaction() as cursor:
                add_events(cursor, batch.events)
        if fits:
            self._recorder.add_from_peers(fits, at_once=at_once)

    def _add(self, batch: _Batch, item: Received) -> None:
        message = messages.decode(item.value)
        if isinstance(message, messages.Bars):
            batch.calendars[message.symbol] = check_calendar(message.calendar)
        match message:
            case messages.Fit():
                batch.fits.append((item, message))
            case messages.Event():
                batch.events.append(messages.market_event(message))
            case messages.Progress():
                symbols = message.symbols.items()
                lasts = {name: messages.nanoseconds(seen.last_trade) for name, seen in symbols}
                partition = message.topic, message.partition
                self.last_trades = self.last_trades | {partition: lasts}
                for name, seen in symbols:
                    if seen.through:
                        through = messages.nanoseconds(seen.through)
                        batch.through[name] = max(through, batch.through.get(name, 0))
            case messages.MinuteBars():
                batch.minutes.append(_bars(message, MINUTE_BAR_SCHEMA, _MAY_BE_NULL))
            case messages.DailyBars():
                batch.days.append(_bars(message, DAILY_BAR_SCHEMA, ["volume"]))
            case messages.IntradayBars():
                bars = _bars(message, INTRADAY_BAR_SCHEMA, ["open", "volume"])
                batch.intraday.setdefault(bar_of(message.minutes), []).append(bars)


def _readable_fits(batch: _Batch) -> list[FitRecord]:
    """All together if they can be, or else one by one, so that a bad one costs no other."""
    with suppress(*_UNREADABLE):
        return messages.fit_records([fit for _, fit in batch.fits])
    records = []
    for item, fit in batch.fits:
        try:
            records += messages.fit_records([fit])
        except _UNREADABLE as error:
            batch.skip(item, error)
    return records


def _bars(
    message: messages.Bars, schema: pl.Schema, may_be_null: Sequence[str] = ()
) -> pl.DataFrame:
    height = len(message.bars["volume"])
    bars = messages.frame_of({**message.bars, "symbol": [message.symbol] * height}, schema)
    for column in bars:
        if column.has_nulls() and column.name not in may_be_null:
            raise ValueError(f"{column.name} is null")
    return bars
