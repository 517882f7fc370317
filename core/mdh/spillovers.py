"""Spillovers one pair at a time, and the joint tests that there are none."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats, Ints
from tickspill.core.inference import (
    ChiSquareTest,
    benjamini_hochberg,
    chi_square_test,
    estimate_columns,
    normal_p_values,
    wald_test,
)
from tickspill.core.mdh.fitted import FittedModel
from tickspill.core.mdh.parameters import MAX_SMALL_GROUP, Layout
from tickspill.core.report import table

# Each slope of an equation costs it a bar, and the regressors' persistence half as much again.
_BARS_PER_SLOPE = 1.5


def _widening(model: FittedModel) -> float:
    """The factor by which a large group's asymptotic errors are too small to test links with."""
    size, bars = len(model.symbols), np.isfinite(model.sample.returns).sum(axis=0).mean()
    return float(1 - _BARS_PER_SLOPE * size / bars) ** -0.5 if size > MAX_SMALL_GROUP else 1.0


def _off_diagonals(layout: Layout) -> tuple[Ints, Ints]:
    """The places of B's, and of V's, among the parameters."""
    lagged = layout.b.start + np.flatnonzero(1 - np.eye(layout.symbols))
    return lagged, layout.v.start + np.flatnonzero(layout.rows != layout.columns)


def spillover_table(model: FittedModel) -> pl.DataFrame:
    """Each kind is its own family for the q-values."""
    layout, (lagged, shared) = model.layout, _off_diagonals(model.layout)
    receivers, sources = np.divmod(lagged - layout.b.start, layout.symbols)
    widening = _widening(model)
    errors = widening * np.sqrt(model.cov.variances[lagged])
    effects = estimate_columns(model.parameters.vector()[lagged], errors)
    first, second = layout.rows[shared - layout.v.start], layout.columns[shared - layout.v.start]
    places = np.column_stack([layout.variances[first], layout.variances[second], shared])
    lagged_rows = _family(model, "lagged", sources, receivers, effects)
    correlations = model.correlations(places, widening)
    shared_rows = _family(model, "contemporaneous", first, second, correlations)
    return pl.concat([lagged_rows, shared_rows])


def _family(
    model: FittedModel, kind: str, sources: Ints, receivers: Ints, columns: dict[str, Floats]
) -> pl.DataFrame:
    p_values = normal_p_values(columns["estimate"], columns["std_error"])
    return table(
        "spillovers",
        kind=[kind] * sources.size,
        source=[model.symbols[k] for k in sources],
        receiver=[model.symbols[k] for k in receivers],
        **columns,
        p_value=p_values,
        q_value=benjamini_hochberg(p_values),
    )


def with_same_bar_test(
    spillovers: pl.DataFrame, symbols: Sequence[str], scores: Floats
) -> pl.DataFrame:
    """Make each shock correlation pass a second test, whose (K, K) z are `scores`.

    The model has no calendar, so it takes a quiet Friday for news that all symbols share. A
    correlation's p-value becomes the larger of the two, or null if either is unknown.
    """
    places, is_shared = (
        {name: k for k, name in enumerate(symbols)},
        pl.col("kind") == "contemporaneous",
    )
    shared = spillovers.filter(is_shared)
    ends = ([places[name] for name in shared[end]] for end in ("source", "receiver"))
    support = np.maximum(scores[*ends] * np.sign(shared["estimate"].to_numpy()), 0)
    p_values = np.maximum(shared["p_value"].to_numpy(), normal_p_values(support, 1.0))
    shared = shared.with_columns(
        p_value=pl.Series(p_values, nan_to_null=True),
        q_value=pl.Series(benjamini_hochberg(p_values), nan_to_null=True),
    )
    return pl.concat([spillovers.remove(is_shared), shared])


def joint_tests(model: FittedModel) -> dict[str, ChiSquareTest]:
    """Wald tests that B is diagonal, that V is, and that both are.

    A large group's are withheld: with so many parameters they reject what is true.
    """
    lagged, shared = _off_diagonals(model.layout)
    hypotheses = {
        "no_lagged_spillover": lagged,
        "no_contemporaneous_spillover": shared,
        "no_spillover": np.concatenate([lagged, shared]),
    }
    if len(model.symbols) > MAX_SMALL_GROUP:
        return {name: chi_square_test(np.nan, places.size) for name, places in hypotheses.items()}
    vector, cov = model.parameters.vector(), model.cov.matrix()
    return {
        name: wald_test(vector[places], cov[np.ix_(places, places)])
        for name, places in hypotheses.items()
        if places.size
    }
