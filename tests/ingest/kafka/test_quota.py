"""Reading under Apache Kafka's consumer quotas. Each test's client has a quota of its own."""

import random
import time

from confluent_kafka import Producer

from tests.support.broker import needs_apache, wait_until
from tests.support.feeds import broker_settings, consuming, holds, live, numbered, warning
from tickspill.service.health import Health
from tickspill.service.presentation.status_text import facts

QUOTA = 200_000  # bytes a second
WINDOW = 11  # seconds over which the broker averages


def fill(broker, topic, first, count):
    """Send so many messages to each of four partitions, in librdkafka's default batches of 1 MB."""
    producer = Producer({"bootstrap.servers": broker.address, "linger.ms": 1000})
    producer.list_topics(topic)
    messages = numbered(first, first + 4 * count - 1, padding="x" * 900)
    for number, message in enumerate(messages):
        producer.produce(topic, message, partition=number // count)
    assert producer.flush(60) == 0
    return sum(map(len, messages))


def test_a_restart_reads_its_backlog_at_close_to_the_quota(broker, store):
    needs_apache()
    topic = broker.create_topic(partitions=4)
    settings = broker_settings(broker, topic, client_id=topic)
    fill(broker, topic, 1, 100)
    with consuming(settings, store):
        holds(store, (1, 400))
    broker.set_quota(topic, QUOTA)
    size, began = fill(broker, topic, 401, 1500), time.monotonic()
    with consuming(settings, store) as consumer:
        wait_until(lambda: consumer.health().throttled and consumer.health().lag, pause=0.2)
        status = dict(facts(Health("0", True, ingest=consumer.health()), time.time()))
        assert "throttled by a quota" in status["Consumer"]
        wait_until(lambda: consumer.health().caught_up, pause=0.2)
        # The brokers set this pace, and not our CPU.
        assert time.monotonic() - began < size / QUOTA + WINDOW
        assert (consumer.health().problem, consumer.health().warnings) == (None, [])
    holds(store, (1, 6400))


def test_a_batch_that_is_over_the_quota_is_named_and_holds_up_no_other(broker, store, monkeypatch):
    needs_apache()
    monkeypatch.setattr("tickspill.ingest.kafka.assignment.REPORT_STALL_AFTER", 3.0)
    topic = broker.create_topic(partitions=2)
    broker.send(topic, numbered(1, 1, padding=random.Random(0).randbytes(110_000).hex()), 0)
    broker.send(topic, numbered(2, 3), 1)
    broker.set_quota(topic, QUOTA / 10)
    time.sleep(0.5)  # for the quota to reach the broker
    with consuming(broker_settings(broker, topic, client_id=topic), store) as consumer:
        assert "raise this client's consumer_byte_rate" in warning(consumer, "partition 0 cannot")
        wait_until(lambda: live(store) == [2, 3])
        broker.set_quota(topic, None)
        holds(store, (1, 3))
