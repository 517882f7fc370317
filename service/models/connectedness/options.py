"""The settings of one connectedness fit, of stored bars or of a file."""

from typing import Literal, Self

from pydantic import Field, model_validator

from tickspill.core.options import Options
from tickspill.service.models.bar_model import BarOptions


class FitOptions(Options):
    """The keywords of `fit_connectedness`."""

    lags: int = Field(1, ge=1, le=30, description="of the autoregression")
    horizon: int = Field(10, ge=1, le=250, description="the bars ahead to forecast")
    bands: tuple[float, ...] = Field((), max_length=5, description="split at these bars a swing")
    rolling: int | None = Field(None, ge=1, description="also fit windows of this many bars")
    step: int | None = Field(None, ge=1, description="bars between those (default: 250 windows)")
    shrink: bool = Field(True, description="shrink the estimates when there are few rows")

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        if any(cut <= before for before, cut in zip((1, *self.bands), self.bands, strict=False)):
            raise ValueError("bands must be rising numbers of bars above 1, such as 5 and 20")
        if self.step and not self.rolling:
            raise ValueError("step is the distance between rolling windows: give rolling too")
        return self


class StoredOptions(BarOptions, FitOptions):
    series: Literal["volatility", "returns", "volume"] = Field(
        "volatility", description="absolute returns, returns, or log detrended volume"
    )


class FileOptions(FitOptions):
    file: str
