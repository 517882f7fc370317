"""The CPU of two daemons in a cluster, against one plain daemon that reads the same live stream.

    python -m benchmarks.cluster_cpu [--minutes N] [--symbols N] [--groups N] [--rate N]

All three run at once, so they meet the same stream and the same contention for the machine.
Counting starts when every window is full and every target has been fitted.
"""

import argparse
import multiprocessing
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.live_market import Market, cpu_seconds, send_in_real_time
from benchmarks.soak import total
from tests.support.broker import Broker
from tests.support.service import Daemon

PARTITIONS = 4
WARM_UP = 200


def counts(daemon: Daemon) -> np.ndarray:
    metrics = daemon.get("/metrics")[1]
    work = [total(metrics, name) for name in ("trades_ingested_total", "fits_total")]
    return np.array([*work, *cpu_seconds(daemon.process.pid)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    defaults = {"minutes": 2, "symbols": 100, "groups": 20, "rate": 40_000, "window": 10_000}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    past = args.window * args.symbols / args.rate
    market = Market(args.symbols, args.groups, args.rate, past, 60 * args.minutes + WARM_UP)
    context = multiprocessing.get_context("spawn")

    with ExitStack() as running:
        folder = Path(running.enter_context(TemporaryDirectory()))
        broker = running.enter_context(Broker(folder / "broker"))
        broker.create_topic("trades", PARTITIONS)
        clustered = market.config(broker.address, "two", args.window) + "[cluster]\nenabled = true"
        daemons = {
            "One daemon": Daemon(folder / "one", market.config(broker.address, "one", args.window)),
            "First of two": Daemon(folder / "first", clustered),
            "Second of two": Daemon(folder / "second", clustered),
        }
        for daemon in daemons.values():
            running.enter_context(daemon)
        stop = context.Event()
        sending = (broker.address, pl.concat(market.trades(time.time_ns())), PARTITIONS, stop, True)
        context.Process(target=send_in_real_time, args=sending, daemon=True).start()
        running.callback(stop.set)

        fresh = (
            "SELECT count(*) FROM latest_fits "
            "WHERE window_end > now() AT TIME ZONE 'UTC' - INTERVAL 130 SECOND"
        )
        for daemon in daemons.values():
            daemon.wait_for(
                lambda daemon=daemon: (
                    not time.sleep(2)
                    and daemon.published(fresh) == [(args.symbols + args.groups,)]
                    and sum(daemon.metric("tickspill_consumer_lag")) < 50 * args.symbols
                ),
                "first fits",
                WARM_UP,
            )
        print("Counting.", flush=True)
        before = np.array([counts(daemon) for daemon in daemons.values()])
        time.sleep(60 * args.minutes)
        used = np.array([counts(daemon) for daemon in daemons.values()]) - before

    print("| | Trades | Fits | Daemon CPU s | Workers CPU s |\n|---|---|---|---|---|")
    for name, (trades, fits, own, workers) in zip(daemons, used, strict=True):
        print(f"| {name} | {trades:,.0f} | {fits:,.0f} | {own:.1f} | {workers:.1f} |")
    print(f"\nTwo daemons use {used[1:, 2:].sum() / used[0, 2:].sum():.2f} times the CPU of one.")


if __name__ == "__main__":
    main()
