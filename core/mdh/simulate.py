"""Draws data from the model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats


class Simulation(NamedTuple):
    """(T, K) arrays. As in the model, a volume may be negative where its noise is large."""

    returns: Floats
    volumes: Floats
    information: Floats  # I = exp(λ)


def simulate_mdh(
    mu: ArrayLike, sigma: ArrayLike, b: ArrayLike, v: ArrayLike, bars: int, seed: int = 0
) -> Simulation:
    """Simulate λ[t] = B λ[t-1] + N(0, V) from zero, and (return, volume) ~ N(I μ, I Σ).

    `mu` is (K, 2) and `sigma` (K, 2, 2), with the return first. `b` and `v` are (K, K).
    """
    size = len(np.atleast_2d(np.asarray(b)))
    means, transition = _array("mu", mu, size, 2), _array("b", b, size, size)
    noise_roots = _root("sigma", _array("sigma", sigma, size, 2, 2))
    shock_root = _root("v", _array("v", v, size, size))
    if bars < 1:
        raise ValueError(f"bars is {bars}: ask for at least one")
    random = np.random.default_rng(seed)
    logs = random.standard_normal((bars, size)) @ shock_root.T
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(1, bars):
            logs[t] += transition @ logs[t - 1]
    if not np.abs(logs).max() < 700:
        raise ValueError("the information flow overflows: keep the eigenvalues of b within ±1")
    flows = np.exp(logs)
    noise = np.einsum("kij,tkj->itk", noise_roots, random.standard_normal((bars, size, 2)))
    returns, volumes = flows * means.T[:, None] + np.sqrt(flows) * noise
    return Simulation(returns, volumes, flows)


def _array(name: str, values: ArrayLike, *shape: int) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}; its shape is {array.shape}")
    return array


def _root(name: str, covariance: Floats) -> Floats:
    symmetric = np.allclose(covariance, covariance.swapaxes(-1, -2))
    if not symmetric or np.linalg.eigvalsh(covariance).min() <= 0:
        raise ValueError(f"{name} must be symmetric and positive definite")
    return np.linalg.cholesky(covariance).astype(np.float64)
