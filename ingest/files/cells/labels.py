"""Symbols, venues and conditions: text columns with few distinct values."""

import re
import unicodedata

import polars as pl

from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.sources import UNDECODABLE
from tickspill.ingest.files.tables.base import ABSENT, Batch, complain
from tickspill.ingest.limits import MAX_LABEL_LENGTH
from tickspill.ingest.validation import split_valid, symbol_rules

_NO_LABEL = f"has a control character, or over {MAX_LABEL_LENGTH} bytes"


def tidy_labels(batch: Batch, name: str, notes: Notes) -> None:
    """Trim a column and compose its accents. What cannot be decoded costs the cell or the row."""
    cells = batch.cells[name].cast(pl.String)
    texts = cells.unique().drop_nulls().to_list()
    changes = {text: tidy for text in texts if (tidy := _tidy(text)) != text}
    batch.cells = batch.cells.with_columns(cells.replace(changes) if changes else cells)
    if name in ("venue", "conditions"):
        if odd := [tidy for text in texts if _is_no_label(tidy := changes.get(text, text))]:
            batch.blank(name, pl.col(name).is_in(odd), _NO_LABEL, notes)
    elif any(UNDECODABLE in text for text in texts):
        batch.reject(pl.col(name).str.contains(UNDECODABLE), complain(name, ""))


def _is_no_label(text: str | None) -> bool:
    text = text or ""
    return UNDECODABLE in text or not text.isprintable() or len(text.encode()) > MAX_LABEL_LENGTH


def _tidy(text: str) -> str | None:
    text = unicodedata.normalize("NFKC", text).strip()
    if whole := re.fullmatch(r"([0-9]+)\.0", text):  # a code that a data frame made a float
        return whole[1]
    if re.match("'[=+@-]", text):  # shielded from spreadsheets, as `export` does
        return text[1:]
    is_formula_error = text.startswith("#") and text.endswith(("!", "?"))
    return None if text in ABSENT or is_formula_error else text


def tidy_ids(batch: Batch, notes: Notes) -> None:
    ids = batch.cells["trade_id"]
    if ids.dtype.is_integer() or not ids.cast(pl.String).cast(pl.UInt64, strict=False).has_nulls():
        batch.cells = batch.cells.with_columns(ids.cast(pl.String))
        return
    # A data frame turns ids into floats once one is missing.
    text = pl.col("trade_id").cast(pl.String).str.strip_chars().str.replace(r"^([0-9]+)\.0$", "$1")
    grouped = text.str.contains(r"^[0-9]{1,3}([.,\s][0-9]{3})+$")
    text = pl.when(grouped).then(text.str.replace_all("[^0-9]", "")).otherwise(text)
    batch.cells = batch.cells.with_columns(pl.when(~text.is_in([*ABSENT, "NA"])).then(text))
    damaged = pl.col("trade_id").str.contains(rf"^[0-9][.,][0-9]+[eE]\+[0-9]+$|{UNDECODABLE}")
    batch.blank("trade_id", damaged, "may have lost digits in a spreadsheet", notes)
    batch.blank("trade_id", pl.col("trade_id").str.len_bytes() > MAX_LABEL_LENGTH, _NO_LABEL, notes)


def check_symbols(batch: Batch) -> None:
    _, bad = split_valid(batch.cells.select(pl.col("symbol").unique()), symbol_rules())
    for (reason,), found in bad.group_by("reason"):
        wrong = pl.col("symbol").is_in(found["symbol"].implode(), nulls_equal=True)
        batch.reject(wrong, pl.lit(reason))
