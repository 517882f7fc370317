"""The simulated market: invented securities that trade around the clock, and what is planted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.durations import simulate_durations
from tickspill.core.leads.simulate import simulate_common_news
from tickspill.core.mdh import simulate_mdh
from tickspill.core.trades import DAILY_BAR_SCHEMA, DAY, MINUTE, SECOND

SEED = 1

TICK_FIELDS = ("time", "price", "size", "side")
Tick = tuple[int, float, float, str | None]


@dataclass(frozen=True)
class Group:
    """An MDH. In `b`, the row receives and the column sends."""

    symbols: tuple[str, ...]
    bar: str
    b: Floats
    v: Floats
    return_variance: float

    @property
    def name(self) -> str:
        return ",".join(self.symbols)

    def simulate(self, bars: int, seed: int) -> tuple[Floats, Floats]:
        """Log returns and volumes, each (bars, symbols)."""
        size = len(self.symbols)
        sigma = np.tile(np.diag([self.return_variance, 0.01]), (size, 1, 1))
        drawn = simulate_mdh(np.tile([0.0, 1.0], (size, 1)), sigma, self.b, self.v, bars, seed)
        return drawn.returns / 100, np.maximum(drawn.volumes, 0.01)


# Daily history, which is imported. The same symbols' ticks follow the duration model.
DAILY = Group(
    ("LEADER", "FOLLOWER", "LONER"),
    "1d",
    b=np.array([[0.5, 0.0, 0.0], [0.3, 0.4, 0.0], [0.0, 0.0, 0.5]]),
    v=np.array([[0.12, 0.04, 0.0], [0.04, 0.12, 0.0], [0.0, 0.0, 0.12]]),
    return_variance=1.5,
)
# Each symbol's gamma in the duration model. Magnitude comes first, and the row receives.
TICKERS = {
    "LEADER": np.array([[0.15, 0.08], [-0.10, 0.20]]),
    "FOLLOWER": np.array([[0.15, 0.0], [-0.06, 0.20]]),
    "LONER": np.array([[0.15, 0.0], [0.0, 0.20]]),
}
# Ticks whose minute bars follow the MDH, so that a group refits while you watch.
INTRADAY = Group(
    ("FUTURE", "SPOT"),
    "1m",
    b=np.array([[0.55, 0.0], [0.25, 0.4]]),
    v=np.array([[0.12, 0.06], [0.06, 0.12]]),
    return_variance=0.002,
)

# Daily history too. All these share the market's news, and none leads another. The MDH, which
# has no market, finds that the first two do.
HERD = ("SHEEP", "GOAT")
STOCKS = (*HERD, *(f"STOCK{number:02}" for number in range(1, 26)))

# Each trade of the first has a permanent impact, and pays a spread. The second's price follows.
PAIR = ("QUICK", "SLOW")
PRICE_LAG = 12.0  # seconds
PERMANENT_IMPACT, IMMEDIATE_IMPACT = 0.8, 1.2  # basis points

# Imported minute bars, without volume. Each price follows the index's by these seconds.
INDEX, DELAYS = "INDEX", {"HARE": -5.0, "PACER": 0.0, "TORTOISE": 10.0}

_PAIR_TRADES = (14_400, 3_600)  # in a day
_PI = np.diag([0.7, 0.65])
_SIGMA = np.array([[1.0, 0.2], [0.2, 1.0]])
_LEVELS = np.log([9.0, 9.0])  # 3 basis points, about every 15 seconds
_LAST_CLOSE = 100.0


def daily_history(today: int, bars: int) -> pl.DataFrame:
    """Daily bars up to the day before the midnight `today`."""
    random = np.random.default_rng(SEED)
    shared = simulate_common_news(bars, np.ones(len(STOCKS)), random)
    moves = 0.012 * np.sqrt(shared) * random.standard_normal(shared.shape)
    returns, volumes = map(np.hstack, zip(DAILY.simulate(bars, SEED), (moves, shared), strict=True))
    levels = returns.cumsum(axis=0)
    dates = (np.arange(-bars, 0) + today // DAY).astype("datetime64[D]")
    closes = _LAST_CLOSE * np.exp(levels - levels[-1])
    return pl.concat(
        pl.DataFrame(
            [[symbol] * bars, dates, closes[:, k], np.round(1e6 * volumes[:, k])],
            DAILY_BAR_SCHEMA,
            orient="col",
        )
        for k, symbol in enumerate((*DAILY.symbols, *STOCKS))
    )


def delayed_minutes(today: int, minutes: int) -> pl.DataFrame:
    """Minute bars up to the midnight `today`, whose prices share one random walk by the second."""
    random = np.random.default_rng(SEED)
    walk = random.normal(0, 1e-4, 60 * (minutes + 2)).cumsum()
    times = today + np.arange(-minutes, 0) * MINUTE
    frames = []
    for symbol, delay in {INDEX: 0.0, **DELAYS}.items():
        own = random.normal(0, 4e-4, minutes).cumsum()
        closes = _LAST_CLOSE * np.exp(walk[60 * np.arange(1, minutes + 1) - round(delay)] + own)
        bars = pl.DataFrame({"time": times, "open": closes, "close": closes})
        frames.append(bars.with_columns(symbol=pl.lit(symbol), volume=0.0))
    return pl.concat(frames)


def tick_streams(start: int) -> dict[str, Iterator[Tick]]:
    """Each symbol's trades from the midnight `start` on, for ever."""
    streams = {s: _event_ticks(TICKERS[s], start, seed) for seed, s in enumerate(TICKERS, SEED)}
    streams |= {name: _bar_ticks(k, start) for k, name in enumerate(INTRADAY.symbols)}
    return streams | {name: _pair_ticks(k, start) for k, name in enumerate(PAIR)}


def _event_ticks(gamma: Floats, time: int, seed: int) -> Iterator[Tick]:
    random, price = np.random.default_rng(seed), _LAST_CLOSE
    gamma0 = (np.eye(2) - gamma - _PI) @ _LEVELS
    while True:
        squares, durations = simulate_durations(
            50_000, gamma0=gamma0, gamma=gamma, pi=_PI, sigma=_SIGMA, seed=random
        )
        moves = np.sqrt(squares) * random.choice([-1e-4, 1e-4], len(squares))
        sizes = random.integers(1, 400, len(squares))
        for move, duration, size in zip(
            moves.tolist(), durations.tolist(), sizes.tolist(), strict=True
        ):
            # The market is busiest at 15:00 UTC: moves are larger, and come sooner.
            activity = math.cos(2 * math.pi * (time % DAY / DAY - 15 / 24))
            time += int(duration * math.exp(-0.5 * activity) * SECOND)
            price *= math.exp(move * math.exp(0.15 * activity))
            yield time, price, size, None


def _bar_ticks(column: int, time: int) -> Iterator[Tick]:
    price, trades = _LAST_CLOSE, 4
    for seed in range(SEED + 1, 2**31):
        returns, volumes = INTRADAY.simulate(10_000, seed)
        for move, volume in zip(
            returns[:, column].tolist(), volumes[:, column].tolist(), strict=True
        ):
            for trade in range(trades):
                price *= math.exp(move / trades)
                yield time + SECOND + trade * MINUTE // trades, price, 1000 * volume / trades, None
            time += MINUTE


def _pair_ticks(column: int, time: int) -> Iterator[Tick]:
    """Both symbols' streams make the same draws, and each yields its own."""
    random, level = np.random.default_rng(SEED), 0.0
    while True:
        quick, slow = (np.sort(random.integers(0, DAY, count)) for count in _PAIR_TRADES)
        signs = random.choice([-1, 1], len(quick))
        fair = level + (PERMANENT_IMPACT * signs + random.normal(0, 1.5, len(quick))).cumsum()
        paid = fair + (IMMEDIATE_IMPACT - PERMANENT_IMPACT) * signs
        copied = np.interp(slow, quick, fair) + random.normal(0, 1, len(slow))
        sides: list[str | None]
        if column == 0:
            times, levels, sides = quick, paid, ["buy" if sign > 0 else "sell" for sign in signs]
        else:
            times, levels, sides = slow + round(PRICE_LAG * SECOND), copied, [None] * len(slow)
        sizes = random.integers(1, 400, sum(_PAIR_TRADES))[: len(times)]
        prices = _LAST_CLOSE * np.exp(levels / 1e4)
        yield from zip((time + times).tolist(), prices.tolist(), sizes.tolist(), sides, strict=True)
        time, level = time + DAY, fair[-1]
