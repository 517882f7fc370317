"""A target's sums by block, and the fit that a worker makes of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from tickspill.core.arrays import Ints
from tickspill.core.errors import FitRefusedError
from tickspill.core.lead_lag.cells import Sums, into_blocks
from tickspill.core.lead_lag.estimate import estimate_lag
from tickspill.core.lead_lag.result import pair_tables
from tickspill.core.lead_lag.wording import clocks_may_differ, span_text
from tickspill.core.report import WarmState, table_of_rows
from tickspill.service.models.lead_lag.cell_cache import CellCache
from tickspill.service.models.lead_lag.plugin import POOLED
from tickspill.service.plugins.jobs import Fitted, Job
from tickspill.service.plugins.watch import Lead, RaisesEvents, Watch
from tickspill.service.presentation.formatting import listed
from tickspill.storage.event_log import MarketEvent


@dataclass(frozen=True)
class LeadLagJob(Job, RaisesEvents):
    blocks: Mapping[tuple[str, str], Sums]
    lags: Ints
    narrow: bool
    warnings: tuple[str, ...]
    shared_venue: tuple[str, float] | None = None
    of_venues: bool = False  # whether its series are one symbol's venues

    def inputs(self) -> Iterator[object]:
        yield self.shared_venue and self.shared_venue[0]
        for names, blocks in self.blocks.items():
            # Rounded, because the last bits depend on where each read began.
            cross = blocks["cross"].round(14) + 0.0
            yield from (names, blocks["squares"].astype(np.float32), cross.astype(np.float32))

    def fit(self, state: WarmState | None) -> Fitted:
        one_venue = self.shared_venue is not None
        pairs = [
            estimate_lag(blocks, self.lags, names, narrow=self.narrow, one_venue=one_venue)
            for names, blocks in self.blocks.items()
        ]
        notes = [
            warning if len(pairs) == 1 else f"{' and '.join(pair.symbols)}: {warning}"
            for pair in pairs
            for warning in pair.warnings
        ]
        tables = pair_tables(pairs)
        if self.shared_venue:
            row = table_of_rows("statistics", [("shared_venue", *self.shared_venue)])
            tables["statistics"] = pl.concat([tables["statistics"], row])
        report = replace(
            pairs[0].report(),
            observations=int(tables["statistics"].filter(name="price_changes")["estimate"].sum()),
            warnings=(*self.warnings, *notes),
            tables=tables,
        )
        first = min(int(blocks["first"].min()) for blocks in self.blocks.values())
        last = max(int(blocks["last"].max()) for blocks in self.blocks.values())
        return self.fitted(pairs[0], report, first, last)

    def events(self, fitted: Fitted, watch: Watch) -> Iterator[MarketEvent]:
        """Each direction is a finding of its own, which ends if the lag turns the other way."""
        leads, lags = [], fitted.report.tables["spillovers"].filter(kind="price_lag")
        lags = lags.with_columns(pl.col("estimate").fill_null(0), pl.col("q_value").fill_null(1))
        for a, b, lag, q_value in lags.select("source", "receiver", "estimate", "q_value").rows():
            span, doubt = span_text(abs(lag)), ""
            if clocks_may_differ(lag, self.shared_venue is not None):
                doubt = ", unless their clocks differ by that much"
            for leader, follower, is_ahead in ((a, b, lag > 0), (b, a, lag < 0)):
                started = f"The price of {leader} now moves {span} before {follower}{doubt}."
                ended = f"The price of {leader} is no longer found to move before {follower}."
                leads.append(Lead(leader, follower, q_value if is_ahead else 1.0, started, ended))
        return watch.findings(fitted.window_end, leads, of_symbols=not self.of_venues)


def make_job(symbols: Sequence[str], cache: CellCache) -> LeadLagJob:
    """Leave out the pairs of venues that cannot be fitted, and refuse if none can."""
    warnings = _venue_notes(symbols[0], cache) if len(symbols) == 1 else _shared_notes(cache)
    blocks, refusals = {}, []
    for names, cells in zip(cache.pairs, cache.sums, strict=True):
        try:
            blocks[names] = into_blocks(cells, cache.lags, names)
        except FitRefusedError as error:
            refusals.append((names, error))
    if not blocks:
        note = f". {warnings[0].rstrip('.')}" if len(symbols) > 1 and warnings else ""
        raise FitRefusedError(f"{refusals[0][1]}{note}")
    warnings += [f"{a} and {b} are not compared: {error}." for (a, b), error in refusals]
    narrow = cache.options.step is None
    return LeadLagJob(
        blocks, cache.lags, narrow, tuple(warnings), cache.shared_venue(), len(symbols) == 1
    )


def _shared_notes(cache: CellCache) -> list[str]:
    if not cache.venues:
        return []
    if not cache.options.venue:
        return [
            f"Only the trades on {cache.venues[0]} are used, as it is the busiest exchange that "
            f'the symbols share. Set `venue` to another, or to "{POOLED}".'
        ]
    if not cache.shared_venue():
        raise FitRefusedError(
            f"not every symbol has trades from {cache.options.venue} in the window: their venues "
            f"are {listed(list(cache.trades_by_venue()) or ['unnamed'], 20)}"
        )
    return []


def _venue_notes(symbol: str, cache: CellCache) -> list[str]:
    present = list(cache.trades_by_venue())
    if len(present) < 2:
        found = f"are all from {present[0]}" if present else "name no venue"
        raise FitRefusedError(
            f"the trades of {symbol} in the window {found}, so there are no venues to compare: "
            "name a second symbol, or give each trade its venue"
        )
    if absent := [venue for venue in cache.venues if venue not in present]:
        if len(cache.venues) - len(absent) < 2:
            raise FitRefusedError(
                f"{symbol} has no trades from {listed(absent)} in the window: "
                f"its venues are {listed(present, 20)}"
            )
    elif not cache.options.venues and (others := [v for v in present if v not in cache.venues]):
        return [f"Only the busiest venues are compared. Use `venues` for {listed(others)}."]
    return []
