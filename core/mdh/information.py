"""The observed information and the covariance of the estimates, and both as full matrices."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.mdh.parameters import Point

_BATCH = 128


class Covariance(ABC):
    """The covariance of the reported parameters. Those on a bound are treated as fixed."""

    @property
    @abstractmethod
    def variances(self) -> Floats:
        """The variance of each parameter."""

    @abstractmethod
    def variances_at(self, places: Ints, gradients: Floats) -> Floats:
        """The variances of n figures, from (n, few) `gradients` by the parameters at `places`."""

    @abstractmethod
    def variances_of(self, changes: Callable[[Floats], Floats]) -> Floats:
        """The variances of figures that depend on B and V alone.

        `changes` is linear, from (rows, parameters) to (rows, figures).
        """

    @abstractmethod
    def matrix(self) -> Floats:
        """The whole covariance, as a new array."""


@dataclass(frozen=True, eq=False)
class FullCovariance(Covariance):
    """A small group's covariance, held as one matrix."""

    full: Floats
    first: int  # the place of B

    @property
    def variances(self) -> Floats:
        return self.full.diagonal()

    def variances_at(self, places: Ints, gradients: Floats) -> Floats:
        blocks = self.full[places[:, :, None], places[:, None, :]]
        return np.asarray(np.abs(np.einsum("ni,nij,nj->n", gradients, blocks, gradients)))

    def variances_of(self, changes: Callable[[Floats], Floats]) -> Floats:
        # The gradients are the changes that a unit move of each parameter makes.
        size, block = len(self.full), self.full[self.first :, self.first :]
        starts = range(self.first, size, _BATCH)
        gradients = np.vstack([changes(np.eye(min(_BATCH, size - at), size, at)) for at in starts])
        return np.asarray(np.abs((gradients * (block @ gradients)).sum(axis=0)))

    def matrix(self) -> Floats:
        return self.full.copy()


@dataclass(frozen=True)
class NoCovariance(Covariance):
    """Stands in for the covariance of a fit that found no maximum. Every variance is NaN."""

    size: int

    @property
    def variances(self) -> Floats:
        return np.full(self.size, np.nan)

    def variances_at(self, places: Ints, gradients: Floats) -> Floats:
        return np.full(len(places), np.nan)

    def variances_of(self, changes: Callable[[Floats], Floats]) -> Floats:
        return np.asarray(changes(np.zeros((1, self.size)))[0] * np.nan)

    def matrix(self) -> Floats:
        return np.full((self.size, self.size), np.nan)


class Inverse(ABC):
    """The inverse of the information, which is zero for the coordinates that are held."""

    definite: bool  # if not, the eigenvalues were made positive

    @property
    @abstractmethod
    def variances(self) -> Floats:
        """Its diagonal."""

    @abstractmethod
    def times(self, gradients: Floats) -> Floats:
        """The product with a vector, or with each row."""

    @abstractmethod
    def relative_moves(self, point: Point, scores: Floats) -> Floats:
        """How far a full step for each score would move the parameters, in their errors."""

    @abstractmethod
    def covariance(self, point: Point, factors: Floats) -> Covariance:
        """The covariance of the parameters, after each is multiplied by its entry of `factors`."""


class Information(ABC):
    """Minus the Hessian of the log-likelihood, by the coordinates."""

    costly = False  # whether to form it takes as long as several steps with an older one
    loglik_correction: float  # what each λ's cumulants add to `Posterior.loglik`

    @abstractmethod
    def times(self, move: Floats) -> Floats:
        """The product with a vector."""

    @abstractmethod
    def inverse(self, held: Bools, *, final: bool = False) -> Inverse:
        """Invert among the coordinates not `held`. Only a `final` inverse gives a covariance."""

    @abstractmethod
    def damped(self, damping: float) -> Self:
        """A copy whose diagonal is raised by the share `damping`."""

    def towards(self, other: "Information", share: float) -> "Information":
        """The average in which `other` has this share, if both are full. Otherwise `other`."""
        return other


class FullInformation(Information):
    """A small group's information, held as one (parameters, parameters) matrix."""

    def __init__(self, matrix: Floats, loglik_correction: float = np.nan) -> None:
        if not np.isfinite(matrix).all():
            raise FloatingPointError("the information matrix is not finite")
        self.matrix, self.loglik_correction = matrix, loglik_correction
        self._latest: tuple[Bools, Inverse] | None = None

    def times(self, move: Floats) -> Floats:
        return self.matrix @ move

    def inverse(self, held: Bools, *, final: bool = False) -> Inverse:
        """The inverse is exact, so `final` makes no difference."""
        if self._latest is None or (self._latest[0] != held).any():
            free = np.ix_(~held, ~held)
            matrix = np.zeros_like(self.matrix)
            matrix[free], definite = positive_inverse(self.matrix[free])
            self._latest = held, _FullInverse(matrix, definite=definite)
        return self._latest[1]

    def damped(self, damping: float) -> Self:
        return type(self)(self.matrix + damping * np.diag(np.abs(self.matrix.diagonal())))

    def towards(self, other: Information, share: float) -> Information:
        if share == 1 or not isinstance(other, FullInformation):
            return other
        return FullInformation((1 - share) * self.matrix + share * other.matrix)


class _FullInverse(Inverse):
    def __init__(self, matrix: Floats, *, definite: bool) -> None:
        self.matrix, self.definite = matrix, definite

    @property
    def variances(self) -> Floats:
        return self.matrix.diagonal()

    def times(self, gradients: Floats) -> Floats:
        return gradients @ self.matrix

    def relative_moves(self, point: Point, scores: Floats) -> Floats:
        spread = point.push_forward(self.matrix)
        errors = np.sqrt(np.maximum(point.push_forward(spread.T).diagonal(), 1e-300))
        return np.asarray(scores @ spread.T / errors)

    def covariance(self, point: Point, factors: Floats) -> Covariance:
        cov = point.push_forward(point.push_forward(self.matrix).T)
        return FullCovariance((cov + cov.T) / 2 * np.outer(factors, factors), point.layout.b.start)


def positive_inverse(matrix: Floats) -> tuple[Floats, bool]:
    """The inverse, and whether `matrix` is definite. If not, its eigenvalues are made positive."""
    factor, failure = lapack.dpotrf(matrix, lower=True)
    if not failure:
        inverse_factor, _ = lapack.dtrtri(factor, lower=True)
        return np.asarray(inverse_factor.T @ inverse_factor, dtype=np.float64), True
    scales = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-8)
    values, vectors = np.linalg.eigh(scales[:, None] * matrix * scales)
    roots = scales[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-3))
    return roots @ roots.T, False
