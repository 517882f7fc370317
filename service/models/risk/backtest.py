"""Runs `tickspill backtest`, and prints it. Nothing is stored."""

import argparse
import json
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from tickspill.core.bars.grid import midnight, spell
from tickspill.core.bars.panel import Panel
from tickspill.core.bars.series import Window
from tickspill.core.bars.size import DAILY
from tickspill.core.errors import FitRefusedError
from tickspill.core.risk.levels import LEVELS, PERCENTS
from tickspill.core.risk.record import RISKS, Coverage, coverage_warnings
from tickspill.core.risk.replay import Replay, replay
from tickspill.service.access.session import open_session
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.models.bar_source import splits_of
from tickspill.service.models.risk.plugin import RiskOptions
from tickspill.service.plugins.jobs import Target
from tickspill.service.presentation.formatting import MISSING, counted, probability
from tickspill.service.presentation.terminal import show, table, text
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.db.store import Store

# The models by their name in `--json`, with their name for people and their columns' prefix.
_MODELS = {"risk": ("tickspill", ""), "garch_t": ("GARCH-t", "garch_")}


def backtest(args: argparse.Namespace, target: Target[RiskOptions]) -> None:
    options = target.options
    with open_session(args) as session:
        watermark = session.ask(StoreOwner.watermark)
        panel, rows, first = session.call(read_history, target, watermark, args.first, args.last)
    refit = args.refit or (20 if options.bar == DAILY else 250)
    weights = None if options.weights is None else np.array(options.weights)
    result = replay(panel, rows, first, options.window, refit, weights)
    if result.forecasts.is_empty():
        raise FitRefusedError("the bars that could be forecast have no returns")
    scores, warnings = _scores(result)
    if args.json:
        stamp = pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%SZ")
        document = {
            "symbols": target.symbols,
            **{key: getattr(options, key) for key in ("bar", "window", "weights")},
            "refit": refit,
            "fits": result.fits,
            "warnings": warnings,
            "scores": scores,
            "forecasts": result.forecasts.with_columns(stamp).to_dicts(),
        }
        print(json.dumps(document, allow_nan=False))
        return
    times = result.forecasts["time"].cast(pl.Int64).to_numpy()
    heading = (
        f"{options.bar} bars from {spell(times.min(), options.bar)} to "
        f"{spell(times.max(), options.bar)}, each forecast from earlier bars alone: "
        f"{counted(result.fits, 'fit')}, {counted(refit, 'bar')} apart."
    )
    header = ["", "Model", "Bars", "Log score"]
    for level in LEVELS:
        header += [f"Past VaR {PERCENTS[level]}", "p"]
    legend = (
        "A higher log score is better. The values at risk should be passed in 5%, 1% and 0.1% of "
        "bars; p is Kupiec's test of that."
    )
    lines = ([text(cell) for cell in _line(score)] for score in scores)
    notes = [text(f"Warning: {warning}", "yellow") for warning in warnings]
    show([text(heading), table(header, lines, words=2), text(legend, "dim"), *notes])


def read_history(
    store: Store, target: Target[RiskOptions], watermark: int, first: date | None, last: date | None
) -> tuple[Panel, slice, int]:
    """The bars to forecast with a window before them: their panel, rows, and first to forecast."""
    options = target.options
    splits = splits_of(options, target.symbols)
    refresh_bars(store, target.symbols)
    group = GroupBars(store, target.symbols, options.bar, watermark)
    panel, rows = group.panel(Window.between(first, last), "trailing", splits, needs_volume=False)
    if first is None:
        return panel, rows, rows.start
    if rows.start == rows.stop:
        raise FitRefusedError(f"there are no {options.bar} bars from {first} to {last or 'now'}")
    length = options.window and options.window + rows.stop - rows.start
    whole = Window.between(None, last, length)
    panel, rows = group.panel(whole, "trailing", splits, needs_volume=False)
    return panel, rows, int(np.searchsorted(panel.days, midnight(first)))


def _scores(result: Replay) -> tuple[list[dict[str, Any]], list[str]]:
    """A row for each series and model, and all the warnings."""
    scores, ours = [], {}
    for (symbol,), rows in result.forecasts.group_by("symbol", maintain_order=True):
        ours[symbol] = Coverage.of(rows.select(RISKS).to_numpy() < -rows[["realised"]].to_numpy())
        garch = Coverage.of(rows[["garch_rank"]].to_numpy() < np.array([*LEVELS.values()]))
        for (model, (_, prefix)), own in zip(_MODELS.items(), (ours[symbol], garch), strict=True):
            scored = rows["log_score"].count() > 0  # the portfolio's forecast has no density
            scores.append(
                {"symbol": symbol, "model": model, "bars": own.size}
                | {"log_score": rows[f"{prefix}log_score"].mean() if scored else None}
                | {f"passes_{level}": passes for level, passes in own.passes.items()}
                | {f"{name}_p_value": float(test.p_value) for name, test in own.tests.items()}
            )
    return scores, [*result.warnings, *coverage_warnings(ours)]


def _line(score: dict[str, Any]) -> list[str]:
    cells = [score["symbol"], _MODELS[score["model"]][0], f"{score['bars']:,}"]
    cells.append(MISSING if score["log_score"] is None else f"{score['log_score']:.4f}")
    for level in LEVELS:
        share = score[f"passes_{level}"] / score["bars"]
        cells += [f"{share:.2%}", probability(score[f"kupiec_{level}_p_value"])]
    return cells
