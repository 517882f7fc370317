"""Guessing a mapping from the names and values of sampled messages' fields."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, TypeAlias

from tickspill.ingest.decoders.custom.mapping import Steps
from tickspill.ingest.decoders.custom.values import as_label, find
from tickspill.ingest.detection import names
from tickspill.ingest.detection.names import PARTS, REQUIRED, USUAL
from tickspill.ingest.mapping_settings import ANY_VALUE, KEY, MESSAGE, TIMESTAMP, FieldPath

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
_TRADE_KINDS = re.compile(r"trade|fill|match|exec|^t$", re.IGNORECASE)
_SIDES = {"buy": {"buy", "b", "buyer"}, "sell": {"sell", "s", "seller"}}
_NAMED_SCALES = {"cents": 1e-2, "micros": 1e-6, "nanos": 1e-9}
_FEW_KINDS = 12
_VALUES_TRIED = 200
_OPERATION = FieldPath("", ("op",))
_FLAT_OPERATION, _DELETED = FieldPath("", ("__op",)), FieldPath("", ("__deleted",))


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


class Guess:
    """`keys` are a feed's, and are complete unless a part is `missing`."""

    def __init__(
        self, rows: Sequence[Leaves], items: Steps, scaled: Collection[Steps], has_text_keys: bool
    ) -> None:
        """`scaled` are the encoded decimals whose scale the messages give."""
        self.keys: dict[str, Any] = {"items": str(FieldPath("", items))} if items else {}
        self.doubts: list[str] = []
        self.paths: dict[str, FieldPath] = {}
        rows, self._expressions = join_numbers(rows)
        self._rows, self._items, self._scaled = rows, items, scaled
        self._known = list(dict.fromkeys(path for row in rows for path in row))
        after = [path for path in self._known if path.steps[0] == "after" and len(path.steps) > 1]
        self._is_debezium = bool(after) and _OPERATION in self._known
        self._free = after if self._is_debezium else list(self._known)

        self._choose("price", rows)
        priced = [row for row in rows if row.get(self.paths.get("price", _OPERATION)) is not None]
        for part in ("symbol", "size", "time"):
            self._choose(part, priced)
        self.trades = [row for row in priced if self._has_amounts(row)]
        if "symbol" not in self.paths and has_text_keys:
            self.paths["symbol"] = FieldPath(KEY, ())
            self.doubts.append("No field looks like a symbol, so the record's key is taken for it.")
        if "time" not in self.paths:
            self.paths["time"] = FieldPath(TIMESTAMP, ())
            self.doubts.append(
                "No field looks like a time, so Kafka's timestamp is taken for it. That is usually "
                "when the message was sent, and not when the trade was made."
            )
        self.missing = [part for part in REQUIRED if part not in self.paths]
        if not self.missing:
            self._complete()

    def _complete(self) -> None:
        self._filter()
        for part in PARTS[len(REQUIRED) :]:
            self._choose(part, self.trades)
        self._scale("price")
        self._scale("size")
        self._check_id()
        self._spell_sides()
        self.keys["fields"] = {part: self._written(part) for part in PARTS if part in self.paths}
        self._cancel_deletes()

    def _has_amounts(self, row: Leaves) -> bool:
        paths = (self.paths.get(part, _OPERATION) for part in ("price", "size"))
        return all(row.get(path) is not None for path in paths)

    def _choose(self, part: str, rows: Sequence[Leaves]) -> None:
        ranked = []
        for path in self._free:
            if (rank := names.rank(part, path)) is not None:
                values = _values(rows, path)[:_VALUES_TRIED]
                if names.fits(part, values):
                    # A trade's own field comes before its message's.
                    ranked.append(((rank[0], bool(path.origin), rank[1], len(path.steps)), path))
        if not ranked:
            return
        (rank_of_best, best), *others = sorted(ranked)
        self.paths[part] = best
        self._free.remove(best)
        rivals = [f"`{path}`" for rank, path in others if rank[0] < names.UNNAMED][:3]
        if rivals:
            self.doubts.append(f"The {part} is taken from `{best}`, not {' or '.join(rivals)}.")
        elif rank_of_best[0] != USUAL and part != "side":
            self.doubts.append(f"`{best}` is taken for the {part}, though its name leaves doubt.")

    def _written(self, part: str) -> str:
        path = self.paths[part]
        if part in ("price", "size") and path in self._expressions:
            return self._expressions[path]
        may_lack = part not in REQUIRED and any(path not in row for row in self.trades)
        return f"{path}?" if may_lack else str(path)

    def _filter(self) -> None:
        others = [row for row in self._rows if not self._has_amounts(row)]
        if self._is_debezium:
            return
        where: dict[str, Any] = {}
        for path in filter(names.names_a_kind, self._known):
            kinds, foreign = _labels(self.trades, path), _labels(others, path)
            wanted = {kind for kind in kinds if _TRADE_KINDS.search(kind)}
            if not wanted and foreign and not kinds & foreign:
                wanted = kinds
            if wanted and len(wanted) <= _FEW_KINDS:
                lacks = any(path not in row for row in self._rows)
                where[f"{path}?" if lacks else str(path)] = _one_or_list(wanted)
                others = [row for row in others if _labels([row], path) & wanted]
                self.trades = [row for row in self.trades if _labels([row], path) & wanted]
                break
            if 1 < len(kinds) <= _FEW_KINDS:
                listed = ", ".join(sorted(kinds))
                self.doubts.append(f"`{path}` may be {listed}. If not all are trades, set `where`.")
        if self._items and any(FieldPath(MESSAGE, self._items) not in row for row in others):
            where[str(FieldPath(MESSAGE, self._items))] = ANY_VALUE
        elif others and not self._items:
            where[str(self.paths["price"])] = ANY_VALUE
        if where:
            self.keys["where"] = where
            self.doubts.append(
                "`where` skips other messages for good. A kind of trade that is not in the sample "
                "would be skipped too."
            )

    def _scale(self, part: str) -> None:
        path, key = self.paths[part], f"{part}_scale"
        values = _values(self.trades, path)
        ending = re.search(r"(?:_e|[a-z]E)([0-9]{1,2})$", path.steps[-1])
        named = float(f"1e-{ending[1]}") if ending else None
        named = named or _NAMED_SCALES.get(names.words_of(path.steps[-1])[-1])
        if (path.steps if path.origin else self._items + path.steps) in self._scaled:
            return
        if path in self._expressions:
            return
        if any(map(names.is_encoded, values)):
            self.keys |= {"decimals": "base64", "price_scale": self.keys.get("price_scale", 1)}
            self.keys[key] = 1
            self.doubts.append(
                f"`{path}` is an encoded decimal, and the messages do not give its scale. Set "
                f"`{key}`: for a column of the type NUMERIC(18, 4) it is 1e-4."
            )
        elif named and named >= 1e-30:
            self.keys[key] = named
            self.doubts.append(f"`{key}` is a guess from the name `{path}`.")
        elif part == "price" and all(re.fullmatch("[0-9]+", str(value)) for value in values):
            self.doubts.append(
                f"Every price is a whole number, such as {values[0]}. If that is in cents or "
                "ticks, set `price_scale`."
            )

    def _check_id(self) -> None:
        if path := self.paths.get("id"):
            paths = [self.paths[part] for part in ("id", "symbol", "venue") if part in self.paths]
            new = [row for row in self.trades if _is_new(row) and row.get(path) not in (None, "")]
            distinct = {tuple(str(row.get(one)) for one in paths) for row in new}
            if len(distinct) >= 0.9 * len(new) > 0:
                return
            del self.paths["id"]
            self.doubts = [doubt for doubt in self.doubts if f"`{path}`" not in doubt]
            self.doubts.append(f"`{path}` repeats or is empty, so it is not taken for the id.")
        self.doubts.append("With no `id`, a trade that is sent twice counts twice.")

    def _spell_sides(self) -> None:
        if not (path := self.paths.get("side")):
            return
        spellings = _labels(self.trades, path)
        sides = {
            spelling: side
            for spelling in sorted(spellings)
            for side, words in _SIDES.items()
            if words & {*names.words_of(spelling)[-1:]}
        }
        if not sides:
            del self.paths["side"]
            self.doubts.append(f"`{path}` may be the side. To use it, set `side` and `sides`.")
            return
        if any(spelling.lower() != side for spelling, side in sides.items()):
            self.keys["sides"] = sides
        if USUAL not in (names.rank("side", path) or ())[:1]:
            self.doubts.append(
                f"`{path}` is taken for the side that took liquidity. If it is the resting "
                "order's side, or your own, remove `side` or swap the `sides`."
            )

    def _cancel_deletes(self) -> None:
        if self._is_debezium:
            self.doubts.append(
                "These are Debezium's envelopes, so a deleted row cancels its trade. If old rows "
                'are purged from the table, add where = { op = ["c", "r", "u"] }.'
            )
        elif _DELETED in self._known or _FLAT_OPERATION in self._known:
            if "id" not in self.paths:
                self.doubts.append(
                    "Debezium has flattened these rows: with no `id`, a delete counts as a trade."
                )
                return
            self.keys["fields"]["cancel"] = (
                "__deleted?" if _DELETED in self._known else "__op = 'd'"
            )
            self.doubts.append(
                "Debezium has flattened these rows, so a deleted row cancels its trade, and an "
                "update is not applied. If old rows are purged from the table, remove `cancel`."
            )


def _is_new(row: Leaves) -> bool:
    """Whether a row is no update or delete, which would repeat an earlier row's id."""
    is_change = row.get(_OPERATION) == "u" or row.get(_FLAT_OPERATION) in ("u", "d")
    return not is_change and str(row.get(_DELETED)).lower() != "true"


def _values(rows: Sequence[Leaves], path: FieldPath) -> list[Any]:
    return [row[path] for row in rows if row.get(path) is not None]


def _labels(rows: Sequence[Leaves], path: FieldPath) -> set[str]:
    labels = set()
    for value in _values(rows, path):
        with suppress(ValueError):
            labels.add(as_label(value) or "")
    return labels - {""}


def _one_or_list(values: set[str]) -> str | list[str]:
    return sorted(values) if len(values) > 1 else min(values)
