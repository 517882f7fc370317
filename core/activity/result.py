"""An activity forecast as tables, text and a picture, and its replay through history."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.activity import TARGETS, TYPICAL, name_of
from tickspill.core.activity.bars import Bars
from tickspill.core.activity.forecast import (
    FLOOR,
    MIN_BARS,
    Forecasts,
    fewest_bars,
    forecast_activity,
)
from tickspill.core.arrays import Bools, Floats
from tickspill.core.bars.grid import spell
from tickspill.core.bars.size import DAILY
from tickspill.core.errors import FitRefusedError
from tickspill.core.plotting import curve, plain, style
from tickspill.core.report import Report, table
from tickspill.core.result import Result
from tickspill.core.scoring import (
    Prediction,
    Replay,
    carried_on,
    current,
    score_listing,
    score_table,
    tally,
)
from tickspill.core.summary import format_number, text_table
from tickspill.core.text import counted, first_few
from tickspill.core.trades import TIME

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LISTED, _CURVES = 40, 4  # symbols in a summary
_FIRST_WINDOW = 250  # of a backtest that has no full one


@dataclass(frozen=True, eq=False, kw_only=True)
class ActivityResult(Result):
    """Forecasts of the bars after the window. The regressions' coefficients are not kept."""

    _bars: Bars = field(repr=False)
    _made: Forecasts = field(repr=False)

    def scores_after(self, scores: pl.DataFrame) -> pl.DataFrame:
        """An earlier fit's `forecast_scores`, brought up to date."""
        bars, made = self._bars, self._made
        targets = TARGETS[: 2 if bars.details else 1]
        outcomes = {name: made.outcomes(bars, n, slice(None)) for n, name in enumerate(targets)}
        waiting = {name: _prediction(made, (0, 0, n)) for n, name in enumerate(targets)}
        return carried_on(scores, bars.symbols, bars.times, outcomes, waiting, bars.bar)

    def _tables(self) -> dict[str, pl.DataFrame]:
        made, symbols = self._made, pl.Series(self._bars.symbols)
        owners, targets, steps = np.nonzero(~np.isnan(made.mean[0].T))
        cells, horizon = (0, steps, targets, owners), made.mean.shape[1]
        names = pl.Series([name_of(name, h + 1) for name in TARGETS for h in range(horizon)])
        return {
            "forecasts": table(
                "forecasts",
                symbol=symbols[owners],
                name=names[targets * horizon + steps],
                estimate=made.mean[cells],
                ci_low=made.low[cells],
                ci_high=made.high[cells],
            ),
            "statistics": table(
                "statistics", name=[TYPICAL] * len(symbols), series=symbols, estimate=self._typical
            ),
        }

    @property
    def _typical(self) -> Floats:
        return np.asarray(self._made.floor[0, 0, 0] / FLOOR)

    def _busiest(self) -> list[int]:
        """The symbols with a forecast, by their next volume over their typical one."""
        ratios = self._made.mean[0, 0, 0] / self._typical
        return [k for k in np.argsort(-ratios).tolist() if not np.isnan(ratios[k])]

    def _sections(self, report: Report) -> Iterator[str]:
        bars, made, order = self._bars, self._made, self._busiest()
        yield (
            f"Activity of {counted(len(order), 'symbol')} in the {bars.bar} bar of "
            f"{spell(bars.ahead[0], bars.bar)}, from {self.observations:,} bars"
        )
        header = ["Busiest first", "times typical", "volume", "95% from", "95% to"]
        targets = 1 if np.isnan(made.mean[0, 0, 1]).all() else 2
        if targets == 2:
            header += ["realised variance", "95% from", "95% to"]
        figures = np.array([made.mean, made.low, made.high])[:, 0, 0, :targets].T
        ratios = made.mean[0, 0, 0] / self._typical
        rows = [
            [bars.symbols[k], f"{ratios[k]:.2f}", *map(_amount, figures[k].ravel())]
            for k in order[:_LISTED]
        ]
        yield text_table(header, rows)
        if len(order) > _LISTED:
            yield f"The table `forecasts` has the other {len(order) - _LISTED:,}."
        if len(bars.ahead) > 1:
            shown = sorted(order[:_CURVES])
            volumes = made.mean[0, :, 0][:, shown]
            rows = [
                [
                    spell(time, bars.bar),
                    *(f"{_amount(v)} ({s:.1%})" for v, s in zip(own, shares, strict=True)),
                ]
                for time, own, shares in zip(
                    bars.ahead, volumes, volumes / volumes.sum(axis=0), strict=True
                )
            ]
            yield text_table(["Volume, and its share", *(bars.symbols[k] for k in shown)], rows)
        if "forecast_scores" in report.tables:
            yield score_listing(current(report.tables["forecast_scores"]))

    def _draw(self, figure: "Figure", report: Report) -> None:
        made, axes, symbols = self._made, figure.subplots(), self._bars.symbols
        mean, low, high = (own[0, :, 0] / self._typical for own in (made.mean, made.low, made.high))
        unit = "volume over the symbol's typical one, with its 95% interval"
        if len(mean) > 1:
            for k in self._busiest()[:_CURVES]:
                columns = {"estimate": mean[:, k], "ci_low": low[:, k], "ci_high": high[:, k]}
                rows = pl.DataFrame(columns).with_row_index("ahead", 1)
                curve(axes, rows, "ahead", symbols[k])
            axes.legend(frameon=False)
            style(axes, "Expected volume of the busiest symbols", "bars ahead", unit)
            return
        shown = self._busiest()[:20]
        axes.hlines(range(len(shown)), low[0, shown], high[0, shown])
        axes.scatter(mean[0, shown], range(len(shown)), zorder=3)
        axes.set_yticks(range(len(shown)), [plain(symbols[k]) for k in shown])
        axes.invert_yaxis()
        style(axes, "Expected volume in the next bar, the busiest first", unit)


def fit_activity(bars: Bars) -> ActivityResult:
    """Forecast each of `bars.ahead`. Raises `FitRefusedError` if no symbol can be."""
    _require(bars, len(bars.times), f"the window has {len(bars.times):,}")
    made = forecast_activity(bars)
    new, silent = np.isnan(made.floor[0, 0, 0]), np.isnan(made.mean[0, 0, 0])
    late = ~(silent | made.thin) & ~(bars.volumes[-1] > 0)
    kinds = (
        (new, f"There is no forecast for {{}}: a symbol needs {MIN_BARS} bars with volume."),
        (silent & ~new, "There is no forecast for {}, for lack of any recent bar with volume."),
        (late, "The last bar is missing for {}, so the forecast rests on older bars."),
        (made.thin, "Many bars have no trade for {}. Those count as a volume of zero."),
    )
    warnings = tuple(text.format(_some(bars.symbols, own)) for own, text in kinds if own.any())
    if silent.all():
        raise FitRefusedError(" ".join(warnings).rstrip("."))
    nothing = np.empty(0)
    return ActivityResult(
        params=nothing,
        std_errors=nothing,
        observations=len(bars.times),
        warnings=warnings,
        _bars=bars,
        _made=made,
    )


def replay(bars: Bars, first: int | None, window: int, refit: int | None) -> Replay:
    """Forecast the bars from row `first` on, or from the first with a full window before it.

    Every `refit` bars the model is fitted to the `window` bars before, or to as many as there
    are. The scores are of the forecasts one bar ahead.
    """
    total, horizon = len(bars.times), len(bars.ahead)
    refit, least = refit or (20 if bars.bar == DAILY else 50), fewest_bars(horizon)
    _require(
        bars,
        min(window or total, total - 1),
        f"a fit would have {min(window or total, total - 1):,}",
    )
    if first is None:
        first = window if 0 < window < total else min(_FIRST_WINDOW, total - 1)
    starts, frames = range(max(first, least), total, refit), []
    sums = np.zeros((len(TARGETS), 4, len(bars.symbols)))
    times, symbols = np.append(bars.times, bars.ahead), pl.Series(bars.symbols)
    for start in starts:
        oldest, stop = max(start - window, 0) if window else 0, min(start + refit, total)
        made = forecast_activity(bars.between(oldest, stop - 1), start - oldest)
        rows = np.arange(start, stop)[:, None] + np.arange(horizon)
        for n, name in enumerate(TARGETS[: 2 if bars.details else 1]):
            realised = made.outcomes(bars, n, np.minimum(rows, total - 1))
            realised[rows >= total] = np.nan
            sums[n] += tally(name, _prediction(made, np.s_[:, 0, n]), realised[:, 0])
            origins, steps, owners = np.nonzero(~np.isnan(realised + made.mean[:, :, n]))
            names = pl.Series([name_of(name, h + 1) for h in range(horizon)])
            labels = {
                "symbol": symbols[owners],
                "time": pl.Series(times[rows[origins, steps]]).cast(TIME),
                "name": names[steps],
            }
            figures = _columns(made, (origins, steps, n, owners))
            frames.append(
                pl.DataFrame(labels | figures | {"realised": realised[origins, steps, owners]})
            )
    if not sums[:, 0].any():
        raise FitRefusedError(f"no symbol has {MIN_BARS} bars with volume before those to forecast")
    scores = score_table(bars.symbols, dict(zip(TARGETS, sums, strict=True)), bars.bar)
    forecasts = pl.concat(frames).sort("symbol", "time", maintain_order=True)
    return Replay(forecasts, scores.filter(pl.col("scored") > 0), len(starts), refit, ())


def _columns(made: Forecasts, cells: tuple[object, ...]) -> dict[str, Floats]:
    columns = {"estimate": made.mean, "median": made.median, "ci_low": made.low}
    columns |= {"ci_high": made.high, "quantile_999": made.extreme}
    columns |= {"baseline_forecast": made.baseline, "floor": made.floor}
    return {name: own[cells] for name, own in columns.items()}  # type: ignore[index]


def _prediction(made: Forecasts, cells: tuple[int | slice, ...]) -> Prediction:
    parts = made.median, made.baseline, made.floor, made.low, made.high, made.extreme
    return Prediction(*(own[cells] for own in parts))


def _require(bars: Bars, count: int, found: str) -> None:
    if count < (needed := fewest_bars(len(bars.ahead))):
        raise FitRefusedError(
            f"a forecast of {counted(len(bars.ahead), 'bar')} ahead needs {needed} {bars.bar} "
            f"bars, and {found}: import more, or use shorter bars or a longer window"
        )


def _some(symbols: Sequence[str], chosen: Bools) -> str:
    return first_few([symbols[k] for k in np.flatnonzero(chosen).tolist()], 5)


def _amount(value: float) -> str:
    if np.isnan(value):
        return format_number(None)
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
