"""The state of the service in words, for the page and for `status`."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from tickspill.core.sessions import calendar_warnings, sessions_between
from tickspill.ingest.health import FeedHealth
from tickspill.service.health import Health, TargetHealth
from tickspill.service.plugins.loader import models, noun_of, rank_of
from tickspill.service.presentation.formatting import ago, counted, in_words, listed, size, span

# The alert rules in deploy/ draw the same lines.
SILENT_SECONDS = 600
OVERDUE_SECONDS = 900
LOW_DISK_SHARE = 0.05

FEED_COLUMNS = ("Feed", "Market", "Last message", "Trades", "Duplicates", "Cancels", "Dead letters")


def market_is_open(calendar: str, now: float) -> bool:
    time = int(now * 1e9)
    return bool(sessions_between(calendar, time, time).locate(np.array([time]))[0] >= 0)


def problems(health: Health, now: float) -> list[str]:
    """What needs someone's attention, the gravest first."""
    return [
        *_daemon_problems(health),
        *_feed_problems(health, now),
        *_cluster_problems(health),
        *_fit_problems(health.targets),
    ]


def verdict(health: Health, problem_count: int) -> tuple[str, str]:
    """A few words on the whole service, and their tone: good, neutral or bad."""
    if not health.running:
        return "No daemon is running", "neutral"
    if problem_count:
        return counted(problem_count, "problem"), "bad"
    return (
        (f"Not ready: {health.not_ready}", "neutral") if health.not_ready else ("Healthy", "good")
    )


def facts(health: Health, now: float) -> Iterator[tuple[str, str]]:
    storage = health.storage
    if health.started_at is not None:
        yield "Daemon", f"version {health.version}, up {span(now - health.started_at)}"
    if ingest := health.ingest:
        link = "connected" if ingest.connected else "not connected"
        state = f"{link}, {counted(sum(ingest.lag.values()), 'message')} behind"
        yield "Consumer", f"{state}, throttled by a quota" if ingest.throttled else state
    if health.running:
        restarts = counted(health.worker_restarts, "restart")
        yield "Workers", f"{health.busy_workers} of {health.workers} busy, {restarts}"
    for model in models():
        counts = Counter(status_of(t) for t in health.targets if t.model == model)
        if counts:
            yield (
                f"{noun_of(model).title()}s",
                ", ".join(f"{n:,} {name}" for name, n in counts.most_common()),
            )
    if health.cluster:
        yield "Cluster", f"{counted(health.cluster.rebuilding_partitions, 'partition')} rebuilding"
    held = [counted(storage.trades, "trade"), counted(storage.symbols, "symbol")]
    if storage.archived_trades:
        held[0] += f" ({storage.archived_trades:,} archived)"
    held += [counted(storage.dead_letters, "dead letter"), size(storage.store_bytes)]
    yield "Store", ", ".join(held)
    if storage.last_trade_time is not None:
        yield "Newest trade", ago(storage.last_trade_time, now)
    published = f"{ago(storage.published_at, now)}, {size(storage.published_bytes)}"
    yield "Published", "nothing yet" if storage.published_at is None else published
    yield "Disk", f"{size(storage.disk_free_bytes)} free of {size(storage.disk_total_bytes)}"


def feed_rows(health: Health, now: float) -> list[tuple[str, ...]]:
    """One row of `FEED_COLUMNS` for each feed."""
    return [
        (
            feed.name,
            f"{feed.calendar} {'open' if market_is_open(feed.calendar, now) else 'closed'}",
            ago(feed.last_message_at, now),
            *(f"{n:,}" for n in (feed.stored, feed.duplicates, feed.cancels, feed.dead_letters)),
        )
        for feed in (health.ingest.feeds if health.ingest else ())
    ]


def status_of(target: TargetHealth) -> str:
    return {None: "waiting", "ok": "fitted"}.get(target.status) or in_words(str(target.status))


def label_of(target: TargetHealth) -> str:
    return f"{noun_of(target.model)} {target.target}"


def stale_sentence(stale: Mapping[tuple[str, str], float]) -> str:
    """`stale` gives the seconds of market time that each model's target is behind."""
    worst_first = sorted(stale, key=lambda key: -stale[key])
    names = listed([f"{noun_of(model)} {target}" for model, target in worst_first])
    behind = (
        span(stale[worst_first[0]]) if len(stale) == 1 else f"up to {span(max(stale.values()))}"
    )
    return f"The estimates of {names} are stale: their data goes on for {behind} of market time."


def setbacks(health: Health) -> list[TargetHealth]:
    """The targets whose last attempt gave no estimates, the failing before the refused."""
    found = [target for target in health.targets if target.status not in (None, "ok")]
    return sorted(found, key=lambda t: (-t.failures, rank_of(t.model), t.target))


def _daemon_problems(health: Health) -> Iterator[str]:
    storage = health.storage
    if not health.alive:
        yield "A thread of the daemon has stopped or hangs. Keep its log, then restart it."
    if storage.problem:
        yield f"Results are not being stored or published: {storage.problem}"
    if storage.damaged_files:
        more = storage.damaged_files - 1
        others = f" (and {counted(more, 'more file')})" if more else ""
        yield f"Stored data is damaged: {storage.damage}{others}. Run `tickspill check`."
    if storage.disk_free_bytes < LOW_DISK_SHARE * storage.disk_total_bytes:
        yield f"The disk is nearly full: {size(storage.disk_free_bytes)} is left."
    if health.output_problem:
        yield f"Output to Kafka is waiting: {health.output_problem}"
    if health.config_problem:
        yield f"The new config was turned down, and the old one still runs: {health.config_problem}"
    if health.config_warning:
        yield health.config_warning


def _feed_problems(health: Health, now: float) -> Iterator[str]:
    if (ingest := health.ingest) is None:
        return
    if ingest.problem:
        yield f"Trades are not being stored: {ingest.problem}"
    yield from ingest.warnings
    for calendar in sorted({feed.calendar for feed in ingest.feeds}):
        yield from calendar_warnings(calendar, int(now * 1e9), int(now * 1e9))
    if ingest.lost_messages:
        lost = counted(ingest.lost_messages, "unread message")
        yield f"Kafka's retention removed {lost}. Fill the gap with an import."
    for feed in ingest.feeds:
        # One of a cluster's daemons may rightly hold none of a feed's partitions.
        if health.cluster is None and not ingest.problem and _is_silent(feed, health, now):
            quiet = span(now - (feed.last_message_at or health.started_at or now))
            yield f"Feed {feed.name} has been silent for {quiet}, and its market is open."
        if feed.dead_letters and not feed.stored:
            yield f"No message of feed {feed.name} was read. See `tickspill dead-letters list`."


def _is_silent(feed: FeedHealth, health: Health, now: float) -> bool:
    since = now - SILENT_SECONDS
    heard = feed.last_message_at or health.started_at or now
    return heard < since and all(market_is_open(feed.calendar, time) for time in (since, now))


def _cluster_problems(health: Health) -> Iterator[str]:
    if (cluster := health.cluster) is None:
        return
    if cluster.problem:
        yield f"Bars and fits are not being shared with the cluster: {cluster.problem}"
    if cluster.misplaced_symbols:
        misplaced = listed(cluster.misplaced_symbols)
        yield f"Seen on two partitions: {misplaced}. Have the producer key messages by symbol."
    if cluster.truncated_partitions:
        cut = counted(cluster.truncated_partitions, "partition")
        yield f"Kafka's retention had cut short the history of {cut}."


def _fit_problems(targets: list[TargetHealth]) -> Iterator[str]:
    if stale := {(t.model, t.target): t.stale_seconds for t in targets if t.stale_seconds}:
        yield stale_sentence(stale)
    if failing := [target.target for target in targets if target.failures]:
        yield f"The last fit failed for {listed(failing)}."
    if late := [target.target for target in targets if target.overdue_seconds > OVERDUE_SECONDS]:
        yield f"New data has waited over {span(OVERDUE_SECONDS)} for a fit of {listed(late)}."
