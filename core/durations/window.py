"""The events of one fit, with an account of the trades behind them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.breaks import LEAST_SPLIT
from tickspill.core.cleaning import wild_steps
from tickspill.core.durations.events import EventRules
from tickspill.core.durations.sample import MIN_EVENTS
from tickspill.core.errors import FitRefusedError
from tickspill.core.events import DROPPED, Records, Tallies, fates_between, too_few
from tickspill.core.sessions import ALWAYS_OPEN, calendar_warnings, calendar_zone, sessions_between
from tickspill.core.trades import SECOND

_ENOUGH_TO_CALL_CONSTANT = 10
_SPARE = 20  # events before the window, to judge its first ones and to replace those dropped


class EventSeries(NamedTuple):
    """(n,) arrays, with an entry for each event. Durations are in seconds."""

    starts: Ints  # when each duration began
    squared_returns: Floats
    durations: Floats
    restarts: Bools


@dataclass(frozen=True)
class EventWindow:
    """A window's records, its market's time zone, and the counts of its trades."""

    records: Records  # the first is an event
    zone: str
    statistics: Mapping[str, float]
    warnings: tuple[str, ...]

    def series(self) -> EventSeries:
        """The events without the anchors, each of which marks the next event as a restart."""
        times, starts, squares = (self.records[key] for key in ("time", "since", "squared_return"))
        anchors = np.isnan(squares)
        events, follows = ~anchors, np.concatenate([[True], anchors[:-1]])
        starts = starts[events]
        return EventSeries(
            starts, squares[events], (times[events] - starts) / SECOND, follows[events]
        )


def make_window(
    records: Records, ends: Tallies, size: int, calendar: str, rules: EventRules
) -> EventWindow:
    """Keep the last `size` events (0 for all) of the records between the two tallies `ends`."""
    before, after = ends
    fates = fates_between(ends)
    anchors = int(after["records"] - after["events"] - before["records"] + before["events"])
    returns = fates["ticks"] - anchors
    zero_returns = int(after["zero_returns"] - before["zero_returns"])
    if zero_returns == returns >= _ENOUGH_TO_CALL_CONSTANT:
        raise FitRefusedError(
            f"constant price: it never changes from one trade to the next in {fates['ticks']:,} "
            f"timestamps (the last is {after['tick_price']:.10g}), so there is nothing to model"
        )
    # What counts as wild must not depend on how many earlier records happen to be at hand.
    if size and len(events := np.flatnonzero(~np.isnan(records["squared_return"]))) > size + _SPARE:
        records = records[events[-size - _SPARE] :]
    records, wild = rules.without_wild_prices(records)
    fates["ticks"], fates["off_market"] = fates["ticks"] - wild, fates["off_market"] + wild
    events = np.flatnonzero(~np.isnan(records["squared_return"]))[-size:]
    if len(events) < MIN_EVENTS:
        raise FitRefusedError(too_few("events", len(events), MIN_EVENTS, fates, calendar))
    records = records[events[0] : events[-1] + 1]

    statistics: dict[str, float] = {
        "trades": sum(fates.values()),
        **{f"dropped_{rule}": fates[rule] for rule in DROPPED},
        "merged_trades": fates["merged"],
        "tie_share": fates["merged"] / (fates["merged"] + fates["ticks"]),
        "zero_return_share": zero_returns / returns,
    }
    restarts = records[np.isnan(records["squared_return"])]
    silences = _market_time(calendar, restarts["since"], restarts["time"])
    max_gap = rules.max_gap
    gaps = int(np.count_nonzero(silences > max_gap))
    statistics |= {"gaps": gaps, "gap_seconds": silences[silences > max_gap].sum() / SECOND}
    warnings: tuple[str, ...] = ()
    if gaps:
        longest = restarts[silences.argmax()]
        warnings = (
            f"The window has {gaps:,} gap{'s' if gaps > 1 else ''} of over "
            f"{max_gap / SECOND / 60:g} minutes of market time with no trade, where the recursion "
            f"restarts. The longest is from {_moment(longest['since'])} to "
            f"{_moment(longest['time'])}.",
        )
    warnings += (*_split_warnings(records), *calendar_warnings(calendar, *records["time"][[0, -1]]))
    return EventWindow(records, calendar_zone(calendar), statistics, warnings)


def _split_warnings(records: Records) -> list[str]:
    """Name the largest jump that looks like a split. One at a restart is no event."""
    prices = records["price"]
    ratios = prices[:-1] / prices[1:]
    sizes = np.maximum(ratios, 1 / ratios)
    suspect = wild_steps(prices) & (sizes > LEAST_SPLIT) & (records["squared_return"][1:] > 0)
    if not suspect.any():
        return []
    at = int(np.argmax(np.where(suspect, sizes, 0)))
    return [
        f"The price moved by {1 / ratios[at] - 1:+.0%} in one event at "
        f"{_moment(records['time'][at + 1])}, which distorts the fit. If it was a "
        f"split, declare it in `splits` or with --split, with a factor of about {ratios[at]:.3g}."
    ]


def _market_time(calendar: str, starts: Ints, stops: Ints) -> Ints:
    """How long the market was open between each start and stop, all of which are in its hours."""
    if calendar == ALWAYS_OPEN or not len(starts):
        return stops - starts
    sessions = sessions_between(calendar, int(starts[0]), int(stops[-1]))
    shut = np.concatenate([[0], np.cumsum(sessions.opens[1:] - sessions.closes[:-1])])
    return np.asarray(stops - starts - shut[sessions.locate(stops)] + shut[sessions.locate(starts)])


def _moment(time: int) -> str:
    return f"{np.datetime64(int(time) // SECOND, 's')}Z"
