"""The metric families: those of the daemon itself, and those of each symbol and group.

The targets' series, whose number is limited, can run to tens of thousands, and a scrape shares the
interpreter with ingestion. So they are written straight to the text format, which is several times
faster than prometheus_client.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

from prometheus_client import Metric

from tickspill.ingest.health import IngestHealth
from tickspill.service.health import ClusterHealth, Health, StorageHealth, TargetHealth
from tickspill.service.plugins.interface import Sample, estimate_help, estimate_samples
from tickspill.service.plugins.loader import models, rank_of
from tickspill.service.presentation import scores
from tickspill.service.presentation.status_text import market_is_open
from tickspill.storage.published.reader import PublishedFit

NAMESPACE = "tickspill"
Labels = Mapping[str, str]
# A value that is not known makes no series, since a zero would be taken for a measurement.
Values = float | None | Iterable[tuple[Labels, float | None]]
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
TABLES = ("spillovers", "connectedness", "tests", "statistics", "forecasts", scores.TABLE)
# Older stores may hold a venue with control characters. They become text such as \x1b.
_ESCAPES = str.maketrans(
    {chr(code): f"\\\\x{code:02x}" for code in (*range(0x20), *range(0x7F, 0xA0))}
    | {"\\": r"\\", '"': r"\"", "\n": r"\n"}
)
_HELP = {
    "omitted_series": "Series of targets left out to stay within the bound.",
    "last_fit_timestamp_seconds": "When the last good fit finished.",
    "fit_consecutive_failures": "Attempts in a row that failed, timed out or did not converge.",
    "fit_overdue_seconds": "How long changed data has waited past the target's refit interval.",
    "fit_stale_seconds": "Market time by which stale estimates are behind their data, or else 0.",
    "fit_window_end_timestamp_seconds": "The end of the data in the last good fit.",
    "fit_observations": "Bars or events in the last good fit.",
    "fit_warnings": "Warnings of the last good fit.",
    "spillover_q_value": "The spillover's p-value, adjusted for the other links of its kind.",
    "test_p_value": "P-value of a joint test whose null hypothesis is no spillover.",
} | estimate_help(
    spillover="Effect of the source on the receiver; for kind contemporaneous, a correlation",
    connectedness="Diebold-Yilmaz connectedness, in percent",
    persistence="Largest absolute eigenvalue of the dynamics",
    forecast="Forecast for the next bar or event",
)


def gauge(name: str, documentation: str, values: Values) -> Metric:
    return _family("gauge", name, documentation, values)


def counter(name: str, documentation: str, values: Values) -> Metric:
    """`name` ends in `_total`."""
    return _family("counter", name, documentation, values)


def _family(kind: str, name: str, documentation: str, values: Values) -> Metric:
    name = f"{NAMESPACE}_{name}"
    family = Metric(name.removesuffix("_total"), documentation, kind)
    for labels, value in values if isinstance(values, Iterable) else [({}, values)]:
        if value is not None:
            family.add_sample(name, dict(labels), float(value))
    return family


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


def target_metrics(
    targets: Sequence[TargetHealth], fits: Sequence[PublishedFit], max_series: int
) -> bytes:
    """Health comes before estimates, and troubled targets first, so that alerts outlast the bound.

    A target's estimates are all in or all out. They go by model and then by name, so the
    same ones are left out at each scrape.
    """
    published = {fit.key: fit for fit in fits}
    ordered = sorted(targets, key=lambda target: (rank_of(target.model), target.target))
    owned = [(target, published.get((target.model, target.target))) for target in ordered]
    worst_first = sorted(owned, key=lambda pair: _trouble(pair[0]), reverse=True)
    blocks = [(target, _health(target, fit)) for target, fit in worst_first]
    blocks += [(target, _estimates(fit)) for target, fit in owned if fit]

    helps = _HELP | scores.METRIC_HELP
    helps |= {k: text for model in models().values() for k, text in model.metric_help.items()}
    lines: dict[str, list[str]] = {name: [] for name in helps}
    room, omitted = max_series, 0
    for target, samples in blocks:
        known = [sample for sample in samples if sample[2] is not None]
        if len(known) > room:
            omitted += len(known)
            continue
        room -= len(known)
        whose = _labels(("model", target.model), ("target", target.target))[1:]
        for name, labels, value in known:
            lines[name].append(f"{NAMESPACE}_{name}{{{whose}{_labels(*labels.items())}}} {value}\n")
    lines["omitted_series"].append(f"{NAMESPACE}_omitted_series {omitted}\n")
    return "".join(
        f"# HELP {NAMESPACE}_{name} {text}\n# TYPE {NAMESPACE}_{name} gauge\n{''.join(lines[name])}"
        for name, text in helps.items()
    ).encode()


@lru_cache(maxsize=2**14)
def _labels(*labels: tuple[str, str | None]) -> str:
    """Each label follows a comma. One without a value is left out, as Prometheus would do."""
    return "".join(f',{name}="{value.translate(_ESCAPES)}"' for name, value in labels if value)


def _trouble(target: TargetHealth) -> tuple[float, ...]:
    return target.failures, target.stale_seconds, target.overdue_seconds


def _health(target: TargetHealth, fit: PublishedFit | None) -> Iterator[Sample]:
    # A target's new owner has its estimates before it has made a fit of its own.
    finished = fit.about["finished_at"].timestamp() if fit else target.last_success_at
    yield "last_fit_timestamp_seconds", {}, finished
    yield "fit_consecutive_failures", {}, target.failures
    yield "fit_overdue_seconds", {}, target.overdue_seconds
    yield "fit_stale_seconds", {}, target.stale_seconds


def _estimates(fit: PublishedFit) -> Iterator[Sample]:
    yield "fit_window_end_timestamp_seconds", {}, fit.about["window_end"].timestamp()
    yield "fit_observations", {}, fit.about["observations"]
    yield "fit_warnings", {}, len(fit.about["warnings"])
    for row in models()[fit.model].metric_links(fit):
        link = {name: row[name] for name in ("kind", "source", "receiver")}
        yield from estimate_samples("spillover", row, **link)
        yield "spillover_q_value", link, row["q_value"]
    for row in fit.rows("connectedness"):
        if row["measure"] not in ("share", "net_pairwise"):
            symbol = row["source"] or row["receiver"]
            yield from estimate_samples("connectedness", row, measure=row["measure"], symbol=symbol)
    for row in fit.rows("statistics", name="persistence", series=None):
        yield from estimate_samples("persistence", row)
    yield from scores.metrics(fit)
    for row in models()[fit.model].metric_forecasts(fit):
        yield from estimate_samples("forecast", row, symbol=row["symbol"], name=row["name"])
    for row in fit.rows("tests", series=None):
        yield "test_p_value", {"test": row["name"]}, row["p_value"]
    yield from models()[fit.model].metrics(fit)
