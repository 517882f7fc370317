"""The feed that reads a sample best: a known format's, or else a guessed mapping."""

import json
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from tickspill.core.errors import TickspillError
from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone
from tickspill.core.trades import HOUR, MINUTE
from tickspill.ingest.decoders.batch import Decoded, decode
from tickspill.ingest.decoders.custom.binary.registry import fetch_schema
from tickspill.ingest.decoders.custom.groups import open_groups
from tickspill.ingest.decoders.custom.mapping import Steps
from tickspill.ingest.decoders.custom.values import shown
from tickspill.ingest.decoders.messages import Readings
from tickspill.ingest.decoders.payloads import Payloads, Stamps
from tickspill.ingest.detection.guessing import Guess, arrays_in, item_leaves, leaves_of
from tickspill.ingest.mapping_settings import MappingSettings
from tickspill.ingest.settings import FORMATS, FeedSettings

_US_TICKER = r"^[A-Z]{1,5}([./-][A-Z])?$"
_FIELDS_SHOWN = 30
_IDS_TRIED = 5


class Proposal(NamedTuple):
    feed: FeedSettings
    decoded: Decoded  # the sample, as the feed reads it
    doubts: list[str]


def propose(given: dict[str, Any], payloads: Payloads, stamps: Stamps) -> Proposal:
    """`given` has the feed's `topics`, and any of `schema`, `schema_registry` and `message`."""
    source = _source(given, payloads)
    base = {key: value for key, value in given.items() if key in ("topics", "calendar")}
    known = None if source else _known_format(base, payloads)
    doubts: list[str] = []
    if known and known["format"] != "native":
        keys = known
    else:
        try:
            mapping, doubts = _mapping(base, source, payloads, stamps)
            keys = {**base, "format": "custom", **source, **mapping}
        except TickspillError:
            if not known:
                raise
            keys = known
        if known and _is_native(keys):
            keys, doubts = known, []

    def attempt(**more: str) -> tuple[FeedSettings, Decoded]:
        feed = FeedSettings.model_validate(keys | more)
        return feed, decode(feed, list(payloads), stamps)

    feed, decoded = attempt()
    if feed.market is None:
        in_new_york = attempt(calendar="XNYS")
        if _are_us_stocks(in_new_york[1].rows):
            feed, decoded = in_new_york
            doubts.append("The calendar is a guess: the symbols and hours are like US stocks'.")
        else:
            doubts.append('Without a `calendar`, such as "XLON", new symbols are open 24/7.')
    # Only a time that names no zone moves with the feed's.
    if not attempt(timezone="Pacific/Chatham")[1].rows["time"].equals(decoded.rows["time"]):
        zone = calendar_zone(feed.market or ALWAYS_OPEN)
        doubts.append(f"The times name no zone, so they are read in {zone}. See `timezone`.")
    return Proposal(feed, decoded, doubts + _clock_doubts(decoded.rows, stamps))


def _source(given: dict[str, Any], payloads: Payloads) -> dict[str, Any]:
    """The encoding and where its schema is. Nothing, for JSON."""
    keys = {key: given[key] for key in given if key in ("schema", "schema_registry", "message")}
    if path := given.get("schema"):
        return {"encoding": "avro" if _is_avro_schema(path) else "protobuf", **keys}
    heads = (value[:7] for value in payloads if value and value[0] == 0 and len(value) > 5)
    ids = Counter(int.from_bytes(head[1:5]) for head in heads if head[5:] not in (b'{"', b"[{"))
    if 2 * ids.total() <= (payloads.lengths >= 0).sum():
        return {}
    if "schema_registry" not in given:
        raise TickspillError(
            f"the messages seem to begin with a schema's id, such as {ids.most_common(1)[0][0]}: "
            "give --schema-registry URL, or --schema FILE if they are bare Avro"
        )
    for schema_id, _ in ids.most_common(_IDS_TRIED):
        try:
            encoding = fetch_schema(given["schema_registry"], schema_id).encoding
        except ValueError as error:
            cause = str(error)
        else:
            return {"encoding": encoding, **keys} if encoding in ("avro", "protobuf") else {}
    raise TickspillError(cause)


def _is_avro_schema(path: Path) -> bool:
    try:
        json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        return path.suffix.lower() in (".avsc", ".json")  # then the fault is told as Avro's
    return True


def _known_format(base: dict[str, Any], payloads: Payloads) -> dict[str, Any] | None:
    def trades(name: str) -> int:
        decoded = decode(FeedSettings(**base, format=name), list(payloads))
        return decoded.rows.height if decoded.rows.height > len(decoded.faults) else 0

    counts = {name: trades(name) for name in FORMATS if name != "custom"}
    best = max(counts, key=counts.__getitem__)
    return {**base, "format": best} if counts[best] else None


def _is_native(keys: dict[str, Any]) -> bool:
    """A mapping is better only if it finds what the native format would pass over."""
    renamed = any(path.removesuffix("?") != part for part, path in keys.get("fields", {}).items())
    kinds = set(keys.get("where", ())) - {"price"}
    return not (renamed or kinds or "sides" in keys)


def _mapping(
    base: dict[str, Any], source: dict[str, Any], payloads: Payloads, stamps: Stamps
) -> tuple[dict[str, Any], list[str]]:
    by_type, scaled = _values_by_type(base, source, payloads)
    texts = [key and re.fullmatch(rb"[\w./:=^-]{1,32}", key) for key in stamps.keys]
    has_text_keys = sum(map(bool, texts)) >= 0.9 * len(texts)
    guesses = []
    for name, values in by_type.items():
        flat = list(map(leaves_of, values))
        guesses.append((name, Guess(flat, (), scaled, has_text_keys)))
        for items in arrays_in(flat):
            rows = [row for value in values for row in item_leaves(value, items)]
            guesses.append((name, Guess(rows, items, scaled, has_text_keys)))

    def merit(pair: tuple[str | None, Guess]) -> tuple[int, ...]:
        name, guess = pair
        is_own = "price" in guess.paths and not guess.paths["price"].origin
        named = bool(re.search("trade|fill|exec", name or guess.keys.get("items", ""), re.I))
        return -len(guess.missing), is_own, named, len(guess.trades)

    name, guess = max(guesses, key=merit)
    if guess.missing:
        examples = {path: leaf for one in by_type[name] for path, leaf in leaves_of(one).items()}
        lines = [f"  {path} = {shown(leaf)}" for path, leaf in examples.items()][:_FIELDS_SHOWN]
        raise TickspillError(
            f"no field looks like a trade's {' or '.join(guess.missing)}: if these are trades, "
            'give a feed format = "custom" and its [kafka.feeds.fields], which may be '
            "expressions. The messages have:\n"
            + "\n".join(lines or [f"  {shown(by_type[name][0])}"])
        )
    if len(by_type) > 1 and name:
        others = ", ".join(str(other) for other in by_type if other != name)
        guess.doubts.append(f"Messages of the type {others} are skipped.")
        return {"message": name, **guess.keys}, guess.doubts
    return guess.keys, guess.doubts


def _values_by_type(
    base: dict[str, Any], source: dict[str, Any], payloads: Payloads
) -> tuple[dict[str | None, list[Any]], set[Steps]]:
    """And the paths of the encoded decimals whose scale is given."""
    feed = FeedSettings(**base).model_copy(update=dict(MappingSettings(**source)))
    by_type: dict[str | None, list[Any]] = defaultdict(list)
    found, scaled = Readings(), set[Steps]()
    reasons: list[str] = []
    for group in open_groups(feed, payloads, "UTC", found):
        scaled.update(group.messages.decimal_places)
        for place in range(len(group.numbers)):
            try:
                for value in group.messages.values(place):
                    if isinstance(value, ValueError):
                        raise value
                    is_array = isinstance(value, list) and value and isinstance(value[0], dict)
                    by_type[group.name] += value if is_array else [value]
            except ValueError as error:
                reasons.append(str(error))
    reasons += (fault.reason for fault in found.faults)
    if len(reasons) > sum(map(len, by_type.values())):
        advice = "" if source else ". For Avro or Protobuf, give --schema FILE"
        raise TickspillError(f"most messages cannot be read: {reasons[0]}{advice}")
    if not by_type:
        raise TickspillError("the sample has no message of the type that --message names")
    return by_type, scaled


def _are_us_stocks(rows: pl.DataFrame) -> bool:
    clock = pl.col("time").dt.replace_time_zone("UTC").dt.convert_time_zone("America/New_York")
    is_open = (clock.dt.weekday() <= 5) & clock.dt.hour().is_between(4, 19)
    alike = rows.select((is_open & pl.col("symbol").str.contains(_US_TICKER)).mean()).item()
    return bool(alike and alike >= 0.95)


def _clock_doubts(rows: pl.DataFrame, stamps: Stamps) -> list[str]:
    """A local time that passes for UTC lies whole hours from the moment when it was sent."""
    sent = stamps.timestamps[rows["message"].to_numpy()]
    gaps = (rows["time"].cast(pl.Int64).to_numpy() - sent * 1e6)[sent > 0]
    gap = float(np.median(gaps)) if len(gaps) else 0.0
    hours = round(2 * gap / HOUR) / 2
    if 0 < abs(hours) <= 14 and abs(gap - hours * HOUR) < MINUTE:
        return [f"The times are {hours:+g} hours from Kafka's timestamps. Are they in local time?"]
    return []
