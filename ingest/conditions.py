"""US sale conditions, in each vendor's spelling, as `TradeFlag` bits.

A trade is irregular where the consolidated tape would not let it set the last price for being
late, averaged, derived or settled on special terms. Odd lots, auctions and extended hours are
regular: they trade at the market, and the calendar decides about hours.
"""

import re

import polars as pl

from tickspill.core.trades import TradeFlag

# Letter of the CTA and UTP plans, and Polygon's number for the same condition.
_IRREGULAR = {
    "average price": ("W", 2),
    "bunched and sold": ("G", 5),
    "cash sale": ("C", 7),
    "derivatively priced": ("4", 10),
    "extended hours, out of sequence": ("U", 13),
    "next day": ("N", 20),
    "price variation": ("H", 21),
    "prior reference price": ("P", 22),
    "seller's option": ("R", 29),
    "out of sequence": ("Z", 32),
    "out of sequence, stopped stock": ("Z", 33),
    "contingent": ("V", 52),
    "qualified contingent": ("7", 53),
}
_NO_VOLUME = {
    "official close": ("M", 15),
    "official open": ("Q", 16),
    "corrected consolidated close": ("9", 38),
}
_CLOSING = {"closing print": ("6", 8), "market center closing trade": ("6", 19)}
_SALE_CONDITION = r"^[@A-Z14-9 ]{1,4}$"


def sale_condition_flags(conditions: pl.Expr) -> pl.Expr:
    """Flags for TAQ, CTA or UTP letters, such as "@F I" or "@,4". Null means none."""
    irregular = "".join(letter for letter, _ in _IRREGULAR.values())
    no_volume = "".join(letter for letter, _ in _NO_VOLUME.values())
    # B is an average price on CTA's tapes, and a bunched trade after UTP's leading @.
    average = conditions.str.contains("^[^@]*B")
    return _flags(
        conditions.str.contains(f"[{irregular}]") | average,
        conditions.str.contains(f"[{no_volume}]"),
        conditions.str.contains("6", literal=True),
    )


def is_sale_condition(conditions: pl.Expr) -> pl.Expr:
    """Whether free text has the shape of a sale condition: up to four of the plans' codes."""
    return conditions.str.replace_all(",", "", literal=True).str.contains(_SALE_CONDITION)


def sale_condition_letters(text: str) -> str | None:
    """The codes in any usual spelling of a list: `@ I`, `@,I`, `['@', 'I']` or `{@,I}`.

    None for text that is not up to four of the plans' codes, such as a vendor's own numbers.
    """
    items = re.findall(r"[^][(){}'\",;|\s]+", re.sub(r"^(c|list|array)(?=\()", "", text))
    letters = "".join(items)
    has_numbers = any(item.isdecimal() and len(item) > 1 for item in items)
    return letters if re.match(_SALE_CONDITION, letters or " ") and not has_numbers else None


def polygon_flags(conditions: pl.Expr) -> pl.Expr:
    """Flags for Polygon's numbers as text, with any separator: "14,37"."""

    def has_any(table: dict[str, tuple[str, int]]) -> pl.Expr:
        numbers = "|".join(str(number) for _, number in table.values())
        return conditions.str.contains(f"(?:^|[^0-9])(?:{numbers})(?:[^0-9]|$)")

    return _flags(has_any(_IRREGULAR), has_any(_NO_VOLUME), has_any(_CLOSING))


def _flags(irregular: pl.Expr, no_volume: pl.Expr, closing: pl.Expr) -> pl.Expr:
    flags = _flag(irregular, TradeFlag.IRREGULAR) | _flag(closing, TradeFlag.CLOSING)
    repeat = TradeFlag.IRREGULAR | TradeFlag.NO_VOLUME
    return pl.when(no_volume).then(int(repeat)).otherwise(flags).cast(pl.UInt8)


def _flag(condition: pl.Expr, flag: TradeFlag) -> pl.Expr:
    return pl.when(condition).then(int(flag)).otherwise(0)
