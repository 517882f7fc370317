"""A log that is no longer the one that we read: recreated, expired, cut short or restored."""

import shutil
import threading
import time
from dataclasses import replace

import pytest
from kafka import KafkaProducer

from tests.support.broker import Broker, needs_apache, wait_until
from tests.support.feeds import broker_settings, consuming, holds, numbered, query, warning
from tickspill.ingest.kafka import losses
from tickspill.ingest.kafka.connection import BrokerConnection
from tickspill.ingest.kafka.consumer import TradeConsumer
from tickspill.ingest.kafka.fetching import Fetched, Wanted
from tickspill.ingest.kafka.losses import resume
from tickspill.ingest.pipeline import Pipeline
from tickspill.storage.kafka.offsets import Position

MORNING = 1741096800_000  # as a Kafka timestamp
# The newest versions of our requests that older brokers know.
KAFKA_2_8 = {"FetchRequest": 12, "MetadataRequest": 11, "ListOffsetsRequest": 6}
KAFKA_2_1 = {"FetchRequest": 10, "MetadataRequest": 7, "ListOffsetsRequest": 4}


def recreate(broker, topic):
    broker.delete_topic(topic)
    broker.create_topic(topic)


def read_to_the_end(broker, topic, store, *ranges):
    with consuming(broker_settings(broker, topic), store) as consumer:
        wait_until(lambda: consumer.health().caught_up)
        holds(store, *ranges)
        return consumer.health()


def forget_ids_and_epochs(store):
    """Leave the positions as the first release wrote them."""
    with store.transaction() as cursor:
        cursor.execute("UPDATE kafka_offsets SET topic_id = NULL, epochs = NULL")


@pytest.mark.parametrize("refill", [3, 10, 30])
@pytest.mark.parametrize("older_store", [False, True])
def test_a_topic_recreated_while_we_were_away_is_read_from_its_start(
    broker, store, refill, older_store, caplog
):
    topic = broker.create_topic()
    broker.send(topic, numbered(1, 10))
    read_to_the_end(broker, topic, store, (1, 10))
    if older_store:
        forget_ids_and_epochs(store)
    recreate(broker, topic)
    broker.send(topic, numbered(11, 10 + refill))
    assert read_to_the_end(broker, topic, store, (1, 10 + refill)).data_losses == 1
    assert "the topic was recreated" in caplog.text


@pytest.mark.parametrize("older_store", [False, True])
def test_a_recreated_topic_is_noticed_with_no_message_where_our_last_one_was(
    broker, store, older_store
):
    needs_apache()
    topic = broker.create_topic()
    broker.send(topic, numbered(1, 51))
    read_to_the_end(broker, topic, store, (1, 51))
    if older_store:
        forget_ids_and_epochs(store)
    recreate(broker, topic)
    with KafkaProducer(bootstrap_servers=broker.address, transactional_id=topic) as producer:
        producer.init_transactions()
        for first, last in ((52, 101), (102, 111)):  # the first one's marker takes offset 50
            producer.begin_transaction()
            for message in numbered(first, last):
                producer.send(topic, message)
            producer.commit_transaction()
    read_to_the_end(broker, topic, store, (1, 111))


@pytest.mark.parametrize("versions", [{}, KAFKA_2_8, KAFKA_2_1], ids=["newest", "2.8", "2.1"])
def test_a_topic_recreated_and_refilled_between_two_fetches(broker, store, monkeypatch, versions):
    ask = BrokerConnection.ask

    def older(connection, request, newest, *seconds):
        return ask(connection, request, min(newest, versions.get(request.name, newest)), *seconds)

    monkeypatch.setattr(BrokerConnection, "ask", older)
    topic = broker.create_topic()
    broker.send(topic, numbered(1, 10))
    commit, refilled = Pipeline.commit, threading.Event()
    monkeypatch.setattr(Pipeline, "commit", lambda *args: (commit(*args), refilled.wait(60)))
    with consuming(broker_settings(broker, topic, discover_every=600), store):
        holds(store, (1, 10))
        recreate(broker, topic)
        broker.send(topic, numbered(11, 40))
        refilled.set()
        holds(store, (1, 40))


def test_a_mirror_of_the_topic_is_no_loss(broker, store):
    topic = broker.create_topic()
    broker.send(topic, numbered(1, 10), timestamp=MORNING)
    read_to_the_end(broker, topic, store, (1, 10))
    recreate(broker, topic)
    broker.send(topic, numbered(1, 15), timestamp=MORNING)
    assert read_to_the_end(broker, topic, store, (1, 15)).data_losses == 0


def test_retention_behind_our_offset_or_before_our_first_look_is_no_loss(broker, store):
    topic = broker.create_topic()
    broker.send(topic, numbered(1, 10))
    broker.expire(topic, 4)
    read_to_the_end(broker, topic, store, (5, 10))
    broker.expire(topic, 10)
    read_to_the_end(broker, topic, store, (5, 10))
    broker.send(topic, numbered(11, 12))
    health = read_to_the_end(broker, topic, store, (5, 12))
    assert (health.data_losses, health.lost_messages, health.warnings) == (0, 0, [])


def test_retention_that_passes_our_offset_is_counted_and_reported(broker, store, caplog):
    topic = broker.create_topic()
    settings = broker_settings(broker, topic)
    broker.send(topic, numbered(1, 5) + numbered(6, 6, symbol="PEP"))
    with consuming(settings, store, shared=True):
        holds(store, (1, 6))
    broker.send(topic, numbered(7, 20, time=1741111200))
    broker.expire(topic, 15)
    with consuming(settings, store, shared=True) as consumer:
        holds(store, (1, 6), (16, 20))
        wait_until(lambda: consumer.health().caught_up)
        assert (consumer.health().lost_messages, consumer.health().data_losses) == (9, 1)
        state = consumer.partitions()[topic, 0]
    assert state.truncated
    assert state.symbols == {"KO": (1741111200 * 10**9,) * 2, "PEP": (None, 1741107600 * 10**9)}
    assert "removed offsets 6 to 14" in caplog.text


def test_a_loss_is_told_for_a_day_even_after_a_restart(broker, store, monkeypatch):
    topic = broker.create_topic(partitions=5)
    read_to_the_end(broker, topic, store)
    for partition in range(5):
        broker.send(topic, numbered(1, 1), partition)
        broker.expire(topic, 1, partition)
    read_to_the_end(broker, topic, store)
    restarted = TradeConsumer(broker_settings(broker, topic), store)
    health = restarted.health()
    assert (health.data_losses, len(health.warnings)) == (5, 3)
    assert health.warnings[0].startswith("Kafka has lost data")
    assert health.warnings[2].endswith("(and 2 more in the log)")
    tomorrow = time.time() + losses.REPORT_FOR
    monkeypatch.setattr(losses.time, "time", lambda: tomorrow)
    assert (restarted.health().data_losses, restarted.health().warnings) == (0, [])


@pytest.mark.parametrize(
    ("parted", "offset", "epochs"),
    [
        (Wanted(250, 7), 250, ((3, 0), (5, 100), (7, 200))),
        (Wanted(200, 5), 200, ((3, 0), (5, 100))),
        # The new leader has more of epoch 3, and of an epoch 4, than the one that we read from.
        (Wanted(150, 3), 100, ((3, 0),)),
        (Wanted(900, 4), 100, ((3, 0),)),
        (Wanted(0, 7), 0, ()),
    ],
)
def test_reading_goes_on_where_the_two_logs_part(parted, offset, epochs):
    read = Position("trades", 0, 300, topic_id="a", epochs=((3, 0), (5, 100), (7, 200)))
    resumed = resume(None, read, Fetched(0, 0, 0, 1000, 1000, parted, b"", []), "a")
    revived = parted.offset if offset == 100 else None
    expected = replace(read, next_offset=offset, epochs=epochs, revived_before=revived)
    assert resumed.position == expected
    assert f"lost offsets {offset} to 299" in resumed.loss.text


def test_a_broker_that_comes_late_restarts_and_is_restored_from_a_backup(tmp_path, store, caplog):
    """A restored broker uses the same epochs again, so only the messages can tell."""
    folder = tmp_path / "broker"
    with Broker(folder) as broker:
        topic = broker.create_topic()
        broker.send(topic, numbered(1, 10), timestamp=MORNING + 10)
        broker.stop()
        shutil.copytree(folder, tmp_path / "backup")
        with consuming(broker_settings(broker, topic), store) as consumer:
            assert broker.address in wait_until(lambda: consumer.health().problem)
            assert not consumer.health().connected
            broker.start()
            broker.send(topic, numbered(11, 19), timestamp=MORNING + 20)
            broker.send(topic, numbered(20, 20), timestamp=MORNING)  # a late trade comes last
            holds(store, (1, 20))
            wait_until(lambda: consumer.health().problem is None)
        assert caplog.text.count("cannot reach Kafka") == 1
        broker.crash()
        shutil.rmtree(folder)
        shutil.copytree(tmp_path / "backup", folder)
        broker.start()
        broker.send(topic, numbered(21, 35), timestamp=MORNING + 30)
        with consuming(broker_settings(broker, topic), store) as consumer:
            holds(store, (1, 35))
            assert "Reading goes on at offset 10" in warning(consumer, "Kafka has lost data")
        assert query(store, "SELECT next_offset FROM kafka_offsets") == [(25,)]
