"""Simulated events and trades, and plain twins of the duration model's kernels."""

from contextlib import closing

import numpy as np
import polars as pl

from tickspill.core.durations import simulate_durations
from tickspill.core.trades import SECOND, TIME, TRADE_SCHEMA
from tickspill.service.models.durations.job import DurationSource
from tickspill.service.models.durations.plugin import DurationOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.trades.writing import store_trades

PAPER = {
    "gamma0": [0.4, 0.1],
    "gamma": [[0.3, -0.5], [0.2, -0.4]],
    "pi": [[0.6, 0.3], [-0.4, 0.5]],
    "sigma": [[1, 0.5], [0.5, 1]],
}
# Persistence 0.71, events about two seconds and two basis points apart.
MARKET = {
    "gamma0": [0.3, 0.1],
    "gamma": [[0.25, 0.08], [-0.06, 0.3]],
    "pi": [[0.45, 0], [0, 0.4]],
    "sigma": [[1, 0.2], [0.2, 1]],
}


def flat(design):
    """A design's parameters, in a result's order."""
    sigma = np.array(design["sigma"])[np.triu_indices(2)]
    return np.concatenate([np.ravel(design[key]) for key in ("gamma0", "gamma", "pi")] + [sigma])


def plain_means(params, z, restarts, order=(1, 1), dynamics="log"):
    """m for each event and for the next, straight from the model's equation. z is (n, 2)."""
    p, q = order
    lags = params[2:-3].reshape(p + q, 2, 2)
    mean = np.nanmean(z, axis=0)
    means, history = [], []
    for i, observed in enumerate([*z, mean]):
        if i == 0 or i in restarts:
            m, history = mean, [(mean, mean)] * max(p, q)
        else:
            drivers = [np.exp((a - b) / 2) if dynamics == "egarch" else a for a, b in history[:p]]
            terms = drivers + [b for _, b in history[:q]]
            m = params[:2] + sum(lag @ term for lag, term in zip(lags, terms, strict=True))
        history = [(np.where(np.isnan(observed), m, observed), m), *history[:-1]]
        means.append(m)
    return np.array(means)


def plain_logliks(params, z, restarts, order=(1, 1), dynamics="log"):
    """Each event's log density."""
    errors = z - plain_means(params, z, restarts, order, dynamics)[:-1]
    mm, md, dd = params[-3:]
    sigma = np.array([[mm, md], [md, dd]])
    squares = np.sum(errors @ np.linalg.inv(sigma) * errors, axis=1)
    both = -np.log(2 * np.pi) - np.log(np.linalg.det(sigma)) / 2 - squares / 2
    alone = -np.log(2 * np.pi * dd) / 2 - errors[:, 1] ** 2 / dd / 2
    return np.where(np.isnan(z[:, 0]), alone, both)


def differences(function, point, step=1e-5):
    """Central differences, with one row for each coordinate."""
    shifts = step * np.eye(len(point))
    return np.array([(function(point + s) - function(point - s)) / (2 * step) for s in shifts])


def at(text):
    return int(np.datetime64(text, "ns").astype(np.int64))


def trade_frame(times, prices, symbol="A", flags=0):
    """Trades whose ids are their row numbers."""
    frame = pl.DataFrame({"time": np.asarray(times, np.int64), "price": np.asarray(prices, float)})
    return frame.with_columns(
        pl.col("time").cast(TIME),
        symbol=pl.lit(symbol),
        size=1.0,
        venue=None,
        side=None,
        trade_id=pl.int_range(pl.len()).cast(pl.String),
        conditions=None,
        flags=pl.Series(np.broadcast_to(flags, len(frame))),
    ).select(pl.col(name).cast(kind) for name, kind in TRADE_SCHEMA.items())


def market(count, start="2024-03-04T00:00", seed=0, pace=1.0):
    """Times and prices that give `count` events of the `MARKET` design."""
    squares, durations = simulate_durations(count, **MARKET, seed=seed)
    signs = np.random.default_rng(seed).choice([-1, 1], count)
    times = at(start) + np.cumsum(np.append(0, pace * durations * SECOND).astype(np.int64))
    return times, 100 * np.exp(np.cumsum(np.append(0, signs * np.sqrt(squares) / 1e4)))


def messy_market(count, start="2024-03-04T14:00", seed=0):
    """Times, prices and flags with ties, repeats, silences, bad prints and flagged trades."""
    random = np.random.default_rng(seed)
    waits = random.choice([0, 1, 4, 30, 2000], count, p=[0.3, 0.3, 0.3, 0.098, 0.002])
    prices = np.round(100 + random.choice([-0.01, 0, 0.01, 0.02, -0.02], count).cumsum(), 2)
    prices *= random.choice([1, 1.04], count, p=[0.99, 0.01])
    flags = random.choice([0, 1, 2, 4, 8, 16], count, p=[0.9, 0.02, 0.02, 0.02, 0.02, 0.02])
    return at(start) + waits.cumsum() * SECOND, prices, flags.astype(np.uint8)


def statistics_of(report):
    rows = report.tables["statistics"].filter(pl.col("series").is_null())
    return dict(rows.select("name", "estimate").rows())


def add_trades(store, frame, calendar=None):
    with store.transaction() as cursor:
        store_trades(store, cursor, frame, calendar)


def duration_target(symbol, **options):
    return Target("durations", symbol, (symbol,), DurationOptions(**options))


def prepare_anew(store, symbol, **options):
    """The job, or the refusal, that a source with no cache makes."""
    with closing(DurationSource(store)) as source:
        (job,) = source.prepare([duration_target(symbol, **options)], 0)
    return job


def slopes_of(report):
    """The estimates and errors of gamma1 and pi1."""
    return report.tables["parameters"][2:-3]["estimate", "std_error"].to_numpy().T
