"""Checks the data that a fit or a backtest is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.columns import column_names, read_matrix
from tickspill.core.errors import FitRefusedError
from tickspill.core.labels import by_symbol, matched, read_labelled
from tickspill.core.risk.levels import MIN_BARS

_MIN_OVERLAP = 20
# With more than about two thirds of zeros, the likelihood grows without end as the scale shrinks.
_MOST_UNCHANGED = 0.6
_MAX_MAGNITUDE = 1e50
_LEAST_REALISED = 0.8  # the share of bars that must have a positive realised variance


@dataclass(frozen=True)
class Sample:
    """The arrays are (T, K). A missing return has no volume or realised variance either."""

    symbols: tuple[str, ...]
    returns: Floats
    volumes: Floats
    realised: Floats
    flat: bool  # whether the returns were given as (T,)
    warnings: tuple[str, ...] = ()


def read_sample(
    returns: ArrayLike,
    volumes: ArrayLike | None,
    symbols: Sequence[str] | None,
    labels: Sequence[str] | None = None,
    realised_variances: ArrayLike | None = None,
) -> Sample:
    """Check shapes and values. A volume of zero is missing. `labels` order a frame's columns."""
    first = read_labelled("returns", returns, labels or symbols)
    second = matched("volumes", volumes, first, labels or symbols)
    r = read_matrix("returns", first.values)
    v = np.full(r.shape, np.nan) if volumes is None else read_matrix("volumes", second.values)
    realised, warnings = np.full(r.shape, np.nan), second.warnings
    if realised_variances is not None:
        third = matched("realised_variances", realised_variances, first, labels or symbols)
        realised = read_matrix("realised_variances", third.values)
        warnings = tuple(dict.fromkeys(warnings + third.warnings))
    for name, other in (("volumes", v), ("realised_variances", realised)):
        if r.shape != other.shape:
            raise FitRefusedError(
                f"returns have shape {r.shape} and {name} {other.shape}: they must match"
            )
    names = column_names(first.columns if symbols is None else symbols, r.shape[1])
    missing = "correct it, or mark it as missing with NaN"
    for kind, values, wrong, advice in (
        ("return", r, np.abs(r) > _MAX_MAGNITUDE, missing),
        ("volume", v, v > _MAX_MAGNITUDE, missing),
        ("volume", v, v < 0, "divide volume by its trend; do not subtract it or take logarithms"),
        ("realised variance", realised, (realised < 0) | (realised > _MAX_MAGNITUDE), missing),
    ):
        if wrong.any():
            row, k = np.argwhere(wrong)[0]
            raise FitRefusedError(
                f"{names[k]} has a {kind} of {values[row, k]:g} in row {row}: {advice}"
            )
    v[(v == 0) | np.isnan(r)] = np.nan
    realised[np.isnan(r)] = np.nan
    return Sample(names, r, v, realised, np.ndim(first.values) == 1, warnings)


def fit_for_use(sample: Sample) -> Sample:
    """Refuse returns that cannot support a fit, and set aside other series that cannot."""
    volumes, warnings = sample.volumes.copy(), list(sample.warnings)
    for name, returns, own in zip(sample.symbols, sample.returns.T, volumes.T, strict=True):
        returns, known = returns[~np.isnan(returns)], own[~np.isnan(own)]
        _check_returns(name, returns)
        if 2 * known.size < returns.size:
            problem = f"has volume in only {known.size} of its {returns.size} bars"
        elif np.ptp(known) <= 1e-9 * known.max():
            problem = "has the same volume in every bar"
        else:
            continue
        own[:] = np.nan
        if known.size:
            warnings.append(f"{name} {problem}, so its risk is forecast without volume")
    if len(sample.symbols) > 1:
        _check_overlap(sample)
    moving, bars = (sample.realised > 0).sum(axis=0), (~np.isnan(sample.returns)).sum(axis=0)
    realised = np.where(moving >= _LEAST_REALISED * bars, sample.realised, np.nan)
    return replace(sample, volumes=volumes, realised=realised, warnings=tuple(warnings))


def _check_returns(name: str, returns: Floats) -> None:
    if returns.size < MIN_BARS:
        raise FitRefusedError(
            f"{name} has {returns.size} usable bars, and a risk forecast needs {MIN_BARS}: "
            "use a longer window, or shorter bars"
        )
    typical = np.median(returns)
    unchanged = np.abs(returns - typical) <= max(1e-9 * abs(typical), 1 / _MAX_MAGNITUDE)
    if unchanged.mean() > _MOST_UNCHANGED:
        raise FitRefusedError(
            f"the return of {name} is {typical:g} in {unchanged.sum()} of its {returns.size} bars, "
            f"and a risk forecast needs it to differ in {1 - _MOST_UNCHANGED:.0%} of them: "
            "check the data, or use longer bars"
        )


def _check_overlap(sample: Sample) -> None:
    present = 1.0 - np.isnan(sample.returns)
    overlaps = present.T @ present
    if overlaps.min() < _MIN_OVERLAP:
        i, j = np.unravel_index(overlaps.argmin(), overlaps.shape)
        raise FitRefusedError(
            f"{sample.symbols[i]} and {sample.symbols[j]} have {overlaps.min():.0f} bars in "
            f"common, and their correlation needs {_MIN_OVERLAP}: choose a window in which both "
            "trade, or leave one out"
        )


def read_weights(weights: ArrayLike | None, symbols: Sequence[str], bars: int = -1) -> Floats:
    """A portfolio's (K,) weights, or a row of them for each of `bars`. Equal unless given."""
    if weights is None:
        return np.full(len(symbols), 1 / len(symbols))
    ordered = read_labelled("weights", by_symbol("weights", weights, symbols), symbols).values
    try:
        values = np.array(ordered, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    shapes = (len(symbols),), (bars, len(symbols))
    if values.shape not in shapes or not (np.isfinite(values).all() and values.any(axis=-1).all()):
        raise FitRefusedError(
            f"weights are {weights!r}: give a number for each of {', '.join(symbols)}, in that "
            "order, and not all zero"
        )
    return values
