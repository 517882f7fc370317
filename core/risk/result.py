"""What `fit_risk` returns, and its forecasts of later bars."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import Report, WarmState
from tickspill.core.result import Result
from tickspill.core.risk.group import GroupModel, Path
from tickspill.core.risk.sample import read_sample, read_weights
from tickspill.core.risk.tables import correlation_table, draw_risk, forecast_table, risk_sections
from tickspill.core.risk.tail import Forecast, stacked
from tickspill.core.risk.volatility import Parameters
from tickspill.core.summary import parameter_listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest(Forecast):
    """Each bar's forecast, from earlier bars alone. Arrays have the shape of the returns given.

    `log_scores` and `ranks` are NaN where the return is missing.
    """

    log_scores: Floats  # the forecast's log density at the return
    ranks: Floats  # its distribution function there: under 0.01, the 1% value at risk was passed
    _model: GroupModel = field(repr=False)
    _path: Path = field(repr=False)

    def portfolio(self, weights: ArrayLike | None = None) -> Forecast:
        """(N,) forecasts of the weighted sum of the returns.

        `weights` is (K,), or (N, K) if they change from bar to bar. They are equal unless given.
        """
        model, fitted = self._model, len(self._model.window.returns)
        held = read_weights(weights, model.sample.symbols, len(self.ranks))
        if held.ndim == 2:
            held = np.pad(held, ((fitted, 1), (0, 0)), mode="edge")
        return Forecast(**stacked([model.portfolio(self._path, held)], np.s_[fitted:-1, 0]))


def run_backtest(model: GroupModel, returns: ArrayLike, volumes: ArrayLike | None) -> Backtest:
    """Carry the model on through the bars that directly follow its window."""
    symbols = model.sample.symbols
    later = read_sample(returns, volumes, None, symbols)
    if len(later.symbols) != len(symbols):
        raise FitRefusedError(
            f"the data has {len(later.symbols)} columns: give one for each of {', '.join(symbols)}"
        )
    if volumes is None and any(member.volume_model for member in model.members):
        raise FitRefusedError("the fit used volumes, so give the later bars' volumes too")
    rows = slice(len(model.window.returns), -1)
    forecasts, evaluations = [], []
    for member, own, traded in zip(model.members, later.returns.T, later.volumes.T, strict=True):
        scales = member.scales_through(own, traded)
        forecasts.append(member.forecast(scales))
        evaluations.append(member.evaluate(own, scales[rows]))
    columns = 0 if later.flat else slice(None)
    log_scores, ranks = np.stack(evaluations, axis=-1)[:, :, columns]
    return Backtest(
        **stacked(forecasts, (rows, columns)),
        log_scores=log_scores,
        ranks=ranks,
        _model=model,
        _path=Path.of(np.vstack([model.window.returns, later.returns]), forecasts),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskResult(Forecast, Result):
    """A fit, and its forecast of the bar after the window: (K,) arrays, in the returns' units.

    `params` follow `names`. Their errors are posterior deviations, and the DCC's have none.
    """

    symbols: tuple[str, ...]
    names: tuple[str, ...] = field(repr=False)
    _model: GroupModel = field(repr=False)

    @cached_property
    def correlation(self) -> Floats:
        """The (K, K) correlation of the next bar's returns."""
        return self._model.correlation()

    def portfolio(self, weights: ArrayLike | None = None) -> Forecast:
        """The next bar's weighted sum of returns. Weights are equal unless given."""
        whole = self._model.portfolio(self._model.window, read_weights(weights, self.symbols))
        return Forecast(**stacked([whole], (-1, 0)))

    def backtest(self, returns: ArrayLike, volumes: ArrayLike | None = None) -> Backtest:
        """Forecast each of the bars that directly follow the window, with the parameters held."""
        return run_backtest(self._model, returns, volumes)

    def warm_state(self) -> WarmState:
        """Plain arrays that serve as `warm_start` just as this result does."""
        members, dcc = self._model.members, self._model.dcc
        points = np.zeros((len(members), len(Parameters._fields)))
        for row, member in zip(points, members, strict=True):
            row[: member.mode.point.size] = member.mode.point
        return {
            "symbols": np.array(self.symbols),
            "sizes": np.array([member.mode.point.size for member in members]),
            "points": points,
            "dcc": dcc.mode.point.copy() if dcc else np.empty(0),
        }

    def report(self, weights: ArrayLike | None = None) -> Report:
        """Every output as a table, with the portfolio that has these weights."""
        figures = self.converged, self.observations, self.loglik, self.warm_start
        return Report(*figures, self.warnings, self._tables(weights))

    def _tables(self, weights: ArrayLike | None = None) -> dict[str, pl.DataFrame]:
        portfolio = self.portfolio(weights) if len(self.symbols) > 1 else None
        blank = [None] * len(self.names)  # under a prior, a test against zero means nothing
        return {
            "parameters": self._parameter_table(self.names, p_value=blank),
            "forecasts": forecast_table(self.symbols, self, portfolio),
            "spillovers": correlation_table(self.symbols, self.correlation),
        }

    def _draw(self, figure: "Figure", report: Report) -> None:
        draw_risk(figure, report)

    def _sections(self, report: Report) -> Iterator[str]:
        state = "converged" if self.converged else "NOT CONVERGED"
        yield f"Risk of {', '.join(self.symbols)}: {self.observations:,} bars, {state}"
        yield from risk_sections(report.tables)
        yield parameter_listing(report.tables["parameters"])
