"""Which symbols and groups are this daemon's. It all follows from Kafka's assignment."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from tickspill.core.trades import HOUR
from tickspill.ingest.kafka.assignment import PartitionState
from tickspill.storage.kafka.offsets import Partition

# A symbol counts as on a partition until it has traded only elsewhere for this long.
STILL_CARRIED = HOUR

LastTrades = Mapping[Partition, Mapping[str, int]]


@dataclass
class Holdings:
    """The symbols on this daemon's partitions."""

    owned: dict[str, int] = field(default_factory=dict)  # with the time of the last trade
    rebuilding: set[str] = field(default_factory=set)
    misplaced: set[str] = field(default_factory=set)
    # Of owned symbols: the time before which some trades were removed, or went to another daemon.
    incomplete_before: dict[str, int] = field(default_factory=dict)


def holdings_of(assigned: Mapping[Partition, PartitionState], reported: LastTrades) -> Holdings:
    """A symbol is ours when all its current partitions are, and we have read them to the end."""
    places: dict[str, dict[Partition, int]] = defaultdict(dict)
    for partition, state in assigned.items():
        for symbol, seen in state.symbols.items():
            places[symbol][partition] = seen.last
    for partition, symbols in reported.items():
        if partition not in assigned:
            for symbol in symbols.keys() & places.keys():
                places[symbol][partition] = symbols[symbol]

    holdings = Holdings()
    for symbol, lasts in places.items():
        latest = max(lasts.values())
        current = [partition for partition, last in lasts.items() if last > latest - STILL_CARRIED]
        ours = [assigned[partition] for partition in lasts if partition in assigned]
        if len(current) > 1:
            holdings.misplaced.add(symbol)
        if not all(state.rebuilt for state in ours):
            holdings.rebuilding.add(symbol)
        elif all(partition in assigned for partition in current):
            holdings.owned[symbol] = latest
            cuts = [last for partition, last in lasts.items() if partition not in assigned]
            cuts += [state.symbols[symbol].first or 0 for state in ours if state.truncated]
            if any(cuts):
                holdings.incomplete_before[symbol] = max(cuts)
    return holdings


def read_elsewhere(
    symbols: Sequence[str], assigned: Mapping[Partition, PartitionState], reported: LastTrades
) -> list[str]:
    """Those of the symbols that have a current partition which another daemon reads."""
    others = [lasts for partition, lasts in reported.items() if partition not in assigned]

    def is_elsewhere(symbol: str) -> bool:
        theirs = [lasts[symbol] for lasts in others if symbol in lasts]
        ours = [one.symbols[symbol].last for one in assigned.values() if symbol in one.symbols]
        return bool(theirs) and (not ours or max(theirs) > max(ours) - STILL_CARRIED)

    return list(filter(is_elsewhere, symbols))


@lru_cache(maxsize=4096)
def home_of(group: str, partitions: Sequence[Partition]) -> Partition | None:
    """The partition whose holder fits a group. A new partition takes few groups from the others."""

    def affinity(partition: Partition) -> bytes:
        return hashlib.sha256(f"{partition[0]} {partition[1]} {group}".encode()).digest()

    return max(partitions, key=affinity, default=None)
