"""What a fit's lags say, as sentences and as charts."""

import math

from tickspill.core.lead_lag.wording import NOT_NEWS, is_found, span_text, verdict
from tickspill.service.charts.shapes import LineChart, line_chart, points
from tickspill.service.plugins.interface import Finding
from tickspill.storage.published.reader import PublishedFit, Row

__all__ = ["NOT_NEWS", "curves", "headline", "histories"]
_MOST_TICKS = 3  # on each side of zero


def pairs_of(fit: PublishedFit) -> list[tuple[Row, Row]]:
    """Each pair's lag and its correlation there, the surest lead first."""
    correlations = {
        (row["source"], row["receiver"]): row
        for row in fit.rows("spillovers", kind="price_correlation")
    }
    lags = sorted(fit.rows("spillovers", kind="price_lag"), key=lambda row: row["q_value"])
    return [(lag, correlations[lag["source"], lag["receiver"]]) for lag in lags]


def findings(fit: PublishedFit) -> list[Finding]:
    one_venue = bool(fit.rows("statistics", name="shared_venue"))
    return [Finding(*verdict(lag, peak, one_venue), is_found(lag)) for lag, peak in pairs_of(fit)]


def headline(fit: PublishedFit) -> tuple[Row, str]:
    """The surest pair's lag, and a few words on it."""
    lag = pairs_of(fit)[0][0]
    if not is_found(lag):
        return lag, "not correlated" if lag["estimate"] is None else "no lead"
    leader = lag["source"] if lag["estimate"] > 0 else lag["receiver"]
    return lag, f"{leader} first, by {span_text(abs(lag['estimate']))}"


def curves(fit: PublishedFit) -> list[LineChart]:
    return [_curve(fit, lag) for lag, _ in pairs_of(fit)]


def histories(fit: PublishedFit) -> list[LineChart]:
    """Of the pairs that have a lag at two times or more."""
    charts = []
    for lag, _ in pairs_of(fit):
        rows = fit.rows("lag_history", source=lag["source"], receiver=lag["receiver"])
        ends = [row["window_end"] for row in rows]
        labels = [f"{end:%Y-%m-%d %H:%M:%S}" for end in ends]
        series = points(rows, [end.timestamp() for end in ends], labels)
        if len(series) > 1:
            ticks = [(point.x, point.label[:-3]) for point in (series[0], series[-1])]
            charts.append(line_chart(_title(lag), series, ticks, unit=" s", baseline=0))
    return charts


def _curve(fit: PublishedFit, lag: Row) -> LineChart:
    rows = fit.rows("lag_correlations", source=lag["source"], receiver=lag["receiver"])
    rows.sort(key=lambda row: row["lag_seconds"])
    lags = [row["lag_seconds"] for row in rows]
    longest = max(lags[-1], 1e-9)
    # Even near zero and logarithmic beyond the interval, so that both peak and tails show.
    even = max(abs(lag["ci_low"]), abs(lag["ci_high"]), 1e-9) / 2

    def place(seconds: float) -> float:
        return math.asinh(seconds / even)

    powers = range(math.floor(math.log10(longest)), math.ceil(math.log10(even)) - 1, -1)
    marks = [10.0**power for power in powers[:: -(-len(powers) // _MOST_TICKS) or 1]] or [longest]
    ticks = [(place(at), span_text(at)) for at in (0, *marks, *(-mark for mark in marks))]
    series = points(rows, list(map(place, lags)), list(map(span_text, lags)))
    peak = max(range(len(series)), key=lambda index: abs(series[index].value))
    return line_chart(_title(lag), series, ticks, baseline=0, dot=peak)


def _title(lag: Row) -> str:
    return f"{lag['receiver']} behind {lag['source']}"
