"""What is kept of a release, and how a daemon is run on it.

`NAME/surface.txt` lists its public surface. `NAME/data.tar.xz` holds `data/` and `backup/` as it
wrote them, `exports/` as it printed them, and in `topics.json` all that its broker held.
"""

import json
import tarfile
from base64 import b64decode, b64encode
from pathlib import Path

import pytest
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from tests.releases import market
from tests.support.service import Daemon

FOLDER = Path(__file__).parent
NAMES = sorted(path.parent.name for path in FOLDER.glob("*/data.tar.xz"))
FIRST = "885af58"
after_the_first = pytest.mark.parametrize("name", sorted(set(NAMES) - {FIRST}), indirect=True)
TOPICS = ("trades", "numbered", "bars", "fits")
EXPORTS = {
    **{f"{symbol}-trades.csv": ("trades", symbol) for symbol in (*market.TRADED, "GGG")},
    **{f"{symbol}-5m.csv": ("bars", symbol, "--bar", "5m") for symbol in (*market.TRADED, "III")},
    **{f"{symbol}-1d.csv": ("bars", symbol) for symbol in market.TRADED + market.IMPORTED},
}
_FIRST_MODELS = """
[durations]
symbols = ["AAA", "BBB"]
every = "1s"
baselines = ["exponential"]
[[mdh]]
symbols = ["AAA", "BBB"]
bar = "5m"
every = "1s"
[[mdh]]
symbols = ["CCC", "DDD"]
every = "1s"
"""
_FIRST_TARGETS = {
    ("durations", "AAA"),
    ("durations", "BBB"),
    ("mdh", "AAA,BBB"),
    ("mdh", "CCC,DDD"),
}
# A model of bars has a second target, OWN, so that the page has two to choose from.
_LATER_MODELS = f"""
[impact]
symbols = ["GGG"]
every = "1s"
[[lead_lag]]
symbols = ["GGG", "HHH"]
every = "1s"
[[leads]]
name = "six"
symbols = {json.dumps(market.SCANNED)}
every = "1s"
[[leads]]
name = "OWN"
symbols = {json.dumps(market.SCANNED[:4])}
every = "1s"
[[risk]]
symbols = ["JJJ", "KKK"]
weights = [0.7, 0.3]
every = "1s"
[[risk]]
name = "OWN"
symbols = ["LLL"]
every = "1s"
[[connectedness]]
symbols = ["JJJ", "KKK", "LLL"]
bands = [5]
rolling = 200
step = 100
every = "1s"
[[connectedness]]
name = "OWN"
symbols = ["JJJ", "KKK"]
series = "volume"
every = "1s"
"""
_LATER_TARGETS = {
    ("impact", "GGG"),
    ("lead_lag", "GGG,HHH"),
    ("leads", "six"),
    ("risk", "risk:JJJ,KKK"),
    ("connectedness", "volatility:JJJ,KKK,LLL"),
    *((model, "OWN") for model in ("leads", "risk", "connectedness")),
}


def models(name):
    """The config's sections for the models that this release had."""
    return _FIRST_MODELS if name == FIRST else _FIRST_MODELS + _LATER_MODELS


def targets(name):
    return _FIRST_TARGETS if name == FIRST else _FIRST_TARGETS | _LATER_TARGETS


def unpack(name, folder):
    with tarfile.open(FOLDER / name / "data.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def surface(name, *kinds):
    """The recorded lines that begin with one of these words."""
    lines = (FOLDER / name / "surface.txt").read_text().splitlines()
    chosen = {line for line in lines if line.partition(" ")[0] in kinds}
    assert chosen
    return chosen


def export(daemon, file):
    return daemon.output("export", *EXPORTS[file], "--details")


def config(broker, topics, models, retention=""):
    """A cluster of one. Its dead letters never grow too old to keep."""
    return f"""
[kafka]
bootstrap_servers = "{broker.address}"
group_id = "{topics["bars"]}"
commit_every = "200ms"
[[kafka.feeds]]
name = "simulated"
topics = ["{topics["trades"]}"]
calendar = "XNYS"
[[kafka.feeds]]
name = "numbered"
topics = ["{topics["numbered"]}"]
format = "databento"
[cluster]
enabled = true
bars_topic = "{topics["bars"]}"
fits_topic = "{topics["fits"]}"
[scheduler]
workers = 1
[log]
format = "json"
[retention]
dead_letters = "15000d"
{retention}
{models}
"""


def cluster_member(folder, broker, topics, models):
    return Daemon(folder, config(broker, topics, models))


def send_days(name, broker, topics, days):
    if name != FIRST:
        broker.send(topics["trades"], market.sided_messages(days))
        broker.send(topics["numbered"], market.numbered_messages(days))
    broker.send(topics["trades"], market.messages(days))


def import_text(daemon, kind, text, *flags):
    """Import a file that holds this text, and give what the command printed."""
    file = daemon.folder / f"{kind}.txt"
    file.write_text(text)
    return daemon.output("import", kind, str(file), *flags)


def wait_for_fits(name, daemon, day):
    """Until every target has a fit that reaches the end of the day. CCC and DDD end earlier."""
    sql = (
        "SELECT model, target FROM latest_fits "
        "WHERE target = 'CCC,DDD' OR window_end >= $1::DATE + INTERVAL '20:55:00' "
        "OR (settings->>'bar') = '1d' AND window_end >= $1::DATE"
    )
    daemon.wait_for(lambda: set(daemon.published(sql, [day])) >= targets(name), f"fits of {day}")


def read_topic(broker, topic):
    """All its messages, as `write_topic` takes them."""
    partition, records = TopicPartition(topic, 0), []
    with KafkaConsumer(bootstrap_servers=broker.address, enable_auto_commit=False) as consumer:
        consumer.assign([partition])
        consumer.seek(partition, 0)
        end = consumer.end_offsets([partition])[partition]
        while consumer.position(partition) < end:
            records += consumer.poll(timeout_ms=200).get(partition, [])
    return [
        {
            "key": record.key and record.key.decode(),
            "value": b64encode(record.value).decode(),
            "timestamp": record.timestamp,
        }
        for record in records
    ]


def write_topic(broker, topic, messages):
    """With their timestamps, by which a store knows the topic for the one that it was reading."""
    with KafkaProducer(bootstrap_servers=broker.address, max_request_size=2**25) as producer:
        for message in messages:
            key, value = message["key"] and message["key"].encode(), b64decode(message["value"])
            producer.send(topic, value, key, partition=0, timestamp_ms=message["timestamp"]).get(60)


def decoded(messages):
    return [json.loads(b64decode(message["value"])) for message in messages]


def shared_messages(broker, topics):
    return read_topic(broker, topics["bars"]) + read_topic(broker, topics["fits"])


def has_shared_all(broker, topics, daemon):
    """Whether each kind of message has been sent, and each latest fit."""
    sent = decoded(shared_messages(broker, topics))
    latest = {fit_id for (fit_id,) in daemon.published("SELECT fit_id FROM latest_fits")}
    kinds = {message["type"] for message in sent}
    return kinds >= {"minute_bars", "daily_bars", "progress"} and latest <= {
        message.get("fit_id") for message in sent
    }
