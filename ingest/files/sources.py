"""From paths to lines of text: folders, archives, compression, encodings and line endings."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import polars as pl

from tickspill.core.errors import UsageError
from tickspill.ingest.files.options import EmptyArchiveError, ReadOptions, UnreadableFileError
from tickspill.storage.db.store import STORE_FILE

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

# What comes with data in a folder or archive, and is passed over there.
_COMPANION = re.compile(
    r"^(readme|licen[cs]e|thumbs\.db|desktop\.ini|~\$)"
    r"|\.(md|rst|pdf|html?|checksum|md5|sha\d*|crc|py|r|ipynb|toml|ya?ml|sh|png)$"
    r"|^_success$|^(manifest|metadata|condition|symbology)\.json$|^symbology\.csv$"
    r"|^\d{8}_(quote|openinterest)\.zip$|_orderbook_\d+\.csv",
    re.IGNORECASE,
)
# File names that are a symbol and nothing else: Stooq's, Binance's, and such as KO.csv.
_SYMBOL_NAMES = (
    r"([a-z0-9-]+)(?:_us_d|\.us)\.(?:csv|txt)",
    r"([A-Z0-9_]+)-[0-9]+(?:[smhdw]|mo)-[0-9]{4}-[0-9]{2}",
    r"(?![0-9-]+\.[A-Za-z]{3})"  # not a year or a date
    r"(\^?[A-Z0-9]{1,10}(?:[.=-][A-Z]{1,4})??)\.(?i:csv|tsv|txt|parquet|jsonl?)",
)
# The parts of a file's name that are no symbol: sizes of bars, dates, and words.
_DESCRIPTION = re.compile(
    r"\b([MHDW]\d\d?|\d{1,4} ?(?i:[MHD]|MINS?|HOURS?|DAYS?)|(\d\d\.)*(19|20)\d\d( ?\d\d)*"
    r"|DAILY|HOURLY|MINUTE|INTRADAY|EOD|OHLCV?|TICKS?|TRADES?|BARS?|PRICES?|DATA?|HIST(ORY|ORICAL)?"
    r"|STOCKS?|ALL|PART|EXPORT|ASCII|BID|ASK|UTC|CSV|TXT|ZIP|GZ|\w*[a-z]\w*)\b|, [0-9]+"
)
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, zstd.ZstdError)


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
}
HEAD_BYTES = 128 << 10
MAX_LINE_BYTES = 64 << 20
_MAX_LINES = 600_000
# Stands for bytes that the encoding does not allow. Harmless in a column that is not used.
UNDECODABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = (
    (0, b"DBN", "Databento's binary encoding: convert it to CSV or JSON with their client"),
    (0, b"\xd0\xcf\x11\xe0", "a spreadsheet workbook: save the sheet as CSV"),
    (0, b"7z\xbc\xaf", "a 7z archive: unpack it first"),
    (0, b"Rar!", "a RAR archive: unpack it first"),
    (0, b"\x04\x22\x4d\x18", "an LZ4 archive: unpack it first"),
    (0, b"PK\x03\x04", "an archive within an archive: unpack it first"),
    (0, b"PAR1", "a Parquet file within an archive: unpack it first"),
    (0, b"ARROW1", "an Arrow file: save it as Parquet or CSV"),
    (257, b"ustar", "a tar archive: unpack it first"),
)


@dataclass
class Source:
    """One file, or one member of a zip archive. It can be read any number of times."""

    path: Path
    member: str | None = None
    start: int = 0  # where the member lies in the archive
    size: int = 0  # bytes on disk
    position: int = 0  # how many of them the latest reading has passed
    compressed: bool = False
    _verified: bool = False

    @property
    def name(self) -> str:
        return str(self.path) if self.member is None else f"{self.path}:{self.member}"

    @property
    def file_names(self) -> list[str]:
        """The names that may carry a symbol or a date, the innermost first."""
        return [PurePosixPath(name).name for name in (self.member, self.path.name) if name]

    def named_symbol(self) -> str | None:
        """The symbol, where the file's name is just that."""
        matches = (re.match(pattern, self.file_names[0]) for pattern in _SYMBOL_NAMES)
        return next((found[1].upper() for found in matches if found), None)

    def guessed_symbol(self) -> str | None:
        """The one part in capitals that a name such as `EURUSD_M15.csv` has beside descriptions."""
        name = self.file_names[0]
        words = re.sub("[_-]", " ", name)
        rest = _DESCRIPTION.sub(lambda found: " " * len(found[0]), words)
        found = re.fullmatch(r"[ .,]*(\^?[A-Z0-9]+(?:[ .=][A-Z]+)?)[ .,]*", rest)
        return name[slice(*found.span(1))] if found and not found[1].isdecimal() else None

    def head(self, size: int) -> bytes:
        with self._open() as (stream, _):
            return stream.read(size)

    def pieces(self, size: int) -> Iterator[bytes]:
        """The content, in pieces of `size` bytes. Nothing comes from a damaged archive."""
        with self._open() as (stream, disk):
            while piece := stream.read(size):
                if len(piece) == size:
                    self.verify()
                self.position = min(max(disk.tell() - self.start, 0), self.size)
                yield piece

    def verify(self) -> None:
        """Read an archive to its checksum. Before that, damage can pass for other digits."""
        if self.compressed and not self._verified:
            with self._open() as (stream, _):
                while stream.read(1 << 20):
                    pass
            self._verified = True

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        with _explained(), ExitStack() as stack:
            disk = stack.enter_context(self.path.open("rb"))
            stream: Any = disk
            if self.member is not None:
                archive = stack.enter_context(zipfile.ZipFile(disk))
                stream = stack.enter_context(archive.open(self.member))
            magic = stream.peek(8)
            for prefix, decompress in _DECOMPRESSORS.items():
                if magic.startswith(prefix):
                    stream = stack.enter_context(decompress(stream))
            self.compressed = stream is not disk
            yield stream, disk


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, OSError, UnicodeDecodeError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise UnreadableFileError(f"cannot be read: {error.strerror}") from error
        raise UnreadableFileError(
            f"the archive is damaged or cut short ({error}): download or copy it again"
        ) from error
    except RuntimeError as error:  # how zipfile reports a password or an unknown method
        raise UnreadableFileError(f"cannot be unpacked ({error}): unpack it first") from error


def find_files(paths: Iterable[Path | str]) -> tuple[list[Path], list[Path]]:
    """The files to read, in order, and the files in folders that were passed over."""
    files: list[Path] = []
    companions: list[Path] = []
    for path in map(Path, paths):
        if os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, this never raises
            found = list(_walk(path, ()))
            companions += [file for file in found if _COMPANION.search(file.name)]
            found = [file for file in found if not _COMPANION.search(file.name)]
            if not found:
                raise UsageError(f"{path} holds no data files")
            files += found
        elif os.path.isfile(path):  # noqa: PTH113
            files.append(path)
        elif os.path.exists(path):  # noqa: PTH110
            raise UsageError(f"{path} is a pipe or a device: save its content to a file first")
        else:
            raise UsageError(f"{path}: no such file or folder")
    return files, companions


def _walk(folder: Path, parents: tuple[Path, ...]) -> Iterator[Path]:
    if folder.resolve() in parents:  # a link back to a folder above
        return
    try:
        if parents and (folder / STORE_FILE).exists():  # our own data directory
            return
        entries = sorted(entry for entry in folder.iterdir() if not _is_hidden(entry.name))
        for entry in entries:
            if entry.is_dir():
                yield from _walk(entry, (*parents, folder.resolve()))
            elif entry.is_file() or not entry.exists():  # a broken link fails when it is read
                yield entry
    except OSError as error:
        raise UsageError(f"cannot list {folder}: {error.strerror}") from error


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def sources_in(path: Path) -> list[Source]:
    """The file itself, or each data file in a zip archive."""
    with _explained(), path.open("rb") as disk:
        if disk.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
            return [Source(path, size=path.stat().st_size)]
        with zipfile.ZipFile(disk) as archive:
            members = archive.infolist()
    if {"[Content_Types].xml", "content.xml"} & {member.filename for member in members}:
        raise UnreadableFileError("this is a spreadsheet workbook: save the sheet as CSV")
    sources = [
        Source(path, member.filename, member.header_offset, member.compress_size)
        for member in sorted(members, key=lambda member: member.filename)
        if (parts := PurePosixPath(member.filename).parts)
        and not (member.is_dir() or any(map(_is_hidden, parts)) or _COMPANION.search(parts[-1]))
    ]
    if not sources:
        raise UnreadableFileError("the archive holds no data files")
    if len({source.member for source in sources}) < len(sources):
        raise UnreadableFileError("the archive holds two files of one name: unpack it first")
    return sources


@dataclass(frozen=True)
class Block:
    data: bytes
    first_line: int

    @cached_property
    def height(self) -> int:
        return self.count("\n")

    def count(self, character: str) -> int:
        # Several times as fast as `bytes.count`, and other threads can run meanwhile.
        codes, step = np.frombuffer(self.data, np.uint8), 1 << 18
        parts = (codes[start : start + step] for start in range(0, len(codes), step))
        return sum(int(np.count_nonzero(part == ord(character))) for part in parts)

    def halved(self) -> Iterator["Block"]:
        """Memory grows with the number of lines, so split a block that has very many."""
        cut = self.data.rfind(b"\n", 0, len(self.data) // 2) + 1 or self.data.find(b"\n") + 1
        if self.height <= _MAX_LINES:
            yield self
        else:
            first = Block(self.data[:cut], self.first_line)
            yield from first.halved()
            yield from Block(self.data[cut:], self.first_line + first.height).halved()

    def line_numbers(self) -> pl.Series:
        end = self.first_line + self.height
        return pl.int_range(self.first_line, end, dtype=pl.Int64, eager=True).alias("line")


class Text:
    """A source that holds text."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source = source
        self._chunk_bytes = options.chunk_bytes
        start = source.head(HEAD_BYTES)
        if source.compressed and not start:
            raise EmptyArchiveError
        for offset, magic, what in _BINARY:
            if start.startswith(magic, offset):
                raise UnreadableFileError(f"this is {what}")
        self._is_small = len(start) < HEAD_BYTES
        self.encoding = _encoding(start, options.encoding)
        self.states_encoding = start.startswith(tuple(mark for mark, _ in _MARKS))
        text = b"".join(_line_feeds(_utf8([start], self.encoding))).decode()
        if text.count("\0") > max(len(text) // 50, 2) and "\0" in text[:1000]:
            raise UnreadableFileError("this is binary data, and neither text nor Parquet")
        lines = text.split("\n")
        # The first lines, whole unless the very first is longer than the sample.
        self.head = lines[:-1] if len(start) == HEAD_BYTES and len(lines) > 1 else lines

    def blocks(self, *, shrink: int = 1) -> Iterator[Block]:
        """`shrink` asks for smaller blocks, where each line becomes Python objects."""
        size, line, rest = max(self._chunk_bytes // shrink, 1), 1, b""
        pieces = _line_feeds(_utf8(self.source.pieces(size), self.encoding))
        if self._is_small and size >= HEAD_BYTES:  # one block, even if its last line has no end
            pieces = iter([b"".join(pieces).rstrip(b"\x1a").removesuffix(b"\n") + b"\n"])
        for piece in pieces:
            end = piece.rfind(b"\n") + 1
            if end:
                block = Block(rest + memoryview(piece)[:end], line)
                line, rest = line + block.height, piece[end:]
                del piece
                yield from block.halved()
            elif len(rest := rest + piece) > MAX_LINE_BYTES:
                raise UnreadableFileError(
                    f"line {line} is longer than {MAX_LINE_BYTES >> 20} MB: write one row a line"
                )
        if rest.strip(b"\x1a"):  # DOS programs end a file with this byte
            yield Block(rest.rstrip(b"\x1a") + b"\n", line)


def _encoding(start: bytes, given: str | None) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    name = codecs.lookup(given or "utf-8").name
    if name in ("utf-8", "utf-16") and abs(even - odd) > len(start[:400]) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return {"utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def _utf8(pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    for piece in pieces:
        if encoding == "utf-8" and piece.isascii() and not decoder.getstate()[0]:
            yield piece
        else:
            # Files that were joined carry byte-order marks in the middle too.
            yield decoder.decode(piece).replace("\ufeff", "").encode(errors="replace")
    yield decoder.decode(b"", final=True).encode(errors="replace")


def _line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in filter(None, pieces):
        if after_return:
            piece = piece.removeprefix(b"\n")
        after_return = piece.endswith(b"\r")
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece
