"""Sampled messages as flat tables, from each path to its value."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, TypeAlias

from tickspill.ingest.decoders.custom.mapping import Steps
from tickspill.ingest.decoders.custom.values import find
from tickspill.ingest.mapping_settings import KEY, MESSAGE, TIMESTAMP, FieldPath

Leaves: TypeAlias = dict[FieldPath, Any]

_WHOLE = {"seconds", "nanos"}, {"value", "scale"}, {"value", "precision", "scale"}
# The ends of two sibling fields' names, and how they make one number.
_TWO_PARTS = {
    ("units", "nanos"): "{} + {} / 1e9",
    ("units", "nano"): "{} + {} / 1e9",
    ("mantissa", "exponent"): "{} * power(10, {})",
    ("mantissa", "exp"): "{} * power(10, {})",
    ("mantissa", "scale"): "{} / power(10, {})",
    ("unscaled", "scale"): "{} / power(10, {})",
}
_DEEPEST = 6
_MOST_LEAVES = 500
_MOST_ITEMS = 20  # of each message


def leaves_of(value: Any, origin: str = "") -> Leaves:
    """An encoded decimal, a timestamp in two parts and a list are one leaf each."""
    found = islice(_walk(value, ()), _MOST_LEAVES)
    return {FieldPath(origin, steps): leaf for steps, leaf in found if steps}


def arrays_in(messages: Sequence[Leaves]) -> list[Steps]:
    """The paths that lead to a list of objects."""
    paths = (
        path.steps
        for leaves in messages
        for path, leaf in leaves.items()
        if isinstance(leaf, list) and leaf and isinstance(leaf[0], Mapping)
    )
    return list(dict.fromkeys(paths))


def item_leaves(value: Any, items: Steps) -> list[Leaves]:
    """Each has its message's leaves too. A message with no items gives those alone."""
    outer, some = leaves_of(value, MESSAGE), find(value, items)
    if not isinstance(some, list) or not some:
        return [outer]
    return [leaves_of(item) | outer for item in some[:_MOST_ITEMS]]


def join_numbers(rows: Sequence[Leaves]) -> tuple[list[Leaves], dict[FieldPath, str]]:
    """Find the numbers that come in two parts, such as `units` and `nanos`.

    Returns the rows with only the first part of each, and by that part's path the expression.
    """
    known = dict.fromkeys(path for row in rows for path in row)
    seconds, expressions = {}, {}
    for (first, second), form in _TWO_PARTS.items():
        for path in known:
            name = path.steps[-1]
            for spell in (str.lower, str.title) if name.lower().endswith(first) else ():
                other = FieldPath(
                    path.origin, (*path.steps[:-1], name[: -len(first)] + spell(second))
                )
                if other in known:
                    whole = [row for row in rows if path in row or other in row]
                    seconds[other] = path
                    expressions[path] = form.format(_operand(path, whole), _operand(other, whole))
    joined = []
    for row in rows:
        zeros = {seconds[path]: 0 for path in row if path in seconds}
        joined.append(zeros | {path: leaf for path, leaf in row.items() if path not in seconds})
    return joined, expressions


def _operand(path: FieldPath, rows: Sequence[Leaves]) -> str:
    """Protobuf's JSON leaves out a part that is zero."""
    text = str(path)
    if not re.fullmatch(r"@?[^\W\d][\w.]*", text):
        text = '"' + text.replace('"', '""') + '"'
    may_lack = any(path not in row for row in rows)
    return f"coalesce({text}, 0)" if may_lack or "nano" in path.steps[-1].lower() else text


def _walk(value: Any, steps: Steps) -> Iterator[tuple[Steps, Any]]:
    if not isinstance(value, Mapping) or set(value) in _WHOLE:
        yield steps, value
    elif len(steps) < _DEEPEST:
        for name in value:
            if _can_be_written(name):
                yield from _walk(value[name], (*steps, name))


def _can_be_written(name: str) -> bool:
    return name not in ("", KEY, TIMESTAMP, MESSAGE) and not name.endswith(("?", "\\"))
