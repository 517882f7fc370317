"""The base of every model's result."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.frames import labelled
from tickspill.core.inference import estimate_columns, normal_interval, normal_p_values
from tickspill.core.plotting import draw_estimates, new_figure, note_warnings
from tickspill.core.report import Report, table
from tickspill.core.summary import notebook_html
from tickspill.core.text import printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(ABC):
    """A fit: its estimates, and all that follows from them as tables, as text and as a picture.

    A model's result is a frozen dataclass that adds its own fields, `_tables` and `_sections`,
    and may replace `_draw`.

    `params` and `std_errors` have one shape, which the model chooses. An error is NaN where the
    estimate has none. The defaults suit a closed-form estimator with no likelihood.
    """

    params: Floats = field(repr=False)
    std_errors: Floats = field(repr=False)
    observations: int
    loglik: float = math.nan
    converged: bool = True
    warm_start: bool = False  # whether the estimate was in fact reached from one
    warnings: tuple[str, ...] = ()

    def conf_int(self, level: float = 0.95) -> Floats:
        """Wald intervals, `params` ± z `std_errors`, with (low, high) in a new last axis."""
        return np.stack(normal_interval(self.params, self.std_errors, level), axis=-1)

    def report(self) -> Report:
        """Every output, in the tables that the service publishes."""
        tables = self._tables()
        return Report(
            self.converged, self.observations, self.loglik, self.warm_start, self.warnings, tables
        )

    def summary(self, report: Report | None = None) -> str:
        """The report as plain text. `report` stands in for this result's own, if it was amended."""
        report = report or self.report()
        warnings = (f"Warning: {printable(warning)}" for warning in report.warnings)
        sections = [*self._sections(report), "\n".join(warnings)]
        return "\n\n".join(filter(None, sections))

    def to_polars(self, name: str | None = None) -> pl.DataFrame:
        """One of the report's tables, such as "spillovers"; by default its first."""
        tables = self.report().tables
        if name is not None and name not in tables:
            raise KeyError(f"this fit has no table {name!r}: choose from {', '.join(tables)}")
        return tables[name or next(iter(tables))]

    def to_pandas(self, name: str | None = None) -> "pd.DataFrame":
        """The same table in pandas, indexed by the columns that label its rows."""
        return labelled(self.to_polars(name))

    def plot(self) -> "Figure":
        """Draw what the fit found, on a new matplotlib figure."""
        figure, report = new_figure(), self.report()
        self._draw(figure, report)
        note_warnings(figure, report)
        return figure

    def _repr_html_(self) -> str:
        report = self.report()
        return notebook_html(self.summary(report), report)

    def _draw(self, figure: "Figure", report: Report) -> None:
        """Fill an empty figure. `report` may be the service's, which adds to this result's own."""
        draw_estimates(figure, report)

    @abstractmethod
    def _tables(self) -> dict[str, pl.DataFrame]:
        """Those of `report.TABLES` that the model has, as frames that the caller may change."""

    @abstractmethod
    def _sections(self, report: Report) -> Iterable[str]:
        """The summary's heading and paragraphs, without the warnings. Empty ones are left out."""

    def _parameter_table(self, names: Sequence[str], **columns: Any) -> pl.DataFrame:
        """The `parameters` table of a vector of `params`. `columns` add to it, or replace."""
        low, high = self.conf_int().T
        wald = estimate_columns(self.params, self.std_errors) | {"ci_low": low, "ci_high": high}
        wald["p_value"] = normal_p_values(self.params, self.std_errors)
        return table("parameters", name=names, **wald | columns)
