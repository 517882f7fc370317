"""The leads of a report, as plain text and as a picture."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.plotting import MOST_WHISKERS, heat_map, style, whiskers
from tickspill.core.report import Report
from tickspill.core.summary import text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVEL = 0.05
_MOST_LISTED, _FEWEST_LISTED = 20, 5
_FEWEST_LINKS, _MOST_SYMBOLS = 10, 25


def lead_sections(tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    """What was found and how far to trust it, then the strongest links."""
    figures = dict(tables["statistics"].select("name", "estimate").iter_rows())
    found, tested = int(figures["links_found"]), int(figures["links_tested"])
    lines = [f"{f'{found:,}' if found else 'None'} of the {tested:,} links found at q < {LEVEL}."]
    if (reversible := int(figures.get("links_predictive", 0)) - found) > 0:
        lines.append(
            f"Good forecasts, which shared news or a calendar can explain: {reversible:,}."
        )
    placebo, detectable = figures["placebo_links_found"], figures["detectable_lead"]
    lines.append(f"With the symbols shifted apart in time, as a placebo: {placebo:,.0f}.")
    lines.append(f"A lead under {detectable:.2g} could well have been missed.")
    yield "\n".join(lines)
    links = tables["spillovers"].filter(kind="lead")
    links = links.head(min(found, _MOST_LISTED) or _FEWEST_LISTED).join(
        tables["spillovers"].filter(kind="lead_difference"),
        on=["source", "receiver"],
        how="left",
        suffix="_net",
        maintain_order="left",
    )
    rows = [
        [
            f"{link['source']} -> {link['receiver']}",
            f"{link['estimate']:+.3f}",
            f"{link['ci_low']:+.3f} to {link['ci_high']:+.3f}",
            f"{link['q_value']:.2g}",
            _net(link["estimate_net"], link["ci_low_net"], link["ci_high_net"]),
        ]
        for link in links.iter_rows(named=True)
    ]
    title = "strongest links" if found else "nearest misses"
    yield text_table([title, "lead", "95% interval", "q-value", "net lead"], rows)


def _net(estimate: float | None, low: float, high: float) -> str:
    return "-" if estimate is None else f"{estimate:+.3f} ({low:+.3f} to {high:+.3f})"


def draw_leads(figure: "Figure", report: Report) -> None:
    """The strongest links; and, where several are found, who leads whom."""
    found = report.tables["spillovers"].filter(pl.col("q_value") < LEVEL, kind="lead")
    if found.height < 3:
        draw_links(figure.subplots(), report)
    else:
        figure.set_size_inches(12, 5.5)
        links, matrix = figure.subplots(1, 2)
        draw_links(links, report)
        _draw_matrix(matrix, found)


def draw_links(axes: "Axes", report: Report) -> None:
    """The rows come strongest first. The nearest misses fill up a short list, in grey."""
    figures = dict(report.tables["statistics"].select("name", "estimate").iter_rows())
    found, tested = int(figures["links_found"]), int(figures["links_tested"])
    links = report.tables["spillovers"].filter(kind="lead")
    whiskers(axes, links.head(min(max(found, _FEWEST_LINKS), MOST_WHISKERS)))
    style(
        axes,
        f"{f'{found:,}' if found else 'None'} of {tested:,} leads found at q < {LEVEL} "
        f"(placebo: {figures['placebo_links_found']:,.0f})",
        "% of volume, a bar after 1% of the leader's news\n95% intervals; grey is not significant",
    )


def _draw_matrix(axes: "Axes", found: pl.DataFrame) -> None:
    ranked = dict.fromkeys(
        name for link in found.select("source", "receiver").rows() for name in link
    )
    names = sorted(list(ranked)[:_MOST_SYMBOLS])
    leads = np.full((len(names), len(names)), np.nan)
    for source, receiver, estimate in found.select("source", "receiver", "estimate").rows():
        if source in names and receiver in names:
            leads[names.index(receiver), names.index(source)] = estimate
    heat_map(axes, leads, names)
    among = f", among {len(names)} symbols" if len(names) < len(ranked) else ""
    style(axes, f"Significant leads{among}", "leader", "follower")
