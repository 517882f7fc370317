"""What a ranking by price delay found, as sentences and charts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from tickspill.service.charts.shapes import LineChart, Whisker, line_chart, points, whiskers
from tickspill.service.plugins.interface import Finding
from tickspill.service.presentation.findings import is_significant, test_result
from tickspill.service.presentation.formatting import interval, listed, number
from tickspill.storage.published.reader import PublishedFit, Row

_MOST_DRAWN, _MOST_TOLD = 30, 2
_STALE_SHARE = 0.1


def ranking(fit: PublishedFit) -> list[Row]:
    """The earliest first."""
    return sorted(fit.rows("spillovers", kind="price_delay"), key=lambda row: row["estimate"])


def early_and_late(fit: PublishedFit) -> tuple[list[Row], list[Row]]:
    """The significant delays of each sign, the largest first."""
    found = [row for row in ranking(fit) if is_significant(row)]
    early = [row for row in found if row["estimate"] < 0]
    return early, found[len(early) :][::-1]


def clearest(ranked: Sequence[Row], most: int) -> list[Row]:
    """Those with the smallest p-values, still ranked. The largest estimates are often noise."""
    kept = {row["receiver"] for row in sorted(ranked, key=lambda row: row["p_value"])[:most]}
    return [row for row in ranked if row["receiver"] in kept]


def findings(fit: PublishedFit) -> Iterator[Finding]:
    (early, late), count = early_and_late(fit), len(ranking(fit))
    if not count:
        yield Finding("No symbol's delay could be measured: see the warnings.")
    elif not early and not late:
        sentence = f"No price runs significantly ahead of the market or behind it, of {count:,}."
        yield Finding(sentence, "q ≥ 0.05 for each", False)
    shares = {row["series"]: row for row in fit.rows("statistics", name="unchanged_share")}
    for rows, side in ((early, "ahead of"), (late, "behind")):
        for row in rows[:_MOST_TOLD]:
            sentence = (
                f"{row['receiver']} moves {number(abs(row['estimate']))} s {side} the market."
            )
            share = shares[row["receiver"]]["estimate"]
            if rows is late and share > _STALE_SHARE:
                sentence += f" Its price is unchanged in {share:.0%} of bars, which may be why."
            evidence = (
                f"delay {number(row['estimate'], signed=True)} s, 95% interval {interval(row)}"
            )
            yield Finding(sentence, f"{evidence}, {test_result('q', row['q_value'])}", True)
        if others := [row["receiver"] for row in rows[_MOST_TOLD:]]:
            yield Finding(f"Also {side} the market: {listed(others)}.", "q < 0.05 for each", True)


def headline(fit: PublishedFit) -> str:
    early, _ = early_and_late(fit)
    return f"{early[0]['receiver']} first, by {number(-early[0]['estimate'])} s" if early else ""


def chart(fit: PublishedFit) -> list[Whisker]:
    rows = clearest(ranking(fit), _MOST_DRAWN)
    return whiskers([(row["receiver"], row, is_significant(row)) for row in rows])


def histories(fit: PublishedFit) -> list[LineChart]:
    """Of the clearest symbols that have a delay at two times or more."""
    by_symbol, charts = defaultdict(list), []
    for row in fit.rows("delay_history"):
        by_symbol[row["receiver"]].append(row)
    for symbol, rows in sorted(by_symbol.items(), key=lambda pair: pair[1][-1]["estimate"]):
        ends = [row["window_end"] for row in rows]
        labels = [f"{end:%Y-%m-%d %H:%M}" for end in ends]
        if len(series := points(rows, [end.timestamp() for end in ends], labels)) > 1:
            ticks = [(point.x, point.label) for point in (series[0], series[-1])]
            charts.append(line_chart(symbol, series, ticks, unit=" s", baseline=0))
    return charts
