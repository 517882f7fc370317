"""What any fit reports, as tables with one shape for every model.

Intervals are 95%. A figure that does not exist is null, never NaN.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickspill.core.tables import TABLES

# What a later fit needs to start warm: plain arrays, so that it is stored without pickle.
WarmState = Mapping[str, NDArray[Any]]
Row = tuple[Any, ...]


@dataclass(frozen=True)
class Report:
    """One fit's outputs. `tables` holds those of `TABLES` that the model has."""

    converged: bool
    observations: int
    loglik: float
    warm_start: bool
    warnings: tuple[str, ...]
    tables: Mapping[str, pl.DataFrame]


def table(name: str, /, **columns: Any) -> pl.DataFrame:
    """Build one of `TABLES` from sequences. Absent columns and non-finite numbers become null."""
    schema = TABLES[name].schema
    if unknown := columns.keys() - schema.keys():
        raise KeyError(f"table {name} has no column {sorted(unknown)}")
    height = len(next(iter(columns.values()), ()))
    return pl.DataFrame(
        [
            _column(key, columns[key], kind) if key in columns else _nulls(name, key, height)
            for key, kind in schema.items()
        ]
    )


def table_of_rows(name: str, rows: Iterable[Row]) -> pl.DataFrame:
    """Build one of `TABLES` from rows in the order of its columns. What a row lacks is null."""
    return table(name, **dict(zip(TABLES[name].schema, zip_longest(*rows), strict=False)))


@lru_cache(maxsize=256)
def _nulls(table_name: str, name: str, height: int) -> pl.Series:
    """To make a series costs more than most figures do, and a frame never changes its source."""
    return pl.Series(name, dtype=TABLES[table_name].schema[name]).extend_constant(None, height)


def _column(name: str, values: Any, kind: pl.DataType) -> pl.Series:
    if kind != pl.Float64:
        return pl.Series(name, values, dtype=kind)
    numbers = np.array(values, dtype=np.float64)
    if (finite := np.isfinite(numbers)).all():
        return pl.Series(name, numbers)
    numbers[~finite] = np.nan
    return pl.Series(name, numbers, nan_to_null=True)
