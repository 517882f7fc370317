"""The events of risk: losses that exceed the 99% value at risk."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.risk.fit import fit_risk
from tickspill.core.risk.group import simple_returns
from tickspill.core.risk.levels import LEVELS, MIN_BARS, in_money, loss_in_words
from tickspill.core.risk.record import Outcomes
from tickspill.core.risk.result import holding_of
from tickspill.core.risk.sample import read_weights
from tickspill.core.risk.tail import scaled
from tickspill.core.scoring import PORTFOLIO
from tickspill.service.plugins.jobs import Fitted
from tickspill.service.plugins.watch import Watch
from tickspill.storage.event_log import MarketEvent

if TYPE_CHECKING:
    from tickspill.service.models.risk.job import RiskJob

_LEVEL = "99"


def loss_events(job: "RiskJob", fitted: Fitted, watch: Watch) -> Iterator[MarketEvent]:
    """A bar is held to the forecast in the record, and to a later one only if it has none."""
    outcomes = job.outcomes()
    first = watch.first_to_judge(outcomes.times, job.bar)
    risks = _recorded(fitted.report.tables["forecast_record"], outcomes)
    unrecorded = np.flatnonzero(
        np.isnan(risks).all(axis=1) & ~np.isnan(outcomes.returns).all(axis=1)
    )
    if len(skipped := unrecorded[unrecorded > max(first, MIN_BARS)]):
        with suppress(FitRefusedError):
            later = risks[skipped[0] :]
            np.copyto(later, _as_forecast_then(job, skipped[0]), where=np.isnan(later))
    for row, k in np.argwhere(outcomes.returns[first:] < -risks[first:]):
        time, name = outcomes.times[first + row], outcomes.names[k]
        changes = np.array([outcomes.returns[first + row, k], -risks[first + row, k]])
        is_whole = name == PORTFOLIO
        loss, limit = -changes if is_whole else -simple_returns(changes)
        lost, at_risk = (
            loss_in_words(x, is_whole and in_money(job.weights)) for x in (loss, limit)
        )
        sentence = (
            f"{f'The portfolio {watch.target}' if is_whole else name} lost {lost} in a {job.bar} "
            f"bar, where its 99% value at risk was {at_risk}."
        )
        yield watch.event("loss", time, None if is_whole else name, loss, limit, sentence)


def _recorded(record: pl.DataFrame, outcomes: Outcomes) -> Floats:
    """The values at risk in the shape of the returns, with NaN where none was written down."""
    times = pl.col("time").cast(pl.Int64)
    own = record.filter(outcomes.own, times.is_in(pl.Series(outcomes.times).implode()))
    rows = np.searchsorted(outcomes.times, own.select(times).to_series().to_numpy())
    columns = own["symbol"].cast(pl.Enum(outcomes.names)).to_physical().to_numpy()
    risks = np.full(outcomes.returns.shape, np.nan)
    risks[rows, columns] = own[f"value_at_risk_{_LEVEL}"].to_numpy()
    return risks


def _as_forecast_then(job: "RiskJob", known: int) -> Floats:
    """The values at risk of the rows from `known` on, by a fit of the rows before."""
    series, chance = job.adjusted, LEVELS[_LEVEL]
    result = fit_risk(
        series.returns[:known],
        series.volumes[:known],
        symbols=job.symbols,
        realised_variances=job.realised[:known],
    )
    if not result.converged:
        raise FitRefusedError(result.warnings[-1])
    backtest = result.backtest(
        series.returns[known:], series.volumes[known:], realised_variances=job.realised[known:]
    )
    risks = [scaled(backtest, series.return_scales[known:]).value_at_risk(chance)]
    if len(job.symbols) > 1:
        weights = read_weights(job.weights, job.symbols)
        risks.append(holding_of(backtest, weights, series.return_scales).value_at_risk(chance))
    return np.column_stack(risks)
