import random
from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from tests.support.feeds import live, query
from tickspill.core.trades import DAY, HOUR, MINUTE, SECOND, TRADE_SCHEMA
from tickspill.storage.change_log import current_revision, read_spans
from tickspill.storage.db.store import Store
from tickspill.storage.trades import id_index, lookup
from tickspill.storage.trades.amendments import AMENDMENT_SCHEMA
from tickspill.storage.trades.writing import Stored, store_trades

NOON = 1_741_107_600 * SECOND  # in New York, on 4 March 2025


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def row(trade_id, time=NOON, **fields):
    plain = {"symbol": "KO", "price": 60.0, "size": 1.0, "flags": 0, "keeps_time": False}
    return {**plain, "time": time, "trade_id": trade_id, **fields}


def cancel(trade_id, **fields):
    return row(None, price=None, size=None, withdraws=trade_id, **fields)


def write(store, *rows, calendar="XNYS"):
    frame = pl.DataFrame(rows, AMENDMENT_SCHEMA)
    amends = pl.col("withdraws").is_not_null()
    trades = frame.remove(amends).select(TRADE_SCHEMA.names())
    with store.transaction() as cursor:
        return store_trades(store, cursor, trades, calendar, frame.filter(amends))


def test_a_repeat_counts_once_in_its_batch_later_and_after_a_restart(tmp_path):
    with Store(tmp_path) as store:
        assert write(store, row("1"), row("2"), row("1")) == Stored(2, 1)
        assert write(store, row("3", NOON + 20 * DAY), row("2")) == Stored(1, 1)
    with Store(tmp_path) as store:
        assert write(store, row("1", NOON + SECOND), row("4")) == Stored(1, 1)
        assert live(store, "trade_id, size") == [(name, 1) for name in "1234"]


def test_one_id_on_two_venues_for_two_symbols_or_the_next_day_is_kept(store):
    rows = [row("1"), row("1", venue="P"), row("1", symbol="PEP"), row("1", NOON + DAY)]
    assert write(store, *rows, row(None), row(None)) == Stored(6)
    assert write(store, *rows, row(None)) == Stored(1, 4)


def test_the_day_is_the_symbols_own(store):
    write(store, row("1"), calendar="XNYS")
    write(store, row("1", symbol="BTC"), calendar="24/7")
    evening, night = NOON + 7 * HOUR + 30 * MINUTE, NOON + 12 * HOUR
    rows = [row("1", evening), row("1", evening, symbol="BTC"), row("1", night)]
    counts = write(store, *rows, calendar=None)
    assert (counts.stored, counts.refused["time"].cast(pl.Int64).to_list()) == (2, [evening])
    assert live(store, "symbol, epoch_ns(time)")[2:] == [("BTC", evening), ("KO", night)]


def test_a_change_of_calendar_hides_no_repeat(store):
    write(store, row("1"), calendar="XNYS")
    write(store, row("2"), calendar="24/7")
    assert write(store, row("2"), calendar="XNYS") == Stored(0, 1)


def test_a_day_whose_midnight_was_skipped_has_23_hours():
    noon = int(datetime(2018, 11, 4, 12, tzinfo=ZoneInfo("America/Sao_Paulo")).timestamp())
    rows = pl.DataFrame([row("1", noon * SECOND)], TRADE_SCHEMA)
    days = lookup.with_days(rows, {"KO": "America/Sao_Paulo"})
    start, end = days.select(pl.col("day", "day_end").cast(pl.Int64)).row(0)
    assert (noon * SECOND - start, end - start) == (11 * HOUR, 23 * HOUR)


def test_a_rolled_back_trade_is_not_taken_for_a_repeat(store):
    with pytest.raises(KeyError), store.transaction() as cursor:
        store_trades(store, cursor, pl.DataFrame([row("1")], TRADE_SCHEMA), "XNYS")
        raise KeyError
    assert write(store, row("1")) == Stored(1)


def test_random_batches_agree_with_a_set_of_identities(store, monkeypatch):
    monkeypatch.setattr(id_index, "_MAX_RANGES", 20)
    monkeypatch.setattr(lookup, "_MAX_SCANS", 2)
    draw, zone, expected = random.Random(1), ZoneInfo("America/New_York"), {}
    for batch in range(12):
        rows = []
        for number in range(60):
            time = NOON + draw.randrange(batch % 4 * 48, batch % 4 * 48 + 72) * HOUR
            symbol, venue = draw.choice("AB"), draw.choice([None, "N"])
            trade_id, size = str(draw.randrange(14)), float(batch * 60 + number)
            rows.append(row(trade_id, time, symbol=symbol, venue=venue, size=size))
            day = datetime.fromtimestamp(time // SECOND, zone).date()
            expected.setdefault((symbol, venue, trade_id, day), size)
        write(store, *rows)
    assert 300 < len(expected) < 600
    assert live(store) == list(expected.values())
    assert query(store, "SELECT sum(trades) FROM trade_spans") == [(len(expected),)]


ORIGINAL, CORRECTION, CANCEL = row("1"), row("2", withdraws="1", price=61.0), cancel("2")


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(
    "rows",
    [
        (ORIGINAL, CORRECTION, CANCEL),
        (CANCEL, CORRECTION, ORIGINAL),
        (CORRECTION, CANCEL, ORIGINAL),
        (cancel("1"), ORIGINAL),
        (ORIGINAL, cancel("1", time=NOON + HOUR), ORIGINAL),
        (ORIGINAL, cancel("1"), row("1", withdraws="1", price=61.0)),
    ],
)
def test_no_trade_remains_of_a_cancelled_one_in_any_order(store, rows, together):
    write(store, row("1", venue="P", size=7.0))
    for batch in [rows, rows] if together else [[one] for one in rows]:
        write(store, *batch)
    assert live(store) == [7]


def test_a_cancel_is_a_change_that_adds_no_trade(store):
    write(store, row("1", NOON + 1))
    with store.reading() as cursor:
        before = current_revision(cursor)
    assert write(store, cancel("1", time=NOON + 2 * HOUR), cancel("1")) == Stored(0, 1, 1)
    with store.reading() as cursor:
        spans = read_spans(cursor, ["KO"], before)
    assert spans.select(pl.col("first_time").cast(pl.Int64), "trades").rows() == [(NOON + 1, 0)]


def test_a_correction_may_keep_its_id_and_the_time_of_the_original(store):
    write(store, row("1", NOON + 1))
    first, second = (
        row("1", NOON + HOUR, withdraws="1", price=price, keeps_time=True) for price in (61.0, 62.0)
    )
    assert write(store, first, second) == Stored(2, 0, 2)
    assert write(store, first, row("1")) == Stored(0, 2)
    assert live(store, "price, epoch_ns(time)") == [(62, NOON + 1)]
    assert write(store, row("2", withdraws="1"), row("2", withdraws="1")) == Stored(1, 1, 1)
    assert write(store, row("2")) == Stored(0, 1)


@pytest.mark.parametrize("together", [False, True])
def test_one_id_on_a_plainly_different_trade_is_handed_back(store, together):
    repeats = [row("1", NOON + SECOND), row("1", price=60.0000001)]
    others = [row("1", price=60.01), row("1", size=2.0), row("1", NOON + HOUR)]
    if not together:
        write(store, row("1"))
    frame = pl.DataFrame([row("1"), *repeats, *others, row("2")], TRADE_SCHEMA).with_row_index()
    with store.transaction() as cursor:
        counts = store_trades(store, cursor, frame, "XNYS")
    assert counts == Stored(1 + together, 3 - together)
    assert sorted(counts.refused["index"]) == [3, 4, 5]
    assert set(counts.refused["reason"]) == {
        "id 1 of KO already names another trade of that day: 1.0 at 60.0, at 2025-03-04T17:00:00Z"
    }
    assert live(store, "trade_id, price, size") == [("1", 60, 1), ("2", 60, 1)]


def test_a_correction_may_change_the_side_alone_but_a_missing_side_changes_nothing(store):
    write(store, row("1", side=1), row("2"))
    corrections = [row("1", side=-1, withdraws="1"), row("2", side=1, withdraws="2")]
    assert write(store, *corrections, row("1", withdraws="1")) == Stored(1, 2, 1)
    with store.reading() as cursor:
        standing = cursor.execute("SELECT trade_id, side FROM trades WHERE flags = 0 ORDER BY ALL")
        assert standing.fetchall() == [("1", -1), ("2", None)]
