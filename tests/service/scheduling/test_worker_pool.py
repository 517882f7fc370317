import queue
import subprocess
import sys
import threading

import psutil
import pytest

from tests.support.jobs import ScriptedJob
from tests.support.service import wait_for
from tests.support.shared import ROOT
from tickspill.service.models.durations.plugin import DurationOptions
from tickspill.service.plugins.attempt import Attempt
from tickspill.service.plugins.jobs import Target
from tickspill.service.scheduling.worker_pool import FitRequest, WorkerPool

ATTEMPT = Attempt(Target("durations", "A", ("A",), DurationOptions()), 1, "here")


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def running():
    records, stop = queue.Queue(), threading.Event()
    pool = WorkerPool(1, lambda _, record: records.put(record))
    thread = threading.Thread(target=pool.serve, args=(stop,))
    thread.start()

    def attempt(job, time_limit=200):
        pool.submit(FitRequest(ATTEMPT, job, None, time_limit))
        return records.get(timeout=300)

    yield pool, attempt
    stop.set()
    thread.join()


def test_each_way_of_failing_is_recorded_and_the_next_fit_runs(running, tmp_path):
    pool, attempt = running
    for act, status, reason in (
        ("raise", "failed", "ZeroDivisionError: a bug"),
        ("refuse", "refused", "too little"),
        ("diverge", "not_converged", "did not converge"),
        ("crash", "failed", "ended by signal 9"),
    ):
        record = attempt(ScriptedJob(act))
        assert (record.status, record.state) == (status, None)
        assert reason in record.reason
    assert attempt(ScriptedJob("converge", tmp_path / "pid")).status == "ok"

    assert attempt(ScriptedJob("hang"), time_limit=0.5).status == "timed_out"
    assert gone(int((tmp_path / "pid").read_text()))
    assert attempt(ScriptedJob("converge")).status == "ok"
    assert pool.restarts == 2


def test_a_busy_worker_ends_when_its_daemon_is_killed(tmp_path):
    pid_file = tmp_path / "pid"
    script = f"""
import pathlib, threading
from tests.support.jobs import ScriptedJob
from tests.service.scheduling.test_worker_pool import ATTEMPT, FitRequest, WorkerPool
pool = WorkerPool(1, print)
pool.submit(FitRequest(ATTEMPT, ScriptedJob("hang", pathlib.Path({str(pid_file)!r})), None, 500))
pool.serve(threading.Event())
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as daemon:
        try:
            pid = int(wait_for(lambda: pid_file.exists() and pid_file.read_text(), "the worker"))
            assert not gone(pid)
        finally:
            daemon.kill()
    wait_for(lambda: gone(pid), "the worker to end", timeout=60)
