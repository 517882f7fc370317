"""Price lead–lag, as the service sees it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from tickspill.core.lead_lag.wording import is_found
from tickspill.core.options import Options, Seconds
from tickspill.service.models.lead_lag import findings
from tickspill.service.plugins.interface import Model, Sample, estimate_help, estimate_samples
from tickspill.service.plugins.jobs import Target
from tickspill.service.plugins.sections import Cleaning, Flag, GroupSection, Name, Names
from tickspill.service.presentation.formatting import listed
from tickspill.storage.published.reader import PublishedFit, Row

MOST_VENUES = 5
POOLED = "all"  # in place of a venue
_MOST_STEPS = 1000
_MOST_SYMBOLS = 10  # whose every pair is fitted


def _unset(value: object) -> bool:
    return value is None  # left out, so that the settings of earlier releases still match


class LeadLagOptions(Options):
    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    window: Seconds = Field(
        86400.0, le=100 * 366 * 86400, description="the latest time in which both trade; 0 for all"
    )
    max_lag: Seconds = Field(300.0, ge=1e-5, le=3600, description="the longest lag, either way")
    step: Annotated[Seconds, Field(ge=1e-9)] | None = Field(
        None, description="search evenly spaced lags (default: a log scale)"
    )
    cleaning: Cleaning = "standard"
    venues: Names = Field((), description="of one symbol (default: its five busiest)")
    venue: Name | None = Field(
        None, description=f"read several symbols on this venue, or {POOLED} (default: the busiest)"
    )
    reference: Annotated[Name | None, Flag("SYMBOL")] = Field(
        None, description="fit each symbol against this one, not every pair", exclude_if=_unset
    )
    first: date | None = Field(
        None, alias="from", description="the first session, in place of a window", exclude_if=_unset
    )
    last: date | None = Field(None, alias="to", description="the last session", exclude_if=_unset)

    @field_validator("window")
    @classmethod
    def _check_window(cls, window: float) -> float:
        if 0 < window < 60:
            raise ValueError('give a span of at least a minute, such as "6h", or 0 for all')
        return window

    @field_validator("venues")
    @classmethod
    def _check_venues(cls, venues: tuple[str, ...]) -> tuple[str, ...]:
        if len(venues) == 1 or len(venues) > MOST_VENUES:
            raise ValueError(f"name 2 to {MOST_VENUES} venues, or none for the busiest")
        return venues

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.first and self.last and self.first > self.last:
            raise ValueError(f"from ({self.first}) is after to ({self.last})")
        if self.step and not 1 <= round(self.max_lag / self.step, 6) <= _MOST_STEPS:
            raise ValueError(
                f"max_lag is {self.max_lag / self.step:g} steps: make it 1 to {_MOST_STEPS:,}"
            )
        return self


class PairSection(GroupSection, LeadLagOptions):
    every: Seconds = 60.0

    @property
    def members(self) -> tuple[str, ...]:
        """The symbols, after the reference if there is one."""
        return tuple(dict.fromkeys(filter(None, [self.reference, *self.symbols])))

    @property
    def default_name(self) -> str:
        if self.reference:
            return f"{self.reference}:{','.join(self.members[1:])}"
        return super().default_name

    @model_validator(mode="after")
    def _check_symbols_and_venues(self) -> Self:
        if self.reference and len(self.members) == 1:
            raise ValueError("name a symbol beside the reference")
        if not self.reference and len(self.symbols) > _MOST_SYMBOLS:
            raise ValueError(f"name at most {_MOST_SYMBOLS} symbols, or give a `reference`")
        if self.venues and len(self.members) > 1:
            raise ValueError("venues are those of one symbol: name only one")
        if self.venue and len(self.members) == 1:
            raise ValueError("venue is where several symbols are read: for one, give venues")
        return self


class LeadLag(Model[LeadLagOptions]):
    name, noun, step = "lead_lag", "pair", "price change"
    revision = 2
    title = "Whose price moves first"
    subtitle = "Leads in price, from tick to tick, which are not leads in news"
    summary = "find whose price moves first, tick by tick (for leads in news, see `fit leads`)"
    examples = (
        "SPY IBM",
        "BAC AIG IBM --reference SPY --from 2013-10-07 --to 2013-10-08",
        "BTCUSD                  # between its busiest venues",
        "BTCUSD --venues kraken coinbase --max-lag 2s --step 10ms --json",
    )
    options, section, source = LeadLagOptions, PairSection, "source:LeadLagSource"
    reads_trades = True
    findings, figures = staticmethod(findings.findings), findings
    page_tables = ("lag_correlations", "lag_history")
    metric_help = {  # noqa: RUF012 - the base declares it read-only
        "price_lead_found": "1 if the source's price moves first, -1 if the receiver's, else 0.",
        **estimate_help(
            price_lag_seconds="How long the receiver's price lags behind the source's",
            price_correlation="The correlation of the two prices' moves at that lag",
        ),
    }

    def targets_of(self, table: Any, traded: Sequence[str] = ()) -> list[Target]:
        return [replace(target, symbols=table.members) for target in super().targets_of(table)]

    def survey(self, symbols: Sequence[str]) -> list[Sequence[str]]:
        return [symbols[:2]] if symbols else []

    def describe_group(self, table: PairSection) -> str:
        venues = ", ".join(table.venues) or "its busiest venues"
        series = listed(table.members) if len(table.members) > 1 else venues
        return f"prices of {series}, lags up to {table.max_lag:g} s"

    def metric_links(self, fit: PublishedFit) -> Iterable[Row]:
        return ()  # a lag is in seconds, which the gauge of spillovers is not

    def metrics(self, fit: PublishedFit) -> Iterator[Sample]:
        for lag, correlation in findings.pairs_of(fit):
            pair = {end: lag[end] for end in ("source", "receiver")}
            first = (1 if lag["estimate"] > 0 else -1) if is_found(lag) else 0
            yield "price_lead_found", pair, first
            yield from estimate_samples("price_lag_seconds", lag, **pair)
            yield from estimate_samples("price_correlation", correlation, **pair)


MODEL = LeadLag()
