import numpy as np
import pytest

from tests.support import debezium
from tests.support.feeds import NOON, as_bytes, feed_settings, ingest, live, query
from tests.support.serializers import (
    AVRO,
    FIELDS,
    as_trades,
    avro_feed,
    avro_fill,
    bare_avro,
    read,
    reasons,
    record,
    trades,
)
from tickspill.core.trades import DAY
from tickspill.ingest.decoders.custom.groups import checksums
from tickspill.ingest.decoders.payloads import Payloads, Records
from tickspill.ingest.pipeline import Messages, Pipeline
from tickspill.storage.db.store import Store

A, B, C, D, E = trades(5)
EVENTS = {
    "inserts": [("r", None, A), *(("c", None, trade) for trade in (B, C, D, E))],
    "changes": [
        ("u", None, A | {"size": 10.5}),
        ("d", B, None),
        ("u", C, C | {"symbol": "PEP"}),
        ("u", D, D | {"time": D["time"] - DAY, "size": 40}),
        ("u", E, E | {"time": E["time"] + 1, "size": 50}),
        ("t", None, None),
    ],
    "key alone": [("d", A["id"], None)],
    "default identity": [("u", None, C | {"symbol": "PEP"}), ("u", None, D | {"venue": "TEST"})],
    "moved": [("u", A, A | {"venue": "TEST"})],
}


@pytest.fixture(scope="module")
def sent():
    """By name, the messages with schemas and those without."""
    forms = list(map(iter, debezium.changes(one for some in EVENTS.values() for one in some)))
    return {name: [[next(form) for _ in some] for form in forms] for name, some in EVENTS.items()}


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def test_decimals_are_read_with_or_without_the_schema(sent, one_by_one):
    with_schemas, without = sent["inserts"]
    paths = {name: f"payload.{path}" for name, path in debezium.FEED["fields"].items()}
    for feed, messages in (
        (debezium.FEED, with_schemas),
        (debezium.FEED | {"fields": paths}, with_schemas),
        (debezium.WITHOUT_SCHEMAS, without),
        (debezium.WITHOUT_SCHEMAS, without[:2] + with_schemas[2:4] + without[4:]),
    ):
        assert as_trades(read(feed, messages).rows) == trades(5)
    assert len(one_by_one) == 4 * 5  # in the slow readings alone


def test_a_decimal_whose_scale_is_unknown_is_not_guessed(sent):
    decoded = read(debezium.FEED, sent["inserts"][1])
    assert decoded.rows.is_empty() and 'set decimals = "base64"' in reasons(decoded)[0]


@pytest.mark.parametrize("form, feed", [(0, debezium.FEED), (1, debezium.WITHOUT_SCHEMAS)])
def test_updates_correct_and_deletes_cancel(sent, store, form, feed):
    ingest(store, sent["inserts"][form], **feed)
    for _ in range(2):  # as after a connector's restart
        counts = ingest(store, [*sent["changes"][form], None], **feed)
        assert (counts.dead_letters, counts.skipped) == (0, 2)
        assert live(store, "symbol, size") == [("KO", 10.5), ("PEP", 3), ("KO", 40), ("KO", 50)]


def test_a_delete_that_cannot_cancel_says_why(sent, store):
    ingest(store, sent["key alone"][0], **debezium.FEED)
    no_id = {key: path for key, path in debezium.FEED["fields"].items() if key != "id"}
    ingest(store, sent["changes"][0][1:2], **debezium.FEED | {"fields": no_id})
    (first,), (second,) = query(store, "SELECT reason FROM dead_letters ORDER BY id")
    assert "REPLICA IDENTITY FULL" in first and "needs the trade's id" in second


def test_a_filter_can_pass_over_deletes_and_a_row_that_leaves_it_is_cancelled(sent, store):
    feed = debezium.FEED | {"where": {"op": ["c", "r", "u"], "after.mic": "XNYS"}}
    messages = sent["inserts"][0] + sent["key alone"][0] + sent["changes"][0][1:2]
    assert ingest(store, messages + sent["moved"][0], **feed).dead_letters == 0
    assert live(store) == [2, 3, 4, 5]


def test_an_envelope_in_avro(store, tmp_path):
    schema = record("Envelope", before=["null", AVRO], after=["null", "firm.Fill"], op="string")
    values = [
        {"op": kind, "before": old and avro_fill(old), "after": new and avro_fill(new)}
        for kind, old, new in EVENTS["inserts"] + EVENTS["changes"]
    ]
    fields = {part: f"after.{path}" for part, path in FIELDS.items()}
    feed = avro_feed(tmp_path, schema, fields=fields)
    assert ingest(store, bare_avro(schema, values), **feed).dead_letters == 0
    assert live(store, "symbol, size") == [("KO", 10.5), ("PEP", 3), ("KO", 40), ("KO", 50)]


def test_a_wrapper_that_is_cut_short_costs_only_itself(sent):
    whole = sent["inserts"][0][0]
    decoded = read(debezium.FEED, [whole, whole[:-1], whole[:-30], whole[:300], whole + b"\n"])
    assert decoded.rows["message"].to_list() == [0, 4]
    assert all("truncated" in reason for reason in reasons(decoded).values())


@pytest.mark.parametrize("together", [True, False])
def test_changes_without_the_old_row_find_their_trade(sent, store, together):
    """PostgreSQL's default: a changed symbol, an update out of the filter, and a delete."""
    feed = debezium.FEED | {"where": {"after.mic": "XNYS"}}
    inserts, changes = sent["inserts"][0], sent["default identity"][0] + sent["key alone"][0]
    for batch in [inserts + changes] if together else [inserts, changes]:
        counts = ingest(store, batch, **feed)
    assert (counts.dead_letters, counts.skipped, counts.cancels) == (0, 0, 3)
    ingest(store, changes, **feed)
    assert live(store, "symbol, size") == [("KO", 2), ("KO", 5), ("PEP", 3)]


def apply(store, *events):
    """Each is the table's key, the log's position, the operation and the new row."""
    values = [
        as_bytes({"op": op, "before": None, "after": {"t": NOON, "p": 1, "q": 1} | row})[:-1]
        + b', "source": {"lsn": %d}}' % lsn
        for _, lsn, op, row in events
    ]
    keys = [key for key, *_ in events]
    both, count = Payloads.of(values + keys), len(events)
    offsets = np.arange(count)
    records = Records(both.take(offsets), both.take(offsets + count), offsets, offsets, count)
    fields = {"symbol": "s", "time": "t", "price": "p", "size": "q", "id": "n"}
    feed = {name: f"after.{path}" for name, path in fields.items()}
    settings = feed_settings(format="custom", fields=feed, where={"after.status": "FILLED"})
    Pipeline(settings, store).commit([Messages("trades", 0, [records])])


def test_a_row_is_known_by_its_key_and_not_by_its_id_alone(store):
    ko, pep = ({"s": symbol, "n": 7, "status": "FILLED"} for symbol in ("KO", "PEP"))
    apply(store, (b"1", 1, "c", ko), (b"2", 2, "c", pep))
    apply(store, (b"1", 3, "u", ko | {"status": "BUSTED"}))
    assert live(store, "symbol") == ["PEP"]


def test_a_row_that_becomes_a_trade_stays_one_when_the_connector_repeats_itself(store):
    states = ("NEW", "PENDING", "FILLED")
    events = [
        (b"1", lsn, "cuu"[lsn], {"s": "KO", "n": 7, "status": status})
        for lsn, status in enumerate(states)
    ]
    for batch in (events, events[1:], events[1:2]):
        apply(store, *batch)
        assert live(store, "symbol") == ["KO"]


def test_the_checksums_of_keys_never_change():
    keys = Payloads.of([None, b"a", b"foobar"])
    assert checksums(keys).to_list() == [0x811C9DC5, 0xE40C292C, 0xBF9CF968]
