"""Elections and lost brokers, on two brokers of Apache Kafka and a controller."""

import signal
import threading
import time
from collections import Counter
from contextlib import closing, contextmanager

import pytest

from tests.support.broker import Broker, wait_until
from tests.support.feeds import broker_settings, consuming, holds, live, numbered, query, warning
from tests.support.service import Daemon
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.connection import BrokerConnection
from tickspill.ingest.kafka.writing import append
from tickspill.service.cluster.messages import Progress
from tickspill.service.cluster.topics import Topics, Writer
from tickspill.service.config.sections import ClusterConfig
from tickspill.storage.db.store import Store

MORNING = 1741096800_000  # as a Kafka timestamp
UNCLEAN = {"unclean.leader.election.enable": "true"}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """The groups' coordinator is broker 1, and no other can take its place."""
    with Broker(tmp_path_factory.mktemp("pair"), 2) as running:
        running.create_topic("__consumer_offsets", replicas=[[1]])
        yield running


@pytest.fixture
def requests(monkeypatch):
    """Counts of what we send, by name."""
    sent, ask = Counter(), BrokerConnection.ask

    def counting(connection, request, *args):
        sent[request.name] += 1
        return ask(connection, request, *args)

    monkeypatch.setattr(BrokerConnection, "ask", counting)
    return sent


@contextmanager
def stopped(node):
    node.stop()
    try:
        yield
    finally:
        node.start()


def test_a_leader_moves_with_no_flood_of_requests_and_no_rebalance(pair, store, requests, caplog):
    topic = pair.create_topic(replicas=[[0, 1]])
    settings = broker_settings(pair, topic, commit_every=1, discover_every=600)
    pair.send(topic, numbered(1, 10))
    with consuming(settings, store, shared=True) as consumer:
        holds(store, (1, 10))
        requests.clear()
        began = time.monotonic()
        for move in range(1, 5):
            pair.move_leader(topic, 0, move % 2)
            pair.send(topic, numbered(10 * move + 1, 10 * move + 10))
            holds(store, (1, 10 * move + 10))
        assert requests.total() < 20 + 6 * (time.monotonic() - began)
        assert "JoinGroupRequest" not in requests
        assert (consumer.health().data_losses, consumer.health().problem) == (0, None)
    assert not caplog.text


def test_with_one_broker_lost_all_that_the_other_leads_is_read(pair, tmp_path, impatient, caplog):
    """That broker has the only copy of a partition, and is the coordinator too."""
    topic = pair.create_topic(replicas=[[0], [1]])
    alone = broker_settings(pair, topic)
    member = broker_settings(pair, topic, group_id=f"{topic}-shared")
    pair.send(topic, numbered(1, 5), 1)
    with (
        Store(tmp_path / "member") as members_store,
        Store(tmp_path / "alone") as store,
        consuming(member, members_store, shared=True) as in_group,
    ):
        holds(members_store, (1, 5))
        pair.brokers[1].stop()
        pair.send(topic, numbered(6, 10), 0)
        with consuming(alone, store) as consumer:
            holds(store, (6, 10))
            holds(members_store, (1, 10))
            assert warning(consumer, "partition 1").endswith("cannot be read: it has no leader")
            warning(in_group, "the coordinator of the group")
            health = consumer.health()
            assert (health.stuck_partitions, health.problem) == (1, None)
            assert (health.caught_up, health.caught_up_at) == (False, None)
            wait_until(lambda: "lag tools cannot see it" in caplog.text)

            pair.brokers[1].start()
            holds(store, (1, 10))
            for each in (consumer, in_group):
                wait_until(lambda each=each: each.health().caught_up and not each.health().warnings)
            wait_until(lambda: pair.acknowledged(alone.group_id) == 10)


def test_a_leader_that_hangs_holds_up_only_its_own_partition(pair, store, impatient):
    topic = pair.create_topic(replicas=[[0], [1]])
    settings, process = broker_settings(pair, topic), pair.brokers[1].process
    with (
        consuming(settings, store) as consumer,
        closing(Brokers(settings, threading.Event())) as sender,
    ):
        wait_until(lambda: consumer.health().caught_up)
        sender.refresh([topic])
        process.send_signal(signal.SIGSTOP)
        try:
            warning(consumer, "partition 1 cannot be read")
            append(sender, (topic, 0), [(b"KO", *numbered(1, 1))], threading.Event())
            holds(store, (1, 1))
        finally:
            process.send_signal(signal.SIGCONT)
        wait_until(lambda: consumer.health().caught_up and not consumer.health().warnings)


def test_an_unclean_election_doubles_and_skips_nothing_and_is_told_loudly(pair, tmp_path):
    """Trades have no ids, and Kafka timestamps are the trades' own, so they are in no order."""
    topic = pair.create_topic(replicas=[[0, 1]], configs=UNCLEAN)
    config = f"""
        [kafka]
        bootstrap_servers = "{pair.address}"
        commit_every = "200ms"
        feeds = [{{ topics = ["{topic}"] }}]
        [durations]
        enabled = false
    """

    def sizes():
        return [int(size) for (size,) in daemon.stored("SELECT size::INT FROM trades ORDER BY 1")]

    with Daemon(tmp_path, config) as daemon:
        pair.send(topic, numbered(1, 900), timestamp=MORNING + 10)
        pair.brokers[1].stop()
        pair.send(topic, numbered(901, 999), timestamp=MORNING + 20)
        pair.send(topic, numbered(1000, 1000), timestamp=MORNING)
        daemon.wait_for(lambda: len(sizes()) == 1000, "the trades that will be lost")
        assert daemon.metric("tickspill_kafka_data_losses") == [0]
        with stopped(pair.brokers[0]):
            pair.brokers[1].start()
            wait_until(lambda: pair.partitions(topic)[0]["leader_id"] == 1, pause=0.5)
            pair.send(topic, numbered(1001, 1200), timestamp=MORNING + 5)
            daemon.wait_for(lambda: 1200 in sizes(), "the new leader's trades")
        assert sizes() == list(range(1, 1201))
        assert daemon.metric("tickspill_kafka_data_losses") == [1]
        assert "lost offsets 900 to 999" in daemon.status()["problems"][0]
        (line,) = (line for line in daemon.log().splitlines() if "Kafka has lost data" in line)
        assert "ERROR" in line.upper()


def test_what_an_old_leader_brings_back_counts_once_if_it_was_sent_again(pair, store):
    topic = pair.create_topic(replicas=[[0, 1]], configs=UNCLEAN)
    settings, (first, second) = broker_settings(pair, topic), pair.brokers
    doubtful = [*numbered(11, 20), b"{broken"]

    def hand_over(leader, successor):
        leader.stop()
        successor.start()
        wait_until(lambda: pair.partitions(topic)[0]["leader_id"] == successor.id, pause=0.5)

    pair.send(topic, numbered(1, 10))
    second.stop()
    pair.send(topic, [*doubtful, *numbered(21, 22)])
    hand_over(first, second)
    pair.send(topic, [*doubtful, *numbered(23, 30)])
    with consuming(settings, store):
        holds(store, (1, 20), (23, 30))
    hand_over(second, first)
    pair.send(topic, numbered(31, 40))
    second.start()
    with consuming(settings, store) as consumer:
        wait_until(lambda: 40 in live(store))
        holds(store, (1, 40))
        assert consumer.health().data_losses == 1
    assert query(store, "SELECT count(*) FROM dead_letters") == [(1,)]


def test_a_clusters_topics_have_a_copy_on_each_broker_and_outlast_their_leader(pair):
    topics = Topics(broker_settings(pair, group_id="spread", feeds=[]), ClusterConfig())
    topics.create_missing()
    (partition,) = pair.partitions(topics.bars)
    assert sorted(partition["replica_nodes"]) == [0, 1]
    message = Progress("trades", 0, {}, instance="test")
    with closing(Writer(topics)) as writer:
        writer.send(topics.bars, [message])
        with stopped(pair.brokers[partition["leader_id"]]):
            writer.send(topics.bars, [message])


def test_no_loss_is_believed_while_a_broker_names_another_leader(
    pair, store, monkeypatch, impatient
):
    topic = pair.create_topic(replicas=[[0]])
    pair.send(topic, numbered(1, 5))
    with consuming(broker_settings(pair, topic), store):
        holds(store, (1, 5))
    pair.delete_topic(topic)
    pair.send(pair.create_topic(topic, replicas=[[0]]), numbered(6, 8))
    refresh = Brokers.refresh

    def out_of_date(brokers, topics):
        refused = refresh(brokers, topics)
        brokers.leaders[topic, 0] = brokers.leaders[topic, 0]._replace(epoch=-1)
        return refused

    monkeypatch.setattr(Brokers, "refresh", out_of_date)
    with consuming(broker_settings(pair, topic), store) as consumer:
        assert "the brokers disagree" in wait_until(lambda: consumer.health().problem)
        assert consumer.health().data_losses == 0
        monkeypatch.setattr(Brokers, "refresh", refresh)
        holds(store, (1, 8))
