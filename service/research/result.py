"""What `tickspill.fit` returns."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.report import Report
from tickspill.core.result import Result
from tickspill.core.summary import notebook_html
from tickspill.core.tables import TABLES
from tickspill.core.text import printable
from tickspill.service.plugins.jobs import Fitted
from tickspill.service.plugins.loader import models
from tickspill.storage.fits.record import FitRecord
from tickspill.storage.published.reader import PublishedFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Result):
    """A fit as the service would publish it: its tables are those of `fit --json`.

    They can hold more than the model's own, such as a group's leads, and are in market units.
    `result` is the model's own result, of the prepared series.
    """

    model: str
    symbols: tuple[str, ...]
    settings: dict[str, Any]
    result: Any = field(repr=False)
    _record: FitRecord = field(repr=False)
    _report: Report = field(repr=False)
    _summary: str = field(repr=False)

    @classmethod
    def of(cls, record: FitRecord, fitted: Fitted) -> Self:
        report, own = fitted.report, fitted.result
        if own is None:
            raise NotImplementedError(f"the job of {record.model} gives no `result`")
        return cls(
            params=own.params,
            std_errors=own.std_errors,
            observations=report.observations,
            loglik=report.loglik,
            converged=record.status == "ok",
            warnings=report.warnings,
            model=record.model,
            symbols=record.symbols,
            settings=json.loads(record.settings),
            result=own,
            _record=record,
            _report=report,
            _summary=fitted.summary,
        )

    @cached_property
    def findings(self) -> tuple[str, ...]:
        """What was found, in the page's sentences, each with its evidence."""
        if not self.converged:
            return ()
        about = vars(self._record) | {"warnings": self.warnings}
        rows = {name: frame.to_dicts() for name, frame in self._report.tables.items()}
        fit = PublishedFit(about, {name: rows.get(name, []) for name in TABLES})
        return tuple(
            f"{found.sentence} ({found.evidence})" if found.evidence else found.sentence
            for found in models()[self.model].findings(fit)
        )

    def conf_int(self, level: float = 0.95) -> Floats:
        """The model's own intervals of `params`."""
        intervals: Floats = self.result.conf_int(level)
        return intervals

    def summary(self, report: Report | None = None) -> str:
        """What the command line prints, and then any warnings about the data."""
        added = [w for w in (report or self).warnings if w not in self._report.warnings]
        return "\n".join([self._summary, *(f"Warning: {printable(w)}" for w in added)])

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {name: frame.clone() for name, frame in self._report.tables.items()}

    def _sections(self, report: Report) -> Iterable[str]:
        return [self._summary]

    def _draw(self, figure: "Figure", report: Report) -> None:
        self.result._draw(figure, report)

    def _repr_html_(self) -> str:
        return notebook_html(self.summary(), self.report(), self.findings)
