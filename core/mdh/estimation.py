"""One attempt at a fit, cold or warm: climb to a start, then run the stochastic approximation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Bools, Floats
from tickspill.core.mdh.approximation import (
    Estimate,
    Evidence,
    StepRule,
    approximate,
    relative_moves,
)
from tickspill.core.mdh.newton import Newton, on_bound
from tickspill.core.mdh.parameters import Point, layout_of
from tickspill.core.mdh.propagation import propagate
from tickspill.core.mdh.sample import Sample
from tickspill.core.mdh.start import climb, first_guess
from tickspill.core.mdh.warm import Memory

_COLD_STEPS, _WARM_STEPS = 100, 15
_TRIES = 3
# A warm start whose maximum has moved further, in standard errors, was for other data.
_LOST = 5.0
_MAX_INHERITED_STEPS = 50  # so that new draws always carry weight


@dataclass(frozen=True)
class Problem:
    sample: Sample
    floors: Floats  # of each symbol's volume noise, in the data's units
    fixed_noise: bool  # the noise is then held on its floor
    step_rule: StepRule
    seed: int

    @property
    def pinned(self) -> Bools:
        layout = layout_of(self.floors.size)
        pinned = np.zeros(layout.size, dtype=bool)
        pinned[layout.noises] = self.fixed_noise
        return pinned


class Solution(NamedTuple):
    estimate: Estimate
    memory: Memory
    warm: bool


def solve_cold(problem: Problem) -> Solution:
    units, pinned = problem.sample.natural_units(), problem.pinned
    series = problem.sample.series(units)
    guess = first_guess(series, problem.floors / units[1] ** 2)
    guess = Point(guess.coordinates * ~pinned, guess.floors)
    posterior, reached = climb(propagate(series, guess), pinned, None, _COLD_STEPS)
    random = _random(problem)
    # On a narrow, curved ridge, noise can leave the last iterate where the surface is a saddle.
    for _ in range(_TRIES if reached else 1):
        estimate = approximate(posterior, pinned, problem.step_rule, random)
        if estimate.inverse.definite:
            break
    return Solution(estimate, _remember(units, estimate), warm=False)


def solve_warm(problem: Problem, memory: Memory) -> Solution | None:
    """None if the start proves a poor one."""
    pinned, series = problem.pinned, problem.sample.series(memory.units)
    start = Point(memory.coordinates * ~pinned, problem.floors / memory.units[1] ** 2)
    start = start.moved(np.zeros(pinned.size))
    newton = None if memory.information is None else Newton(memory.information, pinned)
    posterior, reached = climb(propagate(series, start), pinned, newton, _WARM_STEPS)
    free = memory.errors > 0
    shifts = (posterior.point.coordinates - memory.coordinates)[free] / memory.errors[free]
    shift = float(np.sqrt(shifts @ shifts / max(shifts.size, 1)))
    if not (reached and shift < _LOST):
        return None
    same_bounds = (on_bound(posterior.point) != free).all()
    evidence = _discounted(memory, shift) if same_bounds else None
    estimate = approximate(posterior, pinned, problem.step_rule, _random(problem, memory), evidence)
    if not estimate.converged:
        return None
    return Solution(estimate, _remember(memory.units, estimate), warm=True)


def _discounted(memory: Memory, shift: float) -> Evidence | None:
    """What the earlier draws are still worth, now that the maximum has moved by `shift`.

    Data that moves it by a standard error is taken to make their whole correction uncertain.
    """
    steps, transitions = memory.effort
    variances = memory.variances + (shift * memory.reaches) ** 2
    steps = min(steps * memory.variances.max() / variances.max(), _MAX_INHERITED_STEPS)
    if not (steps >= 1 and shift < 0.5):
        return None
    return Evidence(float(steps), int(transitions), variances, memory.correction)


def _random(problem: Problem, memory: Memory | None = None) -> np.random.Generator:
    """A warm fit must not repeat the draws that it inherits, so its start is part of its seed."""
    history = [] if memory is None else memory.coordinates[:5].view(np.uint64).tolist()
    return np.random.Generator(np.random.SFC64([problem.seed, *history]))


def _remember(units: Floats, estimate: Estimate) -> Memory:
    evidence, inverse, point = estimate.evidence, estimate.inverse, estimate.posterior.point
    squares = relative_moves(point, inverse, evidence.correction) ** 2 + evidence.variances
    return Memory(
        units=units,
        coordinates=point.coordinates,
        errors=np.sqrt(inverse.matrix.diagonal()),
        correction=evidence.correction,
        variances=evidence.variances,
        effort=np.array([evidence.steps * estimate.converged, evidence.transitions], dtype=float),
        reaches=np.sqrt(squares),
        information=estimate.curvature.information,
    )
