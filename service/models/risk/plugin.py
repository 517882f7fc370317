"""Risk forecasts, as the service sees them."""

from collections.abc import Iterator, Sequence
from typing import Self

from pydantic import Field, model_validator
from rich.console import RenderableType
from rich.table import Table

from tickspill.core.risk.levels import MIN_BARS
from tickspill.core.scoring import Replay
from tickspill.service.models.bar_model import BarModel, BarOptions
from tickspill.service.models.risk import findings
from tickspill.service.plugins.sections import GroupSection
from tickspill.service.presentation.terminal import table, text
from tickspill.storage.published.reader import PublishedFit


class RiskOptions(BarOptions):
    weights: tuple[float, ...] | None = Field(
        None, description="each symbol's share of the portfolio, negative if short (default: equal)"
    )


class RiskSection(GroupSection, RiskOptions):
    @property
    def default_name(self) -> str:
        """Not that of another model's group of these symbols, which has values at risk too."""
        return f"risk:{','.join(self.symbols)}"

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if self.weights is None:
            return self
        if len(self.symbols) == 1:
            raise ValueError(
                "weights need two or more symbols: one symbol's risk is in percent of its value"
            )
        if len(self.weights) != len(self.symbols) or not any(self.weights):
            listed = ", ".join(self.symbols)
            raise ValueError(f"weights needs a number for each of {listed}, and not all zero")
        return self


class Risk(BarModel[RiskOptions]):
    name, noun = "risk", "portfolio"
    title = "What could be lost"
    subtitle = "Value at risk for the next bar, and how past forecasts have fared"
    summary = "forecast the next bar's risk for some symbols and their portfolio, and publish it"
    examples = "KO PEP", "KO PEP --weights 1 -1 --json", "BTCUSDT --bar 5m"
    options, section, source = RiskOptions, RiskSection, "job:RiskSource"
    backtest = "job:backtest"
    revision = 2
    metrics, metric_help = staticmethod(findings.metrics), findings.METRIC_HELP
    findings, figures = staticmethod(findings.findings), findings
    page_tables = ("forecast_record",)

    def details(self, fit: PublishedFit) -> Iterator[Table]:
        listing = findings.listing(fit)
        yield table(listing.header, ([*map(text, row)] for row in listing.rows), words=1)

    def backtest_details(self, replay: Replay) -> Iterator[RenderableType]:
        listing = findings.backtest_listing(replay)
        yield table(listing.header, ([*map(text, row)] for row in listing.rows), words=2)
        yield text(
            "A higher log score is better. The values at risk should be exceeded in 5%, 1% and "
            "0.1% of bars; p is Kupiec's test of that.",
            "dim",
        )

    def survey(self, symbols: Sequence[str]) -> list[Sequence[str]]:
        return [[symbol] for symbol in symbols]

    def fewest_bars(self, table: RiskSection) -> int:
        return MIN_BARS


MODEL = Risk()
