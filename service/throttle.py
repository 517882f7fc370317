"""Limits the share of time spent on work that costs the same for a little data as for a lot."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Throttle:
    """Says when repeated work may run again. Times are seconds of `time.monotonic()`.

    After each run the work rests for `ratio` times as long as the run took, up to `longest_rest`,
    and then for `fixed_rest` more.
    """

    def __init__(
        self, longest_rest: float = math.inf, *, ratio: float = 10.0, fixed_rest: float = 0.0
    ) -> None:
        self._longest_rest, self._ratio, self._fixed_rest = longest_rest, ratio, fixed_rest
        self._rested_at = -math.inf

    def is_rested(self, now: float) -> bool:
        return now >= self._rested_at

    @contextmanager
    def working(self, now: float) -> Iterator[None]:
        """Time one run. If it raises, only the fixed rest follows it."""
        self._rested_at = now + self._fixed_rest
        started = time.monotonic()
        yield
        took = time.monotonic() - started
        self._rested_at += took + min(self._ratio * took, self._longest_rest)
