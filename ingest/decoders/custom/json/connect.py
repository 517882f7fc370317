"""What may come before a JSON value: Kafka Connect's schema, or the id of one in a registry."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np

from tickspill.core.arrays import Bools
from tickspill.ingest.decoders.custom.mapping import PAYLOAD, Steps
from tickspill.ingest.decoders.messages import UNREADABLE
from tickspill.ingest.decoders.payloads import Payloads

_START = b'{"schema":'
_WRAPPER = re.compile(rb'\{"schema": ?(\{.*?\}), ?"payload": ?', re.DOTALL)
_REGISTRY_ID = re.compile(rb'\0....(?=\{"|\[\{)', re.DOTALL)
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_LONGEST_SCHEMA = 2**20


class Wrapper(NamedTuple):
    decimal_places: dict[Steps, int]
    has_payload: bool  # as a field of the value's own


def may_have_header(payloads: Payloads) -> Bools:
    data, starts = np.frombuffer(payloads.data or b" ", np.uint8), payloads.starts
    rows = np.arange(len(starts))
    for place in (2, len(_START) - 2, len(_START) - 1):
        rows = rows[data.take(starts[rows] + place, mode="clip") == _START[place]]
    found: Bools = data.take(starts, mode="clip") == 0
    found[rows] = True
    return found


def header_of(message: bytes) -> bytes:
    if match := _REGISTRY_ID.match(message):
        return match[0]
    match = _WRAPPER.match(message, 0, _LONGEST_SCHEMA)
    return match[0] if match and wrapper_of(match[0]) else b""


@lru_cache(64)
def wrapper_of(header: bytes) -> Wrapper | None:
    """None unless the header holds a schema of Connect's."""
    if match := _WRAPPER.fullmatch(header):
        try:
            schema = msgspec.json.decode(match[1])
            names = [field["field"] for field in schema["fields"]]
            return Wrapper(dict(_decimals(schema, ())), PAYLOAD in names)
        except (*UNREADABLE, KeyError, TypeError, AttributeError):
            pass
    return None


def without_closing_brace(bodies: Payloads) -> Payloads:
    """Drop the wrapper's closing brace. A message without one is cut short, and stays as it is."""
    data, lengths = np.frombuffer(bodies.data, np.uint8), bodies.lengths
    for last in b"\n\r}":
        lengths = lengths - ((data[bodies.starts + lengths - 1] == last) & (lengths > 0))
    return Payloads(bodies.data, bodies.starts, lengths)


def _decimals(schema: Any, steps: Steps) -> Iterator[tuple[Steps, int]]:
    if schema.get("name") == _DECIMAL:
        yield steps, int(schema["parameters"]["scale"])
    for field in schema.get("fields", ()):
        yield from _decimals(field, (*steps, field["field"]))
    if "items" in schema:
        yield from _decimals(schema["items"], steps)
