"""Numbers, times and counts as the page and the terminal write them."""

import math
from collections.abc import Sequence
from datetime import datetime

from tickspill.core.text import counted as counted
from tickspill.storage.published.reader import Row

MISSING = "–"
_SPANS = ((86400, "d"), (3600, "h"), (60, "min"))


def number(value: float | None, *, signed: bool = False) -> str:
    """Three decimals below 1, but at least two significant digits; three of them from 1 up."""
    if value is None:
        return MISSING
    size, sign = abs(value), "+" if signed and value else ""
    if size == 0:
        return "0"
    if not 1e-4 <= size < 1e9:
        return f"{value:{sign}.1e}"
    decimals = (1 if size < 0.01 else 2) - math.floor(math.log10(size))
    return f"{value:{sign},.{max(0, min(decimals, 3) if size >= 0.01 else decimals)}f}"


def interval(row: Row) -> str:
    if row["ci_low"] is None or row["ci_high"] is None:
        return MISSING
    return f"{number(row['ci_low'])} to {number(row['ci_high'])}"


def probability(value: float | None) -> str:
    if value is None:
        return MISSING
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


def listed(names: Sequence[str], most: int = 5) -> str:
    shown = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most + 1 else list(names)
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))


def span(seconds: float) -> str:
    for length, unit in _SPANS:
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def ago(time: float | datetime | None, now: float) -> str:
    if time is None:
        return "never"
    seconds = now - (time.timestamp() if isinstance(time, datetime) else time)
    return f"{span(seconds)} ago" if seconds > -1 else f"{span(-seconds)} ahead"


def size(count: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count / 1e3:.0f} kB"


def in_words(name: str) -> str:
    return name.replace("_", " ")
