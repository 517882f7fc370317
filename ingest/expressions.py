"""Expressions such as `Up + Down`, for `--columns`, `--where` and a feed's `fields`.

Polars parses and evaluates them as SQL. It is given only literals, operators, the words and
functions listed here, and a placeholder for each name. A query cannot be written with those, so an
expression cannot read a file or run code.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

_LONGEST = 500  # characters
_TEXT_FUNCTIONS = (
    *("substr", "left", "right", "split_part", "replace", "concat", "trim", "upper", "lower"),
    *("length", "strptime"),
)
_NUMBER_FUNCTIONS = ("abs", "sign", "round", "floor", "ceil", "power", "exp", "least", "greatest")
_FUNCTIONS = (*_NUMBER_FUNCTIONS, *_TEXT_FUNCTIONS, "coalesce", "nullif", "if", "cast")
_WORDS = ("case", "when", "then", "else", "end", "and", "or", "not", "in", "is", "like", "between")
_ARITHMETIC = {"+", "-", "*", "/", "%", "&"}
_COMPARISONS = {"=", "!=", "<>", "<", "<=", ">", ">=", "in", "like", "between", "not"}
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<text>'(?:[^']|'')*')
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)
      | (?P<constant>(?:true|false|null)(?![\w.]))
      | (?P<type>as\s+(?:double|bigint|varchar)(?=\s*\)))
      | (?P<name>"(?:[^"]|"")+"|\#[0-9]+|@?[^\W\d][\w.]*)
      | (?P<operator>\|\||[<>!]=|<>|[-+*/%&=<>(),])
    )""",
    re.VERBOSE | re.IGNORECASE,
)


class _Token(NamedTuple):
    kind: str  # a group of `_TOKEN`, or "word" or "function"
    text: str


class Operand(NamedTuple):
    """A column or field, and whether the expression takes it as a number or as text."""

    name: str
    is_number: bool


@dataclass(frozen=True)
class Expression:
    operands: tuple[Operand, ...]
    is_amount: bool  # it gives a price, a size or a volume
    _parsed: pl.Expr

    def evaluate(self, values: Sequence[pl.Series], height: int) -> pl.Series:
        """Compute it from a series for each operand. Raises `ValueError` if that fails."""
        frame = pl.DataFrame({f"c{at}": series for at, series in enumerate(values)})
        frame = frame if values else pl.DataFrame({"row": np.arange(height)})
        try:
            result = frame.with_columns(result=self._parsed)["result"]
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise ValueError(str(error).partition("\n")[0]) from None
        if self.is_amount and result.dtype.is_numeric():
            return without_noise(result.cast(pl.Float64))
        return result


@lru_cache(maxsize=256)
def parse_expression(text: str, *, is_amount: bool) -> Expression:
    """Raises `ValueError`, which says what is wrong, for anything that is no such expression."""
    tokens = _tokens(text)
    operands: list[Operand] = []
    sql = []
    for at, (kind, word) in enumerate(tokens):
        if kind == "name":
            name = word[1:-1].replace('""', '"') if word.startswith('"') else word
            operands.append(Operand(name, _is_number(tokens, at, otherwise=is_amount)))
            word = f"c{len(operands) - 1}"
        elif kind == "number" and "." in word and "e" not in word.lower():
            word += "e0"  # Polars would take 0.5 for a decimal, and round what is computed from it
        sql.append("try_cast" if word == "cast" else word)
    try:
        parsed = pl.sql_expr(" ".join(sql))
    except pl.exceptions.PolarsError:
        raise ValueError("it is incomplete, or a function has the wrong arguments") from None
    return Expression(tuple(operands), is_amount, parsed)


def without_noise(amounts: pl.Series) -> pl.Series:
    """Round to 15 digits, so that 50 + 0.99 is the same number as 50.99."""
    values = amounts.to_numpy()
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(14 - np.floor(np.log10(np.abs(values))), 0, 22)
        return pl.Series(amounts.name, np.round(values * scale) / scale, nan_to_null=True)


def _tokens(text: str) -> list[_Token]:
    if len(text) > _LONGEST:
        raise ValueError(f"it is longer than {_LONGEST} characters")
    tokens, rest = [], text.strip()
    while rest:
        if not (found := _TOKEN.match(rest)):
            raise ValueError(f"it cannot be read from {rest.strip()[:20]!r} on")
        kind, word, rest = str(found.lastgroup), found[0].strip(), rest[found.end() :]
        if kind == "name" and word.lower() in _WORDS:
            kind, word = "word", word.lower()
        elif kind == "name" and rest.lstrip().startswith("("):
            if word.lower() not in _FUNCTIONS:
                raise ValueError(f"{word} is none of the functions {', '.join(_FUNCTIONS)}")
            kind, word = "function", word.lower()
        tokens.append(_Token(kind, word))
    values, depth = ("name", "text", "number", "constant"), 0
    for left, right in pairwise(tokens):
        # SQL would take the second for the name of the result, and drop it.
        ends = left.kind in values or left.text in (")", "end")
        if ends and (right.kind in (*values, "function") or right.text == "("):
            raise ValueError(
                f"nothing joins {left.text} and {right.text}: write a name with spaces in "
                "double quotes"
            )
        depth += {"(": 1, ")": -1}.get(left.text, 0)
        if depth > 20:
            raise ValueError("its brackets are nested too deeply")
    if sum(token.text == "end" for token in tokens) != sum(t.text == "case" for t in tokens):
        raise ValueError("each CASE needs one END")
    if tokens and tokens[-1].kind == "word" and tokens[-1].text != "end":
        raise ValueError("it is incomplete")
    return tokens


def _is_number(tokens: Sequence[_Token], at: int, *, otherwise: bool) -> bool:
    """Cells have no types, so a name's surroundings decide whether it is a number or text."""
    nothing = _Token("", "")
    before, after = [*reversed(tokens[:at]), nothing, nothing], [*tokens[at + 1 :], nothing]
    beside = {before[0].text, after[0].text}
    if beside & _ARITHMETIC:
        return True
    if "||" in beside:
        return False
    for side in (after, before):
        if side[0].text in _COMPARISONS:
            other = next(token for token in side if token.text not in (*_COMPARISONS, "("))
            return other.kind not in ("text", "constant")
    depth = 0
    for bracket, outer in pairwise(before):
        depth += {")": 1, "(": -1}.get(bracket.text, 0)
        if depth < 0:
            if outer.text in (*_TEXT_FUNCTIONS, "cast"):
                return False
            if outer.text in _NUMBER_FUNCTIONS or outer.text in _ARITHMETIC:
                return True
            depth = 0
    is_calculation = any(token.text in _ARITHMETIC for token in tokens)
    return otherwise or (is_calculation and not any(token.kind == "text" for token in tokens))
