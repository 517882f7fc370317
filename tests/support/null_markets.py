"""Null markets: real data that keeps a real confounder, and has nothing to find.

Every study of false findings draws from here, in the tests and in `benchmarks/truth/`. The nulls of
bars take any (T, K) panel, such as returns or log volumes, with NaN for a missing bar:

    market = coins()
    returns = factor(market.returns, 13, market.cycle, np.random.default_rng(0))
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.signal import lfilter

from tests.support.files import read
from tests.support.lean import lean_files
from tests.support.shared import shared
from tickspill.core.bars.trend import volume_trend
from tickspill.core.cleaning import off_market
from tickspill.core.impact.orders import join_orders
from tickspill.core.sessions import ALWAYS_OPEN, sessions_between
from tickspill.core.trades import SECOND

MINUTES_A_DAY = 1440
WEEKS_A_YEAR = 52
SIGNED_TRADES = {
    "LOBSTER AMZN": "ticks/lobster/AMZN_2012-06-21_34200000_57600000_message_1.csv",
    "Tardis BTCUSDT": "ticks/tardis/binance-futures_trades_BTCUSDT.csv",
    "Coinbase BTC-USD": "ticks/questdb/btc_trades.csv",
    "Binance spot BTC": "feeds/binance_spot_btcusdt_20240809_trades.jsonl.gz",
    "Binance spot ETH": "feeds/binance_spot_ethusdt_20240809_trades.jsonl.gz",
    "Binance futures BTC": "feeds/binance_usdm_btcusdt_20240808_trades.jsonl.gz",
    "Binance futures ETH": "feeds/binance_usdm_ethusdt_20240808_trades.jsonl.gz",
}


class Market(NamedTuple):
    """A real panel. `returns` are in percent, and `log_volumes` are detrended; both are (T, K)."""

    symbols: tuple[str, ...]
    times: np.ndarray
    calendar: str
    cycle: int  # a shift by a multiple of this many bars keeps the time of day, or the weekday
    returns: np.ndarray
    log_volumes: np.ndarray


@cache
def coins():
    """Thirty days of one-minute bars of 20 coins. The exchange's outage is a run of NaN."""
    bars = pl.read_parquet(shared("data/minute/binance_2021.parquet"))
    times = bars["time"].min().replace(tzinfo=None)
    times = np.datetime64(times, "ns") + np.arange(30 * MINUTES_A_DAY) * np.timedelta64(1, "m")
    return _market(bars, "time", times, ALWAYS_OPEN, MINUTES_A_DAY)


@cache
def stocks():
    """Ten years of adjusted daily bars of the 445 S&P 500 stocks that have every one."""
    bars = pl.read_parquet(shared("data/daily/sp500_2011_2021.parquet"))
    times = bars["date"].unique().sort().to_numpy().astype("datetime64[ns]")
    bars = bars.filter(((pl.col("volume") > 0).sum() == len(times)).over("symbol"))
    return _market(bars, "date", times, "XNYS", 5)


def _market(bars, time, times, calendar, cycle):
    symbols = bars["symbol"].unique().sort()
    stamps = bars[time].to_numpy().astype("datetime64[ns]")
    inside = np.isin(stamps, times)
    places = np.searchsorted(times, stamps), symbols.search_sorted(bars["symbol"]).to_numpy()
    closes, volumes = np.full((2, len(times), len(symbols)), np.nan)
    for panel, name in ((closes, "close"), (volumes, "volume")):
        panel[places[0][inside], places[1][inside]] = bars[name].to_numpy()[inside]
    volumes[volumes == 0] = np.nan
    for column in volumes.T:
        known = ~np.isnan(column)
        column[known] /= volume_trend(column[known], "trailing")
    returns = 100 * np.diff(np.log(closes), axis=0, prepend=np.nan)
    return Market(tuple(symbols), times, calendar, cycle, returns, np.log(volumes))


def shifts(count, bars, cycle, random):
    """Different multiples of `cycle`, none of them zero, that are shorter than `bars`."""
    return cycle * (1 + random.choice(bars // cycle - 1, count, replace=False))


def rolled(panel, by):
    """Each column moved later by its own number of rows. What falls off the end comes first."""
    return np.column_stack([np.roll(own, rows) for own, rows in zip(panel.T, by, strict=True)])


def common_factor(panel):
    """Each bar's mean over the symbols that have it, or NaN if none does."""
    present = ~np.isnan(panel)
    counts = present.sum(axis=1)
    return panel.sum(axis=1, where=present) / np.where(counts, counts, np.nan)


def factor(panel, size, cycle, random, *, sector=0):
    """`size` random symbols that share the panel's common factor, each by its own loading.

    What the factor leaves of each symbol is moved in time, so no symbol can lead another. The
    first `sector` symbols also share a second factor, which is a moved copy of the first.
    """
    common = common_factor(panel)
    common -= np.nanmean(common)
    chosen = panel[:, random.choice(panel.shape[1], size, replace=False)]
    squares = np.nansum(common[:, None] ** 2 * ~np.isnan(chosen), axis=0)
    loadings = np.nansum(common[:, None] * chosen, axis=0) / squares
    shared_part = np.outer(common, loadings)
    *own_shifts, sector_shift = shifts(size + 1, len(panel), cycle, random)
    null = shared_part + rolled(chosen - shared_part, own_shifts)
    null[:, :sector] += np.roll(shared_part[:, :sector], sector_shift, axis=0)
    return null


def sector(panel, size, cycle, random):
    """The factor null, in which four symbols also share news that the others lack."""
    return factor(panel, size, cycle, random, sector=4)


def thin_trading(log_volumes, size, random):
    """Log volumes of symbols whose trades all follow one real symbol's intensity.

    The busiest has 1,000 Poisson trades in a mean bar and the thinnest has one, so each shows the
    same news with a different amount of noise. A bar with no trade is NaN.
    """
    intensity = np.exp(log_volumes[:, random.integers(log_volumes.shape[1])])
    rates = np.geomspace(1000, 1, size)
    counts = random.poisson(np.outer(np.nan_to_num(intensity / np.nanmean(intensity)), rates))
    return np.log(np.where(counts > 0, counts, np.nan) / rates)


def same_clock(market, size, bars, random):
    """A `Market` of random symbols, each from other days, whose hours and holidays line up.

    Minute bars move by whole days, and daily bars by multiples of 52 weeks. So the symbols share
    the calendar and nothing else. A date that was a holiday in a symbol's own year is NaN.
    """
    chosen = random.choice(len(market.symbols), size, replace=False)
    length = len(market.times)
    if market.cycle == MINUTES_A_DAY:
        start = random.integers(length - bars + 1)
        rows = start + np.arange(bars)
        sources = (rows[:, None] + shifts(size, length, market.cycle, random)) % length
        known = np.ones(sources.shape, dtype=bool)
    else:
        year = np.timedelta64(7 * WEEKS_A_YEAR, "D")
        spare_years = (market.times[-1] - market.times[bars]) // year
        latest = np.searchsorted(market.times, market.times[-1] - spare_years * year) - bars
        rows = random.integers(max(latest, 1)) + np.arange(bars)
        years = random.choice(spare_years + 1, size, replace=False)
        dates = market.times[rows, None] + years * year
        sources = np.minimum(np.searchsorted(market.times, dates), length - 1)
        known = market.times[sources] == dates
    return market._replace(
        symbols=tuple(market.symbols[k] for k in chosen),
        times=market.times[rows],
        returns=np.where(known, market.returns[sources, chosen], np.nan),
        log_volumes=np.where(known, market.log_volumes[sources, chosen], np.nan),
    )


def no_time_order(panel, size, bars, random):
    """`bars` random rows of `size` random symbols. Same-bar correlations stay as they were."""
    chosen = random.choice(panel.shape[1], size, replace=False)
    return panel[np.ix_(random.choice(len(panel), bars, replace=False), chosen)]


@cache
def lean_day(symbol, day):
    """One session's regular trades on the consolidated tape: a frame of time, price and venue."""
    (file,) = lean_files([symbol], [day])
    trades = read(file).frame.sort("time", maintain_order=True)
    times = trades["time"].to_numpy()
    open_now = sessions_between("XNYS", times[0], times[-1]).locate(times) >= 0
    trades = trades.filter(open_now, flags=0)
    trades = trades.filter(~off_market(trades["time"], trades["price"]))
    return trades.select(pl.col("time").cast(pl.Datetime("ns")), "price", "venue")


def split_ticks(times, prices, random, share=0.5):
    """One tick series dealt at random into two: times and prices of each. Neither can lead."""
    second = random.random(len(times)) < share
    times = times.astype("datetime64[ns]")
    return times[~second], prices[~second], times[second], prices[second]


def dirty_clock(times, prices, random, *, ties=False):
    """`split_ticks`, with the second half's times cut to whole seconds, but not cleanly.

    One stamp keeps its fraction. With `ties`, the trades of one second are a microsecond apart
    instead, as when a database needs every time to differ.
    """
    times_a, prices_a, exact, prices_b = split_ticks(times, prices, random)
    cut = exact.astype(np.int64) // SECOND * SECOND
    if ties:
        cut += 1000 * (np.arange(len(cut)) - np.searchsorted(cut, cut))
    else:
        last_of_second = np.flatnonzero(np.diff(cut))
        cut[random.choice(last_of_second)] += 123_456_789
    return times_a, prices_a, cut.astype("datetime64[ns]"), prices_b


@cache
def real_orders(name):
    """The times, prices and true sides of one of the `SIGNED_TRADES`, joined into orders."""
    trades = read(shared(f"data/{SIGNED_TRADES[name]}")).frame.sort("time", maintain_order=True)
    columns = trades.select("time", "price", pl.col("side").fill_null(0))
    orders, _ = join_orders(*(column.to_numpy() for column in columns))
    # No two share a time, so that moving the sides or the waits joins no further orders.
    return orders["time"] + np.arange(len(orders)), orders["price"], orders["side"]


def moved(series, random):
    """Moved round by a tenth to nine tenths of its length."""
    return np.roll(series, random.integers(len(series) // 10, 9 * len(series) // 10))


def passing_impact(times, prices, sides, random, half_life):
    """Real sides beside unrelated real prices, which each order then pushes for a while.

    The push is half a usual return, and fades to nothing with this half-life in orders.
    """
    sides = moved(sides, random)
    push = lfilter([np.diff(np.log(prices)).std() / 2], [1, -(0.5 ** (1 / half_life))], sides)
    return times, prices * np.exp(push), sides


def guessed_sides(times, prices, random):
    """A random walk of the real returns' sizes, with each side guessed from the last tick."""
    returns = np.diff(np.log(prices), prepend=np.log(prices[0]))
    returns *= random.choice([-1, 1], len(returns))
    last_change = np.maximum.accumulate(np.where(returns != 0, np.arange(len(returns)), 0))
    return times, prices[0] * np.exp(returns.cumsum()), np.where(returns[last_change] < 0, -1, 1)
