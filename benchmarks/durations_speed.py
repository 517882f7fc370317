"""The duration model's CPU time: against VARMAX, warm against cold, store to publication."""

import argparse
import pickle
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from benchmarks.durations_ticks import real_events, real_trades
from tests.support.durations import MARKET, add_trades, duration_target, prepare_anew
from tickspill.core.durations import fit_durations, simulate_durations
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import WarmState
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.sections import Config
from tickspill.service.models.durations.job import DurationSource
from tickspill.storage.db.store import Store

REPEATS = 7
BATCH = 64  # symbols that the scheduler prepares and publishes together


def seconds(function: Callable[..., object], *args: Any, **kwargs: Any) -> float:
    """CPU time of all this process's threads."""
    start = time.process_time()
    function(*args, **kwargs)
    return time.process_time() - start


def typical(function: Callable[..., object], *args: Any, **kwargs: Any) -> float:
    """The median, after a run that pays for compilation."""
    return median([seconds(function, *args, **kwargs) for _ in range(REPEATS + 1)][1:])


def header(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n|---|{'--:|' * (len(columns) - 1)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def ms(duration: float) -> str:
    return f"{1e3 * duration:,.1f} ms"


def against_varmax() -> None:
    from statsmodels.tsa.statespace.varmax import VARMAX

    header("10,000 events", "Ours", "VARMAX", "Ratio", "Our loglik", "VARMAX's", "After 50 events")
    for name in ("IBM", "AIG", "SPY"):
        _, squares, waits, _ = (column[:10_000] for column in real_events(name).series())
        before = typical(fit_durations, squares, waits)
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            peer = VARMAX(np.log([squares, waits]).T, order=(1, 1)).fit(disp=False)
            assert peer.bse.shape == (13,)
        theirs = time.process_time() - start
        ours = (before + typical(fit_durations, squares, waits)) / 2

        fit = fit_durations(squares, waits)
        sigma, errors = fit.params[[-3, -2, -2, -1]].reshape(2, 2), fit.residuals[50:]
        constant = np.linalg.slogdet(2 * np.pi * sigma)[1]
        later = -np.sum(constant + np.sum(errors @ np.linalg.inv(sigma) * errors, axis=1)) / 2
        logliks = (
            f"{fit.loglik:,.2f}",
            f"{peer.llf:,.2f}",
            f"{later - peer.llf_obs[50:].sum():+.2f}",
        )
        row(name, ms(ours), f"{theirs:.1f} s", f"{theirs / ours:.0f}", *logliks)


def warm_against_cold() -> None:
    header("100,000 events from", "Cold", "Warm, 1% new", "Ratio")
    _, *series = real_events("SPY").series()
    for first in (0, 50_000, 100_000):
        squares, waits, restarts = (column[first:][:100_000] for column in series)
        earlier = fit_durations(squares, waits, restarts=restarts)
        squares, waits, restarts = (column[first + 1000 :][:100_000] for column in series)
        cold = typical(fit_durations, squares, waits, restarts=restarts)
        warm = typical(fit_durations, squares, waits, restarts=restarts, warm_start=earlier)
        row(f"SPY's event {first:,}", ms(cold), ms(warm), f"{warm / cold:.2f}")


def scaling() -> None:
    header("Events", "Cold fit", "Against a tenth", "Bytes an event, (1, 1)", "At (8, 0)")
    real = real_events("SPY").series()[1:3]
    simulated = simulate_durations(1_000_000, **MARKET)
    for name, series, counts in (
        ("of SPY", real, (20_000, 200_000)),
        ("simulated", simulated, (10_000, 100_000, 1_000_000)),
    ):
        last = None
        for count in counts:
            squares, waits = (column[:count] for column in series)
            taken, peaks = typical(fit_durations, squares, waits), []
            for order in ((1, 1), (8, 0)):
                tracemalloc.start()
                fit_durations(squares, waits, order=order)
                peaks.append(round(tracemalloc.get_traced_memory()[1] / count))
                tracemalloc.stop()
            row(f"{count:,} {name}", ms(taken), f"{taken / last:.1f}" if last else "", *peaks)
            last = taken


def weeks_on(trades: pl.DataFrame, weeks: int) -> pl.DataFrame:
    """The same week of trades at the same New York clock times, some weeks later."""
    clock = pl.col("time").dt.replace_time_zone("UTC").dt.convert_time_zone("America/New_York")
    later = clock.dt.offset_by(f"{weeks}w").dt.convert_time_zone("UTC")
    return trades.with_columns(later.dt.replace_time_zone(None))


def preparing() -> None:
    header("Trades stored", "Cold fit", "First read", "Ratio", "Read after 1% more", "Ratio")
    week = real_trades("SPY")
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        stored = 0
        for weeks in range(20):
            trades = weeks_on(week, weeks)
            stored += trades.height
            if weeks not in (0, 4, 19):
                add_trades(store, trades, "XNYS")
                continue
            held = trades.height - 150_000
            add_trades(store, trades[:held], "XNYS")
            source, targets = DurationSource(store), [duration_target("SPY")]
            source.prepare(targets, 0)
            reads = []
            for batch in trades[held:].iter_slices(10_000):  # some 1,000 events
                add_trades(store, batch, "XNYS")
                reads.append(seconds(source.prepare, targets, 0))
            _, squares, waits, restarts = prepare_anew(store, "SPY").window.series()
            cold = typical(fit_durations, squares, waits, restarts=restarts)
            first, again = typical(prepare_anew, store, "SPY"), median(reads)
            row(
                f"{stored:,}",
                ms(cold),
                ms(first),
                f"{first / cold:.2f}",
                ms(again),
                f"{again / cold:.2f}",
            )


def keeping_fresh() -> None:
    """Each symbol is a copy of IBM's week, twice over, so that its window is full."""
    week = real_trades("IBM").sort("time")
    trades = pl.concat([week, weeks_on(week, 1)])
    minutes = trades.group_by(pl.col("time").dt.truncate("1m").alias("minute"), maintain_order=True)
    *_, last_day = minutes.len().group_by(pl.col("minute").dt.date(), maintain_order=True)
    live = last_day[1].filter(pl.col("len") > 30)["minute"][-12:-6]
    names = pl.DataFrame({"symbol": [f"S{number}" for number in range(BATCH)]})

    def copies(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.drop("symbol").join(names, how="cross", maintain_order="left")

    header("Per symbol", "Read", "Fit and report", "Store and publish", "Symbols a minute")
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        for rows in trades.filter(pl.col("time") < live[0]).iter_slices(10_000):
            add_trades(store, copies(rows), "XNYS")
        owner = StoreOwner(store, Config())
        source, states = DurationSource(store), dict[str, WarmState]()
        rounds = []
        for minute in live:
            add_trades(store, copies(trades.filter(pl.col("time").dt.truncate("1m") == minute)))
            rounds.append(refresh(owner, source, states))
        for name, costs in (("first round", rounds[0]), ("later", np.median(rounds[1:], axis=0))):
            row(name, *map(ms, costs), f"{60 / sum(costs):,.0f}")


def refresh(owner: StoreOwner, source: DurationSource, states: dict[str, WarmState]) -> list[float]:
    targets = [duration_target(f"S{number}") for number in range(BATCH)]
    clock = [time.process_time()]
    jobs = source.prepare(targets, 0)
    clock.append(time.process_time())
    records = []
    for target, job in zip(targets, jobs, strict=True):
        assert not isinstance(job, FitRefusedError)
        # Jobs and their results reach a worker, and come back, pickled.
        record, fitted = owner.begin(target).run(
            pickle.loads(pickle.dumps(job)), states.get(target.name)
        )
        assert fitted is not None
        assert (record.status, record.observations) == ("ok", 100_000)
        states[target.name] = fitted.state
        records.append(pickle.loads(pickle.dumps(record)))
    clock.append(time.process_time())
    owner.record(records)
    owner.publish()
    return list(np.diff([*clock, time.process_time()]) / BATCH)


PARTS = {
    "varmax": against_varmax,
    "warm": warm_against_cold,
    "scaling": scaling,
    "preparing": preparing,
    "fresh": keeping_fresh,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().parts
    fit_durations(*simulate_durations(1000, **MARKET))
    with threadpool_limits(1):
        for part in parts:
            PARTS[part]()


if __name__ == "__main__":
    main()
