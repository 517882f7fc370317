"""Checks the data that a fit is given, and puts it in units near one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Floats
from tickspill.core.columns import column_names, read_matrix
from tickspill.core.errors import FitRefusedError
from tickspill.core.labels import matched, read_labelled
from tickspill.core.mdh.density import Observations
from tickspill.core.mdh.parameters import layout_of

MAX_SYMBOLS = 100
MAX_FULL_GROUP = 40  # the largest whose full information can be had, in half a minute
# In a larger one, the likelihood would spend the λ of a long gap on fitting the others by chance.
_MAX_MISSING = 0.2
_TWINS = 1 - 1e-6  # two share classes of one company correlate at about 0.99
_MIN_OVERLAP = 20
_MAX_MAGNITUDE = 1e50


def min_bars(symbols: int) -> int:
    """The fewest observed bars that each symbol of a group of this size must have."""
    # Past 40, ten bars more for each would put the largest group beyond three years of days.
    return 40 + 10 * min(symbols, 40) + 3 * max(symbols - 40, 0)


@dataclass(frozen=True)
class Sample:
    """A fit's checked data. `returns` and `volumes` are (T, K), and NaN in the same places."""

    symbols: tuple[str, ...]
    returns: Floats
    volumes: Floats
    warnings: tuple[str, ...]
    labels: tuple[str, ...] | None = None  # by which a later frame's columns are put in order

    def natural_units(self) -> Floats:
        """The typical size of each symbol's returns and of its volumes: (2, K)."""
        return np.asarray(np.nanmean(np.abs([self.returns, self.volumes]), axis=1))

    def series(self, units: Floats) -> Observations:
        """The data divided by (2, K) `units`, with zeros where it is missing."""
        present = ~np.isnan(self.returns)
        returns, volumes = np.where(present, [self.returns, self.volumes] / units[:, None], 0.0)
        return Observations(returns, volumes, present)


def parameter_units(units: Floats) -> Floats:
    """What each parameter of a fit to `Sample.series(units)` is to be multiplied by."""
    r, v = units
    factors = np.ones(layout_of(r.size).size)
    factors[: 5 * r.size] = np.stack([r, v, r * r, r * v, v * v], axis=1).ravel()
    return factors


def read_sample(
    returns: ArrayLike,
    volumes: ArrayLike,
    symbols: Sequence[str] | None,
    labels: Sequence[str] | None = None,
) -> Sample:
    """Check shapes and values. A bar that lacks its return or its volume is missing altogether."""
    first = read_labelled("returns", returns, labels or symbols)
    second = matched("volumes", volumes, first, labels or symbols)
    r = read_matrix("returns", first.values, MAX_SYMBOLS)
    v = read_matrix("volumes", second.values, MAX_SYMBOLS)
    if r.shape != v.shape:
        raise FitRefusedError(
            f"returns have shape {r.shape} and volumes {v.shape}: they must match"
        )
    names = column_names(symbols, r.shape[1])
    for kind, values in (("return", r), ("volume", v)):
        if (wild := np.abs(values) > _MAX_MAGNITUDE).any():
            row, k = np.argwhere(wild)[0]
            raise FitRefusedError(
                f"{names[k]} has a {kind} of {values[row, k]:g} in row {row}: "
                "correct it, or mark it as missing with NaN"
            )
    idle = (v == 0) & ~np.isnan(r)
    warnings = tuple(
        f"{name}: {count} of its bars had no volume, and were treated as missing"
        for name, count in zip(names, idle.sum(axis=0), strict=True)
        if count
    )
    missing = np.isnan(r) | np.isnan(v) | idle
    r[missing] = v[missing] = np.nan
    given = first.columns or (None if symbols is None else names)
    return Sample(names, r, v, (*second.warnings, *warnings), given)


def refuse_unfit(sample: Sample) -> None:
    """Raise `FitRefusedError` if the model cannot be estimated from `sample`."""
    size, traded = len(sample.symbols), int((~np.isnan(sample.returns)).any(axis=1).sum())
    for name, r, v in zip(sample.symbols, sample.returns.T, sample.volumes.T, strict=True):
        present = ~np.isnan(r)
        r, v = r[present], v[present]
        if r.size < min_bars(size):
            raise FitRefusedError(
                f"{name} has {r.size} usable bars, and a group of {size} needs {min_bars(size)} "
                "of each symbol: use a longer window, shorter bars or fewer symbols"
            )
        if size > MAX_FULL_GROUP and r.size < (1 - _MAX_MISSING) * traded:
            raise FitRefusedError(
                f"{name} has only {r.size} of the group's {traded} bars, and a group of more than "
                f"{MAX_FULL_GROUP} needs {1 - _MAX_MISSING:.0%} of them for each symbol: leave it "
                "out, or choose a window in which it trades"
            )
        for kind, values in (("return", r), ("volume", v)):
            if np.ptp(values) <= max(1e-9 * np.abs(values).max(), 1 / _MAX_MAGNITUDE):
                raise FitRefusedError(
                    f"the {kind} of {name} is constant ({values[0]:g} in every bar), so it says "
                    "nothing of information flow: check the data, or leave the symbol out"
                )
        if v.mean() <= 0:
            raise FitRefusedError(
                f"the mean volume of {name} is {v.mean():g}, and must be positive: divide volume "
                "by its trend, and neither subtract the trend nor take logarithms"
            )
    if size > 1:
        _refuse_pairs(sample)


def _refuse_pairs(sample: Sample) -> None:
    present = 1.0 - np.isnan(sample.returns)
    overlaps = present.T @ present
    if overlaps.min() < _MIN_OVERLAP:
        first, second = (sample.symbols[k] for k in np.argwhere(overlaps < _MIN_OVERLAP)[0])
        raise FitRefusedError(
            f"{first} and {second} have fewer than {_MIN_OVERLAP} bars in common, too few to "
            "relate them: choose a window and bars in which both trade, or leave one out"
        )
    for kind, values in (("returns", sample.returns), ("volumes", sample.volumes)):
        values = np.where(present, values, 0.0)
        values = (values - values.sum(axis=0) / overlaps.diagonal()) * present
        totals = values.T @ present  # [i, j]: of i, over the bars that it shares with j
        spreads = np.sqrt(np.abs((values**2).T @ present - totals**2 / overlaps))
        products = values.T @ values - totals * totals.T / overlaps
        twins = np.triu(products > _TWINS * spreads * spreads.T, 1)
        if twins.any():
            first, second = (sample.symbols[k] for k in np.argwhere(twins)[0])
            raise FitRefusedError(
                f"{first} and {second} have the same {kind}, so they look like one security "
                "under two names: leave one of them out"
            )
