"""A feed's mapping, with its paths parsed, and as a tree for the scanners to follow."""

import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from tickspill.core.arrays import Floats
from tickspill.core.trades import SIDES
from tickspill.ingest.expressions import Expression, parse_expression
from tickspill.ingest.mapping_settings import ANY_VALUE, KEY, MESSAGE, TIMESTAMP, FieldPath
from tickspill.ingest.settings import FeedSettings

Steps: TypeAlias = tuple[str, ...]
Amount = TypeVar("Amount", float, Floats)

PAYLOAD = "payload"  # where Kafka Connect puts the value, if it sends a schema too
INSERTS = ("c", "r")  # Debezium's operations for a new row, and for one in its first snapshot
CANCELS = ("true", "t", "yes", "y", "1")  # the values of `fields.cancel` that mean it
_PARTS = {"price": ("value", "scale"), "size": ("value", "scale"), "time": ("seconds", "nanos")}


class Formula(NamedTuple):
    expression: Expression
    paths: tuple[FieldPath, ...]  # of its operands


class Source(NamedTuple):
    """Where one of a trade's fields comes from."""

    paths: tuple[FieldPath, ...]
    is_optional: bool
    # What a path means where a message has no field of that very name, or why it is no expression.
    formulas: dict[FieldPath, Formula]
    flaws: dict[FieldPath, str]

    @property
    def all_paths(self) -> list[FieldPath]:
        return [*self.paths, *(path for one in self.formulas.values() for path in one.paths)]

    def first_paths(self) -> list[FieldPath]:
        """The first choice, and its operands if it may be an expression."""
        formula = self.formulas.get(self.paths[0])
        return [self.paths[0], *(formula.paths if formula else ())]


class Condition(NamedTuple):
    path: FieldPath
    values: tuple[str, ...] | None  # None: any value will do
    is_optional: bool


class Mapping:
    def __init__(self, feed: FeedSettings, *, within_payload: bool = False) -> None:
        """`within_payload` drops that first step from the paths, for values already unwrapped."""

        def path(text: str, from_message: bool = not feed.items) -> FieldPath:
            origin, steps = FieldPath.of(text.removesuffix("?"))
            if within_payload and (from_message or origin) and steps[:1] == (PAYLOAD,):
                steps = steps[1:] or steps
            return FieldPath("" if origin == MESSAGE and not feed.items else origin, steps)

        self.feed = feed
        self.sources = {
            name: _source(name, texts, path) for name, texts in feed.fields or () if texts
        }
        self.items = path(feed.items, from_message=True).steps if feed.items else ()
        conditions = [
            Condition(path(text), None if ANY_VALUE in values else values, text.endswith("?"))
            for text, values in feed.where.items()
        ]
        self.item_conditions = [one for one in conditions if not one.path.origin]
        self.message_conditions = [one for one in conditions if one.path.origin]
        self.sides = {word.lower(): SIDES[side] for word, side in feed.sides.items()} or SIDES
        self._scales = {
            name: Fraction(str(scale))
            for name, scale in (("price", feed.price_scale), ("size", feed.size_scale))
            if scale
        }
        # Debezium's envelope holds a table's row before and after a change.
        self.envelope: Steps | None = None
        for price in self.sources["price"].first_paths() if self.sources else ():
            for start in ((), (PAYLOAD,)):
                if price.steps[:-1][: len(start) + 1] == (*start, "after"):
                    self.envelope = start

    @property
    def operation(self) -> FieldPath | None:
        """Of Debezium's word for the kind of change."""
        return None if self.envelope is None else FieldPath("", (*self.envelope, "op"))

    def scaled(self, name: str, amount: Amount) -> Amount:
        """Dividing gives 62.1 for 621000 at 1e-4, where multiplying would miss it by a bit."""
        if (scale := self._scales.get(name)) is None:
            return amount
        with np.errstate(over="ignore"):
            return amount * float(scale.numerator) / float(scale.denominator)

    def full_steps(self, path: FieldPath) -> Steps:
        """From the top of the message."""
        return path.steps if path.origin else self.items + path.steps

    def tree(self) -> "Tree":
        paths = [one.path for one in self.item_conditions + self.message_conditions]
        paths += filter(None, [self.operation])
        for name, source in self.sources.items():
            paths += source.all_paths
            paths += (path.then(part) for path in source.paths for part in _PARTS.get(name, ()))
        within = (path for path in paths if path.origin not in (KEY, TIMESTAMP))
        return Tree([self.items, *map(self.full_steps, within)], self.items)


def _source(name: str, texts: Sequence[str], path: Callable[[str], FieldPath]) -> Source:
    formulas, flaws = {}, {}
    for text in (text.removesuffix("?") for text in texts):
        if re.fullmatch(r"[\w.@\\]+", text):
            continue
        try:
            expression = parse_expression(text, is_amount=name in ("price", "size"))
            operands = tuple(path(operand.name) for operand in expression.operands)
            formulas[path(text)] = Formula(expression, operands)
        except ValueError as error:
            flaws[path(text)] = str(error)
    is_optional = any(text.endswith("?") for text in texts)
    return Source(tuple(map(path, texts)), is_optional, formulas, flaws)


class Tree:
    """Every path that is wanted, and each on the way to one. Siblings have consecutive numbers."""

    def __init__(self, paths: list[Steps], items: Steps) -> None:
        starts = {path[:length] for path in paths for length in range(len(path) + 1)}
        self.nodes = sorted(starts, key=lambda steps: (len(steps), steps))
        self.numbers = {steps: number for number, steps in enumerate(self.nodes)}
        self.items = items or None
        self.names = frozenset(name for path in paths for name in path)

    def children(self, steps: Steps) -> list[Steps]:
        return [node for node in self.nodes if node and node[:-1] == steps]

    def child(self, steps: Steps | None, name: str) -> Steps | None:
        """None where no path leads."""
        return (*steps, name) if steps is not None and (*steps, name) in self.numbers else None
