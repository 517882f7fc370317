"""What `fit_mdh` returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tickspill.core.arrays import Bools, Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.mdh.density import MEAN, THIRD
from tickspill.core.mdh.estimation import Problem, Solution, WarmStart
from tickspill.core.mdh.fitted import FittedModel
from tickspill.core.mdh.information import NoCovariance
from tickspill.core.mdh.newton import on_bound
from tickspill.core.mdh.parameters import Parameters, parameter_names
from tickspill.core.mdh.prediction import ReturnForecasts, forecast_returns
from tickspill.core.mdh.sample import parameter_units, read_sample
from tickspill.core.mdh.stochastic_approximation import TARGET_ERROR, USABLE_ERROR, Estimate
from tickspill.core.mdh.summary import draw_group, sections
from tickspill.core.mdh.tables import derived_tables, information_table
from tickspill.core.report import Report, WarmState
from tickspill.core.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOPSIDED = 10


@dataclass(frozen=True, eq=False)
class MdhResult(Result):
    """A fit. Vectors follow `names`; a parameter that is on a bound or fixed has NaN errors.

    `observations` counts the bars in which any symbol was observed.
    """

    symbols: tuple[str, ...]
    names: tuple[str, ...] = field(repr=False)
    mc_errors: Floats = field(repr=False)  # how far another seed would move each estimate
    at_bound: Bools = field(repr=False)
    steps: int  # of the stochastic approximation
    draws: int
    effective_draws: float
    acceptance_rate: float
    _estimated: int = field(repr=False)  # parameters that were not fixed
    _held: Bools = field(repr=False)
    _model: FittedModel = field(repr=False)
    _next_start: WarmStart = field(repr=False)

    @cached_property
    def cov(self) -> Floats:
        """The estimates' covariance. It is formed on first use: 100 symbols' takes 1.8 GiB."""
        cov = self._model.cov.matrix()
        cov[self._held] = cov[:, self._held] = np.nan
        cov.flags.writeable = False
        return cov

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 loglik, for the k parameters that were not fixed."""
        return 2 * self._estimated - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k ln(observations) - 2 loglik."""
        return float(np.log(self.observations)) * self._estimated - 2 * self.loglik

    @cached_property
    def _derived(self) -> dict[str, pl.DataFrame]:
        sampling = ("steps", "draws", "effective_draws", "acceptance_rate")
        error = np.fmax.reduce(self.mc_errors / self.std_errors)
        of_fit = {"aic": self.aic, "bic": self.bic, "mc_error": error}
        return derived_tables(self._model, of_fit | {key: getattr(self, key) for key in sampling})

    def _tables(self) -> dict[str, pl.DataFrame]:
        own = self._parameter_table(self.names, at_bound=self.at_bound, mc_error=self.mc_errors)
        return {"parameters": own} | {name: frame.clone() for name, frame in self._derived.items()}

    def _draw(self, figure: "Figure", report: Report) -> None:
        draw_group(figure, report)

    def _sections(self, report: Report) -> list[str]:
        return sections(self.symbols, report)

    def report(self, times: ArrayLike | None = None) -> Report:
        """Every output as a table. `times` gives each bar's time in nanoseconds, in UTC."""
        report, flows = super().report(), information_table(self._model, times)
        return replace(report, tables={**report.tables, "information_flow": flows})

    def warm_state(self) -> WarmState:
        """Plain arrays that serve as `warm_start` just as this result does."""
        return self._next_start.state(self.symbols)

    def predict(self, returns: ArrayLike, volumes: ArrayLike) -> ReturnForecasts:
        """The distribution of each bar's return, given these parameters and the earlier rows."""
        sample = read_sample(returns, volumes, None, self._model.sample.labels)
        if len(sample.symbols) != len(self.symbols):
            raise FitRefusedError(
                f"the data has {len(sample.symbols)} columns: give one for each of "
                + ", ".join(self.symbols)
            )
        return forecast_returns(sample, self._model.parameters)


def build_result(problem: Problem, solution: Solution) -> MdhResult:
    """Put a solution back into the data's units."""
    sample, (estimate, next_start, warm) = problem.sample, solution
    posterior, point = estimate.posterior, estimate.posterior.point
    factors = parameter_units(next_start.units)
    params = point.parameters().vector() * factors
    inverse = estimate.inverse
    cov = inverse.covariance(point, factors) if inverse.definite else NoCovariance(params.size)
    parameters = Parameters.from_vector(params, len(sample.symbols))
    held = on_bound(point)
    at_bound = held & ~problem.pinned
    log_flows = posterior.tilted[MEAN : THIRD + 1]
    capped = point.headroom[point.layout.noises] == 0
    floored = at_bound[point.layout.noises] & ~capped
    model = FittedModel(sample, parameters, cov, log_flows, floored, capped)
    std_errors = np.sqrt(np.where(held, np.nan, cov.variances))
    mc_errors = np.sqrt(estimate.monte_carlo.variances * cov.variances)
    for array in (params, std_errors, mc_errors, at_bound):
        array.flags.writeable = False
    present = posterior.series.present
    change_of_units = float((present @ np.log(next_start.units).sum(axis=0)).sum())
    return MdhResult(
        symbols=sample.symbols,
        names=parameter_names(sample.symbols),
        params=params,
        std_errors=std_errors,
        mc_errors=mc_errors,
        at_bound=at_bound,
        loglik=posterior.loglik() + estimate.information.loglik_correction - change_of_units,
        observations=int(present.any(axis=1).sum()),
        converged=estimate.converged,
        warm_start=warm,
        warnings=(*sample.warnings, *_search_warnings(estimate), *_model_warnings(model, held)),
        steps=estimate.steps,
        draws=estimate.draws,
        effective_draws=estimate.effective_draws,
        acceptance_rate=estimate.acceptance_rate,
        _estimated=int((~problem.pinned).sum()),
        _held=held,
        _model=model,
        _next_start=next_start,
    )


def _search_warnings(estimate: Estimate) -> list[str]:
    advice = "use a longer window or fewer symbols, or fix volume_noise"
    if not estimate.inverse.definite:
        return [f"the likelihood is flat or has no maximum here, so there are no errors: {advice}"]
    if not estimate.settled:
        return [f"the estimate was still moving after {estimate.steps} steps: {advice}"]
    if estimate.error <= TARGET_ERROR:
        return []
    remedy = f", too much to trust: {advice}" if estimate.error > USABLE_ERROR else ""
    return [
        f"after {estimate.draws} draws the Monte Carlo error is still up to "
        f"{estimate.error:.2g} standard errors{remedy}"
    ]


def _model_warnings(model: FittedModel, held: Bools) -> list[str]:
    warnings = [
        f"V is on its bound: {name} has almost no information shock of its own, so tests and "
        "intervals of its spillovers are unreliable"
        for name, degenerate in zip(model.symbols, held[model.layout.variances], strict=True)
        if degenerate
    ]
    if not model.stationary:
        warnings.append(
            f"B has an eigenvalue of modulus {model.persistence:.3f}, near or past 1, so "
            "half-lives and implied moments are withheld: look for a trend or a break in volume"
        )
    if model.capped.any():
        warnings.append(
            f"the volume noise of {', '.join(compress(model.symbols, model.capped))} is held on "
            "its ceiling, so their rows and columns of B and V depend on that ceiling: fit them "
            "in a smaller group to check, or fix volume_noise"
        )
    volumes, floored = model.sample.volumes, held[model.layout.noises] & ~model.capped
    for name, volume in zip(compress(model.symbols, floored), volumes.T[floored], strict=True):
        volume = np.abs(volume[~np.isnan(volume)])
        if 2 * np.count_nonzero(_LOPSIDED * volume < volume.mean()) > volume.size:
            warnings.append(
                f"the mean volume of {name} is over {_LOPSIDED} times its median, so the floor of "
                "its volume noise may distort the estimates: look for wild volumes, or lower "
                "min_volume_noise"
            )
    return warnings
