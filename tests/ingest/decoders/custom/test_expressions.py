"""Expressions in a feed's `fields`, by columns and one message at a time."""

import pytest

from tests.support.feeds import as_bytes
from tests.support.serializers import NOON, read, reasons
from tickspill.ingest.settings import FeedSettings

FIELDS = {
    "symbol": "base || '-' || upper(quote)",
    "time": "at.s * 1000000000 + at.ns",
    "price": "px.m * power(10, px.e)",
    "size": "abs(qty)",
    "side": "if(qty < 0, 'sell', 'buy')",
    "venue": "'X'",
    "id": "book || ':' || n?",
}
MESSAGE = {
    "base": "BTC",
    "quote": "usd",
    "at": {"s": NOON // 10**9, "ns": 7},
    "px": {"m": "6107", "e": -2},
    "qty": 2.5,
    "book": "b",
    "n": 9,
}


def decoded(*messages, **fields):
    return read({"format": "custom", "fields": FIELDS | fields}, list(map(as_bytes, messages)))


def test_every_field_may_be_computed():
    sale = {key: value for key, value in MESSAGE.items() if key != "n"} | {"qty": -1}
    rows = decoded(MESSAGE, sale).rows
    assert rows.select("symbol", "price", "size", "side", "venue", "trade_id").rows() == [
        ("BTC-USD", 61.07, 2.5, 1, "X", "b:9"),
        ("BTC-USD", 61.07, 1, -1, "X", None),
    ]
    assert rows["time"].cast(int).to_list() == [NOON + 7] * 2


def test_usual_messages_are_computed_by_columns(one_by_one):
    decoded(MESSAGE, MESSAGE, side="'buy'")
    assert one_by_one == [0, 1]  # only when `read` asks for that, to compare


def test_a_field_of_that_very_name_comes_first():
    rows = decoded(MESSAGE | {"n-qty": 4}, MESSAGE, size="n-qty").rows
    assert rows["size"].to_list() == [4, 6.5]


@pytest.mark.parametrize(
    ("size", "cause"),
    [
        ("qty * lots", "there is no field `lots` for the size `qty * lots`"),
        ("qty * base", "`base` is 'BTC', not a number"),
        ("sum(qty)", "Nor is it an expression: sum is none of the functions"),
        ("last-qty2", "there is no field `last-qty2` for the size"),
    ],
)
def test_the_dead_letter_names_the_cause(size, cause):
    (reason,) = reasons(decoded(MESSAGE, size=size)).values()
    assert cause in reason


def test_a_cancel_needs_an_id():
    fields = {key: value for key, value in FIELDS.items() if key != "id"} | {"cancel": "gone"}
    with pytest.raises(ValueError, match=r"needs `fields\.id`"):
        FeedSettings(topics=["t"], format="custom", fields=fields)
