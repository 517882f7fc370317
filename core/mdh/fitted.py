"""A fitted model in the units of the data: how long its information lasts, and its moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.inference import estimate_columns
from tickspill.core.mdh.information import Covariance
from tickspill.core.mdh.parameters import Layout, Parameters, layout_of
from tickspill.core.mdh.prediction import Mixture
from tickspill.core.mdh.sample import Sample

# From here on B's largest eigenvalue is too near 1 for stationary moments to mean anything.
NEAR_UNIT_ROOT = 0.99
_MAX_LAG = 2000


@dataclass(frozen=True)
class FittedModel:
    """The estimate, with its data and its covariance."""

    sample: Sample
    parameters: Parameters
    cov: Covariance
    log_flows: Floats  # (3, T, K): each λ's posterior mean, variance and third cumulant
    floored: Bools  # (K,): whether the likelihood pushed the volume noise onto its floor
    capped: Bools  # or onto its ceiling

    @property
    def symbols(self) -> tuple[str, ...]:
        """The K names."""
        return self.sample.symbols

    @property
    def layout(self) -> Layout:
        """Where each block of parameters lies in `cov`."""
        return layout_of(len(self.symbols))

    @cached_property
    def persistence(self) -> float:
        """The largest modulus among B's eigenvalues."""
        return float(np.abs(np.linalg.eigvals(self.parameters.b)).max())

    @property
    def stationary(self) -> bool:
        """Whether `persistence` is far enough below 1 for stationary moments."""
        return self.persistence < NEAR_UNIT_ROOT

    def correlations(self, places: Ints, widening: float = 1.0) -> dict[str, Floats]:
        """Estimate columns. Each row of `places` indexes two variances and their covariance."""
        first, second, shared = self.parameters.vector()[places].T
        scale = 1 / np.sqrt(first * second)
        estimates = shared * scale
        gradients = np.stack([-estimates / (2 * first), -estimates / (2 * second), scale], axis=1)
        errors = widening * np.sqrt(self.cov.variances_at(places, gradients))
        columns = estimate_columns(estimates, errors)
        return columns | {end: np.clip(columns[end], -1, 1) for end in ("ci_low", "ci_high")}


def persistence_gradient(b: Floats) -> Floats:
    """The derivatives of the largest eigenvalue's modulus by B's entries, by rows."""
    values, right = np.linalg.eig(b)
    top = np.argmax(np.abs(values))
    by_entry = np.outer(np.linalg.pinv(right)[top], right[:, top])
    return np.asarray((np.exp(-1j * np.angle(values[top])) * by_entry).real.ravel())


def half_life(persistence: float) -> float:
    """The bars in which a shock halves, at this rate of decay."""
    if persistence <= 0:
        return 0.0
    return float(np.log(0.5) / np.log(persistence)) if persistence < 1 else np.nan


def stationary_covariance(parameters: Parameters) -> Floats:
    """Var(λ), from the Lyapunov equation, which complex eigenvalues do not trouble."""
    return np.asarray(solve_discrete_lyapunov(parameters.b, parameters.v), dtype=np.float64)


def symbol_half_lives(b: Floats, covariance: Floats) -> Floats:
    """The lag at which each λ's autocorrelation first falls to a half in size.

    Between whole lags the decay is taken to be geometric, which is exact for one symbol.
    """
    lives, before, lagged = np.full(len(b), np.nan), np.zeros(len(b)), covariance
    for lag in range(_MAX_LAG):
        lagged = b @ lagged
        now = np.log(np.maximum(np.abs(lagged.diagonal()) / covariance.diagonal(), 1e-300))
        crossed = np.isnan(lives) & (now <= np.log(0.5))
        lives[crossed] = lag + (before[crossed] - np.log(0.5)) / (before - now)[crossed]
        if not np.isnan(lives).any():
            break
        before = now
    return lives


def implied_series(parameters: Parameters, variances: Floats) -> tuple[Mixture, Mixture, Floats]:
    """The stationary distributions of returns and of volumes, and their correlation."""
    centres = np.zeros_like(variances)
    returns = Mixture(parameters.mu_r, parameters.sigma_rr, centres, variances)
    volumes = Mixture(parameters.mu_v, parameters.sigma_vv, centres, variances)
    covariance = parameters.sigma_rv * np.exp(variances / 2)
    covariance += returns.mean() * volumes.mean() * np.expm1(variances)
    return returns, volumes, covariance / np.sqrt(returns.variance() * volumes.variance())
