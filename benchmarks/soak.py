"""The real daemon under a steady stream, with every model on: memory, lag, and estimates' age.

python -m benchmarks.soak [--minutes N] [--symbols N] [--groups N] [--rate N] [--window N]
                          [--stored N] [--bars N]

The store starts larger than DuckDB's cache, as it is after some hours of running. `--stored` is its
number of trades, and 2,000,000 makes for a quick start. `--bars` is the window of price delay
and of activity.
"""

import argparse
import multiprocessing
import re
import threading
import time
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl
import psutil

from benchmarks.live_market import Market, cpu_seconds, send_in_real_time, store_the_past
from tests.support.broker import Broker
from tests.support.service import Daemon
from tickspill.core.trades import MINUTE, SECOND
from tickspill.service.access.store_owner import GRACE

SIZES = {
    "minutes": 30,
    "symbols": 2000,
    "groups": 20,
    "rate": 5000,
    "window": 20_000,
    "stored": 40_000_000,
    "bars": 1000,
}
PARTITIONS = 4
WARM_UP = 900
PERIODS = 6
DUCKDB_BYTES = "SELECT sum(memory_usage_bytes) FROM duckdb_memory()"


AGES = "SELECT model, epoch(now()) - epoch(window_end) FROM latest_fits"
URGENT = ("price_delay", "activity")
LAST_BARS = f"SELECT model, epoch_ns(window_end) FROM latest_fits WHERE model IN {URGENT}"


class Reader(threading.Thread):
    """Opens the published file every two seconds, and notes how old each fit's newest data is."""

    def __init__(self, daemon: Daemon) -> None:
        super().__init__(daemon=True)
        self.reads = self.failures = 0
        self.stop = threading.Event()
        self.ages: dict[str, list[float]] = defaultdict(list)
        self.oldest = 0.0  # of the duration fits, at the last read
        self._daemon = daemon

    def run(self) -> None:
        while not self.stop.wait(2):
            self.reads += 1
            try:
                rows = self._daemon.published(AGES)
            except duckdb.Error:
                self.failures += 1
                continue
            for model, age in rows:
                self.ages[model].append(age)
            self.oldest = max(age for model, age in rows if model == "durations")


class Watcher(threading.Thread):
    """Notes when each new bar's urgent fits are published, and the peak of all the memory."""

    def __init__(self, daemon: Daemon, stop: threading.Event) -> None:
        super().__init__(daemon=True)
        self.published: dict[str, dict[int, int]] = defaultdict(dict)  # by the window's end
        self.peak_mb = 0.0
        self._daemon, self._finished = daemon, stop

    def run(self) -> None:
        process, seen = psutil.Process(self._daemon.process.pid), None
        path = self._daemon.data_dir / "estimates.duckdb"
        while not self._finished.wait(0.1):
            if (written := path.stat().st_mtime_ns) != seen:
                seen, now = written, time.time_ns()
                for model, end in self._daemon.published(LAST_BARS):
                    self.published[model].setdefault(end, now)
            with suppress(psutil.NoSuchProcess):
                memory = sum(map(allocated_mb, [process, *process.children()]))
                self.peak_mb = max(self.peak_mb, memory)


def print_delays(watcher: Watcher, trades: pl.DataFrame, symbols: int) -> None:
    """A bar is finished once every symbol has traded after it, or else after the grace."""
    time_ = pl.col("time").to_physical()
    firsts = trades.group_by("symbol", end=time_ // MINUTE * MINUTE).agg(time_.min())
    lasts = firsts.group_by("end").agg(pl.max("time"), pl.len()).filter(len=symbols)
    all_traded = dict(lasts.select("end", "time").rows())
    for model, seen in watcher.published.items():
        ends, times = np.array(sorted(seen.items())).T
        bars = np.arange(ends[0] + MINUTE, ends[-1] + 1, MINUTE)
        published = times[np.searchsorted(ends, bars)]  # a bar that was skipped waits for the next
        finished = [min(all_traded.get(end, end + GRACE), end + GRACE) for end in bars.tolist()]
        print(f"\n| {model} of {len(bars)} bars is published, s | Median | Worst |\n|---|--:|--:|")
        for name, since in (("After the bar finished", finished), ("After it ended", bars)):
            delays = (published - since) / SECOND
            print(f"| {name} | {np.median(delays):.1f} | {delays.max():.1f} |")
    print(f"\nThe peak of the daemon and its workers together: {watcher.peak_mb:,.0f} MB.")


def other_models(groups: int, bars: int) -> str:
    """The config of every model that the market's own leaves off."""
    ten = [f"S{n}" for n in range(min(10, 2 * groups))]
    pairs = (
        f'[[lead_lag]]\nsymbols = ["S{2 * n}", "S{2 * n + 1}"]\nwindow = "2h"\n'
        for n in range(groups)
    )
    return f"""{"".join(pairs)}
[impact]
[[leads]]
bar = "1m"
window = 120
[[price_delay]]
window = {bars}
[[activity]]
bar = "1m"
window = {bars}
[[risk]]
symbols = {ten}
bar = "1m"
[[connectedness]]
symbols = {ten}
bar = "1m"
"""


def total(metrics: str, name: str) -> float:
    return sum(map(float, re.findall(rf"(?m)^tickspill_{name}(?:{{.*}})? (\S+)$", metrics)))


def allocated_mb(process: psutil.Process) -> float:
    """Without the pages of libraries, whose eviction by the system would hide growth."""
    memory = process.memory_info()
    return (memory.rss - memory.shared) / 1e6


def sample(daemon: Daemon, reader: Reader) -> dict[str, float]:
    process, metrics = psutil.Process(daemon.process.pid), daemon.get("/metrics")[1]
    return {
        "at": time.time(),
        "trades": total(metrics, "trades_ingested_total"),
        "fits": total(metrics, "fits_total"),
        "cpu": sum(cpu_seconds(process.pid)),
        "lag": total(metrics, "consumer_lag"),
        "oldest": reader.oldest,
        "daemon": allocated_mb(process),
        "duckdb": float(daemon.stored(DUCKDB_BYTES)[0][0]) / 1e6,
        "workers": sum(map(allocated_mb, process.children())),
        "published": total(metrics, "published_size_bytes") / 1e6,
        "store": total(metrics, "store_size_bytes") / 1e6,
    }


def print_periods(samples: list[dict[str, float]]) -> None:
    print(
        "| Minutes | Trades/s | Fits/min | Cores | Worst lag | Oldest fit, s | Daemon MB ", end=""
    )
    print("| In DuckDB | Workers MB | Published MB | Store MB |\n" + "|---" * 11 + "|")
    edges = np.unique(np.linspace(0, len(samples) - 1, PERIODS + 1).round().astype(int))
    for low, high in pairwise(edges):
        first, last = samples[low], samples[high]
        per_second = {key: (last[key] - first[key]) / (last["at"] - first["at"]) for key in last}
        peaks = ("lag", "oldest", "daemon", "duckdb", "workers", "published", "store")
        cells = [
            "–".join(f"{(one['at'] - samples[0]['at']) / 60:.0f}" for one in (first, last)),
            f"{per_second['trades']:,.0f}",
            f"{60 * per_second['fits']:.0f}",
            f"{per_second['cpu']:.2f}",
            *(f"{max(one[key] for one in samples[low : high + 1]):,.0f}" for key in peaks),
        ]
        print("| " + " | ".join(cells) + " |")


def has_caught_up(daemon: Daemon, targets: int) -> bool:
    time.sleep(5)
    ages = daemon.published(AGES)
    return len(ages) == targets and np.median([age for _, age in ages]) < 120


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in SIZES.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    past = args.stored / args.rate
    future = 60 * args.minutes + WARM_UP
    market = Market(args.symbols, args.groups, args.rate, past, future, args.bars)
    context = multiprocessing.get_context("spawn")

    with TemporaryDirectory() as folder, Broker(Path(folder, "broker")) as broker:
        broker.create_topic("trades", PARTITIONS)
        config = market.config(broker.address, "soak", args.window)
        config += other_models(args.groups, args.bars)
        daemon = Daemon(folder, config)
        live, stop = store_the_past(daemon.data_dir, market), context.Event()
        sending = (broker.address, live, PARTITIONS, stop)
        context.Process(target=send_in_real_time, args=sending, daemon=True).start()
        with daemon:
            targets = 2 * args.symbols + 2 * args.groups + 5
            daemon.wait_for(lambda: has_caught_up(daemon, targets), "first fits", WARM_UP)
            reader = Reader(daemon)
            samples = [sample(daemon, reader)]
            watcher = Watcher(daemon, reader.stop)
            reader.start()
            watcher.start()
            while samples[-1]["at"] < samples[0]["at"] + 60 * args.minutes:
                time.sleep(15)
                samples.append(sample(daemon, reader))
            reader.stop.set()
            reader.join()
            watcher.join()
            stop.set()
            attempts = re.findall(r"(?m)^tickspill_fits_total.*", daemon.get("/metrics")[1])

    print_periods(samples)
    print("\n| Age of the newest data, s | Median | 99th percentile |\n|---|--:|--:|")
    for model, ages in sorted(reader.ages.items()):
        print("| {} | {:.0f} | {:.0f} |".format(model, *np.percentile(ages, [50, 99])))
    print_delays(watcher, live, args.symbols)
    print(f"\nReads of the published file: {reader.reads:,}, of which {reader.failures} failed.")
    print(*attempts, sep="\n")


if __name__ == "__main__":
    main()
