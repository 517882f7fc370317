"""The events of leads in news: each one's start and end."""

from collections.abc import Iterator

import polars as pl

from tickspill.core.leads import LeadsResult
from tickspill.service.plugins.jobs import Fitted
from tickspill.service.plugins.watch import STARTS_BELOW, Lead, Watch
from tickspill.storage.event_log import MarketEvent


def lead_events(fitted: Fitted, watch: Watch) -> Iterator[MarketEvent]:
    links = fitted.report.tables["spillovers"].filter(pl.col("q_value").is_not_null(), kind="lead")
    rows = links.select("source", "receiver", "q_value", "estimate").rows()
    tests = {(source, receiver): (q, estimate) for source, receiver, q, estimate in rows}
    standing = set(watch.standing)
    if isinstance(scan := fitted.result, LeadsResult):
        # The table of a large scan leaves out the weak links, which are those that end.
        columns = {symbol: k for k, symbol in enumerate(scan.symbols)}
        for source, receiver in standing - tests.keys():
            if source in columns and receiver in columns:
                place = columns[receiver], columns[source]
                tests[source, receiver] = scan.q_values[place], scan.estimates[place]
    leads = [
        _lead(*pair, q_value, estimate)
        for pair, (q_value, estimate) in tests.items()
        if q_value < STARTS_BELOW or pair in standing
    ]
    return watch.findings(fitted.window_end, leads)


def _lead(source: str, receiver: str, q_value: float, estimate: float) -> Lead:
    more = "more" if estimate > 0 else "less"
    started = f"{source} now leads {receiver}: its news is followed by {more} there a bar later."
    return Lead(
        source, receiver, q_value, started, f"{source} is no longer found to lead {receiver}."
    )
