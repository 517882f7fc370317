"""One symbol's fitted model, and its forecasts.

A bar's volume is not known in advance, so its return is forecast as μ + σ[t] e, where

    σ[t] = exp((ω + h[t] + δ m[t]) / 2),     e = exp((β u + η u²) / 2) (κ u + z)

The shock e has one distribution in every bar. Its worst tenth is a generalised Pareto fitted to
the past shocks. The rest is the mixture of Student's t over the past surprises u. A negative e is
then stretched by the recent exceedances (`Tail.stretches`).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from tickspill.core.arrays import Floats
from tickspill.core.risk import volatility
from tickspill.core.risk.posterior import Mode
from tickspill.core.risk.tail import TAIL_SHARE, Forecast, Tail, bounded
from tickspill.core.risk.volatility import (
    MU,
    OMEGA,
    Bars,
    Parameters,
    RealisedModel,
    VolumeModel,
    VolumeTerms,
)

# The mixture has a component for the surprises between each two of these quantiles. They are
# closest at the ends, where the scale changes fastest.
_QUANTILES = np.concatenate([[0], special.ndtr(np.linspace(-2.9, 2.9, 23)), [1]])
_MOST_ZEROS = 3


@dataclass(frozen=True)
class SymbolModel:
    """Parameters are in the returns' units."""

    bars: Bars
    volume_model: VolumeModel | None
    realised_model: RealisedModel | None
    parameters: Parameters
    std_errors: Floats  # of the parameters that were estimated, which come first
    mode: Mode
    warm: bool
    loglik: float  # of the returns, given their bars' volumes
    scales: Floats  # σ: (T + 1,)
    shocks: Floats  # e, without gaps
    surprises: Floats  # u, in the same bars
    tail: Tail

    @classmethod
    def fit(cls, bars: Bars, start: Floats | None) -> Self:
        """Fit (T,) series. `start` is an earlier `mode.point`; if it fails, start cold."""
        volume_model = None if np.isnan(bars.volumes).all() else VolumeModel.fit(bars.volumes)
        realised_model = None if np.isnan(bars.realised).all() else RealisedModel.fit(bars)
        terms = _terms(volume_model, realised_model, bars)
        if realised_model:
            prior = volatility.WITH_BOTH if volume_model else volatility.WITH_REALISED
        else:
            prior = volatility.WITH_VOLUME if volume_model else volatility.WITHOUT_VOLUME
        fresh = _without_stale(bars.returns)
        present = ~np.isnan(fresh)
        unit = np.abs(fresh[present]).mean()
        mode = None
        if start is not None and start.shape == prior.means.shape:
            mode = volatility.fit_volatility(fresh / unit, terms, prior, start)
        warm = mode is not None and mode.converged
        if mode is None or not warm:
            mode = volatility.fit_volatility(fresh / unit, terms, prior, None)

        values, slopes = volatility.parameters_at(mode.point)
        values[MU], slopes[MU] = unit * values[MU], unit
        values[OMEGA] += 2 * np.log(unit)
        parameters = Parameters(*values.tolist())
        loglik, scales = _filter(parameters, fresh, terms)
        shocks = bounded(((fresh - parameters.mu) / scales[:-1])[present])
        errors, surprises = mode.std_errors * slopes, terms.surprises[present]
        return cls(
            *(bars, volume_model, realised_model, parameters, errors, mode, warm, loglik),
            *(scales, shocks, surprises, Tail.fit(shocks)),
        )

    def carried_on(self, later: Bars) -> "SymbolModel":
        """The model with N more bars in `bars` and `scales`, and all that was fitted held."""
        bars = self.bars.then(later)
        terms = _terms(self.volume_model, self.realised_model, bars)
        scales = _filter(self.parameters, _without_stale(bars.returns), terms)[1]
        return replace(self, bars=bars, scales=scales)

    @cached_property
    def stretches(self) -> Floats:
        fresh = _without_stale(self.bars.returns)
        return self.tail.stretches((fresh - self.parameters.mu) / self.scales[:-1])

    def forecast(self) -> Forecast:
        """For each of `bars`, and the next."""
        return Forecast.of(self.parameters.mu, self.scales, self.shocks, self.tail, self.stretches)

    def evaluate(self, returns: Floats, rows: slice) -> tuple[Floats, Floats]:
        """The log density and the distribution function of these rows' forecasts, at `returns`."""
        errors = returns - self.parameters.mu
        scales = self.scales[rows] * np.where(errors < 0, self.stretches[rows], 1.0)
        shocks = errors / scales
        log_densities, chances = self._mixture(shocks)
        below = self._mixture(np.array([-self.tail.threshold]))[1]
        stretch = (1 - TAIL_SHARE) / (1 - below)
        log_densities += np.log(stretch)
        ranks = np.minimum(TAIL_SHARE + (chances - below) * stretch, 1.0)
        in_tail = -shocks > self.tail.threshold
        log_densities[in_tail], ranks[in_tail] = self.tail.evaluate(-shocks[in_tail])
        return log_densities - np.log(scales), ranks

    def _mixture(self, shocks: Floats) -> tuple[Floats, Floats]:
        (surprises, weights), p = self._components, self.parameters
        log_scales = (p.beta + p.eta * surprises) * surprises / 2
        z = shocks[:, None] * np.exp(-log_scales) - p.kappa * surprises
        logs = np.log(weights) - log_scales - (p.nu + 1) / 2 * np.log1p(z * z / p.nu)
        densities = special.logsumexp(logs, axis=1) + volatility.student_constant(p.nu)[0]
        return densities, (special.stdtr(p.nu, z) * weights).sum(axis=1)

    @cached_property
    def _components(self) -> tuple[Floats, Floats]:
        """Each component's mean surprise, and its weight."""
        if self.volume_model is None:
            return np.zeros(1), np.ones(1)
        edges = np.unique(np.round(_QUANTILES * self.surprises.size).astype(int))
        counts = np.diff(edges)
        return np.add.reduceat(np.sort(self.surprises), edges[:-1]) / counts, counts / counts.sum()


def _without_stale(returns: Floats) -> Floats:
    """After three zeros in a row, further ones are missing: the price is taken to be stale.

    A long run of them would draw the variance to zero, and the likelihood to infinity.
    """
    zeros = np.cumsum(returns == 0)
    run = zeros - np.maximum.accumulate(np.where(np.abs(returns) > 0, zeros, 0))
    return np.where(run > _MOST_ZEROS, np.nan, returns)


def _terms(volume: VolumeModel | None, realised: RealisedModel | None, bars: Bars) -> VolumeTerms:
    terms = volume.terms(bars.volumes) if volume else VolumeTerms.absent(bars.volumes.size)
    return terms._replace(expected=realised.expected(bars)) if realised else terms


def _filter(parameters: Parameters, returns: Floats, terms: VolumeTerms) -> tuple[float, Floats]:
    constants = volatility.student_constant(parameters.nu)
    loglik, _, levels = volatility.run_filter(np.array(parameters), *constants, returns, *terms)
    return loglik, np.exp((parameters.omega + levels + parameters.delta * terms.expected) / 2)
