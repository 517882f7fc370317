"""Price impact's coverage in simulation, and how real trades respond to the lags.

python -m benchmarks.impact.error_rates [--runs N]
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from tests.support.impact import impact_market
from tests.support.null_markets import SIGNED_TRADES, real_orders
from tickspill.core import FitRefusedError, fit_impact
from tickspill.core.arrays import Floats
from tickspill.core.impact.result import NAMES

DESIGNS = {
    "300 orders": (300, {}),
    "2,000 orders": (2000, {}),
    "20,000 orders": (20_000, {}),
    "2,000, wild noise": (2000, {"wild": True}),
    "2,000, wild, by wait": (2000, {"wild": True, "by_wait": -0.15}),
    "2,000, sides that last": (2000, {"persistence": 0.85}),
    "2,000, no lasting impact": (2000, {"permanent": 0.0, "wild": True}),
}


def misses(trades: tuple[Floats, ...], truth: Floats | float) -> Floats:
    """For each parameter, whether its interval misses the truth. NaN where there is none."""
    try:
        low, high = fit_impact(*trades, lags=5).conf_int().T
    except FitRefusedError:
        return np.full(len(NAMES), np.nan)
    return np.where(np.isnan(low), np.nan, (low > truth) | (high < truth))


def show(name: str, outcomes: list[Floats]) -> None:
    rates = np.nanmean(outcomes, axis=0)
    cells = " | ".join(f"{1 - rate:.3f}" for rate in rates)
    print(f"| {name} | {np.isfinite(outcomes)[:, -1].sum()} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    print(f"Coverage: design, fits, {', '.join(NAMES)}")
    for name, (count, design) in DESIGNS.items():
        markets = (impact_market(count, seed, **design) for seed in range(runs))
        show(name, [misses(*market) for market in markets])
    print("The permanent impact with 5, 20 and 50 lags")
    for name in SIGNED_TRADES:
        trades = real_orders(name)
        fits = (fit_impact(*trades, lags=lags) for lags in (5, 20, 50))
        print(f"| {name} | {' | '.join(f'{fit.permanent:.3f}' for fit in fits)} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
