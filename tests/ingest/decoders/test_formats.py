"""Each vendor's messages, with made-up values."""

import gzip
import json
from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.feeds import NOON, as_bytes, trade
from tests.support.files import read, write
from tests.support.shared import shared
from tickspill.core.trades import TRADE_SCHEMA, TradeFlag
from tickspill.ingest.decoders.batch import decode
from tickspill.ingest.decoders.native import encode
from tickspill.ingest.settings import FORMATS, FeedSettings

S = 1_741_107_600  # NOON
NS = S * 10**9
TERMS = [name for name in TRADE_SCHEMA if name != "side"]
IRREGULAR, NO_VOLUME, CLOSING = TradeFlag.IRREGULAR, TradeFlag.NO_VOLUME, TradeFlag.CLOSING

BINANCE = {"e": "trade", "E": 1, "s": "X", "t": 7, "p": "1.5", "q": "2", "T": S * 1000, "m": True}
COINBASE = {"product_id": "X", "price": "1.5", "size": "2", "time": NOON, "trade_id": 7}
KRAKEN = {"symbol": "X", "price": 1.5, "qty": 2, "timestamp": NOON, "trade_id": 7}
POLYGON = {"ev": "T", "sym": "X", "x": 4, "i": "7", "p": 1.5, "s": 2, "t": S * 1000, "q": 1}
ALPACA = {"T": "t", "S": "X", "x": "D", "i": 7, "p": 1.5, "s": 2, "t": NOON, "z": "C"}
FINNHUB = {"s": "X", "p": 1.5, "v": 2, "t": S * 1000, "c": None}
HEADER = {"ts_event": str(NS), "rtype": 0, "publisher_id": 1, "instrument_id": 118}
DATABENTO = {"hd": HEADER, "action": "T", "price": "1500000000", "size": 2, "symbol": "X"}
CRYPTOFEED = {"exchange": "BITMEX", "symbol": "X", "price": "1.5", "amount": 2, "timestamp": S}

# A message of one trade, and the venue and id that it has.
FIXED = [name for name in FORMATS if name != "custom"]  # which is tested in custom/
TRADES = {
    "native": (trade(symbol="X", price=1.5, size=2, id=7, venue="N"), "N", "7"),
    "binance": ({"stream": "x@trade", "data": BINANCE}, "binance", "7"),
    "coinbase": ({"type": "match", **COINBASE}, "coinbase", "7"),
    "kraken": ({"channel": "trade", "type": "update", "data": [KRAKEN]}, "kraken", "7"),
    "polygon": ([POLYGON], "4", "7"),
    "alpaca": ([ALPACA], "D", "7"),
    "finnhub": ({"type": "trade", "data": [FINNHUB]}, None, None),
    "databento": (DATABENTO, "1", None),
    "cryptofeed": ({**CRYPTOFEED, "id": None}, "bitmex", None),
}


def decoded(name, *messages, **feed):
    settings = FeedSettings(topics="trades", format=name, **feed)
    return decode(settings, [as_bytes(message) for message in messages])


def rows(name, message, *columns, **feed):
    result = decoded(name, message, **feed)
    assert not result.faults
    return result.rows.with_columns(pl.col("time").cast(pl.Int64)).select(columns).rows()


@pytest.mark.parametrize("name", FIXED)
def test_a_trade_is_read_by_its_own_format_and_refused_by_every_other(name):
    message, venue, trade_id = TRADES[name]
    assert rows(name, message, *TERMS) == [("X", NS, 1.5, 2, venue, trade_id, None, 0)]
    others = [other for key, (other, _, _) in TRADES.items() if key != name]
    result = decoded(name, *others)
    assert (result.rows.height, len(result.faults), result.skipped) == (0, len(others), 0)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("binance", {"result": None, "id": 1}),
        ("binance", {"stream": "x@depth", "data": {"e": "depthUpdate", "s": "X", "a": [], "T": 1}}),
        ("binance", {"stream": "!ticker@arr", "data": [{"e": "24hrTicker", "p": "1", "q": "2"}]}),
        ("binance", {"u": 4, "s": "X", "b": "1", "a": "2"}),
        ("binance", {**BINANCE, "p": "0", "q": "0", "X": "NA"}),
        ("coinbase", {"type": "ticker", **COINBASE}),
        ("coinbase", {"channel": "heartbeats", "events": [{"heartbeat_counter": 3}]}),
        ("kraken", {"channel": "heartbeat"}),
        ("kraken", {"method": "subscribe", "success": True, "result": {"channel": "trade"}}),
        ("polygon", [{"ev": "status", "status": "auth_success"}]),
        ("polygon", [{"ev": "AM", "sym": "X", "c": 1.5, "s": 1}]),
        ("alpaca", [{"T": "b", "S": "X", "c": 1.5, "t": NOON}]),
        ("finnhub", {"type": "ping"}),
        ("finnhub", {"type": "trade", "data": [{**FINNHUB, "v": 0}]}),
        ("databento", {"hd": {**HEADER, "rtype": 23}, "msg": "Heartbeat"}),
        ("databento", {**DATABENTO, "hd": {**HEADER, "rtype": 160}, "action": "F"}),
        ("native", []),
        ("native", None),
    ],
)
def test_what_is_no_trade_is_skipped(name, message):
    result = decoded(name, message)
    assert (result.rows.height, result.faults, result.skipped) == (0, [], 1)


def test_binance_microseconds_aggregates_and_off_book_trades():
    aggregate = {**BINANCE, "e": "aggTrade", "a": 7, "T": S * 10**6 + 1}
    assert rows("binance", aggregate, "trade_id", "time") == [("a7", NS + 1000)]
    assert rows("binance", {**BINANCE, "X": "ADL"}, "flags") == [(IRREGULAR,)]
    assert (
        "not trade, aggTrade or" in decoded("binance", {**BINANCE, "e": "Trade"}).faults[0].reason
    )


def test_coinbase_advanced_uses_the_inner_time_and_puts_the_oldest_first():
    trades = [{**COINBASE, "trade_id": number} for number in ("10", "9")]
    message = {"channel": "market_trades", "timestamp": "2025-03-05T00:00:00Z"}
    message["events"] = [{"type": "snapshot", "trades": trades}]
    assert rows("coinbase", message, "trade_id", "time") == [("9", NS), ("10", NS)]


def test_polygon_fractions_facilities_and_conditions():
    events = [
        {**POLYGON, "s": 0, "ds": "0.25", "trfi": 201, "c": [14, 37]},
        {**POLYGON, "c": [12, 2]},
        {**POLYGON, "c": [15]},
        {**POLYGON, "c": [8, 41]},
        {**POLYGON, "c": [209]},
    ]
    assert rows("polygon", events, "size", "venue", "flags") == [
        (0.25, "4:201", 0),
        (2, "4", IRREGULAR),
        (2, "4", IRREGULAR | NO_VOLUME),
        (2, "4", CLOSING),
        (2, "4", 0),
    ]


@pytest.mark.parametrize(
    ("letters", "flags"),
    [
        ("@FTI", 0),
        (" B", IRREGULAR),
        ("@B", 0),
        ("@4W", IRREGULAR),
        ("@M", IRREGULAR | NO_VOLUME),
        ("@6X", CLOSING),
    ],
)
def test_sale_conditions(letters, flags):
    assert rows("alpaca", [{**ALPACA, "c": list(letters)}], "flags") == [(flags,)]
    message = trade(conditions=list(letters))
    assert rows("native", message, "flags", calendar="XNYS") == [(flags,)]
    assert rows("native", message, "flags", calendar="XLON") == [(0,)]
    assert rows("native", {**message, "flags": []}, "flags", calendar="XNYS") == [(0,)]


def test_databento_prices_and_missing_values():
    prices = [{**DATABENTO, "price": price} for price in ("5528.750000000", 5528750000000, 5528.75)]
    assert rows("databento", prices, "price") == [(5528.75,)] * 3
    assert rows("databento", {**DATABENTO, "symbol": None}, "symbol", rename={"118": "ES"}) == [
        ("ES",)
    ]
    result = decoded(
        "databento",
        {**DATABENTO, "price": str(2**63 - 1)},
        {**DATABENTO, "size": 2**32 - 1},
        {**DATABENTO, "hd": {**HEADER, "ts_event": str(2**64 - 1)}},
    )
    assert [fault.reason.split()[1] for fault in sorted(result.faults)] == ["price", "size", "time"]


def test_cryptofeed_seconds_are_rounded_to_the_microsecond():
    message = {**CRYPTOFEED, "timestamp": S + 0.123457}
    assert rows("cryptofeed", message, "time") == [(NS + 123_457_000,)]


def recording(name):
    data = shared(name).read_bytes()
    return (gzip.decompress(data) if name.endswith(".gz") else data).splitlines()


@pytest.mark.parametrize(
    ("name", "file", "size"),
    [
        ("binance", "feeds/binance_futures_trades.jsonl", "q"),
        ("binance", "feeds/binance_spot_btcusdt_20240809_trades.jsonl.gz", "q"),
        ("binance", "feeds/binance_spot_ethusdt_20240809_trades.jsonl.gz", "q"),
        ("binance", "feeds/binance_usdm_btcusdt_20240808_trades.jsonl.gz", "q"),
        ("binance", "feeds/binance_usdm_ethusdt_20240808_trades.jsonl.gz", "q"),
        ("coinbase", "feeds/coinbase_trades.jsonl", "size"),
        ("databento", "ticks/databento/futures_trades.jsonl", "size"),
    ],
)
def test_recordings_of_real_feeds(name, file, size):
    lines = recording(f"data/{file}")
    volume = sum(Decimal(m.get("data", m)[size]) for m in map(json.loads, lines))
    result = decoded(name, *lines)
    assert (result.rows.height, result.faults) == (len(lines), [])
    assert result.rows["size"].sum() == pytest.approx(float(volume), rel=1e-12)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=3)
    ),
    max_leaves=4,
) | st.sampled_from(
    [10**400, 2**63, -(2**63), 1e308, "1e999", "nan", "\ud800", "2263-01-01T00:00:00Z"]
)


@st.composite
def with_one_value_changed(draw, value):
    if isinstance(value, dict | list) and draw(st.integers(0, 9)):
        copy = value.copy()
        key = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
        copy[key] = draw(with_one_value_changed(value[key]))
        return copy
    return draw(JSON)


@st.composite
def spliced(draw, good):
    start = draw(st.integers(0, len(good)))
    return good[:start] + draw(st.binary(max_size=4)) + good[start + draw(st.integers(0, 9)) :]


@pytest.mark.parametrize("name", FIXED)
@given(data=st.data())
def test_no_bytes_crash_a_decoder_vanish_or_cost_a_neighbour(name, data):
    message, venue, trade_id = TRADES[name]
    good = as_bytes(message)
    noise = st.binary() | spliced(good) | with_one_value_changed(message).map(as_bytes)
    others = data.draw(st.lists(noise, min_size=4, max_size=8))
    result = decoded(name, *(payload for other in others for payload in (other, good)))
    frame = result.rows.with_columns(pl.col("time").cast(pl.Int64))
    neighbours = frame.filter(pl.col("message") % 2 == 1).select(TERMS).rows()
    assert neighbours == [("X", NS, 1.5, 2, venue, trade_id, None, 0)] * len(others)
    accounted = {*frame["message"], *(fault.message for fault in result.faults)}
    assert len(accounted) + result.skipped >= 2 * len(others)
    assert frame.select(((pl.col("price") > 0) & pl.col("size").is_finite()).all()).item()


LABEL = st.text(min_size=1, max_size=6)
VENUE = LABEL.filter(str.isprintable)  # one with a control character is refused
ROW = st.tuples(
    st.text('AZ.-/é"\\', min_size=1, max_size=6),
    st.integers(NS // 4, NS),
    st.floats(1e-18, 1e15),
    st.floats(0, 1e21),
    st.none() | VENUE,
    *[st.none() | LABEL | st.just("@ Z")] * 2,
    st.integers(0, sum(TradeFlag)),
    st.sampled_from([1, -1, None]),
)


@given(st.lists(ROW, min_size=1, max_size=5))
def test_native_messages_carry_trades_without_loss(values):
    trades = pl.DataFrame(values, TRADE_SCHEMA, orient="row")
    result = decoded("native", *encode(trades), calendar="XNYS")
    assert result.rows.select(*TRADE_SCHEMA).equals(trades)


def test_a_recording_keeps_binances_block_trades_beside_either_stream(tmp_path):
    kinds = [{"e": "blockTrade"}, {"e": "aggTrade", "a": 7}, {"e": "trade"}]
    lines = [as_bytes(BINANCE | kind) for kind in kinds]
    result = read(write(tmp_path / "binance.jsonl", b"\n".join(lines)))
    assert result.frame["trade_id"].to_list() == ["b7", "a7"]


@pytest.mark.parametrize(
    ("name", "message", "buy", "sell"),
    [
        ("native", lambda side: trade(side=side), "buy", "SELL"),
        ("alpaca", lambda side: ALPACA | {"tks": side}, "B", "S"),
        ("binance", lambda side: BINANCE | {"m": side}, False, True),
        ("coinbase", lambda side: COINBASE | {"type": "match", "side": side}, "sell", "buy"),
        (
            "coinbase",
            lambda side: {
                "channel": "market_trades",
                "events": [{"trades": [COINBASE | {"side": side}]}],
            },
            "SELL",
            "BUY",
        ),
        ("cryptofeed", lambda side: CRYPTOFEED | {"side": side}, "buy", "sell"),
        ("databento", lambda side: DATABENTO | {"side": side}, "B", "A"),
        (
            "kraken",
            lambda side: {"channel": "trade", "data": [KRAKEN | {"side": side}]},
            "buy",
            "sell",
        ),
    ],
)
def test_a_side_is_the_takers_and_a_strange_one_costs_no_trade(name, message, buy, sell):
    result = decoded(name, *map(message, (buy, sell, "N", None, 1, {"a": []})))
    assert result.rows["side"].to_list() == [1, -1, None, None, None, None]
