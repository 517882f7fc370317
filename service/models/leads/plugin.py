"""Scans for leads, as the service sees them."""

from collections.abc import Iterator, Sequence
from typing import Annotated

from pydantic import Field

from tickspill.core.options import Options, Seconds
from tickspill.service.models.bar_model import (
    BarModel,
    BarOptions,
    WholeMarketOptions,
    WholeMarketSection,
)
from tickspill.service.models.leads import findings, gauges
from tickspill.service.plugins.sections import Flag, Names

# Leads between short bars are small, and a scan must pick them out from many links.
INTRADAY_WINDOW = 10_000


class MarketOptions(Options):
    market: Annotated[Names, Flag("SYMBOL")] = Field(
        (),
        description="whose volume is taken out of the leads (default: all of the calendar)",
        exclude_if=lambda symbols: not symbols,  # so that the first release's settings still match
    )


class ScanOptions(BarOptions, WholeMarketOptions, MarketOptions):
    intraday_window = INTRADAY_WINDOW
    window: int = Field(
        755, ge=0, description=f"how many bars; 0 for all, and intraday {INTRADAY_WINDOW} if unset"
    )


class ScanSection(WholeMarketSection, ScanOptions):
    every: Seconds = 300.0


class Leads(BarModel[ScanOptions]):
    name, noun = "leads", "scan"
    revision = 2
    title = "Leads across the market"
    subtitle = "Every pair at once, net of each symbol's own past, the market and the calendar"
    summary = "find who leads whom, among some symbols or in the whole store, and publish it"
    examples = "--bar 1m --window 0", "KO PEP MNST --market SPY --from 2012-01-01 --json"
    options, section, source = ScanOptions, ScanSection, "scan:ScanSource"
    reads_slowly = watches_store = True
    findings, figures = staticmethod(findings.lead_findings), findings
    metrics, metric_help = staticmethod(gauges.samples), gauges.HELP
    metric_links = staticmethod(gauges.exported_links)

    def survey(self, symbols: Sequence[str]) -> list[Sequence[str]]:
        return [()] if len(symbols) > 1 else []

    def fewest_bars(self, table: ScanSection) -> int:
        from tickspill.core.leads.sample import MIN_BARS  # slow to load

        return MIN_BARS

    def faults_in(self, table: ScanSection) -> Iterator[str]:
        if len(table.symbols) == 1:
            yield "a lead needs two `symbols`: add one, or list none for all"
        yield from super().faults_in(table)


MODEL = Leads()
