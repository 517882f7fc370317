"""The files that some paths name, each ready to be read."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from tickspill.core.errors import UsageError
from tickspill.core.text import first_few
from tickspill.ingest.files.chunks import Chunk, Notes
from tickspill.ingest.files.options import EmptyArchiveError, ReadOptions, UnreadableFileError
from tickspill.ingest.files.sources import Source, find_files, sources_in

Reader = Callable[[Source, ReadOptions, Notes], Iterator[Chunk]]


@dataclass(frozen=True)
class DataFile:
    source: Source
    reader: Reader
    options: ReadOptions
    fault: UnreadableFileError | None = None
    selects: bool = False  # --symbol picks one of several symbols, and renames none

    def chunks(self) -> Iterator[Chunk]:
        """Read the file lazily. A fault of the whole file raises an error that names it."""
        try:
            if self.fault is not None:
                raise self.fault
            for chunk in self._with_notes():
                yield self._with_symbol(chunk) if self.options.symbol else chunk
        except EmptyArchiveError:
            return
        except UnreadableFileError as error:
            raise UnreadableFileError(f"{self.source.name}: {error}") from error

    def _with_notes(self) -> Iterator[Chunk]:
        notes, empty = Notes(), None
        for chunk in self.reader(self.source, self.options, notes):
            empty = chunk.without_rows()
            yield replace(chunk, warnings=notes.take_warnings(), notes=notes)
        notes.warn_of_tallies()
        # Warnings that needed the whole file are delivered in a last chunk without rows.
        if empty is not None and (warnings := notes.take_warnings()):
            yield replace(empty, warnings=warnings, notes=notes)

    def _with_symbol(self, chunk: Chunk) -> Chunk:
        symbol, amendments = self.options.symbol, chunk.amendments
        if not self.selects:
            if amendments is not None:
                amendments = amendments.with_columns(symbol=pl.lit(symbol))
            frame = chunk.frame.with_columns(symbol=pl.lit(symbol))
            return replace(chunk, frame=frame, amendments=amendments)
        wanted = chunk.frame["symbol"] == symbol
        return replace(
            chunk,
            frame=chunk.frame.filter(wanted),
            lines=chunk.lines.filter(wanted),
            skipped=chunk.skipped + int((~wanted).sum()),
            amendments=None if amendments is None else amendments.filter(symbol=symbol),
        )


@dataclass(frozen=True)
class Selection:
    files: list[DataFile]
    passed_over: list[Path]  # what lies in the folders and is known to be no data


def select_files(paths: Iterable[Path | str], options: ReadOptions, reader: Reader) -> Selection:
    found, companions = find_files(paths)
    files = []
    for path in found:
        try:
            files += [DataFile(source, reader, options) for source in sources_in(path)]
        except UnreadableFileError as error:
            files.append(DataFile(Source(path), reader, options, error))
    if options.symbol is not None and len(named := _named_symbols(files, options.symbol)) > 1:
        # Renaming them all would merge different securities permanently.
        if options.symbol not in named:
            listed = first_few(sorted(named), 8)
            raise UsageError(
                f"the files name {len(named):,} symbols ({listed}), and --symbol "
                f"{options.symbol} is none of them: leave it out, or name one to read only that"
            )
        files = [replace(file, selects=True) for file in files]
    return Selection(files, companions)


def _named_symbols(files: Iterable[DataFile], wanted: str) -> set[str]:
    symbols: set[str] = set()
    guesses: set[str] = set()
    for file in files:
        given = file.options
        # The symbol's calendar may be what makes a time readable.
        calendar = given.calendar or given.known_calendars.get(given.symbol or "")
        options = replace(given, symbol=None, calendar=calendar, chunk_bytes=4 << 20)
        # Such a file names no symbol, or has a fault that the real reading will report.
        with suppress(UnreadableFileError):
            for chunk in replace(file, options=options).chunks():
                (guesses if chunk.is_guessed else symbols).update(chunk.frame["symbol"].unique())
                if chunk.one_symbol:
                    break
    # JAN_2024.csv and FEB_2024.csv name no symbols, unless --symbol says that JAN is one.
    return symbols | guesses if wanted in guesses else symbols
