"""How often a finding that is planted in a null market is made.

python -m benchmarks.truth.power [--runs 400]
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from tests.support import null_markets as nulls
from tests.support.false_findings import DAILY, LEVEL, MINUTES, planted_lead
from tickspill.core import fit_connectedness, fit_impact
from tickspill.core.connectedness.summary import net_roles


def finds_lead(size: int, bars: int, lead: float, random: np.random.Generator) -> bool:
    return bool(planted_lead(size, bars, lead, random).q_values[1, 0] < LEVEL)


def finds_sender(random: np.random.Generator) -> bool:
    """A quarter of the first stock's return reaches the other four a day later."""
    returns = nulls.no_time_order(nulls.stocks().returns[1:], 5, DAILY, random)
    returns[1:, 1:] += 0.25 * returns[:-1, :1]
    first = net_roles(fit_connectedness(returns).report()).row(0, named=True)
    return bool(first["q_value"] < LEVEL and first["estimate"] > 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    seeds = range(1000, 1000 + parser.parse_args().runs)
    for design in ((13, MINUTES, 0.08), (5, MINUTES, 0.08), (5, DAILY, 0.25), (30, DAILY, 0.25)):
        share = np.mean([finds_lead(*design, np.random.default_rng(seed)) for seed in seeds])
        print("{} symbols, {:,} bars, a lead of {}:".format(*design), f"{share:.1%}", flush=True)
    share = np.mean([finds_sender(np.random.default_rng(seed)) for seed in seeds])
    print(f"A net sender: {share:.1%}")
    for name in nulls.SIGNED_TRADES:
        fit = fit_impact(*nulls.real_orders(name))
        p_value = fit.to_polars()["p_value"][1]
        print(f"{name}: {fit.lags} lags, a permanent impact of {fit.permanent:.3f}, p = {p_value}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
