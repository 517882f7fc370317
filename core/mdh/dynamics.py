"""How long information lasts, and the moments that the model implies."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from tickspill.core.arrays import Floats
from tickspill.core.mdh.parameters import Parameters
from tickspill.core.mdh.prediction import Mixture

_MAX_LAG = 2000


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
