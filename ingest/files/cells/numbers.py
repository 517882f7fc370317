"""Numbers as people write them: decimal commas, grouped digits, currency signs, K, M and B."""

import polars as pl

from tickspill.ingest.files.tables.base import Table

_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD"
_CURRENCY = rf"^(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES})\s*|\s*(?:\p{{Sc}}|{_CODES})$"
_MULTIPLE = r"(?i)([0-9.,]) ?(k|mn?|bn?)$"
_EXPONENTS = {"k": "e3", "m": "e6", "mn": "e6", "b": "e9", "bn": "e9"}


def _grammar(decimal: str) -> str:
    group = "[,'’ ]" if decimal == "." else "[.'’ ]"
    # Pairs of digits are the Indian grouping, as in 12,34,567.
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2}})*(?:{group}[0-9]{{3}})+)"
    return f"^[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


def _bare(cells: pl.Series) -> pl.Series:
    text = cells.str.normalize("NFKC").str.strip_chars().str.replace("−", "-", literal=True)
    return text.str.replace_all(_CURRENCY, "")


def _digits(cells: pl.Series) -> pl.Series:
    if not cells.str.contains("[^0-9.,]").any():
        return cells.drop_nulls()
    return _bare(cells.drop_nulls()).str.replace(_MULTIPLE, "$1")


def code(name: str) -> pl.Expr:
    """A column of small whole numbers, however they are padded."""
    return pl.col(name).cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)


def read_numbers(cells: pl.Series, decimal: str, *, multiples: bool = False) -> pl.Series:
    """Floats, with null for each cell that is no number. `multiples` allows 1.5K, 2M and 3B."""
    if cells.dtype == pl.Float64 or cells.dtype.is_integer():
        return cells.cast(pl.Float64)
    if cells.dtype != pl.String:
        # By way of text, a 32-bit 62.1 stays 62.1.
        cells, decimal = cells.cast(pl.String), "."
    if decimal == ",":
        return _read_spelled(cells, decimal, multiples)
    values = cells.cast(pl.Float64, strict=False)
    if values.null_count() == cells.null_count():
        return values
    rest = values.is_null().arg_true()
    return values.scatter(rest, _read_spelled(cells.gather(rest), decimal, multiples))


def first_numbers(table: Table, at: int) -> pl.Series:
    """One column of a table's sample, with null for each cell that is no number."""
    cells = table.first_cells(at)
    return read_numbers(cells, shown_mark(cells) or ".")


def _read_spelled(cells: pl.Series, decimal: str, multiples: bool) -> pl.Series:
    text = _bare(cells)
    # In a column that also has 100S, the B of 100B means buy and not billion.
    if (
        multiples
        and text.str.contains(_MULTIPLE).any()
        and not text.str.contains("[0-9] ?S$").any()
    ):
        letters = text.str.extract(_MULTIPLE, 2).str.to_lowercase()
        text = text.str.replace(_MULTIPLE, "$1") + letters.replace(_EXPONENTS).fill_null("")
    digits = text.str.replace_all(f"[^0-9eE{decimal}+-]", "").str.replace(",", ".", literal=True)
    values = digits.cast(pl.Float64, strict=False)
    return pl.select(pl.when(text.str.contains(_grammar(decimal))).then(values)).to_series()


def shown_mark(cells: pl.Series) -> str | None:
    """The decimal mark that most of the telling cells use, if any cell tells."""
    text = _digits(cells)
    point, comma = (text.str.contains(_grammar(mark)) for mark in ".,")
    points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
    return None if not points + commas else "." if points >= commas else ","


def first_doubtful(cells: pl.Series, marks: str) -> str | None:
    """A number like 1,234, in which one of `marks` may be the decimal mark or group thousands."""
    text = _digits(cells)
    return next(
        iter(text.filter(text.str.contains(f"^[1-9][0-9]{{0,2}}[{marks}][0-9]{{3}}$"))), None
    )
