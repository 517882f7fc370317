"""Risk forecasts as a report's tables, and those tables as text and as a picture."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.plotting import MOST_WHISKERS, POSITIVE, plain, style
from tickspill.core.report import Report, table
from tickspill.core.risk.group import GroupModel, Holding
from tickspill.core.risk.levels import (
    CORRELATION,
    LEVELS,
    LOSSES,
    RECORD_HEADINGS,
    RISKS,
    SHARE,
    SHORTFALLS,
    loss_in_words,
)
from tickspill.core.risk.tail import Forecast, scaled
from tickspill.core.scoring import PORTFOLIO, current, score_listing
from tickspill.core.summary import format_number, listing, text_table
from tickspill.core.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALL_PAIRS_UP_TO, _MOST_PAIRS = 780, 20  # 40 symbols have 780


def forecast_table(
    model: GroupModel, forecast: Forecast, weights: Floats, scales: Floats
) -> pl.DataFrame:
    """The next bar's figures, for returns that are `scales` times those fitted.

    A portfolio's rows have no symbol, and names of their own.
    """
    symbols, forecast = model.sample.symbols, scaled(forecast, scales)
    own = _figures(forecast, forecast, Holding.alone(forecast))
    whole = {}
    if len(symbols) > 1:
        holding = model.holding(model.window, weights, scales, slice(-1, None))
        whole = _figures(holding.forecast, holding, holding)
        losses = holding.losses(LEVELS["99"])[0]
        own[SHARE] = losses / losses.sum() + 0.0  # no minus zero
    return table(
        "forecasts",
        symbol=[symbol for symbol in symbols for _ in own] + [None] * len(whole),
        name=[*own] * len(symbols) + [f"portfolio_{name}" for name in whole],
        estimate=np.append(np.column_stack([*own.values()]), [*whole.values()]),
    )


def _figures(forecast: Forecast, risks: Forecast | Holding, losses: Holding) -> dict[str, Floats]:
    def tail_of(one: Forecast | Holding) -> list[Floats]:
        chances = LEVELS.values()
        return [*map(one.value_at_risk, chances), *map(one.expected_shortfall, chances)]

    names = ["variance", *RISKS, *SHORTFALLS, "tail_index", *LOSSES]
    figures = [forecast.variance, *tail_of(risks), forecast.tail_index, *tail_of(losses)]
    return dict(zip(names, figures, strict=True))


def correlation_table(symbols: Sequence[str], correlation: Floats) -> pl.DataFrame:
    """A row for each pair, once."""
    first, second = np.triu_indices(len(symbols), 1)
    return table(
        "spillovers",
        kind=[CORRELATION] * first.size,
        source=[symbols[k] for k in first.tolist()],
        receiver=[symbols[k] for k in second.tolist()],
        estimate=correlation[first, second],
    )


def risk_sections(
    tables: Mapping[str, pl.DataFrame], when: str = "the next bar", money: bool = False
) -> Iterator[str]:
    """The paragraphs of a summary that hold the forecasts, the answer first.

    `money` says that the portfolio's weights are amounts of it.
    """
    found: dict[str, dict[str, float]] = {}
    for symbol, name, value in tables["forecasts"].select("symbol", "name", "estimate").rows():
        found.setdefault(symbol or PORTFOLIO, {})[name.removeprefix("portfolio_")] = value
    *_, (subject, last) = found.items()
    risk, shortfall = (loss_in_words(last[name], money) for name in ("loss_99", "mean_loss_99"))
    unit = "in the unit of its weights" if money else "of its value"
    yield (
        f"In {when}, {'the portfolio' if subject == PORTFOLIO else printable(subject)} has a 1% "
        f"chance of losing more than {risk} {unit}. Such a loss would average {shortfall}."
    )
    header = ["Loss of value, in %", *LOSSES.values(), "variance", "tail index"]
    rows = [
        [owner, *(format_number(own[name]) for name in (*LOSSES, "variance", "tail_index"))]
        for owner, own in found.items()
    ]
    if money:
        amounts = (loss_in_words(last[name], money) for name in LOSSES)
        rows[-1] = [f"{PORTFOLIO}, as amounts", *amounts, format_number(None), rows[-1][-1]]
    if subject == PORTFOLIO:
        header.insert(1, "share of risk")
        for row, own in zip(rows, found.values(), strict=True):
            row.insert(1, "" if own.get(SHARE) is None else f"{own[SHARE]:.1%}")
    yield text_table(header, rows)
    pairs = tables["spillovers"].filter(kind=CORRELATION)
    label = pl.concat_str("source", pl.lit(", "), "receiver")
    title = "Correlation of the next returns"
    if len(pairs) > _ALL_PAIRS_UP_TO:
        title = f"The {_MOST_PAIRS} highest of {len(pairs):,} correlations"
        pairs = pairs.sort("estimate", descending=True, nulls_last=True).head(_MOST_PAIRS)
    yield listing(title, pairs, [label], {"estimate": "estimate"})
    if "statistics" in tables:
        record = tables["statistics"].filter(pl.col("name").is_in(list(RECORD_HEADINGS)))
        cells = record.group_by("series", maintain_order=True).agg("estimate").rows()
        lines = [[series, *map(format_number, figures)] for series, figures in cells]
        yield text_table(["Record", *RECORD_HEADINGS.values()], lines) if lines else ""
    if "forecast_scores" in tables:
        yield score_listing(current(tables["forecast_scores"]))


# Longest first, so that each bar shows in front of the one before. The figure is its opacity.
_SHOWN = {"mean_loss_99": 0.2, "loss_99": 0.45, "loss_95": 1.0}


def draw_risk(figure: "Figure", report: Report, money: bool) -> None:
    """The portfolio, unless its losses are amounts of `money`, and then the riskiest symbols."""
    rows = report.tables["forecasts"].with_columns(pl.col("name").str.strip_prefix("portfolio_"))
    if money:
        rows = rows.drop_nulls("symbol")
    losses = rows.pivot("name", index="symbol", values="estimate")
    losses = losses.sort(pl.col("symbol").is_null(), "loss_99", descending=True)
    shown, axes = losses.head(MOST_WHISKERS), figure.subplots()
    figure.set_size_inches(9, 2 + 0.25 * shown.height)
    for name, opacity in _SHOWN.items():
        axes.barh(
            range(shown.height), shown[name], color=POSITIVE, alpha=opacity, label=LOSSES[name]
        )
    axes.set_yticks(range(shown.height), [plain(name or PORTFOLIO) for name in shown["symbol"]])
    axes.invert_yaxis()
    axes.legend(frameon=False, reverse=True, loc="upper left", bbox_to_anchor=(1, 1))
    part = ", for the riskiest symbols" if shown.height < losses.height else ""
    style(axes, f"What could be lost in the next bar{part}", "loss of value, in percent")
