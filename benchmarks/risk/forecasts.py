"""Out-of-sample forecasts and their cost, beside GARCH-t and GJR-t from `arch`.

    python -m benchmarks.risk.forecasts [--half tuning] [--cases N]

Every model is fitted to 755 bars and run through the next year, or the next 250 minutes.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from arch import arch_model
from scipy import stats

from benchmarks.risk.samples import HALVES, WINDOW, Case, coin_stretches, stock_years
from tickspill.core.arrays import Floats
from tickspill.core.risk.fit import fit_risk
from tickspill.core.risk.garch import Garch
from tickspill.core.risk.levels import FALSE_ALARMS, LEVELS
from tickspill.core.risk.record import Coverage

PEERS = {"GARCH-t": 0, "GJR-t": 1}  # with their number of asymmetric terms
OURS = "fit_risk"
CHANCES = np.array([*LEVELS.values()])


class Study:
    def __init__(self, cases: Sequence[Case]) -> None:
        self.periods = np.array([case.period for case in cases])
        # By model, then by case: each bar's log score and rank.
        self.results: dict[str, list[Floats]] = defaultdict(list)
        self.seconds: dict[str, float] = defaultdict(float)
        self.failures: dict[str, int] = defaultdict(int)
        self.shortfalls = []  # each loss past the 5% value at risk, over its expected shortfall
        for case in cases:
            self._ours(case)
            for name, asymmetry in PEERS.items():
                self._peer(case, name, asymmetry)

    def _ours(self, case: Case) -> None:
        past, later = np.split(np.array([case.returns, case.volumes]), [WINDOW], axis=1)
        start = time.process_time()
        fit = fit_risk(*past)
        fit.value_at_risk(0.01)
        middle = time.process_time()
        moved = fit_risk(case.returns[1 : WINDOW + 1], case.volumes[1 : WINDOW + 1], warm_start=fit)
        moved.value_at_risk(0.01)
        self.seconds["cold"] += middle - start
        self.seconds["warm"] += time.process_time() - middle
        self.failures["warm starts that fell back"] += not moved.warm_start
        for name, own in ((OURS, fit), ("fit_risk, without volume", fit_risk(past[0]))):
            self.failures[name] += not own.converged
            backtest = own.backtest(*later)
            self.results[name].append(np.array([backtest.log_scores, backtest.ranks]))
            if name == OURS:
                ratios = -later[0] / backtest.expected_shortfall(0.05)
                self.shortfalls.append(ratios[backtest.ranks < 0.05])
        self.results["The backtest's GARCH-t"].append(
            np.array(Garch.fit(past[0]).backtest(later[0]))
        )

    def _peer(self, case: Case, name: str, asymmetry: int) -> None:
        # arch's optimiser wants a variance of 1 to 1,000, and a minute's is far smaller.
        unit = 10.0 ** min(0, np.floor(np.log10(case.returns[:WINDOW].std()) + 0.5))
        returns = case.returns / unit
        start = time.process_time()
        model = arch_model(returns, o=asymmetry, dist="t", rescale=False)
        fit = model.fit(last_obs=WINDOW, disp="off", show_warning=False)
        self.seconds[name] += time.process_time() - start
        self.failures[name] += fit.convergence_flag != 0
        variances = fit.forecast(start=WINDOW - 1, reindex=False).variance.to_numpy()[:-1, 0]
        nu = fit.params["nu"]
        law = case.returns[WINDOW:], nu, unit * fit.params["mu"]
        scales = unit * np.sqrt(variances * (1 - 2 / nu))
        self.results[name].append(
            np.array([stats.t.logpdf(*law, scales), stats.t.cdf(*law, scales)])
        )

    def print_scores(self, chosen: np.ndarray) -> None:
        print(
            "| Model | Beats GARCH-t | Beats GJR-t | Median gain | 5% exceeded | 1% exceeded "
            "| 0.1% exceeded | Warned of |\n|---|" + "--:|" * 7
        )
        kept = {
            name: [own[n] for n in np.flatnonzero(chosen)] for name, own in self.results.items()
        }
        means = {name: np.array([scores.mean() for scores, _ in own]) for name, own in kept.items()}
        for name, own in kept.items():
            exceeded = [ranks[:, None] < CHANCES for _, ranks in own]
            warned = np.mean([Coverage.of(one).adjusted_p(1) < FALSE_ALARMS for one in exceeded])
            cells = [f"{np.mean(means[name] > means[peer]):.1%}" * (name != peer) for peer in PEERS]
            cells.append(f"{np.median(means[name] - means['GARCH-t']):+.4f}")
            cells += [f"{share:.2%}" for share in np.vstack(exceeded).mean(axis=0)]
            print(f"| {name} | {' | '.join(cells)} | {warned:.1%} |")
        ratio = np.concatenate([self.shortfalls[n] for n in np.flatnonzero(chosen)]).mean()
        print(f"\nLosses past the 5% value at risk averaged {ratio:.3f} of the expected shortfall.")

    def print_costs(self) -> None:
        for name, seconds in self.seconds.items():
            share = seconds / self.seconds["GARCH-t"]
            print(f"{name}: {1e3 * seconds / len(self.periods):.1f} ms, {share:.2f} of GARCH-t")
        print(f"Not converged: {dict(self.failures)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="reported")
    parser.add_argument("--cases", type=int, default=600)
    args = parser.parse_args()
    cases = stock_years(args.half, args.cases)
    Study(cases[:1])  # compiles and imports, outside the timing
    study = Study(cases)
    years = study.periods
    for title, chosen in (
        ("All", years > 0),
        ("Before 2020", years < 2020),
        ("2020", years == 2020),
    ):
        print(f"\n{title}: {chosen.sum()} stock-years\n")
        study.print_scores(chosen)
    study.print_costs()
    study = Study(coin_stretches(args.half, args.cases * 5 // 8, 1))
    print(f"\nBinance: {len(study.periods)} stretches\n")
    study.print_scores(study.periods >= 0)
    study.print_costs()


if __name__ == "__main__":
    main()
