"""Delimited text: its separator, its header, and its rows with their line numbers.

A block whose lines all have the header's width goes to Polars whole. In any other block the
regular lines still do, and only the rest are split one by one.
"""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse, islice

import polars as pl

from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.sources import Block, Text
from tickspill.ingest.files.tables.base import Batch, Table, plain_name, rejections
from tickspill.ingest.files.zone_names import without_hints

_MAX_LINES_IN_A_ROW = 50
_MAX_COLUMNS = 5000
_NUMERIC = "^[-.]?[0-9]"
SPACES = " "
# A cell between runs of white space. A date and the clock time after it may be one cell.
SPACED_CELL = r'"[^"]*"|\S+'
SPACED_STAMP = r"\d[\d./-]{5,9} \d\d?:\d\S*|" + SPACED_CELL

_SEPARATORS = (",", "\t", ";", "|", SPACES)
_TITLE_LINES = 40
_SAMPLE_ROWS = 200


class DelimitedTable(Table):
    def __init__(self, text: Text, options: ReadOptions, vocabulary: Collection[str]) -> None:
        self._text = text
        self._header = find_header(text.head, vocabulary, options.separator)
        self.source = text.source
        self.names, self.above = self._header.names, self._header.above
        self.sample = self._header.sample
        self.separator = self._header.separator
        if len(self.names) > _MAX_COLUMNS:
            raise UnreadableFileError(f"it has more than {_MAX_COLUMNS} columns")
        self._mark = "\t" if self.separator == SPACES else self._header.separator
        mark = f"\\x{ord(self._mark):02x}"
        cell = f'(?:"(?:[^"]|"")*"|[^"{mark}]*)'
        self._regular = f"^{cell}(?:{mark}{cell}){{{len(self.names) - 1}}}$"
        self._keys = [str(position) for position in range(len(self.names))]

    def batches(self, columns: Mapping[str, int], floats: Collection[str] = ()) -> Iterator[Batch]:
        typed = {str(columns[name]) for name in floats}
        for block in self._blocks():
            if self.separator == SPACES:
                block = self._with_tabs(block)
            batch = self._read_clean(block, typed) or self._read_carefully(block)
            chosen = {name: pl.col(str(position)) for name, position in columns.items()}
            yield Batch(batch.cells.select("line", **chosen), batch.rejected)

    def _blocks(self) -> Iterator[Block]:
        """The blocks below the header, none of which ends within a quoted cell."""
        held = None
        for block in self._text.blocks():
            if held is not None:
                block, held = Block(held.data + block.data, held.first_line), None
            if (above := self._header.line + 1 - block.first_line) > 0:
                if above >= block.height:
                    continue
                block = Block(block.data.split(b"\n", above)[-1], block.first_line + above)
            if b'"' in block.data and (cut := _open_quote(block.data)) is not None:
                whole = Block(block.data[:cut], block.first_line)
                block, held = whole, Block(block.data[cut:], whole.first_line + whole.height)
            if block.data:
                yield block
        if held is not None:
            yield held

    def _with_tabs(self, block: Block) -> Block:
        cells = _lines(block).str.extract_all(self._header.spaced_cell)
        return Block(_joined(cells.list.join("\t")), block.first_line)

    def _read_clean(self, block: Block, typed: Collection[str]) -> Batch | None:
        if b'"' in block.data:
            if not _lines(block).str.contains(self._regular).all():
                return None
        # Polars refuses a long row, so this total also proves that there is no short one.
        elif block.count(self._mark) != block.height * (len(self._keys) - 1):
            return None
        for floats in (typed, ()) if typed else ((),):
            try:
                cells = self._parse(block.data, floats)
            except pl.exceptions.PolarsError:
                continue
            if cells.height == block.height:
                return Batch(self._only_data(cells.with_columns(block.line_numbers())))
        return None

    def _parse(self, data: bytes, floats: Collection[str] = ()) -> pl.DataFrame:
        schema = {key: pl.Float64() if key in floats else pl.String() for key in self._keys}
        if data.startswith((b"x", b"(", b"\x1f")):  # Polars could take these for compressed data
            return self._parse(self._mark.encode() * (len(schema) - 1) + b"\n" + data, floats)[1:]
        return pl.read_csv(data, has_header=False, separator=self._mark, schema=schema)

    def _read_carefully(self, block: Block) -> Batch:
        lines = _lines(block)
        regular = lines.str.contains(self._regular) & (lines != "")
        odd = dict(zip((~regular).arg_true(), lines.filter(~regular), strict=True))
        rows, rejected = [], []
        for index in list(odd):
            if index not in odd or is_blank(odd[index]):
                continue
            number = block.first_line + index
            cells = self._take_row(odd, index)
            if cells and index < block.height - 1 and self._fewest_cells <= len(cells):
                cells += [""] * (len(self._keys) - len(cells))
            if cells is None:
                rejected.append((number, "a quotation mark is not closed, or has text after it"))
            elif len(cells) >= len(self._keys) and not any(cells[len(self._keys) :]):
                rows.append([*(cell or None for cell in cells[: len(self._keys)]), number])
            elif not self._is_header(cells, number):
                rejected.append((number, self._wrong_width(cells)))
        schema = pl.Schema({**dict.fromkeys(self._keys, pl.String()), "line": pl.Int64()})
        frame = pl.DataFrame(rows, schema, orient="row")
        if regular.any():
            parsed = self._parse(_joined(lines.filter(regular)))
            numbered = parsed.with_columns(block.line_numbers().filter(regular))
            frame = pl.concat([numbered, frame]).sort("line") if rows else numbered
        return Batch(self._only_data(frame), rejections(rejected))

    @cached_property
    def _fewest_cells(self) -> int:
        """Spreadsheets drop a row's last cells if they are empty. Numbers may have shifted."""
        full = [self.first_cells(at).str.contains(_NUMERIC).all() for at in range(len(self.names))]
        return max((at for at, is_full in enumerate(full, 1) if is_full), default=len(full))

    def _take_row(self, odd: dict[int, str], index: int) -> list[str] | None:
        """Split a row. One that goes on over the next odd lines takes them out of `odd`."""
        text = odd[index]
        for last in range(index, index + _MAX_LINES_IN_A_ROW):
            try:
                padded = re.sub(f'" +(?={re.escape(self._mark)}|$)', '"', text)
                reader = csv.reader(
                    [padded], delimiter=self._mark, skipinitialspace=True, strict=True
                )
                cells = [cell.strip() for cell in next(reader)]
            except csv.Error:
                if last + 1 not in odd:
                    break
                text += "\n" + odd[last + 1]
                continue
            if last > index and len(cells) != len(self._keys):
                break
            for taken in range(index + 1, last + 1):
                del odd[taken]
            return cells
        return None

    def _wrong_width(self, cells: list[str]) -> str:
        row = self._mark.join(cells)[:60]
        hint = ": quote cells that hold the separator" if len(cells) > len(self._keys) else ""
        return f"'{row}' has {len(cells)} cells where the file has {len(self._keys)}{hint}"

    def _only_data(self, cells: pl.DataFrame) -> pl.DataFrame:
        """Drop empty rows, and headers that recur because files were joined."""
        if any(not column.has_nulls() for column in cells if column.dtype == pl.Float64):
            return cells
        texts = [pl.col(key).cast(pl.String).fill_null("") for key in self._keys]
        # Every row of data has a cell that starts with a digit or a sign.
        wordy = cells.remove(pl.any_horizontal(text.str.contains(_NUMERIC) for text in texts[:50]))
        dropped = [
            number
            for *row, number in wordy.select(*texts, "line").rows()
            if is_blank("".join(row)) or self._is_header(row, number)
        ]
        return cells.filter(~pl.col("line").is_in(dropped)) if dropped else cells

    def _is_header(self, cells: list[str], number: int) -> bool:
        if len(cells) == 1:
            cells = split_line(cells[0], self._header.separator)
        ours, theirs = ([plain_name(name) for name in names] for names in (self.names, cells))
        if len(set(ours) & set(theirs) - {""}) < 2:
            return False
        if list(filter(None, ours)) != list(filter(None, theirs)):
            raise UnreadableFileError(
                f"line {number} starts a table with other columns: split the file there"
            )
        return True


def _lines(block: Block) -> pl.Series:
    return pl.Series([block.data[:-1].decode()]).str.split("\n").explode().fill_null("")


def _joined(lines: pl.Series) -> bytes:
    return f"{lines.str.join(chr(10)).item()}\n".encode()


def _open_quote(data: bytes) -> int | None:
    """Where the last row starts, if a quoted cell in it may go on in the next block."""
    end, start, quotes = len(data) - 1, None, 0
    for _ in range(_MAX_LINES_IN_A_ROW):
        begin = data.rfind(b"\n", 0, end) + 1
        if data.count(b'"', begin, end) % 2:
            start, quotes = begin, quotes + 1
        if begin == 0:
            break
        end = begin - 1
    if start is None or data.count(b'"') % 2 == 0:
        return None
    return start if quotes % 2 else None


@dataclass(frozen=True)
class Header:
    separator: str
    names: list[str]  # one for each cell of a row
    line: int  # the last above the rows; 0 where they start at once
    sample: list[list[str]]
    spaced_cell: str = SPACED_CELL
    above: Sequence[str] = ()  # the cells of the line above the names


def split_line(line: str, separator: str, spaced_cell: str = SPACED_CELL) -> list[str]:
    if separator == SPACES:
        return [cell.strip('"') for cell in re.findall(spaced_cell, line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def is_blank(line: str) -> bool:
    """Whether a line is empty but for separators, or is a comment or a code fence."""
    return not line.strip(' \t,;|"\u00a0') or line.lstrip().startswith(("# ", "##", "```"))


def find_header(lines: Sequence[str], vocabulary: Collection[str], given: str | None) -> Header:
    """The header is the line, under any titles, with the most column names that are known."""
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    if given is None and declared and declared[1] in _SEPARATORS:
        given = declared[1]
    separators = [given] if given else _SEPARATORS
    best, most = (0, ""), 0.0
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        for separator in separators:
            cells = split_line(line[:20_000], separator)
            # Over a wide table, codes such as 7203 may follow the name of the dates' column.
            has_codes = all(re.fullmatch("[0-9]{4,6}", c) for c in filter(_is_number, cells[:3]))
            is_row = any(map(_is_number, cells[: 1 if has_codes and len(cells) > 2 else 3]))
            known = 0.0 if is_row or len(cells) < 2 else len(_names(cells).intersection(vocabulary))
            if not known:
                continue
            # A title such as "Price and volume by date" is not as wide as the rows below it.
            below = [row for row in lines[number : number + 12] if not is_blank(row)]
            if below and abs(_usual_width(below, separator) - len(cells)) > 1:
                known /= 100
            if known > most:
                best, most = (number, separator), known
    number, separator = best
    rows = _first_rows(lines[number:])
    if number and (most >= 1 or separator != SPACES):
        above = split_line(lines[number - 2], separator) if number > 1 else []
        return replace(_with_names(lines[number - 1], number, separator, rows), above=above)
    return _without_known_names(lines, separators)


def _names(cells: Sequence[str]) -> set[str]:
    return {plain_name(name) for cell in cells for name in (cell, without_hints(cell))}


def _first_rows(lines: Sequence[str]) -> list[str]:
    return list(islice(filterfalse(is_blank, lines), _SAMPLE_ROWS))


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[\d.,:/ -]*\d", cell) is not None


def _usual_width(rows: Sequence[str], separator: str) -> int:
    return Counter(len(split_line(row, separator)) for row in rows).most_common(1)[0][0]


def _with_names(line: str, number: int, separator: str, rows: Sequence[str]) -> Header:
    names = split_line(line.lstrip("# ") if separator == SPACES else line, separator)
    spaced_cell = SPACED_CELL
    if (
        separator == SPACES
        and rows
        and len(split_line(rows[0], SPACES, SPACED_STAMP)) == len(names)
    ):
        spaced_cell = SPACED_STAMP
    sample = [split_line(row, separator, spaced_cell) for row in rows]
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else len(names)
    usual = [row for row in sample if len(row) == width]
    if width == len(names) + 1 and [row[0] for row in usual[:3]] == ["1", "2", "3"]:
        names = ["", *names]  # R gives its column of row numbers no name
    elif not any(names[width:]) and not any(any(row[len(names) :]) for row in usual):
        names = (names + [""] * width)[:width]  # only the header or the rows end in a separator
    return Header(separator, names, number, _of_width(sample, len(names)), spaced_cell)


def _without_known_names(lines: Sequence[str], separators: Sequence[str]) -> Header:
    rows = _first_rows(lines)
    if not rows:
        raise UnreadableFileError("the file is empty")
    # Commas and spaces come late, because they also occur within numbers and times.
    ranked = sorted(separators, key=lambda separator: (separator == SPACES, separator == ","))
    separator = next((mark for mark in ranked if _usual_width(rows[-20:], mark) > 1), ranked[0])
    width = _usual_width(rows, separator)
    names, above = [""] * width, 0
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        cells = split_line(line, separator)
        if not is_blank(line) and any(re.match(r"\W?\d", cell) for cell in cells):
            break
        if not is_blank(line):
            above = number
            if len(cells) == width and 2 * sum(map(bool, cells)) > width:
                names = cells
    sample = [split_line(row, separator) for row in _first_rows(lines[above:])]
    return Header(separator, names, above, _of_width(sample, width))


def _of_width(rows: list[list[str]], width: int) -> list[list[str]]:
    return [row for row in rows if len(row) == width]
