"""The daemon: its threads, its health, reloading and shutdown."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from tickspill.core.errors import TickspillError
from tickspill.ingest.settings import FeedSettings, KafkaSettings
from tickspill.service.access.control import ControlServer
from tickspill.service.access.session import reach_store
from tickspill.service.access.staleness import mark_stale
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.cluster.member import ClusterMember
from tickspill.service.config.sections import Config, split_address
from tickspill.service.daemon.ingestion import Ingestion, TradeSource
from tickspill.service.daemon.maintenance import Maintenance
from tickspill.service.health import Health
from tickspill.service.logs import configure_logs
from tickspill.service.metrics.exporter import Metrics
from tickspill.service.output.topics import Outputs
from tickspill.service.plugins.interface import Planned
from tickspill.service.plugins.loader import models
from tickspill.service.presentation.formatting import listed
from tickspill.service.scheduling.scheduler import Scheduler
from tickspill.service.version import VERSION
from tickspill.service.web.server import WebServer
from tickspill.storage.db.store import Store
from tickspill.storage.published.writer import PUBLISHED_FILE

log = logging.getLogger(__name__)
# Reading a long history for the first time may hold the scheduler up for minutes.
_STUCK_AFTER = 1800.0
_MOST_NAMED = 20
_NO_FEEDS = (
    "A reload removed every feed, so no trades are being read. Put them back, or restart the "
    "daemon if that was meant."
)
Task = Callable[[threading.Event], None]
# Inside the 30 seconds that Kubernetes and our own deployment files allow.
_LONGEST_SHUTDOWN = 20.0


def open_store(data_dir: Path, config: Config) -> Store:
    reached = reach_store(data_dir, config)
    if not isinstance(reached, Store):
        reached.close()
        raise TickspillError(f"a daemon is already running on {data_dir}")
    return reached


class Daemon:
    def __init__(
        self,
        store: Store,
        config: Config,
        read_config: Callable[[], Config],
        source: TradeSource | None = None,
    ) -> None:
        """`source` stands in for the config's feeds."""
        self.stop = threading.Event()
        self.url = ""
        self._started_at = time.time()
        self._read_config = read_config
        self._reload_wanted = False
        self._config_problem: str | None = None
        self._config_warning: str | None = None
        self._supervisor = Supervisor(self.stop)
        self._ingestion = Ingestion(store, config, source)
        self.owner = owner = StoreOwner(store, config, self._ingestion)
        self._scheduler = Scheduler(owner, self._owned)
        self._maintenance = Maintenance(owner)
        self._published = store.data_dir / PUBLISHED_FILE
        self._metrics = Metrics(self.health, self._published, config.http.max_series)
        owner.live_health = self.health
        owner.on_recorded.append(self._metrics.observe_fits)
        owner.on_events.append(self._metrics.observe_events)
        self._outputs = Outputs(owner)
        self._cluster: ClusterMember | None = None
        if consumer := self._ingestion.shared_consumer:
            self._cluster = ClusterMember(owner, consumer, self._scheduler.recorder)
            owner.amend = self._cluster.with_warnings
            owner.obstacle = self._cluster.obstacle
            owner.on_recorded.append(self._cluster.share)

    def run(self, each_turn: Callable[[], None] = lambda: None) -> None:
        """Serve until a signal or `stop`. Call it on the main thread."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self.stop.set())
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_reload_wanted", True))
        with ExitStack() as cleanup:
            web = self._start(cleanup)
            # Sleep, not wait: a signal handler that set the event inside `wait` could deadlock.
            while not self.stop.is_set():
                if self._reload_wanted:
                    self._reload()
                self._supervisor.watch(web.thread)
                each_turn()
                time.sleep(0.25)
            log.info("stopping")
        if self._supervisor.failure:
            raise TickspillError(self._supervisor.failure)

    def stop_after_last_fits(self) -> None:
        """Call this on each turn once no more trades will come."""
        if self._scheduler.fit_what_remains():
            self.stop.set()

    def _start(self, cleanup: ExitStack) -> WebServer:
        host, port = split_address(self.owner.config.http.listen)
        web = WebServer(host, port, self.health, self._published, self._metrics)
        web.start()
        cleanup.callback(web.stop)
        self.url = f"http://[{host}]:{web.port}" if ":" in host else f"http://{host}:{web.port}"
        control = cleanup.enter_context(
            closing(ControlServer(self.owner.store.data_dir, self.owner))
        )
        cleanup.callback(self._supervisor.finish)
        start, scheduler = self._supervisor.start, self._scheduler
        start("ingestion", self._ingestion.run)
        start("control", control.run)
        start("scheduler", scheduler.run)
        start("slow reads", scheduler.read_slowly)
        start("urgent reads", scheduler.read_urgently)
        start("recorder", scheduler.recorder.run)
        start("totals", self._maintenance.count)
        start("maintenance", self._maintenance.run)
        for _ in range(scheduler.pool.size):
            start("worker", scheduler.pool.serve)
        for name, task in (
            self._outputs.tasks | (self._cluster.tasks if self._cluster else {})
        ).items():
            start(name, task)
        log.info("tickspill %s is serving %s from %s", VERSION, self.url, self.owner.store.data_dir)
        _warn_of_faults(self.owner.config)
        return web

    def _reload(self) -> None:
        self._reload_wanted = False
        try:
            config = self._read_config()
            if fixed := _fixed_keys_changed(self.owner.config, config):
                raise TickspillError(f"changing {' and '.join(fixed)} needs a restart")
            self._ingestion.apply(config)
        except TickspillError as error:
            self._config_problem = str(error)
            log.error("the config was not reloaded, and the old one stays: %s", error)
            return
        before, self.owner.config, self._config_problem = self.owner.config, config, None
        configure_logs(config.log.format, config.log.level)
        log.info("the config was reloaded: %s", describe_changes(before, config))
        if _feeds(config):
            self._config_warning = None
        elif _feeds(before):
            self._config_warning = _NO_FEEDS
            log.warning("%s", _NO_FEEDS)
        _warn_of_faults(config)

    def _owned(self, wanted: Sequence[Planned]) -> Sequence[Planned]:
        if self._cluster is None:
            return wanted
        owned = self._cluster.owned(wanted)
        self._outputs.own({planned.target.key for planned in owned})
        return owned

    def health(self) -> Health:
        scheduler = self._scheduler
        storage = self.owner.storage_health(self._maintenance.totals)
        storage.problem = scheduler.recorder.problem
        health = Health(
            VERSION,
            running=True,
            started_at=self._started_at,
            demo=self.owner.demo,
            alive=time.monotonic() - scheduler.turned_at < _STUCK_AFTER
            and not self._supervisor.failure,
            ingest=self._ingestion.health(),
            storage=storage,
            targets=scheduler.health(),
            workers=scheduler.pool.size,
            busy_workers=scheduler.pool.busy,
            worker_restarts=scheduler.pool.restarts,
            config_problem=self._config_problem,
            config_warning=self._config_warning,
            cluster=self._cluster.health() if self._cluster else None,
            output_problem=self._outputs.problem,
        )
        mark_stale(health.targets, self._maintenance.stale)
        health.not_ready = "stopping" if self.stop.is_set() else _why_not_ready(health)
        return health


def describe_changes(old: Config, new: Config) -> str:
    """The feeds, groups and other sections that a reload adds, removes and changes."""
    before, after = _parts(old), _parts(new)
    changes = {
        "added": [name for name in after if name not in before],
        "removed": [name for name in before if name not in after],
        "changed": [name for name in after if before.get(name, after[name]) != after[name]],
    }
    said = [f"{verb} {listed(names, _MOST_NAMED)}" for verb, names in changes.items() if names]
    return "; ".join(said) or "nothing changed"


def _feeds(config: Config) -> Sequence[FeedSettings]:
    return config.kafka.feeds if config.kafka else ()


def _parts(config: Config) -> dict[str, object]:
    parts: dict[str, object] = {f"feed {feed.label}": feed for feed in _feeds(config)}
    for name, section in config:
        if name in models() and models()[name].fits_groups:
            parts |= {f"[[{name}]] {group.target}": group for group in section}
        elif isinstance(section, KafkaSettings):
            parts["[kafka]"] = section.model_dump(exclude={"feeds"})
        elif section is not None and getattr(section, "enabled", True):
            parts[f"[{name}]"] = section
    return parts


def _warn_of_faults(config: Config) -> None:
    for fault in config.faults():
        log.warning("the config has a fault: %s", fault)


def _why_not_ready(health: Health) -> str | None:
    if health.ingest and (health.ingest.problem or not health.ingest.connected):
        return health.ingest.problem or "not yet connected to the broker"
    if health.storage.problem or health.storage.published_at is None:
        return health.storage.problem or "nothing is published yet"
    return health.cluster.problem if health.cluster else None


def _fixed_keys_changed(old: Config, new: Config) -> list[str]:
    changed = {
        "[http]": old.http != new.http,
        "[storage]": old.storage != new.storage,
        "[cluster]": old.cluster != new.cluster,
        "[output]": old.output != new.output,
        "scheduler.workers": old.scheduler.workers != new.scheduler.workers,
        "[kafka] in a cluster": old.cluster.enabled and old.kafka != new.kafka,
    }
    return [key for key, differs in changed.items() if differs]


class Supervisor:
    """Runs the threads. If one dies, the daemon stops and exits with an error."""

    def __init__(self, stop: threading.Event) -> None:
        self.failure: str | None = None
        self._stop = stop
        self._threads: list[threading.Thread] = []

    def start(self, name: str, task: Task) -> None:
        thread = threading.Thread(target=self._run, args=(name, task), name=name, daemon=True)
        self._threads.append(thread)
        thread.start()

    def watch(self, thread: threading.Thread) -> None:
        """Call this now and then for a thread that a library runs, and that only `stop` may end."""
        if not thread.is_alive() and not self._stop.is_set():
            self.failure = self.failure or f"stopped because the {thread.name} thread ended"
            self._stop.set()

    def finish(self) -> None:
        self._stop.set()
        deadline = time.monotonic() + _LONGEST_SHUTDOWN
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))
            if thread.is_alive():
                log.warning("leaving the %s thread unfinished; no stored data is lost", thread.name)

    def _run(self, name: str, task: Task) -> None:
        try:
            task(self._stop)
        except Exception as error:
            log.exception("the %s thread failed", name)
            self.failure = self.failure or f"stopped because the {name} thread failed: {error!r}"
        finally:
            self._stop.set()
