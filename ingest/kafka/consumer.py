"""The daemon's Kafka consumer, which outlasts every failure of the brokers and of the store."""

import logging
import threading

from kafka.errors import KafkaError

from tickspill.core.errors import TickspillError
from tickspill.ingest.decoders.custom.checks import check_schemas
from tickspill.ingest.health import IngestHealth
from tickspill.ingest.kafka.assignment import PartitionState
from tickspill.ingest.kafka.client import StoppedError, client_options, explain
from tickspill.ingest.kafka.group import GroupThreadError
from tickspill.ingest.kafka.losses import Losses
from tickspill.ingest.kafka.session import ConsumerSession
from tickspill.ingest.pipeline import Pipeline
from tickspill.ingest.settings import KafkaSettings
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.kafka.offsets import Partition

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0


class TradeConsumer:
    """Stores each message of the configured feeds once.

    Alone, it takes every partition and joins no group, so a restart waits for nobody. With
    `shared`, the group assigns partitions. Either way it starts from its own store's offsets.
    To change settings, stop it and make another, with the last `health()` as `previous`.
    """

    def __init__(
        self,
        settings: KafkaSettings,
        store: Store,
        *,
        shared: bool = False,
        previous: IngestHealth | None = None,
    ) -> None:
        client_options(settings)  # a missing secret or certificate is the config's fault: fail now
        check_schemas(settings.feeds)
        self._settings = settings
        self._store = store
        self._shared = shared
        self._pipeline = Pipeline(settings, store, previous)
        self._losses = Losses(store)
        self._session: ConsumerSession | None = None
        self._reported: str | None = None

    def health(self) -> IngestHealth:
        health = self._pipeline.health()
        health.data_losses, lines = self._losses.recent()
        health.warnings[:0] = lines
        return health

    def partitions(self) -> dict[Partition, PartitionState]:
        """What is assigned to us now. Nothing is, while the brokers are out of reach."""
        session = self._session
        return session.states() if session else {}

    def all_partitions(self) -> list[Partition]:
        """The partitions of every feed, in order, whoever holds them."""
        session = self._session
        return sorted(session.partitions) if session else []

    def run(self, stop: threading.Event) -> None:
        """Return soon after `stop` is set, having committed what was read.

        Raises only if the group's thread has died, so that the daemon's supervisor hears of it.
        """
        while not stop.is_set():
            try:
                self._poll(stop)
            except StoppedError:
                break
            except GroupThreadError:
                self._disconnect()
                raise
            except StoreUnavailableError as error:
                # A commit that fails may yet have reached the disk. Only the store can tell.
                if self._session:
                    self._session.start_over()
                problem = f"nothing is being stored, and messages wait in Kafka: {error}"
                self._fail(type(error).__name__, problem)
                stop.wait(_RETRY_SECONDS)
            except (KafkaError, OSError, TickspillError) as error:
                problem = explain(error, self._settings)
                self._disconnect()
                self._fail(problem.partition(" (")[0], problem)
                stop.wait(_RETRY_SECONDS)
            except Exception as error:  # noqa: BLE001 - shown once, and fits go on meanwhile
                self._disconnect()
                self._fail("fault", f"ingestion failed unexpectedly: {error!r}", error)
                stop.wait(_RETRY_SECONDS)
        self._disconnect()

    def _poll(self, stop: threading.Event) -> None:
        if self._session is None:
            self._session = ConsumerSession(
                self._settings, self._store, self._pipeline, self._losses, stop, self._shared
            )
        is_well = self._session.poll()
        if obstacle := self._session.obstacle:
            self._fail("obstacle", obstacle)
        elif is_well and self._reported:
            log.info("ingestion has recovered")
            self._reported = None
            with self._pipeline.reporting() as health:
                health.problem = None

    def _disconnect(self) -> None:
        session, self._session = self._session, None
        with self._pipeline.reporting() as health:
            health.connected = health.caught_up = health.throttled = False
            health.stuck_partitions, health.warnings = 0, []
        if session:
            session.close()

    def _fail(self, kind: str, problem: str, bug: Exception | None = None) -> None:
        """Log a problem once, however often it comes back."""
        with self._pipeline.reporting() as health:
            health.problem, health.caught_up = problem, False
        if kind != self._reported:
            self._reported = kind
            log.error("%s. Trying again until it works", problem, exc_info=bug)
