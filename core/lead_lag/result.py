"""A pair's lag and correlation curve, and the tables and text of one or more pairs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.inference import benjamini_hochberg, normal_interval
from tickspill.core.lead_lag.wording import LEVEL, NOT_NEWS, span_text, verdict
from tickspill.core.plotting import MUTED, curve, style
from tickspill.core.report import Report, Row, table, table_of_rows
from tickspill.core.result import Result
from tickspill.core.summary import format_number, text_table
from tickspill.core.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAGS_PRINTED = 9


@dataclass(frozen=True, eq=False, kw_only=True)
class LeadLagResult(Result):
    """`params` are the lag in seconds and the correlation there. Positive means that a leads.

    `observations` counts the price changes of both series.
    """

    symbols: tuple[str, str]
    lag_interval: tuple[float, float]  # 95%. It excludes zero only if there is a lead
    p_value: float  # of a lead
    correlation_p_value: float  # of a correlation at any of the lags
    lags: Floats = field(repr=False)
    correlations: Floats = field(repr=False)
    correlation_errors: Floats = field(repr=False)
    _moves: tuple[int, ...] = field(repr=False)
    _clocks: tuple[float, ...] = field(repr=False)

    @property
    def lag(self) -> float:
        """The seconds by which b follows a: where the correlation is furthest from zero."""
        return float(self.params[0])

    @property
    def correlation(self) -> float:
        return float(self.params[1])

    @property
    def leader(self) -> str | None:
        """The one of `symbols` whose price moves first, or None if neither is found to."""
        return self.symbols[self.lag < 0] if self.p_value < LEVEL else None

    def conf_int(self, level: float = 0.95) -> Floats:
        """`lag_interval`, and the correlation's Wald interval. The lag has only a 95% one."""
        intervals = super().conf_int(level)
        intervals[0] = self.lag_interval if level == 1 - LEVEL else np.nan
        return intervals

    def _tables(self) -> dict[str, pl.DataFrame]:
        return pair_tables([self])

    def _sections(self, report: Report) -> Iterator[str]:
        return _sections(report)

    def _draw(self, figure: "Figure", report: Report) -> None:
        axes, curves = figure.subplots(), report.tables["lag_correlations"]
        lags = report.tables["spillovers"].filter(kind="price_lag")
        for lag in lags.iter_rows(named=True):
            rows = curves.filter(source=lag["source"], receiver=lag["receiver"])
            curve(axes, rows, "lag_seconds", f"{lag['receiver']} behind {lag['source']}")
        if lags.height == 1 and lags["estimate"][0] is not None:
            label = "the lag's 95% interval"
            axes.axvspan(*self.lag_interval, color=MUTED, alpha=0.25, linewidth=0, label=label)
        even = np.abs(lags.select("ci_low", "ci_high").to_numpy()).max(axis=1).min()
        axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(even or 1.0)))
        axes.xaxis.set_major_formatter(lambda seconds, _: span_text(seconds))
        axes.axvline(0, color=MUTED, linewidth=0.8)
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.legend(frameon=False)
        links = report.tables["spillovers"].to_dicts()
        title = "Whose price moves first"
        if lags.height == 1:
            title = fill(verdict(links[0], links[1], _on_one_venue(report))[0], 80)
        style(axes, title, "lag", "correlation of price moves, with its 95% band")


def pair_tables(pairs: Sequence[LeadLagResult]) -> dict[str, pl.DataFrame]:
    """The q-values allow for the number of pairs."""
    lead_qs = benjamini_hochberg([pair.p_value for pair in pairs])
    correlation_qs = benjamini_hochberg([pair.correlation_p_value for pair in pairs])
    links: list[Row] = []
    figures: dict[tuple[str, str], float] = {}
    curves = []
    for pair, lead_q, correlation_q in zip(pairs, lead_qs, correlation_qs, strict=True):
        (a, b), errors = pair.symbols, pair.std_errors
        # The peak of a curve that is only noise is no estimate of anything.
        lag = (pair.lag, errors[0], *pair.lag_interval)
        if correlation_q >= LEVEL:
            lag = (np.nan, np.nan, pair.lags[0], pair.lags[-1])
        links.append(("price_lag", a, b, *lag, pair.p_value, lead_q))
        peak = (pair.correlation, errors[1], *pair.conf_int()[1])
        links.append(("price_correlation", a, b, *peak, pair.correlation_p_value, correlation_q))
        low, high = normal_interval(pair.correlations, pair.correlation_errors)
        curves.append(
            table(
                "lag_correlations",
                source=[a] * len(low),
                receiver=[b] * len(low),
                lag_seconds=pair.lags,
                estimate=pair.correlations,
                std_error=pair.correlation_errors,
                ci_low=low,
                ci_high=high,
            )
        )
        for name, moves, clock in zip(pair.symbols, pair._moves, pair._clocks, strict=True):
            figures["price_changes", name] = max(moves, figures.get(("price_changes", name), 0))
            figures["clock_seconds", name] = clock
    return {
        "spillovers": table_of_rows("spillovers", links),
        "lag_correlations": pl.concat(curves),
        "statistics": table_of_rows("statistics", [(*key, n) for key, n in figures.items()]),
    }


def _on_one_venue(report: Report) -> bool:
    return "shared_venue" in report.tables["statistics"]["name"]


def _sections(report: Report) -> Iterator[str]:
    links = report.tables["spillovers"].to_dicts()
    yield f"Price lead–lag, from {report.observations:,} price changes"
    for lag, correlation in zip(links[::2], links[1::2], strict=True):
        yield "\n  ".join(map(printable, verdict(lag, correlation, _on_one_venue(report))))
    if len(links) == 2 and links[0]["estimate"] is not None:
        yield _curve(report.tables["lag_correlations"], links[0]["estimate"])
    yield fill(NOT_NEWS, 100)


def _curve(curve: pl.DataFrame, peak: float) -> str:
    """The lags nearest to even steps from minus twice the peak's to twice it."""
    lags = curve["lag_seconds"].to_numpy()
    wanted = np.linspace(-2, 2, _LAGS_PRINTED) * (abs(peak) or np.abs(lags).max() / 100)
    shown = curve[np.unique(np.abs(lags - wanted[:, None]).argmin(axis=1))]
    rows = shown.select("lag_seconds", "estimate", "ci_low", "ci_high").rows()
    header = [f"{curve['receiver'][0]} later by", "correlation", "95% from", "95% to"]
    return text_table(header, [[span_text(lag), *map(format_number, rest)] for lag, *rest in rows])
