"""Markets with planted delays, and the rates at which price delay is right about them."""

import numpy as np
import polars as pl

from tests.support import null_markets
from tests.support.bars import at
from tickspill import fit_price_delay
from tickspill.core.bars.grid import grid_of, shared_sessions
from tickspill.core.trades import DAY, TIME

REFERENCE = {  # the delay and its error in seconds, from all the minutes of the 20 coins
    "DOTUSDT": (-2.1, 0.5),
    "ADAUSDT": (-1.2, 0.3),
    "ETHUSDT": (-0.8, 0.4),
    "BTCUSDT": (-0.5, 0.3),
    "BATUSDT": (1.0, 0.5),
    "XTZUSDT": (1.5, 0.3),
    "XMRUSDT": (1.7, 0.6),
}


def delayed_returns(bars, delays, random, *, scales=1.0, noise=0.8):
    """(bars, K) minute returns of prices that follow one walk, each by whole seconds.

    `scales` is each bar's volatility, which the walk and the symbols' own moves share.
    """
    scales = np.pad(np.broadcast_to(scales, bars), 2, mode="edge")
    walk = (random.standard_normal((bars + 4, 60)) * scales[:, None]).cumsum() / 60**0.5
    ends = 60 * np.arange(2, bars + 3)[:, None] - 1 - np.asarray(delays, dtype=int)
    own = noise * scales[2:-2, None] * random.standard_t(4, (bars, len(delays))) / 2**0.5
    return np.diff(walk[ends], axis=0) + own


def delayed_bars(delays, days=5, calendar="24/7", first="2024-03-04", seed=0):
    """Minute bars of the symbols that `delays` names, as `store_intraday_bars` takes them."""
    times = grid_of(
        shared_sessions([calendar], at(first), at(first) + (days - 1) * DAY), "1m"
    ).times
    returns = delayed_returns(len(times) + 1, [*delays.values()], np.random.default_rng(seed))
    prices = 100 * np.exp(1e-3 * returns.cumsum(axis=0))
    return pl.concat(
        pl.DataFrame({"symbol": name, "time": times, "open": own[:-1], "close": own[1:]})
        for name, own in zip(delays, prices.T, strict=True)
    ).with_columns(pl.col("time").cast(TIME), volume=1.0)


def covers(planted, size, bars, random, scales=1.0):
    """Whether the interval of one symbol's planted delay holds it. None if it is withheld."""
    returns = delayed_returns(bars, [planted, *[0] * (size - 1)], random, scales=scales)
    low, high = fit_price_delay(returns, bar_seconds=60).conf_int()[0]
    return None if np.isnan(low) else low <= planted <= high


def null_returns(name, size, bars, random):
    """Real minute returns of `size` coins, rearranged so that none is early or late."""
    market = null_markets.coins()
    if name == "same clock":
        return null_markets.same_clock(market, size, bars, random).returns
    if name == "no time order":
        return null_markets.no_time_order(market.returns, size, min(bars, 40_000), random)
    returns = getattr(null_markets, name)(market.returns, size, market.cycle, random)
    start = random.integers(len(returns) - bars + 1)
    return returns[start : start + bars]


def finds_any(returns):
    return bool((fit_price_delay(returns, bar_seconds=60).q_values < 0.05).any())
