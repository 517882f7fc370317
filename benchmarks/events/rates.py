"""How often each kind of event comes, on real bars and in markets that have nothing to find.

python -m benchmarks.events.rates [bursts] [delays] [findings] [--runs N]
"""

import argparse
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.activity import market
from tests.support import null_markets as nulls
from tests.support.false_findings import leads_of
from tickspill.core.arrays import Floats
from tickspill.service.models.activity.bursts import CHANCE, values_and_limits
from tickspill.service.models.price_delay.changes import LEVEL, compare_weeks, daily_delays
from tickspill.service.plugins.watch import ENDS_ABOVE, STARTS_BELOW

DAY, WINDOW, STEP = nulls.MINUTES_A_DAY, 10_000, 120


def bursts(_: int) -> None:
    print("| Bars | Judged | Volume | Realised variance |\n|---|--:|--:|--:|")
    for name, bar in (("Coins", "1m"), ("Coins", "5m"), ("Coins", "15m"), ("Stocks", "1d")):
        data = market(bar)
        stretches = data.stretches("reported")
        parts = [values_and_limits(data.bars.between(a, c), b - a) for a, b, c in stretches]
        values, limits = map(np.concatenate, zip(*parts, strict=True))
        judged = (np.isfinite(values) & (limits > 0)).sum(axis=(0, 2))
        rates = ((values > limits) & (limits > 0)).sum(axis=(0, 2)) / judged
        cells = [f"{rate:.3%} ({rate / CHANCE:.1f} times)" for rate in rates]
        print(f"| {name}, {bar} | {judged[0]:,} | {' | '.join([*cells, ''][:2])} |", flush=True)


def null_panel(name: str, kind: str, random: np.random.Generator) -> Floats:
    """A month of 13 coins' minutes."""
    coins = nulls.coins()
    panel = getattr(coins, kind)
    if name == "Same clock":
        return getattr(nulls.same_clock(coins, 13, len(panel), random), kind)
    if name == "No time order":
        return nulls.no_time_order(panel, 13, len(panel), random)
    if name == "Real days shuffled":
        return panel.reshape(30, DAY, -1)[random.permutation(30)].reshape(panel.shape)
    if name == "Real":
        return panel
    return getattr(nulls, name.lower())(panel, 13, DAY, random)


def delays(runs: int) -> None:
    print(f"| Market | Tests | p < {LEVEL} | p < 0.05 |\n|---|--:|--:|--:|")
    for name in ("Factor", "Sector", "No time order", "Real days shuffled"):
        p_values = []
        for run in range(runs):
            returns = null_panel(name, "returns", np.random.default_rng(run))
            days = dict(enumerate(np.split(returns[: 28 * DAY], 28)))
            found = daily_delays(days, list(map(str, range(returns.shape[1]))), 60)
            weeks = np.array(list(found.values())).reshape(4, 7, -1)
            p_values += [compare_weeks(*weeks[n : n + 2])[2] for n in range(3)]
        tests = np.concatenate(p_values)
        tests = tests[~np.isnan(tests)]
        shares = " | ".join(f"{np.mean(tests < level):.1%}" for level in (LEVEL, 0.05))
        print(f"| {name} | {len(tests):,} | {shares} |", flush=True)


def rolling_q_values(log_volumes: Floats) -> Iterator[Floats]:
    coins = nulls.coins()
    for end in range(WINDOW, len(log_volumes), STEP):
        rows = slice(end - WINDOW, end)
        yield leads_of(log_volumes[rows], coins.times[rows], coins.calendar).q_values


def changes(q_values: Floats, starts_below: float, ends_above: float) -> tuple[int, int]:
    """How often a link starts or ends, and how often that is undone within a day."""
    standing = np.zeros(q_values.shape[1:], dtype=bool)
    changed_at, total, undone = np.full(standing.shape, -np.inf), 0, 0
    for fit, q in enumerate(q_values):
        turned = np.where(standing, q > ends_above, q < starts_below)
        total += turned.sum()
        undone += (turned & ((fit - changed_at) * STEP <= DAY)).sum()
        standing, changed_at = standing ^ turned, np.where(turned, fit, changed_at)
    return total, undone


def findings(runs: int) -> None:
    print("| Market | Months | Crossings of 0.05 | Within a day | Events | Within a day |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in ("Factor", "Sector", "Same clock", "No time order", "Real"):
        months, counts = 1 if name == "Real" else max(runs // 5, 1), np.zeros(4, dtype=int)
        for run in range(months):
            panel = null_panel(name, "log_volumes", np.random.default_rng(run))
            q_values = np.array(list(rolling_q_values(panel)))
            counts += [*changes(q_values, 0.05, 0.05), *changes(q_values, STARTS_BELOW, ENDS_ABOVE)]
        print(f"| {name} | {months} | {' | '.join(map(str, counts))} |", flush=True)


def main() -> None:
    studies = {study.__name__: study for study in (bursts, delays, findings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--runs", type=int, default=20)
    args = parser.parse_args()
    for name in args.studies:
        studies[name](args.runs)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
