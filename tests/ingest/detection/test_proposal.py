import gzip

import numpy as np
import pytest

from tests.support import debezium
from tests.support.feeds import as_bytes
from tests.support.serializers import (
    AVRO,
    FIELDS,
    NOON,
    as_trades,
    avro_feed,
    avro_fill,
    bare_avro,
    compile_protos,
    fill,
    protobuf_fill,
    registry_protobuf,
    trades,
)
from tests.support.shared import shared
from tests.support.web import Registry
from tickspill.core.errors import TickspillError
from tickspill.ingest.decoders.payloads import Payloads, Stamps
from tickspill.ingest.detection.proposal import propose

SOME = trades(30)


def detect(messages, key=None, sent=NOON, **given):
    """The feed's keys, its doubts as one text, and the rows."""
    stamps = Stamps(Payloads.of([key] * len(messages)), np.full(len(messages), sent // 10**6))
    payloads = Payloads.of(list(map(as_bytes, messages)))
    feed, decoded, doubts = propose({"topics": ["fills"], **given}, payloads, stamps)
    keys = feed.model_dump(exclude_defaults=True, exclude={"topics"})
    keys["fields"] = {part: paths[0] for part, paths in keys.get("fields", {}).items()}
    return keys, " ".join(doubts), decoded.rows


@pytest.mark.parametrize("pattern", ["binance_spot_*", "binance_usdm_*", "coinbase*_trades.jsonl"])
def test_a_vendors_recording_is_recognised(pattern):
    path = min(shared("data/feeds").glob(pattern))
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    lines = content.splitlines()[:200]
    keys, doubts, rows = detect(lines)
    assert pattern.startswith(keys["format"]) and rows.height > 100 and not doubts


def test_native_messages_need_no_mapping_unless_it_finds_more():
    keys, doubts, _ = detect(SOME)
    assert keys == {"calendar": "XNYS", "fields": {}} and "calendar is a guess" in doubts
    renamed = [
        {key.replace("id", "trade_id"): one[key] for key in one if key != "side"} for one in SOME
    ]
    assert detect(renamed)[0]["fields"]["id"] == "trade_id"


def test_a_firms_own_names():
    keys, doubts, rows = detect([fill(trade) | {"order_id": 1, "bid_px": 2.0} for trade in SOME])
    assert keys == {"format": "custom", "calendar": "XNYS", "fields": FIELDS}
    assert as_trades(rows) == SOME and "side that took liquidity" in doubts


def test_items_and_a_filter():
    items = [{"p": "62.1", "v": n, "T": NOON // 10**6, "takerSide": "B"} for n in range(1, 4)]
    messages = [{"type": "trades", "pair": "BTC-USD", "data": items}, {"type": "ping"}] * 3
    keys, doubts, rows = detect([*messages, {"type": "book", "pair": "BTC-USD", "data": items}])
    assert (keys["items"], keys["where"]) == ("data", {"@message.type": ("trades",)})
    assert keys["fields"]["symbol"] == "@message.pair" and keys["sides"] == {"B": "buy"}
    assert rows["size"].to_list() == [1, 2, 3] * 3
    for words in ("`p` is taken for the price", "With no `id`", "open 24/7", "`where` skips"):
        assert words in doubts


def test_the_key_and_timestamp_stand_in_and_an_id_that_repeats_does_not():
    messages = [{"price_cents": 6210, "qty": n, "id": 7} for n in range(1, 9)]
    keys, doubts, rows = detect([*messages, {"beat": 1}], key=b"KO")
    assert rows.select("symbol", "price", "trade_id").rows() == [("KO", 62.1, None)] * 8
    assert keys["fields"]["time"] == "@timestamp" and keys["where"] == {"price_cents": ("*",)}
    assert "`id` repeats" in doubts and "`price_scale` is a guess" in doubts


def test_doubts_about_time():
    message = {"sym": "VOD.L", "px": 1.5, "qty": 1, "time": "2025-03-04 18:00:00", "recv_ts": NOON}
    _, doubts, _ = detect([message], calendar="24/7")
    for words in ("not `recv_ts`", "read in UTC", "+1 hours from Kafka's"):
        assert words in doubts


def test_debezium_and_the_scale_that_it_may_not_give():
    with_schemas, without = debezium.inserts(SOME)
    keys, doubts, rows = detect(with_schemas)
    assert keys["fields"] == debezium.FEED["fields"] and as_trades(rows) == SOME
    assert "cancels its trade" in doubts and "scale" not in doubts
    keys, doubts, _ = detect(without)
    assert keys["decimals"] == "base64" and "Set `price_scale`" in doubts


def test_bare_avro_needs_its_schema(tmp_path):
    messages = bare_avro(AVRO, map(avro_fill, SOME))
    with pytest.raises(TickspillError, match="give --schema FILE"):
        detect(messages)
    avro_feed(tmp_path, AVRO)
    assert as_trades(detect(messages, schema=tmp_path / "fill.avsc")[2]) == SOME


def test_protobuf_needs_its_registry_or_its_file(tmp_path):
    path, kinds = compile_protos(tmp_path)
    fills = [protobuf_fill(kinds["firm.Fill"], trade) for trade in SOME]
    with Registry() as registry:
        messages = registry_protobuf(registry, fills)
        messages += registry_protobuf(registry, [kinds["firm.Heartbeat"](count=1)])
        with pytest.raises(TickspillError, match="give --schema-registry URL"):
            detect(messages)
        keys, doubts, _ = detect(messages, schema_registry=registry.url)
    assert (keys["encoding"], keys["message"], keys["fields"]) == ("protobuf", "firm.Fill", FIELDS)
    assert "such as 621001. If that is in cents" in doubts
    bare = [one.SerializeToString() for one in fills]
    assert detect(bare, schema=path, message="Fill")[0]["fields"] == FIELDS


@pytest.mark.parametrize(
    "message",
    [
        {"symbol": "KO", "time": NOON, "bid_price": 1.0, "ask_price": 1.1, "bid_size": 5},
        {"user": "ann", "page": "/", "ts": NOON, "size": 512},
        [1, 2, 3],
    ],
)
def test_what_is_no_trade_gets_no_mapping(message):
    with pytest.raises(TickspillError, match=r"no field looks like a trade's .*price"):
        detect([message] * 5, key=b"KO")


def case_lines(name):
    return shared(f"inputs/{name}/{name}.jsonl").read_bytes().splitlines()


def test_the_reported_price_in_units_and_nanos():
    _, _, rows = detect(case_lines("price-units-nanos"))
    assert rows["price"].to_list() == [50.25, 50.75, 51.5, 50.99, 50.01, 50.6]


@pytest.mark.parametrize(
    "prices",
    [
        [{"px": {"units": "61", "nanos": 70_000_000}}, {"px": {"nanos": 570_000_000}}],
        [{"priceUnits": 61, "priceNano": 70_000_000}, {"priceUnits": 0, "priceNano": 570_000_000}],
        [{"px": {"mantissa": 6107, "exponent": -2}}, {"px": {"mantissa": 570, "exponent": -3}}],
    ],
)
def test_a_price_in_two_parts(prices):
    _, doubts, rows = detect([{"sym": "KO", "ts": NOON, "qty": 1, **price} for price in prices])
    assert rows["price"].to_list() == [61.07, 0.57]
    assert "scale" not in doubts


def test_a_price_in_two_parts_in_protobuf(tmp_path):
    text = """syntax = "proto3"; message D { sint64 mantissa = 1; sint32 exponent = 2; }
        message M { string sym = 1; int64 ts = 2; D px = 3; D qty = 4; }"""
    path, kinds = compile_protos(tmp_path, {"a.proto": text})
    one = kinds["M"](sym="KO", ts=NOON, px={"mantissa": 6107, "exponent": -2}, qty={"mantissa": 3})
    rows = detect([one.SerializeToString()], schema=path, message="M")[2]
    assert rows.select("price", "size").rows() == [(61.07, 3)]


@pytest.mark.parametrize("source", ["reported", "__deleted", "__op"])
def test_a_flattened_delete_cancels_its_trade(source):
    if source == "reported":
        messages = case_lines("debezium-flattened-delete")
    else:
        kept, deleted = (False, True) if source == "__deleted" else ("c", "d")
        row = {"sym": "KO", "ts": NOON, "px": 61.5, "qty": 1}
        marks = (0, kept), (1, kept), (2, kept), (1, deleted)
        messages = [{**row, "id": number, source: mark} for number, mark in marks]
    _, doubts, rows = detect(messages)
    assert rows.select("trade_id", "withdraws").rows() == [
        *((number, None) for number in "012"),
        (None, "1"),
    ]
    assert "cancels its trade" in doubts
