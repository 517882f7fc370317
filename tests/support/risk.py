"""Series from the risk model, written plainly, and a store in which to fit them."""

import numpy as np

from tickspill.core.risk.volatility import Parameters
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.sections import Config
from tickspill.service.models.risk.plugin import RiskOptions
from tickspill.service.plugins.jobs import Target

TRUTH = Parameters(0.03, -0.3, 0.97, 0.06, 0.06, 8.0, 0.8, 0.5, 0.03, -0.05)


def next_level(p, level, z):
    q = (p.nu + 1) * z / (p.nu + z * z)
    return p.phi * level + p.alpha * (q * z - 1) - p.gamma * q


def simulate(bars, seed=0, p=TRUTH):
    """Returns and volumes. Log volume is an AR(1), which the model's memory includes."""
    random = np.random.default_rng(seed)
    returns, logs, level = np.empty(bars), np.zeros(bars), 0.0
    for t, (u, z) in enumerate(
        zip(random.normal(size=bars), random.standard_t(p.nu, bars), strict=True)
    ):
        expected = 0.6 * logs[t - 1]
        logs[t] = expected + 0.3 * u
        log_variance = p.omega + level + p.delta * expected + p.beta * u + p.eta * u * u
        returns[t] = p.mu + np.exp(log_variance / 2) * (p.kappa * u + z)
        level = next_level(p, level, z)
    return returns, np.exp(logs)


def simulate_group(bars, size, seed=0):
    """(T, K) returns with a common part, and their volumes."""
    returns, volumes = np.stack([simulate(bars, seed + k) for k in range(size + 1)], axis=-1)
    return returns[:, 1:] + 0.7 * returns[:, :1], volumes[:, 1:]


def portfolio(*symbols, **options):
    return Target("risk", "held", symbols, RiskOptions(**options))


def fit_and_store(store, target, *, warm=True):
    """What `tickspill fit` does. Gives the attempt's record."""
    owner = StoreOwner(store, Config())
    state = owner.warm_state(target) if warm else None
    record, _ = owner.begin(target).run(owner.prepare(target), state)
    assert record.status == "ok", record.reason
    owner.record([record])
    return record
