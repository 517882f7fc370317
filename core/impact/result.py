"""A fit of price impact."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from scipy import special

from tickspill.core.arrays import Bools, Floats
from tickspill.core.impact.sample import BLOCKS
from tickspill.core.inference import check_level
from tickspill.core.plotting import MUTED, curve, style, whiskers
from tickspill.core.report import Report, table, table_of_rows
from tickspill.core.result import Result
from tickspill.core.summary import ESTIMATE, listing, parameter_listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMES = ("immediate", "permanent", "immediate_per_log_wait", "permanent_per_log_wait")
LATER_ORDERS = [0, 1, 2, 3, 5, 10, 20, 50]

_Estimates = tuple[Floats, Floats]  # and their standard errors


@dataclass(frozen=True, eq=False, kw_only=True)
class ImpactResult(Result):
    """`params` are the four `NAMES`, in basis points. `observations` counts orders."""

    lags: int
    _p_values: Floats = field(repr=False)  # NaN where a test would mislead
    _may_fade: Bools = field(repr=False)  # longer lags leave these in doubt
    _share: _Estimates = field(repr=False)
    _path: _Estimates = field(repr=False)  # for each of `LATER_ORDERS`
    _by_wait: _Estimates = field(repr=False)  # (2, 3): both impacts, at each of `_waits`
    _waits: Mapping[str, float] = field(repr=False)
    _counts: Mapping[str, int] = field(repr=False)

    @property
    def immediate(self) -> float:
        """How far a buy raises the traded price, or a sell lowers it. It includes the spread."""
        return float(self.params[0])

    @property
    def permanent(self) -> float:
        """How far an unexpected order moves the price, once all that follows from it is over."""
        return float(self.params[1])

    @property
    def trade_share(self) -> float:
        """The share of the variance of lasting price changes that orders' sides explain."""
        return float(self._share[0])

    def conf_int(self, level: float = 0.95) -> Floats:
        """(4, 2) intervals from Student's t. One reaches zero if longer lags leave it in doubt."""
        intervals = _figures(self.params, self.std_errors, level)[:, 2:]
        low, high = intervals[self._may_fade].T
        intervals[self._may_fade] = np.column_stack([np.minimum(low, 0), np.maximum(high, 0)])
        return intervals

    def _tables(self) -> dict[str, pl.DataFrame]:
        statistics = [
            ("trade_share", None, *_figures(*self._share).clip(0, 1)),
            *(
                (name, wait, *figures)
                for name, by_wait in zip(NAMES, _figures(*self._by_wait), strict=False)
                for wait, figures in zip(self._waits, by_wait, strict=True)
            ),
            *(("seconds", wait, seconds) for wait, seconds in self._waits.items()),
            ("lags", None, self.lags),
            *((name, None, count) for name, count in self._counts.items()),
        ]
        path = table(
            "impulse_responses",
            source=["side"] * len(LATER_ORDERS),
            receiver=["price"] * len(LATER_ORDERS),
            lag=LATER_ORDERS,
            **dict(zip(ESTIMATE, _figures(*self._path).T, strict=True)),
        )
        return {
            "parameters": self._parameter_table(NAMES, p_value=self._p_values),
            "statistics": table_of_rows("statistics", statistics),
            "impulse_responses": path,
        }

    def _sections(self, report: Report) -> Iterator[str]:
        yield f"Price impact in basis points: {self.observations:,} orders, {self.lags} lags"
        yield parameter_listing(report.tables["parameters"])
        statistics = report.tables["statistics"]
        yield listing("After a wait of", self._wait_rows(report), ["label"], ESTIMATE)
        yield listing("", statistics.filter(name="trade_share"), ["name"], ESTIMATE)
        yield ", ".join(f"{name} {count:,}" for name, count in self._counts.items() if count)

    def _draw(self, figure: "Figure", report: Report) -> None:
        left, right = figure.subplots(1, 2)
        curve(left, report.tables["impulse_responses"], "lag")
        left.axhline(0, color=MUTED, linewidth=0.8)
        left.set_xscale("symlog", linthresh=1, linscale=0.3)
        left.set_xticks(LATER_ORDERS, map(str, LATER_ORDERS))
        left.set_xlim(0, LATER_ORDERS[-1])
        style(left, "The price after an unexpected buy", "orders later", "basis points")
        whiskers(right, self._wait_rows(report), pl.col("label"))
        style(right, "Impact, by the wait before the order", "basis points, with 95% intervals")

    def _wait_rows(self, report: Report) -> pl.DataFrame:
        waits = {name: f"{float(f'{wait:.3g}'):g} s" for name, wait in self._waits.items()}
        rows = (
            report.tables["statistics"].filter(pl.col("name").is_in(NAMES)).drop_nulls("estimate")
        )
        return rows.with_columns(label=pl.col("series").replace(waits) + ": " + pl.col("name"))


def _figures(estimates: Floats, errors: Floats, level: float = 0.95) -> Floats:
    """The estimate, its error and the ends of its interval, in a new last axis."""
    margins = special.stdtrit(BLOCKS - 1, 0.5 + check_level(level) / 2) * errors
    return np.stack([estimates, errors, estimates - margins, estimates + margins], axis=-1)
