"""The events of 20 coins from 20 April to 19 May 2021, piped to a real daemon in order.

python -m benchmarks.events.may_2021 [--hours N]

Each minute of a coin becomes one trade. The first week goes in at once, and then a day at a
time, each when the last has been fitted.
"""

import argparse
import subprocess
import time
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from tests.support.service import COMMAND, environment, published, wait_for
from tests.support.shared import shared
from tickspill.storage.event_log import KINDS
from tickspill.storage.published.documents import read_events

FIRST_DAYS, DAYS = 7, 30
CONFIG = """
[kafka]
commit_every = "500ms"
[durations]
enabled = false
[[activity]]
bar = "15m"
every = "1s"
[[risk]]
symbols = {five}
bar = "15m"
every = "1s"
[[leads]]
bar = "1m"
every = "1s"
[[price_delay]]
every = "1s"
"""
TARGETS = 4


def minute_trades() -> pl.DataFrame:
    bars = pl.read_parquet(shared("data/minute/binance_2021.parquet")).filter(pl.col("volume") > 0)
    middle = pl.col("time").dt.replace_time_zone(None) + timedelta(seconds=30)
    return bars.select("symbol", time=middle, price="close", size="volume").sort("time", "symbol")


def pipe_in(trades: pl.DataFrame, folder: Path, hours: int) -> None:
    symbols = trades["symbol"].unique().sort()
    five = [name for name in symbols if name.startswith(("BTC", "ETH", "ADA", "DOT", "XMR"))]
    (config := folder / "tickspill.toml").write_text(CONFIG.format(five=five))
    where = ["--config", config, "--data-dir", folder, "--listen", "127.0.0.1:0"]
    start = trades["time"].dt.truncate("1d").min()
    ends = [start + timedelta(hours=n) for n in range(24 * FIRST_DAYS, 24 * DAYS + 1, hours)]

    def has_fitted(end: object) -> bool:
        time.sleep(0.5)
        assert daemon.poll() is None, (folder / "log").read_text()
        sql = "FROM latest_fits WHERE window_end >= ?::TIMESTAMP - INTERVAL 1 HOUR"
        return len(published(folder, sql, [end])) == TARGETS

    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(
            [*COMMAND, "serve", "--stdin", "native", *where],
            stdin=subprocess.PIPE,
            stderr=log,
            env=environment(),
        ) as daemon,
    ):
        for first, end in zip([start, *ends], ends, strict=False):
            part = trades.filter(pl.col("time").is_between(first, end))
            daemon.stdin.write(
                part.with_columns(pl.col("time").dt.epoch("s")).write_ndjson().encode()
            )
            daemon.stdin.flush()
            wait_for(lambda end=end: has_fitted(end), f"the fits up to {end}", 600)
    assert daemon.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    hours = parser.parse_args().hours
    with TemporaryDirectory() as folder:
        pipe_in(minute_trades(), Path(folder), hours)
        events = pl.DataFrame(
            read_events(Path(folder, "estimates.duckdb")), infer_schema_length=None
        )
    counts = events.group_by(day=pl.col("time").dt.date()).agg(
        (pl.col("kind") == kind).sum().alias(kind) for kind in KINDS
    )
    print(f"| Day | {' | '.join(f'`{kind}`' for kind in KINDS)} |\n|---|{'--:|' * len(KINDS)}")
    for row in (*counts.sort("day").rows(), ("All", *counts.drop("day").sum().row(0))):
        print(f"| {' | '.join(map(str, row))} |")
    print("\nThe events of 19 May:")
    for event in (
        events.filter(pl.col("time").dt.to_string("%m%d") == "0519").sort("time").rows(named=True)
    ):
        print("{time:%Y-%m-%d %H:%M:%S}  {kind:<15}  {sentence}".format(**event))


if __name__ == "__main__":
    main()
