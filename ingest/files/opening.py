"""What kind of file a source is, by its content."""

from collections.abc import Collection

from tickspill.ingest.files.delimited import DelimitedTable
from tickspill.ingest.files.json_lines import JsonLines
from tickspill.ingest.files.options import ReadOptions
from tickspill.ingest.files.parquet import ParquetTable
from tickspill.ingest.files.sources import Source
from tickspill.ingest.files.tables import Table, plain_name
from tickspill.ingest.files.text import Text


def open_source(
    source: Source, options: ReadOptions, vocabulary: Collection[str]
) -> Table | JsonLines:
    if source.head(4) == b"PAR1" and not source.compressed:
        return ParquetTable(source, options)
    vocabulary = {*vocabulary, *map(plain_name, options.columns.values())} - {""}
    text = Text(source, options)
    return (
        JsonLines(text) if JsonLines.recognises(text) else DelimitedTable(text, options, vocabulary)
    )
