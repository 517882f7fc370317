"""One value of a message, as a label, an amount or a time. `ValueError` says why it is none."""

import re
from base64 import b64decode
from collections.abc import Mapping
from typing import Any, Final

import numpy as np

from tickspill.core.trades import SECOND
from tickspill.ingest.decoders.base import Time
from tickspill.ingest.limits import MAX_LABEL_LENGTH

ABSENT: Final = object()  # unlike None, which is a field that is there and empty
# From 1973 on, the size of an epoch number tells its unit.
EPOCH_RANGES = {
    unit: (10 ** (8 + power), 10 ** (11 + power))
    for unit, power in (("s", 0), ("ms", 3), ("us", 6), ("ns", 9))
}
SECONDS_RANGE = 10**8, 9 * 10**9  # within which nanoseconds fit 64 bits
LONGEST_DECIMAL = 32  # bytes
_MOST_PLACES = 80
_NUMERAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){0,10}[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2}")


def find(value: Any, steps: tuple[str, ...]) -> Any:
    """What is under a null is null."""
    for step in steps:
        if isinstance(value, dict | Mapping):
            value = value.get(step, ABSENT)
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        elif value is not None:
            return ABSENT
    return value


def shown(value: Any) -> str:
    if isinstance(value, Mapping | list):
        return "a list" if isinstance(value, list) else "an object"
    if isinstance(value, int) and abs(value) > 10**40:
        return "a huge number"
    return repr(value[:40] if isinstance(value, str | bytes) else value)


def as_label(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value or None
    if isinstance(value, bytes):
        return value.hex() or None
    if isinstance(value, int):
        return str(value).lower()
    raise ValueError(f"is {shown(value)}, not text or a whole number")


def as_labels(value: Any) -> str | None:
    """A list is joined by commas."""
    if not isinstance(value, list):
        return as_label(value)
    if len(value) > MAX_LABEL_LENGTH:
        raise ValueError(f"is longer than the limit of {MAX_LABEL_LENGTH} bytes")
    return ",".join(as_label(one) or "" for one in value)


def as_amount(value: Any, places: int | None) -> float:
    """With `places`, text and bytes are an encoded decimal that has so many."""
    if isinstance(value, Mapping) and "value" in value and "scale" in value:
        return decode_decimal(value["value"], value["scale"])
    if isinstance(value, Mapping) and set(value) == {"value"}:
        # google.type.Decimal, or one of Protobuf's wrappers. Neither is ever encoded.
        inner = value["value"]
        if type(inner) in (int, float) or (isinstance(inner, str) and _NUMERAL.fullmatch(inner)):
            return as_amount(inner, None)
    if isinstance(value, Mapping) and type(value.get("units")) is type(value.get("nanos")) is int:
        return float(f"{value['units'] * 10**9 + value['nanos']}e-9")  # google.type.Money
    if isinstance(value, str | bytes) and places is not None:
        return decode_decimal(value, places)
    if type(value) is float or (isinstance(value, str) and _NUMERAL.fullmatch(value)):
        return float(value)
    if type(value) is int and abs(value) < 10**300:
        return float(value)
    try:
        digits = decode_decimal(value, 0)
    except ValueError:
        raise ValueError(f"is {shown(value)}, not a number") from None
    # Any bytes read as some number, so the user must see which before following the advice.
    raise ValueError(
        f"is {shown(value)}, not a number. As an encoded decimal its digits would be {digits:.0f}: "
        'only if those are right, set decimals = "base64" and its scale'
    )


def decode_decimal(digits: Any, places: Any) -> float:
    """Java's BigDecimal, as Kafka Connect and Avro send it: big-endian, in two's complement."""
    if isinstance(digits, str) and _BASE64.fullmatch(digits) and "=" not in digits.rstrip("="):
        digits = b64decode(digits)
    if not isinstance(digits, bytes) or not 0 < len(digits) <= LONGEST_DECIMAL:
        raise ValueError(f"is {shown(digits)}, not an encoded decimal")
    if type(places) is not int or abs(places) > _MOST_PLACES:
        raise ValueError(f"has {shown(places)} for its scale")
    whole = int.from_bytes(digits, signed=True)
    return float(whole / 10**places if places > 0 else whole * 10**-places)


def as_time(value: Any, unit: str | None) -> Time:
    if isinstance(value, Mapping) and "seconds" in value:
        seconds, nanos = value["seconds"], value.get("nanos") or 0
        low, high = SECONDS_RANGE
        if type(seconds) is type(nanos) is int and low <= seconds < high and 0 <= nanos < SECOND:
            return seconds * SECOND + nanos
        raise ValueError(f"is no plausible time, with {shown(seconds)} seconds")
    if type(value) not in (int, float, str) or (type(value) is int and abs(value) >= 2**63):
        raise ValueError(f"is {shown(value)}, not a time")
    if unit and (not isinstance(value, str) or _NUMERAL.fullmatch(value.strip())):
        low, high = EPOCH_RANGES[unit]
        if not low <= float(value) < high:
            raise ValueError(f"is {shown(value)}, which is no plausible time in {unit}")
    time: Time = value
    return time


def widened(single: float) -> float:
    """The 62.1 that was meant by a 32-bit float, and not 62.099998474121094."""
    return float(str(np.float32(single)))
