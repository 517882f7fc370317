"""JSON messages, by columns and one by one."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
import polars as pl

from tickspill.core.arrays import Bools, Ints
from tickspill.ingest.decoders import conversions
from tickspill.ingest.decoders.custom.base import Places
from tickspill.ingest.decoders.custom.decimals import decode_each, decode_short
from tickspill.ingest.decoders.custom.json import scanner
from tickspill.ingest.decoders.custom.mapping import Steps, Tree
from tickspill.ingest.decoders.fields import Fields
from tickspill.ingest.decoders.messages import UNREADABLE, json_values, reason_for
from tickspill.ingest.decoders.payloads import Payloads
from tickspill.ingest.decoders.scanner import INTEGER, MISSING, NUMERAL, TEXT, Bytes, Spans
from tickspill.ingest.decoders.times import decode_time_column

# Without the hook, a number too large for a float would cost the whole message.
_parse = msgspec.json.Decoder(float_hook=float).decode
_LABELS = TEXT, NUMERAL, INTEGER, scanner.WORD
_ONLY = ""  # the name of a column's one field


class JsonMessages:
    def __init__(
        self, bodies: Payloads, tree: Tree, decimal_places: Mapping[Steps, int], zone: str
    ) -> None:
        self.decimal_places = decimal_places
        self._bodies, self._tree, self._zone = bodies, tree, zone

    @cached_property
    def _scanned(self) -> tuple[Places, Bytes, Spans]:
        return scanner.scan(self._bodies, self._tree)

    @property
    def places(self) -> Places:
        return self._scanned[0]

    def column(self, steps: Steps, rows: Ints) -> "_Column":
        (places, kinds, spans), node = self._scanned, self._tree.numbers[steps]
        if len(rows) == len(places.messages):  # all of them, so nothing need be copied
            return _Column(self._whole, kinds[node], spans[node], self._zone)
        bodies = self._bodies.take(places.messages[rows])
        return _Column(bodies, kinds[node][rows], spans[node].take(rows, axis=0), self._zone)

    @cached_property
    def _whole(self) -> Payloads:
        return self._bodies.take(self.places.messages)

    def values(self, message: int) -> Sequence[Any]:
        try:
            values = json_values(self._bodies[message] or b"")
        except UNREADABLE as error:
            raise ValueError(reason_for(error)) from None
        return list(map(_value, values))


def _value(text: bytes | msgspec.Raw) -> Any:
    """One bad line must not cost the others, so its fault takes its place."""
    try:
        return _parse(text)
    except UNREADABLE as error:
        return ValueError(reason_for(error))


class _Column(Fields):
    """Each row counts as a message here, so that what is given up is the row."""

    def __init__(self, bodies: Payloads, kinds: Bytes, spans: Spans, zone: str) -> None:
        self._is_present: Bools = kinds != scanner.ABSENT
        places = np.broadcast_to(np.arange(len(kinds)), (2, len(kinds)))
        scanned = places, (kinds * self._is_present)[None], spans[None]
        super().__init__(bodies, [_ONLY], zone, scanned)

    @property
    def sure(self) -> Bools:
        return self._is_read

    def is_present(self) -> Bools:
        return self._is_present

    def has_value(self) -> Bools:
        return ~self._are(_ONLY, [MISSING])

    def is_in(self, labels: Sequence[str]) -> Bools:
        """By the bytes, which saves making a string of each."""
        wanted, (starts, ends) = self._accept(_ONLY, *_LABELS), self._spans[_ONLY].T
        found = np.zeros(len(self), np.bool_)
        for word in map(str.encode, labels):
            rows = np.flatnonzero(wanted & (ends - starts == len(word)))
            for place, letter in enumerate(word):
                rows = rows[self._data[self._starts[rows] + starts[rows] + place] == letter]
            found[rows] = True
        return found

    def as_label(self) -> pl.Series:
        return self._column(_ONLY, *_LABELS)

    def as_labels(self) -> pl.Series:
        return self.labels(_ONLY)

    def as_integer(self) -> pl.Series:
        wanted = self._accept(_ONLY, INTEGER)
        numbers = conversions.to_integers(self._data, self._starts, wanted, self._spans[_ONLY])
        self._give_up(wanted & (numbers < 0))
        return pl.Series(numbers).replace(-1, None) if (numbers < 0).any() else pl.Series(numbers)

    def as_number(self) -> pl.Series:
        if not self._are(_ONLY, [scanner.WORD]).any():
            return self.number(_ONLY)
        # The scanner counts a negative whole number, such as an exponent, as a word.
        texts = self._column(_ONLY, INTEGER, scanner.WORD)
        numbers = texts.cast(pl.Float64, strict=False)
        self._give_up((numbers.is_null() & texts.is_not_null()).to_numpy())
        return numbers

    def as_time(self) -> pl.Series:
        if not self._are(_ONLY, [INTEGER]).all():
            return self.time(_ONLY)
        return decode_time_column(self.as_integer(), self._zone)

    def as_decimal(self, places: pl.Series) -> pl.Series | None:
        if not (texts := self._are(_ONLY, [TEXT, NUMERAL])).any():
            return None
        stated = places.fill_null(-1).to_numpy(writable=True)
        amounts = decode_short(self._data, self._starts, texts, self._spans[_ONLY], stated)
        if (left := texts & np.isnan(amounts)).any():
            amounts[left] = decode_each(self._text(_ONLY, left), places.filter(left)).to_numpy()
        return pl.Series(amounts, nan_to_null=True)
