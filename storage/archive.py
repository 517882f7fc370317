"""Old trades in Parquet files."""

from pathlib import Path

import polars as pl

from tickspill.storage.frames import Cursor


def thaw(cursor: Cursor, data_dir: Path, spans: pl.DataFrame) -> None:
    """Bring back the archived days that `spans` touch. Call it before looking for duplicates."""
