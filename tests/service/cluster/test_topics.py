"""The cluster's own topics: their settings, their limits, and their ageing."""

import base64
import random
import threading
import uuid
from contextlib import closing

import pytest
from kafka.admin import ConfigResource

from tests.support.broker import needs_apache, wait_until
from tests.support.feeds import broker_settings
from tickspill.service.cluster import messages
from tickspill.service.cluster.member import Renewal
from tickspill.service.cluster.topics import Follower, Topics, Writer
from tickspill.service.config.sections import ClusterConfig
from tickspill.service.plugins.jobs import Target
from tickspill.storage.cluster.sharing import read_followed, write_followed
from tickspill.storage.db.properties import write_property
from tickspill.storage.db.store import Store
from tickspill.storage.kafka.offsets import Position


def topics_of(broker, prefix=""):
    settings = broker_settings(broker, group_id=prefix + uuid.uuid4().hex, feeds=[])
    topics = Topics(settings, ClusterConfig())
    topics.create_missing()
    return topics


def configs(broker, topic):
    with broker.admin() as admin:
        found = admin.describe_configs([ConfigResource("TOPIC", topic)])["topic"][topic]
    return {name: setting["value"] for name, setting in found.items()}


def progress(name):
    return messages.Progress(name, 0, {}, instance="test")


def following(topics, positions=None):
    """As another process, which has sent nothing."""
    others = Topics(topics.kafka, ClusterConfig())
    return closing(Follower(others, positions or {}, threading.Event()))


def read_all(follower):
    names = []

    def at_the_end():
        received, _ = follower.read(2**20)
        names.extend(messages.decode(item.value).topic for item in received)
        return not any(one.is_behind or one.trouble for one in follower.readers.values())

    wait_until(at_the_end)
    return names


def test_bars_expire_and_both_topics_are_compacted_soon(broker):
    needs_apache()
    topics = topics_of(broker)
    bars, fits = configs(broker, topics.bars), configs(broker, topics.fits)
    assert (bars["cleanup.policy"], fits["cleanup.policy"]) == ("compact,delete", "compact")
    assert int(bars["retention.ms"]) == 30 * 86_400_000
    for settings in (bars, fits):
        assert (int(settings["segment.bytes"]), int(settings["segment.ms"])) == (2**26, 21_600_000)
        assert int(settings["max.message.bytes"]) == 2**25


def test_a_service_that_caps_messages_is_asked_for_less_and_a_larger_one_is_named(broker, caplog):
    needs_apache()
    topics = topics_of(broker, "managed")
    assert int(configs(broker, topics.fits)["max.message.bytes"]) == 2**23
    huge = progress("huge")
    huge.instance = base64.b64encode(random.Random(0).randbytes(9 * 2**20)).decode()
    with closing(Writer(topics)) as writer, following(topics) as follower:
        writer.send(topics.bars, [progress("before"), huge, progress("after")])
        assert read_all(follower) == ["before", "after"]
    assert '["progress","huge",0] is not shared' in caplog.text


def test_our_own_messages_are_not_read_back(broker):
    topics = topics_of(broker)
    with closing(Writer(topics)) as writer, closing(Follower(topics, {}, threading.Event())) as own:
        writer.send(topics.bars, [progress("ours")])
        assert (read_all(own), topics.sent) == ([], set())


def test_a_new_daemon_catches_up_on_a_topic_that_retention_has_emptied(broker):
    topics = topics_of(broker)
    with closing(Writer(topics)) as writer:
        writer.send(topics.bars, [progress("old")])
    broker.expire(topics.bars, 1)
    with following(topics) as follower:
        assert (read_all(follower), follower.has_lost) == ([], False)


def test_a_deleted_topic_is_made_again_by_a_reader_and_never_by_a_writer(broker):
    needs_apache()
    topics, stopped = topics_of(broker), threading.Event()
    stopped.set()
    with closing(Writer(topics, stopped)) as writer, following(topics) as follower:
        writer.send(topics.bars, [progress("old")])
        assert read_all(follower) == ["old"]
        broker.delete_topic(topics.bars)
        with pytest.raises(Exception, match="UnknownTopic"):
            writer.send(topics.bars, [progress("lost")])
        assert (read_all(follower), follower.has_lost) == ([], True)
        assert configs(broker, topics.bars)["cleanup.policy"] == "compact,delete"
        writer.send(topics.bars, [progress("new"), progress("newer")])
        assert read_all(follower) == ["new", "newer"]


def test_positions_are_kept_and_the_first_releases_offsets_are_read(tmp_path):
    position = Position("bars", 0, 7, 6, 1, 2, topic_id="a", epochs=((0, 0), (2, 5)))
    with Store(tmp_path) as store, store.transaction() as cursor:
        write_followed(cursor, {"bars": position})
        write_property(cursor, "followed fits", "12")
        found = read_followed(cursor, ["bars", "fits", "other"])
    assert found == {"bars": position, "fits": Position("fits", 0, 12)}


def test_history_is_sent_when_retention_reaches_its_last_copy(tmp_path):
    groups = [Target("any", name, (name,), None) for name in "AB"]

    def started():
        renewal = Renewal(store, "bars")
        renewal.plan(groups, {("any", "A")})
        return renewal

    def sent(renewal, start, end, lost=False):
        calls = []
        assert renewal.keep_up(range(start, end), calls.append, lost=lost) == bool(calls)
        return calls

    with Store(tmp_path) as store:
        assert sent(Renewal(store, "bars"), 5, 50, lost=True) == []  # it knows no groups yet
        renewal = started()
        assert sent(renewal, 5, 50) == []
        renewal.plan(groups, set())
        assert sent(renewal, 6, 60) == [{"A"}]
        assert sent(renewal, 60, 90) == sent(started(), 60, 90) == []
        assert sent(restarted := started(), 90, 90) == [{"A", "B"}]
        assert sent(restarted, 0, 3, lost=True) == [{"A", "B"}]
        assert sent(restarted, 4, 9) == [{"A"}]
