"""A worker process: it fits what it is sent, and ends when the daemon does."""

import os
import sys
import threading
import time
import traceback
from multiprocessing.connection import Connection

# Fits may wait; ingestion should not.
_NICENESS = 5


def main(channel: int, lifeline: int) -> None:
    threading.Thread(target=_exit_with_daemon, args=(lifeline,), daemon=True).start()
    os.nice(_NICENESS)
    with Connection(channel) as connection:
        sys.path[:] = connection.recv()
        while True:
            attempt, job, state = connection.recv()
            started = time.perf_counter()
            try:
                connection.send((attempt.run(job, state)[0], None))
            except Exception as error:  # noqa: BLE001 - one bad fit must stop no other
                record = attempt.ended_by(error, time.perf_counter() - started)
                connection.send((record, traceback.format_exc()))


def _exit_with_daemon(lifeline: int) -> None:
    """Nothing is ever written to this pipe: the read returns when the daemon is gone."""
    os.read(lifeline, 1)
    os._exit(0)


if __name__ == "__main__":
    try:
        main(int(sys.argv[1]), int(sys.argv[2]))
    except (EOFError, ConnectionError):
        sys.exit(0)
