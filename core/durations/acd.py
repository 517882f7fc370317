"""Baselines for durations alone: x[i] = psi[i] e[i], psi[i] = omega + alpha x[i-1] + beta psi[i-1].

The errors have mean 1 and are generalised gamma. With kappa = 1 they are Weibull, and with
shape = 1 as well they are exponential. After a restart, psi is the mean of x.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import special

from tickspill.core.arrays import Floats, Ints, kernel
from tickspill.core.durations.sample import ages_of, checked_durations, require_events
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import Report
from tickspill.core.result import Result
from tickspill.core.summary import parameter_listing

Errors = Literal["exponential", "weibull", "generalised_gamma"]

_NAMES = ("omega", "alpha", "beta", "shape", "kappa")
_SIZES = {"exponential": 3, "weibull": 4, "generalised_gamma": 5}
# For durations scaled to mean 1. A large kappa with a small shape is the lognormal limit.
_BOUNDS = np.array([(1e-8, 100), (1e-8, 10), (1e-8, 1 - 1e-6), (0.005, 50), (0.01, 500)])
_STARTS = ((0.03, 0.05, 0.92), (0.4, 0.3, 0.3))


@dataclass(frozen=True, eq=False)
class AcdResult(Result):
    """`params`, `std_errors`, `cov` and `at_bound` follow `names`. The errors are robust.

    `loglik` is of the durations themselves, not of their logs.
    """

    errors: Errors
    names: list[str]
    cov: Floats
    at_bound: list[bool]
    aic: float
    bic: float

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"parameters": self._parameter_table(self.names, at_bound=self.at_bound)}

    def _sections(self, report: Report) -> list[str]:
        return [
            f"ACD(1, 1) with {self.errors} errors: log-likelihood {self.loglik:,.2f}, "
            f"{'converged' if self.converged else 'NOT converged'}",
            parameter_listing(report.tables["parameters"]),
        ]


def fit_acd(
    durations: ArrayLike, *, restarts: ArrayLike | None = None, errors: Errors = "exponential"
) -> AcdResult:
    """Fit Engle and Russell's (1998) linear ACD(1, 1) by maximum likelihood.

        x[i] = psi[i] e[i],    psi[i] = omega + alpha x[i-1] + beta psi[i-1],    E e = 1

    Parameters
    ----------
    durations
        (n,) positive durations x. Time deltas are taken in seconds.
    restarts
        The first event after each break, as an (n,) mask or as indices.
    errors
        The distribution of e.

    Returns
    -------
    AcdResult
        omega, alpha, beta and any parameters of the errors, with robust standard errors.

    Raises
    ------
    FitRefusedError
        If the data cannot support a fit. It is a `ValueError`.

    References
    ----------
    Engle and Russell (1998), Autoregressive Conditional Duration, Econometrica 66.
    """
    from scipy.optimize import minimize  # slow to import, and only the baselines need it

    if errors not in _SIZES:
        raise FitRefusedError(f"errors is {errors!r}: give one of {', '.join(_SIZES)}")
    waits = checked_durations(durations)
    require_events(len(waits))
    if np.ptp(waits) <= 1e-9 * waits[0]:
        raise FitRefusedError("constant series: every event has the same duration")
    size, count, unit = _SIZES[errors], len(waits), waits.mean()
    scaled, ages = waits / unit, ages_of(restarts, count)

    def loss(logs: Floats) -> tuple[float, Floats]:
        loglik, score, _ = acd_likelihood(np.exp(logs), scaled, ages)
        if not np.isfinite(loglik + score.sum()):
            return 1e10, np.zeros(size)
        return -loglik / count, -score * np.exp(logs) / count

    bounds = np.log(_BOUNDS[:size])
    options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 500, "maxcor": 20}
    runs = [
        minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)  # type: ignore[call-overload]
        for start in np.log([(*start, 1, 1)[:size] for start in _STARTS])
    ]
    point = np.exp(min(runs, key=lambda run: run.fun).x)

    loglik, score, products = acd_likelihood(point, scaled, ages)
    # In logs, a parameter nears zero without reaching its bound.
    low = point < np.maximum(1.001 * _BOUNDS[:size, 0], 1e-6)
    at_bound = low | (point > (1 - 1e-6) * _BOUNDS[:size, 1])
    free = np.ix_(~at_bound, ~at_bound)
    bread = np.linalg.pinv(_information(point, scaled, ages)[free], hermitian=True)
    cov = np.full((size, size), np.nan)
    cov[free] = bread @ products[free] @ bread
    units = np.array([unit, 1, 1, 1, 1])[:size]
    cov *= np.outer(units, units)
    loglik -= count * math.log(unit)
    return AcdResult(
        errors=errors,
        names=list(_NAMES[:size]),
        params=point * units,
        std_errors=np.sqrt(cov.diagonal()),
        cov=cov,
        at_bound=at_bound.tolist(),
        observations=count,
        loglik=loglik,
        aic=2 * size - 2 * loglik,
        bic=math.log(count) * size - 2 * loglik,
        converged=bool(abs(score[~at_bound] @ bread @ score[~at_bound]) < 1e-2),
    )


def acd_likelihood(point: Floats, durations: Floats, ages: Ints) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its score and the scores' outer product, for durations with mean 1."""
    size = len(point)
    full = np.concatenate([point, np.ones(5 - size)])
    shape, kappa = full[3:]
    digammas = special.digamma([kappa, kappa + 1 / shape])
    loglik, score, products = _sum_events(full, digammas, durations, ages)
    return loglik, score[:size], products[:size, :size]


def _information(point: Floats, durations: Floats, ages: Ints) -> Floats:
    rows = [
        acd_likelihood(point - step, durations, ages)[1]
        - acd_likelihood(point + step, durations, ages)[1]
        for step in np.diag(1e-6 * point)
    ]
    differences = np.array(rows) / (2e-6 * point[:, None])
    return np.asarray((differences + differences.T) / 2)


@kernel
def _sum_events(
    point: Floats, digammas: Floats, durations: Floats, ages: Ints
) -> tuple[float, Floats, Floats]:
    omega, alpha, beta, shape, kappa = point[0], point[1], point[2], point[3], point[4]
    log_scale = math.lgamma(kappa) - math.lgamma(kappa + 1 / shape)  # gives the errors mean 1
    constant = math.log(shape) - math.lgamma(kappa)
    score, own, products = np.zeros(5), np.zeros(5), np.zeros((5, 5))
    loglik = by_omega = by_alpha = by_beta = 0.0
    psi = 1.0
    for i in range(len(durations)):
        if ages[i] == 0:
            psi, by_omega, by_alpha, by_beta = 1.0, 0.0, 0.0, 0.0
        else:
            last = durations[i - 1]
            by_omega, by_alpha = 1 + beta * by_omega, last + beta * by_alpha
            by_beta = psi + beta * by_beta
            psi = omega + alpha * last + beta * psi
        log_duration = math.log(durations[i])
        log_error = log_duration - math.log(psi) - log_scale
        power = math.exp(shape * log_error)
        loglik += constant + kappa * shape * log_error - log_duration - power
        excess = shape * (power - kappa)
        by_psi = excess / psi
        own[0], own[1], own[2] = by_psi * by_omega, by_psi * by_alpha, by_psi * by_beta
        own[3] = 1 / shape + (kappa - power) * log_error + excess * digammas[1] / shape**2
        own[4] = shape * log_error - digammas[0] + excess * (digammas[0] - digammas[1])
        for row in range(5):
            score[row] += own[row]
            for column in range(5):
                products[row, column] += own[row] * own[column]
    return loglik, score, products
