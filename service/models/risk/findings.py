"""What a fit says of risk: as sentences, tables, charts and gauges."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator

from tickspill.core.risk.levels import (
    FALSE_ALARMS,
    LEVELS,
    LOSSES,
    PERCENTS,
    RISKS,
    SHARE,
    SHORTFALLS,
    in_money,
    loss_in_words,
    weights_hash,
)
from tickspill.core.scoring import PORTFOLIO, Replay
from tickspill.service.charts.shapes import LineChart, Point, line_chart, thinned
from tickspill.service.plugins.interface import Finding, Sample
from tickspill.service.presentation import scores
from tickspill.service.presentation.findings import bar_of, time_format
from tickspill.service.presentation.formatting import MISSING, counted, listed, probability
from tickspill.service.presentation.listings import Listing
from tickspill.storage.published.reader import PublishedFit, Row

METRIC_HELP = {
    "scored_forecasts": "Past risk forecasts in the record whose bar has come.",
    "value_at_risk_passes": "Scored forecasts in which the loss exceeded the value at risk.",
    "coverage_p_value": "Smallest p-value of the record's tests, times the group's number of them.",
}
_SHOWN = ("loss_95", "loss_99", "loss_999", "mean_loss_99")
_MODELS = {"risk": "tickspill", "garch_t": "GARCH-t"}
__all__ = ["ALL_SHOWN_UP_TO", "headline", "listing", "returns_against_risk"]
_POINTS = 4000  # shared by a group's symbols
ALL_SHOWN_UP_TO, _MOST_SYMBOLS = 40, 11


def figures_of(fit: PublishedFit) -> dict[str, dict[str, float]]:
    """Each symbol's forecasts and statistics by name, and then the portfolio's. Empty if none."""
    found: dict[str, dict[str, float]] = {name: {} for name in (*fit.symbols, PORTFOLIO)}
    for row in (*fit.rows("forecasts"), *fit.tables.get("statistics", ())):
        name, owner = row["name"], row.get("symbol") or row.get("series")
        if name.startswith("portfolio_"):
            name, owner = name.removeprefix("portfolio_"), PORTFOLIO
        if owner in found:
            found[owner][name] = row["estimate"]
    found = {owner: own for owner, own in found.items() if "tail_index" in own}
    for own in found.values():  # a fit of release 0.2.0 has only log returns
        for loss, name in zip(LOSSES, (*RISKS, *SHORTFALLS), strict=True):
            own.setdefault(loss, -100 * math.expm1(min(-own[name] / 100, 100)))
    return found


def loss_of(fit: PublishedFit, owner: str, figures: dict[str, float], name: str) -> str:
    return loss_in_words(figures[name], owner == PORTFOLIO and in_money(weights_of(fit)))


def findings(fit: PublishedFit) -> list[Finding]:
    """Of the portfolio, or of the only symbol; and of the record."""
    if not (found := figures_of(fit)):
        return []
    owner, figures = found.popitem()
    subject, unit = owner, "of its value"
    if len(fit.symbols) > 1:
        subject = "the portfolio" if weights_of(fit) else "an equally weighted portfolio"
    if in_money(weights_of(fit)):
        unit = "in the unit of its weights"
    low, risk, _, shortfall = (loss_of(fit, owner, figures, name) for name in _SHOWN)
    forecast = Finding(
        f"In the next bar, {subject} has a 1% chance of losing more than {risk} {unit}.",
        f"such a loss would average {shortfall}; 5% chance of more than {low}",
    )
    return [forecast, _record(fit), *scores.findings(fit)]


def headline(fit: PublishedFit) -> tuple[float | None, str]:
    """The 99% value at risk of the portfolio, or of the only symbol: as a number, and in words."""
    if not (found := figures_of(fit)):
        return None, MISSING
    owner, figures = found.popitem()
    return figures["loss_99"], loss_of(fit, owner, figures, "loss_99")


def weights_of(fit: PublishedFit) -> list[float] | None:
    weights: list[float] | None = json.loads(fit.about["settings"]).get("weights")
    return weights


def _record(fit: PublishedFit) -> Finding:
    scored = {name: own for name, own in figures_of(fit).items() if "scored_forecasts" in own}
    if not scored:
        return Finding(
            "No risk forecast has been scored yet.",
            "each is scored when its bar comes; `tickspill backtest` replays the past",
        )
    total = int(sum(own["scored_forecasts"] for own in scored.values()))
    passes = (
        f"{PERCENTS[level]} exceeded in "
        f"{sum(own[f'passes_{level}'] for own in scored.values()):,.0f}"
        f" ({total * LEVELS[level]:,.1f} expected)"
        for level in ("95", "99")
    )
    evidence = f"of {counted(total, 'forecast')}, {', '.join(passes)}"
    if failing := [name for name, own in scored.items() if own["coverage_p_value"] < FALSE_ALARMS]:
        return Finding(f"Past values at risk of {listed(failing)} fail their test.", evidence, True)
    return Finding("The record of past values at risk shows no fault so far.", evidence, False)


def listing(fit: PublishedFit) -> Listing:
    """A line for each symbol and for the portfolio."""
    header = ["Next bar", *(LOSSES[name] for name in _SHOWN), "99% exceeded"]
    found, rows = figures_of(fit), []
    for owner, own in found.items():
        cells = [owner, *(loss_of(fit, owner, own, name) for name in _SHOWN)]
        cells.append(f"{own.get('passes_99', 0):,.0f} of {own.get('scored_forecasts', 0):,.0f}")
        if PORTFOLIO in found:
            cells.append("" if own.get(SHARE) is None else f"{own[SHARE]:.0%}")
        rows.append(tuple(cells))
    if PORTFOLIO in found:
        header.append("Share of risk")
    return Listing("Risk", tuple(header), rows, 1)


def backtest_listing(replay: Replay) -> Listing:
    """A line for each series and model."""
    header, rows = ["", "Model", "Bars", "Log score"], []
    for percent in PERCENTS.values():
        header += [f"Exceeded {percent}", "p"]
    for score in replay.extras["scores"]:
        cells = [score["symbol"], _MODELS[score["model"]], f"{score['bars']:,}"]
        cells.append(MISSING if score["log_score"] is None else f"{score['log_score']:.4f}")
        for level in LEVELS:
            share = score[f"passes_{level}"] / score["bars"]
            cells += [f"{share:.2%}", probability(score[f"kupiec_{level}_p_value"])]
        rows.append(tuple(cells))
    return Listing("Backtest", tuple(header), rows, 2)


def metrics(fit: PublishedFit) -> Iterator[Sample]:
    for owner, own in figures_of(fit).items():
        yield "scored_forecasts", {"symbol": owner}, own.get("scored_forecasts", 0)
        yield "coverage_p_value", {"symbol": owner}, own.get("coverage_p_value", 1)
        for level in LEVELS:
            labels = {"symbol": owner, "level": PERCENTS[level].removesuffix("%")}
            yield "value_at_risk_passes", labels, own.get(f"passes_{level}", 0)


def returns_against_risk(fit: PublishedFit) -> list[LineChart]:
    """For each series, its scored returns, in a band from zero down to the 99% value at risk."""
    bar, digests = bar_of(fit), (None, weights_hash(fit.symbols, weights_of(fit)))
    scored = defaultdict(list)
    for row in fit.rows("forecast_record", bar=bar):
        if row["realised"] is not None and row["weights_hash"] in digests:
            scored[row["symbol"]].append(row)
    names = list(fit.symbols)
    if len(names) > ALL_SHOWN_UP_TO:
        names.sort(
            key=lambda name: (
                -sum(row["realised"] < -row["value_at_risk_99"] for row in scored[name])
            )
        )
        del names[_MOST_SYMBOLS:]
    return [_chart(fit, name, scored[name]) for name in (PORTFOLIO, *names) if scored[name]]


def _chart(fit: PublishedFit, name: str, rows: list[Row]) -> LineChart:
    """Bars are evenly spaced, so that nights and weekends leave no gaps."""
    pattern = time_format(fit)
    money = name == PORTFOLIO and in_money(weights_of(fit))

    def value(change: float) -> float:
        """A symbol's record is in log returns, and a portfolio's in percent of its weights."""
        if name == PORTFOLIO:
            return change / 100 if money else change
        return 100 * math.expm1(min(change / 100, 100))

    series = [
        Point(
            x,
            f"{row['time']:{pattern}}",
            value(row["realised"]),
            value(-row["value_at_risk_99"]),
            0.0,
        )
        for x, row in enumerate(sorted(rows, key=lambda row: row["time"]))
    ]
    passes = [point for point in series if point.low is not None and point.value < point.low]
    kept = sorted({*thinned(series, min(400, _POINTS // len(fit.symbols))), *passes})
    ticks = [(point.x, point.label.removesuffix(" UTC")) for point in sorted({kept[0], kept[-1]})]
    title = f"{name}: exceeded in {len(passes)} of {len(series):,}"
    return line_chart(title, kept, ticks, unit="" if money else "%")
