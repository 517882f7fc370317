"""The charts of a symbol's price impact, from its published tables."""

import math

from tickspill.service.charts.shapes import LineChart, Whisker, line_chart, points, whiskers
from tickspill.service.models.impact.findings import is_significant
from tickspill.service.presentation.formatting import counted, number
from tickspill.storage.published.reader import PublishedFit

__all__ = ["by_wait", "is_significant", "path"]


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
