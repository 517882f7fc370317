"""Smooth time-of-day curves for magnitude and duration.

Each is a penalised cubic spline on the local clock, periodic over 24 hours. That one form serves a
24/7 market, a session that crosses midnight, and a short one, whose closed hours just have no data.
"""

from dataclasses import dataclass
from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.durations.model import SERIES
from tickspill.core.report import table
from tickspill.core.trades import MINUTE, SECOND

_MINUTES = 1440
_KNOT_SPACING = 30  # minutes
_KNOTS = _MINUTES // _KNOT_SPACING
_PUBLISHED_SPACING = 15

# The penalty is a prior: the curve bends by about this much in logs from knot to knot, and the
# events, being autocorrelated, are worth a tenth as many independent ones.
_USUAL_BEND = 0.15
_EVENTS_PER_INDEPENDENT = 10


@dataclass(frozen=True)
class DiurnalCurves:
    """Effects in logs, which average zero over the events they were fitted to."""

    weights: Floats  # (2, knots)
    seen: Bools  # for each minute of the day, whether it had an event

    def at(self, minutes: Ints) -> Floats:
        """(2, n) effects, in the middle of each minute of the day."""
        return np.asarray((self.weights @ _minute_basis().T).take(minutes, axis=1))

    def to_table(self) -> pl.DataFrame:
        """The curves at each quarter hour that borders on data."""
        quarters = self.seen.reshape(-1, _PUBLISHED_SPACING).any(axis=1)
        minutes = np.flatnonzero(quarters | np.roll(quarters, 1)) * _PUBLISHED_SPACING
        return table(
            "diurnal_curves",
            series=[name for name in SERIES for _ in minutes],
            second_of_day=np.tile(60 * minutes, 2),
            effect=(self.weights @ _basis(minutes).T).ravel(),
        )


def clock_minutes(times: Ints, restarts: Bools, zone: str) -> Ints:
    """Each time's minute of the local day. Clocks change while markets are shut, at a restart."""
    if zone != "UTC":
        clock, firsts = ZoneInfo(zone), np.union1d(np.flatnonzero(restarts), [0])
        moments = (datetime.fromtimestamp(time // SECOND, clock) for time in times[firsts].tolist())
        offsets = [int(offset.total_seconds()) if (offset := m.utcoffset()) else 0 for m in moments]
        times = times + np.repeat(np.array(offsets) * SECOND, np.diff(firsts, append=len(times)))
    return times // MINUTE % _MINUTES


def fit_curves(minutes: Ints, z: Floats) -> DiurnalCurves:
    """Fit (2, n) logs, where NaN is missing, at the given minutes of the day."""
    basis = _minute_basis()
    bends = np.roll(np.eye(_KNOTS), 1, 0) - 2 * np.eye(_KNOTS) + np.roll(np.eye(_KNOTS), -1, 0)
    weights = np.empty((2, _KNOTS))
    for row, values in enumerate(z):
        missing = np.isnan(values)
        places, logs = (minutes[~missing], values[~missing]) if missing.any() else (minutes, values)
        logs = logs - logs.mean()
        counts = np.bincount(places, minlength=_MINUTES)
        sums = np.bincount(places, logs, minlength=_MINUTES)
        penalty = max(_EVENTS_PER_INDEPENDENT * (logs @ logs) / len(logs) / _USUAL_BEND**2, 1.0)
        normal = basis.T * counts @ basis + penalty * bends @ bends
        weights[row] = np.linalg.solve(normal, sums @ basis)
    return DiurnalCurves(weights, counts > 0)


@cache
def _minute_basis() -> Floats:
    return _basis(np.arange(_MINUTES), 0.5)


def _basis(minutes: Ints, fraction: float = 0.0) -> Floats:
    """Periodic cubic B-splines, one column for each knot."""
    offsets = (minutes[:, None] + fraction) / _KNOT_SPACING - np.arange(_KNOTS)
    distance = abs((offsets + _KNOTS / 2) % _KNOTS - _KNOTS / 2)
    return np.asarray((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6)
