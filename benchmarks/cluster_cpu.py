"""The CPU of two daemons in a cluster, against one plain daemon that reads the same stream.

    python -m benchmarks.cluster_cpu full|light [--symbols N] [--groups N] [--rate N] [--minutes N]

`full` sends the stream faster than it can be read, and counts until all of it is in the published
fits. `light` sends it in real time. All three daemons run at once, so they meet the same contention
for the machine. Counting starts when every target has been fitted once.
"""

import argparse
import multiprocessing
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.live_market import Market, cpu_seconds, messages_of, send_in_real_time
from benchmarks.soak import total
from tests.support.broker import Broker
from tests.support.service import Daemon
from tickspill.core.trades import MINUTE, SECOND

PARTITIONS = 4
WINDOW = 10_000
WARM_UP = 600
SAME_STREAM = 0.02  # the counts are taken a commit or so apart
SIZES = {
    "full": {"symbols": 40, "groups": 20, "rate": 10_000, "minutes": 15},
    "light": {"symbols": 100, "groups": 20, "rate": 10_000, "minutes": 3},
}

Daemons = dict[str, Daemon]


def counts(daemons: Daemons) -> np.ndarray:
    rows = []
    for daemon in daemons.values():
        metrics = daemon.get("/metrics")[1]
        work = [total(metrics, name) for name in ("trades_ingested_total", "fits_total")]
        rows.append([*work, *cpu_seconds(daemon.process.pid)])
    return np.array(rows)


def await_fits(daemons: Daemons, market: Market, through: int) -> None:
    """Until every daemon publishes fits that reach that time, but for the last few bars."""
    sql = (
        "SELECT count(*) FROM latest_fits "
        f"WHERE epoch_ns(window_end) > ? - if(model = 'mdh', {4 * MINUTE}, {10 * SECOND})"
    )
    deadline = time.monotonic() + WARM_UP
    for daemon in daemons.values():
        while daemon.published(sql, [through]) != [(market.symbols + market.groups,)]:
            if time.monotonic() > deadline or daemon.process.poll() is not None:
                raise SystemExit(f"the fits never came:\n{daemon.log()[-2000:]}")
            time.sleep(1)


def at_full_load(broker: Broker, daemons: Daemons, market: Market) -> np.ndarray:
    end = time.time_ns()
    zero = end - int(market.future * SECOND)
    trades = pl.concat(market.trades(zero)).sort("time")
    split = trades["time"].to_physical().search_sorted(zero)
    past, rest = (
        [message for some in part.iter_slices(20_000) for message in messages_of(some, arrays=True)]
        for part in (trades[:split], trades[split:])
    )

    def send(messages: list[tuple[int, bytes]]) -> None:
        for partition in range(PARTITIONS):
            own = (value for symbol, value in messages if symbol % PARTITIONS == partition)
            broker.send("trades", own, partition, compression_type="zstd")

    send(past)
    await_fits(daemons, market, zero)
    before = counts(daemons)
    send(rest)
    await_fits(daemons, market, end)
    return counts(daemons) - before


def at_light_load(broker: Broker, daemons: Daemons, market: Market) -> np.ndarray:
    context, zero = multiprocessing.get_context("spawn"), time.time_ns()
    stop = context.Event()
    sending = (broker.address, pl.concat(market.trades(zero)), PARTITIONS, stop)
    context.Process(target=send_in_real_time, args=sending, daemon=True).start()
    await_fits(daemons, market, zero + MINUTE)
    time.sleep(60)  # the start's backlog ends in a last burst of fits, at a different time in each
    before = counts(daemons)
    time.sleep(market.future - WARM_UP)
    used = counts(daemons) - before
    stop.set()
    return used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("load", choices=SIZES)
    for name in SIZES["full"]:
        parser.add_argument(f"--{name}", type=int)
    args = parser.parse_args()
    sizes = (getattr(args, key) or size for key, size in SIZES[args.load].items())
    symbols, groups, rate, minutes = sizes
    future = 60 * minutes + (WARM_UP if args.load == "light" else 0)
    market = Market(symbols, groups, rate, WINDOW * symbols / rate, future)

    with ExitStack() as running:
        folder = Path(running.enter_context(TemporaryDirectory()))
        broker = running.enter_context(Broker(folder / "broker"))
        broker.create_topic("trades", PARTITIONS)
        clustered = market.config(broker.address, "two", WINDOW) + "[cluster]\nenabled = true"
        daemons = {
            "One daemon": Daemon(folder / "one", market.config(broker.address, "one", WINDOW)),
            "First of two": Daemon(folder / "first", clustered),
            "Second of two": Daemon(folder / "second", clustered),
        }
        for daemon in daemons.values():
            running.enter_context(daemon)
        used = (at_full_load if args.load == "full" else at_light_load)(broker, daemons, market)

    print("| | Trades | Fits | Daemon CPU s | Workers CPU s |\n|---|--:|--:|--:|--:|")
    for name, (trades, fits, own, workers) in zip(daemons, used, strict=True):
        print(f"| {name} | {trades:,.0f} | {fits:,.0f} | {own:.1f} | {workers:.1f} |")
    if abs(used[1:, 0].sum() / used[0, 0] - 1) > SAME_STREAM:
        raise SystemExit("No ratio: one side was behind, so they read different trades.")
    print(f"\nTwo daemons use {used[1:, 2:].sum() / used[0, 2:].sum():.2f} times the CPU of one.")


if __name__ == "__main__":
    main()
