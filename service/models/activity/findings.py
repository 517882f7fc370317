"""What an activity fit says: as sentences, as a table, and as curves."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from tickspill.core.activity import TARGETS, TYPICAL, split_name
from tickspill.service.charts.shapes import LineChart, Point, line_chart
from tickspill.service.plugins.interface import Finding
from tickspill.service.presentation import scores
from tickspill.service.presentation.formatting import MISSING, counted, interval, number
from tickspill.service.presentation.listings import Listing
from tickspill.storage.published.reader import PublishedFit, Row

_LISTED, _DRAWN = 20, 6


def next_bar(fit: PublishedFit) -> list[Row]:
    return [row for row in fit.rows("forecasts") if row["name"] in TARGETS]


def _busiest(fit: PublishedFit) -> list[tuple[float, Row]]:
    """Each symbol's next volume over its typical bar's, with its row; the largest first."""
    typical = {row["series"]: row["estimate"] for row in fit.rows("statistics", name=TYPICAL)}
    rows = [row for row in fit.rows("forecasts", name="volume") if row["estimate"] is not None]
    ratios = ((row["estimate"] / typical[row["symbol"]], row) for row in rows)
    return sorted(ratios, key=lambda pair: -pair[0])


def findings(fit: PublishedFit) -> Iterator[Finding]:
    if ranked := _busiest(fit):
        ratio, row = ranked[0]
        if len(ranked) > 1:
            yield Finding(
                f"In the next bar, the middle one of {counted(len(ranked), 'symbol')} is expected "
                f"to trade {median(ratio for ratio, _ in ranked):.2f} times its typical volume."
            )
        yield Finding(
            f"{row['symbol']} is expected to trade {ratio:.2f} times its typical volume"
            + (", the most of any." if len(ranked) > 1 else " in the next bar."),
            f"volume {number(row['estimate'])}, 95% interval {interval(row)}",
        )
    yield from scores.findings(fit)


def volume_loss_ratio(fit: PublishedFit) -> float | None:
    return next((total.ratio for total in scores.totals_of(fit) if total.name == "volume"), None)


def listing(fit: PublishedFit) -> Listing:
    """The symbols that are expected to be busiest, for their size."""
    variances = {row["symbol"]: row for row in fit.rows("forecasts", name="realised_variance")}
    header: tuple[str, ...] = ("Next bar", "Volume", "95% interval", "Times typical")
    if variances:
        header += ("Realised variance, %²", "95% interval")
    ranked, rows = _busiest(fit), []
    for ratio, row in ranked[:_LISTED]:
        cells = [row["symbol"], number(row["estimate"]), interval(row), f"{ratio:.2f}"]
        if own := variances.get(row["symbol"]):
            cells += [number(own["estimate"]), interval(own)]
        rows.append((*cells, *[MISSING] * (len(header) - len(cells))))
    return Listing("Activity", header, rows, 1, len(ranked) - len(rows))


def curves(fit: PublishedFit) -> list[LineChart]:
    """The busiest symbols' volume in each bar ahead, if more than one was forecast."""
    shown = [row["symbol"] for _, row in _busiest(fit)[:_DRAWN]]
    points = defaultdict(list)
    for row in fit.rows("forecasts"):
        if row["symbol"] in shown and row["estimate"] is not None:
            target, ahead = split_name(row["name"])
            figures = row["estimate"], row["ci_low"], row["ci_high"]
            points[row["symbol"], target].append(Point(ahead, f"bar {ahead}", *figures))
    lines = ((symbol, sorted(points[symbol, "volume"])) for symbol in shown)
    return [
        line_chart(symbol, own, [(end.x, end.label) for end in (own[0], own[-1])])
        for symbol, own in lines
        if len(own) > 1
    ]
