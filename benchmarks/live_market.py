"""A simulated market of many symbols, sent to Kafka in real time, for the soak and cluster runs."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from multiprocessing.synchronize import Event
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from benchmarks.batch_sender import BatchSender
from tickspill.core import simulate_durations, simulate_mdh
from tickspill.core.arrays import Floats
from tickspill.core.bars.minutes import MINUTE_BAR_SCHEMA
from tickspill.core.trades import DAY, MINUTE, SECOND, TRADE_SCHEMA
from tickspill.ingest.decoders.native import encode
from tickspill.storage.bars.minutes import merge_minutes
from tickspill.storage.db.store import Store
from tickspill.storage.trades.writing import store_trades

GROUP_DAYS = 4
_GAMMA, _PI = np.array([[0.15, 0.05], [-0.05, 0.2]]), np.diag([0.7, 0.65])
_B, _V = [[0.55, 0.0], [0.25, 0.4]], [[0.12, 0.05], [0.05, 0.12]]


@dataclass(frozen=True)
class Market:
    """Trades from `past` seconds before time zero to `future` after it. Each changes the price.

    The first symbols form pairs, whose volumes follow the MDH and who have days of thin history.
    With `minutes`, the others have that many earlier minute bars, and all prices share some news.
    """

    symbols: int
    groups: int
    rate: int
    past: float
    future: float
    minutes: int = 0

    def config(self, broker: str, group_id: str, window: int) -> str:
        pairs = (f'symbols = ["S{2 * n}", "S{2 * n + 1}"]' for n in range(self.groups))
        return f"""
[kafka]
bootstrap_servers = ["{broker}"]
group_id = "{group_id}"
[[kafka.feeds]]
topics = ["trades"]
calendar = "24/7"
[durations]
window = {window}
""" + "".join(f'[[mdh]]\n{pair}\nbar = "1m"\n' for pair in pairs)

    def trades(self, zero: int) -> Iterator[pl.DataFrame]:
        """One frame for each symbol."""
        start = zero - int(self.past * SECOND)
        origin = start // MINUTE * MINUTE - GROUP_DAYS * DAY
        minutes = int((zero - origin) / MINUTE + self.future / 60) + 2
        a_minute = 60 * self.rate / self.symbols
        shared = self._shared_levels(origin, minutes)
        for number in range(self.symbols):
            random = np.random.default_rng(number)
            count = int((self.past + self.future) / 60 * a_minute)
            squares, waits = simulate_durations(
                count, gamma0=[0, 0], gamma=_GAMMA, pi=_PI, sigma=np.eye(2), seed=random
            )
            elapsed = waits.cumsum() * (self.past + self.future) / waits.sum()
            times = start + (elapsed * SECOND).astype(np.int64)
            moves = np.sqrt(squares) * random.choice([-2e-5, 2e-5], count)
            sizes = random.integers(1, 200, count).astype(float)
            if number < 2 * self.groups:
                sigma = np.tile(np.diag([1.0, 0.01]), (2, 1, 1))
                drawn = simulate_mdh([[0, 1], [0, 1]], sigma, _B, _V, minutes, number // 2)
                returns, volumes = drawn.returns[:, number % 2], drawn.volumes[:, number % 2]
                volumes, minute = volumes.clip(0.01), (times - origin) // MINUTE
                sizes *= volumes[minute] * a_minute / np.bincount(minute)[minute]
                thin = np.arange(minute[0])
                times = np.concatenate([origin + thin * MINUTE + 30 * SECOND, times])
                moves = np.concatenate([returns[thin] * moves.std() * a_minute**0.5, moves])
                sizes = np.concatenate([volumes[thin] * 100 * a_minute, sizes])
            levels = moves.cumsum() + shared[(times - origin) // SECOND]
            frame = pl.DataFrame(
                {"time": times, "price": 100 * np.exp(levels), "size": sizes.round(2)}
            ).with_columns(
                symbol=pl.lit(f"S{number}"),
                trade_id=pl.int_range(pl.len()),
                venue=None,
                side=pl.Series(np.sign(moves) * random.choice([1, -1], len(moves), p=[0.8, 0.2])),
                conditions=None,
                flags=0,
            )
            yield frame.select(TRADE_SCHEMA.names()).cast(TRADE_SCHEMA)

    def earlier_bars(self, zero: int) -> pl.DataFrame:
        """Minute bars up to the first trade, as the store keeps them once trades are archived."""
        start = (zero - int(self.past * SECOND)) // MINUTE * MINUTE
        origin, count = start - GROUP_DAYS * DAY, self.symbols - 2 * self.groups
        times = start - MINUTE * np.arange(self.minutes, 0, -1)
        shared = self._shared_levels(origin, GROUP_DAYS * DAY // MINUTE)
        own = np.random.default_rng(1).normal(0, 3e-4, (self.minutes, count)).cumsum(axis=0)
        closes = 100 * np.exp(own - own[-1] + shared[(times - origin) // SECOND + 59, None]).ravel()
        names = pl.Series([f"S{number}" for number in range(2 * self.groups, self.symbols)])
        volumes = np.random.default_rng(2).gamma(100, 60 * self.rate / self.symbols, len(closes))
        columns = {
            "symbol": names.gather(np.tile(np.arange(count), self.minutes)),
            "minute": np.repeat(times, count),
            "open": closes,
            "close": closes,
            "volume": volumes,
        }
        bars = pl.DataFrame(columns).with_columns(auction_price=None, auction_volume=0, reports=1)
        return bars.cast(MINUTE_BAR_SCHEMA)

    def _shared_levels(self, origin: int, minutes: int) -> Floats:
        """The log price that all share, for each second from the origin."""
        size = 3e-5 if self.minutes else 0.0
        return np.random.default_rng(origin).normal(0, size, 60 * minutes).cumsum()


def store_the_past(data_dir: Path, market: Market, zero: int | None = None) -> pl.DataFrame:
    """Store the past, interleaved as a feed would leave it. Return the trades still to come."""
    zero = zero or time.time_ns()
    trades = pl.concat(market.trades(zero)).sort("time")
    split = trades["time"].to_physical().search_sorted(zero)
    with Store(data_dir) as store:
        for part in market.earlier_bars(zero).iter_slices(500_000) if market.minutes else ():
            with store.transaction() as cursor:
                merge_minutes(cursor, part, from_peer=False)
        for part in trades[:split].iter_slices(500_000):
            with store.transaction() as cursor:
                store_trades(store, cursor, part, "24/7")
    print(f"Stored before the start: {split:,} trades.", flush=True)
    return trades[split:].rechunk()


def messages_of(trades: pl.DataFrame, *, arrays: bool = False) -> list[tuple[int, bytes]]:
    """Each message with its symbol's number. With `arrays`, a symbol's trades share one."""
    messages = trades.select(pl.col("symbol").str.slice(1).cast(pl.Int64), message=encode(trades))
    if arrays:
        joined = "[" + pl.col("message").cast(pl.String).str.join(",") + "]"
        messages = messages.group_by("symbol").agg(message=joined.cast(pl.Binary))
    return messages.rows()


def send_in_real_time(
    broker: str, trades: pl.DataFrame, partitions: int, stop: Event, linger: float = 0.25
) -> None:
    """Send each trade as its own message once the clock reaches it, until `stop` is set."""
    trades = trades.sort("time")
    times, sent = trades["time"].to_physical().to_numpy(), 0
    with closing(BatchSender(broker, "trades")) as sender:
        while sent < len(times) and not stop.wait(linger):
            due = trades[sent : min(np.searchsorted(times, time.time_ns()), sent + 50_000)]
            batches = defaultdict(list)
            for symbol, message in messages_of(due):
                batches[symbol % partitions].append((b"S%d" % symbol, message))
            for partition, messages in batches.items():
                sender.send(partition, messages)
            sent += due.height


def cpu_seconds(pid: int) -> tuple[float, float]:
    """Of a daemon, and of its workers, living or not."""
    daemon = psutil.Process(pid)
    own = daemon.cpu_times()
    workers = own.children_user + own.children_system
    for worker in daemon.children():
        with suppress(psutil.NoSuchProcess):
            workers += sum(worker.cpu_times()[:2])
    return own.user + own.system, workers
