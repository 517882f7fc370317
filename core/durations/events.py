"""The duration model's events: changes of price, trades, or amounts of volume."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tickspill.core.arrays import Floats, Ints, kernel
from tickspill.core.cleaning import CLEANING_MARGIN, lower_median, wild_prices
from tickspill.core.events import (
    COUNTS,
    DISTANT_PAST,
    MERGED,
    TICK,
    Records,
    Tallies,
    Trades,
    screen,
)
from tickspill.core.sessions import Sessions
from tickspill.core.trades import MINUTE

# An event, or, where `squared_return` is NaN, the anchor that follows a restart. `since` is the
# time of the record before an event, or of the last trade before an anchor.
RECORD = np.dtype([("time", "i8"), ("since", "i8"), ("squared_return", "f8"), ("price", "f8")])

_TALLY = np.dtype(
    [
        *COUNTS,
        ("zero_returns", "i8"),
        ("tick_time", "i8"),
        ("tick_price", "f8"),
        ("event_time", "i8"),
        ("event_price", "f8"),
        ("volume", "f8"),  # since the last event
    ]
)

# Prices this close differ only in how they were parsed. Such a return's log would swamp a fit.
_ROUNDING = 1e-12
_NEARLY = 1 - 1e-9  # of a threshold, so that rounding does not decide whether it was reached


@dataclass(frozen=True)
class EventRules:
    """The `events.Rules` of the duration model. Times and spans are in nanoseconds."""

    clean: bool = True
    every_trade: bool = False
    threshold: float = 0.0  # basis points
    volume: float = 0.0  # if above 0, what must be traded for an event, whatever the price does
    max_gap: int = 30 * MINUTE
    merge_within: int = 0
    splits: tuple[tuple[int, float], ...] = ()  # when each took effect, and its factor
    record = RECORD

    @property
    def reads(self) -> frozenset[str]:
        return frozenset({"sizes"} if self.volume else ())

    @property
    def margin(self) -> int:
        return self.merge_within + (CLEANING_MARGIN if self.clean else 0)

    def blank_tally(self) -> Tallies:
        tally = np.zeros(1, _TALLY)
        tally["minute"] = tally["tick_time"] = DISTANT_PAST
        return tally

    def make(
        self, trades: Trades, sessions: Sessions, previous: Tallies, start: int, stop: int
    ) -> tuple[Records, Tallies]:
        trades = self._in_new_shares(trades)
        times, (fates, opens) = trades.times, screen(trades, sessions, self.clean)
        kept = np.flatnonzero(fates == TICK)
        kept = kept[np.searchsorted(times[kept], start) :]
        first, last = np.searchsorted(times, [start, stop])
        minutes = min(last - first, (stop - start) // MINUTE)
        records, tallies = np.empty(len(kept), RECORD), np.zeros(minutes + 1, _TALLY)
        tallies[0] = previous[0]
        minutes = _walk(
            times[first:last],
            fates[first:last],
            (times[kept], trades.prices[kept], trades.sizes[kept] if self.volume else np.empty(0)),
            opens,
            (self.every_trade, float(self.threshold), float(self.volume)),
            (self.max_gap, self.merge_within),
            records,
            tallies,
        )
        written = tallies["records"][minutes] - tallies["records"][0]
        return records[:written], tallies[1 : minutes + 1]

    def without_wild_prices(self, records: Records) -> tuple[Records, int]:
        """The records as if the wild prints had not been, and the number of those."""
        if not self.clean or not (wild := wild_prices(records["price"])).any():
            return records, 0
        records, keep = records.copy(), ~wild
        for first in np.flatnonzero(wild[1:] & ~wild[:-1]) + 1:
            start = first - 1 - np.argmax(keep[:first][::-1])
            for after in range(first, len(records)):
                if keep[after] and self._mend(records[start], records[first : after + 1]):
                    break
                keep[after] = False
        return records[keep], int(wild.sum())

    def _mend(self, start: Records, run: Records) -> bool:
        """Make the run's last record follow on from `start`. Return whether it still is one."""
        record = run[-1]
        if (anchors := np.isnan(run["squared_return"])).any():
            record["since"], record["squared_return"] = run["since"][anchors][0], np.nan
            return True
        has_moved = bool(abs(record["price"] - start["price"]) > _ROUNDING * start["price"])
        move = 1e4 * np.log(record["price"] / start["price"]) if has_moved else 0.0
        record["since"], record["squared_return"] = start["time"], move * move
        return has_moved or self.every_trade or self.volume > 0

    def _in_new_shares(self, trades: Trades) -> Trades:
        for moment, factor in self.splits:
            factors = np.where(trades.times < moment, factor, 1.0)
            sizes = trades.sizes * factors if self.volume else trades.sizes
            trades = trades._replace(prices=trades.prices / factors, sizes=sizes)
        return trades


@kernel
def _walk(
    times: Ints,
    fates: NDArray[np.uint8],
    kept_trades: tuple[Ints, Floats, Floats],
    opens: Ints,
    rules: tuple[bool, float, float],
    spans: tuple[int, int],
    records: Records,
    tallies: Tallies,
) -> int:
    """Merge the kept trades into ticks, and those into events. Return the number of minutes."""
    kept_times, kept_prices, kept_sizes = kept_trades
    (every_trade, threshold, volume), (max_gap, merge_within) = rules, spans
    tally = tallies[0]
    minutes = written = kept = session = 0
    for i in range(len(times)):
        time = times[i]
        if time >= tally["minute"] + MINUTE:
            minutes += 1
            tallies[minutes] = tallies[minutes - 1]
            tally = tallies[minutes]
            tally["minute"] = time // MINUTE * MINUTE
        if fates[i] != TICK:
            tally["fates"][fates[i]] += 1
            continue
        kept += 1
        while session + 1 < len(opens) and time >= opens[session + 1]:
            session += 1
        new_session = tally["tick_time"] < opens[session]
        if not new_session and time - tally["tick_time"] <= merge_within:
            tally["fates"][MERGED] += 1
            continue
        tally["fates"][TICK] += 1

        limit = time + merge_within
        if session + 1 < len(opens):
            limit = min(limit, opens[session + 1] - 1)
        end = kept
        while end < len(kept_times) and kept_times[end] <= limit:
            end += 1
        price = kept_prices[kept - 1] if end == kept else lower_median(kept_prices[kept - 1 : end])

        since, squared_return, recorded = tally["tick_time"], np.nan, True
        if not new_session and time - since <= max_gap:
            tally["zero_returns"] += abs(price - tally["tick_price"]) <= _ROUNDING * price
            since, squared_return, recorded = tally["event_time"], 0.0, every_trade
            if abs(price - tally["event_price"]) > _ROUNDING * price:
                move = 1e4 * np.log(price / tally["event_price"])
                squared_return, recorded = move * move, abs(move) >= threshold * _NEARLY
            if volume:
                tally["volume"] += kept_sizes[kept - 1 : end].sum()
                recorded = tally["volume"] >= volume * _NEARLY
        if recorded:
            record = records[written]
            record["time"], record["since"], record["squared_return"] = time, since, squared_return
            record["price"] = price
            written += 1
            tally["records"] += 1
            tally["events"] += not np.isnan(squared_return)
            tally["event_time"], tally["event_price"], tally["volume"] = time, price, 0.0
        tally["tick_time"], tally["tick_price"] = time, price
    return minutes
