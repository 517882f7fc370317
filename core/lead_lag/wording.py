"""What a pair's lag says, in the sentences that Python, the terminal and the page share."""

from collections.abc import Mapping
from typing import Any

LEVEL = 0.05
CLOCK_OFFSET = (
    "An offset between two clocks looks exactly like a lead. Trust this one only if the same clock "
    "stamped both series, or you know that theirs agree."
)
NOT_NEWS = (
    "This looks for a lead in price: one price moves, and the other follows. A lead in news, which "
    "`tickspill leads` finds, is another thing: heavy trading in one symbol foretells heavy "
    "trading in another a bar later, whichever way prices go."
)
_UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))

Link = Mapping[str, Any]  # a row of `spillovers`


def span_text(seconds: float) -> str:
    """Such as 15 s, -250 ms or 0."""
    if seconds == 0:
        return "0"
    length, unit = next((pair for pair in _UNITS if abs(seconds) >= pair[0]), _UNITS[-1])
    return f"{seconds / length:.5g} {unit}"


def is_found(link: Link) -> bool:
    return bool(link["q_value"] < LEVEL)


def clocks_may_differ(seconds: float, one_venue: bool) -> bool:
    """Whether a lag may be an offset between clocks. Even one venue's can differ a little."""
    return abs(seconds) < 1 or not one_venue


def verdict(lag: Link, correlation: Link, one_venue: bool) -> tuple[str, str]:
    """A sentence and the figures behind it, from a pair's two rows."""
    a, b = lag["source"], lag["receiver"]
    strength = f"correlation {correlation['estimate']:+.3f}"
    if lag["estimate"] is None:
        return (
            f"The prices of {a} and {b} are not found to move together, so there is no lag.",
            f"largest {strength} at lags from {span_text(lag['ci_low'])} to "
            f"{span_text(lag['ci_high'])}, which chance can give: {_test(correlation)}",
        )
    seconds, low, high = lag["estimate"], lag["ci_low"], lag["ci_high"]
    opposite = correlation["estimate"] < 0
    if not is_found(lag):
        sentence = (
            f"The prices of {a} and {b} move {'in opposite directions' if opposite else 'together'}"
            ", and neither is found to move first."
        )
        start = f"lag of {b} behind {a} {span_text(seconds)}, "
    else:
        if seconds < 0:
            a, b, seconds, low, high = b, a, -seconds, -high, -low
        follows = "goes the other way" if opposite else "follows"
        doubt = ""
        if clocks_may_differ(seconds, one_venue):
            doubt = ", unless their clocks differ by that much"
        sentence = (
            f"The price of {a} moves first, and {b} {follows} {span_text(seconds)} later{doubt}."
        )
        start = ""
    bounds = f"95% interval {span_text(low)} to {span_text(high)}"
    return sentence, f"{start}{bounds}, {strength}, {_test(lag)}"


def _test(link: Link) -> str:
    return f"q = {link['q_value']:.3f}" if link["q_value"] > 0.001 else "q ≤ 0.001"
