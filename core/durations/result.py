"""What `fit_durations` returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.durations import effects
from tickspill.core.durations.diagnostics import residual_tests
from tickspill.core.durations.estimate import Estimate
from tickspill.core.durations.forecasts import Forecast, next_event
from tickspill.core.durations.recursion import run_filter
from tickspill.core.durations.reporting import Context, build_report, summarise
from tickspill.core.durations.sample import ages_of, checked_logs
from tickspill.core.inference import ChiSquareTest, normal_interval
from tickspill.core.report import Report, WarmState


@dataclass(frozen=True, repr=False, eq=False)
class DurationResult:
    """A fit of the joint model. Pairs and matrices are in the order magnitude, duration.

    `params`, `std_errors` and `cov` follow `names`. In a matrix, the row receives from the column.
    """

    _fit: Estimate
    _candidates: tuple[Estimate, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"DurationResult(order={self.order}, observations={self.observations}, "
            f"loglik={self.loglik:.2f}, converged={self.converged})"
        )

    @property
    def names(self) -> list[str]:
        return list(self._fit.model.names)

    @property
    def params(self) -> Floats:
        return self._fit.params.copy()

    @property
    def cov(self) -> Floats:
        """The sandwich covariance."""
        return self._fit.cov.copy()

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(self._fit.cov.diagonal())

    @property
    def order(self) -> tuple[int, int]:
        return self._fit.model.p, self._fit.model.q

    @property
    def observations(self) -> int:
        return self._fit.observations

    @property
    def loglik(self) -> float:
        return self._fit.loglik

    @property
    def aic(self) -> float:
        return self._fit.aic

    @property
    def bic(self) -> float:
        return self._fit.bic

    @property
    def converged(self) -> bool:
        return self._fit.converged

    @property
    def warm_start(self) -> bool:
        """Whether the estimate was reached from the warm start."""
        return self._fit.warm_start

    @property
    def residuals(self) -> Floats:
        """z - m, as (events, 2); NaN for a missing magnitude."""
        return self._fit.residuals.copy()

    @property
    def persistence(self) -> float:
        return float(effects.persistence(self._fit).estimate)

    @property
    def half_life(self) -> float:
        """In events; NaN where persistence is 1 or more."""
        return float(effects.half_life(effects.persistence(self._fit)).estimate)

    @property
    def shock_correlation(self) -> float:
        return float(effects.shock_correlation(self._fit).estimate)

    @property
    def long_run(self) -> Floats:
        """The sum of the impulse responses over all lags, as (2, 2)."""
        return effects.long_run(self._fit).estimate

    def conf_int(self, level: float = 0.95) -> Floats:
        """A row of (low, high) for each parameter."""
        return np.column_stack(normal_interval(self.params, self.std_errors, level))

    def impulse_responses(self, horizon: int = 100) -> Floats:
        """The response of z to a unit shock 1 to `horizon` events before, as (horizon, 2, 2)."""
        if horizon < 1:
            raise ValueError(f"horizon is {horizon}: give 1 or more")
        return effects.impulse_responses(self._fit, horizon).estimate

    def tests(self) -> dict[str, ChiSquareTest]:
        """Wald tests of the links, and tests of the residuals such as `ljung_box[duration]`."""
        residual = residual_tests(self._fit).items()
        named = {f"{name}[{series}]": test for (name, series), test in residual}
        return effects.link_tests(self._fit) | named

    def forecasts(self) -> dict[str, Forecast]:
        """The next event's `duration` and `squared_return`, and the `variance_per_second`."""
        return next_event(self._fit, np.zeros(2))

    def predict(
        self, squared_returns: ArrayLike, durations: ArrayLike, *, restarts: ArrayLike | None = None
    ) -> Floats:
        """m for each event of any series, from the events before it, as (events, 2) in logs."""
        fit = self._fit
        z = checked_logs(squared_returns, durations) - fit.means[:, None]
        path = np.empty((4, z.shape[1]))
        ages, matrices = ages_of(restarts, z.shape[1]), fit.model.matrices(fit.point)
        run_filter(z, ages, fit.point[:2], matrices, fit.model.egarch, path)
        return path[2:].T + fit.means

    def warm_state(self) -> WarmState:
        """All that a later fit needs of this one, as plain arrays."""
        return {fit.model.label: fit.state for fit in self._candidates}

    def report(self) -> Report:
        """Every output, with its standard error, in the tables that the service publishes."""
        return build_report(self._fit, self._candidates, self.warnings, Context())

    def summary(self) -> str:
        return summarise(self._fit, self.report())


def describe(result: DurationResult, context: Context) -> tuple[Report, str]:
    """The report and the summary of a fit that was made from trades."""
    report = build_report(result._fit, result._candidates, result.warnings, context)
    return report, summarise(result._fit, report)
