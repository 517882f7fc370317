"""One score for every forecast: its mean loss beside that of a named baseline.

A live fit writes its forecast down before the outcome is known, and a later fit scores it. A
backtest scores a replay by the same rules. Both give a `forecast_scores` table.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats, Ints
from tickspill.core.report import table
from tickspill.core.summary import format_number, text_table
from tickspill.core.trades import TIME

PORTFOLIO = "(portfolio)"  # stands for a portfolio where a table needs a symbol or a series
SCORE_HEADER = ("Forecasts of", "Baseline", "Scored", "Loss ratio", "Symbols won", "Covered")
_KEY = ("symbol", "name", "bar", "weights_hash")


def _squared_log_error(forecast: Floats, realised: Floats) -> Floats:
    return np.asarray(np.log(realised / forecast) ** 2)


def _qlike(forecast: Floats, realised: Floats) -> Floats:
    return np.asarray(realised / forecast - np.log(realised / forecast) - 1)


def _quantile_loss(chance: float, value_at_risk: Floats, realised: Floats) -> Floats:
    margins = realised + value_at_risk
    return np.asarray(margins * (chance - (margins < 0)))


class Rule(NamedTuple):
    """What a forecast is compared with, and by which loss. The true forecast has the least."""

    subject: str
    baseline: str
    loss_name: str
    loss: Callable[[Floats, Floats], Floats]


RULES = {
    "volume": Rule("volume", "HAR", "squared log error", _squared_log_error),
    "realised_variance": Rule("realised variance", "HAR", "squared log error", _squared_log_error),
    "duration": Rule("the next wait", "ACD", "QLIKE loss", _qlike),
    "squared_return": Rule("the next move", "GARCH", "QLIKE loss", _qlike),
    "value_at_risk_95": Rule(
        "the 95% value at risk", "GARCH-t", "quantile loss", partial(_quantile_loss, 0.05)
    ),
    "value_at_risk_99": Rule(
        "the 99% value at risk", "GARCH-t", "quantile loss", partial(_quantile_loss, 0.01)
    ),
}


class Prediction(NamedTuple):
    """What is written down, in arrays whose last axis is of symbols. NaN is none."""

    forecast: Floats
    baseline_forecast: Floats
    floor: Floats | float = 0.0  # added to forecasts and outcomes, so that a zero has a log
    ci_low: Floats | float = np.nan
    ci_high: Floats | float = np.nan
    quantile_999: Floats | float = np.nan


@dataclass(frozen=True)
class Replay:
    """A backtest. `forecasts` has a row for each, and `extras` are a model's own parts of it."""

    forecasts: pl.DataFrame
    scores: pl.DataFrame
    fits: int
    refit: int
    warnings: tuple[str, ...]
    extras: Mapping[str, Any] = field(default_factory=dict)


@np.errstate(all="ignore")
def tally(name: str, made: Prediction, realised: Floats) -> Floats:
    """(4, K) sums over (N, K) outcomes: their count, both losses, and those within the interval."""
    loss, floor = RULES[name].loss, made.floor
    ours, theirs = (loss(own + floor, realised + floor) for own in made[:2])
    inside = (made.ci_low <= realised) & (realised <= made.ci_high)
    covered = np.where(np.isnan(made.ci_low), np.nan, inside)
    scored = np.isfinite(ours + theirs)
    return np.array([np.where(scored, x, 0).sum(axis=0) for x in (1, ours, theirs, covered)])


def score_table(
    symbols: Sequence[str],
    tallies: Mapping[str, Floats],
    bar: str | None = None,
    weights_hash: str | None = None,
    **columns: Any,
) -> pl.DataFrame:
    """A row for each name in `tallies` and each symbol. `columns` are in that order too."""
    counts, *sums = np.hstack([*tallies.values()])
    ours, theirs, covered = np.array(sums) / np.where(counts > 0, counts, np.nan)
    names, owners = [name for name in tallies for _ in symbols], [*symbols] * len(tallies)
    return table(
        "forecast_scores",
        symbol=owners,
        name=names,
        bar=[bar] * len(names),
        weights_hash=[weights_hash if owner == PORTFOLIO else None for owner in owners],
        baseline=[RULES[name].baseline for name in names],
        scored=counts.astype(np.int64),
        loss=ours,
        baseline_loss=theirs,
        covered=covered,
        **columns,
    )


def carried_on(
    scores: pl.DataFrame,
    symbols: Sequence[str],
    times: Ints,
    outcomes: Mapping[str, Floats],
    made: Mapping[str, Prediction],
    bar: str,
    weights_hash: str | None = None,
) -> pl.DataFrame:
    """Score the forecasts that waited for one of these bars, and write down the next ones.

    `outcomes` are (T, K), and `made` is for the bar after them. A refit with no new bar replaces
    the waiting forecasts. Some rows of other symbols, bar sizes or weights are kept, with no
    `made_after`, so that trying a setting erases no score.
    """
    count = len(symbols)
    keys = score_table(symbols, dict.fromkeys(made, np.zeros((4, count))), bar, weights_hash)
    keys = keys.select(_KEY)
    before = keys.join(scores, _KEY, "left", nulls_equal=True, maintain_order="left")
    tallies = {}
    for name, own in zip(made, before.iter_slices(count), strict=True):
        made_after = own["made_after"].cast(pl.Int64).fill_null(times[-1]).to_numpy()
        rows = np.minimum(np.searchsorted(times, made_after, "right"), len(times) - 1)
        realised = outcomes[name][rows, np.arange(count)]
        realised = np.where(times[rows - 1] == made_after, realised, np.nan)
        waiting = Prediction(*own.select(Prediction._fields).to_numpy().T)
        counts, *means = own.select("scored", "loss", "baseline_loss", "covered").to_numpy().T
        earlier = np.where(counts > 0, [counts, *(counts * mean for mean in means)], 0)
        tallies[name] = earlier + tally(name, waiting, realised[None])
    columns = {
        column: np.hstack([np.broadcast_to(own[n], count) for own in made.values()])
        for n, column in enumerate(Prediction._fields)
    }
    stamps = np.full(keys.height, times[-1])
    current = score_table(symbols, tallies, bar, weights_hash, made_after=stamps, **columns)
    others = scores.join(keys, _KEY, "anti", nulls_equal=True, maintain_order="left")
    others = others.filter(pl.col("scored") > 0).head(2 * keys.height + 100)
    return pl.concat([current, others.with_columns(made_after=pl.lit(None, TIME))])


class Total(NamedTuple):
    """One name's score over all its symbols."""

    name: str
    scored: int
    ratio: float  # of our loss to the baseline's
    wins: int  # the symbols whose loss is below the baseline's
    symbols: int
    covered: float | None


def totals(rows: Sequence[Mapping[str, Any]]) -> list[Total]:
    """From rows of `forecast_scores`. A name with nothing scored is left out."""
    found = []
    for name in RULES:
        own = [row for row in rows if row["name"] == name and row["scored"]]
        columns = ("scored", "loss", "baseline_loss", "covered")
        counts, ours, theirs, covered = (np.array([r[c] for r in own], float) for c in columns)
        if counts @ theirs > 0:
            share = float(counts @ covered / counts.sum())
            figures = float(counts @ ours / (counts @ theirs)), int((ours < theirs).sum()), len(own)
            found.append(
                Total(name, int(counts.sum()), *figures, None if np.isnan(share) else share)
            )
    return found


def score_lines(scores: pl.DataFrame) -> list[list[str]]:
    """The totals, as cells under `SCORE_HEADER`."""
    return [
        [
            *(RULES[total.name].subject, RULES[total.name].baseline, f"{total.scored:,}"),
            *(f"{total.ratio:.3f}", f"{total.wins:,} of {total.symbols:,}"),
            format_number(None) if total.covered is None else f"{total.covered:.1%}",
        ]
        for total in totals(scores.to_dicts())
    ]


def score_listing(scores: pl.DataFrame) -> str:
    """The totals as plain text. It is empty if nothing has been scored."""
    lines = score_lines(scores)
    return text_table(SCORE_HEADER, lines) if lines else ""


def current(scores: pl.DataFrame) -> pl.DataFrame:
    """The rows that the latest fit keeps up."""
    return scores.filter(pl.col("made_after").is_not_null())
