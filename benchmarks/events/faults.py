"""Kill daemons and brokers, and compare the output topics with the daemons' stores.

python -m benchmarks.events.faults [--scale X] [--keep FOLDER]

Three Apache Kafka brokers require a login, and the daemons have only the rights in the manual.
librdkafka reads the topics.
"""

import argparse
import json
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.kafka_faults.__main__ import SETTINGS
from benchmarks.kafka_faults.peer import read_log
from benchmarks.kafka_faults.stage import PATIENCE, Stage
from tests.support.faults import SYMBOLS, stream
from tests.support.secured import SecuredBroker, rights_in_the_manual
from tests.support.service import Daemon
from tickspill.core.trades import SECOND
from tickspill.storage.db.store import Store

CONFIG = f"""
[[activity]]
bar = "1m"
window = 500
every = "2s"
[[risk]]
symbols = {list(SYMBOLS)}
bar = "1m"
window = 500
every = "2s"
[output]
estimates_topic = "{{topic}}.estimates"
events_topic = "{{topic}}.events"
"""
_STEP, _HISTORY = SECOND // 4, 75_000  # 240 messages to a bar, and 300 bars


def alone(stage: Stage, messages: Iterator[tuple[int, bytes]]) -> None:
    daemon = stage.daemon("victim", CONFIG.format(topic=stage.topic))
    with stage.feed(messages):
        _await_an_event(daemon)
        problems = json.loads(daemon.output("status", "--json", check=False))["problems"]
        shown = any("refused access" in line for line in problems)
        stage.require(shown, "without rights, trades were fitted and the problem was shown")
        _allow_output(stage)
        for _ in stage.times(3):
            _kill_at_an_event(stage, daemon).start(wait=False)
        _kill_the_leader(stage, daemon)
    _judge(stage, daemon)


def cluster(stage: Stage, messages: Iterator[tuple[int, bytes]]) -> None:
    _allow_output(stage)
    config = CONFIG.format(topic=stage.topic)
    members = [stage.daemon(f"member-{n}", config, member=True) for n in range(2)]
    with stage.feed(messages):
        for _ in stage.times(2):
            _kill_at_an_event(stage, *members).start(wait=False)
        _kill_the_leader(stage, *members)
        members.remove(_kill_at_an_event(stage, *members))  # this one never returns
        _await_an_event(*members)
    _judge(stage, *members)


def _allow_output(stage: Stage) -> None:
    for kind in ("estimates", "events"):
        stage.kafka.allow(rights_in_the_manual("With `[output]`"), f"{stage.topic}.{kind}", "")


def _await_an_event(*daemons: Daemon) -> Daemon:
    """An event is logged just after it is stored, and before it is sent."""

    def count(daemon: Daemon) -> int:
        assert daemon.process.poll() is None, daemon.log()
        return daemon.log().count(" loss at ")

    before, deadline = list(map(count, daemons)), time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        for daemon, earlier in zip(daemons, before, strict=True):
            if count(daemon) > earlier:
                return daemon
        time.sleep(0.02)
    raise TimeoutError("no event came")


def _kill_at_an_event(stage: Stage, *daemons: Daemon) -> Daemon:
    stage.kill_daemon(victim := _await_an_event(*daemons))
    return victim


def _kill_the_leader(stage: Stage, *daemons: Daemon) -> None:
    """The broker that leads the events' topic dies just as an event is to be sent."""
    _await_an_event(*daemons)
    kafka, topic = stage.kafka, f"{stage.topic}.events"
    dead = kafka.brokers[kafka.partitions(topic)[0]["leader_id"]]
    _await_an_event(*daemons)
    stage.kill_broker(dead)
    _await_an_event(*daemons)
    dead.start()
    kafka.wait_in_sync(topic, stage.topic)


def _read(stage: Stage, kind: str) -> list[dict]:
    log = read_log(stage.kafka.address, f"{stage.topic}.{kind}", 1)
    return [json.loads(value) for _, value in log[0]]


def _judge(stage: Stage, survivor: Daemon) -> None:
    def agree() -> bool:
        time.sleep(3)
        served = json.loads(survivor.get("/estimates.json")[1])["fits"]
        last = {(fit["model"], fit["target"]): fit for fit in _read(stage, "estimates")}
        return len(served) == 2 and served == [last[key] for key in sorted(last)]

    stage.await_the_end(survivor)
    survivor.wait_for(agree, "the topic of estimates to equal /estimates.json", PATIENCE)
    stage.notes.append("the topic of estimates equals /estimates.json")
    survivor.stop()
    stored: dict[str, set[tuple]] = {}
    for daemon in stage.daemons:
        with Store(daemon.data_dir) as store, store.reading() as cursor:
            sql = "SELECT kind, target, symbol, epoch(time)::BIGINT, event_id FROM events"
            stored[daemon.folder.name] = set(cursor.execute(sql).fetchall())
        stage.require("Traceback" not in daemon.log(), f"{daemon.folder.name} logged no traceback")
    sent, ids = _read(stage, "events"), defaultdict(set)
    for event in sent:
        ids[event["kind"], event["target"], event["symbol"], event["time"]].add(event["event_id"])
    everything, on_topic = set().union(*stored.values()), {event["event_id"] for event in sent}
    missing = sum(event[-1] not in on_topic for event in everything)
    twice = sum(len(own) > 1 for own in ids.values())
    stage.require(
        bool(everything) and not missing, f"{missing} of {len(everything)} events missing"
    )
    stage.require(not twice, f"{twice} with two ids, in {len(sent)} messages")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave logs and stores")
    args, passed = parser.parse_args(), True
    with TemporaryDirectory() as temporary:
        folder = args.keep or Path(temporary)
        with SecuredBroker(folder / "kafka", 3, SETTINGS) as kafka:
            for scenario in (alone, cluster):
                with Stage(kafka, folder / scenario.__name__, args.scale, 0) as stage:
                    stage.create_topic(min_insync_replicas=2)
                    messages, history = stream(0, _STEP), defaultdict(list)
                    for partition, value in islice(messages, _HISTORY):
                        history[partition].append(value)
                    for partition, values in history.items():
                        kafka.send(stage.topic, values, partition)
                    scenario(stage, messages)
                kills = f"{len(stage.daemon_kills)} daemons and {stage.broker_kills} brokers killed"
                print(f"{scenario.__name__}: {kills}", *stage.notes, sep="\n    ", flush=True)
                passed &= stage.outcome().passed
    if not passed:
        raise SystemExit("a topic differs from the stores")


if __name__ == "__main__":
    main()
