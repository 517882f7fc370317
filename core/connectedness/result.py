"""What `fit_connectedness` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.columns import bar_times
from tickspill.core.connectedness.estimates import Estimates, Figures
from tickspill.core.connectedness.shares import sum_labels
from tickspill.core.connectedness.summary import LEVEL, draw_connectedness, sections
from tickspill.core.report import Report, Row, table, table_of_rows
from tickspill.core.result import Result
from tickspill.core.summary import ESTIMATE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class ConnectednessResult(Result):
    """A fit, in percent. Matrices are (K, K): the row receives, and the column sends.

    `params` are the `shares`, and `observations` counts the rows that had all their lags.
    """

    symbols: tuple[str, ...]
    lags: int
    horizon: int
    _p_value: float = field(repr=False)  # of no connectedness at all
    _lagged_net: tuple[Floats, Floats] = field(repr=False)  # each series' t-ratio and p-value
    _figures: Figures = field(repr=False)
    _whole: Estimates = field(repr=False)
    _rows: int = field(repr=False)
    _window_ends: range = field(repr=False)
    _windows: Floats = field(repr=False)

    @property
    def shares(self) -> Floats:
        """The part of the row's forecast variance that is due to the column. Rows add up to 100."""
        return self.params

    @property
    def total(self) -> float:
        """The mean share that a series receives from the others."""
        return float(100 - self.shares.diagonal().mean())

    @property
    def net_pairwise(self) -> Floats:
        """What the column sends to the row, less what it receives from it."""
        return self.shares - self.shares.T

    @property
    def net(self) -> Floats:
        """(K,): what each series sends to all others, less what it receives from them."""
        return np.asarray(self.net_pairwise.sum(axis=0))

    def conf_int(self, level: float = 0.95) -> Floats:
        """Jackknife intervals of the shares, as (K, K, 2)."""
        return self._whole.intervals(level)[: self.shares.size].reshape(*self.shares.shape, 2)

    def report(self, times: ArrayLike | None = None) -> Report:
        """Every output as a table. `times`, one for each row, date the rolling windows."""
        report = super().report()
        if times is None:
            return report
        stamps, tables = bar_times(times, self._rows), dict(report.tables)
        if (windows := tables.get("rolling_connectedness")) is not None:
            tables["rolling_connectedness"] = windows.with_columns(time=stamps[windows["last_row"]])
        return replace(report, tables=tables)

    def _tables(self) -> dict[str, pl.DataFrame]:
        labels, bands = self._figures.labels, self._figures.band_labels
        columns, p_values = self._whole.columns().tolist(), self._whole.p_values()
        if self._p_value >= LEVEL:
            # Noise alone raises the total, often by more than its interval allows for.
            columns[labels.index(("total", None, None))][2] = 0.0
        rows = [(*label, *figures) for label, figures in zip(labels, columns, strict=False)]
        nets = [k for k, (measure, _, _) in enumerate(labels) if measure == "net"]
        tests: list[Row] = [("no_connectedness", None, None, None, self._p_value)]
        tests += [("zero_net", labels[k][1], None, None, p_values[k]) for k in nets]
        tests += [
            ("zero_lagged_net", name, ratio, None, p_value)
            for name, ratio, p_value in zip(self.symbols, *self._lagged_net, strict=True)
        ]
        tables = {
            "connectedness": table_of_rows("connectedness", rows),
            "tests": table_of_rows("tests", tests),
        }
        if bands:
            by_band = zip(bands, columns[len(labels) :], strict=True)
            rows = [(band, *label, *figures) for (band, label), figures in by_band]
            tables["band_connectedness"] = table_of_rows("band_connectedness", rows)
        if self._window_ends:
            tables["rolling_connectedness"] = self._rolling_table()
        return tables

    def _rolling_table(self) -> pl.DataFrame:
        labels = sum_labels(self.symbols)
        measures, sources, receivers = zip(*labels * len(self._window_ends), strict=True)
        return table(
            "rolling_connectedness",
            last_row=np.repeat(self._window_ends, len(labels)),
            measure=measures,
            source=sources,
            receiver=receivers,
            **dict(zip(ESTIMATE, self._windows.reshape(-1, 4).T, strict=True)),
        )

    def _draw(self, figure: "Figure", report: Report) -> None:
        draw_connectedness(figure, report, self.symbols, self.shares)

    def _sections(self, report: Report) -> Iterator[str]:
        yield (
            f"Connectedness of {len(self.symbols)} series, in percent: {self.observations:,} rows, "
            f"VAR({self.lags}), horizon {self.horizon}"
        )
        yield from sections(self.symbols, report)
