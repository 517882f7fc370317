"""The charts of a group's fit, from its published tables."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime

from tickspill.service.charts.shapes import (
    LineChart,
    Tick,
    Whisker,
    line_chart,
    points,
    thinned,
    whiskers,
)
from tickspill.service.models.leads.figures import WIDEST_MATRIX
from tickspill.service.presentation.findings import is_significant, time_format
from tickspill.storage.published.reader import PublishedFit, Row

_FLOW_POINTS = 4000  # shared by a group's symbols
_RECENT_BARS = 40
MOST_FLOWS = 12  # of a group too large for matrices, which is shown by its extremes
_MOST_ROWS = 10


def connectedness_history(fit: PublishedFit) -> LineChart | None:
    rows = fit.rows("total_connectedness")
    times = [row["window_end"] for row in rows]
    labels = [f"{time:{time_format(fit)}}" for time in times]
    series = points(rows, [time.timestamp() for time in times], labels)
    if not series:
        return None
    places = _spread(series[0].x, series[-1].x)
    ticks = _time_ticks(fit, places, [datetime.fromtimestamp(x, UTC) for x in places])
    return line_chart("Total connectedness", series, ticks, unit="%")


def net_connectedness(fit: PublishedFit) -> list[Whisker]:
    rows = [row for row in fit.rows("connectedness", measure="net") if row["estimate"] is not None]
    rows.sort(key=lambda row: -row["estimate"])
    if is_large(fit):
        del rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2]
    return whiskers([(row["source"], row, False) for row in rows])


def is_large(fit: PublishedFit) -> bool:
    return len(fit.symbols) > WIDEST_MATRIX


def clearest(fit: PublishedFit, kind: str) -> list[Row]:
    """The links of one kind, the most standard errors from zero first, or else the largest."""
    links = [link for link in fit.rows("spillovers", kind=kind) if link["estimate"] is not None]
    return sorted(links, key=lambda link: -abs(link["estimate"] / (link["std_error"] or 1)))


def closest_pairs(fit: PublishedFit) -> list[Whisker]:
    links = clearest(fit, "contemporaneous")[:_MOST_ROWS]
    return whiskers(
        [(f"{row['source']} and {row['receiver']}", row, is_significant(row)) for row in links]
    )


def information_flows(fit: PublishedFit, *, close_ups: bool) -> list[LineChart]:
    by_symbol = defaultdict(list)
    for row in sorted(fit.rows("information_flow"), key=lambda row: row["time"]):
        by_symbol[row["symbol"]].append(row)
    symbols, charts = list(fit.symbols), []
    if is_large(fit):
        symbols.sort(
            key=lambda name: -(by_symbol[name][-1]["estimate"] or 0) if by_symbol[name] else 0
        )
        del symbols[MOST_FLOWS:]
    most = min(400, _FLOW_POINTS // len(symbols))
    for symbol in symbols:
        rows = [row for row in by_symbol[symbol] if row["estimate"] is not None]
        if rows:
            charts.append(_flow(fit, symbol, rows, most))
        # The band is hard to see among hundreds of bars.
        if close_ups and rows:
            recent = rows[-_RECENT_BARS:]
            charts.append(_flow(fit, f"{symbol}, last {len(recent)} bars", recent, most))
    return charts


def _flow(fit: PublishedFit, title: str, rows: Sequence[Row], most: int) -> LineChart:
    """Bars are evenly spaced, so that nights and weekends leave no gaps."""
    series = points(rows, range(len(rows)), [""] * len(rows))
    pattern = time_format(fit)
    kept = [
        point._replace(label=f"{rows[int(point.x)]['time']:{pattern}}")
        for point in thinned(series, most)
    ]
    places = [round(x) for x in _spread(0, len(rows) - 1)]
    ticks = _time_ticks(fit, places, [rows[index]["time"] for index in places])
    return line_chart(title, kept, ticks, unit="×", log=True, baseline=1)


def _spread(first: float, last: float) -> list[float]:
    return [first, (first + last) / 2, last] if last > first else [first]


def _time_ticks(
    fit: PublishedFit, places: Sequence[float], times: Sequence[datetime]
) -> list[Tick]:
    intraday = "%H" in time_format(fit) and (times[-1] - times[0]).days < 60
    pattern = "%b %d %H:%M" if intraday else "%Y-%m-%d"
    return [(place, f"{time:{pattern}}") for place, time in zip(places, times, strict=True)]
