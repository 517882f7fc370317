"""Databento's JSON records, raw or pretty: those of any schema whose action is a trade."""

import msgspec

from tickspill.ingest.decoders.base import Decoder, Json, Reading, Time, parser, unknown

_NO_PRICE = 2**63 - 1
_NO_SIZE = 2**32 - 1
_TRADES_SCHEMA = 0


class _Header(msgspec.Struct):
    ts_event: Time | None = None
    rtype: int | None = None
    publisher_id: int | None = None
    instrument_id: int | None = None


class _Record(msgspec.Struct):
    hd: _Header | None = None
    action: str | int | None = None
    symbol: str | None = None
    price: int | float | str | None = None
    size: float | None = None
    dataset: str | None = None  # of the metadata that opens a stream


_record = parser(_Record)


def _read(value: Json) -> Reading:
    r = _record(value)
    if r.hd is None:
        if r.dataset:
            return None
        raise unknown("databento")
    if r.action != "T" and (r.action is not None or r.hd.rtype not in (_TRADES_SCHEMA, None)):
        return None
    symbol = r.symbol or r.hd.instrument_id or ""
    size = None if r.size == _NO_SIZE else r.size
    time = r.hd.ts_event or ""
    return symbol, time, _price(r.price), size, r.hd.publisher_id, None, None, None, None


def _price(price: float | str | None) -> float | None:
    """With a decimal point it is the price itself, and without one, billionths."""
    if price is None or isinstance(price, float):
        return price
    try:
        if isinstance(price, str) and "." in price:
            return float(price)
        return None if int(price) == _NO_PRICE else int(price) / 10**9
    except (ValueError, OverflowError):
        return None


DECODER = Decoder(_read)
