"""A feed's messages as a frame of valid trades and amendments, and the faults of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone
from tickspill.core.trades import TRADE_SCHEMA
from tickspill.ingest.decoders.base import ROW_LENGTH, Columns, Decoder, Withdraws
from tickspill.ingest.decoders.custom.mapping import Mapping
from tickspill.ingest.decoders.messages import Fault, Readings, RowChange, Rows
from tickspill.ingest.decoders.payloads import Payloads, Stamps
from tickspill.ingest.decoders.times import decode_times
from tickspill.ingest.limits import MAX_LABEL_LENGTH
from tickspill.ingest.settings import FORMATS, FeedSettings
from tickspill.ingest.validation import Rule, amount_rules, identity_rules, split_valid

_READ_COLUMNS = pl.Schema({**TRADE_SCHEMA, "message": pl.Int64(), "item": pl.Int64()})


@dataclass
class Decoded:
    """`rows` has the columns of `AMENDMENT_SCHEMA`, `message` and `item`, in the order of those.

    Some formats add `stream`; `shares_id` and `withdraws_distinct`; or `instrument`, which is set
    where the symbol is only a number. The last kind may have `mappings` too.
    """

    rows: pl.DataFrame
    faults: list[Fault]
    skipped: int
    mappings: pl.DataFrame | None = None
    # Only from Debezium: a checksum of each message's key, and the changes that lack their old row.
    row_keys: pl.Series | None = None
    row_changes: Sequence[RowChange] = ()

    def reject(self, rules: list[Rule]) -> None:
        """Turn the rows that break a rule into faults."""
        self.rows, bad = split_valid(self.rows, rules)
        self.faults += map(Fault._make, bad.select("message", "item", "reason").iter_rows())


def decode(
    feed: FeedSettings, payloads: Sequence[bytes | None], stamps: Stamps | None = None
) -> Decoded:
    """Never raises for what the messages hold, but a custom feed may lack its schemas for now.

    `Payloads` are read by columns where the format can, which brings numba. The result is the same.
    """
    is_custom = feed.format == "custom"
    # A mapped trade's conditions mean what a native one's do.
    module = "native" if is_custom else feed.format
    decoder: Decoder = import_module(f"{__package__}.{module}").DECODER
    zone = feed.timezone or calendar_zone(feed.market or ALWAYS_OPEN)
    if is_custom:
        decoded = _read_mapped(feed, payloads, stamps or Stamps.none(len(payloads)), decoder, zone)
    elif isinstance(payloads, Payloads) and decoder.columns:
        decoded = _read_by_columns(payloads, decoder, decoder.columns, zone)
    else:
        decoded = _from_readings(Rows(payloads, range(len(payloads)), decoder.read), decoder, zone)
    rows = _apply_settings(decoded.rows, feed, decoder)
    if decoder.stream is not None:
        rows = rows.with_columns(stream=decoder.stream)
        if feed.stream:
            rows = rows.remove(pl.col("stream") != feed.stream).drop("stream")
            decoded.skipped += decoded.rows.height - rows.height
    if decoder.shares_ids is not None:
        rows = rows.with_columns(shares_id=decoder.shares_ids)
    decoded.rows = rows
    decoded.reject(_rules())
    return decoded


def rename(symbol: pl.Expr, feed: FeedSettings) -> pl.Expr:
    """The user's name for one of the feed's symbols."""
    symbol = symbol.str.strip_chars()
    named = symbol.replace(feed.rename) if feed.rename else symbol
    return pl.when(symbol != "").then(named + feed.symbol_suffix) if feed.symbol_suffix else named


def _read_by_columns(payloads: Payloads, decoder: Decoder, columns: Columns, zone: str) -> Decoded:
    from tickspill.ingest.decoders.fields import Fields  # brings numba

    rows, is_read = Fields(payloads, columns.names, zone).read(columns.read)
    rows = _with_every_column(rows, decoder)
    if is_read.all():
        return Decoded(rows, [], 0)
    left = np.flatnonzero(~is_read)
    decoded = _from_readings(Rows(payloads.take(left), left.tolist(), decoder.read), decoder, zone)
    decoded.rows = rows.merge_sorted(decoded.rows, "message") if decoded.rows.height else rows
    return decoded


def _read_mapped(
    feed: FeedSettings,
    payloads: Sequence[bytes | None],
    stamps: Stamps,
    decoder: Decoder,
    zone: str,
) -> Decoded:
    from tickspill.ingest.decoders.custom.groups import checksums, read_custom  # brings numba

    packed = payloads if isinstance(payloads, Payloads) else Payloads.of(payloads)
    frames, rest = read_custom(feed, packed, stamps, zone, by_columns=packed is payloads)
    decoded = _from_readings(rest, decoder, zone)
    rows = pl.concat([*(_with_every_column(frame, decoder) for frame in frames), decoded.rows])
    if Mapping(feed).envelope is not None:
        decoded.row_keys, decoded.row_changes = checksums(stamps.keys), rest.row_changes
    in_order = rows["message"].is_sorted()
    decoded.rows = rows if in_order else rows.sort("message", maintain_order=True)
    return decoded


def _with_every_column(rows: pl.DataFrame, decoder: Decoder) -> pl.DataFrame:
    return rows.select(
        *(
            pl.col(name) if name in rows.columns else pl.lit(None, dtype).alias(name)
            for name, dtype in _READ_COLUMNS.items()
        ),
        **_withdrawals([], decoder),
    )


def _from_readings(read: Readings, decoder: Decoder, zone: str) -> Decoded:
    symbols, times, prices, sizes, venues, ids, conditions, flags, sides, withdrawals = (
        read.fields[index::ROW_LENGTH] for index in range(ROW_LENGTH)
    )
    rows = pl.DataFrame(
        {
            "symbol": _labels(symbols),
            "time": decode_times(times, zone),
            "price": pl.Series(prices, dtype=pl.Float64),
            "size": pl.Series(sizes, dtype=pl.Float64),
            "venue": _labels(venues),
            "trade_id": _labels(ids),
            "conditions": _labels(conditions),
            "flags": pl.Series(flags, dtype=pl.UInt8),
            "side": pl.Series(sides, dtype=pl.Int8),
            "message": pl.Series(read.messages, dtype=pl.Int64),
            "item": pl.Series(read.items, dtype=pl.Int64),
        }
    ).with_columns(**_withdrawals(withdrawals, decoder))
    if decoder.maps_instruments:
        numbered = [symbol if isinstance(symbol, int) else None for symbol in symbols]
        rows = rows.with_columns(instrument=_labels(numbered))
    if rows["time"].has_nulls():
        # Too rare to be worth a column for every row.
        unread = rows.with_row_index().filter(pl.col("time").is_null())
        for index, message, item in unread.select("index", "message", "item").iter_rows():
            read.faults.append(Fault(message, item, _unreadable_time(times[index], zone)))
    mappings = _mappings(read, zone) if read.mappings else None
    skipped = read.skipped + (0 if mappings is None else mappings.height)
    return Decoded(rows.drop_nulls("time"), read.faults, skipped, mappings)


def _mappings(read: Readings, zone: str) -> pl.DataFrame:
    messages, items, mappings = zip(*read.mappings, strict=True)
    instruments, symbols, starts, ends, is_dated = map(list, zip(*mappings, strict=True))
    frame = pl.DataFrame(
        {
            "message": messages,
            "item": items,
            "instrument": _labels(instruments),
            "symbol": _labels(symbols),
            "start_time": decode_times(starts, zone),
            "end_time": decode_times([end or "" for end in ends], zone),
            "is_dated": is_dated,
        }
    )
    is_bad = frame["start_time"].is_null()
    is_bad |= frame["end_time"].is_null() & pl.Series([bool(end) for end in ends])
    reason = "the symbol mapping's start or end is no plausible time"
    read.faults += (Fault(row[0], row[1], reason) for row in frame.filter(is_bad).iter_rows())
    return frame.remove(is_bad)


def _apply_settings(rows: pl.DataFrame, feed: FeedSettings, decoder: Decoder) -> pl.DataFrame:
    venue = _blank_as_null("venue")
    venue = venue.fill_null(pl.lit(feed.venue or FORMATS[feed.format].venue, pl.String))
    marks = pl.col("flags")
    if decoder.flags and rows["flags"].has_nulls() and rows["conditions"].count():
        marks = marks.fill_null(decoder.flags(pl.col("conditions"), feed))
    return rows.with_columns(
        _blank_as_null("trade_id"),
        _blank_as_null("conditions"),
        symbol=rename(pl.col("symbol"), feed),
        venue=venue,
        flags=marks.fill_null(0),
    )


def _labels(values: list[Any]) -> pl.Series:
    """Text from strings and integers."""
    if values and values[0] is None and values.count(None) == len(values):
        return pl.repeat(None, len(values), dtype=pl.String, eager=True)
    for dtype in (pl.String, pl.Int64):
        try:
            return pl.Series(values, dtype=dtype).cast(pl.String)
        except (TypeError, OverflowError):
            pass
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)


def _blank_as_null(column: str) -> pl.Expr:
    return pl.when(pl.col(column) != "").then(column)


def _withdrawals(
    values: list[Withdraws | None], decoder: Decoder
) -> dict[str, pl.Expr | pl.Series]:
    nothing = pl.lit(None, pl.String)
    columns: dict[str, pl.Expr | pl.Series]
    if any(values):
        columns = {
            "withdraws": _labels([value.trade_id if value else None for value in values]),
            "keeps_time": pl.Series([bool(value and value.keeps_time) for value in values]),
            "withdraws_distinct": _labels([value and value.distinct_id for value in values]),
        }
    else:
        columns = {"withdraws": nothing, "keeps_time": pl.lit(False), "withdraws_distinct": nothing}
    if decoder.shares_ids is None:
        del columns["withdraws_distinct"]
    return columns


def _unreadable_time(value: object, zone: str) -> str:
    reason = f"the time {repr(value)[:60]} is no plausible ISO 8601 time or epoch number"
    if zone != "UTC" and isinstance(value, str) and value[-1:].isdigit():
        reason += f", or needs an offset because daylight saving in {zone} skips or repeats it"
    return reason


def _rules() -> list[Rule]:
    withdraws = pl.col("withdraws")
    is_trade = withdraws.is_null() | pl.col("price").is_not_null()
    return [
        *identity_rules(),
        *((broken & is_trade, reason) for broken, reason in amount_rules()),
        (
            ~withdraws.str.len_bytes().is_between(1, MAX_LABEL_LENGTH),
            pl.lit(f"the id to cancel or replace must have 1 to {MAX_LABEL_LENGTH} bytes"),
        ),
    ]
