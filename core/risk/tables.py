"""Risk forecasts as a report's tables, and those tables as text and as a picture."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.plotting import MOST_WHISKERS, POSITIVE, plain, style
from tickspill.core.report import Report, table
from tickspill.core.risk.levels import CORRELATION, HEADINGS, LEVELS, PORTFOLIO, RECORD_HEADINGS
from tickspill.core.risk.tail import Forecast
from tickspill.core.summary import format_number, listing, text_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALL_PAIRS_UP_TO, _MOST_PAIRS = 780, 20  # 40 symbols have 780


def figures_of(forecast: Forecast) -> Floats:
    """The figures that `HEADINGS` names, along a new last axis."""
    risks = [forecast.value_at_risk(chance) for chance in LEVELS.values()]
    shortfalls = [forecast.expected_shortfall(chance) for chance in LEVELS.values()]
    return np.stack([forecast.variance, *risks, *shortfalls, forecast.tail_index], axis=-1)


def forecast_table(
    symbols: Sequence[str], forecast: Forecast, portfolio: Forecast | None
) -> pl.DataFrame:
    """A portfolio's rows have no symbol, and names of their own."""
    owners: list[str | None] = [symbol for symbol in symbols for _ in HEADINGS]
    names, figures = list(HEADINGS) * len(symbols), figures_of(forecast).ravel()
    if portfolio is not None:
        owners += [None] * len(HEADINGS)
        names += [f"portfolio_{name}" for name in HEADINGS]
        figures = np.append(figures, figures_of(portfolio))
    return table("forecasts", symbol=owners, name=names, estimate=figures)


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


def risk_sections(tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    """The paragraphs of a summary that hold the forecasts."""
    rows: dict[str, list[str]] = {}
    for symbol, name, value in tables["forecasts"].select("symbol", "name", "estimate").rows():
        if name.removeprefix("portfolio_") in HEADINGS:
            rows.setdefault(symbol or PORTFOLIO, []).append(format_number(value))
    yield text_table(["Next bar, in %", *HEADINGS.values()], [[k, *v] for k, v in rows.items()])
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


# Longest first, so that each bar shows in front of the one before. The figure is its opacity.
_SHOWN = {"expected_shortfall_99": 0.2, "value_at_risk_99": 0.45, "value_at_risk_95": 1.0}


def draw_risk(figure: "Figure", report: Report) -> None:
    """The portfolio, and then the riskiest symbols."""
    rows = report.tables["forecasts"].with_columns(pl.col("name").str.strip_prefix("portfolio_"))
    losses = rows.pivot("name", index="symbol", values="estimate")
    losses = losses.sort(pl.col("symbol").is_null(), "value_at_risk_99", descending=True)
    shown, axes = losses.head(MOST_WHISKERS), figure.subplots()
    figure.set_size_inches(9, 2 + 0.25 * shown.height)
    for name, opacity in _SHOWN.items():
        axes.barh(
            range(shown.height), shown[name], color=POSITIVE, alpha=opacity, label=HEADINGS[name]
        )
    axes.set_yticks(range(shown.height), [plain(name or PORTFOLIO) for name in shown["symbol"]])
    axes.invert_yaxis()
    axes.legend(frameon=False, reverse=True, loc="upper left", bbox_to_anchor=(1, 1))
    part = ", for the riskiest symbols" if shown.height < losses.height else ""
    style(axes, f"What could be lost in the next bar{part}", "loss, in percent")
