"""One daemon's part in a cluster."""

import logging
import threading
import time
from collections.abc import Callable, Sequence, Set
from contextlib import closing
from dataclasses import replace
from functools import partial

from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import DAY
from tickspill.ingest.kafka.consumer import TradeConsumer
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.cluster.inbox import Inbox
from tickspill.service.cluster.messages import moment
from tickspill.service.cluster.outbox import Outbox
from tickspill.service.cluster.ownership import Holdings, holdings_of, home_of, read_elsewhere
from tickspill.service.cluster.topics import Topics, Writer
from tickspill.service.health import ClusterHealth
from tickspill.service.output.delivery import Retries
from tickspill.service.plugins.interface import Planned
from tickspill.service.plugins.jobs import Target
from tickspill.service.plugins.loader import models
from tickspill.service.scheduling.recorder import Recorder
from tickspill.storage.cluster.bar_exchange import hand_over, set_trades_incomplete_before
from tickspill.storage.cluster.sharing import read_renewed_at, write_renewed_at
from tickspill.storage.db.store import Store
from tickspill.storage.fits.record import FitRecord
from tickspill.storage.kafka.offsets import Partition, streamed_symbols
from tickspill.storage.symbols import read_calendars

log = logging.getLogger(__name__)
_ROUND = 2.0
_CUT_IS_NEWS_FOR = 3600.0


class ClusterMember:
    def __init__(self, owner: StoreOwner, consumer: TradeConsumer, recorder: Recorder) -> None:
        assert owner.config.kafka is not None
        self._owner = owner
        self._kafka = owner.config.kafka
        self._consumer = consumer
        self._topics = Topics(self._kafka, owner.config.cluster)
        self._inbox = Inbox(owner.store, self._topics, recorder)
        self._outbox = Outbox(owner.store, self._topics, owner.instance)
        self._renewal = Renewal(owner.store, self._topics.bars)
        self._retries = retries = Retries(lambda: self._kafka)
        self._holdings = Holdings()
        self._streamed: set[str] = set()
        self._members: set[str] = set()  # the symbols whose bars some fit is waiting for
        self._asked_about = 0
        self._whole_store = False  # whether some target takes in every symbol
        self._handed_over: set[str] = set()
        self._incomplete_before: dict[str, int] = {}
        self._cut_since: dict[Partition, float] = {}
        self.share = self._outbox.add_fits  # for our own attempts, once they are stored
        owner.on_events.append(self._outbox.add_events)
        self.tasks = {
            "cluster inbox": partial(
                retries.run, "reading the cluster's topics", self._inbox.follow
            ),
            "cluster outbox": partial(retries.run, "writing the cluster's topics", self._share),
        }

    def owned(self, wanted: Sequence[Planned]) -> list[Planned]:
        """The targets to fit here: none until the cluster's bars and warm starts have been read."""
        of_bars = [one.target for one in wanted if not models()[one.target.model].reads_trades]
        self._whole_store = any(not target.symbols for target in of_bars)
        self._members = {symbol for target in of_bars for symbol in target.symbols}
        if not self._inbox.caught_up:
            return []
        if len(wanted) != self._asked_about:
            with self._owner.store.reading() as cursor:
                self._streamed, self._asked_about = streamed_symbols(cursor), len(wanted)
        assigned, everywhere = self._consumer.partitions(), tuple(self._consumer.all_partitions())
        holdings = holdings_of(assigned, self._inbox.last_trades)

        def is_ours(planned: Planned) -> bool:
            target = planned.target
            if models()[target.model].reads_trades:
                if planned.discovered:
                    return target.name in holdings.owned or target.name not in self._streamed
                # Take a target even with only some of its trades, to report why it is refused.
                held = (s in holdings.owned or s in holdings.misplaced for s in target.symbols)
                return any(held) and holdings.rebuilding.isdisjoint(target.symbols)
            home = home_of(target.name, everywhere)
            ready = home in assigned and assigned[home].rebuilt
            return ready and holdings.rebuilding.isdisjoint(target.symbols)

        ours = list(filter(is_ours, wanted))
        self._renewal.plan(of_bars, {planned.target.key for planned in ours})
        return ours

    def obstacle(self, target: Target) -> FitRefusedError | None:
        """Only bars are shared, so a model of trades needs all of its symbols' trades here."""
        if not models()[target.model].reads_trades:
            return None
        away = read_elsewhere(target.symbols, self._consumer.partitions(), self._inbox.last_trades)
        if not away:
            return None
        return FitRefusedError(
            f"another daemon of the cluster reads trades of {' and '.join(away)}, and daemons "
            f"share only bars: send all the trades of {' and '.join(target.symbols)} to one "
            "partition, with one key, and fit on the daemon that reads it, or fit on a daemon "
            "outside the cluster, with its own `kafka.group_id`"
        )

    def with_warnings(self, record: FitRecord) -> FitRecord:
        """Add a warning to a fit of trades whose window reaches back to trades that we lack."""
        cuts = self._holdings.incomplete_before
        cut = max((cuts[symbol] for symbol in record.symbols if symbol in cuts), default=None)
        if not models()[record.model].reads_trades or cut is None or not record.window_start:
            return record
        if record.window_start > cut + DAY:
            return record
        warning = (
            f"This daemon lacks trades from before {moment(cut):%Y-%m-%d %H:%M:%S} UTC, which "
            "Kafka no longer held or had on another partition, so the window may be short."
        )
        return replace(record, warnings=(*record.warnings, warning))

    def health(self) -> ClusterHealth:
        recent = time.monotonic() - _CUT_IS_NEWS_FOR
        states = self._consumer.partitions().values()
        return ClusterHealth(
            rebuilding_partitions=sum(not state.rebuilt for state in states),
            truncated_partitions=sum(since > recent for since in self._cut_since.values()),
            misplaced_symbols=sorted(self._holdings.misplaced),
            problem=self._retries.problem,
        )

    def _share(self, stop: threading.Event, working: Callable[[], None]) -> None:
        while not self._inbox.caught_up:
            if stop.wait(0.1):
                return
        with closing(Writer(self._topics, stop)) as writer:
            while not stop.is_set():
                self._share_once(writer)
                working()
                stop.wait(_ROUND)
            self._outbox.send_fits(writer)

    def _share_once(self, writer: Writer) -> None:
        losses, offsets = self._inbox.losses, self._inbox.bars_offsets
        lost = losses > self._inbox.mended
        sent = self._renewal.keep_up(offsets, partial(self._outbox.send_history, writer), lost=lost)
        if lost and sent:
            self._outbox.start_afresh()
            self._inbox.mended = losses
        # In this order, the watermark cannot be from before a listed partition was assigned.
        now, assigned = time.monotonic(), self._consumer.partitions()
        watermark = self._owner.watermark()
        cut = [partition for partition, state in assigned.items() if state.truncated]
        self._cut_since = {partition: self._cut_since.get(partition, now) for partition in cut}
        self._adopt(holdings_of(assigned, self._inbox.last_trades))
        owned = self._holdings.owned
        self._outbox.send_imported_bars(writer, now)
        members = owned.keys() if self._whole_store else self._members
        self._outbox.send_minute_bars(
            writer, owned, members, watermark, now, backlog=self._owner.arrivals.has_backlog()
        )
        self._outbox.send_progress(writer, assigned, owned, now)
        self._outbox.send_fits(writer)

    def _adopt(self, holdings: Holdings) -> None:
        """Tell the stored bars which symbols' local trades can no longer be relied on."""
        store, before = self._owner.store, self._holdings
        for symbol in sorted(holdings.misplaced - before.misplaced):
            log.error(
                "%s is on more than one partition, and is not fitted while two daemons share them: "
                "key its messages by symbol, on one topic",
                symbol,
            )
        if holdings.incomplete_before != self._incomplete_before:
            set_trades_incomplete_before(store, holdings.incomplete_before)
            self._incomplete_before = holdings.incomplete_before
        elsewhere = (self._streamed | before.owned.keys()) - holdings.owned.keys()
        if lost := sorted(elsewhere - self._handed_over):
            hand_over(store, lost)
        self._handed_over, self._holdings = elsewhere, holdings


class Renewal:
    """Keeps the groups' whole history in the topic of bars, while retention bounds all the rest.

    The history is sent again whenever retention reaches the copy that was last sent.
    That needs no clock, and no knowledge of the topic's settings. Each daemon sees to the groups
    that it has fitted. Just after a start it sees to all, since the whole cluster may have been
    down for longer than the retention.
    """

    def __init__(self, store: Store, topic: str) -> None:
        self._store, self._topic = store, topic
        with store.reading() as cursor:
            self._renewed_at = read_renewed_at(cursor, topic)
        self._groups: Sequence[Target] | None = None
        self._fitted_here: set[tuple[str, str]] = set()
        self._has_looked = False

    def plan(self, groups: Sequence[Target], ours: Set[tuple[str, str]]) -> None:
        """The targets that are fitted to bars, and the keys of all that this daemon fits now."""
        self._fitted_here.update(group.key for group in groups if group.key in ours)
        self._groups = groups

    def keep_up(self, offsets: range, send: Callable[[Set[str]], None], *, lost: bool) -> bool:
        """Given the topic's offsets, `send` the symbols if that is due. Return whether it was."""
        if (groups := self._groups) is None:
            return False
        due = lost or (self._renewed_at is not None and offsets.start > self._renewed_at)
        if due:
            everything = lost or not self._has_looked
            send(self._members([g for g in groups if everything or g.key in self._fitted_here]))
        if due or self._renewed_at is None:
            renewed_at = offsets.stop if due else offsets.start
            with self._store.transaction() as cursor:
                write_renewed_at(cursor, self._topic, renewed_at)
            self._renewed_at = renewed_at
        self._has_looked = True
        return due

    def _members(self, groups: Sequence[Target]) -> Set[str]:
        if all(group.symbols for group in groups):
            return {symbol for group in groups for symbol in group.symbols}
        with self._store.reading() as cursor:  # a target that names no symbol takes in every one
            return set(read_calendars(cursor))
