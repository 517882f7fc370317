"""Hamiltonian Monte Carlo for the latent path, in the whitened coordinates of its Gaussian.

The Gaussian part of the motion is a rotation, solved exactly. A quarter turn takes the position
to the momentum, an independent draw; a few leapfrog steps on the way account for the rest of the
density. The Gaussian path made from that same momentum lies close to the proposal and has known
moments, which makes it a control variate.

In a large group, each term of a path's sums of exp(±λ) is replaced by its mean given the rest of
the path (Rao and Blackwell). That keeps their expectation, and takes most of the noise out of the
score of a volume noise near its floor. Some symbol of a large group always has one, and would set
the number of draws. For a small group it costs more than it saves.
"""

import math

import numpy as np

from tickspill.core.arrays import Floats
from tickspill.core.mdh.density import DOWN, FOURTH, THIRD, UP, exp, fast_kernel, tilt
from tickspill.core.mdh.expectation_propagation import Posterior
from tickspill.core.mdh.gaussian import colour, whiten_gradients
from tickspill.core.mdh.parameters import MAX_SMALL_GROUP
from tickspill.core.mdh.score import flow_sums, gaussian_sums, path_sums

CHAINS = 16
_LARGE_GROUP_CHAINS = 8  # whose `conditional_sums` are far less noisy
_BURN_IN = 2
_MAX_LEAPFROG_STEPS = 60
_LOW_ACCEPTANCE = 0.93
_NEARLY_GAUSSIAN = 0.02  # so near that a Gaussian start needs no burn-in
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class Sampler:
    """Independent chains that advance together. Arrays of paths are (T, K, chains)."""

    def __init__(self, posterior: Posterior, random: np.random.Generator) -> None:
        self.random, self._large = random, posterior.point.layout.symbols > MAX_SMALL_GROUP
        self.chains = _LARGE_GROUP_CHAINS if self._large else CHAINS
        self._non_gaussianity = _non_gaussianity(posterior)
        # Fitted to the least noise per second, from real pairs to the most skewed designs.
        self.leapfrog_steps = min(
            2 + math.ceil(7 * self._non_gaussianity**0.3), _MAX_LEAPFROG_STEPS
        )
        self.position = random.standard_normal((*posterior.weights.shape, self.chains))
        self._momentum, self._proposal = np.empty((2, *self.position.shape))
        self._work: Floats = np.empty(self.position.shape)
        self.draws = 0
        self._accepted = self._persistence = 0.0
        self.aim(posterior)

    def aim(self, posterior: Posterior) -> None:
        """Sample `posterior` from now on. Whitened positions carry over to a nearby one."""
        self.posterior, terms = posterior, posterior.terms
        slopes = posterior.series.present + posterior.pulls
        self._sites = np.stack(
            [posterior.path.means, terms.falling / 2, terms.rising / 2, slopes, posterior.weights]
        )
        self._exact = gaussian_sums(posterior)
        if self._large:
            self._exact[0, :3] = gaussian_conditional_sums(posterior)
        deviations = self.deviations(self.position)
        self._potential = _potential(self._sites, deviations)
        self._sums = self._path_sums(deviations)

    def _path_sums(self, deviations: Floats) -> Floats:
        sums = path_sums(self.posterior, deviations)
        if self._large:
            sums[:, :3] = conditional_sums(self.posterior, deviations)
        return sums

    def deviations(self, white: Floats) -> Floats:
        """The paths less the Gaussian's mean, in an array that the next call overwrites."""
        colour(self.posterior.path.roots, self.posterior.path.gains, white, self._work)
        return self._work

    def burn_in(self) -> None:
        """Forget the Gaussian start, and add leapfrog steps until most proposals are accepted."""
        settled = 0
        while settled < _BURN_IN and self._non_gaussianity > _NEARLY_GAUSSIAN:
            self.draws, self._accepted, self._persistence = 0, 0.0, 0.0
            self.transition()
            settled += 1
            if self.acceptance_rate < _LOW_ACCEPTANCE and self.leapfrog_steps < _MAX_LEAPFROG_STEPS:
                self.leapfrog_steps = min(
                    self.leapfrog_steps + 1 + self.leapfrog_steps // 3, _MAX_LEAPFROG_STEPS
                )
                settled = 0
        self.draws, self._accepted, self._persistence = 0, 0.0, 0.0

    def transition(self) -> Floats:
        """Advance every chain once. Return each one's unbiased estimate of the mean path sums."""
        momentum, proposal = self._momentum, self._proposal
        self.random.standard_normal(out=momentum)
        control = self._path_sums(self.deviations(momentum))
        energy_gain = self._quarter_turn()
        sums = self._path_sums(self.deviations(proposal))
        potential = _potential(self._sites, self._work)
        log_ratio = np.nan_to_num(self._potential - potential - energy_gain, nan=-np.inf)
        chance = np.exp(np.minimum(log_ratio, 0.0))
        # Averaging over the coin toss keeps a rejection from undoing the control variate.
        change = np.where(chance[:, None, None] > 0, sums - self._sums, 0.0)
        estimate: Floats = self._sums + chance[:, None, None] * change - control + self._exact
        accepted = self.random.random(self.chains) < chance
        self._sums = np.where(accepted[:, None, None], sums, self._sums)
        self._potential = np.where(accepted, potential, self._potential)
        self._persistence += self.chains * _accept(
            self.position, proposal, accepted.astype(np.float64)
        )
        self._accepted += float(chance.sum())
        self.draws += self.chains
        return estimate

    def _quarter_turn(self) -> Floats:
        """Leave the end of the trajectory in `_proposal`. Return the gain in Gaussian energy."""
        path, position, momentum = self.posterior.path, self._proposal, self._momentum
        position[:] = self.position
        angle = math.pi / 2 / self.leapfrog_steps
        before = _leapfrog(position, momentum, self._work, 0.0, angle / 2)
        for remaining in range(self.leapfrog_steps - 1, -1, -1):
            gradients = self.deviations(position)
            _potential_gradients(self._sites, gradients)
            whiten_gradients(path.roots, path.gains, gradients, np.zeros(position.shape[1:]))
            turn = angle if remaining else angle / 2
            after = _leapfrog(position, momentum, gradients, angle, turn)
        return after - before

    @property
    def acceptance_rate(self) -> float:
        """The mean probability of acceptance, since the burn-in."""
        return self._accepted / self.draws

    @property
    def effective_draws(self) -> float:
        """From the lag-one autocorrelation of the whitened path, and at most the draws made."""
        correlation = max(self._persistence / self.draws, 0.0)
        return self.draws * (1 - correlation) / (1 + correlation)


def _non_gaussianity(posterior: Posterior) -> float:
    """About the standard deviation of the log of the posterior's density over the Gaussian's."""
    tilted, variances = posterior.tilted, posterior.path.variances
    excess = tilted[THIRD] ** 2 / (6 * variances**3) + tilted[FOURTH] ** 2 / (24 * variances**4)
    spread = math.sqrt(excess.sum())
    if not math.isfinite(spread):
        raise FloatingPointError("the posterior's moments are not finite")
    return spread


@fast_kernel
def _potential(sites: Floats, deviations: Floats) -> Floats:
    """Minus the log of the posterior's density over the Gaussian's, for each chain."""
    bars, size, width = deviations.shape
    total = np.zeros(width)
    for t in range(bars):
        for k in range(size):
            mean, falling, rising = sites[0, t, k], sites[1, t, k], sites[2, t, k]
            slope, weight = sites[3, t, k], sites[4, t, k]
            for n in range(width):
                value = mean + deviations[t, k, n]
                flow = exp(value)
                total[n] += falling / flow + rising * flow + value * (slope - 0.5 * weight * value)
    return total


@fast_kernel
def _potential_gradients(sites: Floats, deviations: Floats) -> None:
    """Replace deviations by gradients, capped so that no chain sticks on a steep wall.

    Any force leaves the chain exact, since the acceptance test uses the true potential.
    """
    bars, size, width = deviations.shape
    for t in range(bars):
        for k in range(size):
            mean, falling, rising = sites[0, t, k], sites[1, t, k], sites[2, t, k]
            slope, weight = sites[3, t, k], sites[4, t, k]
            cap = 60.0 + weight
            for n in range(width):
                value = mean + deviations[t, k, n]
                flow = exp(value)
                gradient = rising * flow - falling / flow + slope - weight * value
                deviations[t, k, n] = min(max(gradient, -cap), cap)


@fast_kernel
def _leapfrog(
    position: Floats, momentum: Floats, gradients: Floats, kick: float, angle: float
) -> Floats:
    """Update both in place, and return each chain's Gaussian energy."""
    bars, size, width = position.shape
    cosine, sine = math.cos(angle), math.sin(angle)
    energy = np.zeros(width)
    for t in range(bars):
        for k in range(size):
            for n in range(width):
                x, p = position[t, k, n], momentum[t, k, n] - kick * gradients[t, k, n]
                position[t, k, n], momentum[t, k, n] = cosine * x + sine * p, cosine * p - sine * x
                energy[n] += 0.5 * (x * x + p * p)
    return energy


@fast_kernel
def _accept(position: Floats, proposal: Floats, accepted: Floats) -> float:
    """Move the accepted chains. Return the mean product of old and new positions."""
    bars, size, width = position.shape
    products = 0.0
    for t in range(bars):
        for k in range(size):
            for n in range(width):
                old, new = position[t, k, n], proposal[t, k, n]
                position[t, k, n] = new = new if accepted[n] > 0 else old
                products += old * new
    return products / position.size


def conditional_sums(posterior: Posterior, deviations: Floats) -> Floats:
    """The `flow_sums` of each path in `deviations` (T, K, paths), as (paths, 3, K)."""
    paths = deviations.transpose(2, 0, 1) + posterior.path.means
    return np.array([_sums(posterior, _prior_centres(posterior, path)) for path in paths])


def gaussian_conditional_sums(posterior: Posterior) -> Floats:
    """Their mean under the posterior's Gaussian, in which each centre is normal: (3, K)."""
    path, precisions = posterior.path, _prior_precisions(posterior)
    given_rest = 1 / (precisions + posterior.weights)
    spreads = np.sqrt(np.maximum(path.variances - given_rest, 0.0)) / (precisions * given_rest)
    centres = _prior_centres(posterior, path.means)
    sums = [_sums(posterior, centres + node * spreads) for node in _NODES]
    return np.asarray(np.average(sums, axis=0, weights=_WEIGHTS))


def _sums(posterior: Posterior, centres: Floats) -> Floats:
    terms, variances = posterior.terms, 1 / _prior_precisions(posterior)
    moments = tilt(terms.falling, terms.rising, posterior.series.present, centres, variances)
    return flow_sums(posterior, moments[UP], moments[DOWN])


def _prior_precisions(posterior: Posterior) -> Floats:
    """The prior's precision of each λ, given all the others."""
    b, w = posterior.point.b, posterior.point.precision
    precisions = np.tile(w.diagonal(), (len(posterior.weights), 1))
    precisions[:-1] += (b * (w @ b)).sum(axis=0)
    return precisions


def _prior_centres(posterior: Posterior, path: Floats) -> Floats:
    """The prior's mean of each λ given all the others in `path`."""
    b, shocks = posterior.point.b, path.copy()
    shocks[1:] -= path[:-1] @ b.T
    slopes = shocks @ posterior.point.precision
    slopes[:-1] -= slopes[1:] @ b
    return np.ascontiguousarray(path - slopes / _prior_precisions(posterior))
