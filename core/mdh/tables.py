"""The tables of a report: information flow, forecasts, statistics, tests and connectedness."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import special

from tickspill.core.arrays import Floats
from tickspill.core.columns import bar_times
from tickspill.core.connectedness import shares
from tickspill.core.inference import jarque_bera, ljung_box, normal_interval, sample_moments
from tickspill.core.mdh.fitted import (
    FittedModel,
    half_life,
    implied_series,
    persistence_gradient,
    stationary_covariance,
    symbol_half_lives,
)
from tickspill.core.mdh.prediction import Filtered, Mixture, return_mixture, run_filter
from tickspill.core.mdh.spillovers import joint_tests, spillover_table
from tickspill.core.report import Row, table, table_of_rows
from tickspill.core.summary import ESTIMATE

_TAILS = (0.025, 0.975)
_Z = float(special.ndtri(_TAILS[1]))
_VOLUME_NODES = 1601  # on the floor, each component of a volume's mixture is only 1% wide
_LJUNG_BOX_LAGS = 30
_MOMENTS = ("mean", "sd", "skewness", "kurtosis", "minimum", "maximum")
HORIZON = 10
_STEP = 1e-7


def derived_tables(model: FittedModel, of_fit: Mapping[str, float]) -> dict[str, pl.DataFrame]:
    """The tables of what the estimates imply. `of_fit` holds the estimator's own statistics."""
    with np.errstate(all="ignore"):  # what overflows becomes null
        filtered = run_filter(model.sample, model.parameters)
        series = checked_series(model, filtered)
        return {
            "spillovers": spillover_table(model),
            "tests": tests_table(model, series),
            "connectedness": connectedness_table(model),
            "forecasts": _forecast_table(model, filtered),
            "statistics": statistics_table(model, series, of_fit),
        }


def information_table(model: FittedModel, times: ArrayLike | None) -> pl.DataFrame:
    """I for each symbol and bar, given all of the window's data."""
    _, bars, size = model.log_flows.shape
    columns = {"symbol": pl.Series(model.symbols).gather(np.repeat(np.arange(size), bars))}
    if times is not None:
        columns["time"] = pl.concat([bar_times(times, bars)] * size)
    flows = _flow_columns(*model.log_flows.transpose(0, 2, 1).reshape(3, -1))
    return table("information_flow", **columns, **dict(zip(ESTIMATE, flows, strict=True)))


def _flow_columns(means: Floats, variances: Floats, thirds: Floats) -> Floats:
    """The mean, deviation and 95% band of exp(λ). The band has the Cornish–Fisher skew term."""
    centres = np.exp(means + variances / 2 + thirds / 6)
    middles, margins = means + (_Z**2 - 1) / 6 * thirds / variances, _Z * np.sqrt(variances)
    spreads = centres * np.sqrt(np.expm1(variances))
    return np.array([centres, spreads, np.exp(middles - margins), np.exp(middles + margins)])


def _forecast_table(model: FittedModel, filtered: Filtered) -> pl.DataFrame:
    """For the bar after the window. Errors and intervals are those of the outcome."""
    parameters, means, variances = model.parameters, filtered.means[-1], filtered.variances[-1]
    returns = return_mixture(parameters, filtered, -1)
    volumes = Mixture(parameters.mu_v, parameters.sigma_vv, means, variances, _VOLUME_NODES)
    blank = [np.full(means.size, np.nan)] * 3
    forecasts: dict[str, Iterable[Floats]] = {
        "information": _flow_columns(means, variances, np.zeros_like(means)),
        "return_variance": [returns.variance(), *blank],
        "volume": [volumes.mean(), volumes.variance() ** 0.5, *map(volumes.quantile, _TAILS)],
        "value_at_risk_95": [-returns.quantile(0.05), *blank],
        "value_at_risk_99": [-returns.quantile(0.01), *blank],
    }
    rows = [
        (symbol, name, *(column[k] for column in columns))
        for k, symbol in enumerate(model.symbols)
        for name, columns in forecasts.items()
    ]
    return table_of_rows("forecasts", rows)


def checked_series(model: FittedModel, filtered: Filtered) -> dict[str, Floats]:
    """The data, and one-step residuals that are independent and normal if the model is right."""
    returns = model.sample.returns
    ranks = return_mixture(model.parameters, filtered, slice(-1)).cdf(returns)
    return {
        "return": returns,
        "volume": model.sample.volumes,
        "return_residual": special.ndtri(np.clip(ranks, 1e-15, 1 - 1e-15)),
        "information_residual": filtered.surprises,
    }


def tests_table(model: FittedModel, series: Mapping[str, Floats]) -> pl.DataFrame:
    """The joint Wald tests, and Ljung–Box and Jarque–Bera tests of each (T, K) series."""
    labelled: list[Row] = [(name, None, *test) for name, test in joint_tests(model).items()]
    for k, symbol in enumerate(model.symbols):
        lags = min(_LJUNG_BOX_LAGS, int(np.isfinite(series["return"][:, k]).sum()) // 5)
        for kind, values in series.items():
            label, column = f"{kind}[{symbol}]", values[:, k]
            labelled.append(("ljung_box", label, *ljung_box(column, lags)))
            if kind.startswith("return"):
                labelled.append(("ljung_box", f"squared_{label}", *ljung_box(column**2, lags)))
            labelled.append(("jarque_bera", label, *jarque_bera(column)))
    return table_of_rows("tests", labelled)


def statistics_table(
    model: FittedModel, series: Mapping[str, Floats], of_fit: Mapping[str, float]
) -> pl.DataFrame:
    """`of_fit`, the model's persistence and moments, and those of each (T, K) series."""
    rows = [
        *((name, None, value) for name, value in of_fit.items()),
        *_persistence_rows(model),
        *_symbol_rows(model),
        *_sample_rows(model, series),
        *_stationary_rows(model),
    ]
    return table_of_rows("statistics", rows)


def _persistence_rows(model: FittedModel) -> Iterator[Row]:
    gradient, rate = persistence_gradient(model.parameters.b), model.persistence
    variance = model.cov.variances_of(lambda rows: rows[:, model.layout.b] @ gradient[:, None])
    error = float(variance[0]) ** 0.5
    low, high = map(float, normal_interval(rate, error))
    yield "persistence", None, rate, error, low, high
    if not model.stationary:
        yield "half_life", None, np.nan
        return
    life = half_life(rate)
    life_error = error * life**2 / (rate * np.log(2))
    yield "half_life", None, life, life_error, *map(half_life, (low, high))


def _symbol_rows(model: FittedModel) -> Iterator[Row]:
    places = model.layout.noises[:, None] - np.array([2, 0, 1])  # sigma_rr, _vv and _rv
    conditional = np.column_stack(list(model.correlations(places).values()))
    # On a bound it is sigma_rv over whatever noise the bound allows: an artefact.
    conditional[model.floored | model.capped] = np.nan
    for k, symbol in enumerate(model.symbols):
        returns, volumes = model.sample.returns[:, k], model.sample.volumes[:, k]
        seen = ~np.isnan(returns)
        yield "observations", symbol, float(seen.sum())
        yield "volume_noise", symbol, model.parameters.volume_noise[k]
        if model.capped[k]:
            yield "volume_noise_ceiling", symbol, model.parameters.volume_noise[k]
        yield "return_volume_correlation", symbol, *conditional[k]
        yield "sample_correlation", symbol, np.corrcoef(returns[seen], volumes[seen])[0, 1]


def _sample_rows(model: FittedModel, series: Mapping[str, Floats]) -> Iterator[Row]:
    for k, symbol in enumerate(model.symbols):
        for kind, values in series.items():
            label, column = f"{kind}[{symbol}]", values[:, k]
            _, mean, variance, *shape = sample_moments(column)
            figures = mean, variance**0.5, *shape, np.fmin.reduce(column), np.fmax.reduce(column)
            yield from ((name, label, value) for name, value in zip(_MOMENTS, figures, strict=True))


def _stationary_rows(model: FittedModel) -> Iterator[Row]:
    """Figures that exist only for a stationary B. Their rows are kept, with null estimates."""
    variances = lives = np.full(len(model.symbols), np.nan)
    if model.stationary:
        covariance = stationary_covariance(model.parameters)
        variances = covariance.diagonal()
        lives = symbol_half_lives(model.parameters.b, covariance)
    returns, volumes, correlations = implied_series(model.parameters, variances)
    for k, symbol in enumerate(model.symbols):
        yield "half_life", symbol, lives[k]
        yield "implied_correlation", symbol, correlations[k]
        for kind, mixture in (("return", returns), ("volume", volumes)):
            yield "implied_mean", f"{kind}[{symbol}]", mixture.mean()[k]
            yield "implied_sd", f"{kind}[{symbol}]", mixture.variance()[k] ** 0.5


def connectedness_table(model: FittedModel) -> pl.DataFrame:
    """Diebold and Yilmaz's (2012) measures of λ. Empty for one symbol."""
    if len(model.symbols) == 1:
        return table("connectedness")
    b, v, labels = model.parameters.b, model.parameters.v, shares.measure_labels(model.symbols)
    estimates = shares.measures(shares.variance_shares(b, v, HORIZON))

    def changes(directions: Floats) -> Floats:
        by_b, by_v = _STEP * model.layout.split(directions)[1].swapaxes(0, 1)
        moved = shares.measures(shares.variance_shares(b + by_b, v + by_v, HORIZON))
        return np.asarray((moved - estimates) / _STEP)

    errors = np.sqrt(model.cov.variances_of(changes))
    ceilings = shares.ceilings_of(labels, len(b))
    angles = shares.to_angles(estimates, ceilings)
    slopes = np.where(np.isnan(ceilings), 1, ceilings * np.sin(2 * angles))
    low, high = shares.from_angles(np.array(normal_interval(angles, errors / slopes)), ceilings)
    rows = zip(labels, estimates, errors, low, high, strict=True)
    return table_of_rows("connectedness", [(*label, *figures) for label, *figures in rows])
