"""The pool of worker processes: time limits, and a new worker for each one that is lost."""

import logging
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from multiprocessing.connection import Connection

from tickspill.core.report import WarmState
from tickspill.service.plugins.attempt import Attempt
from tickspill.service.plugins.jobs import Job, Target
from tickspill.storage.fits.record import FitRecord

log = logging.getLogger(__name__)

_POLL, _IDLE_POLL = 0.1, 0.5
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
# Or glibc hands a fit's arrays back to the system, and the next fit faults their pages in again.
_KEEP_PAGES = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}


@dataclass(frozen=True)
class FitRequest:
    attempt: Attempt
    job: Job
    state: WarmState | None
    time_limit: float


class _Worker:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        lifeline, self._lifeline = os.pipe()
        descriptors = (theirs.fileno(), lifeline)
        try:
            self.process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "tickspill.service.scheduling.worker",
                    *map(str, descriptors),
                ],
                stdin=subprocess.DEVNULL,
                pass_fds=descriptors,
                env={**_KEEP_PAGES, **os.environ, **_ONE_THREAD},
                process_group=0,  # Ctrl-C is for the daemon, which then stops its workers
            )
        except OSError:
            ours.close()
            os.close(self._lifeline)
            raise
        finally:
            theirs.close()
            os.close(lifeline)
        self.connection = Connection(ours.detach())
        self.connection.send(sys.path)

    def end(self) -> int:
        self.process.kill()
        self.connection.close()
        os.close(self._lifeline)
        return self.process.wait()


class WorkerPool:
    """Run `serve` on one thread for each worker. A worker starts when it is first needed."""

    def __init__(self, size: int, done: Callable[[Target, FitRecord], None]) -> None:
        self.size = size
        self.busy = 0
        self.restarts = 0
        self._done = done
        # Python 3.11's SimpleQueue can wait for ever when a rival takes the item at the deadline.
        self._tasks: queue.PriorityQueue[tuple[bool, int, FitRequest]] = queue.PriorityQueue()
        self._numbers = count()
        self._counts = threading.Lock()

    @property
    def waiting(self) -> int:
        return self._tasks.qsize()

    def submit(self, task: FitRequest, urgent: bool = False) -> None:
        """An urgent task goes to the next worker that is free. The others take turns."""
        self._tasks.put((not urgent, next(self._numbers), task))

    def serve(self, stop: threading.Event) -> None:
        worker = None
        try:
            while not stop.is_set():
                with suppress(queue.Empty):
                    *_, task = self._tasks.get(timeout=_IDLE_POLL)
                    self._count(busy=1)
                    worker, record = self._run(worker, task, stop)
                    self._count(busy=-1)
                    if record is not None:
                        self._done(task.attempt.target, record)
        finally:
            if worker is not None:
                worker.end()

    def _run(
        self, worker: _Worker | None, task: FitRequest, stop: threading.Event
    ) -> tuple[_Worker | None, FitRecord | None]:
        """Return the worker if it is still good, and the record unless the daemon is stopping."""
        if worker is not None and worker.process.poll() is not None:
            log.warning("an idle worker %s; starting another", self._replace(worker))
            worker = None
        started = time.monotonic()
        try:
            worker = worker or _Worker()
            worker.connection.send((task.attempt, task.job, task.state))
            while not worker.connection.poll(_POLL):
                if stop.is_set():
                    return worker, None
                if (seconds := time.monotonic() - started) > task.time_limit:
                    self._replace(worker)
                    reason = f"stopped at scheduler.time_limit, {task.time_limit:g} s"
                    return None, task.attempt.unsuccessful("timed_out", reason, seconds)
            record, trace = worker.connection.recv()
        except (EOFError, OSError) as error:
            cause = self._replace(worker) if worker else f"could not start: {error}"
            # A supervisor may signal the workers together with the daemon.
            if stop.wait(_POLL):
                return None, None
            seconds = time.monotonic() - started
            return None, task.attempt.unsuccessful("failed", f"the worker {cause}", seconds)
        if trace:
            log.error("a fit of %s raised an error: %s", task.attempt.target.name, trace)
        return worker, record

    def _replace(self, worker: _Worker) -> str:
        self._count(restarts=1)
        status = worker.end()
        if status < 0:
            return f"was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"exited with status {status}"

    def _count(self, busy: int = 0, restarts: int = 0) -> None:
        with self._counts:
            self.busy += busy
            self.restarts += restarts
