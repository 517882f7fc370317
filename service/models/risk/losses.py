"""The events of risk: losses that exceed the 99% value at risk."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.risk.group import simple_returns
from tickspill.core.risk.levels import MIN_BARS, loss_in_words
from tickspill.core.risk.record import Outcomes
from tickspill.core.scoring import PORTFOLIO
from tickspill.service.plugins.watch import Watch
from tickspill.storage.event_log import MarketEvent

LEVEL = "99"


def loss_events(
    outcomes: Outcomes,
    record: pl.DataFrame,
    watch: Watch,
    forecast_from: Callable[[int], Floats],
    *,
    money: bool,
) -> Iterator[MarketEvent]:
    """A bar is held to the forecast in the record. `forecast_from` serves those that have none."""
    returns, risks = outcomes.returns, _recorded(record, outcomes)
    first = watch.first_to_judge(outcomes.times, outcomes.bar)
    unrecorded = np.flatnonzero(np.isnan(risks).all(axis=1) & ~np.isnan(returns).all(axis=1))
    if len(skipped := unrecorded[unrecorded >= max(first, MIN_BARS)]):
        with suppress(FitRefusedError):
            later = risks[skipped[0] :]
            np.copyto(later, forecast_from(skipped[0]), where=np.isnan(later))
    for row, k in np.argwhere(returns[first:] < -risks[first:]):
        time, name = outcomes.times[first + row], outcomes.names[k]
        changes = np.array([returns[first + row, k], -risks[first + row, k]])
        is_whole = name == PORTFOLIO
        loss, limit = -changes if is_whole else -simple_returns(changes)
        lost, at_risk = (loss_in_words(x, is_whole and money) for x in (loss, limit))
        loser = f"The portfolio {watch.target}" if is_whole else name
        sentence = (
            f"{loser} lost {lost} in a {outcomes.bar} bar, where its 99% value at risk was "
            f"{at_risk}."
        )
        yield watch.event("loss", time, None if is_whole else name, loss, limit, sentence)


def _recorded(record: pl.DataFrame, outcomes: Outcomes) -> Floats:
    """The values at risk in the shape of the returns, with NaN where none was written down."""
    times = pl.col("time").cast(pl.Int64)
    own = record.filter(outcomes.own, times.is_in(pl.Series(outcomes.times).implode()))
    rows = np.searchsorted(outcomes.times, own.select(times).to_series().to_numpy())
    columns = own["symbol"].cast(pl.Enum(outcomes.names)).to_physical().to_numpy()
    risks = np.full(outcomes.returns.shape, np.nan)
    risks[rows, columns] = own[f"value_at_risk_{LEVEL}"].to_numpy()
    return risks
