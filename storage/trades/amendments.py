"""Cancels and corrections. A withdrawn trade keeps its row, with the flag `CANCELLED`."""

from collections import defaultdict
from typing import Any, NamedTuple

import polars as pl

from tickspill.core.trades import TIME, TRADE_SCHEMA, TradeFlag
from tickspill.storage.change_log import record_spans, spans_of
from tickspill.storage.db.frames import Cursor, append, between, read_frame, spanning
from tickspill.storage.trades.lookup import IDENTITY, days_of, find_stored, stretches

# `withdraws` is the id to cancel. With a price, the row is also the trade that replaces it;
# `keeps_time` then says that its time is the message's, and the original's is the better one.
AMENDMENT_SCHEMA = pl.Schema({**TRADE_SCHEMA, "withdraws": pl.String(), "keeps_time": pl.Boolean()})

_CANCELLED = int(TradeFlag.CANCELLED)
_NANOSECONDS = pl.col(TIME).cast(pl.Int64)  # Python's datetime would drop three digits
_LOGGED = pl.Schema({**TRADE_SCHEMA, "day": TIME, "import_id": pl.Int32()})
_Row = dict[str, Any]
_Identity = tuple[str, int, str | None, str]


class Amended(NamedTuple):
    added: pl.DataFrame  # the replacements, for the caller to store
    repeats: int
    cancels: int


def early_cancels(cursor: Cursor, rows: pl.DataFrame) -> pl.DataFrame:
    """The identities that were cancelled ahead of their trade, on the days of `rows`."""
    window = spanning("day", rows["day"])
    return read_frame(cursor, f"SELECT {', '.join(IDENTITY)} FROM early_cancels WHERE {window}")


def apply_amendments(cursor: Cursor, amendments: pl.DataFrame, import_id: int | None) -> Amended:
    """Apply them in order. They have the columns of `AMENDMENT_SCHEMA` and of `with_days`."""
    involved = pl.concat([amendments, amendments.with_columns(trade_id="withdraws")])
    ledger = _Ledger(
        find_stored(cursor, involved, whole_day=True), early_cancels(cursor, amendments)
    )
    for amendment in amendments.with_columns(_NANOSECONDS).iter_rows(named=True):
        ledger.apply(amendment)

    stored = [row for row in ledger.withdrawn if "row" in row]
    _flag_cancelled(cursor, stored)
    identities = amendments.select(IDENTITY).schema
    early = pl.DataFrame(ledger.unmatched, identities, orient="row")
    append(cursor, "early_cancels", early)
    if import_id is not None:
        cancelled = pl.DataFrame(stored, _LOGGED).drop("flags", "side")
        cancelled = cancelled.rename({"import_id": "stored_by"})
        logged = pl.concat([cancelled, early], how="diagonal").join(
            days_of(amendments), on=["symbol", "day"]
        )
        append(cursor, "import_cancels", logged.with_columns(import_id=import_id))
    added = pl.DataFrame(ledger.added, TRADE_SCHEMA)
    return Amended(added, ledger.repeats, len(ledger.withdrawn) + len(ledger.unmatched))


class _Ledger:
    """Every version of the trades that a batch of amendments names."""

    def __init__(self, stored: pl.DataFrame, early: pl.DataFrame) -> None:
        self._versions: dict[_Identity, list[_Row]] = defaultdict(list)
        for row in stored.with_columns(_NANOSECONDS).iter_rows(named=True):
            self._versions[_identity(row, "trade_id")].append(row)
        self._early = set(early.with_columns(_NANOSECONDS).rows())
        self.added: list[_Row] = []
        self.withdrawn: list[_Row] = []
        self.unmatched: list[_Identity] = []
        self.repeats = 0

    def apply(self, amendment: _Row) -> None:
        old, new = _identity(amendment, "withdraws"), _identity(amendment, "trade_id")
        originals = self._versions[old]
        if amendment["keeps_time"] and originals:
            amendment["time"] = originals[0]["time"]
        if amendment["price"] is None:
            self.repeats += not self._withdraw(old)
        elif old != new:
            self._withdraw(old)
            if self._versions[new]:
                self.repeats += 1
            else:
                self._add(new, amendment, cancelled=new in self._early)
        elif any(_repeats(amendment, row) for row in originals):
            self.repeats += 1
        else:
            was_cancelled = not self._withdraw(old) if originals else old in self._early
            self._add(new, amendment, cancelled=was_cancelled)

    def _withdraw(self, identity: _Identity) -> bool:
        """Return whether that changed anything."""
        if not self._versions[identity] and identity not in self._early:
            self._early.add(identity)
            self.unmatched.append(identity)
            return True
        live = [row for row in self._versions[identity] if not row["flags"] & _CANCELLED]
        for row in live:
            row["flags"] |= _CANCELLED
        self.withdrawn += live
        return bool(live)

    def _add(self, identity: _Identity, row: _Row, *, cancelled: bool) -> None:
        if cancelled:
            row["flags"] |= _CANCELLED
        self._versions[identity].append(row)
        self.added.append(row)


def _identity(row: _Row, id_column: str) -> _Identity:
    return row["symbol"], row["day"], row["venue"], row[id_column]


def _repeats(amendment: _Row, version: _Row) -> bool:
    """A missing side matches either, as the version may be from before sides were stored."""
    sides = {amendment["side"], version["side"]} - {None}
    terms = ("time", "price", "size", "conditions")
    return len(sides) < 2 and all(amendment[term] == version[term] for term in terms)


def _flag_cancelled(cursor: Cursor, rows: list[_Row]) -> None:
    if not rows:
        return
    spans = spans_of(pl.DataFrame(rows, {"symbol": pl.String, "time": TIME}))
    hours = spans.group_by("hour").agg(pl.col("first_time").min(), pl.col("last_time").max())
    for first, last in stretches(hours):
        cursor.execute(
            f"UPDATE trades SET flags = flags | {_CANCELLED} "
            f"WHERE {between('time', first, last)} AND rowid IN (SELECT unnest(?::BIGINT[]))",
            [[row["row"] for row in rows]],
        )
    record_spans(cursor, spans.with_columns(trades=pl.lit(0, pl.Int64)))
