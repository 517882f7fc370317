"""Sends this daemon's finished bars, its imported bars, events and fits to the cluster's topics.

It sends what the store holds and has not marked as sent, so a crash loses nothing.
"""

import time
from collections.abc import Iterator, Mapping, Sequence, Set

import polars as pl

from tickspill.core.trades import MINUTE
from tickspill.ingest.kafka.assignment import PartitionState
from tickspill.service.cluster import messages
from tickspill.service.cluster.topics import Topics, Writer
from tickspill.service.output.delivery import UnsentEvents, UnsentFits
from tickspill.service.throttle import Throttle
from tickspill.storage.cluster import bar_exchange, sharing
from tickspill.storage.cluster.bar_exchange import BarMark
from tickspill.storage.cluster.sharing import shared_hours, shared_years
from tickspill.storage.db.store import Store
from tickspill.storage.event_log import MarketEvent
from tickspill.storage.fits.record import FitRecord, Key, LatestFit
from tickspill.storage.fits.tables import read_latest
from tickspill.storage.kafka.offsets import Partition
from tickspill.storage.symbols import read_calendars

# A group member's bar goes out when it finishes, unless there is a backlog. These are the longest
# waits for any change.
_MEMBERS_EVERY = 60.0
_OTHERS_EVERY = 600.0
_PROGRESS_EVERY = 60.0
_IMPORTS_EVERY = 6.0
# In a fast replay minutes finish all the time, and each round of them reads the last few again.
_LONGEST_REST = 20.0
# Only after this silence may the clock, rather than a later trade, finish a symbol's last minute.
# Replayed trades lie far behind the clock, and would otherwise be sent in mid-minute.
QUIET = 30.0
_HOURS_AT_A_TIME = 2000
_PERIODS_AT_A_TIME = 200


class Outbox:
    def __init__(self, store: Store, topics: Topics, instance: str) -> None:
        self._store = store
        self._topics = topics
        self._instance = instance
        self._fits = UnsentFits(store)
        self._events = UnsentEvents(store, instance, topics.bars)
        self.add_fits = self._fits.add
        self._imported = ImportSender(store, topics.bars, instance)
        self._imports_at = float("-inf")
        self._sent_at: dict[str, float] = {}
        self._throttle = Throttle(_LONGEST_REST)
        self._last_heard: dict[str, tuple[int, float]] = {}
        self._progress_sent: dict[Partition, tuple[object, float]] = {}
        with store.reading() as cursor:
            self._marks = sharing.read_marks(cursor)

    def start_afresh(self) -> None:
        with self._store.transaction() as cursor:
            sharing.forget_what_was_sent(cursor)
        self._marks, self._sent_at, self._progress_sent = {}, {}, {}
        self._fits.sent, self._fits.may_have_any = {}, True

    def add_events(self, _: Sequence[MarketEvent]) -> None:
        """Any thread may call this, after storing them."""
        self._events.may_have_any = True

    def send_fits(self, writer: Writer) -> None:
        """Events go ahead of their fits, since a peer takes a fit's data to have been searched."""

        def send_events(events: list[MarketEvent]) -> None:
            writer.send(self._topics.bars, map(messages.event_message, events))

        def send(records: list[FitRecord]) -> None:
            self._events.send(send_events)
            writer.send(self._topics.fits, map(messages.fit_message, records))

        self._events.send(send_events)
        if self._fits.may_have_any:
            self._fits.send(self._own_fits, send)

    def _own_fits(self) -> dict[Key, LatestFit]:
        with self._store.reading() as cursor:
            latest = read_latest(cursor)
        return {key: fit for key, fit in latest.items() if fit.instance == self._instance}

    def send_imported_bars(self, writer: Writer, now: float) -> None:
        """Send the bars that were imported here: daily ones, and a round of intraday ones."""
        if now >= self._imports_at:
            self._imports_at = now + _IMPORTS_EVERY
            self._imported.send_unsent(writer)

    def send_history(self, writer: Writer, symbols: Set[str]) -> None:
        """Send again all shared bars of these symbols, whoever made them, and our daily bars."""
        self._imported.send_history(writer, symbols)
        with self._store.reading() as cursor:
            hours = shared_hours(cursor, symbols)
        for part in hours.iter_slices(_HOURS_AT_A_TIME):
            writer.send(self._topics.bars, self._minute_messages(part))

    def send_minute_bars(
        self,
        writer: Writer,
        owned: Mapping[str, int],
        members: Set[str],
        watermark: int,
        now: float,
        *,
        backlog: bool,
    ) -> None:
        """`owned` gives the time of each symbol's last trade."""
        due: dict[int, dict[str, BarMark]] = {}
        clock = time.time_ns()
        for symbol, last in owned.items():
            if self._last_heard.get(symbol, (None,))[0] != last:
                self._last_heard[symbol] = (last, now)
            closed_before = watermark if now - self._last_heard[symbol][1] >= QUIET else 0
            mark = self._marks.get(symbol, BarMark())
            waited = now - self._sent_at.get(symbol, float("-inf"))
            traded = last if last <= clock else 0  # a trade stamped ahead finishes no minute
            finished = max(traded, closed_before) // MINUTE != mark.through // MINUTE
            at_once = finished and symbol in members and not backlog
            if at_once or waited >= (_MEMBERS_EVERY if symbol in members else _OTHERS_EVERY):
                due.setdefault(closed_before, {})[symbol] = mark
        if due and self._throttle.is_rested(now):
            with self._throttle.working(now):
                for closed_before, marks in due.items():
                    self._send_minutes(writer, marks, closed_before)
                    self._sent_at.update(dict.fromkeys(marks, now))

    def _send_minutes(self, writer: Writer, marks: Mapping[str, BarMark], watermark: int) -> None:
        bar_exchange.take_over(self._store, list(marks))
        hours, marks = bar_exchange.changed_hours(self._store, marks, watermark)
        for part in hours.sort("hour").iter_slices(_HOURS_AT_A_TIME):
            writer.send(self._topics.bars, self._minute_messages(part))
        with self._store.transaction() as cursor:
            sharing.write_marks(cursor, marks)
        self._marks.update(marks)

    def send_progress(
        self,
        writer: Writer,
        assigned: Mapping[Partition, PartitionState],
        owned: Mapping[str, int],
        now: float,
    ) -> None:
        """Tell peers each partition's symbols, and how far their bars go. Send the bars first."""
        for partition, state in assigned.items():
            through = {
                symbol: self._marks.get(symbol, BarMark()).through if symbol in owned else 0
                for symbol in state.symbols
            }
            before, sent_at = self._progress_sent.get(partition, (None, now))
            if state.rebuilt and (through != before or now - sent_at >= _PROGRESS_EVERY):
                symbols = {
                    symbol: messages.SymbolProgress(
                        messages.moment(state.symbols[symbol].last),
                        messages.moment(end) if end else None,
                    )
                    for symbol, end in through.items()
                }
                progress = messages.Progress(*partition, symbols, instance=self._instance)
                writer.send(self._topics.bars, [progress])
                self._progress_sent[partition] = (through, now)

    def _minute_messages(self, hours: pl.DataFrame) -> Iterator[messages.Message]:
        with self._store.reading() as cursor:
            calendars = read_calendars(cursor)
        bars = bar_exchange.read_minutes_of_hours(self._store, hours).cast({"hour": pl.Int64})
        for (symbol, hour), minutes in bars.group_by("symbol", "hour", maintain_order=True):
            columns = messages.columns_of(minutes.drop("symbol", "hour"))
            yield messages.MinuteBars(
                symbol, calendars[symbol], messages.moment(hour), columns, instance=self._instance
            )


class ImportSender:
    """A message holds a whole year or period, so that compaction may drop its earlier versions."""

    def __init__(self, store: Store, topic: str, instance: str) -> None:
        self._store, self._topic, self._instance = store, topic, instance

    def send_unsent(self, writer: Writer) -> None:
        """Send what the store has not marked as sent, and mark it."""
        with self._store.reading() as cursor:
            daily_mark, intraday_mark = sharing.read_import_marks(cursor)
            periods, intraday_mark = bar_exchange.changed_periods(cursor, intraday_mark)
        years, daily_mark = bar_exchange.changed_years(self._store, daily_mark)
        if years or periods.height:
            self._send(writer, years, periods)
            with self._store.transaction() as cursor:
                sharing.write_import_marks(cursor, daily_mark, intraday_mark)

    def send_history(self, writer: Writer, symbols: Set[str]) -> None:
        """Send all these symbols' imported bars again, and all daily bars imported here."""
        with self._store.reading() as cursor:
            years = shared_years(cursor, symbols)
            periods = bar_exchange.shared_periods(cursor, symbols)
        self._send(writer, years, periods)

    def _send(self, writer: Writer, years: list[tuple[str, int]], periods: pl.DataFrame) -> None:
        writer.send(self._topic, self._daily_messages(years))
        for part in periods.iter_slices(_PERIODS_AT_A_TIME):
            writer.send(self._topic, self._intraday_messages(part))

    def _daily_messages(self, years: list[tuple[str, int]]) -> Iterator[messages.Message]:
        with self._store.reading() as cursor:
            calendars = read_calendars(cursor)
        for symbol, year in years:
            bars = bar_exchange.read_year(self._store, symbol, year).drop("symbol")
            yield messages.DailyBars(
                symbol, calendars[symbol], year, messages.columns_of(bars), instance=self._instance
            )

    def _intraday_messages(self, periods: pl.DataFrame) -> Iterator[messages.Message]:
        with self._store.reading() as cursor:
            calendars = read_calendars(cursor)
            rows = bar_exchange.read_periods(cursor, periods).cast({"start": pl.Int64})
        parts = rows.partition_by("symbol", "minutes", "start", include_key=False, as_dict=True)
        for (symbol, minutes, start), bars in parts.items():
            yield messages.IntradayBars(
                symbol,
                calendars[symbol],
                minutes,
                messages.moment(start),
                messages.columns_of(bars),
                instance=self._instance,
            )
