"""The `T` events of Polygon, now Massive."""

import msgspec

from tickspill.ingest.conditions import polygon_flags
from tickspill.ingest.decoders.base import Decoder, Json, Label, Reading, Time, parser, unknown


class _Tag(msgspec.Struct):
    ev: str | None = None


class _Trade(msgspec.Struct):
    sym: str
    t: Time
    p: float
    s: float | None = None
    ds: float | None = None  # the size with its fraction, which `s` leaves out
    x: int | None = None
    trfi: int | None = None
    i: Label | None = None
    c: list[int] | None = None


_tag, _trade = parser(_Tag), parser(_Trade)


def _read(value: Json) -> Reading:
    event = _tag(value).ev
    if event is None:
        raise unknown("polygon")
    if event == "XT":
        raise ValueError("Polygon's crypto trades are not read: send them as native messages")
    if event != "T":
        return None
    t = _trade(value)
    # Each trade reporting facility of an exchange counts its own ids.
    venue = f"{t.x}:{t.trfi}" if t.trfi else t.x
    conditions = ",".join(map(str, t.c)) if t.c else None
    return t.sym, t.t, t.p, t.s if t.ds is None else t.ds, venue, t.i, conditions, None, None


DECODER = Decoder(_read, lambda conditions, _: polygon_flags(conditions))
