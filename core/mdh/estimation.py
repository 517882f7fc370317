"""Cold and warm fits: find a start, run the stochastic approximation, and keep a warm start.

Nothing in a warm start is tied to a bar, so the window may move or grow. The path is left out: its
Gaussian is rebuilt in a few sweeps, and a draw from that is already a typical path.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.mdh.density import Observations
from tickspill.core.mdh.expectation_propagation import propagate
from tickspill.core.mdh.information import FullInformation
from tickspill.core.mdh.newton import Newton, on_bound
from tickspill.core.mdh.parameters import MAX_SMALL_GROUP, Point, layout_of
from tickspill.core.mdh.sample import Sample
from tickspill.core.mdh.start import first_guess, maximise, noise_ceilings
from tickspill.core.mdh.stochastic_approximation import (
    Estimate,
    MonteCarloState,
    StepRule,
    approximate,
)

_FORMAT = 1
_CHECKSUM_BYTES = 16
_VECTORS = ("coordinates", "errors", "correction", "variances", "reaches")
_COLD_STEPS, _WARM_STEPS = 100, 15
_TRIES = 3
# A warm start whose maximum has moved further, in standard errors, was for other data.
_LOST = 5.0
_MAX_INHERITED_STEPS = 50  # so that new draws always carry weight


@dataclass(frozen=True)
class WarmStart:
    """An estimate, with what its draws and its curvature are worth to the next fit."""

    units: Floats  # (2, K), in which the coordinates hold
    coordinates: Floats  # of the estimate
    errors: Floats  # their standard errors
    correction: Floats  # of `MonteCarloState`
    variances: Floats  # likewise
    effort: Floats  # its steps and transitions
    reaches: Floats  # how far its correction may move each parameter, in standard errors
    information: Floats | None  # a warm start can do without it, and a large group's does

    def state(self, symbols: Sequence[str]) -> dict[str, Any]:
        """Plain arrays for `read_warm_start`. Their names are stored, and must not change."""
        arrays = {name: getattr(self, name).copy() for name in ("units", "effort", *_VECTORS)}
        arrays["checksum"] = _checksum(symbols, arrays)
        if self.information is not None:
            # It only steers the first steps, so three digits of one triangle are enough.
            scales = np.sqrt(np.abs(self.information.diagonal())) + 1e-8
            scaled = np.clip(self.information / np.outer(scales, scales), -1e4, 1e4)
            triangle = scaled[np.tri(scales.size, dtype=bool)].astype(np.float16)
            arrays |= {"scales": scales, "information": triangle}
        return arrays


def read_warm_start(state: object, symbols: Sequence[str]) -> WarmStart | None:
    """The warm start in `state`, or None unless it is a sound one for these symbols."""
    if not isinstance(state, Mapping):
        return None
    size = layout_of(len(symbols)).size

    def read(name: str, *shape: int) -> Floats | None:
        try:
            array = np.array(state[name], dtype=np.float64)
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
        return array if array.shape == shape and np.isfinite(array).all() else None

    arrays: dict[str, Any] = {
        "units": read("units", 2, len(symbols)),
        "effort": read("effort", 2),
        **{name: read(name, size) for name in _VECTORS},
    }
    if any(array is None for array in arrays.values()):
        return None
    checksum = read("checksum", _CHECKSUM_BYTES)
    if checksum is None or (checksum != _checksum(symbols, arrays)).any():
        return None
    scales, triangle = read("scales", size), read("information", size * (size + 1) // 2)
    if scales is None or triangle is None or len(symbols) > MAX_SMALL_GROUP:
        return WarmStart(**arrays, information=None)
    information, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    information[lower] = information.T[lower] = triangle
    return WarmStart(**arrays, information=information * np.outer(scales, scales))


def _checksum(symbols: Sequence[str], arrays: Mapping[str, Floats]) -> Ints:
    """A hash of a warm start and its symbols. Inherited draws cannot be checked in another way."""
    digest = hashlib.sha256(json.dumps([_FORMAT, *symbols]).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].astype("<f8").tobytes())
    return np.array(list(digest.digest()[:_CHECKSUM_BYTES]), dtype=np.int64)


@dataclass(frozen=True)
class Problem:
    """The data and the options of one fit."""

    sample: Sample
    floors: Floats  # of each symbol's volume noise, in the data's units
    fixed_noise: bool  # the noise is then held on its floor
    step_rule: StepRule
    seed: int

    @property
    def pinned(self) -> Bools:
        """For each parameter, whether the user fixed it."""
        layout = layout_of(self.floors.size)
        pinned = np.zeros(layout.size, dtype=bool)
        pinned[layout.noises] = self.fixed_noise
        return pinned


class Solution(NamedTuple):
    """An estimate, and the start that it leaves for the next fit."""

    estimate: Estimate
    next_start: WarmStart
    warm: bool


def solve_cold(problem: Problem) -> Solution:
    """Fit from a first guess that is read off the volumes."""
    units, pinned = problem.sample.natural_units(), problem.pinned
    series = problem.sample.series(units)
    guess = first_guess(series, problem.floors / units[1] ** 2)
    guess = _within_bounds(problem, series, guess.coordinates, guess.floors)
    posterior, converged = maximise(propagate(series, guess), pinned, None, _COLD_STEPS)
    random = _random(problem)
    # On a narrow, curved ridge, noise can leave the last iterate where the surface is a saddle.
    for _ in range(_TRIES if converged else 1):
        estimate = approximate(posterior, pinned, problem.step_rule, random)
        if estimate.inverse.definite:
            break
    return Solution(estimate, _next_start(units, estimate), warm=False)


def solve_warm(problem: Problem, earlier: WarmStart) -> Solution | None:
    """Fit from an earlier fit's estimate. Return None if that proves to be a poor start."""
    pinned, series = problem.pinned, problem.sample.series(earlier.units)
    floors = problem.floors / earlier.units[1] ** 2
    start = _within_bounds(problem, series, earlier.coordinates, floors)
    newton = (
        None
        if earlier.information is None
        else Newton(FullInformation(earlier.information), pinned)
    )
    posterior, converged = maximise(propagate(series, start), pinned, newton, _WARM_STEPS)
    free = earlier.errors > 0
    shifts = (posterior.point.coordinates - earlier.coordinates)[free] / earlier.errors[free]
    shift = float(np.sqrt(shifts @ shifts / max(shifts.size, 1)))
    if not (converged and shift < _LOST):
        return None
    same_bounds = (on_bound(posterior.point) != free).all()
    monte_carlo = _discounted(earlier, shift) if same_bounds else None
    estimate = approximate(
        posterior, pinned, problem.step_rule, _random(problem, earlier), monte_carlo
    )
    if not estimate.converged:
        return None
    return Solution(estimate, _next_start(earlier.units, estimate), warm=True)


def _within_bounds(
    problem: Problem, series: Observations, coordinates: Floats, floors: Floats
) -> Point:
    ceilings = None if problem.fixed_noise else noise_ceilings(series, floors)
    point = Point(np.where(problem.pinned, 0.0, coordinates), floors, ceilings)
    return point.moved(np.zeros(coordinates.size))


def _discounted(earlier: WarmStart, shift: float) -> MonteCarloState | None:
    """What the earlier draws are still worth, now that the maximum has moved by `shift`.

    Data that moves it by a standard error is taken to make their whole correction uncertain.
    """
    steps, transitions = earlier.effort
    variances = earlier.variances + (shift * earlier.reaches) ** 2
    steps = min(steps * earlier.variances.max() / variances.max(), _MAX_INHERITED_STEPS)
    if not (steps >= 1 and shift < 0.5):
        return None
    return MonteCarloState(float(steps), int(transitions), variances, earlier.correction)


def _random(problem: Problem, earlier: WarmStart | None = None) -> np.random.Generator:
    """A warm fit must not repeat the draws that it inherits, so its start is part of its seed."""
    history = [] if earlier is None else earlier.coordinates[:5].view(np.uint64).tolist()
    return np.random.Generator(np.random.SFC64([problem.seed, *history]))


def _next_start(units: Floats, estimate: Estimate) -> WarmStart:
    monte_carlo, inverse, point = estimate.monte_carlo, estimate.inverse, estimate.posterior.point
    squares = inverse.relative_moves(point, monte_carlo.correction) ** 2 + monte_carlo.variances
    information = estimate.information
    steps = monte_carlo.steps if estimate.converged else 0
    return WarmStart(
        units=units,
        coordinates=point.coordinates,
        errors=np.sqrt(inverse.variances),
        correction=monte_carlo.correction,
        variances=monte_carlo.variances,
        effort=np.array([steps, monte_carlo.transitions], dtype=float),
        reaches=np.sqrt(squares),
        information=information.matrix if isinstance(information, FullInformation) else None,
    )
