"""The cost of bars, in CPU time, beside one plain DuckDB GROUP BY over the same trades.

python -m benchmarks.bars [--symbols N] [--days N] [--trades-per-day N]
"""

import argparse
import threading
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
import psutil

from tickspill.core.trades import DAY, HOUR, MINUTE, SECOND, TRADE_SCHEMA
from tickspill.service.models.mdh.job import MdhSource
from tickspill.service.models.mdh.plugin import MdhOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.db.store import Store
from tickspill.storage.trades.writing import store_trades

START = 19_723 * DAY  # 1 January 2024
GROUPS = 20
PLAIN = (
    "CREATE TEMP TABLE plain AS SELECT symbol, date_trunc('minute', time), arg_min(price, time), "
    "arg_max(price, time), sum(size) FROM trades GROUP BY ALL"
)


def add_trades(store: Store, names: list[str], start: int, span: int, per_day: int) -> None:
    random, count = np.random.default_rng(start), max(per_day * span // DAY, 1)
    trades = pl.DataFrame(
        {
            "symbol": pl.Series(names).gather(random.integers(0, len(names), count)),
            "time": np.sort(random.integers(start, start + span, count)),
            "price": 100 + 0.01 * random.integers(0, 5, count),
            "size": random.lognormal(3, 1, count),
        }
    ).with_columns(venue=None, trade_id=None, conditions=None, flags=0, side=None)
    with store.transaction() as cursor:
        store_trades(store, cursor, trades.cast(TRADE_SCHEMA), None)


def cpu(action: Callable[..., object], *args: object) -> float:
    started = time.process_time()
    action(*args)
    return time.process_time() - started


def peak_megabytes(stop: threading.Event, samples: list[float]) -> None:
    while not stop.wait(0.05):
        samples.append(psutil.Process().memory_info().rss / 2**20)


def measure(store: Store, names: list[str], days: int, per_day: int) -> None:
    now = START + days * DAY
    for start in range(START, now, 4 * HOUR):
        add_trades(store, names, start, 4 * HOUR, per_day)
    refresh_bars(store, names[-1:])  # loads the compiled kernels
    stop, samples = threading.Event(), [0.0]
    threading.Thread(target=peak_megabytes, args=(stop, samples), daemon=True).start()
    rows = {"Build all minute bars": cpu(refresh_bars, store)}
    stop.set()
    with store.cursor() as cursor:
        rows["Plain GROUP BY"] = cpu(cursor.execute, PLAIN)
    add_trades(store, names, START + DAY // 2, SECOND, 1)
    rows["Take in one late trade"] = cpu(refresh_bars, store)
    for bar in ("5m", "1d"):
        source = MdhSource(store)
        pairs = [tuple(names[2 * i : 2 * i + 2]) for i in range(GROUPS)]
        targets = [Target("mdh", ",".join(pair), pair, MdhOptions(bar=bar)) for pair in pairs]
        costs = []
        for span in (10 * MINUTE, *[5 * SECOND] * 5):
            add_trades(store, names, now, span, per_day)
            now += span
            costs.append(cpu(source.prepare, targets, now))
        now += 5 * MINUTE - now % (5 * MINUTE)
        rows[f"Prepare {GROUPS} pairs of {bar} bars"] = costs[0]
        rows[f"The same after new trades that close no {bar} bar"] = median(costs[1:])
    print(f"{days * per_day:,} trades, {len(names)} symbols, {days} days.\n")
    print("| Step | CPU seconds | Times the GROUP BY |\n|---|--:|--:|")
    for step, seconds in rows.items():
        print(f"| {step} | {seconds:.3f} | {seconds / rows['Plain GROUP BY']:.3f} |")
    print(f"\nPeak memory of the process during the build: {max(samples):.0f} MB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--symbols", type=int, default=100)
    parser.add_argument("--days", type=int, default=10)
    parser.add_argument("--trades-per-day", type=int, default=2_000_000)
    args = parser.parse_args()
    names = [f"S{number:04}" for number in range(max(args.symbols, 2 * GROUPS))]
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        measure(store, names, args.days, args.trades_per_day)


if __name__ == "__main__":
    main()
