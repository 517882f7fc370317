"""The MDH, as the service sees it."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

from pydantic import Field
from rich.table import Table

from tickspill.service.models.bar_model import BarModel, BarOptions
from tickspill.service.models.leads import gauges
from tickspill.service.models.leads.findings import WIDEST_MATRIX, lead_findings
from tickspill.service.models.leads.plugin import Leads, MarketOptions
from tickspill.service.models.mdh import findings
from tickspill.service.models.risk import findings as risk
from tickspill.service.models.risk.plugin import Risk
from tickspill.service.plugins.interface import Finding, Sample, estimate_help, estimate_samples
from tickspill.service.presentation.terminal import effect, table, text
from tickspill.storage.published.reader import PublishedFit, Row

_WIDEST_IN_TEXT = 8
_MOST_GAUGES = 100  # of each kind of link, in a group too large to export them all


class MdhOptions(BarOptions, MarketOptions):
    seed: int = Field(0, ge=0, lt=2**63, description="of the random draws")
    min_volume_noise: float = Field(
        1e-4, ge=1e-6, le=1, description="the volume noise's floor, over mean volume squared"
    )
    volume_noise: float | None = Field(None, gt=0, description="fix its variance at this")
    step_rule: Literal["harmonic", "powell", "delayed"] = Field(
        "harmonic", description="how the steps of the stochastic approximation shrink"
    )


class Mdh(BarModel[MdhOptions]):
    name, noun = "mdh", "group"
    title = "Who leads whom"
    subtitle = "News, read from returns and volume, as it spreads within a group"
    summary = "fit the information-flow model to a group of symbols, and publish it"
    examples = (
        "KO PEP",
        "KO PEP --from 2012-01-01 --to 2014-12-31 --detrend centred --json",
        "SPY IBM BAC --bar 5m",
        "AAPL MSFT --split AAPL 2020-08-31 4",
    )
    revision = 1 + Leads.revision + Risk.revision  # its fits hold theirs
    options, source = MdhOptions, "job:MdhSource"
    watches_store = True
    figures = findings
    page_tables = ("information_flow", "total_connectedness", "forecast_record")
    metric_tables = ("last_information_flow",)
    metric_help = risk.METRIC_HELP | estimate_help(
        information_flow="Information flow in the last fitted bar"
    )

    def findings(self, fit: PublishedFit) -> list[Finding]:
        return [*findings.findings(fit), *risk.findings(fit)]

    def stands_out(self, fit: PublishedFit) -> bool:
        """Nearly every group shares news within a bar, so only a lead counts."""
        return len(fit.symbols) > 1 and any(found.significant for found in lead_findings(fit))

    def fewest_bars(self, table: Any) -> int:
        from tickspill.core.mdh.sample import min_bars  # slow to load

        return min_bars(len(table.symbols))

    def faults_in(self, table: Any) -> Iterator[str]:
        from tickspill.core.mdh.sample import MAX_SYMBOLS

        if len(table.symbols) > MAX_SYMBOLS:
            yield (
                f"`symbols` lists {len(table.symbols)}, and a group holds at most {MAX_SYMBOLS}: "
                "split it, or scan them with [[leads]]"
            )
        yield from super().faults_in(table)

    def details(self, fit: PublishedFit) -> list[Table]:
        has_leads = fit.row("spillovers", kind="lead") is not None
        return [_matrix(fit)] if has_leads and len(fit.symbols) <= _WIDEST_IN_TEXT else []

    def metric_links(self, fit: PublishedFit) -> Iterable[Row]:
        links = gauges.exported_links(fit)
        if len(fit.symbols) <= WIDEST_MATRIX:
            return links
        kinds = dict.fromkeys(link["kind"] for link in links)
        return [link for kind in kinds for link in findings.clearest(fit, kind)[:_MOST_GAUGES]]

    def metrics(self, fit: PublishedFit) -> Iterator[Sample]:
        yield from risk.metrics(fit)
        yield from gauges.samples(fit)
        for row in fit.rows("last_information_flow"):
            yield from estimate_samples("information_flow", row, symbol=row["symbol"])


def _matrix(fit: PublishedFit) -> Table:
    links = {(row["receiver"], row["source"]): row for row in fit.rows("spillovers", kind="lead")}
    rows = (
        [text(f"to {receiver}"), *(effect(links.get((receiver, s))) for s in fit.symbols)]
        for receiver in fit.symbols
    )
    return table(["Lead", *(f"from {name}" for name in fit.symbols)], rows, words=1)


MODEL = Mdh()
