"""Activity forecasts, as the service sees them."""

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import Field
from rich.table import Table

from tickspill.core.options import Seconds
from tickspill.service.models.activity import findings
from tickspill.service.models.bar_model import BarModel, WholeMarketOptions, WholeMarketSection
from tickspill.service.presentation.terminal import table, text
from tickspill.storage.published.reader import PublishedFit, Row

INTRADAY_WINDOW = 2000
_MOST_GAUGES = 500  # symbols; a larger market's forecasts are only in the tables


class ActivityOptions(WholeMarketOptions):
    intraday_window = INTRADAY_WINDOW
    window: int = Field(
        755, ge=0, description=f"how many bars; 0 for all, and intraday {INTRADAY_WINDOW} if unset"
    )
    horizon: int = Field(1, ge=1, le=400, description="how many bars ahead to forecast")


class ActivitySection(WholeMarketSection):
    every: Seconds = 1.0


class Activity(BarModel[ActivityOptions]):
    name, noun = "activity", "forecast"
    title = "How busy the next bars will be"
    subtitle = "Each symbol's volume and realised variance, and how past forecasts have fared"
    summary = "forecast the next bars' volume and variance, for some symbols or the whole store"
    examples = "--bar 15m", "BTCUSDT ETHUSDT --bar 15m --horizon 26 --json"
    options, section, source = ActivityOptions, ActivitySection, "job:ActivitySource"
    backtest = "job:backtest"
    watches_store = urgent = True
    findings, figures = staticmethod(findings.findings), findings
    line_tables = ("forecast_scores",)

    def details(self, fit: PublishedFit) -> Iterator[Table]:
        listing = findings.listing(fit)
        yield table(listing.header, ([*map(text, row)] for row in listing.rows), words=1)

    def metric_forecasts(self, fit: PublishedFit) -> list[Row]:
        return findings.next_bar(fit) if len(fit.symbols) <= _MOST_GAUGES else []

    def survey(self, symbols: Sequence[str]) -> list[Sequence[str]]:
        return [()]

    def fewest_bars(self, table: Any) -> int:
        from tickspill.core.activity.forecast import fewest_bars  # slow to load

        return fewest_bars(table.horizon)


MODEL = Activity()
