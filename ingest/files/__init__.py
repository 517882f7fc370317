"""Files of trades and of bars, read in chunks."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from tickspill.core.errors import UsageError
from tickspill.ingest.files.bars.reader import FIELDS as BAR_FIELDS
from tickspill.ingest.files.bars.reader import read_bar_source
from tickspill.ingest.files.chunks import Chunk
from tickspill.ingest.files.options import ReadOptions
from tickspill.ingest.files.selection import Selection, select_files
from tickspill.ingest.files.trades.reader import FIELDS as TRADE_FIELDS
from tickspill.ingest.files.trades.reader import FORMAT_NAMES, read_trade_source

__all__ = ["Chunk", "ReadOptions", "bar_files", "read_trades", "trade_files"]


def trade_files(paths: Iterable[Path | str], options: ReadOptions) -> Selection:
    check_format(options)
    check_fields(options, TRADE_FIELDS)
    return select_files(paths, options, read_trade_source)


def bar_files(paths: Iterable[Path | str], options: ReadOptions) -> Selection:
    check_fields(options, BAR_FIELDS)
    return select_files(paths, options, read_bar_source)


def check_format(options: ReadOptions) -> None:
    if options.format not in (None, *FORMAT_NAMES):
        raise UsageError(
            f"unknown format {options.format!r}: choose from {', '.join(FORMAT_NAMES)}"
        )


def check_fields(options: ReadOptions, fields: tuple[str, ...]) -> None:
    for name in options.columns:
        if name not in fields:
            raise UsageError(f"--columns: {name!r} is no field; choose from {', '.join(fields)}")


def read_trades(paths: Iterable[Path | str], options: ReadOptions) -> Iterator[Chunk]:
    """Every file's chunks in turn, up to the first file that cannot be read."""
    for file in trade_files(paths, options).files:
        yield from file.chunks()
