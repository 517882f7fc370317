"""The whole market: price delay's error rates, and what reading and fitting it costs.

    python -m benchmarks.market rates history stray live
    python -m benchmarks.market series stocks --peer PYTHON

PYTHON is the interpreter of another release, which does the same work in the same run. Times are
CPU seconds.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.live_market import Market, store_the_past
from tests.support import null_markets
from tests.support.bars import add, trades_at
from tests.support.price_delay import covers, finds_any, null_returns
from tests.support.shared import shared
from tickspill.core.trades import MINUTE, SECOND
from tickspill.service.access.store_owner import GRACE
from tickspill.service.models.price_delay.job import PriceDelaySource
from tickspill.service.models.price_delay.plugin import PriceDelayOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.db.store import Store

DRAWS, ROUNDS = 400, 3
# Both releases run these. The first call of each loads the modules and the calendar.
PREPARE = """
import sys, time
from pathlib import Path
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.reading import read_config
from tickspill.service.plugins.loader import models
from tickspill.service.research.workspace import plan_targets
from tickspill.storage.db.store import Store
for symbols in (["S0000", "S0001", "S0002"], []):
    with Store(Path(sys.argv[1])) as store:
        owner = StoreOwner(store, read_config(None))
        [target] = plan_targets(models()["leads"], symbols, {}, {})
        start = time.process_time()
        owner.prepare(target)
        seconds = time.process_time() - start
print([seconds])
"""
FIT = """
import sys, time, tickspill
times = [0.0]
for _ in range(2):
    tickspill.fit("leads", sys.argv[1], calendar="XNYS")
    times.append(time.process_time())
print([times[1], times[2] - times[1]])
"""


def run(python: str, *words: object) -> tuple[str, float, float]:
    """A process's output, CPU seconds and peak megabytes."""
    command = [python, "-P", *map(str, words)]
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def tickspill(
    folder: object, *words: object, python: str = sys.executable
) -> tuple[str, float, float]:
    return run(python, "-m", "tickspill.service", *words, "--data-dir", folder)


def side_by_side(labels: list[str], code: str, ours: object, peer: str, theirs: object) -> None:
    """The least of a few runs of each, taken in turns."""
    sides = (sys.executable, ours), (peer, theirs)
    times = [
        [json.loads(run(python, "-c", code, path)[0]) for python, path in sides]
        for _ in range(ROUNDS)
    ]
    for label, (new, old) in zip(labels, np.min(times, axis=0).T, strict=True):
        print(f"{label}: {new:.2f} s, and the peer {old:.2f} s: {old / new:.1f} times as fast")


def series(args: argparse.Namespace) -> None:
    """Four years of 3,000 symbols. One bar in a hundred is missing, so every symbol has gaps."""
    count, days, random = 3000, 1010, np.random.default_rng(0)
    bars = pl.DataFrame(
        {
            "symbol": np.repeat([f"S{number:04}" for number in range(count)], days),
            "date": np.tile(np.busday_offset("2020-01-06", np.arange(days)), count),
            "close": 50 * np.exp(random.normal(0, 0.01, (count, days)).cumsum(axis=1)).ravel(),
            "volume": random.lognormal(13, 0.4, count * days),
        }
    )
    with TemporaryDirectory() as name:
        file, theirs, ours = (Path(name, part) for part in ("bars.parquet", "theirs", "ours"))
        bars.filter(random.random(bars.height) > 0.01).write_parquet(file)
        tickspill(theirs, "import", "bars", file, python=args.peer)
        shutil.copytree(theirs, ours)
        side_by_side(["3,000 symbols' series, from the store"], PREPARE, ours, args.peer, theirs)


def stocks(args: argparse.Namespace) -> None:
    file = shared("data/daily/sp500_2011_2021.parquet")
    labels = ["leads of 504 stocks, with Python's start and imports", "a second call"]
    side_by_side(labels, FIT, file, args.peer, file)


def history(args: argparse.Namespace) -> None:
    with TemporaryDirectory() as folder:
        tickspill(
            folder, "import", "bars", shared("data/minute/binance_2021.parquet"), "--bar", "1m"
        )
        for window in (10_000, 1440, 0):
            words = "history", "--model", "price-delay", "--every", "1d", "--window", window
            output, seconds, _ = tickspill(folder, *words)
            print(f"window {window}: {output.strip()}, in {seconds:.1f} s")


def stray(args: argparse.Namespace) -> None:
    """Twenty symbols' last four days, without and with one trade of 1980."""
    with TemporaryDirectory() as name:
        clean, dirty = Path(name, "clean"), Path(name, "dirty")
        store_the_past(clean, Market(20, 10, 20, 3600, 0))
        shutil.copytree(clean, dirty)
        with Store(dirty) as store:
            add(store, trades_at("S0", ["1980-01-02T16:00"]), calendar=None)
        for words in (
            "fit price-delay",
            "fit leads --bar 1m",
            "fit mdh S0 S1 --bar 1m --window 0 --cold",
        ):
            runs = [
                [tickspill(folder, *words.split()) for folder in (clean, dirty)]
                for _ in range(ROUNDS + 1)
            ]
            costs = np.min([[one[1:] for one in pair] for pair in runs[1:]], axis=0)
            named = "1980-01-02 16:00" in runs[-1][1][0]
            print(
                "{}: time {:.2f} and memory {:.2f} of the clean store's; named: {}".format(
                    words, *costs[1] / costs[0], named
                )
            )


@contextmanager
def timed(times: list[float]) -> Iterator[None]:
    start = time.process_time()
    yield
    times.append(time.process_time() - start)


def live(args: argparse.Namespace) -> None:
    """What each new minute costs without a daemon: 2,000 symbols, and 5,000 trades a second."""
    target = Target("price_delay", "all-1m", (), PriceDelayOptions(window=1000))
    steps: dict[str, list[float]] = {"before the bar finishes": [], "after": [], "the fit": []}
    with TemporaryDirectory() as folder:
        # The trades lie in the past, since bars ahead of the clock would be left out.
        market = Market(2000, 0, 5000, 400, 200, minutes=1000)
        now = (time.time_ns() // MINUTE - 10) * MINUTE + 30 * SECOND
        coming = store_the_past(Path(folder), market, now)
        with Store(Path(folder)) as store:
            source = PriceDelaySource(store)
            source.prepare([target], now - GRACE)
            for minute in range(now + 30 * SECOND, now + 3 * MINUTE, MINUTE):
                for step, end in zip(steps, (minute + 2 * SECOND, minute + GRACE), strict=False):
                    due = pl.col("time").to_physical().is_between(now, end, "left")
                    add(store, coming.filter(due), calendar=None)
                    with timed(steps[step]):
                        [job] = source.prepare([target], (now := end) - GRACE)
                with timed(steps["the fit"]):
                    assert job.run(None).window_end == minute
    for step, seconds in steps.items():
        print(f"{step}: {np.median(seconds):.2f} s")


def rates(args: argparse.Namespace) -> None:
    random, returns = np.random.default_rng(0), null_markets.coins().returns
    real = np.sqrt(np.nanmean(returns[~np.isnan(returns).all(axis=1)] ** 2, axis=1))
    print(
        "| Planted | Symbols | Bars | Volatility | Withheld | Covered |\n|--:|--:|--:|---|--:|--:|"
    )
    for planted, size, bars in ((5, 20, 10_000), (5, 5, 1000), (-20, 10, 2000), (1, 2, 250)):
        for name, scales in (("constant", 1.0), ("the coins'", real[:bars])):
            draws = [covers(planted, size, bars, random, scales) for _ in range(DRAWS)]
            given = [covered for covered in draws if covered is not None]
            shares = f"{1 - len(given) / DRAWS:.1%} | {np.mean(given):.1%}"
            print(f"| {planted} s | {size} | {bars:,} | {name} | {shares} |", flush=True)
    sizes = (13, 40_000), (5, 10_000), (20, 1440)
    print("\n| Null |", " | ".join(f"{k} symbols, {bars:,} bars" for k, bars in sizes), "|")
    for null in ("factor", "sector", "same clock", "no time order"):
        shares = [
            np.mean([finds_any(null_returns(null, *size, random)) for _ in range(DRAWS)])
            for size in sizes
        ]
        print(f"| {null} |", " | ".join(f"{share:.1%}" for share in shares), "|", flush=True)


def main() -> None:
    studies = {study.__name__: study for study in (stray, history, series, stocks, live, rates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--peer", default=sys.executable, metavar="PYTHON")
    args = parser.parse_args()
    for name in args.studies:
        studies[name](args)


if __name__ == "__main__":
    main()
