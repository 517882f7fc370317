"""What a daemon costs its machine under a light load, with every model on and no pace set.

python -m benchmarks.events.light [--minutes N]

Five symbols trade 2.5 times a second in all. Windows and the published history are full.
"""

import argparse
import multiprocessing
import time
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.freshness import fill_history
from benchmarks.live_market import Market, cpu_seconds, send_in_real_time, store_the_past
from tests.support.broker import Broker
from tests.support.service import Daemon
from tickspill.core.trades import SECOND
from tickspill.service.plugins.loader import models

SYMBOLS, RATE, WINDOW, WARM_UP = 5, 2.5, 100_000, 900
FOUR = ["S0", "S1", "S2", "S3"]
OTHER_MODELS = f"""
[impact]
[[lead_lag]]
symbols = ["S0", "S1"]
[[leads]]
bar = "1m"
[[activity]]
bar = "1m"
[[price_delay]]
[[risk]]
symbols = {FOUR}
bar = "1m"
[[connectedness]]
symbols = {FOUR}
bar = "1m"
"""
LATEST = "SELECT model, symbols, epoch(window_end) FROM latest_fits"


def written_bytes(pid: int) -> int:
    daemon = psutil.Process(pid)
    return sum(one.io_counters().write_bytes for one in (daemon, *daemon.children()))


def delays(daemon: Daemon, times: dict[str, np.ndarray]) -> dict[str, float]:
    """For each model, how long ago the first trade came, or bar closed, that some fit lacks."""
    worst, rows, now = defaultdict(float), daemon.published(LATEST), time.time()
    for model, symbols, end in rows:
        lacking = end + 60
        if models()[model].reads_trades:
            lacking = min(times[s][np.searchsorted(times[s], end + 1e-6)] for s in symbols)
        worst[model] = max(worst[model], now - lacking)
    return worst


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=3)
    seconds = 60 * parser.parse_args().minutes
    market = Market(SYMBOLS, 1, RATE, 1.2 * WINDOW * SYMBOLS / RATE, seconds + 2 * WARM_UP)
    context = multiprocessing.get_context("spawn")

    with TemporaryDirectory() as folder, Broker(Path(folder, "broker")) as broker:
        broker.create_topic("trades", 1)
        daemon = Daemon(folder, market.config(broker.address, "light", WINDOW) + OTHER_MODELS)
        live, stop = store_the_past(daemon.data_dir, market), context.Event()
        times = {
            symbol: own["time"].to_physical().to_numpy() / SECOND
            for (symbol,), own in live.group_by("symbol")
        }
        fill_history(daemon)
        sending = (broker.address, live, 1, stop)
        context.Process(target=send_in_real_time, args=sending, daemon=True).start()
        with daemon:
            # The first fits are published whatever the budget, so wait for a round after them.
            for _ in range(2):
                old = f"FROM latest_fits WHERE fit_id < {time.time() * 1e6}"
                daemon.wait_for(lambda: time.sleep(2) or daemon.published("FROM fits LIMIT 1"), "")
                daemon.wait_for(lambda q=old: time.sleep(2) or not daemon.published(q), "", WARM_UP)
            pid, path = daemon.process.pid, daemon.data_dir / "estimates.duckdb"
            before, fits = np.array([*cpu_seconds(pid), written_bytes(pid)]), fit_count(daemon)
            until, worst, files = time.time() + seconds, defaultdict(float), set()
            while time.time() < until:
                files.add(path.stat().st_mtime_ns)
                for model, delay in delays(daemon, times).items():
                    worst[model] = max(worst[model], delay)
                time.sleep(1)
            own, workers, written = ([*cpu_seconds(pid), written_bytes(pid)] - before) / seconds
            fits, megabytes = fit_count(daemon) - fits, path.stat().st_size / 1e6
            stop.set()

    print(f"Written: {written * 60 / 1e6:.1f} MB a minute.")
    print(f"In all, {fits:.0f} fits and {len(files) - 1} files of {megabytes:.1f} MB.")
    print(f"Cores: {own + workers:.3f}, of which the workers used {workers:.3f}.")
    print("Most seconds behind:", ", ".join(f"{name} {worst[name]:.0f}" for name in sorted(worst)))


def fit_count(daemon: Daemon) -> float:
    return sum(daemon.metric("tickspill_fits_total"))


if __name__ == "__main__":
    main()
