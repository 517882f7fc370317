"""Parquet files as tables. A row's number stands for its line."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

import polars as pl

from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.sources import Source
from tickspill.ingest.files.tables.base import Batch, Table

_BYTES_IN_A_ROW = 48


class ParquetTable(Table):
    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source = source
        self._rows_at_once = max(options.chunk_bytes // _BYTES_IN_A_ROW, 1)
        with _explained():
            self._scan = pl.scan_parquet(
                source.path.absolute(), glob=False, hive_partitioning=False
            )
            self._schema = self._scan.collect_schema()
            self._height = self._scan.select(pl.len()).collect().item()
            self.names = self._schema.names()
            texts = [self._cells(at).cast(pl.String).fill_null("") for at in range(len(self.names))]
            self.sample = [list(row) for row in self._scan.head(200).select(texts).collect().rows()]

    def batches(self, columns: Mapping[str, int], floats: Collection[str] = ()) -> Iterator[Batch]:
        chosen = self._scan.select(**{name: self._cells(at) for name, at in columns.items()})
        for start in range(0, self._height, self._rows_at_once):
            with _explained():
                cells = chosen.slice(start, self._rows_at_once).collect()
            self.source.position = self.source.size * (start + cells.height) // self._height
            yield Batch(cells.with_columns(line=pl.int_range(pl.len(), dtype=pl.Int64) + start + 1))

    def _cells(self, position: int) -> pl.Expr:
        cells, dtype = pl.nth(position), self._schema.dtypes()[position]
        if dtype.is_numeric() or (dtype.is_temporal() and dtype != pl.Duration):
            return cells
        if isinstance(dtype, pl.Duration):
            return cells.dt.total_nanoseconds().cast(pl.Time, strict=False)
        if isinstance(dtype, pl.List) and not dtype.inner.is_nested():
            return cells.cast(pl.List(pl.String)).list.join(",")
        if dtype.is_nested():
            return (
                pl.when(cells.is_null()).then(pl.lit(None, pl.String)).alias(self.names[position])
            )
        return cells.cast(pl.String, strict=False)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise UnreadableFileError(
            f"the Parquet file is damaged or cut short ({cause}): download or copy it again"
        ) from error
