"""Storing imported bars, and reading many symbols' as one panel, in CPU seconds.

    python -m benchmarks.imported_bars

A fifth of the simulated symbols are listed late, and each lacks one bar in a hundred.
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from tests.support.bars import store_intraday_bars
from tickspill.core.bars.grid import grid_of, shared_sessions
from tickspill.core.bars.series import Window, series_of
from tickspill.core.bars.size import DAILY
from tickspill.core.trades import DAY, TIME
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.store import Store

LAST_DAY = int(np.datetime64("2024-12-31", "ns").astype(np.int64))
# The symbols, their calendar, the imported size, its days, and the sizes and windows to read.
CASES = (
    (500, "XNYS", DAILY, 3650, ((DAILY, 755), (DAILY, 0))),
    (3000, "XNYS", DAILY, 1825, ((DAILY, 755),)),
    (20, "24/7", "1m", 30, (("1m", 0), ("5m", 0))),
    (100, "XNYS", "1m", 60, (("5m", 755), (DAILY, 755))),
)


def simulated(symbols: int, calendar: str, size: str, days: int) -> list[pl.DataFrame]:
    times = grid_of(shared_sessions([calendar], LAST_DAY - days * DAY, LAST_DAY), size).times
    random = np.random.default_rng(0)
    frames = []
    for number in range(symbols):
        own = times[random.integers(len(times) * 9 // 10) if number % 5 == 4 else 0 :]
        own = own[random.random(len(own)) > 0.01]
        closes = 100 * np.exp(random.normal(0, 0.001, len(own)).cumsum())
        columns = {"open": closes, "close": closes, "volume": random.lognormal(8, 0.5, len(own))}
        frames.append(pl.DataFrame({"symbol": f"S{number:04}", "time": own, **columns}))
    return list(pl.concat(frames).cast({"time": TIME}).iter_slices(500_000))


def fill(store: Store, symbols: int, calendar: str, size: str, days: int) -> None:
    chunks = simulated(symbols, calendar, size, days)
    start = time.process_time()
    for chunk in chunks:
        if size == DAILY:
            store_daily_bars(store, chunk.with_columns(date=pl.col("time").dt.date()), calendar)
        else:
            store_intraday_bars(store, chunk, size, calendar)
    rows = sum(chunk.height for chunk in chunks)
    print(f"{symbols} symbols, {rows:,} {size} bars: stored in {time.process_time() - start:.1f} s")


def read(store: Store, symbols: int, bar: str, window: int) -> None:
    start = time.process_time()
    group = GroupBars(store, [f"S{number:04}" for number in range(symbols)], bar, 0)
    panel, rows = group.panel(Window(window), "trailing", {})
    aligned = time.process_time()
    series = series_of(panel, rows, "trailing")
    print(
        f"  {len(series.times):,} {bar} bars: panel {aligned - start:.2f} s, "
        f"series {time.process_time() - aligned:.2f} s"
    )


def main() -> None:
    for symbols, calendar, size, days, reads in CASES:
        with TemporaryDirectory() as folder, Store(Path(folder)) as store:
            fill(store, symbols, calendar, size, days)
            for bar, window in reads:
                read(store, symbols, bar, window)


if __name__ == "__main__":
    main()
