"""What every model of bars has in common: its options, and the settings that can never fit."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator
from typing_extensions import TypeVar

from tickspill.core.bars.size import DAILY, bar_minutes, check_bar
from tickspill.core.errors import UsageError
from tickspill.core.options import Options
from tickspill.core.sessions import check_calendar
from tickspill.core.trades import DAY, MINUTE
from tickspill.service.plugins.interface import Model
from tickspill.service.plugins.sections import GroupSection, Name, Splits

_LONGEST_NAME = 8  # symbols


class WindowOptions(Options):
    """Which bars to fit."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    bar: Annotated[str, AfterValidator(check_bar)] = Field(
        DAILY, description="1d, or whole minutes or hours such as 5m or 1h"
    )
    window: int = Field(755, ge=0, description="how many of the latest bars to fit; 0 for all")
    first: date | None = Field(
        None, alias="from", description="the first session to fit, in place of a window"
    )
    last: date | None = Field(None, alias="to", description="the last session to fit")
    splits: Splits = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.first and self.last and self.first > self.last:
            raise ValueError(f"from ({self.first}) is after to ({self.last})")
        return self


class BarOptions(WindowOptions):
    """For a model of detrended volumes."""

    detrend: Literal["trailing", "centred"] = Field(
        "trailing", description="divide volume by its mean over 252 bars before, or on either side"
    )


def _known_calendar(calendar: str) -> str:
    try:
        return check_calendar(calendar)
    except UsageError as error:
        raise ValueError(str(error)) from None


class WholeMarketOptions(WindowOptions):
    """For a model that takes all the symbols of one calendar when none is named."""

    intraday_window: ClassVar[int | None] = None  # in place of the default `window`
    calendar: Annotated[str, AfterValidator(_known_calendar)] | None = Field(
        None, description="with no symbol named, take this calendar's (default: the commonest)"
    )

    @model_validator(mode="before")
    @classmethod
    def _default_window(cls, values: Any) -> Any:
        if cls.intraday_window and isinstance(values, dict):
            with suppress(ValueError):  # the field's own check reports it
                if check_bar(str(values.get("bar", DAILY))) != DAILY:
                    return {"window": cls.intraday_window} | values
        return values


class WholeMarketSection(GroupSection):
    """It inherits no options, as their defaults would then hide the model's own."""

    symbols: tuple[Name, ...] = ()

    @property
    def default_name(self) -> str:
        if len(self.symbols) > _LONGEST_NAME:
            return f"{','.join(self.symbols[:3])}+{len(self.symbols) - 3}"
        return ",".join(self.symbols) or f"all-{getattr(self, 'bar', DAILY)}"


BarOptionsT = TypeVar("BarOptionsT", bound=WindowOptions, default=Any)


class BarModel(Model[BarOptionsT]):
    @abstractmethod
    def fewest_bars(self, table: Any) -> int:
        """How many bars a fit of this group needs."""

    def describe_group(self, table: Any) -> str:
        return f"{table.bar} bars, window {table.window}"

    def faults_in(self, table: Any) -> Iterator[str]:
        fewest = self.fewest_bars(table)
        needs = f"and a fit needs {fewest}"
        if table.first is None and 0 < table.window < fewest:
            yield f"`window` is {table.window} bars, {needs}: raise it, or give 0 for all"
        if table.first and table.last:
            # No market has more bars than one that never shuts.
            daily = 1 if table.bar == DAILY else -(-DAY // (bar_minutes(table.bar) * MINUTE))
            most = daily * ((table.last - table.first).days + 1)
            if most < fewest:
                yield f"`from` and `to` span at most {most} bars, {needs}: move them apart"
