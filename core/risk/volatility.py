"""The score-driven model of one symbol's log variance, with volume.

    w[t] = ω + h[t] + δ m[t] + β u[t] + η u[t]²
    r[t] = μ + exp(w[t] / 2) (κ u[t] + z[t]),     z ~ Student-t(ν)
    h[t+1] = φ h[t] + α (q[t] z[t] - 1) - γ q[t],     q = (ν + 1) z / (ν + z²)

m is expected volume and u its surprise (`VolumeModel`). Given realised variances, m is the
expected log of the next one instead (`RealisedModel`). The recursion is Harvey's Beta-t-EGARCH,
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
# For `RealisedModel`. The floor and the largest variance are multiples of the median.
_SPANS = np.array([1, 4, 16, 96])
_FLOOR, _LARGEST_VARIANCE, _RIDGE_BARS = 0.02, 1000.0, 400


class Bars(NamedTuple):
    """One symbol's (T,) series. NaN is missing."""

    returns: Floats
    volumes: Floats
    realised: Floats  # variances, from the finer bars inside each

    def then(self, later: "Bars") -> "Bars":
        return Bars(*map(np.append, self, later))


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


@dataclass(frozen=True)
class RealisedModel:
    """Least squares for the next bar's log realised variance, which then takes the place of m.

    The terms are the last value and three means of log realised variance, of log volume, and of
    the standardised return, with the sizes of the last. A ridge holds back all but the first four.
    """

    typical: float  # the median realised variance
    centres: Floats
    coefficients: Floats

    @classmethod
    def fit(cls, bars: Bars) -> Self:
        typical = float(np.median(bars.realised[bars.realised > 0]))
        terms, seen = _realised_terms(bars, typical), ~np.isnan(bars.realised)
        centres = terms[:-1][seen].mean(axis=0)
        x, y = terms[:-1][seen] - centres, terms[1:, 0][seen] - centres[0]
        gram = x.T @ x
        ridge = _RIDGE_BARS / len(x) * gram.diagonal()
        ridge[:4] /= 10
        return cls(typical, centres, np.linalg.solve(gram + np.diag(ridge + 1e-9), x.T @ y))

    def expected(self, bars: Bars) -> Floats:
        """(T + 1,), centred, each from earlier bars alone."""
        return np.asarray((_realised_terms(bars, self.typical) - self.centres) @ self.coefficients)


def _realised_terms(bars: Bars, typical: float) -> Floats:
    """(T + 1, 16). Where a bar has no minutes its squared return stands in, and else a median."""
    returns = np.nan_to_num(bars.returns)
    stand_in = np.where(np.isnan(bars.returns), typical, returns**2 + typical / 4)
    variances = np.where(np.isnan(bars.realised), stand_in, bars.realised) + _FLOOR * typical
    logs = _recent_means(np.log(np.minimum(variances / typical, _LARGEST_VARIANCE)))
    volumes = _recent_means(np.clip(np.log(np.nan_to_num(bars.volumes, nan=1.0)), -5, 5))
    scales = np.sqrt(typical * np.exp(logs[:, -1:]) / _SPANS)
    trends = np.clip(_recent_means(returns) / scales, -4, 4)
    return np.hstack([logs, volumes, trends, np.abs(trends)])


def _recent_means(values: Floats) -> Floats:
    """(T + 1, 4) means of the values before each bar, over `_SPANS` or as many as there are."""
    sums, ends = np.append(0.0, np.cumsum(values)), np.arange(len(values) + 1)[:, None]
    starts = np.maximum(ends - _SPANS, 0)
    return np.asarray((sums[ends] - sums[starts]) / np.maximum(ends - starts, 1))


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
# Realised variance says nearly all that the returns could, so δ stays near 1 and h near 0.
_QUIET = ((0.0, 0.03), (0.0, 2.0), (3.9, 0.5), (-6.5, 0.3), (0.0, 0.001), (2.4, 0.6), (1.0, 0.02))
WITH_REALISED = Prior.of(*_QUIET)
WITH_BOTH = Prior.of(*_QUIET, (0.6, 0.5), (0.04, 0.025), (-0.02, 0.03))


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
