"""Avro and Protobuf, with schemas from files."""

import random
import subprocess
import sys
from datetime import datetime
from decimal import Decimal

import pytest

from tests.support.serializers import (
    AVRO,
    FIELDS,
    NOON,
    PROTOS,
    as_trades,
    avro_feed,
    avro_fill,
    bare_avro,
    compile_protos,
    protobuf_fill,
    read,
    reasons,
    record,
    trades,
)
from tests.support.shared import ROOT
from tickspill.core.errors import UsageError
from tickspill.ingest.decoders.custom.checks import check_schemas
from tickspill.ingest.settings import FeedSettings

SHORT = {"symbol": "s", "time": "t", "price": "p", "size": "q"}


def protobuf_feed(path, **keys):
    return {"format": "custom", "encoding": "protobuf", "schema": str(path), **keys}


def proto(folder, text, syntax="proto3", **keys):
    path, kinds = compile_protos(folder, {"a.proto": f'syntax = "{syntax}"; {text}'})
    return protobuf_feed(path, **{"message": "M", "fields": SHORT, **keys}), kinds["M"]


@pytest.fixture(params=["avro", "protobuf"])
def fills(request, tmp_path):
    """A feed, and five messages for it."""
    if request.param == "avro":
        return avro_feed(tmp_path, AVRO), bare_avro(AVRO, map(avro_fill, trades(5)))
    path, kinds = compile_protos(tmp_path)
    messages = [protobuf_fill(kinds["firm.Fill"], one).SerializeToString() for one in trades(5)]
    return protobuf_feed(path, message="Fill", fields=FIELDS, price_scale=1e-4), messages


def test_plain_messages_are_read_by_columns(fills, one_by_one):
    assert as_trades(read(*fills).rows) == trades(5)
    assert len(one_by_one) == 5  # in the slow reading alone


def test_damage_costs_only_its_message_and_is_named(fills):
    feed, (good, *_) = fills
    decoded = read(feed, [good[:-3], good, good + b"\n", good + good, good + b"\0\0", None])
    assert (decoded.rows["message"].to_list(), decoded.skipped) == ([1], 1)
    found = reasons(decoded)
    assert "truncated" in found.pop(0) and len(found) == 3
    assert all("trailing bytes" in reason for reason in found.values())


def test_no_cut_of_an_avro_message_is_read(tmp_path):
    (whole,) = bare_avro(AVRO, map(avro_fill, trades(1)))
    decoded = read(avro_feed(tmp_path, AVRO), [whole[:end] for end in range(len(whole))])
    assert ["truncated" in fault.reason for fault in decoded.faults] == [True] * len(whole)


def mutants(messages, count=3000):
    chance = random.Random(2)
    for _ in range(count):
        data = bytearray(chance.choice(messages))
        at, byte = chance.randrange(len(data)), chance.choice([0, 1, 2, 0x80, 0xFF, None, None])
        new = [chance.randrange(256) if byte is None else byte] * chance.choice([0, 1, 1, 1, 1, 10])
        data[at : at + chance.choice([0, 1, 1, 1, 1])] = new
        yield bytes(data)


def test_columns_agree_with_the_library_on_damaged_bytes(fills):
    decoded = read(fills[0], list(mutants(fills[1])))
    assert min(decoded.rows.height, len(decoded.faults)) > 300


ITEMS = {"symbol": "@message.s", "time": "t", "price": "p", "size": "q", "conditions": "c"}


def test_avro_unions_arrays_and_maps(tmp_path, one_by_one):
    conditions = {"type": "array", "items": "string"}
    item = record("Item", t="long", p=["null", "float", "string"], q="int", c=conditions)
    tags = {"type": "map", "values": ["null", "Item", "boolean"]}
    batch = record("Batch", d={"type": "array", "items": item}, tags=tags, s="string")
    schema = [record("Ping", n="long"), batch]
    one = {"t": NOON, "p": 62.1, "q": 1, "c": []}
    values = [
        {"d": [one, one | {"p": "62.2"}], "tags": {"a": one, "b": True}, "s": "KO"},
        {"n": 1},
        {"d": [one | {"c": ["A", "B"]}, one | {"p": None}], "tags": {}, "s": "PEP"},
    ]
    feed = avro_feed(tmp_path, schema, fields=ITEMS, items="d", where={"@message.d": "*"})
    decoded = read(feed, messages := bare_avro(schema, values))
    rows = decoded.rows.select("symbol", "price", "conditions").rows()
    assert rows == [("KO", 62.1, None), ("KO", 62.2, None), ("PEP", 62.1, "A,B")]
    assert (decoded.faults, decoded.skipped) == ([(2, 1, "the price at `p` is empty")], 1)
    assert one_by_one == [2, 1, 0, 2]
    assert read(feed, list(mutants(messages))).rows.height > 300


def test_avro_logical_types(tmp_path):
    decimal = {"logicalType": "decimal", "precision": 38, "scale": 18}
    schema = record(
        "M",
        s="string",
        t={"type": "long", "logicalType": "local-timestamp-micros"},
        utc={"type": "long", "logicalType": "timestamp-millis"},
        never={"type": "long", "logicalType": "timestamp-micros"},
        p={"type": "fixed", "name": "Wide", "size": 16, **decimal},
        q=record("Variable", scale="int", value="bytes"),
        i={"type": "bytes", **decimal, "scale": 0},
    )
    local = datetime(2025, 3, 4, 12)  # noqa: DTZ001
    value = {"s": "KO", "t": local, "utc": NOON // 10**6, "never": 2**63 - 1, "p": Decimal("62.1")}
    value |= {"q": {"scale": 1, "value": b"\x00\xff"}}
    messages = bare_avro(schema, [value | {"i": Decimal(number)} for number in (7, 2**70 + 1)])
    for time in ("t", "utc"):
        fields = SHORT | {"time": time, "id": "i"}
        rows = read(avro_feed(tmp_path, schema, fields=fields, calendar="XNYS"), messages).rows
        assert rows["trade_id"].to_list() == ["7", str(2**70 + 1)]
        assert set(rows.select(rows["time"].cast(int), "price", "size").rows()) == {
            (NOON, 62.1, 25.5)
        }


def test_protobuf_items_oneofs_and_defaults(tmp_path, one_by_one):
    text = """
        message Item { fixed64 t = 1; float p = 2; optional uint32 q = 3; repeated int32 c = 4; }
        message Batch { repeated Item d = 1; }
        message M { oneof body { Batch b = 1; bool ping = 2; } map<string, M> m = 3; string s = 9; }
    """
    feed, kind = proto(tmp_path, text, fields=ITEMS, items="b.d", where={"@message.b": "*"})
    one = {"t": NOON, "p": 62.1, "q": 0}
    values = [
        kind(b={"d": [one, one | {"q": 2**32 - 1}]}, m={"a": kind(s="no")}, s="KO"),
        kind(ping=True),
        kind(b={"d": [one | {"c": [1, 2]}, one | {"q": None}]}, s="PEP"),
    ]
    decoded = read(feed, messages := [value.SerializeToString() for value in values])
    rows = decoded.rows.select("symbol", "price", "size", "conditions").rows()
    assert rows == [("KO", 62.1, 0, None), ("KO", 62.1, 2**32 - 1, None), ("PEP", 62.1, 0, "1,2")]
    assert (decoded.faults, decoded.skipped) == ([(2, 1, "the size at `q` is empty")], 1)
    assert one_by_one == [2, 0, 1, 2]
    assert read(feed, list(mutants(messages))).rows.height > 300


def test_proto2_defaults_and_large_ids(tmp_path):
    text = """message M { required string s = 1; required int64 t = 2; required double p = 3;
        optional sfixed32 q = 4 [default = 100]; optional uint64 i = 5; optional bytes v = 6; }"""
    feed, kind = proto(tmp_path, text, "proto2", fields=SHORT | {"id": "i", "venue": "v"})
    values = [
        kind(s="KO", t=NOON, p=1, **more) for more in ({"v": b"\n"}, {"q": 5, "i": 2**64 - 1})
    ]
    rows = read(feed, [value.SerializeToString() for value in values]).rows
    assert rows.select("size", "trade_id", "venue").rows() == [
        (100, None, "0a"),
        (5, str(2**64 - 1), None),
    ]


def test_a_protobuf_field_that_changed_its_type_is_not_read_as_zero(tmp_path):
    text = "message M { string s = 1; int64 t = 2; double p = 3; %s q = 4; %s }"
    messages = [
        proto(tmp_path, text % change)[1](s="KO", t=NOON, p=1, q=5, **more).SerializeToString()
        for change, more in ((("double", ""), {}), (("int64", "string n = 5;"), {"n": "new"}))
    ]
    decoded = read(proto(tmp_path, text % ("int64", ""))[0], messages)
    assert decoded.rows["size"].to_list() == [5] and "the wrong type" in reasons(decoded)[0]


@pytest.mark.parametrize(
    "encoding, content, words",
    [
        ("avro", None, "No such file"),
        ("avro", b"{", "no Avro schema"),
        ("avro", b'{"a": 1}', "no Avro schema"),
        ("avro", b'["null", "firm.Gone"]', "names the type firm.Gone"),
        ("protobuf", PROTOS["fill.proto"].encode(), "protoc --include_imports"),
        ("protobuf", "compiled", "such as firm.Heartbeat, firm.Fill"),
    ],
)
def test_a_bad_schema_file_is_refused_at_the_start(tmp_path, encoding, content, words):
    path = compile_protos(tmp_path)[0] if content == "compiled" else tmp_path / "schema"
    if isinstance(content, bytes):
        path.write_bytes(content)
    feed = protobuf_feed(path, encoding=encoding, fields=FIELDS)
    with pytest.raises(UsageError, match=words):
        check_schemas([FeedSettings(topics=["a"], **feed)])


def test_limits_hold_under_a_cap_on_memory_and_time(fills, tmp_path):
    read(*fills)  # so that the kernels are compiled before the caps apply
    command = [sys.executable, "-m", "tests.support.bombs", fills[0]["encoding"], tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("refused") >= 6
