"""The information's rows for the five parameters of each symbol.

As in `curvature`, an observation's score is a quadratic in its λ. Its linear term shifts the
path's mean, and its square shifts the covariances within a few bars. Both change the sums on which
the score of B and V depends.
"""

from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Floats
from tickspill.core.mdh.curvature import lags_needed, site_scores
from tickspill.core.mdh.density import FOURTH, THIRD, fast_kernel
from tickspill.core.mdh.expectation_propagation import Posterior
from tickspill.core.mdh.gaussian import GaussianPath, times_covariance
from tickspill.core.mdh.parameters import ACTIVITY, LEVEL, NOISE
from tickspill.core.mdh.structured.dynamics import score_changes, sum_changes, with_neighbours

_BATCH_BYTES = 2**24
# The scores of the drift and the slope are so nearly straight that B and V feel no more of them.
_CURVED = slice(ACTIVITY, None, NOISE - ACTIVITY)


class OwnRows(NamedTuple):
    """The rows' entries for the symbols' own coordinates, and those for B and V."""

    own: Floats  # (5 K, 5 K)
    dynamics: Floats  # (5 K, 2, K, K)
    loglik_correction: float  # as in `Curvature`


def own_rows(posterior: Posterior, noise_gradients: Floats) -> OwnRows:
    """Compute the rows. `noise_gradients` is the score by each symbol's noise."""
    point, path, sites = posterior.point, posterior.path, site_scores(posterior)
    size = point.layout.symbols
    own, sums = np.zeros((size, 5, size, 5)), np.zeros((3, size, 5, size, size))
    for k, linear in enumerate(sites.linear.swapaxes(0, 1)):
        own[k, :, k] = sites.hessians[k] - linear.T @ (path.variances[:, k, None] * linear)
        own[k, LEVEL, k] = own[k, :, k, LEVEL] = linear.sum(axis=0)
        own[k, LEVEL, k, LEVEL] = -posterior.weights[:, k].sum()
    # To raise the level of the prior is to lower that of every observation.
    sites.linear[..., LEVEL] = -posterior.weights
    _add_linear_terms(own, sums, path, sites.linear)
    correction = _add_quadratic_terms(own, sums, posterior, sites.quadratic)
    dynamics = np.empty((size, 5, 2, size, size))
    for k in range(size):
        dynamics[k] = -score_changes(point, sums[:, k])
    # From the noise to its excess over the floor.
    for side in (own, own.transpose(2, 3, 0, 1), dynamics):
        side[:, LEVEL] -= (side[:, NOISE].T * point.noise_origin).T
    own[range(size), LEVEL, range(size), LEVEL] += noise_gradients * point.noise_origin
    square = own.reshape(5 * size, -1)
    return OwnRows(-(square + square.T) / 2, dynamics.reshape(-1, 2, size, size), correction)


def _add_linear_terms(own: Floats, sums: Floats, path: GaussianPath, linear: Floats) -> None:
    count, size, _ = linear.shape
    bars, batch = with_neighbours(path.means), max(_BATCH_BYTES // linear.nbytes, 1)
    by_symbol = linear.transpose(1, 2, 0).copy()
    for start in range(0, size, batch):
        symbols = np.arange(start, min(start + batch, size))
        slopes = np.zeros((count, size, symbols.size, 5))
        slopes[:, symbols, symbols - start] = linear[:, symbols]
        shifts = times_covariance(path.roots, path.gains, slopes.reshape(count, size, -1))
        own[:, :, symbols] += (by_symbol @ shifts.swapaxes(0, 1)).reshape(size, 5, -1, 5)
        sums[:, symbols] += sum_changes(bars, shifts).reshape(3, -1, 5, size, size)


def _add_quadratic_terms(
    own: Floats, sums: Floats, posterior: Posterior, quadratic: Floats
) -> float:
    """Return the correction of the log-likelihood, which comes from the same covariances."""
    path, (count, size, _) = posterior.path, quadratic.shape
    lags = lags_needed(path, posterior.series.present)
    skew, excess = posterior.tilted[THIRD], posterior.tilted[FOURTH]
    by_site = np.dstack([quadratic[..., 1:], skew / path.variances**3, excess / path.variances**4])
    padded = np.pad(by_site, ((lags, lags), (0, 0), (0, 0))).transpose(0, 2, 1).copy()
    stretch, correction = max(_BATCH_BYTES // (8 * size**2 * (2 * lags + 1)), lags + 1), 0.0
    for start in range(0, count, stretch):
        stop = min(start + stretch, count)
        band, length = _band(path, start, stop, lags), stop - start
        pairs = np.zeros((size, 4, 4, size))
        correction += _sum_pairs(band, padded[start : stop + 2 * lags], pairs)
        own[:, 1:, :, 1:] += 2 * pairs.swapaxes(2, 3)
        weights = np.tile(2 * quadratic[start:stop, :, _CURVED].transpose(1, 2, 0), 2 * lags + 1)
        last = np.arange(max(count - 1 - lags, start), stop)
        last = (count - 1 - last + lags) * length + last - start
        for k, rows in enumerate(band.reshape(size, -1, size)):
            weighted = weights[k, :, :, None] * rows
            sums[0, k, _CURVED] += weighted.mT @ rows
            sums[1, k, _CURVED] += weighted[:, length:].mT @ rows[:-length]
            if last.size:
                sums[2, k, _CURVED] += weighted[:, last].mT @ rows[last]
    return correction


def _band(path: GaussianPath, start: int, stop: int, lags: int) -> Floats:
    """band[k, lags + lag, t - start, j] = Cov(x[t, k], x[t + lag, j]); zero outside the path."""
    size = path.means.shape[1]
    band, first = np.zeros((size, 2 * lags + 1, stop - start, size)), max(start - lags, 0)
    ahead = path.covariances[first : stop + lags]  # row t - first is Cov(x[t], x[t + lag])
    for lag in range(min(lags + 1, len(ahead))):
        if lag:
            ahead = path.gains[first : first + len(ahead) - 1] @ ahead[1:]
        later = ahead[start - first : stop - first]
        band[:, lags + lag, : len(later)] = later.swapaxes(0, 1)
        earlier = ahead[max(start - lag, 0) - first : max(stop - lag, 0) - first]
        band[:, lags - lag, stop - start - len(earlier) :] = earlier.transpose(2, 0, 1)
    return band


@fast_kernel
def _sum_pairs(band: Floats, by_site: Floats, pairs: Floats) -> float:
    """Sum over pairs of different observations, into `pairs` and into the log-likelihood.

    `by_site` is (bars, 6, K): the four quadratic coefficients, and the two scaled cumulants.
    """
    size, width, length, _ = band.shape
    lags, total = width // 2, 0.0
    row, near = np.empty(size), np.empty((4, size))
    for k in range(size):
        for t in range(length):
            near[:] = 0.0
            cubes = fourths = 0.0
            for lag in range(width):
                for j in range(size):
                    row[j] = band[k, lag, t, j]
                if lag == lags:
                    row[k] = 0.0
                for j in range(size):
                    cubes += row[j] ** 3 * by_site[t + lag, 4, j]
                    fourths += row[j] ** 4 * by_site[t + lag, 5, j]
                for b in range(4):
                    for j in range(size):
                        near[b, j] += row[j] ** 2 * by_site[t + lag, b, j]
            total += cubes * by_site[t + lags, 4, k] / 12 + fourths * by_site[t + lags, 5, k] / 48
            for a in range(4):
                for b in range(4):
                    for j in range(size):
                        pairs[k, a, b, j] += by_site[t + lags, a, k] * near[b, j]
    return total
