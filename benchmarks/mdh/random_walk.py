"""The dissertation's sampler, as a peer: random-walk Metropolis on the whole path at once.

Only the draws are timed. Its scores, its Hessians and the reruns that tune its step would add
to the cost.
"""

import math
import time

import numpy as np

from tickspill.core.arrays import Floats, kernel_with
from tickspill.core.mdh.parameters import Parameters

STEPS, DRAWS_PER_STEP = 30, 200_000
_TIMED_DRAWS = 40_000


@kernel_with(fastmath=True)
def _log_density(path: Floats, falling: Floats, rising: Floats, b: Floats, w: Floats) -> float:
    bars, size = path.shape
    total, shock = 0.0, np.empty(size)
    for t in range(bars):
        for i in range(size):
            flow = math.exp(path[t, i])
            total -= 0.5 * (falling[t, i] / flow + rising[i] * flow) + path[t, i]
            value = path[t, i]
            for j in range(size if t else 0):
                value -= b[i, j] * path[t - 1, j]
            shock[i] = value
            total -= 0.5 * w[i, i] * value * value
            for j in range(i):
                total -= w[i, j] * value * shock[j]
    return total


@kernel_with(fastmath=True)
def _walk(
    path: Floats,
    terms: tuple[Floats, Floats, Floats, Floats],
    step: float,
    draws: int,
    random: np.random.Generator,
) -> float:
    """Return the acceptance rate."""
    path, proposal = path.copy(), np.empty_like(path)
    height, accepted = _log_density(path, *terms), 0
    for _ in range(draws):
        for t in range(path.shape[0]):
            for k in range(path.shape[1]):
                proposal[t, k] = path[t, k] + step * random.standard_normal()
        new_height = _log_density(proposal, *terms)
        if math.log(random.random()) < new_height - height:
            path, proposal, height, accepted = proposal, path, new_height, accepted + 1
    return accepted / draws


def scheme_seconds(returns: Floats, volumes: Floats, p: Parameters) -> tuple[float, float]:
    """The CPU time of the whole scheme, scaled from a part, and that part's acceptance rate."""
    net, net_mean = (
        v - p.sigma_rv / p.sigma_rr * r for r, v in ((returns, volumes), (p.mu_r, p.mu_v))
    )
    falling = returns**2 / p.sigma_rr + net**2 / p.volume_noise
    rising = p.mu_r**2 / p.sigma_rr + net_mean**2 / p.volume_noise
    terms = np.ascontiguousarray(falling), rising, p.b.copy(), np.linalg.inv(p.v)
    random, sharpness = np.random.default_rng(0), np.sqrt(1 + falling * rising)
    path = np.log(falling / (1 + sharpness)) + random.standard_normal(net.shape) / sharpness**0.5
    step = 2.38 / math.sqrt(sharpness.sum())  # the scale at which about 23% are accepted
    _walk(path, terms, step, 1, random)
    started = time.process_time()
    acceptance = _walk(path, terms, step, _TIMED_DRAWS, random)
    return (time.process_time() - started) * STEPS * DRAWS_PER_STEP / _TIMED_DRAWS, acceptance
