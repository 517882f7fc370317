"""Starting points for a cold fit. The likelihood can have several maxima."""

import numpy as np

from tickspill.core.arrays import Floats
from tickspill.core.durations.model import Model, spectral_radius
from tickspill.core.durations.sample import Sample

_LONG_ORDER = 30
# One series' (gamma, pi) at each lag.
_SHORT, _LONG = [(0.2, 0.3), (0, 0)], [(0.03, 0.96), (0, 0)]
_BOTH = {  # by (p, q), a quick response on top of a lasting one
    (2, 1): [(0.25, 0.93), (-0.19, 0)],
    (1, 2): [(0.12, 0.3), (0, 0.55)],
    (2, 2): [(0.27, 1.32), (-0.2545, -0.3395)],
}


def cold_starts(model: Model, sample: Sample) -> list[Floats]:
    """A regression estimate, and each pairing of short and long memory in the two series."""
    long = _BOTH.get((min(model.p, 2), min(model.q, 2)), _LONG)
    pairs = [(long, long), (long, _SHORT), (_SHORT, long), (_SHORT, _SHORT)] if model.q else []
    guesses = [_hannan_rissanen(model, sample)]
    for magnitude, duration in pairs:
        matrices = np.zeros((2, 2, 4))
        matrices[:, 0, ::2], matrices[:, 1, 1::2] = magnitude, duration
        guesses.append(matrices[: model.lags])
    return [_to_start(model, sample, matrices) for matrices in guesses]


def _to_start(model: Model, sample: Sample, matrices: Floats) -> Floats:
    """Coefficients of a stable recursion, from matrices for log dynamics."""
    intercept = np.zeros(2)
    if model.egarch:
        # Match the response to a shock, given the driver's mean and variance for normal errors.
        variances = np.minimum(sample.spreads**2, 8.0)
        mean = np.exp(variances / 8)
        loading = variances / 2 / (mean * np.expm1(variances / 4))
        gammas, pis = matrices[..., :2], matrices[..., 2:]
        matrices = np.concatenate([gammas * loading, gammas + pis], axis=-1)
        intercept = -matrices[: model.p, :, :2].sum(axis=0) @ (mean - 1)
    matrices = model.matrices(model.coefficients(intercept, matrices))
    while spectral_radius(matrices[..., 2:]) > 0.995:
        matrices[..., 2:] *= 0.97
    return model.coefficients(intercept, matrices)


def _hannan_rissanen(model: Model, sample: Sample) -> Floats:
    """Take m from a long autoregression, and regress z on lags of itself and of that m.

    Both regressions follow from the autocovariances, so no design matrix is built.
    """
    order = max(min(_LONG_ORDER, sample.size // 30), model.lags + 1)
    span = order + model.lags + 1
    z = np.nan_to_num(sample.z)
    auto = np.array(
        [[[now[lag:] @ then[: len(then) - lag] for then in z] for now in z] for lag in range(span)]
    )
    # The covariance of (z[i], z[i-1], ..., z[i-span+1]).
    both_ways = np.concatenate([auto[:0:-1].swapaxes(1, 2), auto])
    shifts = np.arange(span)[None, :] - np.arange(span)[:, None] + span - 1
    cov = both_ways[shifts].swapaxes(1, 2).reshape(2 * span, 2 * span)
    past = slice(2, 2 * order + 2)
    long = _regress(cov[past, past], cov[past, :2])

    # Each regressor as a combination of that vector.
    regressors = np.zeros((model.lags, 4, 2 * span))
    for lag in range(1, model.p + 1):
        regressors[lag - 1, :2, 2 * lag : 2 * lag + 2] = np.eye(2)
    for lag in range(1, model.q + 1):
        regressors[lag - 1, 2:, 2 * lag + 2 : 2 * (lag + order) + 2] = long
    flat = regressors.reshape(-1, 2 * span)
    slopes = _regress(flat @ cov @ flat.T, flat @ cov[:, :2])
    return slopes.reshape(2, model.lags, 4).swapaxes(0, 1)


def _regress(gram: Floats, moments: Floats) -> Floats:
    ridge = np.diag(1e-8 * gram.diagonal() + 1e-30)
    return np.asarray(np.linalg.solve(gram + ridge, moments).T)
