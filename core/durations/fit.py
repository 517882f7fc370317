"""Gaussian QMLE of the joint model of magnitudes and durations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.durations.estimate import Estimate, estimate_at
from tickspill.core.durations.forecasts import Forecaster
from tickspill.core.durations.likelihood import Likelihood
from tickspill.core.durations.model import Dynamics, Model
from tickspill.core.durations.result import DurationResult, build_result
from tickspill.core.durations.sample import Sample, lined_up, make_sample, require_events
from tickspill.core.durations.search import search_cold, search_warm
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import WarmState

_BIC_ORDERS = [(p, q) for p in (1, 2, 3) for q in (0, 1, 2, 3)]
_EVENTS_PER_PARAMETER = 7

# A chain of warm starts follows one maximum, while the data may come to favour another. So the cold
# starts are tried as well after this many refits, or when the maximum has moved a long way.
_REFITS_BETWEEN_CHECKS = 50
_FAR_PER_COEFFICIENT = 10.0  # squared standard errors


def fit_durations(
    squared_returns: ArrayLike,
    durations: ArrayLike,
    *,
    restarts: ArrayLike | None = None,
    order: Sequence[int] | Literal["bic"] = (1, 1),
    warm_start: DurationResult | WarmState | None = None,
    dynamics: Dynamics = "log",
    cross_terms: bool = True,
) -> DurationResult:
    """Fit Chan and Petchey's joint model by Gaussian quasi-maximum likelihood.

        z[i] = (ln squared return, ln duration) = m[i] + e[i],    Var e = sigma
        m[i] = gamma0 + Σ gamma_j u[i-j] + Σ pi_k m[i-k],    j = 1 .. p,  k = 1 .. q

    Parameters
    ----------
    squared_returns
        (n,), one for each event. Zero or NaN is a missing magnitude.
    durations
        (n,), each the positive wait that ended with that event. Time deltas are taken in seconds.
    restarts
        The first event after each break, as an (n,) mask or as indices.
    order
        (p, q), or "bic" to choose among p of 1 to 3 and q of 0 to 3.
    warm_start
        An earlier result, or its `warm_state()`. One that does not suit the data gives a cold
        start.
    dynamics
        The driver u is z for "log", and exp(e / 2) for "egarch".
    cross_terms
        If false, each gamma and pi is diagonal.

    Returns
    -------
    DurationResult
        The estimates with robust errors, their `tests()`, and the next event's `forecasts()`.
        Those come from a second stage, a gamma regression of each level on m and on recent means.

    Raises
    ------
    FitRefusedError
        If the data cannot support a fit. It is a `ValueError`.

    References
    ----------
    Chan and Petchey, Modelling the Relationship between Duration and Magnitude of Changes in
    Asset Prices, Curtin University.
    White (1982), Econometrica 50, for the robust covariance.
    """
    if dynamics not in ("log", "egarch"):
        raise FitRefusedError(f'dynamics is {dynamics!r}: give "log" or "egarch"')
    models = [Model(p, q, dynamics, bool(cross_terms)) for p, q in _orders(order)]
    squares, waits, restarts, notes = lined_up(squared_returns, durations, restarts)
    sample = make_sample(squares, waits, restarts)
    usable = int(np.count_nonzero((sample.ages > 0) & ~np.isnan(sample.z[0])))
    require_events(sample.magnitudes, _events_needed(models[0]))
    if 2 * usable < _events_needed(models[0]):
        raise FitRefusedError(
            f"too few events: only {usable} follow another with no restart between; raise max_gap"
        )
    state = warm_start.warm_state() if isinstance(warm_start, DurationResult) else warm_start

    fits: list[Estimate] = []
    for model in models:
        if sample.magnitudes >= _events_needed(model):
            fits.append(_fit(model, sample, state, fits))
    best = min(fits, key=lambda fit: (not fit.converged, fit.bic))
    result = build_result(best, fits, sample, Forecaster.from_state(state))
    return replace(result, warnings=notes + result.warnings)


def _events_needed(model: Model) -> int:
    return _EVENTS_PER_PARAMETER * (model.size + 3)


def _orders(order: Sequence[int] | str) -> list[tuple[int, int]]:
    match order.tolist() if isinstance(order, np.ndarray) else order:
        case "bic":
            return _BIC_ORDERS
        case [int() | np.integer() as p, int() | np.integer() as q] if p >= 1 and q >= 0:
            return [(int(p), int(q))]
    raise FitRefusedError(f'order is {order!r}: give (p, q) with p >= 1 and q >= 0, or "bic"')


def _fit(
    model: Model, sample: Sample, state: WarmState | None, earlier: Sequence[Estimate]
) -> Estimate:
    likelihood = Likelihood(model, sample)
    warm, refits = None, 0
    if (stored := _stored(model, state)) is not None:
        warm, refits = search_warm(likelihood, stored[2:], bool(stored[1])), int(stored[0]) + 1
    optimum = warm
    if (
        optimum is None
        or refits >= _REFITS_BETWEEN_CHECKS
        or optimum.start_distance > _FAR_PER_COEFFICIENT * model.size
    ):
        optimum = search_cold(likelihood, _nested_starts(model, sample, earlier), warm)
        # The count starts at an arbitrary value, so that symbols are not all checked at once.
        refits = int(optimum.loglik) % (_REFITS_BETWEEN_CHECKS // 2)
    return estimate_at(likelihood, optimum, warm_start=optimum is warm, refits=refits)


def _stored(model: Model, state: WarmState | None) -> Floats | None:
    """This model's entry in a state, if it is sound: see `Estimate.state`."""
    if not isinstance(state, Mapping) or model.label not in state:
        return None
    stored = np.asarray(state[model.label])
    sound = stored.dtype.kind == "f" and stored.shape == (model.size + 2,)
    return stored.astype(np.float64) if sound and math.isfinite(stored.sum()) else None


def _nested_starts(model: Model, sample: Sample, earlier: Sequence[Estimate]) -> list[Floats]:
    """The best fit of a lower order, so that more lags do not give a lower likelihood."""
    nested = [fit for fit in earlier if fit.model.p <= model.p and fit.model.q <= model.q]
    if not nested and model.lags > 1 and model.q:
        nested = [_fit(replace(model, p=1, q=1), sample, None, ())]
    if not nested:
        return []
    best = max(nested, key=lambda fit: fit.loglik)
    return [model.coefficients(best.point[:2], best.model.matrices(best.point))]
