"""Reading under a broker's consumer quota.

A broker counts the bytes that it has sent a client in a window of about ten seconds. If an answer
would take the count over the quota, the broker sends an empty one, with a time to wait (KIP-219).
So a fetch that asks for about the window's whole allowance is refused for ever, and we must ask
for less.
"""

import time
from collections import deque

_LARGEST_FETCH, _SMALLEST_FETCH = 8 * 2**20, 2**10
_SHRINK, _GROW = 4, 1.25
# The batch that is cut off at a fetch's end counts against the quota, and is of no use.
_FEWEST_BATCHES = 10
_REPORT_FOR = 30.0
_USUAL_WINDOW = 11.2  # seconds after which a broker with Kafka's defaults has forgotten an answer


class ThrottledError(Exception):
    """The broker sent nothing, because of a quota."""


class Quota:
    """What we have learnt of one broker's quota."""

    def __init__(self) -> None:
        self.wait_until = float("-inf")  # by the monotonic clock
        self._limit = float(_LARGEST_FETCH)
        self._batch_bytes = 0
        self._expiries: deque[float] = deque(maxlen=16)  # of the latest answers

    @property
    def is_throttling(self) -> bool:
        """Whether the broker has lately made us wait."""
        return time.monotonic() < self.wait_until + _REPORT_FOR

    @property
    def fetch_bytes(self) -> int:
        """How much to ask for. A broker answers a request for one byte with one whole batch."""
        if self._limit < _LARGEST_FETCH and self._limit < _FEWEST_BATCHES * self._batch_bytes:
            return 1
        return int(self._limit)

    def throttled(self, seconds: float) -> None:
        self.wait_until = time.monotonic() + seconds
        # Asking just before the window has room would cost another wait of the same length.
        soon = (at for at in self._expiries if 0 < at - self.wait_until < seconds)
        self.wait_until = next(soon, self.wait_until)
        self._limit = max(self._limit / _SHRINK, _SMALLEST_FETCH)

    def served(self, batch_bytes: int) -> None:
        """Note an answer, and the size of a batch in it. That is 0 if it had none."""
        if batch_bytes:
            self._batch_bytes = batch_bytes
            self._expiries.append(time.monotonic() + _USUAL_WINDOW)
            self._limit = min(self._limit * _GROW, _LARGEST_FETCH)
