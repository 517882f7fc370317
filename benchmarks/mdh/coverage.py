"""How often the MDH's 95% intervals hold the truth, and how often its tests reject a true null.

.venv/bin/python -m benchmarks.mdh.coverage [--runs 300] [--null-runs 1000]
"""

import argparse
from dataclasses import replace

import numpy as np
import polars as pl

from tests.support.mdh import simulate
from tests.support.mdh_designs import BARS, COVERAGE, print_table
from tickspill.core.arrays import Floats
from tickspill.core.connectedness.shares import measures, variance_shares
from tickspill.core.mdh import fit_mdh
from tickspill.core.mdh.parameters import Parameters, parameter_names
from tickspill.core.mdh.tables import HORIZON

# The 5% columns of the dissertation's Table 4.2, in hundredths and in our order of parameters.
PRINTED = {
    "111": (94, 26, 84, 75, 74, 96, 49, 85, 87, 76, 87, 86, 84, 82, 81, 80, 74),
    "242": (96, 31, 83, 81, 68, 95, 39, 88, 82, 72, 87, 87, 77, 82, 83, 81, 73),
    "313": (94, 64, 88, 91, 79, 97, 54, 84, 87, 77, 79, 79, 78, 79, 70, 74, 73),
    "444": (94, 70, 87, 89, 79, 97, 85, 85, 90, 80, 82, 74, 76, 77, 68, 66, 67),
}
# A pair's other measures repeat these: their places in the `connectedness` table.
DERIVED = {"share of 2 in 1": 1, "share of 1 in 2": 2, "net of 1": 8, "total": 10}


def _holds(frame: pl.DataFrame, truth: Floats) -> Floats:
    """An interval that does not exist counts as a miss."""
    low, high = frame["ci_low"].to_numpy(), frame["ci_high"].to_numpy()
    return ((low <= truth) & (truth <= high)).astype(np.float64)


def coverage(truth: Parameters, seeds: range) -> tuple[Floats, Floats, int]:
    """Of the parameters; of connectedness and the information bands; and the fits converged."""
    connectedness = measures(variance_shares(truth.b, truth.v, HORIZON))
    parameters, derived, converged = [], [], 0
    for seed in seeds:
        data = simulate(truth, BARS, seed)
        report = fit_mdh(data.returns, data.volumes, seed=seed).report()
        parameters.append(_holds(report.tables["parameters"], truth.vector()))
        shares = _holds(report.tables["connectedness"], connectedness)[list(DERIVED.values())]
        bands = _holds(report.tables["information_flow"], data.information.T.ravel())
        derived.append([*shares, bands.mean()])
        converged += report.converged
    return np.mean(parameters, axis=0), np.mean(derived, axis=0), converged


def rejections(design: Parameters, seeds: range) -> Floats:
    """At 5%, of `no_lagged_spillover` once the design's B is made diagonal."""
    truth = replace(design, b=np.diag(design.b.diagonal()))
    p_values = []
    for seed in seeds:
        data = simulate(truth, BARS, seed)
        tests = fit_mdh(data.returns, data.volumes, seed=seed).report().tables["tests"]
        p_values.append(tests.filter(name="no_lagged_spillover")["p_value"].item())
    return np.array(p_values, dtype=np.float64) < 0.05


def _seeds(design: str, runs: int) -> range:
    return range(int(design) * 10**6, int(design) * 10**6 + runs)


def print_coverage(runs: int) -> None:
    results = {name: coverage(truth, _seeds(name, runs)) for name, truth in COVERAGE.items()}

    columns = []
    for name, (ours, _, _) in results.items():
        for values, digits in ((ours, 3), (np.array(PRINTED[name]) / 100, 2)):
            columns.append([f"{x:.{digits}f}" for x in (*values, values.mean(), values.min())])
    header = [f"{name} {whose}" for name in results for whose in ("ours", "Table 4.2")]
    names = [*(f"`{name}`" for name in parameter_names(["1", "2"])), "mean", "least"]
    print_table(["Parameter", *header], zip(names, *columns, strict=True))

    columns = [
        [*(f"{x:.3f}" for x in derived), f"{count} of {runs}"]
        for _, derived, count in results.values()
    ]
    names = [*DERIVED, "information bands", "fits converged"]
    print_table(["", *results], zip(names, *columns, strict=True))


def print_size(runs: int) -> None:
    rejected = [rejections(design, _seeds(name, runs)) for name, design in COVERAGE.items()]
    rates = [f"{np.mean(each):.1%}" for each in (*rejected, rejected)]
    print_table(["B diagonal", *COVERAGE, "all"], [["rejected at 5%", *rates]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--null-runs", type=int, default=1000, help="for the size of the test")
    args = parser.parse_args()
    print_coverage(args.runs)
    print_size(args.null_runs)


if __name__ == "__main__":
    main()
