"""A mapping applied to whole columns. A message that gives any doubt is left to `items.py`."""

from typing import NamedTuple

import numpy as np
import polars as pl

from tickspill.core.arrays import Bools, Ints
from tickspill.core.trades import SECOND, TIME
from tickspill.ingest.decoders.custom.base import Column, Messages
from tickspill.ingest.decoders.custom.binary.messages import stamp_column
from tickspill.ingest.decoders.custom.mapping import CANCELS, INSERTS, Condition, Formula, Mapping
from tickspill.ingest.decoders.custom.values import EPOCH_RANGES, SECONDS_RANGE
from tickspill.ingest.decoders.payloads import Stamps
from tickspill.ingest.decoders.times import decode_time_column
from tickspill.ingest.mapping_settings import KEY, TIMESTAMP, FieldPath


class ByColumns(NamedTuple):
    rows: pl.DataFrame  # some columns of `TRADE_SCHEMA`, with `message` and `item`
    is_read: Bools  # for each message
    skipped: int


def read_columns(mapping: Mapping, messages: Messages, stamps: Stamps, zone: str) -> ByColumns:
    return _Reader(mapping, messages, stamps, zone).read()


class _Reader:
    def __init__(self, mapping: Mapping, messages: Messages, stamps: Stamps, zone: str) -> None:
        self._mapping, self._messages, self._stamps, self._zone = mapping, messages, stamps, zone
        self._places = messages.places
        self._rows = np.flatnonzero(self._places.parents < 0)
        self._is_read = np.zeros(len(stamps.timestamps), np.bool_)
        self._is_read[self._places.messages] = True
        self._skipped = [self._rows[:0]]
        self._columns: list[tuple[Column, Ints]] = []

    def read(self) -> ByColumns:
        mapping, places = self._mapping, self._places
        self._filter(mapping.message_conditions)
        if mapping.items:
            is_kept = np.zeros(len(places.parents) + 1, np.bool_)
            is_kept[self._rows] = True
            self._give_up(~np.isin(self._rows, places.parents, kind="table"))
            self._rows = np.flatnonzero(is_kept[places.parents])
        if mapping.operation and len(self._rows):
            column = self._column(mapping.operation)
            self._give_up(column.is_present() & ~column.is_in(INSERTS))
        self._filter(mapping.item_conditions)
        names = mapping.sources if len(self._rows) else ()
        fields = {"trade_id" if name == "id" else name: self._field(name) for name in names}
        if (cancels := fields.pop("cancel", None)) is not None:
            self._give_up(_flags(cancels.str.to_lowercase().is_in(CANCELS)))
        for column, rows in self._columns:
            self._is_read[places.messages[rows[~column.sure]]] = False
        numbers = places.messages[self._rows]
        frame = pl.DataFrame({**fields, "message": numbers, "item": places.items[self._rows]})
        kept = self._is_read[numbers]
        skipped = int(self._is_read[places.messages[np.concatenate(self._skipped)]].sum())
        return ByColumns(frame if kept.all() else frame.filter(kept), self._is_read, skipped)

    def _give_up(self, rows: Bools) -> None:
        self._is_read[self._places.messages[self._rows[rows]]] = False

    def _column(self, path: FieldPath) -> Column:
        rows = self._rows
        column: Column
        if path.origin in (KEY, TIMESTAMP):
            column = stamp_column(self._stamps, path, self._places.messages[rows], self._zone)
        else:
            parents = self._places.parents[rows] if path.origin else None
            at = rows if parents is None else np.where(parents < 0, rows, parents)
            column = self._messages.column(self._mapping.full_steps(path), at)
        self._columns.append((column, rows))
        return column

    def _filter(self, conditions: list[Condition]) -> None:
        if not conditions or not len(self._rows):
            return
        passes, lacks = np.ones(len(self._rows), np.bool_), np.zeros(len(self._rows), np.bool_)
        for path, values, is_optional in conditions:
            column = self._column(path)
            meets = column.is_in(values) if values else column.has_value()
            if values and not is_optional:
                lacks |= (absent := ~column.is_present())
                meets = meets | absent
            passes &= meets
        self._give_up(passes & lacks)
        self._skipped.append(self._rows[~passes])
        self._rows = self._rows[passes]

    def _field(self, name: str) -> pl.Series:
        source = self._mapping.sources[name]
        formula = source.formulas.get(source.paths[0])
        if formula and not self._column(source.paths[0]).is_present().any():
            return self._computed(name, formula)
        if source.formulas:
            self._give_up(~self._column(source.paths[0]).is_present())
        path, column = self._choose(name)
        if name == "conditions":
            return column.as_labels()
        if name == "side":
            return self._sides(column.as_label())
        if name in ("id", "venue", "cancel"):
            return column.as_label()
        if name == "symbol":
            values = column.as_label()
        else:
            values = (
                self._time(path, column) if name == "time" else self._amount(name, path, column)
            )
        if values.has_nulls():
            self._give_up(_flags(values.is_null()))
        return values

    def _sides(self, words: pl.Series) -> pl.Series:
        words, sides = words.str.to_lowercase(), self._mapping.sides
        return words.replace_strict(sides, default=None, return_dtype=pl.Int8).cast(pl.Int8)

    def _computed(self, name: str, formula: Formula) -> pl.Series:
        """Only plain results are taken here. `items.py` deals with the rest."""
        mapping, result = self._mapping, self._evaluate(formula)
        if name in ("price", "size"):
            amounts = np.full(len(result), np.nan)
            if result.dtype == pl.Float64:
                amounts = mapping.scaled(name, result.to_numpy())
            self._give_up(~(amounts > 0))
            return pl.Series(amounts, nan_to_null=True)
        is_plain = result.dtype.is_integer() or result.dtype in (pl.String, pl.Boolean)
        if name == "time":
            is_plain = result.dtype in (pl.Int64, pl.String) and not mapping.feed.time_unit
        if not (is_plain and result.count()):
            result = pl.repeat(None, len(result), dtype=pl.Int64, eager=True)
        if name == "time":
            values = decode_time_column(result, self._zone)
        else:
            values = result.cast(pl.String).replace("", None)
        self._give_up(_flags(values.is_null()))
        return self._sides(values) if name == "side" else values

    def _evaluate(self, formula: Formula) -> pl.Series:
        expression, operands, present = formula.expression, [], []
        for operand, path in zip(expression.operands, formula.paths, strict=True):
            column = self._column(path)
            present.append(column.is_present())
            if not operand.is_number:
                operands.append(column.as_label())
            else:
                operands.append(column.as_number() if expression.is_amount else column.as_integer())
            if self._mapping.full_steps(path) in self._messages.decimal_places:
                self._give_up(column.has_value())
        if present:
            self._give_up(~np.any(present, axis=0))
        try:
            return expression.evaluate(operands, len(self._rows))
        except ValueError:
            return pl.repeat(None, len(self._rows), eager=True)

    def _choose(self, name: str) -> tuple[FieldPath, Column]:
        """The one of a field's paths that most rows use."""
        paths, is_optional, *_ = self._mapping.sources[name]
        columns = list(map(self._column, paths))
        filled = [column.has_value() for column in columns]
        best = int(np.argmax([np.count_nonzero(some) for some in filled]))
        for index, other in enumerate(filled):
            if index != best:
                self._give_up(other if index < best else other & ~filled[best])
        if not is_optional:
            self._give_up(~columns[best].is_present())
        return paths[best], columns[best]

    def _time(self, path: FieldPath, column: Column) -> pl.Series:
        if path.steps and (whole := self._column(path.then("seconds"))).has_value().any():
            seconds = whole.as_integer()
            nanos = self._column(path.then("nanos")).as_integer().fill_null(0)
            fits = seconds.is_between(*SECONDS_RANGE, "left") & nanos.is_between(0, SECOND, "left")
            self._give_up(~_flags(fits))
            return (seconds * SECOND + nanos).cast(TIME)
        if (unit := self._mapping.feed.time_unit) and path.origin != TIMESTAMP:
            low, high = map(float, EPOCH_RANGES[unit])
            self._give_up(~_flags(column.as_number().is_between(low, high, "left")))
        return column.as_time()

    def _amount(self, name: str, path: FieldPath, column: Column) -> pl.Series:
        mapping = self._mapping
        stated = self._messages.decimal_places.get(mapping.full_steps(path))
        places, amounts = 0 if mapping.feed.decimals else stated, None
        if path.steps and (scales := self._column(path.then("scale"))).has_value().any():
            amounts = self._column(path.then("value")).as_decimal(scales.as_integer())
        elif places is not None:
            amounts = column.as_decimal(pl.Series(np.full(len(self._rows), places)))
        if amounts is None:
            amounts = column.as_number()
        scaled = mapping.scaled(name, amounts.to_numpy())
        if name == "price":
            self._give_up(~(scaled > 0))
        return pl.Series(scaled, nan_to_null=True)


def _flags(values: pl.Series) -> Bools:
    return values.fill_null(False).to_numpy()
