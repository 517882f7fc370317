"""Alpaca's market data stream: trades, corrections and cancels."""

import msgspec

from tickspill.ingest.conditions import sale_condition_flags
from tickspill.ingest.decoders.base import (
    Decoder,
    Json,
    Label,
    Reading,
    Time,
    Withdraws,
    parser,
    unknown,
)


class _Tag(msgspec.Struct):
    kind: Label | None = msgspec.field(default=None, name="T")


class _Event(msgspec.Struct, kw_only=True):
    symbol: str = msgspec.field(name="S")
    time: Time = msgspec.field(name="t")
    venue: str | None = msgspec.field(default=None, name="x")


class _Trade(_Event):
    p: float
    s: float
    i: Label | None = None
    c: list[str] | None = None


class _Correction(_Event):
    oi: Label
    ci: Label
    cp: float
    cs: float
    cc: list[str] | None = None


class _Cancel(_Event):
    i: Label


_tag, _trade = parser(_Tag), parser(_Trade)
_correction, _cancel = parser(_Correction), parser(_Cancel)


def _read(value: Json) -> Reading:
    kind = _tag(value).kind
    if kind == "t":
        t = _trade(value)
        return t.symbol, t.time, t.p, t.s, t.venue, t.i, "".join(t.c or ()), None, None
    if kind == "c":
        c = _correction(value)
        original = Withdraws(c.oi, keeps_time=True)
        return c.symbol, c.time, c.cp, c.cs, c.venue, c.ci, "".join(c.cc or ()), None, original
    if kind == "x":
        x = _cancel(value)
        return x.symbol, x.time, None, None, x.venue, None, None, 0, Withdraws(x.i)
    if not isinstance(kind, str):
        raise unknown("alpaca")
    return None


DECODER = Decoder(_read, lambda conditions, _: sale_condition_flags(conditions))
