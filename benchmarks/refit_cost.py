"""The CPU time of a worker's warm refit of durations and of risk, beside an earlier release's.

    python -m benchmarks.refit_cost PYTHON

PYTHON is an interpreter that has that release. The two take turns, so both meet the same machine.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

ROUNDS = 31


def refits(folder: Path, data: Path) -> dict[str, Callable[[], object]]:
    """Uses only what release 0.2.0 has too."""
    from tickspill.core import fit_durations
    from tickspill.service.access.store_owner import StoreOwner
    from tickspill.service.cli.main import main
    from tickspill.service.config.sections import full_config
    from tickspill.service.plugins.loader import models
    from tickspill.storage.db.store import Store

    for kind, path in (("trades", "ticks/lean/spy"), ("bars", "daily/daily_bars.csv")):
        main(["--data-dir", str(folder), "import", kind, str(data / path), "--calendar", "XNYS"])
    sections = {"durations": {"symbols": ["SPY"], "window": 0}}
    sections |= {"risk": [{"symbols": ["KO", "PEP", "IBM", "XOM", "JPM"]}]}
    config = full_config().model_validate(sections)
    with Store(folder) as store:
        ticks, risk = (
            StoreOwner(store, config).prepare(planned.target)
            for name in sections
            for planned in models()[name].plan(config.section(name), ["SPY"])
        )

    def cut(first: int):
        records = ticks.window.records[first:][:100_000]
        return replace(ticks, window=replace(ticks.window, records=records))

    before, after = cut(50_000), cut(51_000)
    (_, *old, restarts), (_, *new, later) = before.window.series(), after.window.series()
    earlier = fit_durations(*old, restarts=restarts)
    return {
        "durations, the worker's job": partial(after.run, before.run(None).state),
        "durations, fit_durations alone": partial(
            fit_durations, *new, restarts=later, warm_start=earlier
        ),
        "risk of five stocks, the worker's job": partial(risk.run, risk.run(None).state),
    }


def serve(data: Path) -> None:
    """Answer each line of input with the time of every refit."""
    with TemporaryDirectory() as folder:
        answers, sys.stdout = sys.stdout, sys.stderr
        calls = refits(Path(folder), data)
        print(*calls, sep=";", file=answers, flush=True)
        for _ in sys.stdin:
            seconds = []
            for call in calls.values():
                start = time.process_time()
                call()
                seconds.append(time.process_time() - start)
            print(*seconds, file=answers, flush=True)


def main() -> None:
    from tests.support.shared import SHARED

    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    options["env"] = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    servers = [
        subprocess.Popen([python, "-P", __file__, "--serve", SHARED / "data"], **options)
        for python in (sys.executable, sys.argv[1])
    ]
    names, _ = (server.stdout.readline().strip().split(";") for server in servers)
    rounds = []
    for _ in range(ROUNDS):
        for server in servers:
            server.stdin.write("\n")
            rounds.append([*map(float, server.stdout.readline().split())])
    print("| Warm refit | Now | Then | Ratio |\n|---|--:|--:|--:|")
    for name, seconds in zip(names, zip(*rounds, strict=True), strict=True):
        now, then = median(seconds[::2]), median(seconds[1::2])
        print(f"| {name} | {1e3 * now:.1f} ms | {1e3 * then:.1f} ms | {now / then:.2f} |")
    for server in servers:
        server.communicate()


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(Path(sys.argv[2]))
    else:
        main()
