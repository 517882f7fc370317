"""What `fit_risk` returns, and its forecasts of later bars."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import Report, WarmState
from tickspill.core.result import Result
from tickspill.core.risk.group import GroupModel, Holding, Path, bars_of
from tickspill.core.risk.levels import in_money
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
    ranks: Floats  # its distribution function there: under 0.01, the 1% value at risk was exceeded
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
        return Forecast(**stacked([model.portfolio(self._path, held)[0]], np.s_[fitted:-1, 0]))


def run_backtest(
    model: GroupModel, returns: ArrayLike, volumes: ArrayLike | None, realised: ArrayLike | None
) -> Backtest:
    """Carry the model on through the bars that directly follow its window."""
    symbols = model.sample.symbols
    later = read_sample(returns, volumes, None, symbols, realised)
    if len(later.symbols) != len(symbols):
        raise FitRefusedError(
            f"the data has {len(later.symbols)} columns: give one for each of {', '.join(symbols)}"
        )
    if volumes is None and any(member.volume_model for member in model.members):
        raise FitRefusedError("the fit used volumes, so give the later bars' volumes too")
    if realised is None and any(member.realised_model for member in model.members):
        raise FitRefusedError("the fit used realised variances, so give the later bars' too")
    rows = slice(len(model.window.returns), -1)
    forecasts, evaluations = [], []
    for member, bars in zip(model.members, bars_of(later), strict=True):
        longer = member.carried_on(bars)
        forecasts.append(longer.forecast())
        evaluations.append(longer.evaluate(bars.returns, rows))
    columns = 0 if later.flat else slice(None)
    log_scores, ranks = np.stack(evaluations, axis=-1)[:, :, columns]
    return Backtest(
        **stacked(forecasts, (rows, columns)),
        log_scores=log_scores,
        ranks=ranks,
        _model=model,
        _path=Path.of(np.vstack([model.window.returns, later.returns]), forecasts),
    )


class Context(NamedTuple):
    """What is known of a fit beyond its prepared series."""

    weights: tuple[float, ...] | None = None
    scales: Floats | None = None  # the next bar's time-of-day factors
    when: str = "the next bar"


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskResult(Forecast, Result):
    """A fit, and its forecast of the bar after the window: (K,) arrays, in the returns' units.

    `params` follow `names`. Their errors are posterior deviations, and the DCC's have none.
    """

    symbols: tuple[str, ...]
    names: tuple[str, ...] = field(repr=False)
    _model: GroupModel = field(repr=False)
    _context: Context = field(repr=False)

    @cached_property
    def correlation(self) -> Floats:
        """The (K, K) correlation of the next bar's returns."""
        return self._model.correlation()

    def portfolio(self, weights: ArrayLike | None = None) -> Forecast:
        """The next bar's weighted sum of returns. Weights are equal unless given."""
        whole = self._model.portfolio(self._model.window, read_weights(weights, self.symbols))
        return Forecast(**stacked([whole[0]], (-1, 0)))

    def backtest(
        self,
        returns: ArrayLike,
        volumes: ArrayLike | None = None,
        *,
        realised_variances: ArrayLike | None = None,
    ) -> Backtest:
        """Forecast each of the bars that directly follow the window, with the parameters held."""
        return run_backtest(self._model, returns, volumes, realised_variances)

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
        held = read_weights(self._context.weights if weights is None else weights, self.symbols)
        scales = np.ones(len(held)) if self._context.scales is None else self._context.scales
        blank = [None] * len(self.names)  # under a prior, a test against zero means nothing
        return {
            "parameters": self._parameter_table(self.names, p_value=blank),
            "forecasts": forecast_table(self._model, self, held, scales),
            "spillovers": correlation_table(self.symbols, self.correlation),
        }

    def _draw(self, figure: "Figure", report: Report) -> None:
        draw_risk(figure, report, in_money(self._context.weights))

    def _sections(self, report: Report) -> Iterator[str]:
        state = "converged" if self.converged else "NOT CONVERGED"
        answer, *rest = forecast_sections(self, report)
        yield f"{answer}\nRisk of {', '.join(self.symbols)}: {self.observations:,} bars, {state}"
        yield from rest
        yield parameter_listing(report.tables["parameters"])


def in_context(result: RiskResult, context: Context) -> RiskResult:
    """The result, with a report and a summary that are in the market's terms."""
    return replace(result, _context=context)


def forecast_sections(result: RiskResult, report: Report) -> Iterator[str]:
    return risk_sections(report.tables, result._context.when, in_money(result._context.weights))


def holding_of(backtest: Backtest, weights: Floats, scales: Floats) -> Holding:
    """A portfolio in a backtest's bars. `scales` are for the window's bars and for those."""
    rows = slice(len(backtest._model.window.returns), -1)
    return backtest._model.holding(backtest._path, weights, np.vstack([scales, scales[-1]]), rows)
