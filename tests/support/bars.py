"""Simulated trades and daily bars, and short ways to store them and read their bars."""

from datetime import date

import numpy as np
import polars as pl

from tests.support.shared import shared
from tickspill.core.bars.grid import grid_of, shared_sessions
from tickspill.core.bars.panel import Bars, Member, align
from tickspill.core.bars.series import Window, series_of
from tickspill.core.trades import DAILY_BAR_SCHEMA, DAY, SECOND, TRADE_SCHEMA
from tickspill.service.models.mdh.job import MdhSource
from tickspill.service.models.mdh.plugin import MdhOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.bars.intraday import merge_intraday_bars
from tickspill.storage.db.frames import read_frame
from tickspill.storage.export import export_bars
from tickspill.storage.symbols import remember_symbols
from tickspill.storage.trades.amendments import AMENDMENT_SCHEMA
from tickspill.storage.trades.writing import store_trades


def at(text):
    """A UTC time in nanoseconds."""
    return int(np.datetime64(text, "ns").astype(np.int64))


LATER = at("2026-06-01")  # a watermark far past all the data


def trades_at(symbol, times, prices=100.0, sizes=1.0, flags=0, ids=None):
    times = np.array([at(t) if isinstance(t, str) else t for t in times], dtype=np.int64)
    columns = {"price": prices, "size": sizes, "flags": flags}
    frame = pl.DataFrame(
        {"time": times, **{k: np.broadcast_to(v, times.shape) for k, v in columns.items()}}
    )
    frame = frame.with_columns(
        symbol=pl.lit(symbol), venue=None, side=None, conditions=None, trade_id=None
    )
    if ids is not None:
        frame = frame.with_columns(trade_id=pl.Series(ids))
    return frame.select(TRADE_SCHEMA.names()).cast(TRADE_SCHEMA)


def market(symbol, first, last, calendar="XNYS", seed=0, every=20):
    """A trade every few seconds through each session from day `first` to `last`."""
    minutes = grid_of(shared_sessions([calendar], at(first), at(last)), "1m").starts
    times = (minutes[:, None] + np.arange(every // 2, 60, every) * SECOND).ravel()
    random = np.random.default_rng(seed)
    prices = 100 * np.exp(np.cumsum(random.normal(0, 1e-4, len(times))))
    return trades_at(symbol, times, prices, random.integers(1, 1000, len(times)) / 10)


def between(trades, start, end):
    return trades.filter(pl.col("time").to_physical().is_between(at(start), at(end), "left"))


def without(trades, start, end):
    return trades.filter(~pl.col("time").to_physical().is_between(at(start), at(end), "left"))


def add(store, *frames, calendar="XNYS"):
    with store.transaction() as cursor:
        store_trades(store, cursor, pl.concat(frames), calendar)


def cancel(store, trade, calendar="XNYS"):
    amendment = trade.with_columns(
        withdraws="trade_id", trade_id=None, price=None, size=None, keeps_time=False
    )
    with store.transaction() as cursor:
        store_trades(store, cursor, trade.clear(), calendar, amendment.cast(AMENDMENT_SCHEMA))


def stored_minutes(store):
    with store.reading() as cursor:
        sql = "SELECT * EXCLUDE (revision, from_peer) FROM minute_bars ORDER BY symbol, minute"
        return read_frame(cursor, sql)


def bars_of(store, symbol, bar="1d", watermark=LATER):
    return pl.concat(export_bars(store, symbol, bar, None, None, watermark))


def target_of(*symbols, **options):
    return Target("mdh", ",".join(symbols), symbols, MdhOptions(**options))


def job_for(store, *symbols, watermark=LATER, **options):
    """A job from a new source, which can remember nothing."""
    (job,) = MdhSource(store).prepare([target_of(*symbols, **options)], watermark)
    if isinstance(job, Exception):
        raise job
    return job


def daily(symbol, days=400, seed=0, first=date(2020, 1, 6)):
    """Random bars on weekdays."""
    random = np.random.default_rng(seed)
    columns = {
        "symbol": [symbol] * days,
        "date": np.busday_offset(first, np.arange(days)),
        "close": 50 * np.exp(np.cumsum(random.normal(0, 0.01, days))),
        "volume": 1e6 * random.lognormal(0, 0.3, days),
    }
    return pl.DataFrame(columns, schema=DAILY_BAR_SCHEMA)


def real_daily():
    return pl.read_csv(shared("data/daily/daily_bars.csv"), schema=DAILY_BAR_SCHEMA)


def daily_series(bars, symbols, *, detrend="trailing", first=None, last=None):
    """Daily bars, prepared as the service would prepare them, but with no store."""
    bars = bars.sort("date")
    pieces = []
    for k, name in enumerate(symbols):
        own = bars.filter(symbol=name)
        values = {
            column: own[column].to_numpy(writable=True)[None] for column in ("close", "volume")
        }
        pieces.append(Bars("1d", np.array([k]), own["date"].cast(int).to_numpy() * DAY, values))
    panel = align([Member(name, "24/7") for name in symbols], pieces, "1d")
    return series_of(panel, Window.between(first, last).rows(panel), detrend)


def summed_up(trades, bar):
    """Intraday bars as a vendor would make them, by the clock, of trades in time order."""
    bars = trades.group_by("symbol", pl.col("time").dt.truncate(bar), maintain_order=True)
    price = pl.col("price")
    return bars.agg(open=price.first(), close=price.last(), volume=pl.col("size").sum())


def store_intraday_bars(store, frame, bar, calendar):
    with store.transaction() as cursor:
        remember_symbols(cursor, frame["symbol"].unique(), calendar)
        return merge_intraday_bars(cursor, frame, bar, from_peer=False)
