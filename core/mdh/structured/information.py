"""The information of a large group, and its inverse by block elimination.

The symbols' own rows are held in full. With H for the information of B and V and C for their
columns of those rows, B and V follow a move of the own parameters by -H⁻¹ C, and what is left is
a Schur complement of 5 K rows. The Kronecker covariance stands in for H⁻¹. Only the noises, and the
symbols whose λ is partly hidden, are tied so closely to B and V that their columns are solved for.
"""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from tickspill.core.arrays import Bools, Floats
from tickspill.core.mdh.expectation_propagation import Posterior
from tickspill.core.mdh.information import Information, Inverse, positive_inverse
from tickspill.core.mdh.parameters import NOISE, Point
from tickspill.core.mdh.structured.covariance import Kronecker, StructuredCovariance
from tickspill.core.mdh.structured.dynamics import (
    DynamicsInformation,
    conjugate_gradients,
    root_changes,
    symmetric,
    v_gradients,
)
from tickspill.core.mdh.structured.own_rows import own_rows

# Tolerances and most steps of the conjugate gradients, for a step and for the errors.
_ROUGH, _FINE = (0.1, 3), (0.01, 40)
_PROBES = 128
_HIDDEN = 0.1  # of `Posterior.hidden_shares`


class StructuredInformation(Information):
    """A large group's information. Its memory grows with T K², and its time with T K³."""

    costly = True

    def __init__(self, posterior: Posterior) -> None:
        self.point, self.dynamics = posterior.point, DynamicsInformation(posterior)
        self.rows = own_rows(posterior, self.dynamics.mean.own[:, NOISE])
        if not (np.isfinite(self.rows.own).all() and np.isfinite(self.rows.dynamics).all()):
            raise FloatingPointError("the information matrix is not finite")
        self.kronecker, self.damping = Kronecker.of(posterior), 0.0
        self.hidden = np.repeat(posterior.hidden_shares() > _HIDDEN, 5)
        self.loglik_correction = self.rows.loglik_correction
        self._eliminations: dict[bytes, _Elimination] = {}

    def times(self, move: Floats) -> Floats:
        """The product with a vector, which ignores the damping."""
        point, layout = self.point, self.point.layout
        changes = _matrices(point, move[None])
        changes[:, 1] = 2 * symmetric(point.root.T @ changes[:, 1])
        own, columns = move[None, layout.own], _flat(self.rows.dynamics)
        by_dynamics = (own @ columns).reshape(changes.shape) + self.dynamics.times(changes)
        by_dynamics[:, 1] = 2 * point.root @ by_dynamics[:, 1]
        return np.asarray(
            layout.join(own @ self.rows.own + _flat(changes) @ columns.T, by_dynamics)[0]
        )

    def inverse(self, held: Bools, *, final: bool = False) -> "StructuredInverse":
        """An elimination is kept for as long as the same entries of V's root are held."""
        key = held[self.point.layout.variances].tobytes()
        if key not in self._eliminations:
            self._eliminations.clear()
            self._eliminations[key] = _Elimination(self, held[self.point.layout.variances])
        return StructuredInverse(self, self._eliminations[key], held, final=final)

    def damped(self, damping: float) -> Self:
        """A damped copy, which shares its arrays with this one."""
        other = copy(self)
        other.damping = damping
        return other


class _Elimination:
    """How B and V follow each own coordinate. A noise's column is solved once it is free."""

    def __init__(self, information: StructuredInformation, held: Bools) -> None:
        self._kronecker, self._dynamics = information.kronecker, information.dynamics
        self._rows, point = information.rows, information.point
        vectors = point.inverse_root.T[held]
        self._bounds = np.zeros((len(vectors), *self._kronecker.right.shape))
        self._bounds[:, 1] = vectors[:, :, None] * vectors[:, None, :]
        pushes = _flat(self._kronecker.times(self._bounds))
        self._pushes = np.linalg.solve(_flat(self._bounds) @ pushes.T, pushes)
        self.follows = self.precondition(self._rows.dynamics)
        self.schur = symmetric(self._rows.own - _flat(self._rows.dynamics) @ _flat(self.follows).T)
        self.solved = np.zeros(len(self.schur), dtype=bool)

    def precondition(self, gradients: Floats) -> Floats:
        """The Kronecker covariance, given that the held entries of V's root do not move."""
        changes = self._kronecker.times(gradients)
        if self._bounds.size:
            changes -= (_flat(changes) @ _flat(self._bounds).T @ self._pushes).reshape(
                changes.shape
            )
        return changes

    def solve(self, wanted: Bools, tolerance: float, max_steps: int) -> bool:
        """Return whether the information proved definite."""
        found = conjugate_gradients(
            self._dynamics.times,
            self.precondition,
            self._rows.dynamics[wanted],
            tolerance,
            max_steps,
        )
        self.follows[wanted] = found.solutions
        # With the residual's term, the complement's error is the square of the solutions'.
        rows = self._rows.own[wanted] - _flat(found.solutions) @ _flat(self._rows.dynamics).T
        rows -= _flat(found.residuals) @ _flat(self.follows).T
        self.schur[wanted], self.schur[:, wanted] = rows, rows.T
        self.solved |= wanted
        return found.definite


class StructuredInverse(Inverse):
    """An inverse that is accurate enough for steps, or, if `final`, for standard errors."""

    def __init__(
        self, information: StructuredInformation, steps: _Elimination, held: Bools, *, final: bool
    ) -> None:
        self._information, self._steps, self._held = information, steps, held
        self._point, layout = information.point, information.point.layout
        free, noises = ~held[layout.own], np.arange(layout.own.stop) % 5 == NOISE
        wanted = free & (noises | information.hidden if final else noises & ~steps.solved)
        self.definite = not wanted.any() or steps.solve(wanted, *(_FINE if final else _ROUGH))
        schur = steps.schur + information.damping * np.diag(np.abs(information.rows.own.diagonal()))
        self._own = np.zeros_like(schur)
        self._own[np.ix_(free, free)], definite = positive_inverse(schur[np.ix_(free, free)])
        self.definite &= definite
        self._probes = np.zeros((2, 0, layout.size))
        if final and self.definite:
            self._probe()

    def _probe(self) -> None:
        """Draw from the Kronecker covariance, and find what the true one makes of each draw."""
        kronecker, layout = self._information.kronecker, self._point.layout
        draws = kronecker.draw(np.random.default_rng(0), _PROBES)
        times, precondition = self._information.dynamics.times, self._steps.precondition
        found = conjugate_gradients(times, precondition, kronecker.solve(draws), *_FINE)
        self.definite, own = found.definite, np.zeros((_PROBES, layout.own.stop))
        self._probes = np.stack([layout.join(own, draws), layout.join(own, found.solutions)])

    def _changes(self, gradients: Floats) -> tuple[Floats, Floats]:
        """The moves of the own coordinates, and those of B and V."""
        by_dynamics, follows = _matrices(self._point, gradients), _flat(self._steps.follows)
        by_dynamics[:, 1] = v_gradients(self._point, by_dynamics[:, 1])
        moves = (gradients[:, self._point.layout.own] - _flat(by_dynamics) @ follows.T) @ self._own
        changes = self._steps.precondition(by_dynamics) / (1 + self._information.damping)
        return moves, changes - (moves @ follows).reshape(changes.shape)

    def times(self, gradients: Floats) -> Floats:
        """Held coordinates are zero but for rounding, which could lift one off its bound."""
        own, changes = self._changes(np.atleast_2d(gradients))
        changes[:, 1] = root_changes(self._point, changes[:, 1])
        return (self._point.layout.join(own, changes) * ~self._held).reshape(gradients.shape)

    @cached_property
    def variances(self) -> Floats:
        """Those of V's root are as if λ were seen. They only measure the length of steps."""
        squares, layout = self._point.root**2, self._point.layout
        roots = (squares[::-1].cumsum(axis=0)[::-1] - squares / 2) / self._information.dynamics.bars
        kronecker = self._information.kronecker
        b = np.outer(kronecker.left.diagonal(), kronecker.right[0].diagonal())
        variances = layout.join(self._own.diagonal()[None], np.stack([b, roots])[None])[0]
        return np.asarray(variances * ~self._held)

    @cached_property
    def _own_directions(self) -> Floats:
        """Rows whose outer products add up to what the own parameters add to the covariance."""
        free = self._own.diagonal() > 0
        moves = np.zeros((free.sum(), free.size))
        moves[:, free] = np.linalg.cholesky(self._own[np.ix_(free, free)]).T
        changes = np.tensordot(-moves, self._steps.follows, 1)
        return self._point.layout.join(self._point.push_own(moves.T).T, changes)

    @cached_property
    def _errors(self) -> Floats:
        places, directions = np.arange(self._point.layout.size), self._own_directions
        variances = self._information.kronecker.entries(places, places)
        variances += np.einsum("np,np->p", directions, directions)
        return np.asarray(np.sqrt(np.maximum(variances, 1e-300)))

    def relative_moves(self, point: Point, scores: Floats) -> Floats:
        """The moves are taken at the information's own point, which is never far from `point`."""
        own, changes = self._changes(np.atleast_2d(scores))
        moves = point.layout.join(self._point.push_own(own.T).T, changes)
        return (moves / self._errors).reshape(scores.shape)

    def covariance(self, point: Point, factors: Floats) -> StructuredCovariance:
        """The covariance of the estimates. Its size does not grow with the number of bars."""
        kronecker = self._information.kronecker
        return StructuredCovariance(kronecker, self._own_directions * factors, self._probes)


def _matrices(point: Point, vectors: Floats) -> Floats:
    """B and V's root, of each row of `vectors`."""
    matrices = point.layout.split(vectors)[1]
    matrices[:, 1] = np.triu(matrices[:, 1])
    return matrices


def _flat(matrices: Floats) -> Floats:
    return matrices.reshape(len(matrices), 2 * matrices.shape[-1] ** 2)
