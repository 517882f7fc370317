"""How often the lag's interval covers, and how often a lead is found.

python -m benchmarks.lead_lag.error_rates [simulated] [real] [--runs 300]
"""

import argparse
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from tests.support.lean import DAYS
from tests.support.null_markets import lean_day, split_ticks
from tests.support.shared import shared
from tickspill import FitRefusedError, fit_lead_lag
from tickspill.core.lead_lag.simulate import simulate_pair

Series = tuple[np.ndarray, np.ndarray]
Pair = tuple[np.ndarray, ...]

PLANTED = 2.35  # seconds, midway between two of the lags that are searched
DESIGNS: dict[str, dict[str, Any]] = {
    "a trades ten times as often": {},
    "b trades ten times as often": {"rates": (0.1, 1.0)},
    "tenfold, with no noise": {"noise": 0.0},
    "tenfold, noise 2, correlation 0.5": {"noise": 2.0, "correlation": 0.5},
    "tenfold, 100 trades of b": {"seconds": 1000.0},
    "equally often": {"rates": (0.5, 0.5)},
}


def report(name: str, lag: float, pairs: Iterable[Pair]) -> None:
    rows, refused = [], 0
    for pair in pairs:
        try:
            fit = fit_lead_lag(*pair)
        except FitRefusedError:
            refused += 1
            continue
        low, high = fit.lag_interval
        rows.append([fit.correlation_p_value < 0.05, fit.leader is not None, low <= lag <= high])
    correlated, leads, covered = np.mean(rows, axis=0)
    print(
        f"{name:52} lag {lag:4} fits {len(rows):4} refused {refused:3}  "
        f"correlated {correlated:6.1%}  lead {leads:6.1%}  covered {covered:6.1%}",
        flush=True,
    )


def simulated(runs: int, random: np.random.Generator) -> None:
    def pairs(lag: float, **design: Any) -> Iterator[Pair]:
        return (simulate_pair(lag, random, **{"seconds": 3600.0, **design}) for _ in range(runs))

    for name, design in DESIGNS.items():
        for lag in (0.0, PLANTED):
            report(name, lag, pairs(lag, **design))
    report("tenfold, not correlated", 0.0, pairs(0.0, correlation=0.0))


def other_series() -> list[Series]:
    """Two Bitcoin venues in whole seconds, and an ETF and two stocks in microseconds."""
    ticks = shared("data/ticks")
    frames = [
        pl.read_csv(file, try_parse_dates=True) for file in sorted(ticks.glob("two_venues/*"))
    ]
    three = pl.read_csv(ticks / "highfrequency/sampleMultiTradeData.csv", try_parse_dates=True)
    frames += [part["DT", "PRICE"] for part in three.partition_by("SYMBOL")]
    return [(frame[:, 0].to_numpy(), frame[:, 1].to_numpy()) for frame in frames]


def real(runs: int, random: np.random.Generator) -> None:
    """One part in eleven of a real series is delayed by five seconds."""
    days = (lean_day(symbol, day) for symbol in ("BAC", "AIG", "IBM") for day in DAYS)
    stocks = [(day["time"].to_numpy(), day["price"].to_numpy()) for day in days]

    def delayed(series: list[Series]) -> Iterator[Pair]:
        for run in range(runs):
            *first, times, prices = split_ticks(*series[run % len(series)], random, 1 / 11)
            yield *first, times + np.timedelta64(5, "s"), prices

    for name, series in (("Lean's stocks", stocks), ("the five others", other_series())):
        report(name, 5, delayed(series))


if __name__ == "__main__":
    studies = {"simulated": simulated, "real": real}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--runs", type=int, default=300)
    args = parser.parse_args()
    for study in args.studies:
        studies[study](args.runs, np.random.default_rng(17))
