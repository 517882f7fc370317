"""A mapping applied to one message at a time. This alone decides what is a fault."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any

import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone
from tickspill.ingest.decoders.base import Row, Withdraws
from tickspill.ingest.decoders.custom import mapping as mappings
from tickspill.ingest.decoders.custom.mapping import CANCELS, INSERTS, Condition, Formula, Steps
from tickspill.ingest.decoders.custom.values import (
    ABSENT,
    as_amount,
    as_label,
    as_labels,
    as_time,
    find,
    shown,
)
from tickspill.ingest.decoders.messages import (
    INCOMPLETE_DELETE,
    Fault,
    Readings,
    RowChange,
    check_count,
    most_faults,
)
from tickspill.ingest.decoders.times import decode_times
from tickspill.ingest.expressions import Expression, Operand
from tickspill.ingest.mapping_settings import KEY, MESSAGE, TIMESTAMP, FieldPath

_OPTIONAL = ("id", "venue", "side", "conditions", "cancel")
_NAMES_SHOWN = 12
_NOT_ROWS = ("t", "m")  # Debezium's truncations and logical messages


class ItemReader:
    """Adds what messages hold to `found`."""

    def __init__(
        self, mapping: mappings.Mapping, decimal_places: Mapping[Steps, int], found: Readings
    ) -> None:
        self._mapping, self._decimal_places, self._found = mapping, decimal_places, found
        self._origins: dict[str, Any] = {}
        self._change: tuple[str, bool, int] | None = None  # for a `RowChange` of the item at hand

    def read(
        self, message: int, values: Sequence[Any], size: int, key: bytes | None, timestamp: int
    ) -> None:
        """Raises `ValueError`, having added nothing, if the fault is the whole message's."""
        self._origins[KEY] = key and _as_text(key)
        self._origins[TIMESTAMP] = timestamp if timestamp >= 0 else None
        rows, faults, skipped = [], [], 0
        changes: list[RowChange] = []
        for item, value in enumerate(self._items(values)):
            check_count(item + 1)
            try:
                if isinstance(value, ValueError):
                    raise value
                self._change = None
                some = [] if value is ABSENT else self._rows(value)
            except ValueError as error:
                faults.append(Fault(message, item, str(error)))
                if len(faults) > most_faults(size):
                    first = faults[0]
                    raise ValueError(
                        f"too many items are no trades, such as item {first.item}: {first.reason}"
                    ) from None
            else:
                rows += [(item, row) for row in some]
                skipped += not some
                if self._change:
                    changes.append(RowChange(message, item, *self._change))
        for item, row in rows:
            self._found.add(message, item, row)
        self._found.row_changes += changes
        self._found.faults += faults
        self._found.skipped += skipped

    def _items(self, values: Sequence[Any]) -> Iterator[Any]:
        """Each trade's value; `ABSENT` for a message with none; or the fault of one."""
        for whole in values:
            is_array = isinstance(whole, list) and (not whole or isinstance(whole[0], dict | list))
            for value in whole or [None] if is_array else [whole]:
                self._origins[MESSAGE] = value
                try:
                    yield from self._trades_in(value) or [ABSENT]
                except ValueError as error:
                    yield error

    def _trades_in(self, value: Any) -> list[Any]:
        steps = self._mapping.items
        if isinstance(value, ValueError):
            raise value
        if value is None or not self._passes(self._mapping.message_conditions, value):
            return []
        items = find(value, steps) if steps else [value]
        if items is ABSENT:
            raise ValueError(_no_field("`items`", FieldPath("", steps), value))
        if not isinstance(items, list | None):
            raise ValueError(f"`items` names {shown(items)}, and not an array of trades")
        return items or []

    def _rows(self, item: Any) -> list[Row]:
        if path := self._mapping.operation:
            operation = find(item, path.steps)
            if operation in _NOT_ROWS:
                return []
            if operation in ("u", "d"):
                return self._changes(item, is_delete=operation == "d")
            if operation not in (*INSERTS, ABSENT):
                raise ValueError(f"{shown(operation)} is none of Debezium's operations")
        if not self._passes(self._mapping.item_conditions, item):
            return []
        is_cancel = (self._field("cancel", item) or "").lower() in CANCELS
        return [self._cancel(item) if is_cancel else self._row(item)]

    def _cancel(self, item: Any) -> Row:
        symbol, venue, trade_id = self._identity(item)
        time = self._field("time", item)
        return symbol, time, None, None, venue, None, None, 0, None, Withdraws(trade_id)

    def _changes(self, item: Any, *, is_delete: bool) -> list[Row]:
        """An update corrects the trade. It cancels it if the row is no longer that trade."""
        start, conditions = self._mapping.envelope or (), self._mapping.item_conditions
        envelope = find(item, start)
        # With the old row in the new one's place, the same paths lead to it.
        old: Any = {**envelope, "after": envelope.get("before")}
        had_row, old = old["after"] is not None, {**item, start[0]: old} if start else old
        is_trade = not is_delete and self._passes(conditions, item)
        is_whole = had_row and self._has("symbol", old) and self._has("time", old)
        # Only conditions on the envelope can be judged without the old row.
        outer = [one for one in conditions if "after" not in one.path.steps[:2]]
        if not (is_whole and self._has("price", old)) and self._passes(outer, item):
            with_id = old if is_delete or self._has("id", old) else item
            if self._has("id", with_id, blanks=("",)):
                lsn = find(envelope, ("source", "lsn"))
                lsn = lsn if type(lsn) is int and 0 < lsn < 2**63 else 0
                self._change = self._field("id", with_id), is_delete, lsn
            elif is_delete and not is_whole:
                raise ValueError(INCOMPLETE_DELETE)
        was_trade = is_whole and self._passes(conditions, old)
        if not (is_trade or was_trade):
            return []
        rows: list[Row] = []
        if was_trade and not (is_trade and self._is_same_trade(old, item)):
            rows.append(self._cancel(old))
        if is_trade:
            rows.append((*self._row(item)[:-1], Withdraws(self._identity(item)[2])))
        return rows

    def _has(self, name: str, item: Any, blanks: tuple[object, ...] = ("", 0)) -> bool:
        """A database that logs only a row's key leaves the rest null, empty or zero."""
        source = self._mapping.sources.get(name)
        paths = source.all_paths if source else ()
        return any(self._find(path, item) not in (ABSENT, None, *blanks) for path in paths)

    def _identity(self, item: Any) -> tuple[str, str | None, str]:
        if (trade_id := self._field("id", item)) is None:
            raise ValueError("an update or a delete needs the trade's id: see `fields.id`")
        return self._field("symbol", item), self._field("venue", item), trade_id

    def _is_same_trade(self, old: Any, new: Any) -> bool:
        times = [self._field("time", item) for item in (old, new)]
        if (is_same := self._identity(old) == self._identity(new)) and times[0] != times[1]:
            zone = calendar_zone(self._mapping.feed.market or ALWAYS_OPEN)
            read = decode_times(times, self._mapping.feed.timezone or zone)
            local = read.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
            return local.has_nulls() or local.dt.date().n_unique() == 1
        return is_same

    def _row(self, item: Any) -> Row:
        field = partial(self._field, item=item)
        symbol, time, price, size = map(field, ("symbol", "time", "price", "size"))
        if not price > 0:  # as it is in an empty item, of which a message has room for very many
            raise ValueError(f"the price {price} is not a positive, finite number")
        venue, trade_id, conditions, word = map(field, ("venue", "id", "conditions", "side"))
        side = word and self._mapping.sides.get(word.lower())
        return symbol, time, price, size, venue, trade_id, conditions, None, side, None

    def _field(self, name: str, item: Any) -> Any:
        if (source := self._mapping.sources.get(name)) is None:
            return None
        empty = None
        for path in source.paths:
            value = self._find(path, item)
            if value is ABSENT and path in source.formulas:
                value = self._compute(name, path, source.formulas[path], item)
            if value is None:
                empty = path
            elif value is not ABSENT:
                try:
                    read = self._convert(name, path, value)
                except ValueError as error:
                    raise ValueError(f"the {name} at `{path}` {error}") from None
                if read is not None:
                    return read
                empty = path
                break
        if empty is None and not (source.is_optional and name in _OPTIONAL):
            reason = self._absence(f"the {name}", source.paths[0], item, name in _OPTIONAL)
            if flaw := source.flaws.get(source.paths[0]):
                reason += f". Nor is it an expression: {flaw}"
            raise ValueError(reason)
        if name not in _OPTIONAL:
            raise ValueError(f"the {name} at `{empty}` is empty")
        return None

    def _compute(self, name: str, text: FieldPath, formula: Formula, item: Any) -> Any:
        """`ABSENT` if the item has none of the operands, or if it may lack the field."""
        expression, values = formula.expression, [self._find(path, item) for path in formula.paths]
        absent = [
            path for path, value in zip(formula.paths, values, strict=True) if value is ABSENT
        ]
        if values and len(absent) == len(values):
            return ABSENT
        try:
            operands = map(
                partial(self._operand, expression), expression.operands, formula.paths, values
            )
            result = expression.evaluate(list(operands), 1).item()
        except ValueError as error:
            if absent:
                return ABSENT
            raise ValueError(f"the {name} `{text}` cannot be computed: {error}") from None
        if result is not None or not absent:
            return result.isoformat() if isinstance(result, datetime) else result
        if self._mapping.sources[name].is_optional or len(self._mapping.sources[name].paths) > 1:
            return ABSENT
        raise ValueError(self._absence(f"the {name} `{text}`", absent[0], item, False))

    def _operand(self, of: Expression, operand: Operand, path: FieldPath, value: Any) -> pl.Series:
        try:
            if not operand.is_number:
                return pl.Series([None if value is ABSENT else as_label(value)], dtype=pl.String)
            if value is ABSENT or value is None:
                return pl.Series([None], dtype=pl.Float64 if of.is_amount else pl.Int64)
            if (
                not of.is_amount
                and re.fullmatch("-?[0-9]{1,19}", str(value))
                and abs(int(value)) < 2**63
            ):
                return pl.Series([int(value)])  # a float would lose a time's nanoseconds
            places = self._decimal_places.get(self._mapping.full_steps(path))
            return pl.Series([as_amount(value, places)])
        except ValueError as error:
            raise ValueError(f"`{path}` {error}") from None

    def _convert(self, name: str, path: FieldPath, value: Any) -> Any:
        mapping = self._mapping
        if name == "time":
            return as_time(value, None if path.origin == TIMESTAMP else mapping.feed.time_unit)
        if name in ("price", "size"):
            places = self._decimal_places.get(mapping.full_steps(path))
            return mapping.scaled(name, as_amount(value, 0 if mapping.feed.decimals else places))
        return as_labels(value) if name == "conditions" else as_label(value)

    def _find(self, path: FieldPath, item: Any) -> Any:
        return find(self._origins[path.origin] if path.origin else item, path.steps)

    def _passes(self, conditions: Sequence[Condition], item: Any) -> bool:
        """A field that is absent is a fault, or a wrong path would pass for a quiet feed."""
        fault = None
        for path, values, is_optional in conditions:
            value = self._find(path, item)
            if value is None or (value is ABSENT and (is_optional or values is None)):
                return False
            if value is ABSENT:
                fault = self._absence("`where`", path, item, may_be_optional=True)
            elif values is not None:
                try:
                    if as_label(value) not in values:
                        return False
                except ValueError as error:
                    fault = f"`{path}`, which `where` names, {error}"
        if fault:
            raise ValueError(fault)
        return True

    def _absence(self, purpose: str, path: FieldPath, item: Any, may_be_optional: bool) -> str:
        message = self._origins[MESSAGE]
        reason = _no_field(purpose, path, message if path.origin else item)
        if item is not message and find(message, path.steps) is not ABSENT:
            return f'{reason}. For the message\'s own field, write "{MESSAGE}.{path}"'
        return f'{reason}. If it may be absent, write "{path}?"' if may_be_optional else reason


def _as_text(key: bytes) -> str | bytes:
    """Replacing what is not UTF-8 could make two keys one."""
    try:
        return key.decode()
    except UnicodeError:
        return key


def _no_field(purpose: str, path: FieldPath, value: Any) -> str:
    steps = path.steps
    while (nearest := find(value, steps)) is ABSENT:
        steps = steps[:-1]
    place = f"`{path._replace(steps=steps)}`" if steps else "it"
    if not isinstance(nearest, Mapping):
        return f"there is no field `{path}` for {purpose}: {place} is {shown(nearest)}"
    names = ", ".join(str(name)[:24] for name in islice(nearest, _NAMES_SHOWN))
    more = " and more" if len(nearest) > _NAMES_SHOWN else ""
    return f"there is no field `{path}` for {purpose}: {place} has {names or 'none'}{more}"
