"""Reading and importing small files."""

from collections import Counter
from datetime import datetime
from types import SimpleNamespace

import polars as pl
import pytest

from tickspill.core.errors import TickspillError
from tickspill.ingest.files import ReadOptions, bar_files, trade_files
from tickspill.ingest.files.importing import import_files
from tickspill.ingest.files.options import Condition
from tickspill.storage.db.frames import read_frame
from tickspill.storage.trades.imports import known_calendars


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def ns(iso, extra=0):
    """A UTC time of whole seconds in nanoseconds, plus `extra` of them."""
    return int(datetime.fromisoformat(f"{iso}+00:00").timestamp()) * 10**9 + extra


def read(*paths, select=trade_files, where=(), **options):
    options["where"] = tuple(map(Condition.parse, where))
    chunks = [c for file in select(paths, ReadOptions(**options)).files for c in file.chunks()]
    frame = pl.concat([chunk.frame for chunk in chunks]) if chunks else pl.DataFrame()
    plain = frame.with_columns(pl.col(pl.Datetime).cast(pl.Int64), pl.col(pl.Date).cast(pl.String))
    return SimpleNamespace(
        frame=plain,
        rows=[row[:4] for row in plain.rows()],
        lines=[line for chunk in chunks for line in chunk.lines],
        rejected=[row for chunk in chunks for row in chunk.rejected.rows()],
        skipped=sum(chunk.skipped for chunk in chunks),
        bars={chunk.bar for chunk in chunks},
        calendars={chunk.calendar for chunk in chunks},
        warnings=[warning for chunk in chunks for warning in chunk.warnings],
        used={name for chunk in chunks for name in chunk.notes.used},
    )


def read_bars(*paths, **options):
    return read(*paths, select=bar_files, **options)


def refusal(*paths, **options):
    with pytest.raises(TickspillError) as caught:
        read(*paths, **options)
    return str(caught.value)


def import_steps(store, *paths, select=trade_files, **options):
    options = ReadOptions(known_calendars=known_calendars(store), **options)
    return import_files(store, select(paths, options).files, store.data_dir)


def load(store, *paths, **options):
    """Import, and return the counts that are not zero."""
    counts = Counter()
    for step in import_steps(store, *paths, **options):
        counts.update(
            stored=step.stored,
            duplicates=step.duplicates,
            amended=step.amended,
            rejected=step.chunk.rejected.height if step.chunk else 0,
            failed=int(step.failure is not None),
        )
    return dict(+counts)


def query(store, sql):
    with store.reading() as cursor:
        return read_frame(cursor, sql).rows()
