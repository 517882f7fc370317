"""From files to the store, a chunk at a time. The next chunk is read while one is stored."""

import io
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import polars as pl

from tickspill.core.text import printable
from tickspill.ingest.files.chunks import Chunk
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.selection import DataFile
from tickspill.ingest.validation import split_valid, symbol_limit_rule
from tickspill.storage.change_log import spans_of
from tickspill.storage.db.store import StoreAccess
from tickspill.storage.imports.contradictions import worth_comparing
from tickspill.storage.imports.log import DRY_RUN, begin_import
from tickspill.storage.imports.storing import Source, store_bar_chunk, store_trade_chunk
from tickspill.storage.trades.imports import LABELS, TERMS, DoubledVolumeError


@dataclass(frozen=True)
class Step:
    """One chunk and what became of it, or the `failure` that ended a file."""

    file: DataFile
    chunk: Chunk | None = None
    failure: str | None = None
    position: int = 0  # bytes of the file that were read by then
    symbols: frozenset[str] = frozenset()
    doubted: frozenset[str] = frozenset()  # those whose prices to compare with the stored
    spans: pl.DataFrame | None = None  # this and the next are None for bars
    earlier: pl.DataFrame | None = None
    stored: int = 0
    duplicates: int = 0
    amended: int = 0  # trades that were cancelled, or bars that were replaced
    import_id: int | None = None  # None in a dry run


def import_files(
    store: StoreAccess, files: Iterable[DataFile], scratch_dir: Path, *, dry_run: bool = False
) -> Generator[Step]:
    """Each chunk is committed before it is yielded. A file that fails stops no other.

    A dry run rolls each chunk back instead, so there a chunk sees none of those before it.
    """
    files = list(files)
    names = [printable(file.source.name) for file in files]
    import_id = None if dry_run else store.call(begin_import, names)
    refused = None
    with closing(_read(files, scratch_dir)) as steps, ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, steps, None)
        while (step := coming.result()) is not None:
            coming = reader.submit(next, steps, None)
            if step.file is refused:
                continue
            try:
                yield replace(_write(store, step, import_id or DRY_RUN), import_id=import_id)
            except DoubledVolumeError as error:
                refused = step.file
                failure = f"{step.file.source.name}: {error}"
                yield Step(step.file, failure=failure, import_id=import_id)


def _read(files: Iterable[DataFile], scratch_dir: Path) -> Generator[Step]:
    known: set[str] = set()
    levels: dict[str, float] = {}
    for file in files:
        known = known or set(file.options.known_calendars)
        try:
            yield from _read_file(file, known, levels, scratch_dir)
        except UnreadableFileError as error:
            yield Step(file, failure=str(error))


def _read_file(
    file: DataFile, known: set[str], levels: dict[str, float], scratch_dir: Path
) -> Iterator[Step]:
    with TemporaryFile(dir=scratch_dir) as scratch:
        rows, seen = EarlierRows(scratch), set[str]()
        for chunk in file.chunks():
            symbols = frozenset(chunk.frame["symbol"].unique())
            if not symbols <= known:
                chunk = _within_symbol_limit(chunk, symbols, known)
                symbols = frozenset(chunk.frame["symbol"].unique())
            known |= symbols
            # At most once in a file, and only for symbols that were stored before the import.
            doubted = frozenset(file.options.known_calendars.keys() & (symbols - seen))
            if doubted:
                doubted = worth_comparing(
                    chunk.frame.filter(pl.col("symbol").is_in(doubted)), levels
                )
            seen |= symbols
            step = Step(
                file, chunk, position=file.source.position, symbols=symbols, doubted=doubted
            )
            if chunk.bar is None:
                spans = spans_of(chunk.frame)
                step = replace(step, spans=spans, earlier=rows.before(chunk.frame, spans))
            yield step


def _within_symbol_limit(chunk: Chunk, symbols: frozenset[str], known: set[str]) -> Chunk:
    if (rule := symbol_limit_rule(pl.Series(sorted(symbols)), known)) is None:
        return chunk
    good, bad = split_valid(chunk.frame.with_columns(line=chunk.lines), [rule])
    return replace(_rejecting(chunk, bad), frame=good.drop("line"), lines=good["line"])


def _write(store: StoreAccess, step: Step, import_id: int) -> Step:
    chunk = step.chunk
    if chunk is None or (chunk.frame.is_empty() and chunk.amendments is None):
        return step
    source = Source(import_id, chunk.calendar, step.doubted)
    if chunk.bar is not None:
        done = store.call(store_bar_chunk, source, chunk.frame, chunk.bar)
    else:
        assert step.spans is not None and step.earlier is not None
        trades = chunk.frame.with_columns(line=chunk.lines)
        done = store.call(
            store_trade_chunk, source, trades, step.spans, step.earlier, chunk.amendments
        )
    chunk = replace(chunk, warnings=(*chunk.warnings, *done.warnings))
    if done.refused is not None:
        chunk = _rejecting(chunk, done.refused)
    return replace(
        step, chunk=chunk, stored=done.stored, duplicates=done.duplicates, amended=done.amended
    )


def _rejecting(chunk: Chunk, bad: pl.DataFrame) -> Chunk:
    rejected = [chunk.rejected, bad.select("line", "reason")]
    return replace(chunk, rejected=pl.concat(rejected, how="vertical_relaxed").sort("line"))


@dataclass
class _Part:
    first: int
    last: int
    symbols: frozenset[str]
    rows: pl.DataFrame | None  # in memory until the next chunk has looked at it
    offset: int = 0
    size: int = 0


class EarlierRows:
    """Finds the rows of a file's earlier chunks that have the terms of a row in the next one.

    Only chunks that share a symbol and a stretch of time with it are read again. In a file that
    is sorted by either, that is the chunk before.
    """

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch = scratch
        self._parts: list[_Part] = []

    def before(self, trades: pl.DataFrame, spans: pl.DataFrame) -> pl.DataFrame:
        """Note a chunk, and return the `TERMS` and `LABELS` of its earlier equals."""
        nothing = trades.select(*TERMS, *LABELS).clear()
        if trades.is_empty():
            return nothing
        time = pl.col("time").cast(pl.Int64)
        first, last = spans.select(pl.min("first_time"), pl.max("last_time")).cast(pl.Int64).row(0)
        digests = trades.select(TERMS).hash_rows()
        labels = [label for label in LABELS if trades[label].count()]
        rows = trades.select(time, *labels, digest=digests)
        part = _Part(first, last, frozenset(spans["symbol"].unique()), rows)

        equals = [nothing]
        for other in self._parts:
            low, high = max(first, other.first), min(last, other.last)
            if low <= high and part.symbols & other.symbols:
                shared = time.is_between(low, high)
                ours = trades.select(*TERMS, digest=digests).filter(shared).unique("digest")
                theirs = self._read(other).filter(shared).with_columns(at="time").drop("time")
                equal = theirs.join(ours, on="digest").filter(pl.col("at") == time)
                equals.append(equal.drop("at", "digest"))
        if self._parts:
            self._write(self._parts[-1])
        self._parts.append(part)
        return pl.concat(equals, how="diagonal")

    def _write(self, part: _Part) -> None:
        assert part.rows is not None
        part.offset = self._scratch.seek(0, io.SEEK_END)
        part.rows.write_ipc_stream(self._scratch)
        part.rows, part.size = None, self._scratch.seek(0, io.SEEK_END) - part.offset

    def _read(self, part: _Part) -> pl.DataFrame:
        if part.rows is not None:
            return part.rows
        self._scratch.seek(part.offset)
        return pl.read_ipc_stream(self._scratch.read(part.size))
