"""Partitions shared through a consumer group."""

import threading
from contextlib import ExitStack

import pytest
from kafka import KafkaConsumer
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor
from kafka.errors import KafkaError, RebalanceInProgressError

from tests.support.broker import needs_apache, wait_until
from tests.support.feeds import broker_settings, consuming, feed_settings, holds, numbered
from tickspill.ingest.kafka.consumer import TradeConsumer
from tickspill.ingest.kafka.group import Group, Membership
from tickspill.service.daemon.daemon import Supervisor
from tickspill.storage.db.store import Store
from tickspill.storage.kafka.offsets import streamed_symbols


def rebuilt(consumer):
    return {key: state for key, state in consumer.partitions().items() if state.rebuilt}


def test_shared_partitions_move_and_each_owner_reads_their_history(broker, tmp_path):
    topic = broker.create_topic(partitions=2)
    broker.send(topic, numbered(1, 5, symbol="A"), 0)
    broker.send(topic, numbered(6, 10, symbol="B"), 1)
    settings = broker_settings(broker, topic, session_timeout=6)
    with (
        Store(tmp_path / "one") as first,
        Store(tmp_path / "two") as second,
        consuming(settings, first, shared=True) as stayer,
    ):
        wait_until(lambda: len(rebuilt(stayer)) == 2)
        holds(first, (1, 10))
        with consuming(settings, second, shared=True) as visitor:
            (((_, moved), state),) = wait_until(lambda: rebuilt(visitor)).items()
            wait_until(lambda: list(stayer.health().lag) == [(topic, 1 - moved)])
            assert list(rebuilt(stayer)) == [(topic, 1 - moved)]
            assert (list(state.symbols), state.truncated) == (["AB"[moved]], False)
            broker.send(topic, numbered(11, 12, symbol="AB"[moved]), moved)
            holds(second, (5 * moved + 1, 5 * moved + 5), (11, 12))
            holds(first, (1, 10))
            wait_until(lambda: broker.acknowledged(settings.group_id) == 12)
        holds(first, (1, 12))
        with first.reading() as cursor:
            assert streamed_symbols(cursor) == {"A", "B"}


def test_daemons_that_rest_between_rounds_agree_also_on_new_partitions(broker, tmp_path):
    topic = broker.create_topic(partitions=3)
    settings = broker_settings(broker, topic, commit_every=1, session_timeout=6)
    with ExitStack() as running:
        consumers = []
        for name in "abc":
            store = running.enter_context(Store(tmp_path / name))
            consumers.append(running.enter_context(consuming(settings, store, shared=True)))
            wait_until(lambda: all(consumer.health().caught_up for consumer in consumers))
        wait_until(lambda: [len(rebuilt(consumer)) for consumer in consumers] == [1, 1, 1])
        before = [set(consumer.partitions()) for consumer in consumers]
        with broker.admin() as admin:
            admin.create_partitions({topic: 6})
        wait_until(lambda: [len(rebuilt(consumer)) for consumer in consumers] == [2, 2, 2])
        assert all(own < set(one.partitions()) for own, one in zip(before, consumers, strict=True))


def test_a_member_that_falls_silent_is_replaced_and_comes_back(broker, tmp_path, monkeypatch):
    needs_apache()
    topic = broker.create_topic(partitions=2)
    keep_up, awake = Membership.keep_up, threading.Event()

    def unless_frozen(member):
        if member.id.startswith("sleeper"):
            awake.wait()
        keep_up(member)

    monkeypatch.setattr(Membership, "keep_up", unless_frozen)
    awake.set()
    with ExitStack() as running:
        sleeper, other = (
            running.enter_context(
                consuming(
                    broker_settings(broker, topic, client_id=name, session_timeout=4),
                    running.enter_context(Store(tmp_path / name)),
                    shared=True,
                )
            )
            for name in ("sleeper", "other")
        )

        def one_each():
            return sorted([*rebuilt(sleeper), *rebuilt(other)]) == [(topic, 0), (topic, 1)]

        wait_until(lambda: len(rebuilt(sleeper)) == 1 and one_each())
        awake.clear()
        wait_until(lambda: len(rebuilt(other)) == 2)
        awake.set()
        wait_until(lambda: len(rebuilt(sleeper)) == 1 and one_each())


def test_a_group_may_mix_us_with_kafka_pythons_consumer_as_in_an_upgrade(broker, store):
    topic = broker.create_topic(partitions=2)
    settings = broker_settings(broker, topic, session_timeout=6)
    with KafkaConsumer(
        topic,
        bootstrap_servers=broker.address,
        group_id=settings.group_id,
        partition_assignment_strategy=(StickyPartitionAssignor,),
        heartbeat_interval_ms=500,
        enable_auto_commit=False,
    ) as older:

        def held():
            older.poll(3000)
            return older.assignment()

        wait_until(lambda: len(held()) == 2)
        with consuming(settings, store, shared=True) as consumer:
            wait_until(lambda: len(held()) == 1 and len(consumer.partitions()) == 1)
            assert older.assignment().isdisjoint(consumer.partitions())


def test_a_session_timeout_that_kafka_refuses_is_named(broker, store):
    needs_apache()
    settings = broker_settings(broker, broker.create_topic(), session_timeout="1h")
    with consuming(settings, store, shared=True) as consumer:
        assert "refuses kafka.session_timeout" in wait_until(lambda: consumer.health().problem)


def test_the_daemon_stops_if_the_groups_thread_dies(broker, store, monkeypatch):
    monkeypatch.setattr(Group, "_serve", lambda _: 1 / 0)
    consumer = TradeConsumer(broker_settings(broker, broker.create_topic()), store)
    supervisor = Supervisor(stop := threading.Event())
    supervisor.start("ingestion", consumer.run)
    has_stopped = stop.wait(60)
    supervisor.finish()
    assert has_stopped and "the kafka-group thread failed: ZeroDivision" in supervisor.failure


def test_a_rebalance_that_never_ends_becomes_a_failure_of_the_coordinator():
    def ask(*_):
        raise RebalanceInProgressError

    member = Membership(feed_settings(), ask, set)
    member.subscribe({("trades", 0)})
    with pytest.raises(KafkaError, match="does not stop rebalancing"):
        member.keep_up()
