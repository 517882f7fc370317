import threading
import time
from contextlib import ExitStack, contextmanager

import pytest
from kafka import KafkaProducer

from tests.support.broker import wait_until, why_not_apache
from tests.support.feeds import broker_settings, consuming, holds, live, numbered, query, warning
from tests.support.service import free_port
from tickspill.ingest.settings import KafkaSettings
from tickspill.storage.db.store import Store, StoreUnavailableError


def test_every_partition_and_codec_is_read_once_across_a_restart(broker, store):
    topic = broker.create_topic(partitions=4)
    for number, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        messages = numbered(50 * number + 1, 50 * number + 50)
        broker.send(topic, messages, number, compression_type=codec)
    broker.send(topic, [None, b"{broken"], 2, key=b"KO")
    settings = broker_settings(broker, topic)
    with consuming(settings, store) as consumer:
        wait_until(lambda: consumer.health().caught_up)
        health = consumer.health()
        assert health.lag == {(topic, number): 0 for number in range(4)}
        feed = health.feeds[0]
        assert (feed.stored, feed.skipped, feed.dead_letters) == (200, 1, 1)
        wait_until(lambda: broker.acknowledged(settings.group_id) == 202)
    letters = query(store, 'SELECT topic, partition, "offset", payload FROM dead_letters')
    assert letters == [(topic, 2, 51, b"{broken")]

    broker.send(topic, numbered(201, 210), 0)
    with consuming(settings, store, previous=health) as consumer:
        wait_until(lambda: consumer.health().caught_up)
        assert consumer.health().feeds[0].stored == 210
    holds(store, (1, 210))


def test_a_new_store_ignores_the_groups_offsets(broker, tmp_path):
    topic = broker.create_topic()
    broker.send(topic, numbered(1, 5))
    for name in ("first", "second"):
        with Store(tmp_path / name) as store, consuming(broker_settings(broker, topic), store):
            holds(store, (1, 5))


def test_a_pattern_picks_up_new_topics_and_partitions(broker, store):
    other = broker.create_topic()
    broker.send(other, numbered(100, 100))
    settings = broker_settings(broker, feeds=[{"pattern": f"{other}-[ab]"}])
    with consuming(settings, store) as consumer:
        assert "no topic matches" in wait_until(lambda: consumer.health().warnings)[0]
        first = broker.create_topic(f"{other}-a")
        broker.send(first, numbered(1, 3))
        holds(store, (1, 3))
        assert not consumer.health().warnings
        with broker.admin() as admin:
            admin.create_partitions({first: 2})
        broker.send(first, numbered(4, 5), 1)
        broker.send(broker.create_topic(f"{other}-b"), numbered(6, 7))
        broker.send(broker.create_topic(f"{other}-bb"), numbered(101, 101))
        broker.send(first, numbered(8, 8), 0)
        holds(store, (1, 8))
        assert consumer.all_partitions() == [(first, 0), (first, 1), (f"{other}-b", 0)]


def test_only_committed_transactions_are_stored(broker, store):
    topic = broker.create_topic()
    with ExitStack() as stack, consuming(broker_settings(broker, topic), store):
        for size, finish in enumerate(["commit", "abort", "commit", "abort", None]):
            # One producer each: noida-db lists a producer's old aborts in every later fetch.
            options = {"bootstrap_servers": broker.address, "transactional_id": f"{topic}{size}"}
            producer = stack.enter_context(KafkaProducer(**options))
            producer.init_transactions()
            producer.begin_transaction()
            producer.send(topic, *numbered(size, size)).get()
            if finish:
                getattr(producer, f"{finish}_transaction")()
        wait_until(lambda: live(store) == [0, 2])
        producer.commit_transaction()
        wait_until(lambda: query(store, "SELECT next_offset FROM kafka_offsets") == [(10,)])
        assert live(store) == [0, 2, 4]


def test_a_topic_deleted_for_a_while_does_not_stop_the_others(broker, store):
    topic, other = broker.create_topic(), broker.create_topic()
    broker.send(topic, numbered(1, 10))
    with consuming(broker_settings(broker, topic, other), store) as consumer:
        holds(store, (1, 10))
        broker.delete_topic(topic)
        broker.send(other, numbered(11, 12))
        holds(store, (1, 12))
        warning(consumer, f"{topic} does not exist")
        assert consumer.health().problem is None
        broker.send(broker.create_topic(topic), numbered(13, 15))
        holds(store, (1, 15))


@pytest.mark.parametrize("durable", [False, True])
def test_a_failed_commit_is_retried_only_if_it_did_not_reach_the_disk(broker, store, durable):
    topic = broker.create_topic()
    broker.send(topic, numbered(1, 10))
    transaction, failing = store.transaction, threading.Event()

    @contextmanager
    def unreliable():
        with transaction() as cursor:
            yield cursor
            if failing.is_set() and not durable:
                raise StoreUnavailableError("no room")
        if failing.is_set():
            raise StoreUnavailableError("no room")

    store.transaction = unreliable
    failing.set()
    with consuming(broker_settings(broker, topic), store) as consumer:
        assert "no room" in wait_until(lambda: consumer.health().problem)
        assert consumer.health().lag == {(topic, 0): 10}
        failing.clear()
        broker.send(topic, numbered(11, 12))
        wait_until(lambda: consumer.health().caught_up and not consumer.health().problem)
        holds(store, (1, 12))


def test_failed_connections_leave_no_thread_behind(store):
    before = set(threading.enumerate())
    address = f"127.0.0.1:{free_port()}"
    settings = KafkaSettings(bootstrap_servers=address, feeds=[{"topics": "trades"}])
    with consuming(settings, store) as consumer:
        problem = wait_until(lambda: consumer.health().problem)
    assert problem.startswith(f"cannot reach Kafka at {address} (")
    wait_until(lambda: set(threading.enumerate()) <= before, 10)


def test_a_rest_between_rounds_does_not_count_as_being_caught_up(broker, store):
    topic = broker.create_topic()
    with consuming(broker_settings(broker, topic, commit_every=3), store) as consumer:
        wait_until(lambda: consumer.health().caught_up)
        broker.send(topic, numbered(1, 5))
        sent_at = time.time()
        wait_until(lambda: consumer.health().caught_up_at > sent_at)
        assert live(store) == [1, 2, 3, 4, 5]


def test_a_backlog_is_committed_in_pieces_that_serve_every_partition(broker, store, monkeypatch):
    monkeypatch.setattr("tickspill.ingest.kafka.session._MAX_HELD_MESSAGES", 1)
    topic = broker.create_topic(partitions=2)
    broker.send(topic, numbered(1, 6000, padding="x" * 900), 0)
    broker.send(topic, numbered(6001, 6010), 1)
    with consuming(broker_settings(broker, topic), store):
        holds(store, (1, 6010))
    assert why_not_apache() or live(store)[-1] == 6000  # noida-db sends all at once
