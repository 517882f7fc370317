"""What a group's fit found, as sentences and as charts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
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
from tickspill.service.models.leads.findings import (
    WIDEST_MATRIX,
    has_market,
    is_cut_short,
    lead_findings,
)
from tickspill.service.plugins.interface import Finding
from tickspill.service.presentation.findings import (
    adjusted_p,
    evidence,
    is_significant,
    link_name,
    memory,
    significant_links,
    test_result,
    time_format,
    with_interval,
)
from tickspill.service.presentation.formatting import counted, listed, number
from tickspill.storage.published.reader import PublishedFit, Row

_FLOW_POINTS = 4000  # shared by a group's symbols
_RECENT_BARS = 40
MOST_FLOWS = 12  # of a group too large for matrices, which is shown by its extremes
_MOST_ROWS = 10


def findings(fit: PublishedFit) -> list[Finding]:
    leads = [*lead_findings(fit), *_false_leads(fit)] if len(fit.symbols) > 1 else []
    links = [*leads, *_common_shocks(fit), *_connectedness(fit)]
    return [*links, *memory(fit, "bar"), *_at_bound(fit)]


def _false_leads(fit: PublishedFit) -> Iterator[Finding]:
    """The MDH has no market and one bar of memory, so its own lagged links often mislead."""
    leads = {link_name(link): link for link in fit.rows("spillovers", kind="lead")}
    lagged = significant_links(fit, "lagged")
    # A large group publishes only some of its leads, but nearly always all that it found.
    if not leads or len(fit.symbols) <= WIDEST_MATRIX or is_cut_short(fit):
        lagged = [link for link in lagged if link_name(link) in leads]
    failed = [link for link in lagged if not _confirms(leads.get(link_name(link)), link)]
    if not failed:
        return
    taken_out = "the market and " if has_market(fit) else ""
    reasons = f"taking out {taken_out}each symbol's longer past, or reversing time"
    if len(failed) == 1:
        [link] = failed
        lead = leads.get(link_name(link))
        as_lead = _briefly(lead) if lead else "not significant"
        yield Finding(
            f"The MDH's lagged link from {link['source']} to {link['receiver']} is not a lead: "
            f"it does not survive {reasons}.",
            f"in the MDH, {_briefly(link)}; as a lead, {as_lead}",
            False,
        )
    else:
        yield Finding(
            f"{len(failed):,} of the MDH's lagged links are not leads: they do not survive "
            f"{reasons}.",
            listed([link_name(link) for link in failed]),
            False,
        )


def _confirms(lead: Row | None, lagged: Row) -> bool:
    return lead is not None and is_significant(lead) and lead["estimate"] * lagged["estimate"] > 0


def _briefly(link: Row) -> str:
    return f"{number(link['estimate'], signed=True)} with {test_result('q', adjusted_p(link))}"


def _common_shocks(fit: PublishedFit) -> Iterator[Finding]:
    links = significant_links(fit, "contemporaneous")
    if not links:
        yield from _no_common_shock(fit)
        return
    top, pairs = links[0], len(fit.rows("spillovers", kind="contemporaneous"))
    pair = f"{top['source']} and {top['receiver']}"
    if len(links) > 1:
        share = f"all {pairs}" if len(links) == pairs else f"{len(links)} of {pairs}"
        sentence = f"Same-bar shocks are correlated in {share} pairs, most of all {pair}."
    elif top["estimate"] > 0:
        sentence = f"News tends to reach {pair} in the same bar."
    else:
        sentence = f"Within a bar, news in {pair} tends to move in opposite directions."
    yield Finding(sentence, evidence(top), True)


def _no_common_shock(fit: PublishedFit) -> Iterator[Finding]:
    links, noun = fit.rows("spillovers", kind="contemporaneous"), "shock correlation"
    tested = [value for link in links if (value := adjusted_p(link)) is not None]
    if tested:
        detail = f"{counted(len(tested), noun)} tested, smallest {test_result('q', min(tested))}"
        yield Finding("News is not found to reach two symbols in the same bar.", detail, False)
    elif links:
        yield Finding(f"The {noun}s could not be tested.")


def _connectedness(fit: PublishedFit) -> Iterator[Finding]:
    total = fit.row("connectedness", measure="total")
    if len(fit.symbols) < 2 or total is None or total["estimate"] is None:
        return
    yield Finding(
        f"On average, {total['estimate']:.0f}% of the forecast variance of a symbol's news comes"
        " from the others.",
        with_interval("total connectedness", total),
    )


def _at_bound(fit: PublishedFit) -> Iterator[Finding]:
    bound = {row["name"] for row in fit.rows("parameters", at_bound=True)}
    capped = fit.rows("statistics", name="volume_noise_ceiling")
    bound -= {f"sigma_vv[{row['series']}]" for row in capped}
    if symbols := [symbol for symbol in fit.symbols if f"sigma_vv[{symbol}]" in bound]:
        yield Finding(
            f"News in {listed(symbols)} is read almost directly off volume.",
            "volume noise is on its floor, as is usual, so the flow has a very narrow band",
        )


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
