"""The daemon's threads. If one dies, the daemon exits with an error rather than limp on."""

import logging
import threading
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

Task = Callable[[threading.Event], None]

# Inside the 30 seconds that Kubernetes and our own deployment files allow.
_LONGEST_SHUTDOWN = 20.0


class Supervisor:
    def __init__(self, stop: threading.Event) -> None:
        self.failure: str | None = None
        self._stop = stop
        self._threads: list[threading.Thread] = []

    def start(self, name: str, task: Task) -> None:
        thread = threading.Thread(target=self._run, args=(name, task), name=name, daemon=True)
        self._threads.append(thread)
        thread.start()

    def watch(self, thread: threading.Thread) -> None:
        """Call this now and then for a thread that a library runs, and that only `stop` may end."""
        if not thread.is_alive() and not self._stop.is_set():
            self.failure = self.failure or f"stopped because the {thread.name} thread ended"
            self._stop.set()

    def finish(self) -> None:
        self._stop.set()
        deadline = time.monotonic() + _LONGEST_SHUTDOWN
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))
            if thread.is_alive():
                log.warning("leaving the %s thread unfinished; no stored data is lost", thread.name)

    def _run(self, name: str, task: Task) -> None:
        try:
            task(self._stop)
        except Exception as error:
            log.exception("the %s thread failed", name)
            self.failure = self.failure or f"stopped because the {name} thread failed: {error!r}"
        finally:
            self._stop.set()
