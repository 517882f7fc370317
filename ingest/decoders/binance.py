"""Binance's `trade` and `aggTrade` streams, spot and futures, raw or combined."""

import msgspec
import polars as pl

from tickspill.core.trades import TradeFlag
from tickspill.ingest.decoders.base import (
    Decoder,
    Json,
    Label,
    Parts,
    Reading,
    Time,
    parser,
    unknown,
)

_ABSENT = msgspec.Raw()
_OFF_BOOK = ("INSURANCE_FUND", "ADL")


class _Tag(msgspec.Struct):
    e: str | None = None
    stream: str | None = None
    data: msgspec.Raw = _ABSENT
    # Replies, errors, best quotes and depth snapshots have no `e`.
    result: msgspec.Raw = _ABSENT
    msg: msgspec.Raw = _ABSENT
    error: msgspec.Raw = _ABSENT
    u: msgspec.Raw = _ABSENT
    last_update: msgspec.Raw = msgspec.field(default=_ABSENT, name="lastUpdateId")


class _Event(msgspec.Struct, kw_only=True):
    s: str
    p: float
    q: float
    time: Time = msgspec.field(name="T")
    execution: str | None = msgspec.field(default=None, name="X")


class _Trade(_Event):
    t: Label


class _Aggregate(_Event):
    a: Label


_tag, _trade, _aggregate = parser(_Tag), parser(_Trade), parser(_Aggregate)


def _read(value: Json) -> Reading:
    tag = _tag(value)
    if tag.stream and tag.data:
        if memoryview(tag.data)[0] == ord("["):
            return Parts([tag.data], _read)
        value, tag = tag.data, _tag(tag.data)
    event: _Trade | _Aggregate
    if tag.e == "trade":
        event = _trade(value)
        trade_id = event.t
    elif tag.e == "aggTrade":
        event = _aggregate(value)
        trade_id = f"a{event.a}"  # a series of numbers of its own
    elif tag.e and "trade" in tag.e.lower():
        raise ValueError(f"the event type {tag.e!r} is neither trade nor aggTrade")
    elif tag.e or tag.result or tag.msg or tag.error or tag.u or tag.last_update:
        return None
    else:
        raise unknown("binance")
    if event.execution == "NA" and event.p == 0:
        return None
    if event.execution in _OFF_BOOK:
        conditions, flags = event.execution, TradeFlag.IRREGULAR.value
        return event.s, event.time, event.p, event.q, None, trade_id, conditions, flags, None
    return event.s, event.time, event.p, event.q, None, trade_id, None, None, None


_aggregated = pl.col("trade_id").str.starts_with("a")
DECODER = Decoder(
    _read, stream=pl.when(_aggregated).then(pl.lit("aggTrade")).otherwise(pl.lit("trade"))
)
