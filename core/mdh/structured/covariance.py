"""The errors of a large group's estimates.

The Kronecker covariance is the one that B and V would have if the path were observed:

    Cov(B[i, j], B[k, l]) = Ω[i, k] Γ⁻¹[j, l]
    Cov(V[i, j], V[k, l]) = (Ω[i, k] Ω[j, l] + Ω[i, l] Ω[j, k]) / T

Ω is V, widened by what the data leaves unknown of the shocks, and Γ is the mean path's sum of
squares. On the floor, and with no gaps, this is nearly the inverse of their information.

A variance has two parts. One is due to the symbols' own parameters, and is held in full. The other
is that of B and V given those: the Kronecker covariance's, times a ratio that probes measure.
A probe is a draw z of that covariance M, with its image H⁻¹ M⁻¹ z under the true one. For any
gradient g, the mean of (g'z)² is then g'M g, and that of g'z times g' image is g'H⁻¹g.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tickspill.core.arrays import Floats, Ints
from tickspill.core.mdh.expectation_propagation import Posterior
from tickspill.core.mdh.information import Covariance
from tickspill.core.mdh.parameters import layout_of
from tickspill.core.mdh.structured.dynamics import symmetric

_DRAWS, _BATCH = 2048, 32


@dataclass(frozen=True)
class Kronecker:
    """B's two factors and V's two, such that a gradient G becomes `left` G `right`."""

    left: Floats  # (K, K)
    right: Floats  # (2, K, K)

    @classmethod
    def of(cls, posterior: Posterior) -> "Kronecker":
        """The factors at `posterior`."""
        b, w, path = posterior.point.b, posterior.point.precision, posterior.path
        bars, spread = len(path.means), path.covariances.sum(axis=0)
        unknown = spread - 2 * symmetric(b @ path.lagged)
        unknown += b @ (spread - path.covariances[-1]) @ b.T
        shocks = _inverse(w - w @ unknown @ w / bars)
        lagged = _inverse(path.means[:-1].T @ path.means[:-1])
        return cls(shocks, np.stack([lagged, 2 / bars * shocks]))

    def times(self, gradients: Floats) -> Floats:
        """The product with (..., 2, K, K) `gradients`."""
        return self.left @ gradients @ self.right

    def solve(self, changes: Floats) -> Floats:
        """The inverse of `times`."""
        return _inverse(self.left) @ changes @ _inverse(self.right)

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        """Normal changes that have this covariance."""
        white = random.standard_normal((count, *self.right.shape))
        white[:, 1] = symmetric(white[:, 1])
        return np.asarray(np.linalg.cholesky(self.left) @ white @ np.linalg.cholesky(self.right).mT)

    def entries(self, first: Ints, second: Ints) -> Floats:
        """The covariances of the parameters at two sets of places, which broadcast."""
        layout = layout_of(len(self.left))
        own = np.zeros(layout.own.stop, dtype=np.int64)
        receivers, sources = np.divmod(np.arange(self.left.size), layout.symbols)
        rows = np.concatenate([own, receivers, layout.rows])
        columns = np.concatenate([own, sources, layout.columns])
        i, j, k, m = rows[first], columns[first], rows[second], columns[second]
        in_b = (np.minimum(first, second) >= layout.b.start) & (
            np.maximum(first, second) < layout.b.stop
        )
        in_v = np.minimum(first, second) >= layout.v.start
        of_v = self.left[i, k] * self.right[1, j, m] + self.left[i, m] * self.right[1, j, k]
        return np.asarray(in_b * self.left[i, k] * self.right[0, j, m] + in_v * of_v / 2)


def _inverse(matrices: Floats) -> Floats:
    return symmetric(np.asarray(np.linalg.inv(matrices), dtype=np.float64))


@dataclass(frozen=True, eq=False)
class StructuredCovariance(Covariance):
    """A large group's covariance. Every array has the parameters in its last axis."""

    kronecker: Kronecker
    own: Floats  # rows whose outer products add up to the own parameters' part
    probes: Floats  # the draws, and their images

    @cached_property
    def variances(self) -> Floats:
        places = np.arange(self.own.shape[1])[:, None]
        return self.variances_at(places, np.ones(places.shape))

    def variances_at(self, places: Ints, gradients: Floats) -> Floats:
        """The Kronecker covariance's part is exact."""

        def changes(directions: Floats) -> Floats:
            return np.asarray(np.einsum("dni,ni->dn", directions[:, places], gradients))

        blocks = self.kronecker.entries(places[:, :, None], places[:, None, :])
        return self._corrected(np.einsum("ni,nij,nj->n", gradients, blocks, gradients), changes)

    def variances_of(self, changes: Callable[[Floats], Floats]) -> Floats:
        """The Kronecker covariance's part is a mean over draws, which puts an error 1.6% off."""
        layout, random = layout_of(len(self.kronecker.left)), np.random.default_rng(1)
        own = np.zeros((_BATCH, layout.own.stop))
        draws = (self.kronecker.draw(random, _BATCH) for _ in range(_DRAWS // _BATCH))
        squares = sum((changes(layout.join(own, each)) ** 2).sum(axis=0) for each in draws)
        return self._corrected(np.asarray(squares) / _DRAWS, changes)

    def _corrected(self, rough: Floats, changes: Callable[[Floats], Floats]) -> Floats:
        own, squares, products = np.zeros((3, rough.size))
        for start in range(0, len(self.own), _BATCH):
            own += (changes(self.own[start : start + _BATCH]) ** 2).sum(axis=0)
        for start in range(0, self.probes.shape[1], _BATCH):
            draws, images = map(changes, self.probes[:, start : start + _BATCH])
            squares += (draws**2).sum(axis=0)
            products += (draws * images).sum(axis=0)
        return np.asarray(own + rough * np.abs(products) / np.maximum(squares, 1e-300))

    def matrix(self) -> Floats:
        """The Kronecker covariance gives the correlations of B and V's part."""
        places = np.arange(self.own.shape[1])
        rough = self.kronecker.entries(places, places)
        left = np.maximum(self.variances - np.einsum("np,np->p", self.own, self.own), 0.0)
        scales = np.sqrt(left / np.where(rough > 0, rough, np.inf))
        matrix = self.own.T @ self.own
        for start in range(0, places.size, _BATCH):
            rows = places[start : start + _BATCH, None]
            matrix[start : start + _BATCH] += self.kronecker.entries(rows, places) * (
                scales[rows] * scales
            )
        return matrix
