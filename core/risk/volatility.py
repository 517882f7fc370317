"""The score-driven model of one symbol's log variance, with volume.

    w[t] = ω + h[t] + δ m[t] + β u[t] + η u[t]²
    r[t] = μ + exp(w[t] / 2) (κ u[t] + z[t]),     z ~ Student-t(ν)
    h[t+1] = φ h[t] + α (q[t] z[t] - 1) - γ q[t],     q = (ν + 1) z / (ν + z²)

m is expected volume and u its surprise (`VolumeModel`). The recursion is Harvey's Beta-t-EGARCH,
with leverage through q. A large return of either sign then raises h. Leverage through
sign(z) q z does not ensure that: with γ > α a rally lowers h, which makes the next z larger,
and the variance runs away to zero.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from tickspill.core.arrays import Floats, kernel
from tickspill.core.leads.memory import WARM_UP, memory
from tickspill.core.risk.posterior import Mode, Prior, find_mode

# In standard deviations. One wrong volume must not decide a forecast.
_WILDEST = 6.0


class VolumeTerms(NamedTuple):
    """For T bars. Both are zero for a symbol without volume."""

    expected: Floats  # m: (T + 1,), from earlier bars alone
    surprises: Floats  # u: (T,), in standard deviations; zero where the volume is missing

    @classmethod
    def absent(cls, bars: int) -> "VolumeTerms":
        return cls(np.zeros(bars + 1), np.zeros(bars))


@dataclass(frozen=True)
class VolumeModel:
    """x[t] = m[t] + σ u[t], where x is centred log volume and m its regression on `memory(x)`.

    Bars without a volume are skipped, so the memory is of the last volumes that there were.
    """

    centre: float
    limit: float  # of |x|
    coefficients: Floats
    deviation: float  # σ

    @classmethod
    def fit(cls, volumes: Floats) -> Self:
        """Least squares on (T,) positive volumes, of which NaNs are missing."""
        logs = np.log(volumes[~np.isnan(volumes)])
        centre, limit = float(logs.mean()), _WILDEST * float(logs.std())
        series = np.clip(logs - centre, -limit, limit)
        regressors = _regressors(series)[:-1]
        coefficients = np.asarray(np.linalg.lstsq(regressors, series)[0], dtype=np.float64)
        return cls(centre, limit, coefficients, float(np.std(series - regressors @ coefficients)))

    def terms(self, volumes: Floats) -> VolumeTerms:
        present = ~np.isnan(volumes)
        series = np.clip(np.log(volumes[present]) - self.centre, -self.limit, self.limit)
        expected = _regressors(series) @ self.coefficients
        surprises = np.zeros(len(volumes))
        surprises[present] = np.clip((series - expected[:-1]) / self.deviation, -_WILDEST, _WILDEST)
        return VolumeTerms(expected[np.append(0, np.cumsum(present))], surprises)


def _regressors(series: Floats) -> Floats:
    """(N + 1, 4). Before the first bar, volume is taken to have been at its centre."""
    return memory(np.append(np.zeros(WARM_UP), series))[:, WARM_UP:].T


class Parameters(NamedTuple):
    mu: float
    omega: float
    phi: float
    alpha: float
    gamma: float
    nu: float
    delta: float
    beta: float
    eta: float
    kappa: float


MU, OMEGA, PHI, ALPHA, GAMMA, NU, DELTA, BETA, ETA, KAPPA = range(len(Parameters._fields))
_LEAST_NU = 2.2

# For returns whose mean size is 1. φ is on the logit scale, α and ν - 2.2 on the log scale.
_DYNAMICS = ((0.03, 0.03), (0.0, 2.0), (3.9, 0.5), (-3.1, 0.3), (0.04, 0.025))
WITH_VOLUME = Prior.of(*_DYNAMICS, (2.4, 0.6), (1.1, 0.4), (0.6, 0.5), (0.04, 0.025), (-0.02, 0.03))
WITHOUT_VOLUME = Prior.of(*_DYNAMICS, (1.0, 0.6))


def parameters_at(point: Floats) -> tuple[Floats, Floats]:
    """All ten parameters at a point of the search, and the derivative of each by its coordinate."""
    values, slopes = np.zeros(len(Parameters._fields)), np.ones(point.size)
    values[: point.size] = point
    values[PHI] = special.expit(point[PHI])
    slopes[PHI] = values[PHI] * (1 - values[PHI])
    slopes[ALPHA] = values[ALPHA] = np.exp(point[ALPHA])
    slopes[NU] = np.exp(point[NU])
    values[NU] = _LEAST_NU + slopes[NU]
    return values, slopes


def student_constant(nu: float) -> tuple[float, float]:
    """The log density of Student's t at zero, and its derivative by ν."""
    value = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
    return value, float(special.digamma((nu + 1) / 2) - special.digamma(nu / 2) - 1 / nu) / 2


def fit_volatility(returns: Floats, terms: VolumeTerms, prior: Prior, start: Floats | None) -> Mode:
    """The posterior mode given (T,) returns of mean size 1, and given each bar's volume."""

    def likelihood(point: Floats) -> tuple[float, Floats]:
        values, slopes = parameters_at(point)
        loglik, scores, _ = run_filter(values, *student_constant(values[NU]), returns, *terms)
        return loglik, scores[:, : point.size] * slopes

    return find_mode(likelihood, prior, start)


@kernel
def run_filter(
    parameters: Floats,
    constant: float,
    constant_slope: float,
    returns: Floats,
    expected: Floats,
    surprises: Floats,
) -> tuple[float, Floats, Floats]:
    """From h[0] = 0: the log likelihood, the (T, 10) scores, and h: (T + 1,).

    A missing return adds nothing, and h decays through it.
    """
    mu, omega, phi, alpha, gamma, nu, delta, beta, eta, kappa = parameters
    size = parameters.size
    scores, levels = np.zeros((returns.size, size)), np.empty(returns.size + 1)
    level_slopes, slopes = np.zeros(size), np.empty(size)  # of h and of w, by each parameter
    loglik = level = 0.0
    for t in range(returns.size):
        levels[t] = level
        if math.isnan(returns[t]):
            level_slopes *= phi
            level_slopes[PHI] += level
            level *= phi
            continue
        u = surprises[t]
        log_variance = omega + level + delta * expected[t] + (beta + eta * u) * u
        for j in range(size):
            slopes[j] = level_slopes[j]
        slopes[OMEGA] += 1.0
        slopes[DELTA] += expected[t]
        slopes[BETA] += u
        slopes[ETA] += u * u

        inverse_scale = math.exp(-log_variance / 2)
        y = (returns[t] - mu) * inverse_scale
        z = y - kappa * u
        spread = nu + z * z
        q, excess = (nu + 1) * z / spread, math.log(spread / nu)
        loglik += constant - log_variance / 2 - (nu + 1) / 2 * excess

        # h[t+1] depends on the parameters through h[t], through z, and directly.
        by_z = alpha * q + (alpha * z - gamma) * (nu + 1) * (nu - z * z) / spread**2
        for j in range(size):
            scores[t, j] = (q * y - 1) / 2 * slopes[j]
            level_slopes[j] = phi * level_slopes[j] - by_z * y / 2 * slopes[j]
        scores[t, MU] += q * inverse_scale
        scores[t, KAPPA] += q * u
        scores[t, NU] += constant_slope + (q * z / nu - excess) / 2
        level_slopes[MU] -= by_z * inverse_scale
        level_slopes[KAPPA] -= by_z * u
        level_slopes[PHI] += level
        level_slopes[ALPHA] += q * z - 1
        level_slopes[GAMMA] -= q
        level_slopes[NU] += (alpha * z - gamma) * z * (z * z - 1) / spread**2
        level = phi * level + alpha * (q * z - 1) - gamma * q
    levels[-1] = level
    return loglik, scores, levels
