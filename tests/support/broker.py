"""A Kafka broker for tests: a noida-db process, or the cluster in TICKSPILL_TEST_KAFKA."""

import os
import socket
import subprocess
import time
import uuid
from importlib.util import find_spec
from pathlib import Path

import pytest
from kafka import KafkaAdminClient, KafkaProducer
from kafka.admin import MemberToRemove

from tests.support.service import free_port

EXTERNAL = os.environ.get("TICKSPILL_TEST_KAFKA")


def wait_until(condition, seconds=45):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.05)
    return value


class Broker:
    """`with Broker(folder) as broker`. It keeps its data across `stop` and `start`."""

    def __init__(self, folder):
        self._folder = Path(folder)
        self._port = free_port()
        self._process = None
        self.address = EXTERNAL or f"127.0.0.1:{self._port}"

    def __enter__(self):
        if not EXTERNAL:
            self.start()
        return self

    def __exit__(self, *_):
        if self._process:
            self.crash()

    def start(self):
        binary = Path(find_spec("noida_db").origin).with_name("noida-db")
        self._folder.mkdir(parents=True, exist_ok=True)
        command = [binary, "start", "--only", "kafka", "--host", "127.0.0.1"]
        command += ["--kafka-port", str(self._port), "--data-dir", self._folder]
        with (self._folder / "broker.log").open("ab") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self._folder)
        wait_until(self._listening, 120)

    def _listening(self):
        assert self._process.poll() is None, (self._folder / "broker.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0

    def stop(self):
        if EXTERNAL:
            pytest.skip("this test stops the broker, which it cannot do to an outside cluster")
        self._process.terminate()
        self._process.wait()

    def crash(self):
        """Kill it. It forgets what it was sent since it started."""
        self._process.kill()
        self._process.wait()

    def restart(self):
        self.stop()
        self.start()

    def admin(self):
        return KafkaAdminClient(bootstrap_servers=self.address)

    def expire_session(self, group, client_id):
        """Evict a dead consumer. Kafka does so after its session timeout; noida-db never does."""
        if not EXTERNAL:
            with self.admin() as admin:
                members = admin.describe_groups([group])[group]["members"]
                (dead,) = (member for member in members if member["client_id"] == client_id)
                admin.remove_group_members(group, [MemberToRemove(dead["member_id"])])

    def create_topic(self, name=None, partitions=1):
        """Return the topic's name: a fresh one, unless it is given."""
        name = name or f"trades-{uuid.uuid4().hex[:12]}"
        layout = {"num_partitions": partitions, "replication_factor": 1}
        with self.admin() as admin:
            admin.create_topics({name: {**layout, "configs": {"retention.ms": "-1"}}})
        return name

    def send(self, topic, values, partition=None, key=None, **producer_options):
        """Send bytes, or None for a tombstone, and wait until the broker has them all."""
        options = {"batch_size": 2**18, "linger_ms": 50, **producer_options}
        with KafkaProducer(bootstrap_servers=self.address, **options) as producer:
            sent = [producer.send(topic, value, key, partition=partition) for value in values]
            producer.flush()
        assert all(future.succeeded() for future in sent)
