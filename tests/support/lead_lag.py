"""Simulated pairs as stored trades, and a plain twin of the shifted covariance."""

from contextlib import closing

import numpy as np
import polars as pl

from tickspill.core.lead_lag.simulate import simulate_pair
from tickspill.core.trades import TRADE_SCHEMA
from tickspill.service.models.lead_lag.plugin import LeadLagOptions
from tickspill.service.models.lead_lag.source import LeadLagSource
from tickspill.service.plugins.jobs import Target


def pair(lag=2.0, seed=0, **design):
    return simulate_pair(lag, np.random.default_rng(seed), **design)


def plain_curve(times_a, prices_a, times_b, prices_b, lags):
    """Straight from the definition: every pair of returns, for every lag."""
    a, b = (times.astype("datetime64[ns]").astype(np.int64) for times in (times_a, times_b))
    moves_a, moves_b = np.diff(np.log(prices_a)), np.diff(np.log(prices_b))
    curve = []
    for lag in lags:
        moved = b - round(lag * 1e9)
        overlap = (a[:-1, None] < moved[1:]) & (moved[:-1] < a[1:, None])
        curve.append(moves_a @ overlap @ moves_b)
    return np.array(curve) / np.sqrt((moves_a @ moves_a) * (moves_b @ moves_b))


def trades_of(times, prices, symbol, venue=None):
    frame = pl.DataFrame({"time": times, "price": prices}).with_columns(
        symbol=pl.lit(symbol),
        size=1.0,
        venue=pl.lit(venue),
        trade_id=pl.col("time").cast(pl.Int64).cast(pl.String),
        flags=0,
    )
    return pl.concat([TRADE_SCHEMA.to_frame(), frame], how="diagonal_relaxed").cast(TRADE_SCHEMA)


def pair_trades(symbols="AB", venues=(None, None), **design):
    drawn = pair(**design)
    parts = [trades_of(*drawn[2 * k : 2 * k + 2], symbols[k], venues[k]) for k in range(2)]
    return pl.concat(parts).sort("time")


def pair_target(symbols="AB", **options):
    return Target("lead_lag", ",".join(symbols), tuple(symbols), LeadLagOptions(**options))


def prepare_anew(store, target):
    with closing(LeadLagSource(store)) as source:
        return source.prepare([target], 0)[0]
