"""From a maximum for the centred series to the model's parameters and their sandwich errors."""

import math
from dataclasses import dataclass

import numpy as np

from tickspill.core.arrays import Floats
from tickspill.core.durations.likelihood import Likelihood
from tickspill.core.durations.model import Model
from tickspill.core.durations.search import Optimum


@dataclass(frozen=True)
class Estimate:
    """One model's fit."""

    model: Model
    point: Floats  # the coefficients for the centred series
    means: Floats
    params: Floats
    cov: Floats
    loglik: float
    observations: int
    converged: bool
    bounded: bool
    warm_start: bool
    refits: int  # counts up to the next time that the cold starts are tried
    residuals: Floats  # (n, 2)
    log_means: Floats  # (2, n): m, less `means`
    next_mean: Floats  # m for the event after the last
    driver_slopes: Floats  # the mean of du/dz
    mean_duration: float

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 loglik, for k parameters."""
        return 2 * len(self.params) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k ln n - 2 loglik, for n events."""
        return math.log(self.observations) * len(self.params) - 2 * self.loglik

    @property
    def state(self) -> Floats:
        """What a warm start stores: `refits`, `bounded`, and then `point`."""
        return np.concatenate([[self.refits, self.bounded], self.point])


def estimate_at(
    likelihood: Likelihood, optimum: Optimum, *, warm_start: bool, refits: int
) -> Estimate:
    """The fit at `optimum`, with White's (1982) covariance H⁻¹ (Σ s[i] s[i]') H⁻¹.

    H is minus the Hessian, and s[i] the score of event i.
    """
    model, sample, point = likelihood.model, likelihood.sample, optimum.point
    likelihood.evaluate(point)
    derivatives = optimum.derivatives
    if derivatives.score_products is None:
        derivatives = likelihood.differentiate(with_scores=True)
    # The barrier's curvature, if there is one, is the difference between the two.
    information = derivatives.information.copy()
    information[:-3, :-3] += optimum.information - derivatives.concentrated_information()

    params, jacobian = _parameters(model, point, sample.means, likelihood.noise)
    bread = jacobian @ _inverse(information)
    cov = bread @ np.asarray(derivatives.score_products) @ bread.T
    np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))  # rounding can take a zero below it

    path = likelihood.path
    lags = min(model.lags, sample.ages[-1] + 1)
    recent = path[:, ::-1][:, :lags]
    next_mean = point[:2] + np.einsum("lrs,sl->r", model.matrices(point)[:lags], recent)
    slopes = np.ones(2)
    if model.egarch:
        slopes = (np.mean(path[:2], axis=1, where=~np.isnan(sample.z)) + 1) / 2
    return Estimate(
        model=model,
        point=point,
        means=sample.means,
        params=params,
        cov=(cov + cov.T) / 2,
        loglik=optimum.loglik,
        observations=sample.size,
        converged=optimum.converged,
        bounded=optimum.bounded,
        warm_start=warm_start,
        refits=refits,
        residuals=(sample.z - path[2:]).T,
        log_means=path[2:],
        next_mean=next_mean + sample.means,
        driver_slopes=slopes,
        mean_duration=sample.mean_duration,
    )


def _parameters(model: Model, point: Floats, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """gamma0, the slopes and sigma, and their Jacobian in the coefficients and the noise."""
    size = model.size
    jacobian = np.eye(size + 3)
    # Centring took these from the drivers and from the conditional means.
    centres = np.concatenate([np.ones(2) if model.egarch else means, means])
    _, row, source = model.terms[2:].T
    jacobian[row, np.arange(2, size)] = -centres[source]
    coefficients = jacobian[:size, :size] @ point
    coefficients[:2] += means

    slope, left, variance = noise
    sigma = [left + slope**2 * variance, slope * variance, variance]
    jacobian[size:, size:] = [[2 * slope * variance, 1, slope**2], [variance, 0, slope], [0, 0, 1]]
    return np.concatenate([coefficients, sigma]), jacobian


def _inverse(information: Floats) -> Floats:
    """NaN unless the matrix is positive definite, as it is at a strict maximum."""
    try:
        root = np.linalg.inv(np.linalg.cholesky(information))
    except np.linalg.LinAlgError:
        return np.full_like(information, np.nan)
    return np.asarray(root.T @ root)
