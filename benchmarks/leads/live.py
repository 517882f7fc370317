"""What the market adds to a live daemon's minute: 500 symbols, and 20 pairs of 1m bars."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from tickspill.core.arrays import Ints
from tickspill.core.bars.grid import grid_of, shared_sessions
from tickspill.core.trades import DAY, MINUTE, SECOND, TRADE_SCHEMA
from tickspill.service.models.leads.market import read_market
from tickspill.service.models.leads.plugin import ScanOptions
from tickspill.service.models.leads.scan import ScanSource
from tickspill.service.models.mdh.job import MdhSource
from tickspill.service.models.mdh.plugin import MdhOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.db.store import Store
from tickspill.storage.trades.writing import store_trades

SYMBOLS = [f"S{number:03}" for number in range(500)]
FIRST_DAY, DAYS, LIVE_MINUTES = 19_786 * DAY, 5, 5  # a Monday in March 2024


def add_trades(store: Store, minutes: Ints) -> None:
    """One trade a minute for each symbol."""
    random, count = np.random.default_rng(minutes[0]), len(minutes) * len(SYMBOLS)
    columns = {
        "symbol": np.tile(SYMBOLS, len(minutes)),
        "time": np.repeat(minutes + 30 * SECOND, len(SYMBOLS)),
        "price": 50 + random.normal(0, 0.02, count),
        "size": random.lognormal(5, 0.4, count),
    }
    trades = pl.DataFrame(columns).with_columns(
        venue=None, trade_id=None, conditions=None, flags=0, side=None
    )
    with store.transaction() as cursor:
        store_trades(store, cursor, trades.select(TRADE_SCHEMA.names()).cast(TRADE_SCHEMA), "XNYS")


def live() -> None:
    seconds: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        seconds[name].append(time.process_time() - start)

    minutes = grid_of(
        shared_sessions(["XNYS"], FIRST_DAY, FIRST_DAY + (DAYS - 1) * DAY), "1m"
    ).starts
    pairs = [tuple(SYMBOLS[n : n + 2]) for n in range(0, 40, 2)]
    groups = [Target("mdh", ",".join(pair), pair, MdhOptions(bar="1m")) for pair in pairs]
    whole_store = Target("leads", "all-1m", (), ScanOptions(bar="1m"))
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        source, past = MdhSource(store), len(minutes) - 30
        add_trades(store, minutes[:past])
        source.prepare(groups, minutes[past])
        for now in range(past, past + LIVE_MINUTES):
            add_trades(store, minutes[now : now + 1])
            watermark, window = minutes[now] + MINUTE, minutes[now - 754 : now + 1]
            with timed("every symbol's new minute bar"):
                refresh_bars(store)
            with timed("the market, for 20 groups"):
                for pair in pairs:
                    read_market(store, pair, "1m", window)
            with timed("preparing 20 groups, with the market already read"):
                jobs = source.prepare(groups, watermark)
            with timed("the leads of 20 groups"):
                for job in jobs:
                    job.leads.leads()
        with timed("reading a scan of all 500"):
            [job] = ScanSource(store).prepare([whole_store], watermark)
        with timed("fitting it"):
            job.run(None)
    for name, times in seconds.items():
        print(f"{name}: {np.median(times):.2f} s")
