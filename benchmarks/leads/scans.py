"""What scans find in real bars, and what they cost in CPU and memory.

.venv/bin/python -m benchmarks.leads.scans [coins] [stocks] [large] [speed] [live]
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from benchmarks.leads.data import BARS, COINS, STOCKS, Stocks
from benchmarks.leads.live import live
from tickspill.core.arrays import Floats
from tickspill.core.leads import fit_leads
from tickspill.core.leads.simulate import simulate_common_news

LARGE = 3000


def cpu_seconds(work: Callable[[], object]) -> float:
    """The least of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def compare_with_var(volumes: Floats) -> None:
    logs, dates = np.log(volumes), Stocks.read().dates[-len(volumes) :]
    design = np.column_stack([np.ones(len(logs) - 1), logs[:-1]])
    var = cpu_seconds(lambda: np.linalg.lstsq(design, logs[1:]))
    links = cpu_seconds(lambda: fit_leads(volumes).q_values)
    whole = cpu_seconds(lambda: fit_leads(volumes, times=dates, calendar="XNYS").report())
    print(
        f"{volumes.shape}: VAR(1) {var:.2f} s; links and q-values {links / var:.2f} times that; "
        f"with the calendar, the differences and the placebo {whole / var:.2f}"
    )


def speed() -> None:
    volumes = Stocks.read().volumes
    for array in (volumes[-BARS:], volumes, simulate_common_news(BARS, np.ones(LARGE), 0)):
        compare_with_var(np.ascontiguousarray(array))


def tickspill(folder: str, *words: object) -> str:
    """Run a command, and print its CPU time and its peak memory."""
    command = [sys.executable, "-m", "tickspill.service", *map(str, words), "--data-dir", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    line = " ".join(Path(str(word)).name for word in words)
    print(f"{line}: {usage.ru_utime + usage.ru_stime:.1f} s, {usage.ru_maxrss / 1024:.0f} MB")
    return output


def scan(folder: str, *flags: object) -> dict[tuple[str, str], dict[str, Any]]:
    fit = json.loads(tickspill(folder, "leads", *flags, "--json"))
    links = {(r["source"], r["receiver"]): r for r in fit["spillovers"] if r["kind"] == "lead"}
    print("   ", {row["name"]: round(row["estimate"], 3) for row in fit["statistics"]})
    print("    strongest:", ", ".join(map(" -> ".join, list(links)[:4])))
    return links


def coins() -> None:
    with TemporaryDirectory() as folder:
        tickspill(folder, "import", "bars", COINS, "--bar", "1m")
        scan(folder, "--bar", "1m", "--window", 0)


def stocks() -> None:
    with TemporaryDirectory() as folder:
        tickspill(folder, "import", "bars", STOCKS, "--calendar", "XNYS")
        scan(folder)


def large() -> None:
    """Four years of daily bars. One in a hundred is missing, so that every symbol has gaps."""
    days, random = 1010, np.random.default_rng(0)
    bars = pl.DataFrame(
        {
            "symbol": np.tile([f"S{number:04}" for number in range(LARGE)], days),
            "date": np.repeat(np.busday_offset("2020-01-06", np.arange(days)), LARGE),
            "close": 50 * np.exp(random.normal(0, 0.01, (days, LARGE)).cumsum(axis=0)).ravel(),
            "volume": 1e6 * simulate_common_news(days, np.ones(LARGE), random, lead=0.4).ravel(),
        }
    )
    with TemporaryDirectory() as folder:
        bars.filter(random.random(bars.height) > 0.01).write_parquet(f"{folder}/bars.parquet")
        tickspill(folder, "import", "bars", f"{folder}/bars.parquet")
        scan(folder)


if __name__ == "__main__":
    # A command's peak memory counts this process's too, so the studies that grow it come last.
    studies = {study.__name__: study for study in (coins, stocks, large, speed, live)}
    for name in sys.argv[1:] or studies:
        studies[name]()
