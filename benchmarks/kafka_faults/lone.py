"""Scenarios for daemons that each read a whole topic. One is left alone, and one is killed."""

import signal
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from benchmarks.kafka_faults.stage import GROUP, PATIENCE, Stage, ingest_of
from tests.support.broker import wait_until
from tests.support.faults import SYMBOLS, contents, import_cleanly, minute_bars, rows_of
from tests.support.service import Daemon
from tests.support.transactions import Transactions

_DAEMON_KILLS = 280
_TIGHT_QUOTA, _AMPLE_QUOTA = 2000, 20_000  # bytes a second from each broker


def kills(stage: Stage) -> None:
    """SIGKILL for daemons, and meanwhile for one broker or the controller at a time."""
    stage.create_topic(min_insync_replicas=2)
    stage.daemon("steady")
    victims = [
        stage.daemon("victim-1", GROUP),
        *map(stage.daemon, ("victim-2", "victim-3", "victim-4")),
    ]

    def enough() -> bool:
        return len(stage.daemon_kills) >= len(stage.times(_DAEMON_KILLS))

    with stage.feed(stage.stream()) as feed, stage.killing(*victims, enough=enough):
        while not enough():
            stage.kill_broker(stage.draw.choice(stage.kafka.server.nodes))
            stage.kafka.server.start()
            stage.kafka.wait_in_sync(stage.topic)
            time.sleep(stage.draw.uniform(10, 30))
    stage.judge(feed.sent, feed.acknowledged)
    rows = contents(victims[0].data_dir).rows
    bars = minute_bars(import_cleanly(rows, stage.folder / "clean"))
    same = bars.equals(minute_bars(victims[0].data_dir))
    stage.require(same, f"{bars.height:,} minute bars equal those of a clean import")


def elections(stage: Stage) -> None:
    """Rolling restarts, and elections that are asked for."""
    stage.create_topic(min_insync_replicas=2)
    steady, victim, held = stage.daemon("steady"), stage.daemon("victim"), 0
    with stage.feed(stage.stream()) as feed, stage.killing(victim):
        for _ in stage.times(1):
            for node in stage.kafka.brokers:
                node.stop()
                node.start()
                stage.kafka.wait_in_sync(stage.topic)
            for number, partition in enumerate(stage.kafka.partitions(stage.topic)):
                now = stage.kafka.partitions(stage.topic)[number]["leader_id"]
                other = stage.draw.choice([n for n in partition["replica_nodes"] if n != now])
                stage.kafka.move_leader(stage.topic, number, other)
                held += 1
    stage.notes.append(f"{3 * len(stage.times(1))} restarts, and {held} elections on demand")
    stage.require(steady.log().count("connected to Kafka") == 1, "steady never had to reconnect")
    stage.judge(feed.sent, feed.acknowledged)


def unclean_elections(stage: Stage) -> None:
    """A leader dies while its follower is down, and the follower comes back first. No ids."""
    stage.create_topic(copies=2, unclean_leader_election_enable="true")
    steady, victim = stage.daemon("steady"), stage.daemon("victim")
    kafka = stage.kafka

    def told() -> float:
        return sum(steady.metric("tickspill_kafka_data_losses"))

    # A retry of what the dead leader stored reads as a second trade. One that a leader refused as
    # it stepped down is still made, and that leader may bring its own copy back.
    with stage.feed(stage.stream(with_ids=()), retries=False) as feed, stage.killing(victim):
        for turn in stage.times(2):
            partition, before = turn % 3, told()
            leader, follower = kafka.brokers[partition], kafka.brokers[(partition + 1) % 3]
            follower.stop()
            time.sleep(4)
            stage.await_the_end(steady)
            stage.kill_broker(leader)
            follower.start()
            wait_until(
                lambda n=partition, to=follower.id: (
                    kafka.partitions(stage.topic)[n]["leader_id"] == to
                ),
                PATIENCE,
                1,
            )
            steady.wait_for(lambda before=before: told() > before, "word of the loss", PATIENCE)
            leader.start()
            kafka.wait_in_sync(stage.topic)
    stage.notes.append(f"{turn + 1} unclean elections")
    _require_loud(stage, steady, "the broker lost offsets")
    stage.judge(feed.sent, feed.acknowledged, lossy=True)


def recreated_topic(stage: Stage) -> None:
    """Each time it is refilled past the stored offsets, while one daemon is suspended."""
    messages, sent, acknowledged = stage.stream(with_ids=()), [], []
    stage.create_topic()
    steady, victim = stage.daemon("steady"), stage.daemon("victim")
    with stage.killing(victim):
        for turn in range(len(stage.times(2)) + 1):
            if turn:
                stage.await_the_end(steady)
                steady.process.send_signal(signal.SIGSTOP)
                stage.kafka.delete_topic(stage.topic)
                stage.create_topic()
            with stage.feed(messages) as feed:
                wait_until(lambda n=turn, feed=feed: len(feed.acknowledged) > 1500 * (n + 1))
            steady.process.send_signal(signal.SIGCONT)
            sent, acknowledged = sent + feed.sent, acknowledged + feed.acknowledged
    stage.await_the_end(steady)
    _require_loud(stage, steady, "the topic was recreated")
    stage.judge(sent, acknowledged, lossy=True)
    whole = contents(steady.data_dir).rows == rows_of(acknowledged)
    stage.require(whole, f"steady has every message of all {turn + 1} topics")


def transactions(stage: Stage) -> None:
    """Kafka's Java producer commits, aborts and hangs, on a topic that is compacted at once."""
    eager = {"segment_ms": 2000, "delete_retention_ms": 1000, "min_cleanable_dirty_ratio": 0}
    stage.create_topic(cleanup_policy="compact", **eager)
    steady, victim = stage.daemon("steady"), stage.daemon("victim")
    keyed, committed, ends = _keyed(stage), [], []

    def transact(producer: Transactions, then: str) -> None:
        producer.send(messages := list(islice(keyed, 300)), then)
        committed.extend(value for *_, value in messages if then == "commit")
        ends.append(then)
        time.sleep(0.5)

    with stage.killing(victim), Transactions(stage.kafka, stage.topic) as producer:
        for _ in stage.times(30):
            transact(producer, stage.draw.choice(["commit", "abort"]))
        with Transactions(stage.kafka, stage.topic) as doomed:
            transact(doomed, "hang")

        def is_named() -> bool:
            transact(producer, stage.draw.choice(["commit", "abort"]))
            time.sleep(1)
            return steady.metric("tickspill_consumer_stuck_partitions") == [len(SYMBOLS)]

        steady.wait_for(is_named, "word of the open transaction", PATIENCE)
        lag = sum(steady.metric("tickspill_consumer_lag"))
        named = "transaction open" in steady.status()["problems"][0]
        stage.require(named and lag > 0, f"the hung transaction is named, with a lag of {lag:,.0f}")
        with Transactions(stage.kafka, stage.topic, doomed.name) as successor:
            transact(successor, "abort")

        def is_compacted() -> bool:
            transact(producer, "commit")
            return bool(_emptied_markers(stage))

        wait_until(is_compacted, PATIENCE)
    stage.daemon("newcomer")
    stage.notes.append(f"{ends.count('commit')} commits, {ends.count('abort')} aborts and a hang")
    stage.notes.append(f"{_emptied_markers(stage)} emptied control batches")
    stage.judge(committed, committed, lossy=True)
    quiet = not any(contents(daemon.data_dir).losses for daemon in stage.daemons)
    stage.require(quiet, "compaction is not taken for a loss")


def quota(stage: Stage) -> None:
    """A consumer quota below the feed's rate builds a backlog, which is read under a higher one."""
    stage.create_topic(min_insync_replicas=2)

    def limit(rate: int | None) -> None:
        for name in ("steady", "victim"):
            stage.kafka.set_quota(name, rate)

    limit(_TIGHT_QUOTA)
    stage.callback(limit, None)
    steady, victim = stage.daemon("steady"), stage.daemon("victim")

    def is_throttled() -> bool:
        time.sleep(2)
        ingest = ingest_of(steady)
        return ingest.get("throttled", False) and ingest["feeds"][0]["stored"] > 0

    with stage.feed(stage.stream()) as feed, stage.killing(victim):
        steady.wait_for(is_throttled, "word of the quota", PATIENCE)
        status = steady.output("status", check=False)
        shown = "throttled" in status and steady.metric("tickspill_consumer_throttled") == [1]
        stage.require(shown, "the throttling is in status and in the metric")
        for _ in stage.times(3):
            time.sleep(20)
            stage.kill_broker(stage.draw.choice(stage.kafka.brokers))
            stage.kafka.server.start()
            stage.kafka.wait_in_sync(stage.topic)
        lag = sum(steady.metric("tickspill_consumer_lag"))
        stage.require(lag > 0, f"the quota left a backlog of {lag:,.0f} messages")
        limit(_AMPLE_QUOTA)
    stage.judge(feed.sent, feed.acknowledged)


def _keyed(stage: Stage) -> Iterator[tuple[int, bytes, bytes]]:
    """Most trades have keys of their own. Compaction removes the others."""
    for number, (partition, value) in enumerate(stage.stream()):
        if value.endswith(b"}"):
            yield partition, b"%d" % number if number % 10 else b"latest", value


def _emptied_markers(stage: Stage) -> int:
    """Control batches with no record, in the first broker's files."""
    header, count = struct.Struct(">8xi9xh34xi"), 0  # length, attributes and number of records
    for segment in stage.kafka.brokers[0].data.glob(f"{stage.topic}-?/*.log"):
        with suppress(FileNotFoundError):
            data, at = segment.read_bytes(), 0
            while at + header.size <= len(data):
                length, attributes, records = header.unpack_from(data, at)
                count += bool(attributes & 0x20) and not records
                at += 12 + length
    return count


def _require_loud(stage: Stage, daemon: Daemon, words: str) -> None:
    told = words in daemon.log() and words in daemon.status()["problems"][0]
    counted = daemon.metric("tickspill_kafka_data_losses") > [0]
    stage.require(told and counted, "the loss is in the log, in status and in the metric")
