"""`tickspill backtest`: replays a model's forecasts beside its baseline's. Nothing is stored."""

import argparse
import json
from typing import TYPE_CHECKING

from tickspill.core.errors import FitRefusedError
from tickspill.service.cli.arguments import Commands, add_command, add_dates, count
from tickspill.service.cli.fitting import add_model_choice, target_of
from tickspill.service.plugins.loader import models

if TYPE_CHECKING:
    from tickspill.core.scoring import Replay
    from tickspill.service.plugins.jobs import Target

_EXAMPLES = """
tickspill backtest KO PEP --weights 0.7 0.3 --from 2020-01-01 --json
tickspill backtest BTCUSDT --bar 5m --refit 100
tickspill backtest --model activity --bar 15m --from 2021-05-06
"""


def register(commands: Commands) -> None:
    summary = "replay history with no look-ahead, and score a model's forecasts beside a baseline"
    parser = add_command(commands, "backtest", _run, summary, _EXAMPLES)
    add_model_choice(parser, lambda model: bool(model.backtest), ("first", "last"))
    add_dates(parser, "session to forecast")
    parser.add_argument("--refit", type=count, metavar="N", help="bars or events between fits")
    parser.add_argument("--json", action="store_true", help="print the scores and every forecast")


def _run(args: argparse.Namespace) -> None:
    from tickspill.core.errors import UsageError
    from tickspill.service.access.session import load_settings, open_session

    if getattr(args, "detrend", None) == "centred":
        raise UsageError("--detrend centred looks ahead, so a backtest cannot use it")
    model, target = models()[args.model], target_of(args, load_settings(args)[0])
    with open_session(args) as session:
        replay = model.load(model.backtest)(session, target, args.first, args.last, args.refit)
    if replay.forecasts.is_empty():
        raise FitRefusedError(f"the {model.step}s that could be forecast have no outcomes")
    if args.json:
        _print_json(target, replay)
    else:
        _print_text(target, replay)


def _print_json(target: "Target", replay: "Replay") -> None:
    import polars as pl

    settings = target.options.model_dump(mode="json")
    kept = ("symbol", "name", "baseline", "scored", "loss", "baseline_loss", "covered")
    stamp = pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ")
    document = {
        "model": target.model,
        "symbols": target.symbols or replay.scores["symbol"].unique().sort().to_list(),
        **{
            key: settings[key] for key in ("bar", "window", "weights", "horizon") if key in settings
        },
        "refit": replay.refit,
        "fits": replay.fits,
        "warnings": replay.warnings,
        "forecast_scores": replay.scores.select(kept).to_dicts(),
        **replay.extras,
        "forecasts": replay.forecasts.with_columns(stamp).fill_nan(None).to_dicts(),
    }
    print(json.dumps(document, allow_nan=False))


def _print_text(target: "Target", replay: "Replay") -> None:
    import polars as pl

    from tickspill.core.bars.grid import spell
    from tickspill.core.scoring import SCORE_HEADER, score_lines
    from tickspill.service.presentation.formatting import counted
    from tickspill.service.presentation.terminal import show, table, text

    step, bar = models()[target.model].step, getattr(target.options, "bar", "")
    times = replay.forecasts["time"].cast(pl.Int64).to_numpy()
    heading = (
        f"{f'{bar} bars' if bar else 'Events'} from {spell(times.min(), bar)} to "
        f"{spell(times.max(), bar)}, each forecast from earlier {step}s alone: "
        f"{counted(replay.fits, 'fit')}, {counted(replay.refit, step)} apart."
    )
    lines = ([*map(text, line)] for line in score_lines(replay.scores))
    legend = "A loss ratio under 1 beats the baseline. The intervals should cover 95%."
    notes = [text(f"Warning: {warning}", "yellow") for warning in replay.warnings]
    scores = table(SCORE_HEADER, lines, words=2), text(legend, "dim")
    show([text(heading), *models()[target.model].backtest_details(replay), *scores, *notes])
