"""The DCC beside constant correlation on real portfolios, and its estimates on simulated ones.

python -m benchmarks.risk.portfolios [--half tuning]
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.risk.samples import HALVES, WINDOW, Case, coin_stretches, stock_groups
from tickspill.core.arrays import Floats
from tickspill.core.risk.fit import fit_risk
from tickspill.core.risk.levels import LEVELS

SIZE = 5
PORTFOLIOS = 5  # of each kind, for each group


def compare(title: str, cases: Sequence[Case]) -> None:
    """Both models have the same variances of the symbols, and differ in correlation alone."""
    random = np.random.default_rng(3)
    found: dict[str, list[list[float]]] = {"long": [], "long and short": []}
    for case in cases:
        fit = fit_risk(case.returns[:WINDOW], case.volumes[:WINDOW])
        dynamic = fit.backtest(case.returns[WINDOW:], case.volumes[WINDOW:])
        model = dynamic._model
        constant = replace(dynamic, _model=replace(model, dcc=replace(model.dcc, a=0.0, b=0.0)))
        for kind, rows in found.items():
            for _ in range(PORTFOLIOS):
                long = kind == "long"
                weights = random.dirichlet(np.ones(SIZE)) if long else random.normal(size=SIZE)
                outcomes = case.returns[WINDOW:] @ weights
                ours, rival = dynamic.portfolio(weights), constant.portfolio(weights)
                losses = [
                    np.mean(np.log(f.variance) + outcomes**2 / f.variance) for f in (rival, ours)
                ]
                exceeded = [np.mean(outcomes < -ours.value_at_risk(p)) for p in LEVELS.values()]
                rows.append([losses[0] - losses[1], *exceeded])
    for kind, rows in found.items():
        gains, *exceeded = np.array(rows).T
        error = gains.reshape(-1, PORTFOLIOS).mean(axis=1).std(ddof=1) / len(cases) ** 0.5
        cells = [f"{np.mean(gains > 0):.0%}", f"{gains.mean():.4f} ({error:.4f})"]
        cells += [f"{np.mean(own):.2%}" for own in exceeded]
        print(f"| {title}, {kind} | {len(cases)} | {' | '.join(cells)} |", flush=True)


def simulate(a: float, b: float, bars: int, random: np.random.Generator) -> Floats:
    """Gaussian DCC returns, with a long-run correlation of 0.4 and GARCH variances."""
    target = np.full((SIZE, SIZE), 0.4) + 0.6 * np.eye(SIZE)
    q, variances, returns = target, np.ones(SIZE), np.empty((bars, SIZE))
    for t in range(bars):
        shocks = np.linalg.cholesky(q) @ random.normal(size=SIZE) / np.sqrt(q.diagonal())
        returns[t] = shocks * np.sqrt(variances)
        q = (1 - a - b) * target + a * np.outer(shocks, shocks) + b * q
        variances = 0.03 + 0.06 * returns[t] ** 2 + 0.91 * variances
    return returns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="reported")
    half = parser.parse_args().half
    print(
        "| Portfolios | Groups | DCC wins | QLIKE gain (s.e.) | 5% | 1% | 0.1% |\n|---|"
        + "--:|" * 6
    )
    groups = stock_groups(half, 180, SIZE)
    compare("Stocks before 2020", [case for case in groups if case.period < 2020])
    compare("Stocks in 2020", [case for case in groups if case.period == 2020])
    compare("Binance", coin_stretches(half, 100, SIZE))

    print("\n| True a, b | Bars | Mean a (s.d.) | Mean b (s.d.) |\n|---|" + "--:|" * 3)
    random = np.random.default_rng(4)
    for a, b in ((0.02, 0.97), (0.05, 0.90), (0.10, 0.80)):
        for bars in (WINDOW, 3000):
            found = np.array(
                [fit_risk(simulate(a, b, bars, random)).params[-2:] for _ in range(30)]
            )
            cells = [f"{own.mean():.3f} ({own.std(ddof=1):.3f})" for own in found.T]
            print(f"| {a:.2f}, {b:.2f} | {bars:,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
