"""Debezium's updates and deletes that do not say what the row was before.

By default PostgreSQL logs only the key of a row that changes. So the store remembers which trade
each row became, and a change that leaves the row as another trade, or as none, cancels that one.
"""

from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone
from tickspill.core.trades import SECOND
from tickspill.ingest.decoders.batch import Decoded
from tickspill.ingest.decoders.messages import INCOMPLETE_DELETE, Fault, RowChange
from tickspill.storage.db.frames import Cursor
from tickspill.storage.kafka.vendors import ROW, TRADE, find_rows, note_rows
from tickspill.storage.symbols import read_calendars

_PLACE = ("message", "item")
_CHANGE_SCHEMA = pl.Schema(
    zip(RowChange._fields, (pl.Int64, pl.Int64, pl.String, pl.Boolean, pl.Int64), strict=True)
)
_Trade = dict[str, Any]


def follow_rows(cursor: Cursor, decoded: Decoded, topics: pl.Series, calendar: str | None) -> None:
    """Remember the rows, and add the cancels that their changes imply. `topics` is by message."""
    checksums = decoded.row_keys
    assert checksums is not None

    def keyed(frame: pl.DataFrame) -> pl.DataFrame:
        messages = frame["message"]
        return frame.with_columns(topic=topics[messages], key_checksum=checksums[messages])

    faulty = {(fault.message, fault.item) for fault in decoded.faults}
    sound = [change for change in decoded.row_changes if change[:2] not in faulty]
    changes = keyed(pl.DataFrame(sound, _CHANGE_SCHEMA, orient="row"))
    trades = decoded.rows.select(*_PLACE, "trade_id", *TRADE, "price")
    trades = keyed(trades.drop_nulls(["price", "trade_id"])).with_columns(lsn=pl.lit(0, pl.Int64))
    if changes.height:
        trades = trades.update(changes.select(*_PLACE, "lsn"), on=list(_PLACE))
        _add_cancels(cursor, decoded, changes, trades, calendar)
    if decoded.rows["withdraws"].count():  # only then can a row have several versions
        trades = trades.sort("lsn", maintain_order=True).unique(ROW, keep="last")
    if trades.height:
        note_rows(cursor, trades)


def _add_cancels(
    cursor: Cursor,
    decoded: Decoded,
    changes: pl.DataFrame,
    trades: pl.DataFrame,
    calendar: str | None,
) -> None:
    calendars = read_calendars(cursor)

    def identity(trade: _Trade) -> tuple[object, ...]:
        zone = ZoneInfo(calendar_zone(calendar or calendars.get(trade["symbol"], ALWAYS_OPEN)))
        day = datetime.fromtimestamp(trade["time"] // SECOND, zone).date()
        return trade["symbol"], trade["venue"], trade["trade_id"], day

    known = {_row_of(trade): trade for trade in _dicts(find_rows(cursor, changes))}
    concerned = [trades.join(changes, on=on, how="semi") for on in (ROW, _PLACE)]
    trade_at = {_place_of(trade): trade for trade in _dicts(pl.concat(concerned))}
    change_at = {_place_of(change): change for change in changes.to_dicts()}
    has_rows = set(decoded.rows.join(changes, on=_PLACE, how="semi").select(_PLACE).rows())
    cancels, answered = [], []
    for place in sorted(trade_at.keys() | change_at.keys()):
        change, new = change_at.get(place), trade_at.get(place)
        if change and (old := known.get(_row_of(change))):
            answered.append(place)
            is_replay = change["lsn"] < old["lsn"]  # a connector repeats changes after a crash
            if not is_replay and (new is None or identity(new) != identity(old)):
                cancel = {"withdraws": old["trade_id"], "keeps_time": False, "flags": 0}
                cancels.append(cancel | {n: old[n] for n in TRADE} | {n: change[n] for n in _PLACE})
                decoded.skipped -= place not in has_rows
        elif change and change["is_delete"] and place not in has_rows:
            decoded.faults.append(Fault(*place, INCOMPLETE_DELETE))
            decoded.skipped -= 1
        if new and new["lsn"] >= known.get(_row_of(new), new)["lsn"]:
            known[_row_of(new)] = new
    # A cancel that was made from a part of the old row gives way to one from the whole.
    places = pl.DataFrame(answered, dict.fromkeys(_PLACE, pl.Int64), orient="row")
    others = decoded.rows.filter(pl.col("price").is_null()).join(places, on=_PLACE, how="anti")
    rows = [pl.DataFrame(cancels, others.schema), others, decoded.rows.drop_nulls("price")]
    decoded.rows = pl.concat(rows).sort(_PLACE, maintain_order=True)


def _dicts(trades: pl.DataFrame) -> list[_Trade]:
    """With times as integers, since Python's datetime would drop three digits."""
    return trades.with_columns(pl.col("time").cast(pl.Int64)).to_dicts()


def _row_of(trade: _Trade) -> tuple[object, ...]:
    return tuple(trade[name] for name in ROW)


def _place_of(trade: _Trade) -> tuple[int, int]:
    return trade["message"], trade["item"]
