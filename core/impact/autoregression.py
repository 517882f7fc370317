"""Hasbrouck's (1991) regressions of returns r and sides x, and the impacts that follow from them.

    r[t] = c + Σ a[i] r[t-i] + Σ b[i] x[t-i] + u[t]     with b from lag 0, and the rest from lag 1
    x[t] = d + Σ g[i] r[t-i] + Σ h[i] x[t-i] + v[t]

Every array's first axis holds the whole sample, and then the sample without each block in turn.
"""

from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Floats
from tickspill.core.impact.sample import BLOCKS, Columns
from tickspill.core.inference import student_p_values

_COLLINEAR = 1e-9  # the least share of a regressor's square that the others must leave unexplained


class Autoregression(NamedTuple):
    """(n, 2, k) coefficients of the equations of r and x, and their (n, 2) residual squares."""

    coefficients: Floats
    residuals: Floats
    columns: Columns

    @property
    def immediate(self) -> Floats:
        return self.coefficients[:, 0, self.columns.sides[0]]

    @property
    def long_run(self) -> Floats:
        """(n, 2): the summed response of r to a surprise of 1 in u and in v."""
        a, g = self._sums(self.columns.returns).T
        b, h = self._sums(self.columns.sides).T
        determinant = (1 - a) * (1 - h) - b * g
        return np.asarray(np.stack([1 - h, b], axis=1) / determinant[:, None])

    @property
    def trade_share(self) -> Floats:
        """The part of the variance of lasting price changes that comes from v."""
        parts = self.long_run**2 * self.residuals
        return np.asarray(parts[:, 1] / parts.sum(axis=1))

    @property
    def slopes(self) -> Floats:
        """(n, 2): what 1 more in an order's log wait adds to its immediate and permanent impact.

        The orders that follow it are taken to come at the typical wait.
        """
        permanent = (self.long_run * self._sums(self.columns.waited)).sum(axis=1)
        return np.stack([self.coefficients[:, 0, self.columns.waited[0]], permanent], axis=1)

    def path(self, steps: int) -> Floats:
        """(n, steps + 1): the price's response to a surprise of 1 in v, from that order on."""
        transition, lags = self._transition(), len(self.columns.sides) - 1
        state = np.zeros((len(transition), 2 * lags, 1))
        state[:, 0, 0], state[:, lags, 0] = self.immediate, 1
        returns = [state[:, 0, 0]]
        for _ in range(steps):
            state = transition @ state
            returns.append(state[:, 0, 0])
        return np.cumsum(returns, axis=0).T

    def is_stable(self) -> bool:
        """Whether a surprise dies out, in the whole sample's fit."""
        return bool(np.abs(np.linalg.eigvals(self._transition()[0])).max() < 1)

    def _sums(self, columns: list[int]) -> Floats:
        return np.asarray(self.coefficients[:, :, columns].sum(axis=2))

    def _transition(self) -> Floats:
        """From the latest returns and then the latest sides, to the same one order later."""
        past = self.coefficients[:, :, self.columns.returns[1:] + self.columns.sides[1:]]
        size = past.shape[2]
        transition = np.tile(np.eye(size, k=-1), (len(past), 1, 1))
        transition[:, 0] = past[:, 0] + self.immediate[:, None] * past[:, 1]
        transition[:, size // 2] = past[:, 1]
        return transition


def regress(products: Floats, columns: Columns, *, by_wait: bool) -> Autoregression | None:
    """Fit both equations to (blocks, k, k) `products`. None if the regressors are collinear.

    `by_wait` lets each b and h move with the log of the wait (Dufour and Engle, 2000).
    """
    total = products.sum(axis=0)
    samples = np.concatenate([total[None], total - products])
    returns, sides, waited = columns
    waited = waited if by_wait else []
    past = [0, *returns[1:], *sides[1:], *waited[1:]]
    equations = ((returns[0], [*past, sides[0], *waited[:1]]), (sides[0], past))
    if _is_collinear(samples, equations[0][1], np.diag(total)):
        return None
    coefficients, residuals = np.zeros((len(samples), 2, len(total))), np.empty((len(samples), 2))
    for row, (outcome, causes) in enumerate(equations):
        crossed = samples[:, causes, outcome]
        solved = np.linalg.solve(samples[:, causes][:, :, causes], crossed[:, :, None])[:, :, 0]
        coefficients[:, row, causes] = solved
        residuals[:, row] = samples[:, outcome, outcome] - (solved * crossed).sum(axis=1)
    return Autoregression(coefficients, residuals, columns)


def jackknife(values: Floats) -> tuple[Floats, Floats]:
    """The whole sample's values, and their standard errors from the samples that lack a block."""
    return values[0], np.sqrt((len(values) - 2) * values[1:].var(axis=0))


def p_values(estimates: Floats, errors: Floats) -> Floats:
    """Two-sided, from Student's t, since the errors come from a few blocks."""
    with np.errstate(all="ignore"):
        return student_p_values(estimates / errors, BLOCKS - 1)


def _is_collinear(samples: Floats, causes: list[int], squares: Floats) -> bool:
    try:
        factors = np.linalg.cholesky(samples[:, causes][:, :, causes])
    except np.linalg.LinAlgError:
        return True
    return bool((np.diagonal(factors, axis1=1, axis2=2) ** 2 <= _COLLINEAR * squares[causes]).any())
