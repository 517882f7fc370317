"""Bursts: bars whose volume or realised variance exceeds the 99.9% point of its forecast."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from scipy import special

from tickspill.core.activity import TARGETS
from tickspill.core.activity.bars import Bars
from tickspill.core.activity.forecast import fewest_bars, forecast_activity
from tickspill.core.arrays import Floats
from tickspill.service.plugins.watch import Watch
from tickspill.service.presentation.formatting import listed, number
from tickspill.storage.event_log import MarketEvent

CHANCE = 0.001  # of each of the two, for one symbol and bar
_NOUNS = ("volume", "realised variance")
_FEWEST_FOR_A_MARKET = 3
_MOST_LISTED = 50


def burst_events(bars: Bars, watch: Watch, scores: pl.DataFrame) -> Iterator[MarketEvent]:
    total = len(bars.times)
    first = max(watch.first_to_judge(bars.times, bars.bar), fewest_bars(1))
    if first >= total:
        return
    written = _written_limits(bars, scores) if first == total - 1 else None
    values, limits = written or values_and_limits(bars, first)
    # A limit of zero says only that the symbol hardly trades.
    ratios = np.nan_to_num(values / np.where(limits > 0, limits, np.nan))
    for row in np.flatnonzero((ratios > 1).any(axis=(1, 2))):
        time, largest = bars.times[first + row], ratios[row].max(axis=0)
        bursting = np.argsort(-largest, kind="stable")[: np.count_nonzero(largest > 1)]
        needed = fewest_for_a_market(int(np.count_nonzero(limits[row] > 0)))
        if len(bursting) >= needed:
            names = listed([bars.symbols[k] for k in bursting], _MOST_LISTED)
            sentence = (
                f"{len(bursting):,} of {len(bars.symbols):,} symbols burst in one {bars.bar} bar: "
                f"{names}."
            )
            yield watch.event("market_burst", time, None, len(bursting), needed, sentence)
            continue
        for k in bursting:
            which, symbol = ratios[row, :, k].argmax(), bars.symbols[k]
            value, limit = values[row, which, k], limits[row, which, k]
            sentence = (
                f"The {_NOUNS[which]} of {symbol} was {number(value)} in a {bars.bar} bar, where "
                f"more than {number(limit)} had a chance of {CHANCE:.1%}."
            )
            yield watch.event("burst", time, symbol, value, limit, sentence)


def _written_limits(bars: Bars, scores: pl.DataFrame) -> tuple[Floats, Floats] | None:
    """`values_and_limits` of the last bar without a refit, if the fit before wrote them down."""
    waiting = scores.filter(pl.col("made_after").cast(pl.Int64) == bars.times[-2], bar=bars.bar)
    if waiting.is_empty():
        return None
    values = np.array([own[-1] for own in (bars.volumes, *bars.details[:1])], dtype=np.float64)
    symbols = pl.DataFrame({"symbol": bars.symbols})
    limits = [
        symbols.join(waiting.filter(name=name), "symbol", "left", maintain_order="left")
        for name in TARGETS[: len(values)]
    ]
    return values[None], np.array([[own["quantile_999"].to_numpy() for own in limits]])


def values_and_limits(bars: Bars, first: int) -> tuple[Floats, Floats]:
    """(bars, targets, K) arrays for the rows from `first` on, from a fit of the rows before."""
    next_only = replace(bars, ahead=bars.ahead[:1], clock=bars.clock[: len(bars.times) + 1])
    forecasts = forecast_activity(next_only, first)
    targets = range(2 if bars.details else 1)
    values = [forecasts.outcomes(bars, target, slice(first, None)) for target in targets]
    return np.stack(values, axis=1), forecasts.extreme[:-1, 0, : len(targets)]


def fewest_for_a_market(tests: int) -> int:
    """In a large market a few symbols burst in most bars, so it takes more than chance gives."""
    count = _FEWEST_FOR_A_MARKET
    while special.pdtrc(count - 1, tests * CHANCE) > CHANCE:
        count += 1
    return count
