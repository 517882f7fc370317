"""The real command line and the real daemon, as separate processes."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import redirect_stdout
from io import BytesIO, TextIOWrapper
from pathlib import Path

import duckdb

from tickspill.service.cli.main import main

COMMAND = [sys.executable, "-P", "-m", "tickspill.service"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(**extra):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("TICKSPILL_")}
    return {**inherited, **extra}


def run_cli(*args, status=0, env=None, cwd=None):
    """Run a command, and check its exit status and that it printed no traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, args)],
        capture_output=True,
        text=True,
        env=environment(**(env or {})),
        cwd=cwd,
        timeout=500,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, done.stderr
    return done


def wait_for(condition, what, timeout=240):
    """Return the first true value of `condition`. The timeout is a guard, not a measurement."""
    started = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - started
        assert waited < timeout, f"gave up waiting for {what}"
        # Looking takes CPU from the daemon that is awaited, so a long wait looks less often.
        time.sleep(min(max(0.2, waited / 10), 2))
    return value


def published(data_dir, sql, parameters=()):
    """Rows from the published file, read as any client would; none before it exists."""
    path = Path(data_dir) / "estimates.duckdb"
    if not path.exists():
        return []
    with duckdb.connect(str(path), read_only=True) as connection:
        return connection.execute(sql, parameters).fetchall()


class Daemon:
    """`tickspill serve` (or `demo`) on a free port. `config` is TOML with no [http] section."""

    def __init__(self, folder, config="", *, command=("serve",), env=None, data_dir=None):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.data_dir = Path(data_dir or self.folder / "data")
        self.config_file = self.folder / "tickspill.toml"
        self.log_file = self.folder / "daemon.log"
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.process = None
        self._command, self._env = command, env or {}
        self.configure(config)

    def configure(self, config):
        self.config_file.write_text(f'{config}\n[http]\nlisten = "127.0.0.1:{self.port}"\n')

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        if self.process.poll() is None:
            try:
                self.stop()
            finally:
                self.kill()

    @property
    def locations(self):
        return ["--config", str(self.config_file), "--data-dir", str(self.data_dir)]

    def start(self, wait=True):
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(
                [*COMMAND, *self._command, *self.locations],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(**self._env),
            )
        if wait:
            self.wait_for(lambda: self.get("/healthz")[0] == 200, "/healthz")
        return self

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(timeout=60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def wait_for(self, condition, what, timeout=240):
        def checked():
            assert self.process.poll() is None, f"the daemon exited:\n{self.log()}"
            return condition()

        try:
            return wait_for(checked, what, timeout)
        except AssertionError as error:
            error.add_note(self.log()[-4000:])
            raise

    def log(self):
        return self.log_file.read_text()

    def get(self, path):
        """The status and body; status 0 while nothing listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(self.url + path, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def metric(self, name, **labels):
        """The values of the samples with this name and at least these labels."""
        from prometheus_client.parser import text_string_to_metric_families

        return [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]

    def cli(self, *args, status=0):
        return run_cli(*args, *self.locations, status=status, env=self._env)

    def output(self, *args, check=True):
        """What a command prints. It runs in this process, which saves a start-up when polling."""
        with redirect_stdout(TextIOWrapper(BytesIO(), write_through=True)) as output:
            status = main([*args, *self.locations])
            assert status == 0 or not check
            return output.buffer.getvalue().decode()

    def stored(self, sql):
        """Rows from the store, as text."""
        _, *rows = csv.reader(self.output("query", "--store", sql).splitlines())
        return rows

    def status(self):
        return json.loads(self.cli("status", "--json").stdout)

    def published(self, sql, parameters=()):
        return published(self.data_dir, sql, parameters)
