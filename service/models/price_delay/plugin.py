"""Price delay, as the service sees it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field
from rich.text import Text

from tickspill.core.bars.size import DAILY, bar_minutes, check_bar
from tickspill.core.options import Seconds
from tickspill.service.models.bar_model import BarModel, WholeMarketOptions, WholeMarketSection
from tickspill.service.models.price_delay import findings
from tickspill.service.plugins.interface import Sample, estimate_help, estimate_samples
from tickspill.service.plugins.jobs import Target
from tickspill.service.plugins.sections import Flag, Names
from tickspill.service.presentation.terminal import text
from tickspill.storage.published.reader import PublishedFit, Row

_MOST_EXPORTED = 200  # symbols


def _intraday(bar: str) -> str:
    if (bar := check_bar(bar)) == DAILY:
        raise ValueError('price delay needs intraday bars or trades: give a size such as "1m"')
    return bar


def _as_list(market: Any) -> Any:
    return [market] if isinstance(market, str) else market


class PriceDelayOptions(WholeMarketOptions):
    bar: Annotated[str, AfterValidator(_intraday)] = Field(
        "1m", description="whole minutes or hours; shorter bars give narrower intervals"
    )
    window: int = Field(10_000, ge=0, description="how many of the latest bars to fit; 0 for all")
    market: Annotated[Names, BeforeValidator(_as_list), Flag("SYMBOL")] = Field(
        (), description="the symbols that the others are measured against (default: all)"
    )


class PriceDelaySection(WholeMarketSection, PriceDelayOptions):
    every: Seconds = 1.0


class PriceDelay(BarModel[PriceDelayOptions]):
    name, noun = "price_delay", "ranking"
    title = "Who moves first in price"
    subtitle = "Each symbol's seconds ahead of the market, or behind it"
    summary = "rank some symbols, or the whole store, by whose price moves first"
    examples = "--window 0", "ETH SOL XRP --market BTC --from 2024-03-01 --json"
    options, section, source = PriceDelayOptions, PriceDelaySection, "job:PriceDelaySource"
    watches_store = urgent = True
    findings, figures = staticmethod(findings.findings), findings
    columns = "Early", "Late"
    page_tables = ("delay_history",)
    metric_help = {  # noqa: RUF012 - the base declares it read-only
        **estimate_help(price_delay_seconds="How far the symbol's price runs behind the market's"),
        "price_delay_q_value": "The delay's p-value, adjusted for the other symbols.",
        "price_delay_symbols": "Symbols by their verdict at q < 0.05: early, late or neither.",
    }

    def targets_of(self, table: Any, traded: Sequence[str] = ()) -> list[Target]:
        """A named market's symbols are read with the others."""
        (target,) = super().targets_of(table)
        symbols = target.symbols and tuple(dict.fromkeys(target.symbols + table.market))
        return [replace(target, symbols=symbols)]

    def bar_for(self, usual: str, sizes: Collection[str | None]) -> str | None:
        """The shortest that the data gives."""
        intraday = [size or "1m" for size in sizes if size != DAILY]
        return min(intraday, key=bar_minutes, default=None)

    def survey(self, symbols: Sequence[str]) -> list[Sequence[str]]:
        return [()] if len(symbols) > 1 else []

    def fewest_bars(self, table: PriceDelaySection) -> int:
        from tickspill.core.price_delay import MIN_BARS  # slow to load

        return MIN_BARS

    def faults_in(self, table: PriceDelaySection) -> Iterator[str]:
        if table.symbols and len({*table.symbols, *table.market}) == 1:
            yield "a delay needs two `symbols`, or a `market`: add one, or list none for all"
        yield from super().faults_in(table)

    def cells(self, fit: PublishedFit) -> Iterator[Text]:
        for rows in findings.early_and_late(fit):
            yield text(f"{len(rows):,}", "" if rows else "dim")

    def metric_links(self, fit: PublishedFit) -> Iterable[Row]:
        return ()  # a delay is in seconds, which the gauge of spillovers is not

    def metrics(self, fit: PublishedFit) -> Iterator[Sample]:
        rows, (early, late) = findings.ranking(fit), findings.early_and_late(fit)
        neither = len(rows) - len(early) - len(late)
        for verdict, count in (("early", len(early)), ("late", len(late)), ("neither", neither)):
            yield "price_delay_symbols", {"verdict": verdict}, count
        for row in findings.clearest(rows, _MOST_EXPORTED):
            yield from estimate_samples("price_delay_seconds", row, symbol=row["receiver"])
            yield "price_delay_q_value", {"symbol": row["receiver"]}, row["q_value"]


MODEL = PriceDelay()
