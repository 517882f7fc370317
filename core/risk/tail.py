"""The generalised Pareto tail of losses, and the forecasts that follow from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tickspill.core.arrays import Floats, kernel
from tickspill.core.risk.posterior import Prior, find_mode

TAIL_SHARE = 0.1

# ξ stays between 0 and this, so that no loss is impossible and the variance exists.
_HEAVIEST = 0.5
# The log of the scale over the shocks' mean size, and the logit of ξ / `_HEAVIEST`.
_PRIOR = Prior.of((-0.2, 0.3), (-0.8, 0.7))
# `Tail.stretches` watches the value at risk with this chance, and has this memory and step.
_WATCHED, _MEMORY, _STEP = 0.05, 0.995, 0.04
_MOST_STRETCH = 1.0  # in logs


def bounded(shocks: Floats) -> Floats:
    """Cut off at some 15 standard deviations, so that one wrong price cannot set the variance."""
    limit = 10 * np.quantile(np.abs(shocks), 1 - TAIL_SHARE)
    return np.clip(shocks, -limit, limit)


class Tail(NamedTuple):
    """P(loss > x) = 0.1 (1 + ξ (x - threshold) / scale)^(-1/ξ), for x past the threshold."""

    threshold: float
    scale: float
    shape: float  # ξ

    @classmethod
    def fit(cls, shocks: Floats) -> "Tail":
        """Peaks over a threshold, on the worst tenth of (N,) standardised returns."""
        losses = np.sort(-shocks)
        # A new draw exceeds the k-th largest of N with chance k / (N + 1).
        rank = (1 - TAIL_SHARE) * (losses.size + 1) - 1
        threshold = float(np.interp(rank, np.arange(losses.size), losses))
        unit = float(np.abs(shocks).mean())
        excesses = (losses[int(rank) + 1 :] - threshold) / unit

        def likelihood(point: Floats) -> tuple[float, Floats]:
            share = special.expit(point[1])
            shape, ratios = _HEAVIEST * share, excesses * np.exp(-point[0])
            logs, pulls = np.log1p(shape * ratios), (1 + shape) * ratios / (1 + shape * ratios)
            loglik = -ratios.size * point[0] - (1 + 1 / shape) * logs.sum()
            return loglik, np.array([pulls - 1, (logs / shape - pulls) * (1 - share)]).T

        log_scale, logit = find_mode(likelihood, _PRIOR).point
        return cls(threshold, unit * np.exp(log_scale), _HEAVIEST * special.expit(logit))

    def stretches(self, shocks: Floats) -> Floats:
        """exp(c) for each of N bars and the next, by which losses are scaled. NaN is missing.

            c[t+1] = 0.995 c[t] + 0.04 (1 if the 95% value at risk was exceeded, else 0, less 0.05)

        So a value at risk that is exceeded too often rises, and one that is never exceeded falls.
        """
        excess = self.scale * np.expm1(self.shape * np.log(TAIL_SHARE / _WATCHED)) / self.shape
        return _stretches(shocks, self.threshold + excess, _MEMORY, _STEP)

    def evaluate(self, losses: Floats) -> tuple[Floats, Floats]:
        """The log density at each loss past the threshold, and the chance of a worse one."""
        logs = np.log1p(self.shape * (losses - self.threshold) / self.scale)
        log_chances = np.log(TAIL_SHARE) - logs / self.shape
        return log_chances - logs - np.log(self.scale), np.exp(log_chances)


@kernel
def _stretches(shocks: Floats, limit: float, memory: float, step: float) -> Floats:
    stretches, c = np.ones(shocks.size + 1), 0.0
    for t in range(shocks.size):
        if not math.isnan(shocks[t]):
            exceeded = -shocks[t] > limit * stretches[t]
            c = min(memory * c + step * (exceeded - _WATCHED), _MOST_STRETCH)
        stretches[t + 1] = math.exp(c)
    return stretches


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """Returns' distributions, in the returns' units. All arrays have one shape."""

    mean: Floats
    variance: Floats
    tail_index: Floats  # 1 / ξ: moments of the loss exist below this order
    _threshold: Floats = field(repr=False)
    _tail_scale: Floats = field(repr=False)

    @classmethod
    def of(
        cls,
        centres: Floats | float,
        scales: Floats,
        shocks: Floats,
        tail: Tail,
        stretches: Floats | float = 1.0,
    ) -> "Forecast":
        """Of centre + scale × shock, for a shock like the (N,) past ones, which have `tail`.

        `stretches` scale the losses, and leave the mean and the variance alone.
        """
        return Forecast(
            mean=centres + scales * shocks.mean(),
            variance=scales**2 * shocks.var(),
            tail_index=np.full(scales.shape, 1 / tail.shape),
            _threshold=stretches * scales * tail.threshold - centres,
            _tail_scale=stretches * scales * tail.scale,
        )

    def value_at_risk(self, probability: float) -> Floats:
        """The loss that is exceeded with this chance, such as 0.01. A loss is positive."""
        if not 0 < probability <= TAIL_SHARE:
            raise ValueError(
                f"probability is {probability}: give the chance of a worse loss, above 0 and at "
                f"most {TAIL_SHARE}, such as 0.01 for the 99% value at risk"
            )
        growth = np.expm1(np.log(TAIL_SHARE / probability) / self.tail_index)
        return np.asarray(self._threshold + self._tail_scale * self.tail_index * growth)

    def expected_shortfall(self, probability: float) -> Floats:
        """The mean loss, given that it exceeds `value_at_risk(probability)`."""
        loss = self.value_at_risk(probability)
        scale = self._tail_scale + (loss - self._threshold) / self.tail_index
        return loss + scale / (1 - 1 / self.tail_index)


def scaled(forecast: Forecast, factors: Floats) -> Forecast:
    """The forecast of returns that are these positive multiples of its own."""
    return Forecast(
        mean=forecast.mean * factors,
        variance=forecast.variance * factors**2,
        tail_index=forecast.tail_index,
        _threshold=forecast._threshold * factors,
        _tail_scale=forecast._tail_scale * factors,
    )


def stacked(forecasts: Sequence[Forecast], index: Any) -> dict[str, Floats]:
    """The fields of one `Forecast` with a column for each of these, cut down to `index`."""
    return {
        entry.name: np.stack([getattr(one, entry.name) for one in forecasts], axis=-1)[index]
        for entry in fields(Forecast)
    }
