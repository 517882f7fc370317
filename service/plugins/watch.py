"""How a model raises the events that users are told of.

Only a daemon's own fits are searched, so commands, history and backtests raise none.
"""

import json
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Ints
from tickspill.core.bars.size import DAILY
from tickspill.service.plugins.jobs import Fitted, digest
from tickspill.storage.db.frames import Cursor
from tickspill.storage.event_log import Key, MarketEvent, read_judged, read_ordinals

# The gap between the two keeps a q-value that wanders about one level from raising a stream.
STARTS_BELOW, ENDS_ABOVE = 0.01, 0.2


class Lead(NamedTuple):
    """The present test of one symbol's or venue's lead over another."""

    leader: str
    follower: str
    q_value: float
    started: str  # the sentence for its start
    ended: str


@dataclass(frozen=True)
class Watch:
    """What has been said of a target so far, and the maker of its next events."""

    model: str
    target: str
    instance: str
    judged_through: int | None = None  # the `window_end` of its last fit that was searched
    ordinals: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def read(cls, cursor: Cursor, key: Key, instance: str) -> "Watch":
        return cls(*key, instance, read_judged(cursor, [key]).get(key), read_ordinals(cursor, key))

    def first_to_judge(self, times: Ints, bar: str) -> int:
        """The first of these bars to search. A target's first window is history, so none of it.

        The last bar that was searched comes again, as late trades may have changed it.
        """
        if self.judged_through is None:
            return len(times)
        # A window of days ends with its last bar's time, and any other with that bar's close.
        searched = np.searchsorted(times, self.judged_through, "right" if bar == DAILY else "left")
        return max(int(searched) - 1, 0)

    def event(
        self, kind: str, at: int, symbol: str | None, value: float, expected: float, sentence: str
    ) -> MarketEvent:
        """An event of which a target has at most one for each kind, time and symbol."""
        return self._event(kind, at, symbol, (value, expected), sentence, None, None)

    @property
    def standing(self) -> list[tuple[str, str]]:
        """The leader and the follower of each finding that has started and not ended."""
        return [tuple(json.loads(name)) for name, count in self.ordinals.items() if count % 2]

    def findings(
        self, at: int, leads: Iterable[Lead], *, of_symbols: bool = True
    ) -> Iterator[MarketEvent]:
        """Starts and ends. A finding that is not among `leads` stays as it is."""
        for lead in leads:
            name = json.dumps([lead.leader, lead.follower])
            count = self.ordinals.get(name, 0)
            if count % 2 == 0 and lead.q_value < STARTS_BELOW:
                kind, limit, sentence = "finding_started", STARTS_BELOW, lead.started
            elif count % 2 == 1 and lead.q_value > ENDS_ABOVE:
                kind, limit, sentence = "finding_ended", ENDS_ABOVE, lead.ended
            else:
                continue
            symbol = lead.leader if of_symbols else None
            yield self._event(kind, at, symbol, (lead.q_value, limit), sentence, name, count + 1)

    def _event(
        self,
        kind: str,
        at: int,
        symbol: str | None,
        figures: tuple[float, float],
        sentence: str,
        finding: str | None,
        ordinal: int | None,
    ) -> MarketEvent:
        # Two daemons may see a finding start in different fits, so its id leaves the time out.
        identity = [finding, ordinal] if finding else [int(at), symbol]
        value, expected = (float(one) if math.isfinite(one) else None for one in figures)
        return MarketEvent(
            digest([json.dumps([kind, self.model, self.target, *identity])]),
            int(at) // 1000 * 1000,
            time.time_ns() // 1000 * 1000,
            kind,
            self.model,
            self.target,
            symbol,
            value,
            expected,
            sentence,
            finding,
            ordinal,
            self.instance,
        )


class RaisesEvents(ABC):
    """A `Job` that extends this too has each good fit searched for events, in its worker."""

    @abstractmethod
    def events(self, fitted: Fitted, watch: Watch) -> Iterable[MarketEvent]:
        """What has happened since the last search. An event that was raised before is dropped."""
