"""Replays stored bars as the service would have met them, with plain GARCH-t beside it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tickspill.core.activity.bars import grid_ahead
from tickspill.core.arrays import Floats
from tickspill.core.bars.panel import Panel
from tickspill.core.bars.series import PATTERN_SPAN, Series, series_of
from tickspill.core.bars.time_of_day import Clock, fit_pattern
from tickspill.core.errors import FitRefusedError
from tickspill.core.risk.fit import fit_risk
from tickspill.core.risk.garch import CHANCES, SCORED, Garch
from tickspill.core.risk.group import Holding, portfolio_returns, portfolio_scales
from tickspill.core.risk.levels import LEVELS, RISKS
from tickspill.core.risk.record import Coverage, coverage_warnings
from tickspill.core.risk.result import RiskResult, holding_of
from tickspill.core.risk.sample import read_weights
from tickspill.core.risk.tail import Forecast, scaled
from tickspill.core.scoring import PORTFOLIO, Prediction, Replay, score_table, tally
from tickspill.core.trades import TIME

FIRST_GROWING_WINDOW = 250  # the bars of the first fit, when every fit takes all that came before


def replay(
    panel: Panel, rows: slice, first: int, window: int, refit: int, weights: Floats | None
) -> Replay:
    """Forecast `rows` from the row `first` on, or from the first that has a full window before it.

    Every `refit` bars, both models are fitted to the `window` bars before (0 for all). They then
    forecast one bar at a time, with their parameters and the time-of-day pattern held.
    """
    symbols = [member.symbol for member in panel.members]
    held, needed = read_weights(weights, symbols), window or FIRST_GROWING_WINDOW
    first = max(first, rows.start + needed)
    if first >= rows.stop:
        raise FitRefusedError(
            f"a backtest needs {needed + 1} {panel.bar} bars, {needed} to fit and one to forecast, "
            f"and there are {rows.stop - rows.start}: import more, or give a shorter --window"
        )
    frames, result, refusals = [], None, []
    warnings: tuple[str, ...] = ()
    starts = range(first, rows.stop, refit)
    for start in starts:
        span = slice(start - window if window else rows.start, min(start + refit, rows.stop))
        try:
            series = series_of(panel, span, "trailing", held_out=span.stop - start)
            known = start - span.start
            series, realised = with_realised(panel, span, series, span.stop - start)
            past = series.returns[:known], series.volumes[:known]
            result = fit_risk(
                *past, symbols=symbols, warm_start=result, realised_variances=realised[:known]
            )
            if not result.converged:
                raise FitRefusedError(result.warnings[-1])
            frames += list(_stretch(series, realised, known, result, held))
            warnings = (*series.warnings, *result.warnings)
        except FitRefusedError as error:
            refusals.append(str(error))
    if len(refusals) == len(starts):
        raise FitRefusedError(refusals[-1])
    if refusals:
        skipped = f"{len(refusals)} of {len(starts)} fits were refused, and their bars are left out"
        warnings = (*warnings, f"{skipped}. The last: {refusals[-1]}")
    forecasts = pl.concat(frames).fill_nan(None).drop_nulls("realised")
    tallies, coverage, details = [], {}, []
    for (symbol,), own in forecasts.group_by("symbol", maintain_order=True):
        outcomes = own[["realised"]].to_numpy()
        made = (
            Prediction(own[[name]].to_numpy(), own[[f"garch_{name}"]].to_numpy()) for name in SCORED
        )
        tallies.append([tally(name, one, outcomes) for name, one in zip(SCORED, made, strict=True)])
        coverage[symbol] = Coverage.of(own.select(RISKS).to_numpy() < -outcomes)
        garch = Coverage.of(own[["garch_rank"]].to_numpy() < np.array([*LEVELS.values()]))
        details += [
            _details(own, "risk", "", coverage[symbol]),
            _details(own, "garch_t", "garch_", garch),
        ]
    sums = dict(zip(SCORED, np.concatenate(tallies, axis=-1), strict=True)) if tallies else {}
    if not sums:
        raise FitRefusedError("the bars that could be forecast have no returns")
    scores, warnings = score_table([*coverage], sums), (*warnings, *coverage_warnings(coverage))
    return Replay(
        forecasts, scores, len(starts) - len(refusals), refit, warnings, {"scores": details}
    )


def with_realised(
    panel: Panel, rows: slice, series: Series, held_out: int = 0
) -> tuple[Series, Floats]:
    """The series, and its realised variances without their time-of-day pattern.

    Where a symbol has them, that pattern is learnt from them again, since squared returns give a
    noisy one. A day has none, because its minutes miss the night.
    """
    if panel.grid is None or panel.bar == "1m":
        return series, np.full(series.returns.shape, np.nan)
    known = rows.stop - held_out
    oldest = int(np.searchsorted(panel.times, panel.times[known - 1] - PATTERN_SPAN, "right"))
    span = slice(min(oldest, rows.start), rows.stop)
    grid, places = grid_ahead(panel.take(span), 1)
    clock, learnt = Clock.of(grid).take(places), panel.realised_variances[span.start : known]
    patterns = np.vstack([series.return_scales**2, series.next_variance])
    measured = (learnt > 0).sum(axis=0) >= 0.8 * panel.observed[span.start : known].sum(axis=0)
    # A market that never shuts has a weak pattern, and about half of what is found is noise.
    power = 0.5 if grid.always_open else 1.0
    for k in np.flatnonzero(measured):
        values = np.append(learnt[:, k], np.full(held_out + 1, np.nan))
        patterns[:, k] = fit_pattern(clock, values)[-len(patterns) :] ** power
    scales = np.sqrt(patterns[:-1])
    returns = series.returns * series.return_scales / scales
    series = replace(series, returns=returns, return_scales=scales, next_variance=patterns[-1])
    return series, panel.realised_variances[rows] / patterns[:-1]


def _details(rows: pl.DataFrame, model: str, prefix: str, coverage: Coverage) -> dict[str, Any]:
    scored = rows["log_score"].count() > 0  # the portfolio's forecast has no density
    return (
        {"symbol": rows["symbol"][0], "model": model, "bars": coverage.size}
        | {"log_score": rows[f"{prefix}log_score"].mean() if scored else None}
        | {f"passes_{level}": passes for level, passes in coverage.passes.items()}
        | {f"{name}_p_value": float(test.p_value) for name, test in coverage.tests.items()}
    )


def _stretch(
    series: Series, realised: Floats, known: int, result: RiskResult, weights: Floats
) -> Iterator[pl.DataFrame]:
    """Both models see returns without their time-of-day pattern, and are scored with it."""
    later, scales = slice(known, None), series.return_scales
    returns, times = series.returns * scales, pl.Series(series.times[later]).cast(TIME)
    backtest = result.backtest(
        series.returns[later], series.volumes[later], realised_variances=realised[later]
    )

    def frame(
        name: str, outcomes: Floats, scale: Floats, figures: Floats, scores: Floats
    ) -> pl.DataFrame:
        adjusted, scale = outcomes / scale, scale[later]
        garch = Garch.fit(adjusted[:known])
        garch_scores, garch_ranks = garch.backtest(adjusted[later])
        garch_risks = garch.values_at_risk(adjusted[later], CHANCES)[:, :-1] * scale
        return pl.DataFrame(
            {
                "symbol": pl.repeat(name, len(times), eager=True),
                "time": times,
                "realised": outcomes[later],
                **dict(zip(("variance", *RISKS), figures, strict=True)),
                "log_score": scores[0] - np.log(scale),
                "rank": scores[1],
                "garch_log_score": garch_scores - np.log(scale),
                "garch_rank": garch_ranks,
                **{f"garch_{key}": own for key, own in zip(SCORED, garch_risks, strict=True)},
            }
        )

    ours = scaled(backtest, scales[later])
    figures, scores = _figures(ours, ours), np.array([backtest.log_scores, backtest.ranks])
    for k, symbol in enumerate(result.symbols):
        yield frame(symbol, returns[:, k], scales[:, k], figures[..., k], scores[..., k])
    if len(result.symbols) > 1:
        holding, outcomes = (
            holding_of(backtest, weights, scales),
            portfolio_returns(returns, weights),
        )
        figures, blank = _figures(holding.forecast, holding), scores[..., 0] * np.nan
        yield frame(PORTFOLIO, outcomes, portfolio_scales(scales, weights), figures, blank)


def _figures(forecast: Forecast, risks: Forecast | Holding) -> Floats:
    return np.array([forecast.variance, *map(risks.value_at_risk, LEVELS.values())])
