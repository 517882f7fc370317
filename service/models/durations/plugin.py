"""The duration model, as the service sees it."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator
from rich.text import Text

from tickspill.core.options import Options, Seconds
from tickspill.service.models.durations import findings
from tickspill.service.plugins.interface import Model
from tickspill.service.plugins.sections import Cleaning, Flag, Splits, SymbolsSection
from tickspill.service.presentation.findings import significant_links
from tickspill.service.presentation.terminal import effect
from tickspill.storage.published.reader import PublishedFit

MAX_LAGS = 20


def _order_of(words: list[str]) -> object:
    order = [int(word) if word.isdecimal() else word for word in words]
    return order[0] if len(order) == 1 else order


class DurationOptions(Options):
    order: Annotated[tuple[int, int] | Literal["bic"], Flag(("P", "Q"), _order_of)] = Field(
        (1, 1), description="the lags of z and of m, or bic"
    )
    dynamics: Literal["log", "egarch"] = Field("log", description="what drives the means")
    cross_terms: bool = Field(True, description="let each series move the other")
    baselines: tuple[Literal["exponential", "weibull", "generalised_gamma"], ...] = Field(
        (), description="also fit ACD(1, 1) with these errors"
    )
    window: int = Field(100_000, ge=0, description="how many of the latest events; 0 for all")
    cleaning: Cleaning = "standard"
    diurnal: Literal["spline", "none"] = Field("spline", description="remove time-of-day curves")
    events: Literal["price_changes", "trades", "volume"] = Field(
        "price_changes", description="what counts as an event"
    )
    threshold: float = Field(0.0, ge=0, description="an event's least move in bp, or least volume")
    max_gap: Seconds = Field(1800.0, gt=0, le=366 * 86400, description="restart after such a lull")
    merge_within: Seconds = Field(0.0, le=60, description="merge trades this close to the first")
    # Left out when empty, so that the warm starts of the first release still match.
    splits: Splits = Field(default=(), exclude_if=lambda splits: not splits)

    @field_validator("order", mode="before")
    @classmethod
    def _check_order(cls, order: Any) -> Any:
        match order:
            case "bic":
                return order
            case [int(p), int(q)] if 1 <= p <= MAX_LAGS and 0 <= q <= MAX_LAGS:
                return order
        raise ValueError(
            f'give "bic", or two whole numbers p and q up to {MAX_LAGS} with p >= 1 and q >= 0'
        )

    @field_validator("window")
    @classmethod
    def _check_window(cls, window: int) -> int:
        if 0 < window < 100:
            raise ValueError("give at least 100 events, or 0 for all")
        return window

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.threshold and self.events == "trades":
            raise ValueError('a threshold needs events = "price_changes" or "volume"')
        if self.events == "volume" and not self.threshold:
            raise ValueError('events = "volume" needs a threshold: the volume that makes an event')
        if self.merge_within >= self.max_gap:
            raise ValueError("merge_within must be shorter than max_gap")
        return self


class Durations(Model[DurationOptions]):
    name, noun, step = "durations", "symbol", "event"
    title = "Waits and moves"
    subtitle = (
        "How the time between price changes (duration) and their size (magnitude) drive each other"
    )
    summary = "fit one symbol's duration-magnitude model"
    examples = (
        "IBM",
        "IBM --order bic --window 0 --json",
        "IBM --threshold 5 --baselines exponential weibull",
        "IBM --events volume --threshold 5000",
    )
    options, section, source = DurationOptions, SymbolsSection, "job:DurationSource"
    backtest = "job:backtest"
    revision = 2
    reads_trades = True
    findings, figures = staticmethod(findings.findings), findings
    columns = "Wait → move", "Move → wait", "Same event"
    page_tables = ("diurnal_curves", "impulse_responses")

    def stands_out(self, fit: PublishedFit) -> bool:
        """Only the two links that the list shows count."""
        return bool(significant_links(fit, "lagged"))

    def cells(self, fit: PublishedFit) -> list[Text]:
        return [
            effect(fit.row("spillovers", kind="lagged", source="duration")),
            effect(fit.row("spillovers", kind="lagged", source="magnitude")),
            effect(fit.row("spillovers", kind="contemporaneous")),
        ]


MODEL = Durations()
