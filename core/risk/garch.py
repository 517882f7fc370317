"""Plain GARCH(1,1) with Student's t: the baseline beside which our risk forecasts are scored.

r[t] = μ + sqrt(v[t] (ν - 2) / ν) z[t],     v[t+1] = ω + α (r[t] - μ)² + β v[t]
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from tickspill.core.arrays import Floats, kernel
from tickspill.core.risk.posterior import Prior, find_mode
from tickspill.core.risk.volatility import student_constant

# μ, ln ω, the logits of α + β and of α / (α + β), and ln(ν - 2), for returns of variance 1.
# It is so wide that the mode is the maximum of the likelihood. It only keeps the search finite.
_PRIOR = Prior.of((0.0, 1.0), (-3.0, 10.0), (3.0, 10.0), (-2.0, 10.0), (1.5, 5.0))
# v[0] is a mean of the first squares, with these weights.
_FIRST_WEIGHTS = 0.94 ** np.arange(75)
# The values at risk that are scored beside this model's, and their chances.
SCORED, CHANCES = ("value_at_risk_95", "value_at_risk_99"), np.array([0.05, 0.01])


@dataclass(frozen=True)
class Garch:
    parameters: Floats  # μ, ω, α, β, ν
    next_variance: float

    @classmethod
    def fit(cls, returns: Floats) -> Self:
        """Maximum likelihood on (T,) returns. NaN is missing."""
        present = returns[~np.isnan(returns)]
        if present.size < 2 or not (unit := present.std()) > 0:
            return cls(np.full(5, np.nan), np.nan)
        squares = ((present[: _FIRST_WEIGHTS.size] - present.mean()) / unit) ** 2
        first = float(np.average(squares, weights=_FIRST_WEIGHTS[: squares.size]))

        def likelihood(point: Floats) -> tuple[float, Floats]:
            values, slopes = _parameters_at(point)
            loglik, scores, _ = _run(values, *student_constant(values[4]), returns / unit, first)
            return loglik, scores @ slopes

        with np.errstate(all="ignore"):
            values = _parameters_at(find_mode(likelihood, _PRIOR).point)[0]
        values[:2] *= unit, unit**2
        return cls(values, _run(values, 0.0, 0.0, returns, first * unit**2)[2][-1])

    def backtest(self, returns: Floats) -> tuple[Floats, Floats]:
        """For the bars after the window: each forecast's log density and cdf at the return."""
        (mu, nu), scales = self.parameters[[0, 4]], self._scales(returns)[:-1]
        z = (returns - mu) / scales
        log_scores = student_constant(nu)[0] - np.log(scales) - (nu + 1) / 2 * np.log1p(z * z / nu)
        return log_scores, special.stdtr(nu, z)

    def values_at_risk(self, returns: Floats, chances: Floats) -> Floats:
        """(chances, N + 1), for the N bars after the window and the next."""
        mu, nu = self.parameters[[0, 4]]
        return np.asarray(-mu - np.outer(special.stdtrit(nu, chances), self._scales(returns)))

    def _scales(self, returns: Floats) -> Floats:
        variances = _run(self.parameters, 0.0, 0.0, returns, self.next_variance)[2]
        return np.asarray(np.sqrt(variances * (1 - 2 / self.parameters[4])))


def _parameters_at(point: Floats) -> tuple[Floats, Floats]:
    """The parameters at a point of the search, and their Jacobian."""
    total, share = special.expit(point[2:4])
    omega, excess = np.exp(point[[1, 4]])
    alpha, beta = total * share, total * (1 - share)
    slopes = np.diag([1.0, omega, 0.0, 0.0, excess])
    slopes[2:4, 2:4] = [alpha * (1 - total), beta * share], [beta * (1 - total), -beta * share]
    return np.array([point[0], omega, alpha, beta, 2 + 1e-6 + excess]), slopes


@kernel
def _run(
    parameters: Floats, constant: float, constant_slope: float, returns: Floats, first: float
) -> tuple[float, Floats, Floats]:
    """The log likelihood, the (T, 5) scores, and v: (T + 1,)."""
    mu, omega, alpha, beta, nu = parameters
    scores, variances = np.zeros((returns.size, 5)), np.empty(returns.size + 1)
    loglik, variance, slopes = 0.0, first, np.zeros(4)
    for t in range(returns.size):
        variances[t], error = variance, returns[t] - mu
        if math.isnan(error):
            square = variance
            slopes *= alpha + beta
        else:
            square = error * error
            spread = (nu - 2) * variance + square
            weight, excess = (nu + 1) * square / spread, math.log(spread / ((nu - 2) * variance))
            loglik += constant - (math.log(variance * (nu - 2) / nu) + (nu + 1) * excess) / 2
            for j in range(4):
                scores[t, j] = (weight - 1) / (2 * variance) * slopes[j]
                slopes[j] *= beta
            scores[t, 0] += (nu + 1) * error / spread
            scores[t, 4] = constant_slope + ((weight - 2 / nu) / (nu - 2) - excess) / 2
            slopes[0] -= 2 * alpha * error
        slopes[1] += 1.0
        slopes[2] += square
        slopes[3] += variance
        variance = omega + alpha * square + beta * variance
    variances[-1] = variance
    return loglik, scores, variances
