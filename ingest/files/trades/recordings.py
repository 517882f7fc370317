"""Recordings of a feed: one message a line, read by the decoder that reads it from Kafka."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone
from tickspill.core.trades import TRADE_SCHEMA
from tickspill.ingest.decoders.batch import decode
from tickspill.ingest.decoders.instruments import RecordedMappings
from tickspill.ingest.files.chunks import Chunk, Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import rejections
from tickspill.ingest.files.tables.json_lines import JsonLines
from tickspill.ingest.settings import FeedSettings

_NATIVE_KEYS = {"symbol", "time", "price", "size", "id", "venue", "conditions"}
_ZONED_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)|\d{9,}(\.\d+)?")


def _is_native(message: dict[str, Any]) -> bool:
    if not {"symbol", "time"} <= message.keys():
        return False
    if {"cancel", "replaces"} & message.keys() or isinstance(message.get("flags"), list):
        return True
    # Other objects are rows of a table, whose reader knows more names and spellings.
    return message.keys() <= _NATIVE_KEYS and bool(_ZONED_TIME.fullmatch(str(message["time"])))


_SIGNS: dict[str, Callable[[dict[str, Any]], bool]] = {
    "native": _is_native,
    "alpaca": lambda m: isinstance(m.get("T"), str) and bool({"S", "msg"} & m.keys()),
    "binance": lambda m: {"stream", "data"} <= m.keys() or {"e", "s"} <= m.keys(),
    "coinbase": lambda m: {"type", "product_id"} <= m.keys() or {"channel", "events"} <= m.keys(),
    "cryptofeed": lambda m: (
        {"exchange", "symbol", "amount", "timestamp"} <= m.keys() and "local_timestamp" not in m
    ),
    "databento": lambda m: "hd" in m,
    "finnhub": lambda m: m.get("type") == "trade" and isinstance(m.get("data"), list),
    "kraken": lambda m: {"channel", "type", "data"} <= m.keys(),
    "polygon": lambda m: "ev" in m,
}


def recognise_feed(lines: JsonLines) -> str | None:
    """The feed that most of the first messages belong to, if any does."""
    values = [
        item for value in lines.sample for item in (value if type(value) is list else [value])
    ]
    messages = [value for value in values if isinstance(value, dict)]
    votes = Counter(name for message in messages for name, sign in _SIGNS.items() if sign(message))
    return next((name for name, _ in votes.most_common(1)), None)


def read_recording(
    lines: JsonLines, name: str, options: ReadOptions, notes: Notes
) -> Iterator[Chunk]:
    if options.where or options.sizes:
        raise UnreadableFileError(
            f"this is a recording of {name} messages, and --where and --sizes apply to tables: "
            "give --format table if each message is one row"
        )
    notes.facts["format"] = f"a recording of {name} messages"
    if name == "native":  # vendors' times have an offset
        notes.used.add("timezone")
    known = options.known_calendars.get(options.symbol or "", ALWAYS_OPEN)
    zone = options.timezone or calendar_zone(options.calendar or known)
    feed = FeedSettings(topics=("file",), format=name, calendar=options.calendar, timezone=zone)
    streams: dict[str, str] = {}
    mappings = RecordedMappings()
    for batch in lines.batches():
        numbers = pl.Series("line", [number for number, _ in batch], pl.Int64)
        decoded = decode(feed, [message for _, message in batch])
        mappings.apply(decoded, feed, numbers)
        rows = decoded.rows
        if "stream" in rows.columns and rows["stream"].count():
            firsts = rows.select("symbol", "stream").drop_nulls().unique("symbol", keep="first")
            streams = dict(firsts.iter_rows()) | streams
            followed = pl.col("symbol").replace_strict(streams, default=None)
            rows = rows.remove(pl.col("stream") != followed)
            if rows.height < decoded.rows.height:
                notes.warn(
                    "it has both trade and aggTrade messages, which report the same trades: "
                    "the kind that came first was read, and the other skipped"
                )
        amends = pl.col("withdraws").is_not_null()
        trades, amendments = rows.remove(amends), rows.filter(amends)
        amendments = amendments.with_columns(numbers.gather(amendments["message"]))
        faults = [(numbers[fault.message], fault.reason) for fault in decoded.faults]
        yield Chunk(
            lines.source.name,
            trades.select(TRADE_SCHEMA.names()),
            numbers.gather(trades["message"]),
            feed.market,
            rejections(sorted(faults)),
            decoded.skipped + decoded.rows.height - rows.height,
            amendments if amendments.height else None,
        )
