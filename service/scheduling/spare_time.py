"""Whether the workers have time to spare. It keeps no clock: every time is passed in."""

# Refits that nobody asked for take at most this share of the workers' time.
_BUSY_SHARE = 0.5
# Seconds. Without a limit, a long backlog would rule out early refits for as long again.
_LONGEST_REST = 60.0


class SpareTime:
    """There is time to spare once the workers have been idle for as long as they were busy.

    It goes by the clock, so fits that had to wait for a core are followed by a longer pause.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._rest_owed = 0.0
        self._at: float | None = None
        self._running = 0

    def note(self, running: int, now: float) -> None:
        """`running` targets are being read, fitted or stored, from now until the next call."""
        busy = min(self._running / self._workers, 1.0)
        elapsed = 0.0 if self._at is None else now - self._at
        owed = self._rest_owed + (busy / _BUSY_SHARE - 1) * elapsed
        self._rest_owed = min(max(owed, 0.0), _LONGEST_REST)
        self._running, self._at = running, now

    def __bool__(self) -> bool:
        return not self._rest_owed and self._running < self._workers
