"""One symbol's recent events, kept in scratch files so that a refit reads only new trades."""

import os
from bisect import bisect_left, bisect_right
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickspill.core.events import DISTANT_PAST, Records, Rules, Tallies, Trades
from tickspill.core.sessions import sessions_between
from tickspill.core.trades import MINUTE

# A cache that begins in the midst of trading has a made-up anchor. This many events come before the
# window, so that events by threshold or merged within a span have fallen into step by then.
LEAD_IN = 500


class _Rows:
    """An array in a file."""

    def __init__(self, path: Path, dtype: np.dtype[Any]) -> None:
        self._path, self._dtype, self._count = path, dtype, 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Any:
        return self.read(index % self._count, 1)[0]

    def read(self, start: int, count: int = -1) -> NDArray[Any]:
        rows = np.empty(self._count - start if count < 0 else count, self._dtype)
        # A refit reads dozens of single rows, and a file object doubles the calls to the system.
        descriptor, left = os.open(self._path, os.O_RDONLY), rows.view(np.uint8).data
        try:
            while len(left):
                offset = start * self._dtype.itemsize + rows.nbytes - len(left)
                if not (read := os.preadv(descriptor, [left], offset)):
                    raise OSError(f"{self._path} is shorter than it was")
                left = left[read:]
        finally:
            os.close(descriptor)
        return rows

    def append(self, rows: NDArray[Any]) -> None:
        with self._path.open("ab") as file:
            file.write(rows.view(np.uint8).data)
        self._count += len(rows)

    def truncate(self, count: int) -> None:
        os.truncate(self._path, count * self._dtype.itemsize)
        self._count = count

    def replace(self, rows: NDArray[Any]) -> None:
        self.delete()
        self.append(rows)

    def delete(self) -> None:
        self._path.unlink(missing_ok=True)
        self._count = 0


class EventCache:
    """Records and tallies from `start` on. The first tally is that of all that came before."""

    def __init__(self, path: Path, symbol: str, calendar: str, rules: Rules, size: int) -> None:
        self.symbol, self.calendar, self.rules, self.size = symbol, calendar, rules, size
        self.revision: int | None = None  # of the store; None until it is filled
        self.start = DISTANT_PAST
        self.present = -DISTANT_PAST  # minutes that begin later are kept, but not yet used
        self._records = _Rows(path.with_suffix(".records"), rules.record)
        self._tallies = _Rows(path.with_suffix(".tallies"), rules.blank_tally().dtype)

    def delete(self) -> None:
        self._records.delete()
        self._tallies.delete()

    def reset(self, start: int) -> None:
        """Empty the cache, to fill it from a whole minute on, or from `DISTANT_PAST`."""
        self.start, self.revision = start, None
        self._records.replace(np.empty(0, self.rules.record))
        self._tallies.replace(self.rules.blank_tally())

    def rewind(self, change: int) -> int | None:
        """Drop all that a trade at time `change` can alter, and return the time to go on from.

        None if that lies before the start, and the cache has to be filled anew.
        """
        resume = (change - self.rules.margin) // MINUTE * MINUTE
        if resume < self.start:
            return None
        self._tallies.truncate(bisect_left(self._tallies, resume, key=lambda row: row["minute"]))
        self._records.truncate(self._offset(self._tallies[-1]))
        return resume

    def extend(self, trades: Trades, start: int, stop: int) -> None:
        margin = self.rules.margin
        sessions = sessions_between(self.calendar, start - margin, stop + margin)
        previous = self._tallies.read(len(self._tallies) - 1)
        records, tallies = self.rules.make(trades, sessions, previous, start, stop)
        self._records.append(records)
        self._tallies.append(tallies)

    def covers_window(self) -> bool:
        """Whether earlier trades, if there are any, make no difference to the window."""
        if self.start == DISTANT_PAST:
            return True
        index = self._tally_before(self.size)
        return index >= 0 and bool(self._tallies[index]["events"] >= LEAD_IN)

    def trades_wanted(self) -> int:
        """How many of the latest trades should cover the window, judging by those read so far."""
        last = self._tallies[-1]
        trades = int(last["fates"].sum())
        per_event = min(trades / max(int(last["events"]), 1), 100)
        return max(int(1.25 * per_event * (self.size + LEAD_IN)), 2 * trades)

    def window(self) -> tuple[Records, Tallies]:
        """The records of the fewest whole minutes that hold it, and the tallies on either side."""
        before = self._tallies[max(self._tally_before(self.size), 0)]
        after = self._tallies[self._latest()]
        first, last = self._offset(before), self._offset(after)
        return self._records.read(first, last - first), np.array([before, after])

    def ahead(self) -> tuple[int, int] | None:
        """The first and the last minute with trades that lie beyond `present`, if any do."""
        following = self._latest() + 1
        if following == len(self._tallies):
            return None
        return int(self._tallies[following]["minute"]), int(self._tallies[-1]["minute"])

    def trim(self) -> None:
        """Drop what lies well before the window, once there is enough to be worth the copying."""
        if self._tally_before(3 * self.size // 2 + 2 * LEAD_IN) > 0 and self.size:
            index = self._tally_before(self.size + LEAD_IN)
            first = self._tallies[index]
            self._records.replace(self._records.read(self._offset(first)))
            self._tallies.replace(self._tallies.read(index))
            self.start = int(first["minute"]) + MINUTE

    def _latest(self) -> int:
        """The last tally that is not in the future."""
        if self._tallies[-1]["minute"] <= self.present:
            return len(self._tallies) - 1
        return max(bisect_right(self._tallies, self.present, key=lambda row: row["minute"]) - 1, 0)

    def _offset(self, tally: Any) -> int:
        """Where the records that follow a tally begin."""
        return int(tally["records"] - self._tallies[0]["records"])

    def _tally_before(self, events: int) -> int:
        """The last tally with at least this many events after it; -1 if none, or for 0 events."""
        limit = self._tallies[self._latest()]["events"] - events
        return (
            bisect_right(self._tallies, limit, key=lambda row: row["events"]) - 1 if events else -1
        )
