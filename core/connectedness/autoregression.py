"""A vector autoregression by least squares, its refits, and its shrinkage.

All of it works on `rows`, (n, 1 + p K + K): a constant, p lags of K series, and then the series.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Floats

ROTATIONS = 99
_MOST_BLOCKS = 50
_RIDGE = 1e-12
_BATCH_ENTRIES = 2_000_000  # numbers in one array of a batch of fits
_PENALTIES = np.logspace(-3, 3, 61)  # per row, on series of unit variance


class Autoregression(NamedTuple):
    """x[t] = constant + B₁ x[t-1] + ... + Bₚ x[t-p] + e[t]. Leading axes are a batch."""

    b: Floats  # (K, p K): B₁ to Bₚ side by side
    v: Floats  # (K, K): the covariance of e

    @property
    def persistence(self) -> float:
        """The largest modulus among the eigenvalues of the companion matrix."""
        size, width = self.b.shape
        return float(abs(np.linalg.eigvals(np.vstack([self.b, np.eye(width - size, width)]))).max())


def least_squares(gram: Floats, size: int) -> Autoregression:
    """Solve the normal equations of K = `size` series, given the mean of row' row.

    Any multiple of that will do for the shares, which do not depend on the scale of V.
    """
    moments = gram[..., :-size, -size:]
    slopes = np.asarray(np.linalg.solve(gram[..., :-size, :-size], moments), float).mT
    return Autoregression(slopes[..., 1:], gram[..., -size:, -size:] - slopes @ moments)


def without_cross_lags(gram: Floats, size: int) -> Autoregression:
    """Like `least_squares`, but each series is fitted to the constant and its own lags alone."""
    width = gram.shape[-1] - size
    weights = np.zeros((*gram.shape[:-2], size, width + size))  # from a row to its K shocks
    for k in range(size):
        own = np.r_[0, 1 + k : width : size]
        slopes = np.linalg.solve(gram[..., own[:, None], own], gram[..., own, width + k, None])
        weights[..., k, own], weights[..., k, width + k] = -slopes[..., 0], 1.0
    return Autoregression(-weights[..., 1:width], weights @ gram @ weights.mT)


def backwards(gram: Floats, size: int) -> Autoregression:
    """Like `least_squares`, but with time reversed: the oldest lag is fitted to the later ones."""
    *lags, present = 1 + np.arange(gram.shape[-1] - 1).reshape(-1, size)
    order = np.concatenate([[0], *lags[-2::-1], present, lags[-1]])
    return least_squares(gram[..., order[:, None], order], size)


def jackknife(rows: Floats, size: int, horizon: int) -> Iterator[Floats]:
    """Batches of sums of row' row, each without one of √n blocks of rows (Künsch, 1989).

    Blocks keep fat tails, clusters of volatility and any memory that the lags miss.
    """
    blocks = np.array_split(rows, min(round(math.sqrt(len(rows))), _MOST_BLOCKS))
    # The ridge matters only where a series is constant outside one block.
    whole = rows.T @ rows + _RIDGE * len(rows) * np.eye(rows.shape[1])
    batch = max(_BATCH_ENTRIES // max(whole.size, horizon * size**2), 1)
    for start in range(0, len(blocks), batch):
        yield np.array([whole - block.T @ block for block in blocks[start : start + batch]])


def rotations(rows: Floats, size: int) -> Iterator[Autoregression]:
    """`ROTATIONS` fits with each series, and its lags, turned by a random number of rows.

    That keeps each series' own memory and tails, and breaks every link between two.
    """
    # The seed is fixed, so that the same data always gives the same p-value.
    random, turned = np.random.default_rng(0), rows.copy(order="F")
    twice = np.asfortranarray(np.vstack([rows, rows]))
    for _ in range(ROTATIONS):
        for k, start in enumerate(random.choice(len(rows), size, replace=False)):
            turned[:, 1 + k :: size] = twice[start : start + len(rows), 1 + k :: size]
        yield least_squares(turned.T @ turned, size)


def shrunk(rows: Floats, size: int) -> Autoregression:
    """A fit that is pulled towards no lagged link and equal correlations, as far as the data ask.

    Each series is fitted to its own lags. A ridge regression of what is left on all lags adds the
    links, with the penalty that minimises generalised cross-validation (Golub, Heath and Wahba,
    1979). The shocks' correlations are shrunk towards their mean (Schäfer and Strimmer, 2005).
    """
    centred = rows[:, 1:] - rows[:, 1:].mean(axis=0)
    lags, left, count = centred[:, :-size], centred[:, -size:].copy(), len(rows)
    b = np.zeros((size, lags.shape[1]))
    for k in range(size):
        b[k, k::size] = np.linalg.lstsq(lags[:, k::size], left[:, k])[0]
    left -= lags @ b.T

    values, vectors = np.linalg.eigh(lags.T @ lags)
    moments = vectors.T @ (lags.T @ left)
    scales = (left**2).sum(axis=0)
    kept = values / (values + count * _PENALTIES[:, None])
    misfits = size - (2 * kept - kept**2) @ ((moments**2 / scales).sum(axis=1) / values)
    best = kept[np.argmin(misfits / (count - 1 - kept.sum(axis=1)) ** 2)]
    links = vectors @ (moments * (best / values)[:, None])
    left -= lags @ links

    spreads = left.std(axis=0)
    left /= spreads
    correlations, apart = left.T @ left / count, ~np.eye(size, dtype=bool)
    noise = ((left**2).T @ left**2 / count - correlations**2) / count
    gaps = correlations[apart] - correlations[apart].mean()
    correlations[apart] -= gaps * noise[apart].sum() / max(gaps @ gaps, noise[apart].sum())
    return Autoregression(b + links.T, correlations * np.outer(spreads, spreads))
