"""What a symbol's fit of price impact found, as sentences and as charts."""

import math
from collections.abc import Iterator

from tickspill.service.charts.shapes import LineChart, Whisker, line_chart, points, whiskers
from tickspill.service.plugins.interface import Finding
from tickspill.service.presentation.findings import LEVEL, test_result, with_interval
from tickspill.service.presentation.formatting import counted, number
from tickspill.storage.published.reader import PublishedFit, Row

# For each parameter: what its figure is called, then what is said of a positive one, of a negative
# one, and of neither.
_SENTENCES = {
    "immediate": (
        "impact",
        "An order moves the traded price {size} bp its own way at once.",
        "An order moves the traded price {size} bp against its own side: check the sides.",
        "An order has no significant effect on the price at which it trades.",
    ),
    "permanent": (
        "impact",
        "An unexpected order moves the price {size} bp its own way permanently.",
        "An unexpected order is followed by a permanent move of {size} bp the other way.",
        "An order has no significant permanent effect on the price.",
    ),
    "immediate_per_log_wait": (
        "slope",
        "After a longer wait, an order moves the price more at once.",
        "After a longer wait, an order moves the price less at once.",
        "The wait before an order has no significant effect on its immediate impact.",
    ),
    "permanent_per_log_wait": (
        "slope",
        "After a longer wait, an order's permanent impact is larger.",
        "After a longer wait, an order's permanent impact is smaller.",
        "The wait before an order has no significant effect on its permanent impact.",
    ),
}
__all__ = ["by_wait", "is_significant", "path"]


def is_significant(parameter: Row) -> bool:
    return parameter["p_value"] is not None and bool(parameter["p_value"] < LEVEL)


def findings(fit: PublishedFit) -> Iterator[Finding]:
    for name, (figure, positive, negative, neither) in _SENTENCES.items():
        row = fit.row("parameters", name=name)
        if row is None or row["estimate"] is None:
            continue
        if row["p_value"] is None:
            if figure == "impact":
                sentence = f"The {name} impact cannot be tested, for the reason in the warnings."
                yield Finding(sentence, with_interval(figure, row))
            continue
        found = is_significant(row)
        sentence = (positive if row["estimate"] > 0 else negative) if found else neither
        evidence = f"{with_interval(figure, row)}, {test_result('p', row['p_value'])}"
        yield Finding(sentence.format(size=number(abs(row["estimate"]))), evidence, found)
        share = fit.row("statistics", name="trade_share")
        if name == "permanent" and found and share and share["estimate"] is not None:
            yield Finding(
                f"Orders explain {share['estimate']:.0%} of the variance of lasting price changes.",
                with_interval("share", share),
            )


def path(fit: PublishedFit) -> LineChart:
    rows = sorted(fit.rows("impulse_responses"), key=lambda row: row["lag"])
    lags = [row["lag"] for row in rows]
    places = [math.log1p(lag) for lag in lags]  # most of a response is in its first few orders
    labels = [f"{counted(lag, 'order')} later" if lag else "At once" for lag in lags]
    ticks = [(place, str(lag)) for place, lag in zip(places, lags, strict=True)]
    series = points(rows, places, labels)
    return line_chart("The price after an unexpected buy", series, ticks, unit=" bp", baseline=0)


def by_wait(fit: PublishedFit) -> list[Whisker]:
    waits = sorted(fit.rows("statistics", name="seconds"), key=lambda row: row["estimate"])
    found = {row["name"] for row in fit.rows("parameters") if is_significant(row)}
    return whiskers(
        [
            (
                f"{name}, {number(wait['estimate'])} s",
                row,
                name in found and row["ci_low"] * row["ci_high"] > 0,
            )
            for name in ("immediate", "permanent")
            for wait in waits
            for row in fit.rows("statistics", name=name, series=wait["series"])
            if row["ci_low"] is not None
        ]
    )
