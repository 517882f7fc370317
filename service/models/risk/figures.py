"""What the page draws of a group's risk, from its published tables."""

import math
from collections import defaultdict

from tickspill.core.risk.levels import in_money, weights_hash
from tickspill.core.scoring import PORTFOLIO
from tickspill.service.charts.shapes import LineChart, Point, line_chart, thinned
from tickspill.service.models.risk.findings import headline, listing, weights_of
from tickspill.service.presentation.findings import bar_of, time_format
from tickspill.storage.published.reader import PublishedFit, Row

__all__ = ["ALL_SHOWN_UP_TO", "headline", "listing", "returns_against_risk"]

_POINTS = 4000  # shared by a group's symbols
ALL_SHOWN_UP_TO, _MOST_SYMBOLS = 40, 11


def returns_against_risk(fit: PublishedFit) -> list[LineChart]:
    """For each series, its scored returns, in a band from zero down to the 99% value at risk."""
    bar, digests = bar_of(fit), (None, weights_hash(fit.symbols, weights_of(fit)))
    scored = defaultdict(list)
    for row in fit.rows("forecast_record", bar=bar):
        if row["realised"] is not None and row["weights_hash"] in digests:
            scored[row["symbol"]].append(row)
    names = list(fit.symbols)
    if len(names) > ALL_SHOWN_UP_TO:
        names.sort(
            key=lambda name: (
                -sum(row["realised"] < -row["value_at_risk_99"] for row in scored[name])
            )
        )
        del names[_MOST_SYMBOLS:]
    return [_chart(fit, name, scored[name]) for name in (PORTFOLIO, *names) if scored[name]]


def _chart(fit: PublishedFit, name: str, rows: list[Row]) -> LineChart:
    """Bars are evenly spaced, so that nights and weekends leave no gaps."""
    pattern = time_format(fit)
    money = name == PORTFOLIO and in_money(weights_of(fit))

    def value(change: float) -> float:
        """A symbol's record is in log returns, and a portfolio's in percent of its weights."""
        if name == PORTFOLIO:
            return change / 100 if money else change
        return 100 * math.expm1(min(change / 100, 100))

    series = [
        Point(
            x,
            f"{row['time']:{pattern}}",
            value(row["realised"]),
            value(-row["value_at_risk_99"]),
            0.0,
        )
        for x, row in enumerate(sorted(rows, key=lambda row: row["time"]))
    ]
    passes = [point for point in series if point.low is not None and point.value < point.low]
    kept = sorted({*thinned(series, min(400, _POINTS // len(fit.symbols))), *passes})
    ticks = [(point.x, point.label.removesuffix(" UTC")) for point in sorted({kept[0], kept[-1]})]
    title = f"{name}: exceeded in {len(passes)} of {len(series):,}"
    return line_chart(title, kept, ticks, unit="" if money else "%")
