import json
import threading
import uuid
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from tests.support.broker import needs_apache, wait_until
from tests.support.outputs import read_topic
from tests.support.records import START, fit_record
from tests.support.service import free_port
from tickspill.core.errors import UsageError
from tickspill.core.report import table
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.reading import validated
from tickspill.service.config.sections import Config
from tickspill.service.daemon.daemon import Supervisor
from tickspill.service.metrics.exporter import Metrics
from tickspill.service.output.topics import Outputs
from tickspill.service.plugins.watch import Watch
from tickspill.service.presentation.status_text import problems
from tickspill.service.web.routes import Routes
from tickspill.storage.corrections.delete import DeleteTarget
from tickspill.storage.corrections.plan import carry_out
from tickspill.storage.db.store import Store
from tickspill.storage.event_log import add_events

FEEDS = [{"pattern": "trades.*"}]


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


@pytest.fixture
def name():
    return f"out-{uuid.uuid4().hex}"


@contextmanager
def sending(store, address, cluster=False, **output):
    kafka = {"bootstrap_servers": address, "feeds": FEEDS}
    owner = StoreOwner(store, Config(kafka=kafka, output=output, cluster={"enabled": cluster}))
    outputs, threads = Outputs(owner), Supervisor(threading.Event())
    for task in outputs.tasks.items():
        threads.start(*task)
    try:
        yield owner, outputs
    finally:
        threads.finish()
    assert threads.failure is None


def messages(broker, topic, count):
    return wait_until(lambda: len(found := read_topic(broker.address, topic)) >= count and found)


def served(owner, path, query=""):
    owner.publish()
    published = owner.store.data_dir / "estimates.duckdb"
    routes = Routes(owner.health, published, Metrics(owner.health, published, 0))
    return json.loads(routes.answer(path, query).body)


def with_bursts(owner, number, *symbols):
    watch = Watch("mdh", "A,B", owner.instance)
    events = (watch.event("burst", START + number * 1000, s, 2, 1, "Loud.") for s in symbols)
    return fit_record(number, events=tuple(events))


def test_a_fit_goes_out_before_it_is_stored_and_equals_the_routes(store, broker, name):
    fit = fit_record(1, finished_at=START + 1_999, window_end=START + 2_500, warnings=("é",))
    with sending(store, broker.address, estimates_topic=name) as (owner, _):
        owner.on_fitted[0](fit)
        ((key, value, _),) = messages(broker, name, 1)
        owner.record([fit])
    assert (key, [value]) == ("mdh/A,B", served(owner, "/estimates.json")["fits"])
    assert len(read_topic(broker.address, name)) == 1
    with sending(store, broker.address, estimates_topic=name):  # now it is read from the store
        assert messages(broker, name, 2)[1][1] == value


def test_a_target_that_is_deleted_while_the_daemon_is_down_gets_a_tombstone(store, broker, name):
    with sending(store, broker.address, estimates_topic=name) as (owner, _):
        owner.record([fit_record(1, "gone"), fit_record(2, "kept")])
        messages(broker, name, 2)
    carry_out(store, DeleteTarget("gone"))
    with sending(store, broker.address, estimates_topic=name):
        last = {key: value for key, value, _ in messages(broker, name, 4)}
    assert (last["mdh/gone"], last["mdh/kept"]["fit_id"]) == (None, 2)


def test_a_fit_that_is_too_large_loses_its_weakest_rows_and_says_so(store, broker, name):
    needs_apache()
    broker.create_topic(name, configs={"max.message.bytes": 10_000})
    p_values = np.random.default_rng(0).random(2000)
    links = table("spillovers", estimate=p_values[::-1], p_value=p_values)
    with sending(store, broker.address, estimates_topic=name) as (owner, _):
        owner.record([fit_record(1, tables={"spillovers": links})])
        ((_, fit, _),) = messages(broker, name, 1)
    kept = [row["p_value"] for row in fit["spillovers"]]
    assert len(kept) > 100 and kept == sorted(p_values)[: len(kept)]
    assert f"{2000 - len(kept):,} of spillovers" in fit["warnings"][0]


def test_events_wait_in_the_store_for_a_broker_and_then_go_once(store, broker, name):
    broker.create_topic(name, partitions=3)
    with sending(store, f"127.0.0.1:{free_port()}", events_topic=name) as (owner, outputs):
        owner.record([with_bursts(owner, 1, "A", "B", None)])
        health = replace(owner.health(), output_problem=wait_until(lambda: outputs.problem))
        assert f"writing the topic {name} failed: cannot reach Kafka" in problems(health, 0)[0]
    for number, total in ((2, 4), (3, 5)):
        with sending(store, broker.address, events_topic=name) as (owner, _):
            owner.record([with_bursts(owner, number, "A")])
            messages(broker, name, total)
    found, events = read_topic(broker.address, name), served(owner, "/events.json")["events"]
    assert sorted(events, key=str) == sorted((value for _, value, _ in found), key=str)
    assert served(owner, "/events.json", f"after={events[2]['event_id']}")["events"] == events[3:]

    other = broker.create_topic(partitions=3)
    for key in ("A", "B", "A,B"):
        broker.send(other, [b"0"], key=key.encode())
    usual = {(key, partition) for key, _, partition in read_topic(broker.address, other)}
    assert {(key, partition) for key, _, partition in found} == usual


def test_in_a_cluster_the_owner_sends_also_what_a_dead_peer_may_not_have(store, broker, name):
    topics = {"estimates_topic": f"{name}-fits", "events_topic": name}
    with sending(store, broker.address, cluster=True, **topics) as (owner, outputs):
        theirs = [Watch("mdh", t, "peer").event("loss", START, None, 2, 1, "") for t in "AB"]
        with store.transaction() as cursor:
            add_events(cursor, theirs)
        owner.record([], from_peers=[fit_record(1, "A"), fit_record(2, "B")])
        outputs.own({("mdh", "A")})
        assert [key for key, *_ in messages(broker, name, 1)] == ["A"]
        assert [key for key, *_ in messages(broker, f"{name}-fits", 1)] == ["mdh/A"]


@pytest.mark.parametrize(
    ("sections", "fault"),
    [
        ({"kafka": None, "output": {"events_topic": "e"}}, "needs \\[kafka\\]"),
        ({"output": {"events_topic": "trades.events"}}, "would be read as trades"),
        ({"output": {"events_topic": "e", "estimates_topic": "e"}}, "another use"),
        ({"output": {"events_topic": "tickspill.fits"}, "cluster": {"enabled": True}}, "another"),
    ],
)
def test_a_topic_that_cannot_serve_is_refused(sections, fault):
    with pytest.raises(UsageError, match=fault):
        validated(Config, {"kafka": {"feeds": FEEDS}} | sections)
