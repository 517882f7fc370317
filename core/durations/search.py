"""Finding the likelihood's best maximum, from a warm start or from several cold ones.

Each search takes Newton steps inside a trust region. The region is measured in the Gauss-Newton
metric, so its radius is roughly in standard errors.

On short or featureless series the likelihood can rise all the way to the edge of stability, or
along a ridge on which pi grows without limit. A weak penalty, `Barrier`, stops such a search.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from tickspill.core.arrays import Floats
from tickspill.core.durations.likelihood import Derivatives, Likelihood
from tickspill.core.durations.model import Model, companion, spectral_radius
from tickspill.core.durations.sample import Sample
from tickspill.core.errors import FitRefusedError

_EDGE_WEIGHT = 0.25  # in log-likelihood; stopping short of the edge costs about this much
_RIDGE_WEIGHT = 0.1  # for a pi of 1, between series scaled to unit variance


class Barrier:
    """-ln det(I - C (x) C) for the companion matrix C of the pi_k, and a ridge on the pi_k.

    The first is the sum of -ln(1 - a b) over all pairs of eigenvalues: smooth, and infinite at
    the edge. Neither depends on the units of the series.
    """

    def __init__(self, model: Model, spreads: Floats) -> None:
        self._model = model
        _, row, source = model.terms.T
        self._pis = np.flatnonzero(source >= 2)
        ratios = spreads[source % 2] / spreads[row]
        self._ridge = np.where(source >= 2, 2 * _RIDGE_WEIGHT * ratios**2, 0.0)
        origin = self._companion(np.zeros(model.size))
        self._directions = self._companion(np.eye(model.size)[self._pis]) - origin

    def value(self, point: Floats) -> float:
        """The penalty at a vector of coefficients, in log-likelihood."""
        roots = np.linalg.eigvals(self._companion(point))
        edge = -np.log(abs(1 - np.outer(roots, roots))).sum()
        return float(_EDGE_WEIGHT * edge + self._ridge @ point**2 / 2)

    def derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian."""
        matrix, directions = self._companion(point), self._directions
        size = len(matrix)
        inverse = np.linalg.inv(np.eye(size**2) - np.kron(matrix, matrix))
        moves = inverse @ (np.kron(directions, matrix) + np.kron(matrix, directions))
        second = np.einsum("aij,bji->ab", moves, moves)
        halfway = np.einsum("ijkl,aki->alj", inverse.reshape((size,) * 4), directions)
        second += 2 * np.einsum("alj,blj->ab", halfway, directions)
        gradient, hessian = self._ridge * point, np.diag(self._ridge)
        gradient[self._pis] += _EDGE_WEIGHT * np.trace(moves, axis1=1, axis2=2)
        hessian[np.ix_(self._pis, self._pis)] += _EDGE_WEIGHT * second
        return gradient, hessian

    def _companion(self, point: Floats) -> Floats:
        return companion(self._model.matrices(point)[..., : self._model.q, :, 2:])


# These four are squared distances to a maximum, in standard errors.
_CONVERGED = 1e-6
_NEARLY_CONVERGED = 0.05
_SAME_MAXIMUM = 4.0
_SLOPE = 400.0

_SLOPE_MISFIT = 0.25
_MAX_STEPS = 80
_MAX_BOUNDED_STEPS = 300
_MAX_INFEASIBLE = 8  # trial steps past the edge of stability, before a free search gives up
_DAMPING = 1e-3  # keeps the region finite in directions that the data do not identify


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    point: Floats
    loglik: float
    converged: bool
    bounded: bool  # it is the barrier that holds the estimate here
    start_distance: float  # squared, in standard errors, as it looked from the start
    derivatives: Derivatives  # of the likelihood alone
    information: Floats  # minus the Hessian of all that was maximised, concentrated


def maximise(
    likelihood: Likelihood, point: Floats, known: Sequence[Optimum] = (), *, bounded: bool = False
) -> Optimum | None:
    """None if the start is infeasible, or if the search leads to one of the `known` maxima."""
    barrier = Barrier(likelihood.model, likelihood.sample.spreads) if bounded else None

    def evaluate(at: Floats) -> tuple[float, float]:
        if not spectral_radius(likelihood.model.matrices(at)[..., 2:]) < 1:
            return -np.inf, -np.inf
        loglik = likelihood.evaluate(at)
        return loglik, loglik - barrier.value(at) if barrier else loglik

    loglik, objective = evaluate(point)
    if not np.isfinite(objective):
        return None
    distance = radius = np.inf
    infeasible = 0
    first_distance = np.nan
    for steps in range(_MAX_BOUNDED_STEPS if barrier else _MAX_STEPS):
        if any(_in_basin(point, loglik, optimum) for optimum in known):
            return None
        derivatives = likelihood.differentiate(with_scores=distance < _NEARLY_CONVERGED)
        score, information = derivatives.score, derivatives.concentrated_information()
        if barrier:
            gradient, hessian = barrier.derivatives(point)
            score, information = score - gradient, information + hessian
        try:
            curvatures, axes = _principal_axes(information, derivatives.gauss_newton)
        except np.linalg.LinAlgError:
            return None
        slopes = score @ axes
        distance = float(slopes**2 @ (1 / np.maximum(abs(curvatures), 1e-9)))
        converged = bool(distance < _CONVERGED and curvatures[0] > -1e-6)
        if steps == 0:
            first_distance = distance
            radius = max(2 * float(np.linalg.norm(slopes)), 3.0)
        optimum = Optimum(
            point, loglik, converged, bounded, first_distance, derivatives, information
        )
        if converged or (infeasible > _MAX_INFEASIBLE and not barrier):
            break
        while radius > 1e-9:
            step = _trust_region_step(slopes, curvatures, radius)
            trial = point + axes @ step
            trial_loglik, trial_objective = evaluate(trial)
            infeasible += trial_objective == -np.inf
            gain_ratio = (trial_objective - objective) / (slopes @ step - curvatures @ step**2 / 2)
            length = float(np.linalg.norm(step))
            if not gain_ratio > 0.25:
                radius = length / 3
            elif gain_ratio > 0.7:
                radius = max(radius, 2 * length)
            if gain_ratio > 0.01:
                point, loglik, objective = trial, trial_loglik, trial_objective
                break
        else:
            break
    return optimum


def _in_basin(point: Floats, loglik: float, optimum: Optimum) -> bool:
    """Whether the point is next to the optimum, or as far below it as its quadratic says."""
    gap = point - optimum.point
    distance = float(gap @ optimum.information @ gap)
    misfit = abs(2 * (optimum.loglik - loglik) - distance)
    on_slope = distance < _SLOPE and misfit < _SLOPE_MISFIT * distance
    return optimum.converged and (distance < _SAME_MAXIMUM or on_slope)


def _principal_axes(information: Floats, gauss_newton: Floats) -> tuple[Floats, Floats]:
    """Axes along which the trust region is a ball and the curvatures, ascending, are apart."""
    metric = gauss_newton.copy()
    metric.flat[:: len(metric) + 1] = (1 + _DAMPING) * gauss_newton.diagonal() + 1e-30
    curvatures, axes, failure = lapack.dsygv(information, metric)
    if failure:
        raise np.linalg.LinAlgError("the metric is not positive definite")
    return np.asarray(curvatures, np.float64), np.asarray(axes, np.float64)


def _trust_region_step(slopes: Floats, curvatures: Floats, radius: float) -> Floats:
    """The top of the quadratic within `radius`, by Moré and Sorensen's iteration."""
    shifted = curvatures + max(0.0, -curvatures[0]) + 1e-12
    for _ in range(50):
        step = slopes / shifted
        squared = step @ step
        if squared <= 1.1 * radius**2:
            break
        shifted = shifted + (squared**0.5 / radius - 1) * squared / (step**2 @ (1 / shifted))
    return step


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


# At the edge of stability the start-up values never wear off, and a short series can gain this
# much log-likelihood from them alone. A proper maximum is preferred to such a gain.
_EDGE_HANDICAP = 8.0
_SAME_LOGLIK = 1e-3


def search_warm(likelihood: Likelihood, start: Floats, was_bounded: bool) -> Optimum | None:
    """The maximum near `start`, or None if there is none."""
    optimum = _settle(likelihood, start) if was_bounded else maximise(likelihood, start)
    return optimum if optimum is not None and optimum.converged else None


def search_cold(
    likelihood: Likelihood, starts: Sequence[Floats] = (), found: Optimum | None = None
) -> Optimum:
    """The best of `found`, and of searches from the default starts and from `starts`."""
    optima = [] if found is None else [found]
    for start in [*cold_starts(likelihood.model, likelihood.sample), *starts]:
        if optimum := maximise(likelihood, start, optima):
            optima.append(optimum)
    if not optima:
        raise FitRefusedError("the likelihood overflows at every start: look for absurd values")
    unconverged = sorted((s for s in optima if not s.converged), key=lambda s: -s.loglik)
    for candidate in unconverged if likelihood.model.q else ():
        if any(s.converged and _merit(s) > _merit(candidate) for s in optima):
            break
        if optimum := _settle(likelihood, candidate.point):
            optima.append(optimum)
            if optimum.converged:
                break
    best = optima[0]
    for optimum in optima[1:]:
        if (optimum.converged, _merit(optimum) - _SAME_LOGLIK) > (best.converged, _merit(best)):
            best = optimum
    return best


def _merit(optimum: Optimum) -> float:
    return optimum.loglik - (_EDGE_HANDICAP if optimum.bounded or not optimum.converged else 0)


def _settle(likelihood: Likelihood, start: Floats) -> Optimum | None:
    """Maximise behind the barrier, and then see whether a proper maximum lies close by."""
    held = maximise(likelihood, start, bounded=True)
    released = held and maximise(likelihood, held.point)
    return released if released and released.converged else held
