"""A snapshot of how the service is doing. Times are epoch seconds."""

from dataclasses import dataclass, field

from tickspill.ingest.health import IngestHealth


@dataclass
class TargetHealth:
    """One symbol or group that this daemon keeps fitted."""

    model: str
    target: str
    status: str | None = None  # of the last attempt: see `storage.fits.Status`
    reason: str | None = None
    last_success_at: float | None = None
    failures: int = 0  # attempts in a row that failed, timed out or did not converge
    overdue_seconds: float = 0.0  # how long changed data has waited past the target's `every`
    stale_seconds: float = 0.0  # the market time by which stale estimates are behind their data


@dataclass
class StorageHealth:
    store_bytes: int = 0
    published_bytes: int = 0
    disk_free_bytes: int = 0
    disk_total_bytes: int = 0
    symbols: int = 0
    trades: int = 0  # archived ones too
    archived_trades: int = 0
    dead_letters: int = 0
    last_trade_time: float | None = None
    published_at: float | None = None
    problem: str | None = None  # why results are not being stored or published
    damaged_files: int = 0  # of the archive, and the store's own
    damage: str | None = None  # what is wrong with the first of them


@dataclass
class ClusterHealth:
    rebuilding_partitions: int = 0  # newly assigned, and not yet read to their end
    truncated_partitions: int = 0  # whose history the broker's retention had cut short
    misplaced_symbols: list[str] = field(default_factory=list)  # seen on two partitions
    problem: str | None = None


@dataclass
class Health:
    version: str
    running: bool  # false where a command read the store with no daemon
    started_at: float | None = None
    demo: bool = False
    alive: bool = True  # every thread runs and the scheduler turns: /healthz
    not_ready: str | None = None  # why /readyz says no
    ingest: IngestHealth | None = None  # None where no feed is configured
    storage: StorageHealth = field(default_factory=StorageHealth)
    targets: list[TargetHealth] = field(default_factory=list)
    workers: int = 0
    busy_workers: int = 0
    worker_restarts: int = 0
    config_problem: str | None = None  # why the last reload was turned down
    config_warning: str | None = None  # what the last reload took away
    cluster: ClusterHealth | None = None
    output_problem: str | None = None  # why estimates or events are not reaching their topics
