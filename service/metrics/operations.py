"""Metrics of the daemon itself. Their number does not grow with the symbols."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import Metric

from tickspill.ingest.health import IngestHealth
from tickspill.service.health import ClusterHealth, Health, StorageHealth
from tickspill.service.metrics.families import counter, gauge
from tickspill.service.presentation.status_text import market_is_open

_FEED_COUNTS = (
    ("trades_ingested_total", "stored", "Trades stored."),
    ("duplicate_trades_total", "duplicates", "Trades left out because they were already stored."),
    ("cancelled_trades_total", "cancels", "Cancels of earlier trades."),
    ("skipped_messages_total", "skipped", "Heartbeats, status messages and tombstones."),
    ("dead_letters_total", "dead_letters", "Messages set aside because they could not be read."),
)
_FEED_TIMES = (
    ("feed_last_message_timestamp_seconds", "last_message_at", "When the last message arrived."),
    ("feed_last_trade_timestamp_seconds", "last_trade_time", "The newest trade's own time."),
)
_STORAGE = (
    ("store_size_bytes", "store_bytes", "Size of the store."),
    ("published_size_bytes", "published_bytes", "Size of estimates.duckdb."),
    ("disk_free_bytes", "disk_free_bytes", "Free space on the data folder's disk."),
    ("disk_size_bytes", "disk_total_bytes", "Size of the data folder's disk."),
    ("stored_symbols", "symbols", "Symbols in the store."),
    ("stored_trades", "trades", "Trades in the store and its archive."),
    ("damaged_files", "damaged_files", "Files of the store or its archive that are damaged."),
    ("stored_dead_letters", "dead_letters", "Dead letters in the store."),
    ("last_publish_timestamp_seconds", "published_at", "When estimates.duckdb was last written."),
)


def operations(health: Health, now: float) -> Iterator[Metric]:
    yield from _daemon(health)
    yield from _feeds(health.ingest or IngestHealth(), now)
    yield from _consumer(health.ingest)
    yield from _storage(health.storage)
    yield from _cluster(health.cluster)
    blocked = health.output_problem is not None
    yield gauge("output_blocked", "1 while an output topic cannot be written.", blocked)


def _daemon(health: Health) -> Iterator[Metric]:
    yield gauge("build_info", "The running version.", [({"version": health.version}, 1)])
    yield gauge("healthy", "1 while /healthz answers 200.", health.alive)
    yield gauge("ready", "1 while /readyz answers 200.", health.not_ready is None)
    rejected = health.config_problem is not None
    yield gauge("config_rejected", "1 if the last reload of the config was turned down.", rejected)
    yield gauge("workers", "Processes that run fits.", health.workers)
    yield gauge("busy_workers", "Workers that are running a fit.", health.busy_workers)
    yield counter("worker_restarts_total", "Workers replaced.", health.worker_restarts)
    statuses = Counter((target.model, target.status or "waiting") for target in health.targets)
    yield gauge(
        "targets",
        "Symbols and groups that this daemon keeps fitted, by the status of their last attempt.",
        [({"model": model, "status": status}, n) for (model, status), n in statuses.items()],
    )


def _feeds(ingest: IngestHealth, now: float) -> Iterator[Metric]:
    for make, table in ((counter, _FEED_COUNTS), (gauge, _FEED_TIMES)):
        for name, field, text in table:
            yield make(name, text, [({"feed": f.name}, getattr(f, field)) for f in ingest.feeds])
    yield gauge(
        "feed_market_open",
        "1 while the feed's market is open, by its calendar.",
        [
            ({"feed": feed.name, "calendar": feed.calendar}, market_is_open(feed.calendar, now))
            for feed in ingest.feeds
        ],
    )


def _consumer(ingest: IngestHealth | None) -> Iterator[Metric]:
    lag = ingest.lag if ingest else {}
    yield gauge(
        "consumer_lag",
        "Messages on the broker that are not stored yet.",
        [({"topic": topic, "partition": str(part)}, n) for (topic, part), n in lag.items()],
    )
    if ingest is None:
        return
    yield gauge("consumer_connected", "1 while the broker answers.", ingest.connected)
    yield gauge("consumer_caught_up", "1 if all that the broker held is stored.", ingest.caught_up)
    blocked = ingest.problem is not None
    yield gauge("consumer_blocked", "1 while a fault keeps trades from being stored.", blocked)
    yield gauge("consumer_throttled", "1 while a broker's quota slows reading.", ingest.throttled)
    yield counter(
        "lost_messages_total",
        "Messages that the broker's retention removed before they were read.",
        ingest.lost_messages,
    )
    yield gauge(
        "kafka_data_losses",
        "Times in the last 24 hours that a partition was found cut short, replaced or expired.",
        ingest.data_losses,
    )
    yield gauge(
        "consumer_stuck_partitions",
        "Partitions that are long unreadable, behind an open transaction, or in a blocked feed.",
        ingest.stuck_partitions,
    )


def _storage(storage: StorageHealth) -> Iterator[Metric]:
    for name, field, text in _STORAGE:
        yield gauge(name, text, getattr(storage, field))
    blocked = storage.problem is not None
    yield gauge("storage_blocked", "1 while results cannot be stored or published.", blocked)


def _cluster(cluster: ClusterHealth | None) -> Iterator[Metric]:
    yield gauge("cluster_enabled", "1 if the daemon shares its work.", cluster is not None)
    cluster = cluster or ClusterHealth()
    yield gauge(
        "cluster_rebuilding_partitions",
        "Newly assigned partitions that are not yet read to their end.",
        cluster.rebuilding_partitions,
    )
    yield gauge(
        "cluster_truncated_partitions",
        "Partitions whose history the broker's retention had cut short.",
        cluster.truncated_partitions,
    )
    misplaced = len(cluster.misplaced_symbols)
    yield gauge("cluster_misplaced_symbols", "Symbols seen on two partitions.", misplaced)
    blocked = cluster.problem is not None
    yield gauge("cluster_blocked", "1 while bars or fits cannot be shared.", blocked)
