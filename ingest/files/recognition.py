"""Whether a file holds trades or bars, and bars of what size, for a user who has not said."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from tickspill.core.bars.size import DAILY, bar_of, check_bar
from tickspill.core.errors import UsageError
from tickspill.core.trades import DAY, HOUR, MINUTE
from tickspill.ingest.files import check_fields, check_format
from tickspill.ingest.files.bars.intraday import WrongSizeError, gaps_between, usual_gap
from tickspill.ingest.files.bars.reader import FIELDS as BAR_FIELDS
from tickspill.ingest.files.bars.reader import read_bar_source
from tickspill.ingest.files.chunks import Chunk, Notes
from tickspill.ingest.files.options import NoSymbolError, ReadOptions, UnreadableFileError
from tickspill.ingest.files.selection import Reader, Selection, select_files
from tickspill.ingest.files.sources import Source
from tickspill.ingest.files.trades.reader import FIELDS as TRADE_FIELDS
from tickspill.ingest.files.trades.reader import read_trade_source

TRADES = "trades"
_PROBED_BYTES = 1 << 20
_IN_BARS = {"price": "close", "size": "volume"}
_IN_TRADES = {"volume": "size"}


def any_files(paths: Iterable[Path | str], options: ReadOptions, holds: str | None) -> Selection:
    """`holds` is "trades" or a bar size. With None, each file's first rows decide."""
    check_format(options)
    check_fields(options, tuple(dict.fromkeys((*BAR_FIELDS, *TRADE_FIELDS))))
    try:
        holds = holds if holds in (None, TRADES) else check_bar(str(holds))
    except ValueError as error:
        raise UsageError(f'--holds takes "{TRADES}" or a bar size, and {error}') from None
    return select_files(paths, options, partial(_read, holds))


def _read(holds: str | None, source: Source, options: ReadOptions, notes: Notes) -> Iterator[Chunk]:
    holds = holds or _recognise(source, options)
    if holds == TRADES:
        return read_trade_source(source, _for_trades(options), notes)
    return read_bar_source(source, _for_bars(options, holds), notes)


def _recognise(source: Source, options: ReadOptions) -> str:
    """A table of `price` and `volume` could be either, and then its times tell."""
    if options.format or options.sizes or set(_for_bars(options, DAILY).columns) - set(BAR_FIELDS):
        return TRADES
    if {"open", "close"} & options.columns.keys():
        return _bar_size(source, options)
    try:
        trades = _first_chunk(read_trade_source, source, _for_trades(options))
    except UnreadableFileError as no_trades:
        bar = _bar_size(source, options)
        try:
            read_bar_source(source, _for_bars(options, bar), Notes())
        except UnreadableFileError as no_bars:
            if isinstance(no_trades, NoSymbolError):  # so its columns are those of trades
                raise no_trades from None
            if isinstance(no_bars, NoSymbolError) or str(no_bars) == str(no_trades):
                raise
            raise UnreadableFileError(f"as bars: {no_bars}. As trades: {no_trades}") from None
        return bar
    if trades and trades.frame.height and not _could_be_bars(trades):
        return TRADES
    bar = _bar_size(source, options)
    try:
        bars = _first_chunk(read_bar_source, source, _for_bars(options, bar))
    except UnreadableFileError:
        if trades and trades.frame.height:
            return TRADES
        bars = None
    return TRADES if bars is None and trades and trades.rejected.height else bar


def _could_be_bars(trades: Chunk) -> bool:
    """Whether a symbol has about one row a day, or else one at most on each whole minute."""
    if trades.notes.facts.get("format") != "table":
        return False
    rows = trades.frame.select("symbol", pl.col("time").cast(pl.Int64))
    if (rows["time"] % MINUTE != 0).any():
        rows = rows.with_columns(pl.col("time") // DAY)
    # Allow for some repeated rows, which the reader of bars drops or rejects.
    return rows.n_unique() > 0.9 * trades.frame.unique().height


def _bar_size(source: Source, options: ReadOptions) -> str:
    try:
        bars = _first_chunk(read_bar_source, source, _for_bars(options, "1m"))
    except WrongSizeError as error:
        length = error.length
    except UnreadableFileError:
        return DAILY
    else:
        gaps = gaps_between(bars.frame) if bars else pl.Series(dtype=pl.Int64)
        within_a_day = gaps.filter(gaps < 13 * HOUR)
        length = usual_gap(within_a_day) if 3 * len(within_a_day) > len(gaps) else DAY
    return bar_of(length // MINUTE) if length < 13 * HOUR and not length % MINUTE else DAILY


def _first_chunk(reader: Reader, source: Source, options: ReadOptions) -> Chunk | None:
    notes = Notes()
    chunk = next(reader(source, replace(options, chunk_bytes=_PROBED_BYTES), notes), None)
    return chunk and replace(chunk, notes=notes)


def _for_bars(options: ReadOptions, bar: str) -> ReadOptions:
    columns = {_IN_BARS.get(field, field): name for field, name in options.columns.items()}
    return replace(options, columns=columns, bar=bar)


def _for_trades(options: ReadOptions) -> ReadOptions:
    columns = {_IN_TRADES.get(field, field): name for field, name in options.columns.items()}
    return replace(options, columns=columns)
