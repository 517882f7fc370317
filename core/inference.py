"""Tests and intervals that the models share.

These use `scipy.special` alone: `scipy.stats` is slow to import and slow to call.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tickspill.core.arrays import Floats


class ChiSquareTest(NamedTuple):
    """A statistic and its chi-square reference. NaN where the test cannot be made."""

    statistic: float
    df: int
    p_value: float


def chi_square_test(statistic: float, df: int) -> ChiSquareTest:
    """Refer `statistic` to the chi-square distribution with `df` degrees of freedom."""
    p_value = special.chdtrc(df, np.maximum(statistic, 0.0)) if df > 0 else np.nan
    return ChiSquareTest(float(statistic), df, float(p_value))


def wald_test(estimates: ArrayLike, cov: ArrayLike) -> ChiSquareTest:
    """Test that all (k,) `estimates` θ are zero: θ' cov⁻¹ θ ~ χ²(k) (Wald, 1943).

    NaN unless the (k, k) matrix `cov` is positive definite.
    """
    values, matrix = np.asarray(estimates, dtype=float), np.asarray(cov, dtype=float)
    try:
        whitened = np.linalg.solve(np.linalg.cholesky(matrix), values)
    except np.linalg.LinAlgError:
        return chi_square_test(np.nan, values.size)
    return chi_square_test(float(whitened @ whitened), values.size)


def check_level(level: float) -> float:
    """Return a confidence level, or raise `ValueError`."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}: give a number between 0 and 1, such as 0.95")
    return level


def normal_interval(
    estimates: ArrayLike, std_errors: ArrayLike, level: float = 0.95
) -> tuple[Floats, Floats]:
    """The ends of two-sided Wald intervals, estimate ± Φ⁻¹((1 + level) / 2) × error.

    Each has the shape of `estimates`.
    """
    centres = np.asarray(estimates, dtype=float)
    margins = special.ndtri(0.5 + check_level(level) / 2) * np.asarray(std_errors, dtype=float)
    return centres - margins, centres + margins


def normal_p_values(estimates: ArrayLike, std_errors: ArrayLike) -> Floats:
    """2 Φ(-|estimate| / error), elementwise. NaN where the error is NaN or not positive."""
    errors = np.asarray(std_errors, dtype=float)
    ratios = np.asarray(estimates, dtype=float) / np.where(errors > 0, errors, np.nan)
    return np.asarray(2 * special.ndtr(-np.abs(ratios)))


def student_p_values(ratios: Floats | float, freedom: Floats | float) -> Floats:
    """Two-sided p-values of t-ratios with these degrees of freedom, elementwise."""
    return np.asarray(2 * special.stdtr(freedom, -np.abs(ratios)))


def estimate_columns(estimates: ArrayLike, std_errors: ArrayLike) -> dict[str, Floats]:
    """The four columns that hold an estimate in a report table, with 95% Wald intervals."""
    low, high = normal_interval(estimates, std_errors)
    return {
        "estimate": np.asarray(estimates, dtype=float),
        "std_error": np.asarray(std_errors, dtype=float),
        "ci_low": low,
        "ci_high": high,
    }


def benjamini_hochberg(p_values: ArrayLike) -> Floats:
    """False-discovery q-values of (m,) p-values (Benjamini and Hochberg, 1995).

        q(i) = min over j ≥ i of m p(j) / j,    where p(1) ≤ ... ≤ p(m)

    A NaN stays NaN and is not counted.
    """
    values = np.asarray(p_values, dtype=float)
    count = int(np.count_nonzero(~np.isnan(values)))
    order = np.argsort(values)[:count]
    scaled = values[order] * count / np.arange(1, count + 1)
    q_values = np.full(values.size, np.nan)
    q_values[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q_values


def ljung_box(series: ArrayLike, lags: int, fitted: int = 0) -> ChiSquareTest:
    """Test an (n,) series for autocorrelation (Ljung and Box, 1978).

        n (n + 2) Σ r[h]² / (n - h) ~ χ²(lags - fitted),    h = 1 .. lags

    A NaN is a gap: each lag uses the pairs that exist, and is weighted by their number.
    """
    values = np.asarray(series, dtype=float)
    present = np.isfinite(values)
    count = int(np.count_nonzero(present))
    if count <= lags + 1:
        return chi_square_test(np.nan, lags - fitted)
    centred = np.where(present, values - values[present].mean(), 0.0)
    shifts = range(1, lags + 1)
    if count == values.size:
        pairs = count - np.arange(1, lags + 1)
    else:
        pairs = np.array([np.count_nonzero(present[lag:] & present[:-lag]) for lag in shifts])
    variation = centred @ centred
    if variation == 0:
        return chi_square_test(np.nan, lags - fitted)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in shifts]) / variation
    statistic = count * (count + 2.0) * np.sum(correlations**2 / np.maximum(pairs, 1))
    return chi_square_test(statistic, int(np.count_nonzero(pairs)) - fitted)


class Moments(NamedTuple):
    """Sample moments, with divisor n. A normal sample has kurtosis 3."""

    size: int
    mean: float
    variance: float
    skewness: float
    kurtosis: float


def sample_moments(series: ArrayLike) -> Moments:
    """The first four moments of the values that are not NaN."""
    values = np.asarray(series, dtype=float)
    values = values[np.isfinite(values)]
    size = values.size
    if size == 0:
        return Moments(0, np.nan, np.nan, np.nan, np.nan)
    mean = float(values.sum()) / size
    centred = values - mean
    variance = float(centred @ centred) / size
    if variance == 0:
        return Moments(size, mean, 0.0, np.nan, np.nan)
    centred /= variance**0.5
    squares = centred * centred
    return Moments(
        size, mean, variance, float(squares @ centred) / size, float(squares @ squares) / size
    )


def jarque_bera(series: ArrayLike) -> ChiSquareTest:
    """Test an (n,) series for normality (Jarque and Bera, 1980). NaNs are left out.

    n (skewness² + (kurtosis - 3)² / 4) / 6 ~ χ²(2)
    """
    size, _, _, skewness, kurtosis = sample_moments(series)
    return chi_square_test(size / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4), 2)
