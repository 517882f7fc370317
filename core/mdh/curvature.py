"""The observed information, by Louis's formula with no Monte Carlo noise.

The Hessian of the log-likelihood is the complete-data one's mean plus the score's covariance.
An observation's covariance with itself comes from quadrature. For the rest, its score is replaced
by the nearest quadratic in its λ, so that the whole score is a quadratic form in a Gaussian path,
whose covariance is known. Each λ's third and fourth cumulants then correct for the Gaussian. The
bars are taken a stretch at a time, which bounds the memory.

Below, x is the path, y[t] = x[t-1], and e[t] = W (x[t] - B y[t]). The score of B is Σ e y', and
that of V is Σ e e' / 2 and a constant. Thus `xe` holds Cov(x[t], e[t + lag]) as [i, j, lag, t].
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tickspill.core.arrays import Bools, Floats
from tickspill.core.mdh.density import FOURTH, NODES, THIRD, fast_kernel, tilted_nodes
from tickspill.core.mdh.expectation_propagation import Posterior
from tickspill.core.mdh.gaussian import GaussianPath, covariance_band, whiten_gradients
from tickspill.core.mdh.information import FullInformation
from tickspill.core.mdh.parameters import LEVEL, NOISE, Point
from tickspill.core.mdh.score import Gradients, gradients, tilted_sums

_NEGLIGIBLE_CORRELATION = 0.02  # it enters squared
_MAX_LAGS = 200
# Sizes of one working array. Small groups stay in the processor's cache; large ones take enough
# bars to keep the matrix products efficient, as far as memory allows.
_CACHE_BYTES, _MAX_BYTES = 2**17, 2**25
_EFFICIENT_STRETCH = 48


def curvature(posterior: Posterior) -> FullInformation:
    """Louis's (1982) formula, E[-complete-data Hessian] - Var[complete-data score].

    Both are taken under the Gaussian of `posterior`, and corrected for each λ's cumulants.
    """
    layout = posterior.point.layout
    covariance = _ScoreCovariance(posterior)
    bars, size = posterior.weights.shape
    bar_bytes = 8 * size * max(layout.size, size * (2 * covariance.lags + 3))
    stretch = max(_CACHE_BYTES // bar_bytes, min(_MAX_BYTES // bar_bytes, _EFFICIENT_STRETCH))
    for start in range(0, bars, stretch):
        covariance.add(start, min(start + stretch, bars))
    mean = Gradients(*(part[0] for part in gradients(posterior, tilted_sums(posterior))))
    hessian = covariance.total()
    _add_prior_hessian(hessian, posterior.point, mean, bars)
    _change_coordinates(hessian, posterior.point, mean)
    return FullInformation(-(hessian + hessian.T) / 2, covariance.loglik_correction)


def lags_needed(path: GaussianPath, among: Bools | None = None) -> int:
    """The lag at which the path's autocorrelation has died away, judged from a spread of bars.

    It is judged among all of its λ, or those that the (T, K) array `among` marks.
    """
    bars = np.linspace(0, len(path.means) - 1, 24).astype(np.int64)[1:]
    variances = path.variances if among is None else np.where(among, path.variances, np.inf)
    block = path.covariances[bars] / np.sqrt(variances[bars, None, :])
    for lag in range(1, _MAX_LAGS):
        inside = bars >= lag
        bars = bars[inside]
        block = path.gains[bars - lag] @ block[inside]
        if not (block**2 > _NEGLIGIBLE_CORRELATION**2 * variances[bars - lag, :, None]).any():
            return lag
    return _MAX_LAGS


class _ScoreCovariance:
    """Accumulates the covariance of the score, with the observations' own mean Hessians."""

    def __init__(self, posterior: Posterior) -> None:
        self.point, self.path = point, path = posterior.point, posterior.path
        self.layout = layout = point.layout
        self.sites = site_scores(posterior)
        self.lags = lags = lags_needed(path)
        self.skew = posterior.tilted[THIRD] / path.variances**3
        self.excess = posterior.tilted[FOURTH] / path.variances**4
        padding = np.zeros((lags, layout.symbols, 7))
        by_site = np.dstack([self.sites.quadratic, self.skew, self.excess])
        padded = np.concatenate([padding, by_site, padding]).transpose(1, 2, 0).copy()
        self.neighbours = sliding_window_view(padded, len(by_site), axis=2)  # [j, ·, lag, t]
        zero = np.zeros((1, layout.symbols))
        self.mean_y = np.vstack([zero, path.means[:-1], zero])
        shocks = (path.means - self.mean_y[:-1] @ point.b.T) @ point.precision
        self.mean_e = np.vstack([shocks, zero])
        self.carry = np.zeros((layout.symbols, layout.size))
        self.sum = np.zeros((layout.size, layout.size))
        self.products = np.zeros((4, layout.symbols**2, layout.symbols**2))
        self.level_rows = np.zeros((layout.symbols, layout.size))
        self.own_rows = np.zeros((layout.symbols, 10, layout.size))
        self.loglik_correction = 0.0

    def add(self, start: int, stop: int) -> None:
        """Add the terms of the bars from `start` up to `stop`."""
        here, size = slice(start, stop), self.layout.symbols
        variances, skew = self.path.variances[here], self.skew[here]
        responses = self._responses(start, stop)
        slopes = self._prior_slopes(start, stop)
        self.level_rows += slopes.sum(axis=0)
        for k in range(size):
            slopes[:, k, 5 * k : 5 * k + 5] += self.sites.linear[here, k]
        slopes += (skew / 2)[..., None] * responses
        whiten_gradients(self.path.roots[here], self.path.gains[here], slopes, self.carry)
        white = slopes.reshape(-1, self.layout.size)
        self.sum += white.T @ white
        flat = responses.reshape(white.shape)
        weights = (self.excess[here] - skew**2 * variances).ravel() / 4
        for sign in (1, -1):  # a matrix times its own transpose takes half the time
            chosen = sign * weights > 0
            part = flat[chosen] * np.sqrt(sign * weights[chosen, None])
            self.sum += sign * (part.T @ part)
        repeated = self.sites.linear[here] * (skew * variances / 2)[..., None]
        coefficients = np.dstack([self.sites.quadratic[here], repeated])
        self.own_rows += coefficients.transpose(1, 2, 0) @ responses.transpose(1, 0, 2)

    def _responses(self, start: int, stop: int) -> Floats:
        """The covariance of each squared deviation with the score, less its own observation's.

        The same band of covariances gives the quadratic terms of B and V, which are summed here.
        """
        layout, lags, b, w = self.layout, self.lags, self.point.b, self.point.precision
        size, bars = layout.symbols, len(self.path.means)
        band = covariance_band(self.path.gains, self.path.covariances, start - 1, stop, lags + 1)
        inside = np.arange(-lags, lags + 2)[:, None] + np.arange(start - 1, stop) < bars
        xy = band[:, :, :-1] * inside
        flat = (size, size, -1)
        xe = (w @ (band[:, :, 1:].reshape(flat) - b @ xy.reshape(flat))).reshape(xy.shape)
        yy, ye = (each[:, :, 1:, :-1].reshape(size, -1) for each in (xy, xe))
        xy, xe = xy[:, :, :-1, 1:], xe[:, :, :-1, 1:]
        ey, ee = w @ (xy.reshape(size, -1) - b @ yy), w @ (xe.reshape(size, -1) - b @ ye)
        for total, pair in zip(
            self.products, [(ee, yy), (ey, ye), (ee, ye), (ee, ee)], strict=True
        ):
            total += pair[0].reshape(size**2, -1) @ pair[1].reshape(size**2, -1).T

        xx = band[:, :, 1:-1, 1:].copy()
        xx[range(size), range(size), lags] = 0.0
        squares, neighbours = xx * xx, self.neighbours[..., start:stop]
        for cumulants, row, powers in ((self.skew, 5, xx / 12), (self.excess, 6, squares / 48)):
            pairs = np.einsum("kjlt,kjlt,jlt->tk", squares, powers, neighbours[:, row])
            self.loglik_correction += float(np.vdot(pairs, cumulants[start:stop]))
        by_own = np.einsum("kjlt,jalt->kjat", squares, neighbours[:, :5]).reshape(
            size, 5 * size, -1
        )
        by_b = np.einsum("kilt,kjlt->kijt", xe, xy).reshape(size, size**2, -1)
        by_v = np.einsum("kilt,kjlt->kijt", xe, xe)[:, layout.rows, layout.columns]
        stacked = np.concatenate([by_own, by_b, by_v * layout.halves[:, None]], axis=1)
        return np.asarray(np.multiply(stacked.transpose(2, 0, 1), 2.0, order="C"))

    def _prior_slopes(self, start: int, stop: int) -> Floats:
        """The derivatives of the prior's score by each λ, at the mean path: (bars, K, P)."""
        layout, w, count = self.layout, self.point.precision, stop - start
        size, coupling = layout.symbols, w @ self.point.b
        slopes = np.zeros((count, size, layout.size))
        bars = np.arange(start, stop)[:, None, None]
        onward = (coupling.T @ self.point.b - coupling.T) * (bars < len(self.path.means) - 1)
        slopes[:, :, LEVEL : layout.own.stop : 5] = w - coupling * (bars > 0) + onward
        here, ahead = slice(start, stop), slice(start + 1, stop + 1)
        e_by_x = np.stack([w.ravel(), -coupling.T.ravel()], axis=1)  # of e[t] and e[t+1], [k i]
        by_b, by_v = (
            (e_by_x @ np.stack([mean[here], mean[ahead]], axis=1)).reshape(count, size, size, size)
            for mean in (self.mean_y, self.mean_e)
        )
        by_b[:, range(size), :, range(size)] += self.mean_e[ahead]
        slopes[..., layout.b] = by_b.reshape(count, size, -1)
        slopes[..., layout.v] = layout.fold(by_v)
        return slopes

    def total(self) -> Floats:
        """The sum, in a matrix whose symmetric part counts."""
        layout, total, size = self.layout, self.sum, self.layout.symbols
        quadratic, repeated = self.own_rows[:, :5], self.own_rows[:, 5:]
        rows = (quadratic - repeated).reshape(5 * size, -1)
        total[layout.own] += 2 * rows
        total[layout.own, layout.own] -= quadratic.reshape(5 * size, -1)[:, layout.own]
        levels = slice(LEVEL, layout.own.stop, 5)
        total[levels] -= 2 * self.level_rows
        total[levels, levels] += self.level_rows[:, levels]
        for k in range(size):
            own, linear = slice(5 * k, 5 * k + 5), self.sites.linear[:, k]
            counted = linear.T @ (self.path.variances[:, k, None] * linear)
            total[own, own] += self.sites.hessians[k] - counted
        ee_yy, ey_ye, ee_ye, ee_ee = self.products.reshape(4, size, size, size, size)
        b_b = ee_yy.transpose(0, 2, 1, 3) + ey_ye.transpose(0, 2, 3, 1)
        _add_blocks(total, self.point, b_b, ee_ye.swapaxes(1, 2), ee_ee.swapaxes(1, 2) / 2)
        return total


def _add_blocks(total: Floats, point: Point, b_b: Floats, b_v: Floats, v_v: Floats) -> None:
    """Add second derivatives by two entries of B or V, each given as [i, j, k, l]."""
    layout = point.layout
    square = layout.symbols**2
    total[layout.b, layout.b] += b_b.reshape(square, square)
    total[layout.b, layout.v] += 2 * layout.fold(b_v).reshape(square, -1)
    total[layout.v, layout.v] += layout.fold(layout.fold(v_v).transpose(2, 0, 1))


def _add_prior_hessian(hessian: Floats, point: Point, mean: Gradients, bars: int) -> None:
    w = point.precision
    factors = mean.lagged_squares, mean.b.T, 2 * mean.v + bars / 2 * w
    b_b, b_v, v_v = (-w[:, None, :, None] * factor[None, :, None, :] for factor in factors)
    _add_blocks(hessian, point, b_b, b_v, v_v)


def _change_coordinates(hessian: Floats, point: Point, mean: Gradients) -> None:
    """From the noise to its excess over the floor, and from V to its root."""
    layout = point.layout
    noises, levels = layout.noises, layout.noises - NOISE + LEVEL
    for side in (hessian, hessian.T):
        side[:, levels] -= side[:, noises] * point.noise_origin
        side[:, layout.v] = side[:, layout.v] @ point.root_jacobian
    hessian[levels, levels] += mean.own[:, NOISE] * point.noise_origin
    same_row = layout.rows[:, None] == layout.rows
    hessian[layout.v, layout.v] += 2 * same_row * mean.v[np.ix_(layout.columns, layout.columns)]


class SiteScores(NamedTuple):
    """By each of a symbol's five coordinates. The level's entries are zero: it is the prior's."""

    linear: Floats  # (T, K, 5): the score's coefficient on λ less its mean
    quadratic: Floats  # (T, K, 5): and on the square of that
    hessians: Floats  # (K, 5, 5): the sum of its mean derivative and its covariance


def site_scores(posterior: Posterior) -> SiteScores:
    """Each observation's score, projected on its λ and λ², for `curvature`."""
    point, terms, (returns, _, present) = posterior.point, posterior.terms, posterior.series
    bars, size = returns.shape
    linear, quadratic = np.zeros((2, bars, size, 5))
    result = SiteScores(linear, quadratic, np.zeros((size, 5, 5)))
    own = np.stack([point.scale, point.drift, point.activity, point.noise], axis=1)
    observed = np.stack(
        [terms.falling, terms.rising, *posterior.cavities, returns, terms.net_volumes]
    )
    _integrate(observed, present, own, *result)
    return result


@fast_kernel
def _integrate(
    observed: Floats,
    present: Bools,
    own: Floats,
    linear: Floats,
    quadratic: Floats,
    hessians: Floats,
) -> None:
    # Near the floor the two parts of a Hessian cancel to seven digits, so the scores are centred
    # node by node, and not pieced together from moments of exp(±λ).
    nodes, scores = np.empty((3, NODES)), np.empty((5, NODES))
    for t in range(present.shape[0]):
        for k in range(present.shape[1]):
            if not present[t, k]:
                continue
            scale, drift, activity, noise = own[k, 0], own[k, 1], own[k, 2], own[k, 3]
            r, net = observed[4, t, k], observed[5, t, k]
            tilted_nodes(
                observed[0, t, k], observed[1, t, k], observed[2, t, k], observed[3, t, k], nodes
            )
            mean_flow = mean_inverse = 0.0
            for n in range(NODES):
                flow = scale * nodes[1, n]
                misfit = (net - activity * flow) / noise
                scores[0, n], scores[1, n], scores[2, n] = nodes[0, n], r - drift * flow, misfit
                scores[3, n], scores[4, n] = misfit * r / flow, misfit**2 / (2 * flow)
                mean_flow += nodes[2, n] * flow
                mean_inverse += nodes[2, n] / flow
            hessians[k, 1, 1] -= mean_flow
            hessians[k, 2, 2] -= mean_flow / noise
            hessians[k, 3, 2] -= r / noise
            hessians[k, 3, 3] -= r * r * mean_inverse / noise
            hessians[k, 4, 4] += 0.5 / noise**2
            variance = 0.0
            for i in range(5):
                mean = 0.0
                for n in range(NODES):
                    mean += nodes[2, n] * scores[i, n]
                first = second = 0.0
                for n in range(NODES):
                    scores[i, n] -= mean
                    first += nodes[2, n] * scores[i, n] * scores[0, n]
                    second += nodes[2, n] * scores[i, n] * scores[0, n] ** 2
                if i == 0:
                    variance = first
                    continue
                if i >= 2:
                    hessians[k, 4, i] -= (2 if i == 4 else 1) * mean / noise
                linear[t, k, i], quadratic[t, k, i] = first / variance, second / (2 * variance**2)
                for j in range(1, i + 1):
                    covariance = 0.0
                    for n in range(NODES):
                        covariance += nodes[2, n] * scores[i, n] * scores[j, n]
                    hessians[k, i, j] += covariance
                    hessians[k, j, i] = hessians[k, i, j]
    for k in range(present.shape[1]):
        for i in range(2, 4):
            hessians[k, i, 4] = hessians[k, 4, i]
