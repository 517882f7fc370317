"""The leads of a report, as plain text."""

from collections.abc import Iterator, Mapping

import polars as pl

from tickspill.core.summary import text_table

LEVEL = 0.05
_MOST_LISTED, _FEWEST_LISTED = 20, 5


def lead_sections(tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    """What was found and how far to trust it, then the strongest links."""
    figures = dict(tables["statistics"].select("name", "estimate").iter_rows())
    found, tested = int(figures["links_found"]), int(figures["links_tested"])
    lines = [f"{f'{found:,}' if found else 'None'} of the {tested:,} links found at q < {LEVEL}."]
    if (reversible := int(figures.get("links_predictive", 0)) - found) > 0:
        lines.append(
            f"{reversible:,} {'more ' if found else ''}would pass as forecasts, but shared news or "
            "a calendar can explain them."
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
