import json

import pytest

from tests.support.serializers import (
    AVRO,
    FIELDS,
    INSTRUMENT,
    NOON,
    PROTOS,
    as_trades,
    avro_feed,
    avro_fill,
    bare_avro,
    compile_protos,
    fill,
    protobuf_fill,
    read,
    reasons,
    record,
    registry_avro,
    registry_feed,
    registry_protobuf,
    trades,
)
from tickspill.ingest.decoders.custom.base import SchemaUnavailableError
from tickspill.ingest.mapping_settings import REGISTRY_PASSWORD_VARIABLE, REGISTRY_USERNAME_VARIABLE


def protobuf_fills(registry, folder, some, sources=PROTOS):
    kind = compile_protos(folder, sources)[1]["firm.Fill"]
    return registry_protobuf(registry, [protobuf_fill(kind, trade) for trade in some])


def test_an_avro_schema_may_change_in_mid_topic(registry):
    """The second has a new field, another order, and a price of a new name and type."""
    kept = [field for field in AVRO["fields"] if field["name"] != "px"]
    price = {"name": "price", "aliases": ["px"], "type": "double"}
    later = AVRO | {
        "fields": [{"name": "desk", "type": "string", "default": ""}, price, *kept[::-1]]
    }
    old = registry_avro(registry, map(avro_fill, trades(6)))
    new = registry_avro(registry, (avro_fill(t) | {"price": t["price"]} for t in trades(6)), later)
    registry.requests.clear()
    decoded = read(registry_feed(registry, "avro"), [*old[:2], new[2], old[3], *new[4:]])
    assert as_trades(decoded.rows) == trades(6)
    assert len(registry.requests) == 3  # each schema once, and the reference


def test_a_protobuf_schema_may_change_in_mid_topic(registry, tmp_path):
    text = PROTOS["fill.proto"].replace("message Heartbeat { int64 count = 1; }", "")
    text = text.replace("double qty = 4;", "reserved 4; string desk = 7; int32 qty = 8;")
    old = protobuf_fills(registry, tmp_path, trades(2))
    new = protobuf_fills(registry, tmp_path, trades(2, 3), PROTOS | {"fill.proto": text})
    assert as_trades(read(registry_feed(registry, "protobuf"), old + new).rows) == trades(4)


def test_other_types_on_the_topic_are_skipped_only_if_the_feed_names_its_own(registry, tmp_path):
    path, kinds = compile_protos(tmp_path)
    beat = registry_protobuf(registry, [kinds["firm.Heartbeat"](count=1)])
    ping = registry_avro(registry, [{"n": 1}], record("Ping", n="long"))
    by_encoding = {
        "protobuf": beat + protobuf_fills(registry, tmp_path, trades(1)),
        "avro": ping + registry_avro(registry, map(avro_fill, trades(1))),
    }
    for encoding, messages in by_encoding.items():
        assert "no field" in reasons(read(registry_feed(registry, encoding), messages))[0]
        decoded = read(registry_feed(registry, encoding, message="firm.Fill"), messages)
        assert (as_trades(decoded.rows), decoded.skipped, decoded.faults) == (trades(1), 1, [])
    keys = {"schema_registry": None, "schema": path, "message": "Fill"}
    decoded = read(registry_feed(registry, "protobuf", **keys), by_encoding["protobuf"])
    assert as_trades(decoded.rows) == trades(1) and "is no firm.Fill" in reasons(decoded)[0]


def test_the_types_that_confluent_does_not_register_are_known(registry, tmp_path):
    start = 'syntax = "proto3"; package'
    sources = {
        "confluent/type/decimal.proto": f"""{start} confluent.type;
            message Decimal {{ bytes value = 1; uint32 precision = 2; int32 scale = 3; }}""",
        "google/type/date.proto": f"{start} google.type; message Date {{ int32 year = 1; }}",
        "a.proto": f"""{start} a; import "confluent/type/decimal.proto";
            import "google/type/date.proto"; message M {{ string s = 1; int64 t = 2;
            confluent.type.Decimal p = 3; confluent.type.Decimal q = 4;
            google.type.Date d = 5; }}""",
    }
    kind = compile_protos(tmp_path, sources)[1]["a.M"]
    amounts = {"p": {"value": b"\x02\x6d", "scale": 1}, "q": {"value": b"\x05"}}
    messages = registry_protobuf(registry, [kind(s="KO", t=NOON, d={"year": 2025}, **amounts)])
    fields = {"symbol": "s", "time": "t", "price": "p", "size": "q"}
    feed = registry_feed(registry, "protobuf", fields=fields, price_scale=None)
    assert read(feed, messages).rows.select("price", "size").rows() == [(62.1, 5)]
    assert len(registry.schemas) == 1


def test_a_bad_header_costs_only_its_message(registry, tmp_path):
    (good,) = registry_avro(registry, map(avro_fill, trades(1)))
    cases = {
        b"\0\0\0\0\x63" + good[5:]: "has no schema id 99",
        good[:3]: "truncated",
        b"": "does not begin with a schema's id",
        bare_avro(AVRO, map(avro_fill, trades(1)))[0]: "does not begin with a schema's id",
        protobuf_fills(registry, tmp_path, trades(1))[0]: "it is protobuf",
    }
    decoded = read(registry_feed(registry, "avro"), [*cases, good])
    assert as_trades(decoded.rows) == trades(1)
    for number, words in enumerate(cases.values()):
        assert words in reasons(decoded)[number]


@pytest.mark.parametrize(
    "failure",
    [(500, {"error_code": 50001}), (429, {}), (404, "no such page"), (200, "hello"), (302, {})],
)
def test_a_registry_that_fails_blames_no_message(registry, failure):
    messages = registry_avro(registry, map(avro_fill, trades(1)))
    registry.failure = failure
    with pytest.raises(SchemaUnavailableError, match=f"HTTP {failure[0]}"):
        read(registry_feed(registry, "avro"), messages)
    assert "/moved" not in registry.requests
    registry.failure = None
    assert read(registry_feed(registry, "avro"), messages).rows.height == 1


def test_a_registry_that_has_only_protobuf_text_blames_no_message(registry, tmp_path):
    messages = protobuf_fills(registry, tmp_path, trades(1))
    registry.compiles_protobuf = False
    with pytest.raises(SchemaUnavailableError, match="give the feed a `schema` file"):
        read(registry_feed(registry, "protobuf"), messages)
    registry.compiles_protobuf = True
    assert read(registry_feed(registry, "protobuf"), messages).rows.height == 1


def test_the_login_comes_from_the_environment(registry, monkeypatch):
    registry.login = "quant:made-up"
    messages = registry_avro(registry, map(avro_fill, trades(1)))
    feed = registry_feed(registry, "avro", fields=FIELDS)
    with pytest.raises(SchemaUnavailableError, match=REGISTRY_PASSWORD_VARIABLE):
        read(feed, messages)
    monkeypatch.setenv(REGISTRY_USERNAME_VARIABLE, "quant")
    monkeypatch.setenv(REGISTRY_PASSWORD_VARIABLE, "made-up")
    assert read(feed, messages).rows.height == 1


def with_id(message, number):
    return b"\0" + number.to_bytes(4) + message[5:]


@pytest.mark.parametrize("unknown", [(403, {"error_code": 403}), (404, {}), (422, {})])
def test_a_stray_id_is_to_blame_once_the_registry_serves_another(registry, unknown):
    (good,) = registry_avro(registry, map(avro_fill, trades(1)))
    feed, stray, registry.unknown = registry_feed(registry, "avro"), with_id(good, 99), unknown
    assert "too large" in reasons(read(feed, [with_id(good, 2**31)]))[0]
    with pytest.raises(SchemaUnavailableError, match=f"HTTP {unknown[0]}"):
        read(feed, [stray])
    decoded = read(feed, [stray, good])
    assert as_trades(decoded.rows) == trades(1) and "serves others" in reasons(decoded)[0]
    assert "serves others" in reasons(read(feed, [stray]))[0]
    registry.failure = unknown  # as when the user has lost a right
    with pytest.raises(SchemaUnavailableError):
        read(feed, [stray, good])


def test_an_id_is_looked_up_in_the_context_of_the_topics_subject(registry):
    """Id 1 of the default context has the price and the size the other way round."""
    kinds = {"ts": "long", "instrument": "firm.Instrument"}
    ours = record("Fill", **kinds, px="double", qty="double")
    other = record("Fill", **kinds | {"instrument": INSTRUMENT}, qty="double", px="double")
    registry.schemas.append({"schema": json.dumps(other)})
    registry.subjects[":.firm:instrument"] = [{"schema": json.dumps(INSTRUMENT)}]
    registry.elsewhere["fills-value", 1] = {
        "subject": ":.firm:fills-value",
        "schema": json.dumps(ours),
        "references": [{"name": "firm.Instrument", "subject": "instrument", "version": 1}],
    }
    whole = record("Fill", **kinds | {"instrument": INSTRUMENT}, px="double", qty="double")
    (body,) = bare_avro(whole, [fill(*trades(1))])
    fields = {name: FIELDS[name] for name in ("symbol", "time", "price", "size")}
    decoded = read(registry_feed(registry, "avro", fields=fields), [b"\0\0\0\0\1" + body])
    assert decoded.rows.select("price", "size").rows() == [(62.1001, 1)]


def test_message_picks_a_branch_of_an_avro_union(registry, tmp_path):
    kinds = {"s": "string", "t": "long", "p": "double", "q": "double"}
    types = [record("firm.Order", **kinds), record("firm.Fill", **kinds)]
    references = []
    for one in types:
        registry.subjects[one["name"]] = [{"schema": json.dumps(one)}]
        references.append({"name": one["name"], "subject": one["name"], "version": 1})
    registry.schemas.append({"schema": '["firm.Order", "firm.Fill"]', "references": references})
    values = [(types[n % 2]["name"], {"s": "KO", "t": NOON, "p": 62.1, "q": n}) for n in range(5)]
    bodies = [*bare_avro(types, values), b"\x04", b""]
    keys = {"fields": {"symbol": "s", "time": "t", "price": "p", "size": "q"}, "message": "Fill"}
    for feed, header in (
        (registry_feed(registry, "avro", **keys), b"\0\0\0\0\1"),
        (avro_feed(tmp_path, types, **keys), b""),
    ):
        decoded = read(feed, [header + body for body in bodies])
        assert (decoded.rows["size"].to_list(), decoded.skipped) == ([1, 3], 3)
        assert sorted(reasons(decoded)) == [5, 6]
    with pytest.raises(SchemaUnavailableError, match=r"types: firm\.Order, firm\.Fill"):
        read(avro_feed(tmp_path, types, **keys | {"message": "Trade"}), bodies)


def test_googles_amounts_are_read_and_its_other_types_are_not_taken_for_digits(registry, tmp_path):
    start = 'syntax = "proto3"; package'
    sources = {
        f"google/type/{name.lower()}.proto": f"{start} google.type; message {name} {{ {fields} }}"
        for name, fields in (
            ("Decimal", "string value = 1;"),
            ("Money", "string currency_code = 1; int64 units = 2; int32 nanos = 3;"),
            ("Fraction", "int64 numerator = 1; int64 denominator = 2;"),
        )
    }
    sources["a.proto"] = f"""{start} a; {"".join(f'import "{name}";' for name in sources)}
        message M {{ string s = 1; int64 t = 2; double q = 3; google.type.Decimal decimal = 4;
        google.type.Money money = 5; google.type.Fraction fraction = 6; }}"""
    kind = compile_protos(tmp_path, sources)[1]["a.M"]
    amounts = {
        "decimal": {"value": "62.1"},
        "money": {"units": 62, "nanos": 10**8},
        "fraction": {"numerator": 621, "denominator": 10},
    }
    messages = registry_protobuf(registry, [kind(s="KO", t=NOON, q=1, **amounts)])

    def by(path):
        fields = {"symbol": "s", "time": "t", "price": path, "size": "q"}
        return read(registry_feed(registry, "protobuf", fields=fields, price_scale=None), messages)

    for path in ("decimal", "decimal.value", "money"):
        assert by(path).rows["price"].to_list() == [62.1]
    assert reasons(by("fraction"))[0].endswith("is an object, not a number")


@pytest.mark.parametrize("keys", [{}, {"decimals": "base64", "price_scale": 1}])
def test_avros_big_decimal_has_its_own_scale(tmp_path, keys):
    big = {"type": "bytes", "logicalType": "big-decimal"}
    schema = record("Fill", s="string", t="long", p=big, q=big)
    # The digits' length, the digits and the scale: 621 at 1, and 5 at -2.
    good = {"s": "KO", "t": NOON, "p": b"\x04\x02\x6d\x02", "q": b"\x02\x05\x03"}
    fields = {"symbol": "s", "time": "t", "price": "p", "size": "q"}
    messages = bare_avro(schema, [good, good | {"p": b"\x04\x02\x6d"}, good | {"q": b""}])
    decoded = read(avro_feed(tmp_path, schema, fields=fields, **keys), messages)
    assert decoded.rows.select("price", "size").rows() == [(62.1, 500)]
    assert sorted(reasons(decoded)) == [1, 2]
