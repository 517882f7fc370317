import gzip
import os
import threading
from contextlib import contextmanager

import pytest

from tests.support.broker import wait_until
from tests.support.feeds import broker_settings, consuming, live, numbered, query
from tests.support.shared import shared
from tickspill.core.errors import UsageError
from tickspill.ingest.limits import MAX_MESSAGE_BYTES
from tickspill.ingest.pipe import PipeSource, pipe_settings
from tickspill.ingest.settings import KafkaSettings
from tickspill.storage.db.store import Store, StoreUnavailableError

QUICK = KafkaSettings(commit_every=0.05)
FIELDS = {"symbol": "s", "time": "t", "price": "p", "size": "q"}


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "piped") as opened:
        yield opened


@contextmanager
def piping(store, format_name="native", configured=QUICK):
    reading, writing = os.pipe()
    source = PipeSource(pipe_settings(format_name, configured), store, reading)
    thread = threading.Thread(target=source.run, args=[stop := threading.Event()], daemon=True)
    thread.start()
    try:
        with os.fdopen(writing, "wb") as pipe:
            yield source, pipe
        assert source.ended.wait(200)
    finally:
        stop.set()
        thread.join(20)
        os.close(reading)
    assert not thread.is_alive()


def test_bad_lines_become_dead_letters_under_their_line_numbers(store):
    one, two, three = numbered(1, 3)
    endless = b"x" * (2 * MAX_MESSAGE_BYTES)
    with piping(store) as (_, pipe):
        pipe.write(b"\xef\xbb\xbf" + one + b"\r\n\n{broken\n" + endless + b"\n" + two + b"\n\xff\n")
        pipe.write(three)  # the last line may lack its end
    assert live(store) == [1, 2, 3]
    letters = query(store, 'SELECT topic, "offset", truncated FROM dead_letters ORDER BY 2')
    assert letters == [("stdin", 3, False), ("stdin", 4, True), ("stdin", 6, False)]


def test_lines_are_stored_while_the_pipe_is_open_and_half_a_line_waits(store):
    one, two = numbered(1, 2)
    with piping(store) as (source, pipe):
        pipe.write(one + b"\n" + two[:20])
        pipe.flush()
        wait_until(lambda: live(store) == [1] and source.health().caught_up)
        pipe.write(two[20:] + b"\n")
    assert (live(store), source.health().feeds[0].dead_letters) == ([1, 2], 0)


def test_nothing_is_lost_while_the_store_fails(store, monkeypatch):
    def full_disk():
        raise StoreUnavailableError("no space left")

    with piping(store) as (source, pipe), monkeypatch.context() as patched:
        patched.setattr(store, "transaction", full_disk)
        pipe.write(b"\n".join(numbered(1, 3)) + b"\n")
        pipe.flush()
        assert "no space left" in wait_until(lambda: source.health().problem)
    assert (live(store), source.health().problem) == ([1, 2, 3], None)


def test_the_configs_feed_of_stdin_gives_a_custom_format(store):
    feed = {"topics": ["stdin"], "format": "custom", "fields": FIELDS, "rename": {"ko": "KO"}}
    with piping(store, "custom", KafkaSettings(feeds=[feed])) as (_, pipe):
        pipe.write(b'{"s": "ko", "t": "2025-03-04T17:00:00Z", "p": 62.5, "q": 7}\n')
    assert live(store, "symbol, size") == [("KO", 7)]


@pytest.mark.parametrize(
    ("name", "feed", "advice"),
    [
        ("binanse", None, "unknown format 'binanse'"),
        ("custom", None, "needs a feed in the config"),
        ("native", {"format": "kraken"}, "use --stdin kraken"),
        (
            "custom",
            {"format": "custom", "fields": FIELDS, "encoding": "avro", "schema": "a"},
            "JSON",
        ),
    ],
)
def test_what_cannot_be_read_from_a_pipe_is_refused(name, feed, advice):
    with pytest.raises(UsageError, match=advice):
        pipe_settings(name, feed and KafkaSettings(feeds=[{"topics": ["stdin"], **feed}]))


@pytest.mark.parametrize(
    ("name", "files"),
    [("binance", "binance_spot_*"), ("binance", "binance_[fu]*"), ("coinbase", "coinbase_*")],
)
def test_recorded_messages_give_the_same_trades_as_through_kafka(
    store, tmp_path, broker, name, files
):
    lines = []
    for path in sorted(shared("data/feeds").glob(files)):
        data = path.read_bytes()
        lines += (gzip.decompress(data) if path.suffix == ".gz" else data).splitlines()
    with piping(store, name) as (_, pipe):
        pipe.write(b"\n".join(lines))
    broker.send(topic := broker.create_topic(), lines)
    settings = broker_settings(broker, topic, feeds=[{"topics": [topic], "format": name}])
    with Store(tmp_path / "consumed") as other, consuming(settings, other) as consumer:
        wait_until(lambda: consumer.health().feeds[0].stored == len(lines) > 0)
        for table in ("trades", "symbols"):
            sql = f"FROM {table} ORDER BY ALL"
            assert query(store, sql) == query(other, sql)
