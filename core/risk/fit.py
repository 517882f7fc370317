"""`fit_risk`: fits each symbol's volatility and tail, and then their correlation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.report import WarmState
from tickspill.core.risk.group import Dcc, GroupModel, Path, bars_of
from tickspill.core.risk.result import Context, RiskResult
from tickspill.core.risk.sample import fit_for_use, read_sample
from tickspill.core.risk.symbol import SymbolModel
from tickspill.core.risk.tail import stacked
from tickspill.core.risk.volatility import Parameters

# A warm start beyond this is corrupt, and could overflow the kernels.
_FURTHEST_START = 20.0


def fit_risk(
    returns: ArrayLike,
    volumes: ArrayLike | None = None,
    *,
    symbols: Sequence[str] | None = None,
    warm_start: RiskResult | WarmState | None = None,
    realised_variances: ArrayLike | None = None,
) -> RiskResult:
    """Fit each symbol's volatility and tail, and their correlation, and forecast the next bar.

        r[t] = μ + exp((ω + h[t] + δ m[t] + β u[t] + η u[t]²) / 2) (κ u[t] + z[t])

    z is Student's t, h a score-driven level of log variance, m the log volume that was expected,
    and u its surprise. The forecast mixes over past surprises and has a generalised Pareto tail,
    which widens after the value at risk has been exceeded too often, and narrows after too seldom.
    Estimates are posterior modes under mild priors. Correlations follow Engle's DCC.

    Parameters
    ----------
    returns
        (T,) or (T, K) log returns in percent. NaN is missing.
    volumes
        Of the same shape, each divided by its trend. NaN or zero is missing. A symbol with none
        gets the model without m and u.
    symbols
        The columns' names. By default they are a data frame's own, or "1", "2", ...
    warm_start
        An earlier result for these symbols, or its `warm_state()`. One that does not suit the
        data gives a cold start.
    realised_variances
        Of the returns' shape: the sum of the squared finer returns inside each bar. For a symbol
        that has them in 80% of its bars, m is the forecast of their log.

    Returns
    -------
    RiskResult
        The estimates, and the next bar's `variance`, `value_at_risk(p)`, `expected_shortfall(p)`
        and `correlation`. `portfolio` and `backtest` give further forecasts.

    Raises
    ------
    FitRefusedError
        If the data cannot support a fit. It is a `ValueError`.

    References
    ----------
    Harvey (2013), Dynamic Models for Volatility and Heavy Tails, for the score-driven variance.
    McNeil and Frey (2000), Journal of Empirical Finance 7, for the tail.
    Engle (2002), Journal of Business and Economic Statistics 20, for the DCC.
    """
    sample = fit_for_use(read_sample(returns, volumes, symbols, None, realised_variances))
    state = warm_start.warm_state() if isinstance(warm_start, RiskResult) else warm_start
    *starts, dcc_start = _starts(state, sample.symbols)
    with np.errstate(all="ignore"):  # the search steps back from what overflows
        members = [
            SymbolModel.fit(bars, start)
            for bars, start in zip(bars_of(sample), starts, strict=True)
        ]
        forecasts = [member.forecast() for member in members]
        window = Path.of(sample.returns, forecasts)
        dcc = Dcc.fit(window.standardised, dcc_start) if len(members) > 1 else None

    rows, unsettled = [], []
    for symbol, member in zip(sample.symbols, members, strict=True):
        estimated = zip(Parameters._fields, member.parameters, member.std_errors, strict=False)
        rows += [(f"{name}[{symbol}]", value, error) for name, value, error in estimated]
        if not member.mode.converged:
            unsettled.append(f"the volatility of {symbol}")
    if dcc:
        rows += [("dcc_a", dcc.a, np.nan), ("dcc_b", dcc.b, np.nan)]
        if not dcc.mode.converged:
            unsettled.append("the correlation")
    names, params, std_errors = zip(*rows, strict=True)
    advice = "did not converge: look for wild returns, and for long runs of unchanged prices"
    return RiskResult(
        **stacked(forecasts, -1),
        symbols=sample.symbols,
        names=names,
        params=np.array(params),
        std_errors=np.array(std_errors),
        observations=int((~np.isnan(sample.returns)).any(axis=1).sum()),
        loglik=sum(member.loglik for member in members),
        converged=not unsettled,
        warm_start=all(member.warm for member in members),
        warnings=(*sample.warnings, *(f"the fit of {part} {advice}" for part in unsettled)),
        _context=Context(),
        _model=GroupModel(sample, members, dcc, window),
    )


def _starts(state: WarmState | None, symbols: tuple[str, ...]) -> list[Floats | None]:
    """Where each symbol's search begins, and then the DCC's. None is a cold start."""
    cold: list[Floats | None] = [None] * (len(symbols) + 1)
    try:
        if state is None or tuple(state["symbols"]) != symbols:
            return cold
        points, dcc = (np.array(state[key], dtype=float) for key in ("points", "dcc"))
        starts = [row[:size] for row, size in zip(points, state["sizes"], strict=True)]
    except (KeyError, IndexError, TypeError, ValueError):
        return cold
    if len(starts) != len(symbols) or not (np.abs(np.append(points, dcc)) < _FURTHEST_START).all():
        return cold
    return [*starts, dcc if dcc.shape == (2,) else None]
