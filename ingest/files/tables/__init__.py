"""From a source to named columns, read in batches. The content decides what kind of file it is."""

import re
from collections.abc import Collection

from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions
from tickspill.ingest.files.sources import Source, Text
from tickspill.ingest.files.tables.base import Table, plain_name
from tickspill.ingest.files.tables.delimited import DelimitedTable
from tickspill.ingest.files.tables.json_lines import JsonLines
from tickspill.ingest.files.tables.parquet import ParquetTable


def open_source(
    source: Source, options: ReadOptions, vocabulary: Collection[str], notes: Notes
) -> Table | JsonLines:
    if source.head(4) == b"PAR1" and not source.compressed:
        notes.facts["file"] = "Parquet"
        return ParquetTable(source, options)
    named = [word for text in options.columns.values() for word in (text, *re.split(r"\W", text))]
    vocabulary = {*vocabulary, *(plain_name(word) for word in named if not word.isdecimal())} - {""}
    text = Text(source, options)
    if not text.states_encoding:
        notes.used.add("encoding")
    if JsonLines.recognises(text):
        notes.facts["file"] = f"JSON, {text.encoding}"
        return JsonLines(text)
    table = DelimitedTable(text, options, vocabulary)
    notes.facts["file"] = f"text, {text.encoding}, separated by {table.separator!r}"
    notes.used.add("separator")
    return table
