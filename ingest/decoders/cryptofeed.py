"""Trades as the Kafka backend of the cryptofeed library writes them."""

import msgspec

from tickspill.ingest.decoders.base import Decoder, Json, Label, Reading, Time, parser


class _Trade(msgspec.Struct):
    exchange: str
    symbol: str
    timestamp: Time
    price: float
    amount: float
    id: Label | None = None


_trade = parser(_Trade)


def _read(value: Json) -> Reading:
    t = _trade(value)
    return t.symbol, t.timestamp, t.price, t.amount, t.exchange.lower(), t.id, None, None, None


DECODER = Decoder(_read)
