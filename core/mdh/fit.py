"""The entry point: checks the arguments, and tries a warm start before a cold one."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from tickspill.core.arrays import Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.labels import by_symbol
from tickspill.core.mdh.estimation import Problem, Solution, read_warm_start, solve_cold, solve_warm
from tickspill.core.mdh.result import MdhResult, build_result
from tickspill.core.mdh.sample import Sample, read_sample, refuse_unfit
from tickspill.core.mdh.stochastic_approximation import STEP_RULES, StepRule
from tickspill.core.report import WarmState

# Times mean(volume)². With less noise than this, rounding error swamps its score and curvature.
LEAST_VOLUME_NOISE = 1e-6
_BREAKDOWNS = (FloatingPointError, np.linalg.LinAlgError)


def fit_mdh(
    returns: ArrayLike,
    volumes: ArrayLike,
    *,
    symbols: Sequence[str] | None = None,
    warm_start: MdhResult | WarmState | None = None,
    seed: int = 0,
    min_volume_noise: float = 1e-4,
    volume_noise: float | Sequence[float] | None = None,
    step_rule: StepRule = "harmonic",
) -> MdhResult:
    """Estimate the model by maximum likelihood, with stochastic approximation and MCMC.

        (return, volume)[t, k] ~ N(I μ[k], I Σ[k]),  I = exp(λ[t, k]),  λ[t] = B λ[t-1] + N(0, V)

    The model is Wang's (2016), and the estimator Gu and Kong's (1998).

    Parameters
    ----------
    returns
        (T, K) returns in percent. NaN is missing.
    volumes
        (T, K) volumes, each divided by its trend. NaN or zero is missing.
    symbols
        The columns' names; "1", "2", ... by default. Data frames are matched by their labels,
        and `symbols` pick the columns that they name.
    warm_start
        An earlier result for these symbols, or its `warm_state()`. One that does not suit the
        data gives a cold start.
    seed
        The same data, start and seed give the same result.
    min_volume_noise
        The floor of s² = sigma_vv - sigma_rv² / sigma_rr, as a multiple of the symbol's squared
        mean volume.
    volume_noise
        Fixes s² itself, for all symbols or for each.
    step_rule
        The gain of step n: "harmonic" is 1/n, "powell" is Powell's rule with a = 1 and b = 2000,
        and "delayed" is 1 for three steps and then 1/(n-3).

    Returns
    -------
    MdhResult
        The estimates of μ, Σ, B and V in the order of its `names`, with their standard errors and
        Monte Carlo errors. Its `report()` adds the tests, the forecasts and each bar's I.

    Raises
    ------
    FitRefusedError
        The data or the arguments cannot support a fit. It is a `ValueError`.

    References
    ----------
    Wang (2016), Essays on the Spillover Effects of Information Arrivals in Security Trading,
    dissertation, Stony Brook University.

    Gu and Kong (1998), Proceedings of the National Academy of Sciences 95, 7270–7274.
    """
    if step_rule not in STEP_RULES:
        raise FitRefusedError(f"step_rule is {step_rule!r}: use one of {', '.join(STEP_RULES)}")
    if not isinstance(seed, Integral) or seed < 0:
        raise FitRefusedError(f"seed is {seed!r}: give a whole number, zero or more")
    sample = read_sample(returns, volumes, symbols)
    # Threads only slow matrices of this size, and would change the order of their sums.
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        refuse_unfit(sample)
        floors = _floors(sample, min_volume_noise, volume_noise)
        problem = Problem(sample, floors, volume_noise is not None, step_rule, int(seed))
        state = warm_start.warm_state() if isinstance(warm_start, MdhResult) else warm_start
        return build_result(problem, _solve(problem, state))


def _solve(problem: Problem, state: WarmState | None) -> Solution:
    if earlier := read_warm_start(state, problem.sample.symbols):
        with suppress(*_BREAKDOWNS):
            if solution := solve_warm(problem, earlier):
                return solution
    try:
        return solve_cold(problem)
    except _BREAKDOWNS as error:
        raise FitRefusedError(
            f"the likelihood of {', '.join(problem.sample.symbols)} cannot be computed ({error}): "
            "look for wild values, and for series that hardly ever change"
        ) from error


def _floors(sample: Sample, minimum: float, fixed: float | Sequence[float] | None) -> Floats:
    if not (isinstance(minimum, Real) and LEAST_VOLUME_NOISE <= minimum <= 1):
        raise FitRefusedError(
            f"min_volume_noise is {minimum!r}: give a number from {LEAST_VOLUME_NOISE:g} to 1"
        )
    squares: Floats = np.nanmean(sample.volumes, axis=0) ** 2
    if fixed is None:
        return float(minimum) * squares
    each = by_symbol("the volume noises", fixed, sample.labels or sample.symbols)
    try:
        noises = np.broadcast_to(np.asarray(each, dtype=np.float64), squares.shape)
    except (TypeError, ValueError):
        raise FitRefusedError(
            f"volume_noise is {fixed!r}: give one number, or one for each of {squares.size} symbols"
        ) from None
    for name, noise, square in zip(sample.symbols, noises, squares, strict=True):
        if not LEAST_VOLUME_NOISE / 2 * square <= noise < np.inf:
            raise FitRefusedError(
                f"volume_noise for {name} is {noise:g}: give a finite number of at least "
                f"{LEAST_VOLUME_NOISE * square:.2g}"
            )
    return noises


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
