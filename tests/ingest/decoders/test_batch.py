"""What holds for every format, shown on native messages."""

import json

import polars as pl
import pytest

from tests.support.feeds import NOON, as_bytes, trade
from tickspill.ingest import limits
from tickspill.ingest.decoders.batch import decode
from tickspill.ingest.settings import FeedSettings

S = 1_741_107_600  # NOON
NS = S * 10**9
TEXT = json.dumps(trade(symbol="KÖ"), ensure_ascii=False)


def decoded(*messages, **feed):
    return decode(FeedSettings(topics="trades", **feed), [as_bytes(m) for m in messages])


def nested(levels):
    return b'{"x":' + b"[" * (levels - 1) + b"]" * (levels - 1) + b"," + as_bytes(trade())[1:]


TIMES = {
    NOON: NS,
    "2025-03-04T17:00:00.123456789Z": NS + 123_456_789,
    "2025-03-04T17:00:00.123456Z": NS + 123_456_000,
    "2025-03-04T17:00:00.123+00:00": NS + 123_000_000,
    "2025-03-04T17:00:00.12345678Z": NS + 123_456_780,
    "2025-03-04T17:00:00.1234567891Z": NS + 123_456_789,
    "2025-03-04T12:00:00.123-05:00": NS + 123_000_000,
    "2025-03-04T22:30:00,5+0530": NS + 500_000_000,
    "2025-03-04 17:00:00 UTC": NS,
    "20250304T170000z": NS,
    "2025-03-04 12:00": NS,
    "1999-12-31T23:59:59Z": 946_684_799 * 10**9,
    S: NS,
    S * 1000 + 1: NS + 10**6,
    S * 10**6 + 1: NS + 1000,
    NS + 1: NS + 1,
    S + 0.25: NS + 250_000_000,
    S * 1000 + 0.5: NS + 500_000,
    f"{NS + 1}": NS + 1,
    f" {S}.000000001": NS + 1,
}


def test_times_in_every_spelling_and_unit_alone_and_mixed():
    for batch in [list(TIMES), *([time, *TIMES] for time in list(TIMES)[1:4]), *zip(TIMES)]:
        result = decoded(*(trade(time=time) for time in batch), calendar="XNYS")
        assert result.rows["time"].cast(pl.Int64).to_list() == [TIMES[time] for time in batch]


def test_the_feeds_timezone_comes_before_its_calendar():
    result = decoded(trade(time="2025-03-04 18:00"), calendar="XNYS", timezone="Europe/Paris")
    assert result.rows["time"].cast(pl.Int64).to_list() == [NS]


BAD = [
    *((trade(price=price), "price") for price in (0, -1, "NaN", "inf", None, "1,5", True, 1e16)),
    *((trade(size=size), "size") for size in (-1, "NaN", "inf", None, [], 1e22)),
    *((trade(time=time), "time") for time in (0, -S, 20250304, 202503041700, 20250304170000)),
    *((trade(time=time), "time") for time in (10**30, 1e300, 99 * 10**9, None, "", "2025-03-04")),
    *(
        (trade(time=f"{day}T00:00:00Z"), "time")
        for day in ("2025-02-30", "2609-09-23", "0001-01-01")
    ),
    (trade(time="2099-01-01T00:00:00Z"), "in the future"),
    (trade(time="2025-03-09T02:30:00"), "daylight saving"),
    (trade(time="2025-11-02T01:30:00"), "daylight saving"),
    (trade(symbol=" "), "symbol is missing"),
    (trade(symbol="K\x1bO"), "control"),
    (trade(venue="X\x1b[2J"), "the venue holds a control"),
    (trade(symbol="K" * (limits.MAX_SYMBOL_LENGTH + 1)), "limit of 128"),
    (trade(id="7" * (limits.MAX_LABEL_LENGTH + 1)), "limit of 256"),
    (trade(cancel=True), "needs the `id`"),
    (trade(cancel=True, id=""), "id to cancel"),
    (trade(replaces=1, price=None), "needs a `price`"),
    (trade(flags=["odd"]), "flags"),
    ({"time": NOON}, "symbol"),
    (b"", "empty"),
    (b"KO,62.5,100", "not JSON"),
    (as_bytes(trade())[:-1], "truncated"),
    (TEXT.encode("latin-1"), "UTF-8"),
    (nested(limits.MAX_NESTING + 1), "limit of 512"),
    (b"[" * 1024, "nested"),
    (b"[" + b"0," * limits.MAX_MESSAGE_ITEMS + b"0]", "limit of 200,000"),
    (as_bytes(trade(note=" " * limits.MAX_MESSAGE_BYTES)), "limit of 8 MiB"),
]


def test_each_bad_message_gets_its_reason_and_its_neighbours_are_kept():
    result = decoded(*(one for bad, _ in BAD for one in (trade(), bad)), calendar="XNYS")
    assert result.rows["message"].to_list() == list(range(0, 2 * len(BAD), 2))
    reasons = {fault.message // 2: fault.reason for fault in result.faults}
    assert len(result.faults) == len(BAD)
    assert [reasons[n] for n, (_, word) in enumerate(BAD) if word not in reasons[n]] == []


def test_what_is_just_within_the_limits_passes():
    brackets = trade(symbol="K" * limits.MAX_SYMBOL_LENGTH, note='\\"[' * 2000)
    result = decoded(nested(limits.MAX_NESTING), brackets, [trade(size=0)] * 2000)
    assert (result.rows.height, result.faults) == (2002, [])


@pytest.mark.parametrize(
    "payload",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        b"\0\0\0\0\x07" + TEXT.encode(),
        f"\r\n {TEXT}\r\n".encode(),
        json.dumps([trade(symbol=" KÖ ", price="62.50", size="1e+02", id="")], indent=2).encode(),
    ],
)
def test_other_ways_to_write_the_same_message(payload):
    assert decoded(payload).rows.equals(decoded(TEXT.encode()).rows)


def test_a_bad_item_costs_neither_its_array_nor_its_line():
    lines = b"\n".join(map(as_bytes, [trade(size=1), trade(price=0), [3, trade(size=2)]]))
    result = decoded(lines)
    assert result.rows.select("item", "size").rows() == [(0, 1), (3, 2)]
    assert sorted(fault.item for fault in result.faults) == [1, 2]


def test_a_flood_of_tiny_bad_items_is_one_fault_and_a_message_of_bad_trades_is_not():
    result = decoded(trade(), [trade(), [], *[0] * 100_000], [*[trade(price="x")] * 1000, trade()])
    assert (result.rows["message"].to_list(), result.skipped) == ([0, 2], 0)
    assert [fault[:2] for fault in result.faults] == [(1, None), *((2, n) for n in range(1000))]
    assert result.faults[0].reason.startswith("too many items are no trades, such as item 2: ")


def test_nor_does_a_bare_nan_or_a_broken_line():
    array = [trade(price=float("nan")), trade(symbol='NaN"', id=float("nan")), trade(size=-1e999)]
    result = decoded(array, as_bytes(trade())[:-9] + b"\r\n" + as_bytes(trade()))
    assert result.rows.select("symbol", "trade_id").rows() == [('NaN"', None), ("KO", None)]
    assert sorted(fault[:2] for fault in result.faults) == [(0, 0), (0, 2), (1, 0)]


def test_a_fraction_after_30000_whole_sizes_and_ids_of_any_type_are_exact():
    odd = [trade(size=0.001, id="x"), trade(size=1e5, id=10**30), trade(symbol=7203, id=71.0)]
    rows = decoded(*[as_bytes(trade(id=1))] * 30_000, *odd).rows
    assert rows.tail(4).select("symbol", "size", "trade_id").rows() == [
        ("KO", 100, "1"),
        ("KO", 0.001, "x"),
        ("KO", 100_000, str(10**30)),
        ("7203", 100, "71"),
    ]
