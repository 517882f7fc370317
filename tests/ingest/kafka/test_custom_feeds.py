"""Users' own topics, from a broker to the store."""

import logging
import tomllib
from itertools import islice

import polars as pl
import pytest

from tests.support import debezium
from tests.support import serializers as firm
from tests.support.broker import wait_until
from tests.support.feeds import (
    as_bytes,
    broker_settings,
    consuming,
    holds,
    live,
    numbered,
    query,
    warning,
)
from tests.support.shared import shared
from tests.support.web import Registry
from tickspill.ingest import pipeline
from tickspill.ingest.decoders.custom.binary.registry import fetch_schema
from tickspill.ingest.files import ReadOptions, read_trades
from tickspill.ingest.mapping_settings import REGISTRY_PASSWORD_VARIABLE, REGISTRY_USERNAME_VARIABLE
from tickspill.ingest.retry import Retried, retry_dead_letters
from tickspill.ingest.settings import KafkaSettings
from tickspill.service.cli.main import main
from tickspill.storage.db.store import Store
from tickspill.storage.kafka.dead_letters import Selection


@pytest.fixture
def registry(monkeypatch):
    fetch_schema.cache_clear()
    monkeypatch.setenv(REGISTRY_USERNAME_VARIABLE, "quant")
    monkeypatch.setenv(REGISTRY_PASSWORD_VARIABLE, "made-up-password")
    with Registry("quant:made-up-password") as server:
        yield server


def filled(broker, messages, **options):
    topic = broker.create_topic()
    broker.send(topic, messages, **options)
    return topic


def settings_for(broker, topic, feed):
    return broker_settings(broker, topic, feeds=[{"topics": [topic], **feed}])


def letters(store):
    return [reason for (reason,) in query(store, "SELECT reason FROM dead_letters ORDER BY id")]


def test_the_same_real_trades_give_the_same_store_in_every_encoding(broker, registry, tmp_path):
    recording = shared("data/feeds/binance_spot_btcusdt_20240809_trades.jsonl.gz")
    chunks = islice(read_trades([recording], ReadOptions()), 1)
    real = firm.as_trades(pl.concat(chunk.frame for chunk in chunks).head(1500))
    kind = firm.compile_protos(tmp_path)[1]["firm.Fill"]
    with_schemas, without = debezium.inserts(real)
    avro, protobuf = list(map(firm.avro_fill, real)), [firm.protobuf_fill(kind, t) for t in real]
    forms = [
        ({}, list(map(as_bytes, real))),
        (debezium.FEED, with_schemas),
        (debezium.WITHOUT_SCHEMAS, without),
        (firm.avro_feed(tmp_path, firm.AVRO), firm.bare_avro(firm.AVRO, avro)),
        (firm.registry_feed(registry, "avro"), firm.registry_avro(registry, avro)),
        (firm.registry_feed(registry, "protobuf"), firm.registry_protobuf(registry, protobuf)),
    ]
    stored = []
    for number, (feed, messages) in enumerate(forms):
        settings = settings_for(broker, filled(broker, messages), feed)
        with Store(tmp_path / str(number)) as store, consuming(settings, store):
            wait_until(lambda store=store: len(live(store)) + len(letters(store)) >= len(real))
            stored.append(query(store, "SELECT *, epoch_ns(time) FROM trades ORDER BY rowid"))
            assert letters(store) == []
    assert len(stored[0]) == 1500 and {trade["side"] for trade in real} == {"buy", "sell"}
    assert stored[1:] == [stored[0]] * 5


def test_a_retry_recovers_what_a_wrong_path_or_registry_cost(broker, registry, store):
    one, two, three, four = firm.registry_avro(registry, map(firm.avro_fill, firm.trades(4)))
    later = firm.record("Later", instrument=firm.INSTRUMENT, px="double", qty="int")
    (five,) = firm.registry_avro(registry, [firm.fill(*firm.trades(1, 5))], later)
    not_yet = registry.schemas.pop()
    sent = firm.NOON // 10**6
    topic = filled(broker, [one, two[:-2], three + b"!", five, four], key=b"PEP", timestamp=sent)
    fields = {"symbol": "@key", "time": "@timestamp", "price": "px", "size": "qty"}
    right = firm.registry_feed(registry, "avro", fields=fields)
    wrong = right | {"fields": fields | {"price": "price"}}
    with consuming(settings_for(broker, topic, wrong), store):
        wait_until(lambda: len(letters(store)) == 5)
    causes = ["no field `price`", "truncated", "1 trailing byte", "no schema id 3", "no field"]
    assert [cause in reason for cause, reason in zip(causes, letters(store), strict=True)] == [
        1
    ] * 5

    settings = settings_for(broker, topic, right)
    assert retry_dead_letters(store, settings, Selection()) == Retried(2, 3, stored=2)
    registry.schemas.append(not_yet)
    assert retry_dead_letters(store, settings, Selection()) == Retried(1, 2, stored=1)
    assert live(store, "symbol, epoch_ns(time), size") == [("PEP", firm.NOON, n) for n in (1, 4, 5)]


@pytest.mark.parametrize("longer", [True, False])
def test_a_retry_recovers_bare_avro_whose_schema_changed(broker, store, tmp_path, longer):
    """Under the other schema, the new messages have trailing bytes, or seem to be truncated."""
    wide = firm.AVRO | {"fields": [*firm.AVRO["fields"], {"name": "desk", "type": "string"}]}
    old, new = (firm.AVRO, wide) if longer else (wide, firm.AVRO)
    values = [firm.avro_fill(trade) | {"desk": "A"} for trade in firm.trades(4)]
    topic = filled(broker, firm.bare_avro(old, values[:2]) + firm.bare_avro(new, values[2:]))
    with consuming(settings_for(broker, topic, firm.avro_feed(tmp_path, old)), store):
        wait_until(lambda: letters(store))
    assert ("trailing bytes" if longer else "truncated") in letters(store)[0]
    settings = settings_for(broker, topic, firm.avro_feed(tmp_path, new))
    assert retry_dead_letters(store, settings, Selection()) == Retried(2, stored=2)
    assert live(store) == [1, 2, 3, 4]


def test_the_daemon_waits_for_its_registry_and_says_so(broker, registry, store, caplog):
    messages = firm.registry_avro(registry, map(firm.avro_fill, firm.trades(3)))
    settings = settings_for(broker, filled(broker, messages), firm.registry_feed(registry, "avro"))
    caplog.clear()
    caplog.set_level(logging.DEBUG)
    registry.__exit__()
    with consuming(settings, store) as consumer:
        problem = wait_until(lambda: consumer.health().problem)
        assert "messages wait in Kafka: cannot reach the schema registry" in problem
        login, registry.login = registry.login, "quant:another"
        registry.__enter__()
        wait_until(lambda: "refused the login" in consumer.health().problem)
        assert consumer.health().caught_up_at is None and live(store) == []
        registry.login = login
        holds(store, (1, 3))
        wait_until(lambda: consumer.health().problem is None)
    assert letters(store) == [] and "cannot reach the schema registry" in caplog.text
    assert "made-up" not in caplog.text and "cXVhbnQ6" not in caplog.text  # the user, in base64


@pytest.mark.parametrize("fault", ["registry", "bug"])
def test_a_blocked_feed_holds_up_no_other(broker, registry, store, monkeypatch, caplog, fault):
    messages = firm.registry_avro(registry, map(firm.avro_fill, firm.trades(3)))
    blocked, plain = filled(broker, messages), filled(broker, numbered(4, 5))
    feeds = [{"topics": [plain]}, {"topics": [blocked], **firm.registry_feed(registry, "avro")}]
    store_decoded = pipeline.store_decoded

    def failing(store, cursor, feed, *rest):
        """The other feed's trades are in the transaction by now."""
        return 1 / 0 if feed.schema_registry else store_decoded(store, cursor, feed, *rest)

    if fault == "bug":
        monkeypatch.setattr(pipeline, "store_decoded", failing)
    else:
        registry.failure = 503, {}
    with consuming(broker_settings(broker, plain, feeds=feeds), store) as consumer:
        line = warning(consumer, f"feed {blocked} is not being stored")
        assert ("ZeroDivisionError" if fault == "bug" else "HTTP 503") in line
        broker.send(plain, numbered(6, 7))
        holds(store, (4, 7))
        health = consumer.health()
        assert (health.problem, health.stuck_partitions, health.lag[blocked, 0]) == (None, 1, 3)
        monkeypatch.setattr(pipeline, "store_decoded", store_decoded)
        registry.failure = None
        holds(store, (1, 7))
        wait_until(lambda: consumer.health().caught_up and not consumer.health().warnings)
    assert caplog.text.count("is not being stored") == 1 and letters(store) == []


def test_a_filter_that_passes_nothing_is_reported(broker, store, caplog):
    topic = filled(broker, [as_bytes(firm.fill(trade)) for trade in firm.trades(1000)])
    feed = {"format": "custom", "fields": firm.FIELDS, "where": {"instrument": {"mic": "xnys"}}}
    with consuming(settings_for(broker, topic, feed), store):
        wait_until(lambda: "skipped 1,000 messages and found no trade" in caplog.text)


def detect(broker, topic, *flags):
    words = ["config", "detect", "--topic", topic, "--bootstrap-servers", broker.address, *flags]
    return main(list(map(str, words)))


def test_detect_writes_a_config_that_reads_the_topic(broker, registry, store, tmp_path, capsys):
    topic = broker.create_topic(partitions=3)
    messages = firm.registry_avro(registry, map(firm.avro_fill, firm.trades(40)))
    broker.send(topic, messages[:30], partition=0, timestamp=1)
    broker.send(topic, [*messages[30:], messages[0][:-1]], partition=2, timestamp=2)
    path = tmp_path / "tickspill.toml"
    assert detect(broker, topic, path, "--schema-registry", registry.url) == 0
    printed = capsys.readouterr().out
    assert printed.startswith(path.read_text()) and "made-up" not in printed
    assert "give 40 trades, 1 refused" in printed and "Check these" in printed
    assert "# KO      2025-03-04 17:00:00.000001001  62.1001  1.0   XNYS   1   sell" in printed
    assert broker.acknowledged("tickspill", topic) == 0
    assert not (tmp_path / "tickspill-data").exists()

    proposed = KafkaSettings(**tomllib.loads(printed)["kafka"], group_id=topic)
    with consuming(proposed, store):
        holds(store, (1, 40))
    assert detect(broker, topic, path) == 1 and "exists already" in capsys.readouterr().err


def test_detect_keeps_a_topics_text_from_the_config(broker, capsys):
    name = 'a"\n[http]\x7f.b'
    value = {name: {"px": 1.5, "qty": 1, "sym": "A", "ts": firm.NOON, "type": "trade\n"}}
    assert detect(broker, filled(broker, [as_bytes(value)])) == 0
    config = tomllib.loads(capsys.readouterr().out)
    (feed,) = KafkaSettings(**config.pop("kafka")).feeds
    assert (
        not config and firm.read(feed.model_dump(exclude={"topics"}), [as_bytes(value)]).rows.height
    )


def test_detect_names_a_topic_that_is_empty_or_missing(broker, capsys):
    topic = broker.create_topic()
    assert detect(broker, topic) == 1 and "holds no message" in capsys.readouterr().err
    assert detect(broker, topic + "x") == 1 and f"did you mean {topic}?" in capsys.readouterr().err
