"""Intraday variance, as `tickspill backtest` forecasts it, beside HAR on realised variance.

    python -m benchmarks.risk.intraday [--period tuning]

Both are fitted to 755 bars, every 250. HAR regresses the log on its last value and its means over
4, 16 and 96 bars, and scales by the mean of exp(residual). HAR on the levels does worse.
"""

import argparse
import io
import json
from contextlib import redirect_stdout

import numpy as np
import polars as pl

from benchmarks.activity import PERIODS, market, own_terms, stored
from benchmarks.risk.samples import WINDOW
from tickspill.core.arrays import Floats, Ints
from tickspill.core.risk.levels import RISKS
from tickspill.service.cli.main import main as tickspill

REFIT = 250


def backtest(symbol: str, bar: str, period: str) -> pl.DataFrame:
    first, end = PERIODS[period]["coins"]
    flags = f"--bar {bar} --from {first} --to {np.datetime64(end) - 1} --refit {REFIT} --json"
    with redirect_stdout(io.StringIO()) as printed:
        tickspill(["--data-dir", stored(False).name, "backtest", symbol, *flags.split()])
    rows = pl.DataFrame(json.loads(printed.getvalue())["forecasts"])
    return rows.with_columns(pl.col("time").str.to_datetime(time_zone="UTC").dt.epoch("ns"))


def har(realised: Floats, rows: Ints) -> Floats:
    found = np.full(len(realised), np.nan)
    logs = np.log(realised + 0.02 * np.nanmedian(realised[: rows[0]]))
    terms = np.column_stack([own_terms(logs[:, None], False)[:, 0], np.ones(len(logs))])
    for start in range(rows[0], rows[-1] + 1, REFIT):
        known = np.arange(max(start - WINDOW, 1), start)
        known = known[np.isfinite(logs[known] + terms[known - 1].sum(axis=1))]
        slopes = np.linalg.lstsq(terms[known - 1], logs[known])[0]
        factor = np.mean(realised[known] / np.exp(terms[known - 1] @ slopes))
        found[start : start + REFIT] = factor * np.exp(terms[:-1][start - 1 :][:REFIT] @ slopes)
    return found[rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--period", choices=PERIODS, default="reported")
    parser.add_argument("--bars", nargs="+", default=["5m", "15m"])
    args = parser.parse_args()
    print(
        "| Bars | QLIKE on realised variance, of HAR's | Coins won | QLIKE on squared returns, "
        "less HAR's | Coins won | 5% exceeded | 1% | 0.1% |\n|---|" + "--:|" * 7
    )
    for bar in args.bars:
        bars, found, exceeded = market(bar).bars, [], []
        for k, symbol in enumerate(bars.symbols):
            made, realised = backtest(symbol, bar, args.period), bars.details[0][:, k].astype(float)
            rows = np.searchsorted(bars.times, made["time"])
            both = np.array([made["variance"], har(realised, rows)])
            ratios = np.where(realised[rows] > 0, realised[rows], np.nan) / both
            on_squares = np.log(both) + made["realised"].to_numpy() ** 2 / both
            found.append(np.nanmean([ratios - np.log(ratios) - 1, on_squares], axis=2))
            exceeded.append(made[RISKS].to_numpy() < -made[["realised"]].to_numpy())
        (ours, theirs), (ours_squared, theirs_squared) = np.transpose(found, (1, 2, 0))
        rates = " | ".join(f"{rate:.2%}" for rate in np.vstack(exceeded).mean(axis=0))
        print(
            f"| {bar} | {ours.sum() / theirs.sum():.3f} | {np.sum(ours < theirs)} of {len(ours)} "
            f"| {np.mean(ours_squared - theirs_squared):+.4f} "
            f"| {np.sum(ours_squared < theirs_squared)} | {rates} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
