"""The cost of the lead–lag curve beside the `lead-lag` package's, and that of a refit.

python -m benchmarks.lead_lag.speed

The package does not declare what it builds with, so install it like this:
pip install Cython setuptools && pip install --no-build-isolation lead-lag
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import polars as pl
from lead_lag import LeadLag

from tests.support.durations import add_trades
from tests.support.lead_lag import pair, pair_target, pair_trades
from tests.support.shared import shared
from tickspill import fit_lead_lag
from tickspill.service.models.lead_lag.source import LeadLagSource
from tickspill.storage.db.store import Store


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of some runs."""
    spent = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        spent.append(time.process_time() - started)
    return min(spent)


def against_the_package() -> None:
    files = sorted(shared("data/ticks/two_venues").iterdir())
    a, b = (pd.read_csv(file, index_col="date", parse_dates=True)["last"] for file in files)
    a.index, b.index = a.index.as_unit("ns"), b.index.as_unit("ns")
    peer = LeadLag(np.log(a), np.log(b), max_lag=60)
    ours = partial(fit_lead_lag, a.index, a, b.index, b, lags=range(-60, 61))
    theirs, own = cpu_seconds(peer.run_inference), cpu_seconds(ours)
    print(f"two venues, 121 lags: lead-lag's curve {theirs:.3f} s, our whole fit {own:.4f} s,")
    gap = np.abs(np.abs(ours().correlations) - peer.contrasts).max()
    print(f"  {theirs / own:.0f} times as fast; the curves differ by at most {gap:.1e}")


def scaling() -> None:
    for name, longer, busier in (("longer", 10, 1), ("busier", 1, 10)):
        for step in range(3):
            rate = busier**step
            data = pair(seconds=40_000 * longer**step, rates=(rate, rate / 10))
            spent = cpu_seconds(partial(fit_lead_lag, *data), 2)
            print(f"{name}: {len(data[0]) + len(data[2]):>9,} trades, {spent:.3f} s")


def refits() -> None:
    """The last five minutes arrive one at a time. Then a trade comes that is an hour late."""
    for hours, rate in ((2.4, 5), (24, 5), (24, 0.5)):
        trades = pair_trades(seconds=3600 * hours, rates=(rate, rate))
        ago = trades.select((pl.max("time") - pl.col("time")).dt.total_minutes()).to_series()
        late = np.arange(trades.height) == (ago > 60).sum()
        with TemporaryDirectory() as folder, Store(Path(folder) / "data") as store:
            prepare = partial(LeadLagSource(store).prepare, [pair_target()], 0)
            costs = []
            for arriving in (
                (ago >= 5) & pl.Series(~late),
                *(ago == n for n in range(4, -1, -1)),
                late,
            ):
                add_trades(store, trades.filter(arriving))
                costs.append(cpu_seconds(prepare, 1))
            fit = cpu_seconds(partial(prepare()[0].run, None))
        print(
            f"{trades.height:>9,} trades in {hours} h: first read {costs[0]:.3f} s, a new minute "
            f"{np.median(costs[1:-1]):.3f} s, a late trade {costs[-1]:.3f} s; the fit {fit:.3f} s"
        )


if __name__ == "__main__":
    against_the_package()
    scaling()
    refits()
