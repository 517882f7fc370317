"""What keeping price impact fitted costs, beside one least-squares fit of the same orders.

python -m benchmarks.impact.speed
"""

import pickle
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from tests.support.durations import add_trades, trade_frame
from tests.support.impact import impact_market
from tickspill.core.errors import FitRefusedError
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.sections import Config
from tickspill.service.models.impact.job import ImpactSource
from tickspill.service.models.impact.plugin import ImpactOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.db.store import Store

TARGETS = [Target("impact", f"S{n}", (f"S{n}",), ImpactOptions()) for n in range(32)]
HELD, NEW, ROUNDS = 60_000, 30, 9  # trades of each symbol: some 30 make a minute


def refresh(owner: StoreOwner, source: ImpactSource) -> list[float]:
    """CPU seconds for each symbol: reading, fitting, storing, and the peer's one regression."""
    clock = [time.process_time()]
    jobs = source.prepare(TARGETS, 0)
    clock.append(time.process_time())
    records = []
    for target, job in zip(TARGETS, jobs, strict=True):
        assert not isinstance(job, FitRefusedError)
        record, _ = owner.begin(target).run(pickle.loads(pickle.dumps(job)), None)
        assert (record.status, record.observations) == ("ok", 20_000)
        records.append(pickle.loads(pickle.dumps(record)))
    clock.append(time.process_time())
    owner.record(records)
    owner.publish()
    design = np.random.default_rng(0).normal(size=(20_000, 19))
    clock.append(time.process_time())
    for _ in TARGETS:
        np.linalg.lstsq(design[:, 1:], design[:, 0])
    return list(np.diff([*clock, time.process_time()]) / len(TARGETS))


def main() -> None:
    (times, prices, sides), _ = impact_market(HELD + NEW * ROUNDS)
    trades = trade_frame(times, prices).with_columns(side=pl.Series(sides, dtype=pl.Int8))
    names = pl.DataFrame({"symbol": [target.name for target in TARGETS]})
    trades = trades.drop("symbol").join(names, how="cross", maintain_order="left")
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        for rows in trades[: HELD * len(TARGETS)].iter_slices(200_000):
            add_trades(store, rows)
        owner = StoreOwner(store, Config())
        source, rounds = ImpactSource(store), []
        for rows in trades[HELD * len(TARGETS) :].iter_slices(NEW * len(TARGETS)):
            add_trades(store, rows)
            rounds.append(refresh(owner, source))
        kept = sum(path.stat().st_size for path in source.scratch.iterdir()) / len(TARGETS)
    print("| Milliseconds a symbol | Read | Fit and report | Store and publish | One lstsq |")
    for name, costs in (("First round", rounds[0]), ("Later", np.median(rounds[1:], axis=0))):
        print(f"| {name} | {' | '.join(f'{1e3 * cost:.1f}' for cost in costs)} |")
    print(f"{kept / 1e6:.2f} MB of scratch files a symbol")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
