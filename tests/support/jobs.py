"""Work that misbehaves. It is pickled by name, so it cannot live in a test module."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from tickspill.core.errors import FitRefusedError, UsageError
from tickspill.core.report import Report
from tickspill.service.plugins.jobs import Fitted, Job


@dataclass(frozen=True)
class ScriptedJob(Job):
    act: str
    pid_file: Path | None = None

    def inputs(self):
        return [self.act]

    def fit(self, state):
        if self.pid_file:
            self.pid_file.write_text(str(os.getpid()))
        if self.act == "hang":
            time.sleep(500)
        if self.act == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.act == "raise":
            raise ZeroDivisionError("a bug")
        if self.act == "refuse":
            raise FitRefusedError("too little")
        report = Report(self.act == "converge", 10, -1.0, state is not None, (), {})
        return Fitted(report, 0, 1, {}, str)


def count_then_refuse(items):
    yield from items
    raise UsageError("no more")
