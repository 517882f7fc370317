"""Price impact, as the service sees it."""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator
from rich.text import Text

from tickspill.core.options import Options
from tickspill.service.models.impact import findings
from tickspill.service.plugins.interface import Model, Sample, estimate_help, estimate_samples
from tickspill.service.plugins.sections import Cleaning, SymbolsSection
from tickspill.service.presentation.formatting import number
from tickspill.service.presentation.terminal import text
from tickspill.storage.published.reader import PublishedFit


class ImpactOptions(Options):
    lags: int | None = Field(None, ge=1, le=50, description="earlier orders (default: enough)")
    window: int = Field(20_000, ge=0, description="how many of the latest orders; 0 for all")
    cleaning: Cleaning = "standard"

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if 0 < self.window < (least := 40 * ((self.lags or 5) + 1)):
            raise ValueError(f"window must be at least {least} orders for these lags, or 0 for all")
        return self


class Impact(Model[ImpactOptions]):
    name, noun, step = "impact", "impact", "order"
    revision = 2
    title, subtitle = "Price impact", "How far an order moves the price, at once and permanently"
    summary = "estimate how far an order moves one symbol's price"
    examples = "BTCUSDT", "AMZN --lags 10 --window 0 --json"
    options, section, source = ImpactOptions, SymbolsSection, "job:ImpactSource"
    on_by_default = False  # many feeds have no sides, and each symbol would be refused
    reads_trades = True
    findings, figures = staticmethod(findings.findings), findings
    columns = "At once, bp", "Permanent, bp"
    page_tables = ("impulse_responses",)
    line_tables = metric_tables = ("parameters",)
    metric_help = estimate_help(impact="How far an order moves the price, in basis points")

    def cells(self, fit: PublishedFit) -> Iterator[Text]:
        for name in ("immediate", "permanent"):
            for row in fit.rows("parameters", name=name):
                yield text(number(row["estimate"]), "" if findings.is_significant(row) else "dim")

    def metrics(self, fit: PublishedFit) -> Iterator[Sample]:
        for row in fit.rows("parameters"):
            yield from estimate_samples("impact", row, kind=row["name"])


MODEL = Impact()
