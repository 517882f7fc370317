"""JSON text, one value a line or one array of them, and a table made of its rows."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import msgspec
import polars as pl

from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.sources import MAX_LINE_BYTES, Text
from tickspill.ingest.files.tables.base import Batch, Table, rejections

Lines = list[tuple[int, bytes]]

_START = re.compile(r'\s*(\d[\d.]+:? +(?=[{[]))?(\{\s*("|$)|\[\s*([{[]|$))')
_RECEIVED_AT = re.compile(rb"^\d[\d.]+:? +(?=[{[])")  # recorders put their own clock first
_NOT_DATA = (b"#", b"//", b"```")
_SAMPLE_LINES = 200
_decode = msgspec.json.Decoder(float_hook=str).decode  # as text, a time keeps all its digits


class JsonLines:
    """The values of a file. Those of one array are numbered from 1, in place of lines."""

    @staticmethod
    def recognises(text: Text) -> bool:
        first = [line for line in text.head[:50] if line.strip()][:5]
        return any(_START.match(line) or _is_row(_parse(line.encode())) for line in first)

    def __init__(self, text: Text) -> None:
        self.source = text.source
        self._text = text
        head = list(islice(chain.from_iterable(self._lines(shrink=64)), _SAMPLE_LINES))
        first = head[0][1] if head else b""
        is_array = first.startswith(b"[") and (
            _parse(first) is None or (len(head) == 1 and not _is_row(_parse(first)))
        )
        self._items = self._read_array() if is_array else None
        lines = (self._items or head)[:_SAMPLE_LINES]
        self.sample = [value for _, line in lines if (value := _parse(line)) is not None]
        if not self.sample:
            raise UnreadableFileError("its lines are not JSON values: write one object a line")

    def batches(self) -> Iterator[Lines]:
        if self._items is not None:
            for start in range(0, len(self._items), 50_000):
                yield self._items[start : start + 50_000]
            return
        yield from self._lines(shrink=4)

    def _lines(self, shrink: int) -> Iterator[Lines]:
        for block in self._text.blocks(shrink=shrink):
            yield _data_lines(block.data.split(b"\n"), block.first_line)

    def _read_array(self) -> Lines | None:
        document = bytearray()
        for block in self._text.blocks():
            if len(document := document + block.data) > MAX_LINE_BYTES:
                raise UnreadableFileError(
                    f"it is a JSON array of over {MAX_LINE_BYTES >> 20} MB: write one object a line"
                )
        try:
            items = msgspec.json.decode(document, type=list[msgspec.Raw])
        except (msgspec.DecodeError, RecursionError):
            return None
        return [(number, bytes(item)) for number, item in enumerate(items, 1)]


def _data_lines(lines: list[bytes], first: int) -> Lines:
    return [
        (number, _RECEIVED_AT.sub(b"", text) if text[:1].isdigit() else text.removesuffix(b","))
        for number, line in enumerate(lines, first)
        if (text := line.strip()) and not text.startswith(_NOT_DATA)
    ]


def _parse(line: bytes) -> Any:
    try:
        return _decode(line)
    except (msgspec.DecodeError, RecursionError):
        return None


class JsonTable(Table):
    """Rows that are objects, with a column `a.b` for a nested key, or rows that are arrays."""

    def __init__(self, lines: JsonLines) -> None:
        self.source = lines.source
        self._lines = lines
        rows = [row for value in lines.sample for row in _rows(value)]
        objects, arrays = (
            [row for row in rows if isinstance(row, dict)],
            list(filter(_is_row, rows)),
        )
        self._has_arrays = len(arrays) > len(objects)
        if self._has_arrays:
            width = Counter(map(len, arrays)).most_common(1)[0][0]
            is_header = all(isinstance(c, str) and not re.match(r"\W?\d", c) for c in arrays[0])
            self.names = arrays[0] if is_header and len(arrays[0]) == width else [""] * width
        else:
            self.names = list(dict.fromkeys(key for row in objects for key in row))
            self._inner = {
                f"{key}.{inner}": (key, inner)
                for row in objects
                for key, value in row.items()
                for inner in (value if isinstance(value, dict) else ())
                if f"{key}.{inner}" not in self.names
            }
            self.names += self._inner
        rows = [row for row in rows if self._fits(row) and row != self.names]
        columns = [self._column(rows, at) for at in range(len(self.names))]
        self.sample = [[cell or "" for cell in row] for row in zip(*columns, strict=True)]

    def batches(self, columns: Mapping[str, int], floats: Collection[str] = ()) -> Iterator[Batch]:
        kind = f"array of {len(self.names)} values" if self._has_arrays else "object"
        for lines in self._lines.batches():
            rows, numbers, rejected = [], [], []
            for number, line in lines:
                for row in _rows(_parse(line)):
                    if not self._fits(row):
                        rejected.append((number, f"not a valid JSON {kind}"))
                    elif row != self.names:
                        rows.append(row)
                        numbers.append(number)
            cells = [
                pl.Series(name, self._column(rows, at), pl.String) for name, at in columns.items()
            ]
            frame = pl.DataFrame([pl.Series("line", numbers, pl.Int64), *cells])
            yield Batch(frame, rejections(rejected))

    def _fits(self, row: Any) -> bool:
        if self._has_arrays:
            return isinstance(row, list) and len(row) == len(self.names)
        return isinstance(row, dict)

    def _column(self, rows: list[Any], at: int) -> list[str | None]:
        name = self.names[at]
        if not self._has_arrays and name in self._inner:
            key, name = self._inner[name]
            rows = [row[key] if isinstance(row.get(key), dict) else {} for row in rows]
        return [_cell(row[at] if self._has_arrays else row.get(name)) for row in rows]


def _is_row(value: Any) -> bool:
    """Whether a value is an array of cells, and not of rows."""
    return isinstance(value, list) and len(value) > 1 and not isinstance(value[0], list | dict)


def _rows(value: Any) -> list[Any]:
    return value if isinstance(value, list) and not _is_row(value) else [value]


def _cell(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list) and all(isinstance(item, str | int) for item in value):
        return ",".join(map(str, value))
    return "{...}" if isinstance(value, list | dict) else str(value)
