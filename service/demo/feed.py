"""The demo's stand-in for a broker: it sends the market's trades, as messages, when they happen."""

import logging
import threading
import time

import msgspec

from tickspill.core.trades import DAY, SECOND
from tickspill.ingest.health import IngestHealth
from tickspill.ingest.pipeline import Pipeline
from tickspill.ingest.settings import FeedSettings, KafkaSettings
from tickspill.service.demo import market
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.bars.intraday import merge_intraday_bars
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.symbols import remember_symbols

log = logging.getLogger(__name__)

_TOPIC = "demo"
_DAYS_OF_BARS = 1300
_DAYS_OF_TICKS = 6
_MINUTES_OF_BARS = 10_001


class SimulatedFeed:
    def __init__(self, store: Store) -> None:
        """Store the market's past: years of daily bars, and days of minute bars and of ticks."""
        feed = FeedSettings(topics=(_TOPIC,), calendar="24/7")
        self._pipeline = Pipeline(KafkaSettings(feeds=(feed,)), store)
        today = time.time_ns() // DAY * DAY
        store_daily_bars(store, market.daily_history(today, _DAYS_OF_BARS), "24/7")
        with store.transaction() as cursor:
            bars = market.delayed_minutes(today, _MINUTES_OF_BARS)
            remember_symbols(cursor, bars["symbol"].unique(), "24/7")
            merge_intraday_bars(cursor, bars, "1m", from_peer=False)
        self._streams = market.tick_streams(today - _DAYS_OF_TICKS * DAY)
        self._next = {symbol: next(ticks) for symbol, ticks in self._streams.items()}
        self._unsent: list[bytes] = []
        self._send_due()

    def health(self) -> IngestHealth:
        return self._pipeline.health()

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(1.0):
            self._send_due()

    def _send_due(self) -> None:
        now, problem = time.time_ns(), None
        for symbol, ticks in self._streams.items():
            while (tick := self._next[symbol])[0] <= now:
                trade = dict(zip(market.TICK_FIELDS, tick, strict=True), symbol=symbol)
                self._unsent.append(msgspec.json.encode(trade))
                self._next[symbol] = next(ticks)
        try:
            if self._unsent:
                self._pipeline.ingest(_TOPIC, self._unsent)
            self._unsent = []
        except StoreUnavailableError as error:
            problem = str(error)
        with self._pipeline.reporting() as health:
            health.connected, health.caught_up, health.problem = True, problem is None, problem
            if problem is None:
                health.caught_up_at = now / SECOND
            health.lag = {(_TOPIC, 0): len(self._unsent)}
