"""An Avro schema, for a walk and for fastavro."""

import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from io import BytesIO
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS
from fastavro.schema import SchemaParseException, UnknownType

from tickspill.core.arrays import Ints
from tickspill.ingest.decoders.custom.base import Places
from tickspill.ingest.decoders.custom.binary import plan as p
from tickspill.ingest.decoders.custom.mapping import Steps, Tree
from tickspill.ingest.decoders.custom.values import LONGEST_DECIMAL, decode_decimal, widened
from tickspill.ingest.limits import MAX_NESTING

_SIMPLE = {
    "null": p.Node(p.NULL),
    "boolean": p.Node(p.BOOLEAN, count=1),
    "int": p.Node(p.INTEGER),
    "long": p.Node(p.INTEGER),
    "float": p.Node(p.FLOAT, count=4),
    "double": p.Node(p.DOUBLE, count=8),
    "string": p.Node(p.STRING),
    "bytes": p.Node(p.BYTES),
}
_PER_SECOND = {
    f"local-timestamp-{u}": 10**n for u, n in (("millis", 3), ("micros", 6), ("nanos", 9))
}
_KINDS = (*_SIMPLE, "record", "enum", "fixed", "array", "map")
_STRUCTURE = ("type", "name", "namespace", "fields", "items", "values", "symbols", "size")
_OURS = "tickspill"
_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 - local times have no zone


class AvroSchema:
    is_avro, deepest = True, MAX_NESTING

    def __init__(self, text: str, references: Sequence[str], wanted: frozenset[str]) -> None:
        """A field takes the one of its aliases that is `wanted`. Raises `ValueError`."""
        self._wanted = wanted
        self._named: dict[str, Any] = {}
        try:
            for reference in references:
                fastavro.parse_schema(self._simplified(json.loads(reference)), self._named)
            # Only a record carries its references along to fastavro's reader.
            field = {"name": "value", "type": self._simplified(json.loads(text))}
            outer = {"type": "record", "name": "_tickspill", "fields": [field]}
            parsed: Any = fastavro.parse_schema(outer, self._named)
            self._parsed, self._root = parsed, parsed["fields"][0]["type"]
            self.plan(Tree([], ()))
        except UnknownType as error:
            raise ValueError(f"it names the type {error.name}, but does not define it") from None
        except (SchemaParseException, ValueError) as error:
            raise ValueError(f"it is no Avro schema: {str(error)[:200]}") from None
        except (TypeError, KeyError, AttributeError, RecursionError):
            raise ValueError("it is JSON, but no Avro schema") from None
        root = self._named.get(self._root) if isinstance(self._root, str) else self._root
        self.name: str | None = root.get("name") if isinstance(root, dict) else None
        # A union at the top is how several types of message share one subject.
        self.branches = list(map(_name_of, root)) if isinstance(root, list) else []

    def _simplified(self, schema: Any) -> Any:
        """Without defaults, which no writer's schema needs, and with our own logical types.

        fastavro's round long decimals, and fail on a date such as a database's infinity.
        """
        if isinstance(schema, list):
            return list(map(self._simplified, schema))
        if not isinstance(schema, dict):
            return self._simplified({"type": schema}) if schema == "float" else schema
        kind, logical = schema["type"], schema.get("logicalType")
        if not isinstance(kind, str) or kind not in _KINDS:
            return self._simplified(kind)
        simple = {key: schema[key] for key in _STRUCTURE if key in schema}
        for key in {"items", "values"} & simple.keys():
            simple[key] = self._simplified(simple[key])
        if kind == "record":
            free = self._wanted - {field["name"] for field in schema["fields"]}
            simple["fields"] = [self._field(field, free) for field in schema["fields"]]
        elif kind in ("bytes", "fixed") and logical == "decimal":
            simple |= {"logicalType": _OURS, "places": int(schema.get("scale", 0))}
        elif kind == "bytes" and logical == "big-decimal":
            simple |= {"logicalType": _OURS, "has_scale": True}
        elif kind == "float" or (kind == "long" and logical in _PER_SECOND):
            simple |= {"logicalType": _OURS, "per_second": _PER_SECOND.get(logical or "")}
        return simple

    def _field(self, field: Any, free: frozenset[str]) -> dict[str, Any]:
        aliases = [] if field["name"] in self._wanted else field.get("aliases", [])
        name = next((alias for alias in aliases if alias in free), field["name"])
        return {"name": name, "type": self._simplified(field["type"])}

    def plan(self, tree: Tree) -> p.Plan:
        plan = p.Plan(tree)
        self._add(plan, 0, self._root, ())
        return plan

    def _add(
        self, plan: p.Plan, place: int, schema: Any, steps: Steps | None, is_item: bool = False
    ) -> None:
        def branch(at: int, option: Any) -> None:
            self._add(plan, at, option, steps, is_item)

        def field(at: int, one: Any) -> None:
            self._add(plan, at, one["type"], plan.tree.child(steps, one["name"]))

        def element(at: int, one: Any) -> None:
            self._add(plan, at, one, steps if marks == p.ITEMS else None, is_item=True)

        if isinstance(schema, list):
            plan.nodes[place] = p.Node(p.UNION, 0, plan.children(schema, branch), len(schema))
            return
        if isinstance(schema, str):
            schema = {"type": schema} if schema in _SIMPLE else self._named[schema]
        kind = schema["type"]
        marks = plan.list_marks(steps, is_list=kind in ("array", "map"))
        if is_item or kind == "map":
            marks = p.ODD if steps is not None and kind != "record" else 0
        if kind == "record":
            fields, name = schema["fields"], schema["name"] if steps is None else None
            node = p.Node(p.RECORD, 0, plan.children(fields, field, name), len(fields))
        elif kind == "array":
            node = p.Node(p.ARRAY, 0, plan.children([schema["items"]], element))
        elif kind == "map":
            node = p.Node(p.MAP, 0, plan.children([schema["values"]], element))
        elif kind == "enum":
            plan.names[place] = dict(enumerate(schema["symbols"]))
            node = p.Node(p.ENUM, count=len(schema["symbols"]))
        elif kind == "fixed":
            if not 0 <= schema["size"] < 2**31:
                raise ValueError(f"{schema['name']} has an impossible size")
            node = p.Node(p.BYTES, p.FIXED, count=schema["size"])
        else:
            node = _SIMPLE[kind]
        if "places" in schema:
            plan.decimal_places[place] = schema["places"]
        if (schema.get("per_second") or schema.get("has_scale")) and steps is not None:
            marks = p.ODD
        slot = p.NOWHERE if is_item else plan.slot(steps)
        plan.nodes[place] = node._replace(marks=node.marks | marks, slot=slot)

    def complete(self, plan: p.Plan, places: Places, cells: Ints) -> None:
        """Avro leaves nothing out."""

    def decode(self, body: bytes) -> Any:
        try:
            outer: Any = fastavro.schemaless_reader(BytesIO(body), self._parsed)
        except UnicodeError:
            raise ValueError("the message has a string that is not UTF-8") from None
        return outer["value"]


def _name_of(schema: Any) -> str:
    return str(schema if isinstance(schema, str) else schema.get("name", schema["type"]))


def _decimal(digits: bytes, schema: Any, _: Any) -> Any:
    """One that cannot be read is NaN, which is a fault only if the field is wanted."""
    try:
        places = schema.get("places")
        if places is None:
            digits, places = _with_scale(digits)
        if not places and 0 < len(digits) <= LONGEST_DECIMAL:
            return int.from_bytes(digits, signed=True)
        return decode_decimal(digits, places)
    except ValueError:
        return float("nan")


def _with_scale(value: bytes) -> tuple[bytes, int]:
    """A `big-decimal` holds its digits as Avro's bytes, and then its scale as Avro's int."""
    end = 1 + value[0] // 2 if value and value[0] < 0x80 and value[0] % 2 == 0 else len(value)
    match list(value[end:]):
        case [scale] if scale < 0x80:
            return value[1:end], (scale >> 1) ^ -(scale & 1)
    raise ValueError("it is no big-decimal with a plausible length and scale")


def _local_time(count: int, schema: Any, _: Any) -> str:
    """As text, which is then read in the feed's time zone."""
    seconds, rest = divmod(count, schema["per_second"])
    if not 0 <= seconds < 2**33:
        return f"{count} (local)"
    clock = (_EPOCH + timedelta(seconds=seconds)).isoformat()
    return f"{clock}.{rest * 10**9 // schema['per_second']:09d}"


LOGICAL_READERS.update(
    {
        f"bytes-{_OURS}": _decimal,
        f"fixed-{_OURS}": _decimal,
        f"long-{_OURS}": _local_time,
        f"float-{_OURS}": lambda single, *_: widened(single),
    }
)
