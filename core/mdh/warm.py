"""What one fit hands to the next.

Nothing in it is tied to a bar, so the window may move or grow. The path is left out: its Gaussian
is rebuilt in a few sweeps, and a draw from that is already a typical path.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tickspill.core.arrays import Floats
from tickspill.core.mdh.parameters import layout_of

_FORMAT = 1
# A larger curvature is not worth its storage: computing it again is a small part of a cold fit.
MAX_STORED_PARAMETERS = 150


@dataclass(frozen=True)
class Memory:
    units: Floats  # (2, K), in which the coordinates hold
    coordinates: Floats  # of the estimate
    errors: Floats  # their standard errors
    correction: Floats  # of `Evidence`
    variances: Floats  # likewise
    effort: Floats  # its steps and transitions, and how far its correction can reach
    information: Floats | None

    def state(self, symbols: Sequence[str]) -> dict[str, Any]:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        kept = {name: array.copy() for name, array in arrays.items() if array is not None}
        return {"identity": _identity(symbols), **kept}


def recall(state: object, symbols: Sequence[str]) -> Memory | None:
    """The memory in `state`, or None unless it is a sound one for these symbols."""
    if not isinstance(state, Mapping):
        return None
    size, identity = layout_of(len(symbols)).size, _identity(symbols)

    def read(name: str, *shape: int) -> Floats | None:
        try:
            array = np.array(state[name], dtype=np.float64)
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
        return array if array.shape == shape and np.isfinite(array).all() else None

    stored = read("identity", identity.size)
    if stored is None or (stored != identity).any():
        return None
    arrays: dict[str, Any] = {
        "units": read("units", 2, len(symbols)),
        "effort": read("effort", 3),
        **{name: read(name, size) for name in ("coordinates", "correction", "errors", "variances")},
    }
    if any(array is None for array in arrays.values()):
        return None
    if any((arrays[name] < 0).any() for name in ("units", "effort", "errors", "variances")):
        return None
    return Memory(**arrays, information=read("information", size, size))


def _identity(symbols: Sequence[str]) -> Any:
    digest = hashlib.sha256(json.dumps([_FORMAT, *symbols]).encode()).digest()
    return np.array(list(digest[:16]), dtype=np.int64)
