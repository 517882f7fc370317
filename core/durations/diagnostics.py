"""Which of a fit's figures the data can support, its warnings, and tests of its residuals."""

from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Bools, Floats
from tickspill.core.durations.effects import derive, persistence
from tickspill.core.durations.estimate import Estimate
from tickspill.core.durations.model import SERIES
from tickspill.core.durations.sample import Sample
from tickspill.core.inference import ChiSquareTest, jarque_bera, ljung_box, wald_test

_NEAR_ONE, _HIGH = 0.995, 0.95
_CLEAR = 3.0  # standard errors from zero
_VAGUE_PI = 0.3  # a standard error, between series scaled to unit variance
_MEMORY_LEVEL = 0.001


class Identification(NamedTuple):
    """Which parts of one fit are identified."""

    weak: bool  # the data say little about pi
    coefficients: bool  # Wald tests and intervals of gamma0, gamma and pi hold
    memory: bool  # and some shock outlasts its event, so there is a persistence to speak of
    own_memory: Bools  # (2,): likewise for each series' response to its own shock
    near_unit_root: bool

    @property
    def half_life(self) -> bool:
        """Whether there is a memory, and it is known to fade."""
        return self.memory and not self.near_unit_root

    @property
    def long_run(self) -> bool:
        """Whether the responses are known, and known to have a sum."""
        return self.coefficients and not self.near_unit_root


def identify(fit: Estimate, spreads: Floats) -> Identification:
    """Judge a fit to series with these (2,) standard deviations.

    pi acts only on what gamma has put into m. So it is taken as identified when gamma1 is clearly
    of full rank, and every pi is tightly estimated.
    """
    model, weak = fit.model, False
    _, row, source = model.terms.T
    errors = np.sqrt(fit.cov.diagonal())
    if model.q:
        size = derive(fit, lambda params: np.linalg.det(model.matrices(params)[:, 0, :, :2]))
        vaguest = (errors[:-3] * spreads[source % 2] / spreads[row])[source >= 2].max()
        weak = not (abs(size.estimate) > _CLEAR * size.std_error and vaguest < _VAGUE_PI)
    sound = fit.converged and not (weak or fit.bounded)
    slopes = slice(2, model.size)
    memory = (
        sound and wald_test(fit.params[slopes], fit.cov[slopes, slopes]).p_value < _MEMORY_LEVEL
    )
    own, own_errors = (model.matrices(each)[0].diagonal() for each in (fit.params, errors))
    rate, error = map(float, persistence(fit))
    near_unit_root = rate >= _NEAR_ONE or (rate >= _HIGH and rate + 2 * error >= 1)
    own_memory = memory & (abs(own) > _CLEAR * own_errors)
    return Identification(weak, sound, memory, own_memory, near_unit_root)


_TICK_BOUND_SHARE = 0.9
_LJUNG_BOX_LAGS = 20


def fit_warnings(fit: Estimate, sample: Sample, identified: Identification) -> tuple[str, ...]:
    """A sentence for each reason to doubt the fit, with its remedy."""
    warnings = []
    if not fit.converged:
        warnings.append("The search did not reach a maximum: try a lower order or more events.")
    if fit.bounded:
        warnings.append(
            "The likelihood has no maximum inside the stable region, so a weak penalty holds pi "
            "there: try a lower order or more events."
        )
    if identified.weak:
        warnings.append(
            "Weak identification: a series has little memory of its own, or the lags nearly "
            "cancel, so the data say little about pi. Try q = 0, or more events."
        )
    if not identified.coefficients:
        warnings[-1] += (
            " Persistence, half-lives, the long run and the coefficients' tests are withheld. "
            "The links' tests still hold, and the lagged links come from a regression."
        )
    elif identified.near_unit_root:
        warnings.append(
            f"Persistence is {float(persistence(fit).estimate):.4f}, near or above 1, so the "
            "half-life and the long run are withheld. A shift in level or a time-of-day pattern "
            "can cause this."
        )
    if (share := _one_size_share(sample)) >= _TICK_BOUND_SHARE:
        warnings.append(
            f"Tick-bound prices: about {share:.0%} of price changes have one size, such as one "
            "tick, so magnitude mostly tracks the price level and says little about volatility."
        )
    return tuple(warnings)


def residual_tests(fit: Estimate) -> dict[tuple[str, str], ChiSquareTest]:
    """By the test's name and the series."""
    fitted = fit.model.p + fit.model.q
    lags = max(_LJUNG_BOX_LAGS, 2 * fitted)
    tests = {}
    for name, residuals in zip(SERIES, fit.residuals.T, strict=True):
        tests["ljung_box", name] = ljung_box(residuals, lags, fitted)
        tests["jarque_bera", name] = jarque_bera(residuals)
    return tests


def _one_size_share(sample: Sample) -> float:
    """The share of returns within 5% of the median size nearby, in runs spread over the sample."""
    magnitudes = sample.z[0]
    if sample.magnitudes < sample.size:
        magnitudes = magnitudes[~np.isnan(magnitudes)]
    runs = magnitudes[: len(magnitudes) // 50 * 50].reshape(-1, 50)
    runs = np.sort(runs[:: max(len(runs) // 200, 1)], axis=1)
    return float(np.mean(abs(runs - runs[:, 25:26]) < 0.1))
