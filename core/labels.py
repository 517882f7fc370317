"""Lining up a caller's data frames by their labels. Plain arrays keep their order."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.text import first_few

_FEWEST_PRICES, _ROWS_CHECKED = 5, 2000
_LEAST_CERTAIN_PRICE = 0.5


@dataclass(frozen=True)
class Labelled:
    """An argument's values, with the labels that it came with."""

    name: str
    values: Any
    columns: tuple[str, ...] | None = None
    index: Any = None  # a pandas index
    warnings: tuple[str, ...] = ()

    def warned(self, warning: str) -> "Labelled":
        """Add a warning, and issue it too: not every call returns a result that could carry it."""
        warnings.warn(warning, stacklevel=_callers_level())
        return replace(self, warnings=(*self.warnings, warning))


def read_labelled(name: str, values: Any, symbols: Sequence[str] | None = None) -> Labelled:
    """Take the labels off. Where the columns include all the `symbols`, those pick them."""
    found = _unpack(name, values)
    if found.index is not None and _runs_backwards(found.index):
        found = found.warned(
            f"the rows of {name} are not in time order, and are taken as they stand: sort them, "
            "oldest first"
        )
    found = _by_symbols(found, symbols)
    return check_returns(found) if name == "returns" else found


def matched(name: str, values: Any, to: Labelled, symbols: Sequence[str] | None = None) -> Labelled:
    """Read another argument in the column and row order of `to`, and keep the warnings of both."""
    other = replace(_unpack(name, values), warnings=to.warnings)
    other = _by_symbols(other, symbols) if to.columns is None else _match_columns(other, to)
    other = _match_rows(other, to)
    return check_returns(other, squared=True) if name == "squared_returns" else other


def check_returns(given: Labelled, *, squared: bool = False) -> Labelled:
    """Refuse prices in place of returns, and warn of series that may be prices.

    Arguments called `returns` or `squared_returns` get this check when their labels are read.
    """
    try:
        values = np.asarray(given.values, dtype=np.float64)
    except (TypeError, ValueError):
        return given  # the model's own check says what is wrong
    if values.ndim not in (1, 2) or len(values) < _FEWEST_PRICES:
        return given
    with np.errstate(all="ignore"):
        for k, column in enumerate(values.reshape(len(values), -1).T):
            column = column[np.isfinite(column)][:_ROWS_CHECKED]
            if len(column) < _FEWEST_PRICES or not (signs := _signs_of_prices(column, squared)):
                continue
            label = given.columns[k] if given.columns else f"column {k + 1}"
            which = f"the {given.name} of {label}" if values.ndim == 2 else f"the {given.name}"
            wanted = "diff(log(prices)) ** 2" if squared else "100 * diff(log(prices))"
            doubt = f"{which} look like prices, as {signs}: pass {wanted}, or use tickspill.fit"
            # Cash has small returns that never fall, and so has a coin that is worth very little.
            if not squared and column.min() >= 0 and np.median(column) >= _LEAST_CERTAIN_PRICE:
                raise FitRefusedError(doubt)
            return given.warned(doubt)
    return given


def _signs_of_prices(values: Floats, squared: bool) -> str | None:
    steps = np.diff(values)
    # Where every move is one tick, squared returns follow the price. Only prices have few decimals.
    if squared and not np.allclose(values, values.round(6), rtol=1e-12, atol=0):
        return None
    if len(values) >= 50 and steps.var() < 0.2 * values.var():  # an autocorrelation above 0.9
        return "each is close to the one before"
    if squared or values.min() < 0 or np.count_nonzero(steps) < 0.1 * len(steps):
        return None
    is_steady = np.median(np.abs(steps)) < 0.05 * np.median(values)
    is_large = len(values) >= 20 and np.median(values) >= _LEAST_CERTAIN_PRICE
    return "none is negative" if is_steady or is_large else None


def by_symbol(name: str, values: Any, symbols: Sequence[str]) -> Any:
    """A figure for each symbol, in their order, from a mapping or a pandas series that has them."""
    if not (isinstance(values, Mapping) or _is_pandas(values, "Series")):
        return values
    given = {str(label): value for label, value in values.items()}
    if given.keys() == set(symbols):
        return [given[symbol] for symbol in symbols]
    if isinstance(values, Mapping) or any(not s.isdecimal() for s in given.keys() & symbols):
        raise FitRefusedError(
            f"{name} are for {_first_few(list(given))}: give one for each of {_first_few(symbols)}"
        )
    return values


def _is_pandas(values: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")  # slow to load, and loaded by whoever has a frame
    return pandas is not None and isinstance(values, tuple(getattr(pandas, k) for k in kinds))


def _unpack(name: str, values: Any) -> Labelled:
    if _is_pandas(values, "Series"):
        return Labelled(name, values.to_numpy(), None, values.index)
    if _is_pandas(values, "DataFrame"):
        for column, kind in values.dtypes.items():
            if kind.kind in "Mm":  # NumPy would take these for numbers
                raise FitRefusedError(f"the column {column} of {name} holds times: index by it")
        numbers = values if (values.dtypes == np.float64).all() else values.astype(object)
        return Labelled(
            name, numbers.to_numpy(na_value=np.nan), tuple(map(str, values.columns)), values.index
        )
    if isinstance(values, pl.DataFrame):
        stamps, index = values.select(pl.selectors.temporal()), None
        if stamps.width > 1:
            raise FitRefusedError(f"{name} have {stamps.width} columns of times: keep one")
        if stamps.width and values.width > 1:
            import pandas as pd

            values, index = values.drop(stamps.columns), pd.Index(stamps.to_series().to_numpy())
        return Labelled(name, values.to_numpy(), tuple(values.columns), index)
    return Labelled(name, values)


def _runs_backwards(index: Any) -> bool:
    is_time = index.inferred_type in ("datetime64", "datetime", "date", "period")
    return is_time and not index.is_monotonic_increasing


def _by_symbols(found: Labelled, symbols: Sequence[str] | None) -> Labelled:
    if symbols is None or found.columns is None:
        return found
    wanted = (symbols,) if isinstance(symbols, str) else tuple(map(str, symbols))
    if set(wanted) <= set(found.columns):
        return _with_columns(found, wanted)
    if misplaced := [s for s in _misplaced(wanted, found.columns) if not s.isdecimal()]:
        return found.warned(
            f"the columns of {found.name} go by position, so {misplaced[0]} is not the column "
            "of that label"
        )
    return found


def _match_columns(other: Labelled, to: Labelled) -> Labelled:
    if other.columns is None or to.columns is None or other.columns == to.columns:
        return other
    if set(to.columns) <= set(other.columns):
        return _with_columns(other, to.columns)
    same_width = len(to.columns) == len(other.columns)
    if set(to.columns) & set(other.columns) and (
        _misplaced(to.columns, other.columns) or not same_width
    ):
        lacking = [label for label in to.columns if label not in other.columns]
        raise FitRefusedError(
            f"{other.name} have no column {_first_few(lacking)}, which {to.name} have: give "
            "both the same symbols"
        )
    if not same_width:
        return other  # the check of their shapes refuses it
    return other.warned(
        f"the columns of {to.name} ({_first_few(to.columns)}) and of {other.name} "
        f"({_first_few(other.columns)}) have different labels, so they are paired by position"
    )


def _with_columns(found: Labelled, wanted: tuple[str, ...]) -> Labelled:
    assert found.columns is not None
    if found.columns == wanted:
        return found
    for label in wanted:
        if found.columns.count(label) > 1:
            raise FitRefusedError(f"{found.name} have two columns called {label}: keep one")
    places = [found.columns.index(label) for label in wanted]
    return replace(found, values=found.values[:, places], columns=wanted)


def _misplaced(wanted: Sequence[str], columns: Sequence[str]) -> list[str]:
    pairs = zip(wanted, columns, strict=False)
    return [label for label, column in pairs if label != column and label in columns]


def _match_rows(other: Labelled, to: Labelled) -> Labelled:
    """The rows of `to` stay as they are. One that `other` lacks is missing there."""
    if other.index is None or to.index is None or other.index.equals(to.index):
        return other
    same_length, shared = len(other.index) == len(to.index), to.index.isin(other.index)
    # After `reset_index`, row numbers overlap another frame's without meaning the same rows.
    renumbered = (
        same_length and not shared.all() and any(map(_is_row_numbers, (to.index, other.index)))
    )
    if renumbered or not shared.any():
        if not same_length:
            return other  # the check of their shapes refuses it
        return other.warned(
            f"the rows of {to.name} (from {to.index[0]}) and of {other.name} (from "
            f"{other.index[0]}) have unrelated labels, so they are paired by position"
        )
    for side in (to, other):
        if not side.index.is_unique:
            twice = side.index[side.index.duplicated()][0]
            raise FitRefusedError(
                f"{side.name} have two rows labelled {twice}, so the rows of {to.name} and "
                f"{other.name} cannot be matched: give both the same index"
            )
    values = other.values[other.index.get_indexer(to.index)]
    other = replace(other, values=values, index=to.index)
    if shared.all():
        return other
    if values.dtype.kind in "mM":
        values[~shared] = "NaT"
    else:
        values = values.astype(object if values.dtype.kind == "O" else float)
        values[~shared] = np.nan
    return replace(other, values=values).warned(
        f"{other.name} lack {(~shared).sum():,} of the {len(shared):,} rows of {to.name}, first "
        f"{to.index[~shared][0]}, and count as missing there"
    )


def _is_row_numbers(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _first_few(labels: Sequence[str]) -> str:
    return first_few(labels, 4)


def _callers_level() -> int:
    """How far up the stack the first frame outside tickspill is, from our own caller's."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tickspill."):
        frame, level = frame.f_back, level + 1
    return level
