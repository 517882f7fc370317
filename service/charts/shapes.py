"""Axes, line charts and interval plots, as plain shapes for the templates to draw."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tickspill.service.presentation.formatting import interval, number
from tickspill.storage.published.reader import Row

Tick = tuple[float, str]


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    log: bool = False

    @classmethod
    def covering(cls, values: Iterable[float | None], *, log: bool = False) -> "Scale":
        known = [value for value in values if value is not None and (value > 0 or not log)]
        low, high = min(known, default=1.0), max(known, default=1.0)
        if log:
            margin = max((high / low) ** 0.04, 1.05)
            return cls(low / margin, high * margin, log)
        margin = 0.06 * (high - low) or 0.1 * abs(high) or 1.0
        return cls(low - margin, high + margin)

    def place(self, value: float) -> float:
        if self.log:
            share = math.log(max(value, self.low) / self.low) / math.log(self.high / self.low)
        else:
            share = (value - self.low) / (self.high - self.low)
        return round(100 * share, 2)

    def ticks(self, unit: str = "", most: int = 5) -> list[Tick]:
        values = self._ratios(most) if self.log and self.high > 4 * self.low else self._steps(most)
        return [(self.place(value), f"{value:g}{unit}") for value in values]

    def _steps(self, most: int) -> list[float]:
        least = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(least))
        step = next(power * factor for factor in (1, 2, 2.5, 5, 10) if power * factor >= least)
        first, last = math.ceil(self.low / step), math.floor(self.high / step)
        return [index * step for index in range(first, last + 1)]

    def _ratios(self, most: int) -> list[float]:
        decades = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
        for factors in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
            candidates = (factor * 10.0**decade for decade in decades for factor in factors)
            values = [value for value in candidates if self.low <= value <= self.high]
            if len(values) <= most:
                break
        return values[:: math.ceil(len(values) / most)]


class Point(NamedTuple):
    x: float
    label: str
    value: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class LineChart:
    """Paths are in a 100 by 100 box, whose y runs downward."""

    title: str
    line: str
    band: str
    last: tuple[float, float]
    last_range: tuple[float, float] | None
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    baseline: float | None
    tips: str


@dataclass(frozen=True)
class Whisker:
    label: str
    text: str
    tip: str
    tone: str
    zero: float
    dot: float
    low: float | None
    high: float | None


def points(rows: Sequence[Row], xs: Sequence[float], labels: Sequence[str]) -> list[Point]:
    return [
        Point(x, label, row["estimate"], row["ci_low"], row["ci_high"])
        for row, x, label in zip(rows, xs, labels, strict=True)
        if row["estimate"] is not None
    ]


def thinned(series: Sequence[Point], most: int) -> list[Point]:
    """The lowest and the highest point of each stretch, so that no spike is lost, and both ends."""
    if len(series) <= most:
        return list(series)
    width = -(-2 * len(series) // most)
    kept = {series[0], series[-1]}
    for start in range(0, len(series), width):
        stretch = sorted(series[start : start + width], key=lambda point: point.value)
        kept |= {stretch[0], stretch[-1]}
    return sorted(kept, key=lambda point: point.x)


def line_chart(
    title: str,
    series: Sequence[Point],
    x_ticks: Sequence[Tick],
    *,
    unit: str = "",
    log: bool = False,
    baseline: float | None = None,
    dot: int = -1,
) -> LineChart:
    """`series` is in order of x and not empty. `x_ticks` are in its units, and `dot` indexes it."""
    first, last = series[0], series[-1]
    across = Scale(first.x, last.x) if last.x > first.x else Scale(first.x - 1, first.x + 1)
    up = Scale.covering([baseline, *(v for p in series for v in (p.value, p.low, p.high))], log=log)

    def down(value: float) -> float:
        return round(100 - up.place(value), 1)

    def path(corners: Sequence[tuple[float, float]]) -> str:
        return "M" + " ".join(f"{across.place(x):g},{down(y):g}" for x, y in corners)

    # Where a point has no interval, the band narrows to the line.
    highs = [(p.x, p.value if p.high is None else p.high) for p in series]
    lows = [(p.x, p.value if p.low is None else p.low) for p in reversed(series)]
    has_band = any(point.low is not None for point in series)
    return LineChart(
        title=title,
        line=path([(point.x, point.value) for point in series]),
        band=path(highs + lows) + "Z" if has_band else "",
        last=(across.place(series[dot].x), down(series[dot].value)),
        last_range=(down(lows[0][1]), down(highs[-1][1])) if len(series) == 1 else None,
        x_ticks=[(across.place(x), label) for x, label in x_ticks],
        y_ticks=[(round(100 - place, 1), label) for place, label in up.ticks(unit)],
        baseline=None if baseline is None else down(baseline),
        tips=json.dumps([(across.place(p.x), _tip(p, unit)) for p in series], ensure_ascii=False),
    )


def _tip(point: Point, unit: str) -> str:
    bounds = "" if point.low is None else f" ({number(point.low)} to {number(point.high)})"
    return f"{point.label}: {number(point.value)}{unit}{bounds}"


def whiskers(entries: Sequence[tuple[str, Row, bool]]) -> list[Whisker]:
    """Labelled estimates, and whether each is significant, on one scale that includes zero."""
    known = [entry for entry in entries if entry[1]["estimate"] is not None]
    ends = (row[key] for _, row, _ in known for key in ("estimate", "ci_low", "ci_high"))
    scale = Scale.covering([0.0, *ends])
    return [
        Whisker(
            label=label,
            text=number(row["estimate"], signed=True),
            tip=f"{label}: {number(row['estimate'], signed=True)}, 95% interval {interval(row)}",
            tone=tone(row["estimate"], significant),
            zero=scale.place(0),
            dot=scale.place(row["estimate"]),
            low=None if row["ci_low"] is None else scale.place(row["ci_low"]),
            high=None if row["ci_high"] is None else scale.place(row["ci_high"]),
        )
        for label, row, significant in known
    ]


def tone(estimate: float, significant: bool) -> str:
    return ("positive" if estimate > 0 else "negative") if significant else "faint"
