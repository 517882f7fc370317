"""What people call the parts of a trade, and what their values look like."""

import re
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from tickspill.core.trades import DAY
from tickspill.ingest.decoders.custom.values import as_amount, as_label, as_labels, as_time
from tickspill.ingest.decoders.times import decode_times
from tickspill.ingest.mapping_settings import FieldPath
from tickspill.ingest.validation import EARLIEST

USUAL, LIKELY, UNNAMED = range(3)  # how well a name fits


class _Names(NamedTuple):
    usual: str  # whole names, the best first
    short: str = ""  # whole names that say little
    words: str = ""  # that may be a part of a name


_NAMES = {
    "symbol": _Names(
        "symbol ticker sym instrument productid pair ric security isin",
        "s market product code name instrumentid securityid",
        "symbol ticker sym instrument pair",
    ),
    "time": _Names(
        "tradetime tradets tradetimestamp executedat exectime executiontime transacttime "
        "exchangetime exchangets tsevent time timestamp ts eventtime datetime",
        "t",
        "time timestamp ts datetime",
    ),
    "price": _Names("price px tradeprice lastpx lastprice execprice fillprice", "p", "price px"),
    "size": _Names(
        "size qty quantity shares tradesize lastqty lastshares execqty fillqty",
        "q sz amount volume vol v s",
        "size qty quantity shares",
    ),
    # A wrong id would make trades pass for repeats, so none is taken on a part of its name.
    "id": _Names("tradeid execid executionid fillid matchid tid", "id i"),
    "venue": _Names("venue exchange mic exch lastmkt", "x", "venue"),
    "side": _Names("aggressor aggressorside takerside", "side direction"),
    "conditions": _Names("conditions condition cond saleconditions salecondition"),
}
PARTS = tuple(_NAMES)
REQUIRED = PARTS[:4]
_OF_SOMETHING_ELSE = {"bid", "ask", "limit", "stop", "avg", "average", "cum", "leaves", "order"}
_KIND_NAMES = {"type", "kind", "event", "eventtype", "msgtype", "messagetype", "channel", "ev", "e"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+")


def words_of(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def _name_of(path: FieldPath) -> str:
    """A wrapper's `value`, and the first part of a number, go by the wrapper's name."""
    is_wrapped = path.steps[-1] in ("value", "units", "mantissa", "unscaled") and path.steps[1:]
    return path.steps[-2 if is_wrapped else -1]


def rank(part: str, path: FieldPath) -> tuple[int, int] | None:
    """Lower is better. Only a time can be told by its values alone."""
    names, words = _NAMES[part], words_of(_name_of(path))
    whole, around = "".join(words), {word for step in path.steps for word in words_of(step)}
    if part in ("price", "size", "id") and around & _OF_SOMETHING_ELSE:
        return None
    if whole in (usual := names.usual.split()):
        return USUAL, usual.index(whole)
    if {*words} & {*names.words.split()}:
        return LIKELY, 0
    if whole in (short := names.short.split()):
        return LIKELY, 1 + short.index(whole)
    return (UNNAMED, 0) if part == "time" else None


def names_a_kind(path: FieldPath) -> bool:
    return "".join(words_of(_name_of(path))) in _KIND_NAMES


def fits(part: str, values: Sequence[Any]) -> bool:
    """Whether nearly all of the values could be this part of a trade."""
    read = []
    for value in values:
        try:
            read.append(_read(part, value))
        except ValueError:
            continue
    count = len(read)
    if part == "time" and read:
        times = decode_times(read, "UTC").cast(pl.Int64)
        count = int(times.is_between(EARLIEST, time.time_ns() + DAY).sum())
    return count >= 0.9 * len(values) > 0


def is_encoded(value: Any) -> bool:
    """Whether an amount makes sense only as an encoded decimal."""
    try:
        as_amount(value, None)
    except ValueError:
        return True
    return False


def _read(part: str, value: Any) -> Any:
    if part == "time":
        return as_time(value, None)
    if part not in ("price", "size"):
        return as_labels(value) if part == "conditions" else as_label(value)
    # A ticker of four letters is base64 too, and no amount.
    if isinstance(value, str) and value.isalpha() and value.isupper():
        return as_amount(value, None)
    return as_amount(value, 0 if is_encoded(value) else None)
