"""How ingestion is doing, for metrics, the page and `status`."""

from dataclasses import dataclass, field

# Twice the longest `commit_every`: a busy feed that takes several commits a round is no backlog.
_BACKLOG_AFTER = 20.0


@dataclass
class FeedHealth:
    """One configured feed. Counts run from the start of the process; times are epoch seconds."""

    name: str
    calendar: str
    stored: int = 0
    duplicates: int = 0
    cancels: int = 0
    skipped: int = 0  # heartbeats, status messages and tombstones
    dead_letters: int = 0
    last_message_at: float | None = None  # by our clock
    last_trade_time: float | None = None  # by the trades' own


@dataclass
class IngestHealth:
    connected: bool = False
    caught_up: bool = False  # all that the broker held at the last look is stored
    caught_up_at: float | None = None  # the last look of which that was true, in epoch seconds
    problem: str | None = None  # why nothing is being stored, in words for the operator
    feeds: list[FeedHealth] = field(default_factory=list)
    lag: dict[tuple[str, int], int] = field(default_factory=dict)  # by topic and partition
    lost_messages: int = 0  # removed by the broker's retention before we read them
    data_losses: int = 0  # times in the last day that Kafka was found to have lost data
    stuck_partitions: int = 0  # long unreadable, behind an open transaction, or in a blocked feed
    throttled: bool = False  # a broker's quota has lately made us wait
    warnings: list[str] = field(default_factory=list)  # such as a topic that does not exist

    def has_backlog(self, now: float) -> bool:
        # Stuck partitions are not being read, so fits need not make way for them.
        behind = self.connected and sum(map(bool, self.lag.values())) > self.stuck_partitions
        return behind and now - (self.caught_up_at or 0) > _BACKLOG_AFTER
