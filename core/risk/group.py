"""A group's fitted model: its symbols', their correlation, and any portfolio of them.

The standardised returns ε follow Engle's dynamic conditional correlation (DCC):

    Q[t+1] = (1 - a - b) S + a ε[t] ε[t]' + b Q[t],     R[t] = Q[t] scaled to a unit diagonal

S is the sample's correlation. a and b maximise the sum of pairs' Gaussian likelihoods, which
needs no inverse, and which stays unbiased in a large group where the joint likelihood does not.
Where either of a pair is missing, S stands in for the product.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from tickspill.core.arrays import Floats, Ints, kernel
from tickspill.core.errors import FitRefusedError
from tickspill.core.risk.posterior import Mode, Prior, find_mode
from tickspill.core.risk.sample import Sample
from tickspill.core.risk.symbol import SymbolModel
from tickspill.core.risk.tail import Forecast, Tail, bounded, stacked
from tickspill.core.risk.volatility import Bars

# One wrong price says nothing of correlation, yet its square would rule Q for weeks.
_WILDEST = 4.0
_CLOSEST = 0.9999
_PARTNERS = 5  # each symbol is paired with this many of those that follow it
# The logits of a + b, and of a / (a + b).
_PRIOR = Prior.of((3.9, 1.0), (-4.0, 1.0))
_SLICES = (np.arange(1, 13) / 12) ** 3  # of a tail, as shares of its chance


@dataclass(frozen=True)
class Dcc:
    a: float
    b: float
    long_run: Floats  # S: (K, K)
    mode: Mode

    @classmethod
    def fit(cls, standardised: Floats, start: Floats | None = None) -> Self:
        """Fit (T, K) series of mean 0 and variance 1, with K at least 2. NaN is missing."""
        series = np.clip(standardised, -_WILDEST, _WILDEST)
        size = series.shape[1]
        present, filled = 1.0 - np.isnan(series), np.nan_to_num(series)
        moments = filled.T @ filled / np.maximum(present.T @ present, 1)
        spreads = np.sqrt(moments.diagonal())
        long_run = _valid(moments) * np.outer(spreads, spreads)
        pairs = np.array(
            [(i, j) for i in range(size) for j in range(i + 1, min(i + 1 + _PARTNERS, size))]
        )
        # The pairs overlap: together they hold about as much as K - 1 separate ones.
        weight = (size - 1) / len(pairs)

        def likelihood(point: Floats) -> tuple[float, Floats]:
            total, share = special.expit(point)
            a, b = total * share, total * (1 - share)
            loglik, scores = pair_likelihood(series, long_run, pairs, a, b)
            slopes = np.array([[a * (1 - total), a * (1 - share)], [b * (1 - total), -b * share]])
            return weight * loglik, weight * scores @ slopes

        mode = find_mode(likelihood, _PRIOR, start)
        if start is not None and not mode.converged:
            mode = find_mode(likelihood, _PRIOR)
        total, share = special.expit(mode.point).tolist()
        return cls(total * share, total * (1 - share), long_run, mode)

    def run(self, standardised: Floats, exposures: Floats) -> tuple[Floats, Floats]:
        """For (T, K) series and (T + 1, K) exposures x: each R[t] x[t], and R[T]."""
        series = np.clip(standardised, -_WILDEST, _WILDEST)
        products, last = _run(series, self.long_run, self.a, self.b, exposures)
        # With gaps R may not be positive definite, and a hedge would seem to have no risk at all.
        riskless = (exposures * (products - (1 - _CLOSEST) * exposures)).sum(axis=1) < 0
        products[riskless] = (1 - _CLOSEST) * exposures[riskless]
        return products, _valid(last)


def _valid(moments: Floats) -> Floats:
    """The correlation matrix of second moments, after raising any negative eigenvalue to zero."""
    values, vectors = np.linalg.eigh(moments)
    if values[0] < 0:
        moments = (vectors * np.maximum(values, 0)) @ vectors.T
    spreads = np.sqrt(moments.diagonal())
    correlation: Floats = np.clip(moments / np.outer(spreads, spreads), -1, 1)
    np.fill_diagonal(correlation, 1.0)
    return correlation


@kernel
def pair_likelihood(
    series: Floats, long_run: Floats, pairs: Ints, a: float, b: float
) -> tuple[float, Floats]:
    """The log likelihood of the (P, 2) pairs, less a constant, and its (T, 2) scores by a, b."""
    loglik, scores = 0.0, np.zeros((len(series), 2))
    for pair in range(len(pairs)):
        i, j = pairs[pair]
        targets = (long_run[i, i], long_run[j, j], long_run[i, j])
        q, by_a, by_b = np.array(targets), np.zeros(3), np.zeros(3)
        for t in range(len(series)):
            x, y = series[t, i], series[t, j]
            products = (x * x, y * y, x * y)
            if not math.isnan(x * y):
                norm = _CLOSEST / math.sqrt(q[0] * q[1])
                rho = q[2] * norm
                rest = 1 - rho * rho
                distance = (x * x + y * y - 2 * rho * x * y) / rest
                loglik -= (math.log(rest) + distance) / 2
                by_rho = (rho + x * y - rho * distance) / rest
                first, second = rho / (2 * q[0]), rho / (2 * q[1])
                scores[t, 0] += by_rho * (by_a[2] * norm - first * by_a[0] - second * by_a[1])
                scores[t, 1] += by_rho * (by_b[2] * norm - first * by_b[0] - second * by_b[1])
            for n in range(3):
                news = 0.0 if math.isnan(products[n]) else products[n] - targets[n]
                by_a[n] = news + b * by_a[n]
                by_b[n] = q[n] - targets[n] + b * by_b[n]
                q[n] = targets[n] + a * news + b * (q[n] - targets[n])
    return loglik, scores


@kernel
def _run(
    series: Floats, long_run: Floats, a: float, b: float, exposures: Floats
) -> tuple[Floats, Floats]:
    bars, size = series.shape
    q, products, scaled = long_run.copy(), np.zeros((bars + 1, size)), np.empty(size)
    for t in range(bars + 1):
        for i in range(size):
            scaled[i] = exposures[t, i] / math.sqrt(q[i, i])
        for i in range(size):
            unit = 1 / math.sqrt(q[i, i])
            for j in range(size):
                products[t, i] += unit * q[i, j] * scaled[j]
                if t < bars:
                    product = series[t, i] * series[t, j]
                    news = 0.0 if math.isnan(product) else product - long_run[i, j]
                    q[i, j] = long_run[i, j] + a * news + b * (q[i, j] - long_run[i, j])
    return products, q


@dataclass(frozen=True)
class Path:
    """The window's bars and any later ones, N in all, with each symbol's forecasts of them."""

    returns: Floats  # (N, K)
    means: Floats  # (N + 1, K)
    deviations: Floats  # (N + 1, K)

    @classmethod
    def of(cls, returns: Floats, forecasts: list[Forecast]) -> "Path":
        means = np.column_stack([forecast.mean for forecast in forecasts])
        variances = np.column_stack([forecast.variance for forecast in forecasts])
        return cls(returns, means, np.sqrt(variances))

    @property
    def standardised(self) -> Floats:
        return (self.returns - self.means[:-1]) / self.deviations[:-1]


@dataclass(frozen=True)
class GroupModel:
    sample: Sample
    members: list[SymbolModel]
    dcc: Dcc | None  # None for a single symbol
    window: Path

    def correlation(self) -> Floats:
        """(K, K), for the bar after the window."""
        if self.dcc is None:
            return np.ones((1, 1))
        return self.dcc.run(self.window.standardised, self.window.deviations)[1]

    def portfolio(self, path: Path, weights: Floats) -> tuple[Forecast, Floats]:
        """Forecasts of the weighted sum of returns, for the N + 1 bars of `path`.

        `weights` is (K,) or (N + 1, K). The variance is w' D R D w, where D holds the symbols'
        deviations and R is from the DCC. The tail is fitted to the portfolio's own standardised
        returns in the window, so the symbols' habit of falling together is in it. In those bars a
        missing symbol is left out of the portfolio.

        The (N + 1, K) betas come too: each symbol's expected move for a unit move of the sum.
        """
        bars = len(self.window.returns)
        held = np.broadcast_to(weights, path.means.shape).copy()
        held[:bars][np.isnan(self.window.returns)] = 0.0
        exposures, centres = held * path.deviations, (held * path.means).sum(axis=1)
        products = exposures if self.dcc is None else self.dcc.run(path.standardised, exposures)[0]
        scales = np.sqrt((exposures * products).sum(axis=1))
        divisors = np.where(scales > 0, scales, np.nan)
        errors = (_weighted_sum(path.returns, held[:-1]) - centres[:-1]) / divisors[:-1]
        shocks = bounded(errors[:bars][scales[:bars] > 0])
        if shocks.std() < 1e-3:
            raise FitRefusedError(
                "with these weights the symbols' returns cancel in every bar: they look like one "
                "security under two names"
            )
        tail, betas = Tail.fit(shocks), path.deviations * products / divisors[:, None] ** 2
        return Forecast.of(centres, scales, shocks, tail, tail.stretches(errors)), betas

    def holding(self, path: Path, weights: Floats, scales: Floats, rows: slice) -> "Holding":
        """A portfolio in these rows of `path`. `scales` turn its returns into the market's."""
        forecast, betas = self.portfolio(path, weights * scales)
        scales = np.broadcast_to(scales, betas.shape)[rows]
        own = Forecast(**stacked([forecast], (rows, 0)))
        return Holding(own, weights, path.means[rows] * scales, betas[rows] * scales)


@dataclass(frozen=True)
class Holding:
    """Losses of value, in percent of the capital of which `weights` are shares.

    `forecast` is of the weighted sum of log returns. At each of its quantiles every symbol is
    given its expected log return, and the positions are then valued exactly. So a long position
    cannot lose more than it is worth.
    """

    forecast: Forecast  # (N,)
    weights: Floats  # (K,)
    means: Floats  # (N, K)
    betas: Floats  # (N, K)

    @classmethod
    def alone(cls, forecast: Forecast) -> Self:
        """A long position in each of N symbols, or in one symbol in N bars."""
        zeros = np.zeros((forecast.mean.size, 1))
        return cls(forecast, np.ones(1), zeros, zeros + 1)

    def losses(self, probability: float) -> Floats:
        """(N, K): what each position loses when the whole loses its value at risk."""
        return self._valued(self.forecast.value_at_risk(probability))

    def value_at_risk(self, probability: float) -> Floats:
        return np.asarray(self.losses(probability).sum(axis=1))

    def expected_shortfall(self, probability: float) -> Floats:
        """The tail is cut into slices, and each is valued at its mean."""
        edges = probability * _SLICES
        totals = np.array([edge * self.forecast.expected_shortfall(edge) for edge in edges])
        widths = np.diff(edges, prepend=0)
        means = np.diff(totals, axis=0, prepend=0) / widths[:, None]
        return np.asarray(widths @ self._valued(means).sum(axis=-1) / probability)

    def _valued(self, losses: Floats) -> Floats:
        surprises = -losses - self.means @ self.weights
        return -self.weights * simple_returns(self.means + self.betas * surprises[..., None])


def bars_of(sample: Sample) -> list[Bars]:
    columns = (own.T.copy() for own in (sample.returns, sample.volumes, sample.realised))
    return [Bars(*own) for own in zip(*columns, strict=True)]


def simple_returns(returns: Floats) -> Floats:
    """Changes of value in percent, from log returns in percent. Absurd ones stay finite."""
    return np.asarray(100 * np.expm1(np.minimum(returns / 100, 100)))


def portfolio_returns(returns: Floats, weights: Floats) -> Floats:
    """A portfolio's change of value in percent, from its symbols' (T, K) log returns."""
    return _weighted_sum(simple_returns(returns), weights)


def portfolio_scales(scales: Floats, weights: Floats) -> Floats:
    """A portfolio's time-of-day factors: the mean of its symbols' (T, K)."""
    return np.asarray(scales @ np.abs(weights) / np.abs(weights).sum())


def _weighted_sum(returns: Floats, weights: Floats) -> Floats:
    """It is missing where a symbol that has a weight is."""
    return np.asarray(np.where(weights != 0, returns * weights, 0.0).sum(axis=1))
