"""What `fit_durations` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats, Ints
from tickspill.core.durations import effects
from tickspill.core.durations.diagnostics import (
    Identification,
    fit_warnings,
    identify,
    residual_tests,
)
from tickspill.core.durations.estimate import Estimate
from tickspill.core.durations.forecasts import Forecast, Forecaster, SecondStage
from tickspill.core.durations.link_tests import Links, score_links
from tickspill.core.durations.reporting import Context, derived_tables, draw_durations, sections
from tickspill.core.durations.sample import Sample, ages_of, checked_logs, lined_up
from tickspill.core.inference import ChiSquareTest, normal_p_values
from tickspill.core.report import Report, WarmState
from tickspill.core.result import Result
from tickspill.core.scoring import score_listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTHING = np.empty((0, 2))


@dataclass(frozen=True, repr=False, eq=False)
class DurationResult(Result):
    """A fit of the joint model. Pairs and matrices are in the order magnitude, duration.

    `params`, `std_errors` and `cov` follow `names`. In a matrix, the row receives from the column.
    Unless `identified`, the coefficients' `std_errors` and `cov` support no test or interval.
    """

    _fit: Estimate
    _candidates: tuple[Estimate, ...]
    _sample: Sample
    _identified: Identification
    _second: SecondStage
    names: list[str]
    cov: Floats  # the sandwich covariance
    order: tuple[int, int]
    aic: float
    bic: float
    _context: Context = field(default_factory=Context)

    def __repr__(self) -> str:
        return (
            f"DurationResult(order={self.order}, observations={self.observations}, "
            f"loglik={self.loglik:.2f}, converged={self.converged})"
        )

    @property
    def residuals(self) -> Floats:
        """z - m, as (events, 2); NaN for a missing magnitude."""
        return self._fit.residuals.copy()

    @property
    def identified(self) -> bool:
        """Whether the data pin pi down. If not, all that rests on it is withheld from `report`."""
        return self._identified.coefficients

    @property
    def persistence(self) -> float:
        """The spectral radius of the companion matrix of gamma + pi; of pi for "egarch".

        NaN unless the series are found to have a memory, and the fit is `identified`.
        """
        return float(effects.persistence(self._fit).estimate) if self._identified.memory else np.nan

    @property
    def half_life(self) -> float:
        """ln ½ / ln persistence, in events. NaN where persistence is NaN, or may be 1 or more."""
        life = effects.half_life(effects.persistence(self._fit))
        return float(life.estimate) if self._identified.half_life else np.nan

    @cached_property
    def _links(self) -> Links:
        return score_links(self._sample)

    def conf_int(self, level: float = 0.95) -> Floats:
        """A row of (low, high) for each parameter. Unless `identified`, only sigma has any."""
        intervals = super().conf_int(level)
        if not self.identified:
            intervals[:-3] = np.nan
        return intervals

    @property
    def shock_correlation(self) -> float:
        """The correlation of an event's two errors."""
        return float(effects.shock_correlation(self._fit).estimate)

    @property
    def long_run(self) -> Floats:
        """The sum of the impulse responses over all lags, as (2, 2)."""
        return effects.long_run(self._fit).estimate

    def impulse_responses(self, horizon: int = 100) -> Floats:
        """The response of z to a unit shock 1 to `horizon` events before, as (horizon, 2, 2)."""
        if horizon < 1:
            raise ValueError(f"horizon is {horizon}: give 1 or more")
        return effects.impulse_responses(self._fit, horizon).estimate

    def tests(self) -> dict[str, ChiSquareTest]:
        """Score tests of the links, and tests of the residuals such as `ljung_box[duration]`."""
        residual = residual_tests(self._fit).items()
        named = {f"{name}[{series}]": test for (name, series), test in residual}
        return (self._links.tests if self._fit.model.cross_terms else {}) | named

    def forecasts(self) -> dict[str, Forecast]:
        """The next event's `duration` and `squared_return`, and the `variance_per_second`."""
        return self._second.next_event(np.zeros(2))

    def predict(
        self, squared_returns: ArrayLike, durations: ArrayLike, *, restarts: ArrayLike | None = None
    ) -> Floats:
        """m for each event of any series, from the events before it, as (events, 2) in logs."""
        forecaster = self._second.forecaster
        logs = forecaster.log_means(*_logs_and_ages(squared_returns, durations, restarts))
        return logs.T + forecaster.means

    def forecast(
        self, squared_returns: ArrayLike, durations: ArrayLike, restarts: ArrayLike | None = None
    ) -> Floats:
        """Each event's expected squared return and duration, from the events before it.

        The result is (events, 2), for any series. The parameters are held, so events that follow
        the fitted ones are forecast out of sample.
        """
        series = _logs_and_ages(squared_returns, durations, restarts)
        return self._second.forecaster.forecast(*series).T

    def warm_state(self) -> WarmState:
        """All that a later fit needs of this one, as plain arrays."""
        return {fit.model.label: fit.state for fit in self._candidates} | {
            **self._second.forecaster.state()
        }

    def _tables(self) -> dict[str, pl.DataFrame]:
        p_values = normal_p_values(self.params, self.std_errors)
        p_values[[-3, -1]] = np.nan  # a variance of zero is no null to test
        p_values[np.isnan(self.conf_int()[:, 0])] = np.nan
        held = [self._fit.bounded and name.startswith("pi") for name in self.names]
        own = self._parameter_table(self.names, p_value=p_values, at_bound=held)
        parts = self._fit, self._identified, self._links, self._candidates, self._second
        return {"parameters": own} | derived_tables(*parts, self._context)

    def _draw(self, figure: "Figure", report: Report) -> None:
        draw_durations(figure, report)

    def _sections(self, report: Report) -> Iterator[str]:
        yield from sections(self._fit.model, report)
        if "forecast_scores" in report.tables:
            yield score_listing(report.tables["forecast_scores"])


def _logs_and_ages(
    squared_returns: ArrayLike, durations: ArrayLike, restarts: ArrayLike | None
) -> tuple[Floats, Ints]:
    squares, waits, restarts, _ = lined_up(squared_returns, durations, restarts)
    z = checked_logs(squares, waits)
    return z, ages_of(restarts, z.shape[1])


def build_result(
    best: Estimate, candidates: Sequence[Estimate], sample: Sample, start: Forecaster | None
) -> DurationResult:
    """The result for the `best` of the `candidates`, one for each order tried."""
    identified = identify(best, sample.spreads)
    return DurationResult(
        replace(best, log_means=_NOTHING),
        # Only the chosen fit's residuals are worth their memory.
        tuple(replace(fit, residuals=_NOTHING, log_means=_NOTHING) for fit in candidates),
        sample,
        identified,
        SecondStage.fit(best, sample, start),
        names=list(best.model.names),
        params=best.params.copy(),
        std_errors=np.sqrt(best.cov.diagonal()),
        cov=best.cov.copy(),
        order=(best.model.p, best.model.q),
        observations=best.observations,
        loglik=best.loglik,
        aic=best.aic,
        bic=best.bic,
        converged=best.converged,
        warm_start=best.warm_start,
        warnings=fit_warnings(best, sample, identified),
    )


def in_context(result: DurationResult, context: Context) -> DurationResult:
    """The result with what is known of the trades that it was made from."""
    return replace(result, _context=context, warnings=result.warnings + context.warnings)


def forecaster_of(result: DurationResult) -> Forecaster:
    return result._second.forecaster
