"""A broker for tests: Apache Kafka, or noida-db on a machine without Java.

TICKSPILL_TEST_KAFKA overrides that choice with "noida-db", or with an outside cluster's address.
"""

import fcntl
import json
import os
import signal
import threading
import time
import uuid
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest
from kafka import KafkaAdminClient, KafkaProducer, TopicPartition
from kafka.admin import MemberToRemove
from kafka.errors import KafkaError
from kafka.protocol.admin.client_quotas import AlterClientQuotasRequest

from tests.support import apache_kafka
from tests.support.noida import Noida
from tests.support.shared import absent

_CHOSEN = os.environ.get("TICKSPILL_TEST_KAFKA")
EXTERNAL = None if _CHOSEN == "noida-db" else _CHOSEN


def why_not_apache():
    """None if the tests run an Apache Kafka of their own."""
    return f"TICKSPILL_TEST_KAFKA is {_CHOSEN}" if _CHOSEN else apache_kafka.missing()


def needs_apache():
    if reason := why_not_apache():
        absent(f"this test needs to run Apache Kafka, but {reason}")


def which_broker():
    if EXTERNAL:
        return f"the cluster at {EXTERNAL}"
    reason = why_not_apache()
    return f"noida-db, since {reason}" if reason else f"Apache Kafka {apache_kafka.VERSION}"


def wait_until(condition, seconds=120, pause=0.05):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(pause)
    return value


class BrokerClient:
    """What a test may do to brokers that others use too."""

    def __init__(self, address):
        self.address = address

    def admin(self):
        return KafkaAdminClient(bootstrap_servers=self.address, reconnect_backoff_max_ms=500)

    def expire_session(self, group, client_id):
        """Kafka evicts a dead consumer by itself. noida-db never does."""
        if why_not_apache() and not EXTERNAL:
            with self.admin() as admin:
                members = admin.describe_groups([group])[group]["members"]
                (dead,) = (member for member in members if member["client_id"] == client_id)
                admin.remove_group_members(group, [MemberToRemove(dead["member_id"])])

    def create_topic(self, name=None, partitions=1, configs=None, replicas=None):
        """Return its name: a fresh one, unless given. `replicas` lists each partition's brokers."""
        name = name or f"trades-{uuid.uuid4().hex[:12]}"
        layout = {"num_partitions": partitions, "replication_factor": 1}
        if replicas:
            layout = {"assignments": dict(enumerate(replicas))}
        configs = {
            key: str(value) for key, value in {"retention.ms": -1, **(configs or {})}.items()
        }
        with self.admin() as admin:
            admin.create_topics({name: {**layout, "configs": configs}}, wait_for_metadata=True)
        return name

    def delete_topic(self, name):
        with self.admin() as admin:
            admin.delete_topics([name])
            wait_until(lambda: name not in admin.list_topics())

    def partitions(self, topic):
        """Each one's `leader_id`, `replica_nodes` and `isr_nodes`, in order."""
        with self.admin() as admin:
            (found,) = admin.describe_topics([topic])
        return sorted(found["partitions"], key=lambda partition: partition["partition_index"])

    def expire(self, topic, before=-1, partition=0):
        """Remove the messages before an offset, or all of them, as retention would."""
        with self.admin() as admin:
            admin.delete_records({TopicPartition(topic, partition): before})

    def set_quota(self, client_id, bytes_per_second):
        """Limit what each broker sends to one client. None lifts the limit."""
        from tickspill.ingest.kafka.brokers import Brokers
        from tickspill.ingest.settings import KafkaSettings

        kind = AlterClientQuotasRequest.EntryData
        rate = {"value": float(bytes_per_second or 0), "remove": bytes_per_second is None}
        entry = kind(
            entity=[kind.EntityData(entity_type="client-id", entity_name=client_id)],
            ops=[kind.OpData(key="consumer_byte_rate", **rate)],
        )
        settings = KafkaSettings(bootstrap_servers=self.address)
        with closing(Brokers(settings, threading.Event())) as brokers:
            answer = brokers.ask_any(AlterClientQuotasRequest(entries=[entry]), 1)
        assert not answer.entries[0].error_code, answer

    def acknowledged(self, group, topic=None):
        """The sum of the offsets that lag tools would find; 0 while they cannot be had."""
        with suppress(KafkaError), self.admin() as admin:
            offsets = admin.list_group_offsets(group)[group]
            return sum(at.offset for key, at in offsets.items() if topic in (None, key.topic))
        return 0

    def send(self, topic, values, partition=None, key=None, timestamp=None, **producer_options):
        """Send bytes, or None for a tombstone, and wait until the broker has them all."""
        options = {"batch_size": 2**18, "linger_ms": 50, **producer_options}
        with KafkaProducer(bootstrap_servers=self.address, **options) as producer:
            sent = [
                producer.send(topic, value, key, partition=partition, timestamp_ms=timestamp)
                for value in values
            ]
            producer.flush()
        for receipt in sent:
            receipt.get()


class Broker(BrokerClient):
    """`with Broker(folder) as broker`: one's own, which keeps its data across `stop` and `start`.

    Any further arguments go to `ApacheKafka`, and need it. `brokers` are then its nodes.
    """

    def __init__(self, folder, *layout, **options):
        if layout or options or os.environ.get("CI"):
            needs_apache()
        if why_not_apache():
            self.server = Noida(Path(folder))
        else:
            self.server = apache_kafka.ApacheKafka(folder, *layout, **options)
        self.brokers = self.server.brokers
        super().__init__(EXTERNAL or self.server.address)

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.crash()
            raise
        return self

    def __exit__(self, *_):
        self.crash()

    def start(self):
        if not EXTERNAL:
            self.server.start()

    def stop(self):
        if EXTERNAL:
            pytest.skip("this test stops the broker, which it cannot do to an outside cluster")
        for node in self.brokers:
            node.stop()

    def crash(self):
        self.server.kill()

    def restart(self):
        self.stop()
        self.start()

    def wait_in_sync(self, *topics):
        def in_sync(partition):
            return len(partition["isr_nodes"]) == len(partition["replica_nodes"])

        for topic in topics:
            wait_until(lambda topic=topic: all(map(in_sync, self.partitions(topic))), 600, 1)

    def move_leader(self, topic, partition, to):
        """Hold a clean election, which the broker `to` wins."""

        def elected():
            now = self.partitions(topic)[partition]
            order = [to, *(number for number in now["replica_nodes"] if number != to)]
            if now["leader_id"] != to:
                with self.admin() as admin:
                    admin.alter_partition_reassignments({TopicPartition(topic, partition): order})
                    admin.elect_leaders(0, {topic: [partition]}, raise_errors=False)
            return now["leader_id"] == to

        wait_until(elected, pause=0.5)


@contextmanager
def shared_broker(folder):
    """One broker for all the processes that give this folder. The last to leave stops it."""
    record = folder / "broker.json"

    @contextmanager
    def state():
        with record.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            shared = json.loads(record.read_text()) if record.exists() else {"users": 0}
            yield shared
            record.write_text(json.dumps(shared))

    with state() as shared:
        if not shared["users"]:
            own = Broker(folder / f"broker-{uuid.uuid4().hex[:8]}").__enter__()
            shared.update(address=own.address, pid=None if EXTERNAL else own.brokers[0].process.pid)
        shared["users"] += 1
    try:
        yield BrokerClient(shared["address"])
    finally:
        with state() as shared:
            shared["users"] -= 1
            if shared["pid"] and not shared["users"]:
                os.kill(shared["pid"], signal.SIGKILL)


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """Give topics and groups fresh names, since other tests are using it too."""
    folder = tmp_path_factory.getbasetemp()
    with shared_broker(folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) as client:
        yield client


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"The broker for these tests: {which_broker()}")
