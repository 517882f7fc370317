"""From decoded rows to stored ones: the rules that depend on what the store holds already.

On some venues, such as Alpaca's D, two trades may rightly have one id. The first keeps it. The
other is stored under `distinct_id`, which holds its size and price, so that a repeat of it is still
a repeat, and a cancel that names those terms finds it.
"""

from collections import defaultdict
from dataclasses import replace

import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone
from tickspill.ingest.debezium import follow_rows
from tickspill.ingest.decoders.base import distinct_id
from tickspill.ingest.decoders.batch import Decoded
from tickspill.ingest.decoders.instruments import name_instruments, with_origins
from tickspill.ingest.decoders.messages import Fault
from tickspill.ingest.settings import FeedSettings
from tickspill.ingest.validation import symbol_limit_rule
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store
from tickspill.storage.kafka.vendors import add_mappings, followed_streams, read_mappings
from tickspill.storage.symbols import read_calendars
from tickspill.storage.trades.archive import unarchive_days_of
from tickspill.storage.trades.lookup import IDENTITY, find_stored, with_days
from tickspill.storage.trades.writing import Stored, store_trades

ORIGIN_SCHEMA = pl.Schema({"topic": pl.String(), "partition": pl.Int32(), "offset": pl.Int64()})
_PLACE = ("message", "item")
_IDS = ("trade_id", "withdraws")


def store_decoded(
    store: Store, cursor: Cursor, feed: FeedSettings, decoded: Decoded, origins: pl.DataFrame
) -> Stored:
    """Store the rows that pass, and turn the others into faults.

    `origins` has a row of `ORIGIN_SCHEMA` for each message.
    """
    if "instrument" in decoded.rows.columns:
        _name_instruments(cursor, feed, decoded, origins)
    if rule := symbol_limit_rule(decoded.rows["symbol"], read_calendars(cursor)):
        decoded.reject([rule])
    if "stream" in decoded.rows.columns:
        _follow_one_stream(cursor, decoded)
    if decoded.row_keys is not None:
        follow_rows(cursor, decoded, origins["topic"], feed.market)
    amends = pl.col("withdraws").is_not_null()
    trades, amendments = decoded.rows.remove(amends), decoded.rows.filter(amends)
    if "shares_id" in trades.columns:
        steps = _store_with_shared_ids(store, cursor, feed, trades, amendments)
    else:
        steps = [store_trades(store, cursor, trades, feed.market, amendments)]
    for refused in (step.refused for step in steps if step.refused is not None):
        decoded.faults += map(Fault._make, refused.select(*_PLACE, "reason").iter_rows())
        decoded.rows = decoded.rows.join(refused, on=_PLACE, how="anti", maintain_order="left")
    return Stored(
        sum(step.stored for step in steps),
        sum(step.duplicates for step in steps),
        sum(step.cancels for step in steps),
    )


def _store_with_shared_ids(
    store: Store, cursor: Cursor, feed: FeedSettings, trades: pl.DataFrame, amendments: pl.DataFrame
) -> list[Stored]:
    first = store_trades(store, cursor, trades, feed.market)
    steps = [first]
    if first.refused is not None:
        shares = pl.col("shares_id")
        again = with_distinct_ids(first.refused.filter(shares).sort(_PLACE).drop("reason"))
        steps = [replace(first, refused=first.refused.remove(shares))]
        steps.append(store_trades(store, cursor, again, feed.market))
    if amendments.height:
        zone = calendar_zone(feed.market or ALWAYS_OPEN)
        resolved = resolve_amendment_ids(store, cursor, amendments, zone)
        steps.append(store_trades(store, cursor, trades.clear(), feed.market, resolved))
    return steps


def _name_instruments(
    cursor: Cursor, feed: FeedSettings, decoded: Decoded, origins: pl.DataFrame
) -> None:
    if decoded.mappings is not None:
        add_mappings(cursor, with_origins(decoded.mappings, origins))
    numbered = with_origins(decoded.rows.drop_nulls("instrument"), origins)
    if numbered.height:
        name_instruments(decoded, feed, origins, read_mappings(cursor, numbered))


def _follow_one_stream(cursor: Cursor, decoded: Decoded) -> None:
    in_streams = decoded.rows["stream"].is_not_null()
    followed = followed_streams(cursor, decoded.rows.filter(in_streams))
    decoded.rows = decoded.rows.with_columns(
        followed=decoded.rows["stream"].clone().scatter(in_streams.arg_true(), followed)
    )
    reason = pl.format(
        "{} already follows the {} stream, and taking both would double its volume: "
        "set the feed's `stream` to the one you want",
        "symbol",
        "followed",
    )
    decoded.reject([(pl.col("stream") != pl.col("followed"), reason)])


def faults_by_message(decoded: Decoded) -> dict[int, tuple[list[int] | None, str]]:
    """For each message with a fault: its bad items, or None if none was good, and the reason."""
    if not decoded.faults:
        return {}
    grouped = defaultdict(list)
    for fault in sorted(decoded.faults, key=lambda fault: (fault.message, fault.item or 0)):
        grouped[fault.message].append(fault)
    messages = decoded.rows["message"]
    partly_good = set(messages.filter(messages.is_in(list(grouped))))
    summary = {}
    for message, faults in grouped.items():
        items = [fault.item or 0 for fault in faults] if message in partly_good else None
        reason = faults[0].reason
        if items or len(faults) > 1:
            others = f" (and {len(faults) - 1:,} more)" if len(faults) > 1 else ""
            reason = f"item {faults[0].item}: {reason}{others}"
        summary[message] = items, reason
    return summary


def with_distinct_ids(trades: pl.DataFrame) -> pl.DataFrame:
    """The same trades, under the ids that they get if their own are taken."""
    ids = [distinct_id(*terms) for terms in trades.select("trade_id", "price", "size").iter_rows()]
    return trades.with_columns(trade_id=pl.Series(ids, dtype=pl.String))


def resolve_amendment_ids(
    store: Store, cursor: Cursor, amendments: pl.DataFrame, zone: str
) -> pl.DataFrame:
    """Find the id of the trade that each amends, and keep a correction off another trade's id."""
    if amendments["withdraws_distinct"].count() == 0:
        return amendments
    rows = with_days(amendments, dict.fromkeys(amendments["symbol"], zone))
    shared = rows.drop_nulls("withdraws_distinct")
    ends = [shared.select("symbol", time=end) for end in ("day", "day_end")]
    unarchive_days_of(cursor, store.data_dir, pl.concat(ends))
    named = pl.concat([shared, shared.with_columns(trade_id="withdraws_distinct")])
    terms = defaultdict(set)  # the price and size of each version that is stored under an identity
    for row in find_stored(cursor, named, whole_day=True).iter_rows(named=True):
        terms[tuple(row[name] for name in IDENTITY)].add((row["price"], row["size"]))

    resolved = []
    for row in rows.iter_rows(named=True):
        place, own = (row["symbol"], row["day"], row["venue"]), (row["price"], row["size"])
        new, old = row["trade_id"], row["withdraws"]
        if terms.get((*place, row["withdraws_distinct"])):
            old = row["withdraws_distinct"]
        if row["withdraws_distinct"] and new not in (None, old):
            if own not in terms.get((*place, new), {own}):
                new = distinct_id(new, *own)
            terms[*place, new].add(own)
        resolved.append((new, old))
    return amendments.with_columns(
        pl.DataFrame(resolved, dict.fromkeys(_IDS, pl.String), orient="row")
    )
