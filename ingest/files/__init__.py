"""Files of trades and of bars, read in chunks."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from tickspill.core.bars.size import check_bar
from tickspill.core.errors import UsageError
from tickspill.core.trades import DAY, MINUTE
from tickspill.ingest.files.bars.reader import FIELDS as BAR_FIELDS
from tickspill.ingest.files.bars.reader import read_bar_source
from tickspill.ingest.files.chunks import Chunk, Notes
from tickspill.ingest.files.options import NoSymbolError, ReadOptions, UnreadableFileError
from tickspill.ingest.files.selection import Reader, Selection, select_files
from tickspill.ingest.files.sources import Source
from tickspill.ingest.files.trades.reader import FIELDS as TRADE_FIELDS
from tickspill.ingest.files.trades.reader import FORMAT_NAMES, read_trade_source

__all__ = ["Chunk", "ReadOptions", "any_files", "bar_files", "read_trades", "trade_files"]
FIELDS = tuple(dict.fromkeys((*BAR_FIELDS, *TRADE_FIELDS)))
TRADES = "trades"
_PROBED_BYTES = 1 << 20
_SIZE_OF_A_TRADE = re.compile(".*(size|qty|quantity|shares)|amount|sz")
_IN_TRADES = {"volume": "size"}


def trade_files(paths: Iterable[Path | str], options: ReadOptions) -> Selection:
    _check_options(options, TRADE_FIELDS)
    return select_files(paths, options, read_trade_source)


def bar_files(paths: Iterable[Path | str], options: ReadOptions) -> Selection:
    _check_options(options, BAR_FIELDS)
    return select_files(paths, options, read_bar_source)


def _check_options(options: ReadOptions, fields: tuple[str, ...]) -> None:
    if options.format not in (None, *FORMAT_NAMES):
        choices = ", ".join(FORMAT_NAMES)
        raise UsageError(f"unknown format {options.format!r}: choose from {choices}")
    for name in options.columns:
        if name not in fields:
            raise UsageError(f"--columns: {name!r} is no field; choose from {', '.join(fields)}")


def read_trades(paths: Iterable[Path | str], options: ReadOptions) -> Iterator[Chunk]:
    """Every file's chunks in turn, up to the first file that cannot be read."""
    for file in trade_files(paths, options).files:
        yield from file.chunks()


def any_files(paths: Iterable[Path | str], options: ReadOptions, holds: str | None) -> Selection:
    """`holds` is "trades" or a bar size. With None, each file's first rows decide."""
    _check_options(options, FIELDS)
    try:
        holds = holds if holds in (None, TRADES) else check_bar(str(holds))
    except ValueError as error:
        raise UsageError(f'--holds takes "{TRADES}" or a bar size, and {error}') from None
    return select_files(paths, options, partial(_read, holds))


def _read(holds: str | None, source: Source, options: ReadOptions, notes: Notes) -> Iterator[Chunk]:
    if holds == TRADES or (holds is None and _holds_trades(source, options)):
        return read_trade_source(source, _for_trades(options), notes)
    return read_bar_source(source, replace(options, bar=holds), notes)


def _holds_trades(source: Source, options: ReadOptions) -> bool:
    """A table of `price` and `volume` could be either, and then its times tell."""
    has_trade_fields = options.columns.keys() - BAR_FIELDS or options.columns.get("size") == ""
    if options.format or options.sizes or has_trade_fields:
        return True
    if {"open", "close"} & options.columns.keys():
        return False
    try:
        trades = _first_chunk(read_trade_source, source, _for_trades(options))
    except UnreadableFileError as no_trades:
        try:
            read_bar_source(source, options, Notes())
        except UnreadableFileError as no_bars:
            if isinstance(no_trades, NoSymbolError):  # so its columns are those of trades
                raise no_trades from None
            if isinstance(no_bars, NoSymbolError) or str(no_bars) == str(no_trades):
                raise
            raise UnreadableFileError(f"as bars: {no_bars}. As trades: {no_trades}") from None
        return False
    has_trades = trades is not None and trades.frame.height > 0
    if trades and has_trades and not _could_be_bars(trades):
        return True
    try:
        bars = _first_chunk(read_bar_source, source, options)
    except UnreadableFileError:
        bars = None
    return bars is None and trades is not None and (has_trades or trades.rejected.height > 0)


def _could_be_bars(trades: Chunk) -> bool:
    """Whether a symbol has about one row a day, or else one at most on each whole minute."""
    is_size = _SIZE_OF_A_TRADE.fullmatch(trades.notes.names.get("size", ""))
    if is_size or trades.notes.facts.get("format") != "table":
        return False
    rows = trades.frame.select("symbol", pl.col("time").cast(pl.Int64))
    if (rows["time"] % MINUTE != 0).any():
        rows = rows.with_columns(pl.col("time") // DAY)
    # Allow for some repeated rows, which the reader of bars drops or rejects.
    return rows.n_unique() > 0.9 * trades.frame.unique().height


def _first_chunk(reader: Reader, source: Source, options: ReadOptions) -> Chunk | None:
    notes = Notes()
    chunk = next(reader(source, replace(options, chunk_bytes=_PROBED_BYTES), notes), None)
    return chunk and replace(chunk, notes=notes)


def _for_trades(options: ReadOptions) -> ReadOptions:
    columns = {_IN_TRADES.get(field, field): name for field, name in options.columns.items()}
    return replace(options, columns=columns)
