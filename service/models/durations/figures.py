"""The charts of a symbol's fit, from its published tables."""

import math
from collections.abc import Sequence
from itertools import pairwise

from tickspill.service.charts.shapes import (
    LineChart,
    Point,
    Tick,
    Whisker,
    line_chart,
    points,
    whiskers,
)
from tickspill.service.presentation.findings import is_significant, link_name
from tickspill.service.presentation.formatting import counted
from tickspill.storage.published.reader import PublishedFit

_DAY = 86400
_LABELLED_LAGS = (1, 2, 5, 10, 20, 50, 100)
_CURVE_TITLES = {"duration": "Wait between events", "magnitude": "Squared return of an event"}


def duration_links(fit: PublishedFit, *kinds: str) -> list[Whisker]:
    links = [link for kind in kinds for link in fit.rows("spillovers", kind=kind)]
    return whiskers([(link_name(link), link, is_significant(link)) for link in links])


def diurnal_curves(fit: PublishedFit) -> list[LineChart]:
    charts = []
    for name, title in _CURVE_TITLES.items():
        rows = [row for row in fit.rows("diurnal_curves", series=name) if row["effect"] is not None]
        if not rows:
            continue
        seconds = _from_the_open([row["second_of_day"] for row in rows])
        series = sorted(
            Point(second, _clock(second), math.exp(row["effect"]))
            for second, row in zip(seconds, rows, strict=True)
        )
        first, last = series[0].x, series[-1].x
        step = next(s for s in (60, 300, 900, 1800, 3600, 7200, 21600) if last - first <= 5 * s)
        marks = range(math.ceil(first / step) * step, int(last) + 1, step)
        ticks: list[Tick] = [(second, _clock(second)) for second in marks]
        charts.append(line_chart(title, series, ticks, unit="×", log=True, baseline=1))
    return charts


def impulse_responses(fit: PublishedFit) -> list[LineChart]:
    charts = []
    for source, receiver in (("duration", "magnitude"), ("magnitude", "duration")):
        rows = fit.rows("impulse_responses", source=source, receiver=receiver)
        rows.sort(key=lambda row: row["lag"])
        lags = [row["lag"] for row in rows]
        # Most of a response is in its first few events, so the lags are spaced by their logs.
        labels = [f"{counted(lag, 'event')} later" for lag in lags]
        series = points(rows, [math.log(lag) for lag in lags], labels)
        if len(series) > 1:
            ticks = [(math.log(lag), str(lag)) for lag in _LABELLED_LAGS if lag in lags]
            charts.append(line_chart(f"{source} → {receiver}", series, ticks, baseline=0))
    return charts


def _from_the_open(seconds: Sequence[float]) -> list[float]:
    """Move the hours after midnight to the end, for a session that opens the evening before."""
    ordered = sorted(seconds)
    gaps = [(later - earlier, later) for earlier, later in pairwise(ordered)]
    widest, opening = max(gaps, default=(0.0, 0.0))
    spans_midnight = widest > 1.5 * max(
        ordered[0] + _DAY - ordered[-1], min(gaps, default=(0.0,))[0]
    )
    return [s + _DAY if spans_midnight and s < opening else s for s in seconds]


def _clock(second: float) -> str:
    return f"{int(second) // 3600 % 24:02}:{int(second) // 60 % 60:02}"
