"""The consumer group, on a thread of its own so that reading never waits for its coordinator.

Membership follows Kafka's classic protocol, with the sticky assignor.

Each store has its own offsets, so two daemons may read one partition for a while without harm.
A member therefore keeps its partitions through a rebalance, or with no coordinator, and gives them
up only when the group says so.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Set
from contextlib import closing, suppress
from types import SimpleNamespace
from typing import Any

from kafka import errors
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor
from kafka.protocol.consumer import (
    ConsumerProtocolAssignment,
    ConsumerProtocolSubscription,
    HeartbeatRequest,
    JoinGroupRequest,
    LeaveGroupRequest,
    OffsetCommitRequest,
    SyncGroupRequest,
)
from kafka.protocol.metadata import FindCoordinatorRequest

from tickspill.core.errors import TickspillError
from tickspill.ingest.kafka.brokers import Brokers, by_topic
from tickspill.ingest.kafka.client import StoppedError
from tickspill.ingest.kafka.connection import ANSWER_SECONDS, Address, raise_for
from tickspill.ingest.settings import KafkaSettings
from tickspill.ingest.web_client import cause_of
from tickspill.storage.kafka.offsets import Partition

_REBALANCE_SECONDS = 60
_MOST_REJOINS = 10  # without a pause. After that it is trouble, and reported if it lasts
log = logging.getLogger(__name__)
REPORT_TROUBLE_AFTER = 10.0
_HEARTBEAT = 3.0  # Kafka's default
_RETRY_SECONDS = 1.0
_RETRY_ALONE_SECONDS = 5.0
_LEAVE_SECONDS = 2.0
_FAILURES = (errors.KafkaError, OSError, TickspillError)


class GroupThreadError(Exception):
    """The group's thread has died."""


class Membership:
    """Our place in the group. The group's thread keeps it up, and any thread may subscribe."""

    def __init__(
        self,
        settings: KafkaSettings,
        ask: Callable[..., Any],
        partitions_of: Callable[[Set[str]], Set[Partition]],
    ) -> None:
        """`ask` puts a request to the coordinator."""
        self.id, self.generation = "", -1
        # Each with a token that changes if we have been without it in between.
        self.assigned: Mapping[Partition, object] = {}
        self._settings, self._ask, self._partitions_of = settings, ask, partitions_of
        self._assignor = StickyPartitionAssignor()
        self._subscribed: Set[Partition] = frozenset()
        self._joined_for: Set[Partition] | None = frozenset()

    @property
    def settled(self) -> bool:
        """False while the group decides."""
        return self._joined_for == self._subscribed

    def subscribe(self, partitions: Set[Partition]) -> None:
        self._subscribed = frozenset(partitions)

    def keep_up(self) -> None:
        """Send a heartbeat, and see any rebalance through."""
        for _ in range(_MOST_REJOINS):
            try:
                if not self.settled:
                    self._join(self._subscribed)
                elif self.id:
                    raise_for(self._ask(HeartbeatRequest(**self._credentials()), 4).error_code)
                return
            except (errors.RebalanceInProgressError, errors.MemberIdRequiredError):
                self._joined_for = None
            except errors.IllegalGenerationError:
                self._joined_for, self.assigned = None, {}
            except errors.UnknownMemberIdError:
                self._joined_for, self.assigned, self.id = None, {}, ""
        raise errors.CoordinatorNotAvailableError("the group does not stop rebalancing")

    def leave(self) -> None:
        """Spare the others the wait for our session to time out."""
        if self.id:
            self._ask(LeaveGroupRequest(group_id=self._settings.group_id, member_id=self.id), 2)

    def _credentials(self) -> dict[str, Any]:
        group = self._settings.group_id
        return {"group_id": group, "generation_id": self.generation, "member_id": self.id}

    def _join(self, partitions: Set[Partition]) -> None:
        offer = self._assignor.metadata(sorted({topic for topic, _ in partitions})).encode()
        protocol = JoinGroupRequest.JoinGroupRequestProtocol(name="sticky", metadata=offer)
        request = JoinGroupRequest(
            group_id=self._settings.group_id,
            session_timeout_ms=int(self._settings.session_timeout * 1000),
            rebalance_timeout_ms=_REBALANCE_SECONDS * 1000,
            member_id=self.id,
            protocol_type="consumer",
            protocols=[protocol],
        )
        # The answers wait for every member that is alive, and for the session of one that is not.
        seconds = self._settings.session_timeout + ANSWER_SECONDS
        joined = self._ask(request, 5, seconds + _REBALANCE_SECONDS)
        self.id = joined.member_id or self.id
        raise_for(joined.error_code)
        self.generation = joined.generation_id
        shares = self._share_out(joined.members) if joined.leader == self.id else []
        synced = self._ask(SyncGroupRequest(**self._credentials(), assignments=shares), 3, seconds)
        raise_for(synced.error_code)
        ours = []
        if synced.assignment:
            assignment = ConsumerProtocolAssignment.decode(bytes(synced.assignment))
            self._assignor.on_assignment(assignment, self.generation)
            ours = [(topic, number) for topic, number in assignment.partitions()]
        self.assigned = {key: self.assigned.get(key) or object() for key in ours}
        self._joined_for = partitions

    def _share_out(self, members: list[Any]) -> list[Any]:
        """Assign the partitions to all members, as the group's leader must."""
        for member in members:
            member.metadata = ConsumerProtocolSubscription.decode(bytes(member.metadata))
        topics = {topic for member in members for topic in member.metadata.topics}
        # The broker that we ask now may not have heard of a new topic yet.
        existing = {*self._partitions_of(topics), *self._subscribed}
        numbers = by_topic((partition, None) for partition in sorted(existing))
        cluster = SimpleNamespace(topics=numbers.keys, partitions_for_topic=numbers.get)
        return [
            SyncGroupRequest.SyncGroupRequestAssignment(member_id=name, assignment=share.encode())
            for name, share in self._assignor.assign(cluster, members).items()
        ]


class Group:
    """It always leaves our offsets with the group, for lag tools. With `shared`, it also joins."""

    def __init__(self, settings: KafkaSettings, shared: bool) -> None:
        self._settings, self._shared = settings, shared
        self._closing, self._wake = threading.Event(), threading.Event()
        self._brokers = Brokers(settings, self._closing)
        self.membership = Membership(settings, self._ask, self._partitions_of)
        self._coordinator: Address | None = None
        self._offsets: Mapping[Partition, int] = {}
        self._offsets_sent: Mapping[Partition, int] = {}
        self._trouble: tuple[float, Exception] | None = None
        self._has_warned = False
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="kafka-group", daemon=True)
        self._thread.start()

    def subscribe(self, partitions: Set[Partition]) -> None:
        """These are the partitions that the members are to share."""
        self.membership.subscribe(partitions)
        self._wake.set()

    def acknowledge(self, offsets: Mapping[Partition, int]) -> None:
        """We never read these back, so a failure does no harm."""
        if offsets != self._offsets:
            self._offsets = offsets
            self._wake.set()

    def problem(self) -> str | None:
        """Why a member has been out of touch with the group for a while."""
        trouble = self._trouble
        if trouble is None or not self._shared:
            return None
        since, error = trouble
        passing = getattr(error, "retriable", True)
        if passing and time.monotonic() < since + REPORT_TROUBLE_AFTER:
            return None
        return self._describe(error)

    def check(self) -> None:
        """Raise if the thread has died. Without it we would hold partitions that are not ours."""
        if self._failure:
            raise GroupThreadError(
                f"the kafka-group thread failed: {self._failure!r}"
            ) from self._failure

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self._thread.join(_LEAVE_SECONDS)

    def _run(self) -> None:
        try:
            self._serve()
        except BaseException as error:  # noqa: BLE001 - raised again by `check`
            self._failure = error

    def _serve(self) -> None:
        with closing(self._brokers), suppress(StoppedError):
            while not self._closing.is_set():
                self._wake.clear()
                try:
                    if self._shared:
                        self.membership.keep_up()
                    self._send_offsets()
                except StoppedError:
                    break
                except Exception as error:  # noqa: BLE001 - a member must never just fall silent
                    self._fail(error)
                    self._closing.wait(_RETRY_SECONDS if self._shared else _RETRY_ALONE_SECONDS)
                else:
                    self._trouble = None
                    self._wake.wait(min(self._settings.session_timeout / 3, _HEARTBEAT))
        self._leave()

    def _leave(self) -> None:
        if self._coordinator:
            self._brokers = Brokers(self._settings, threading.Event())
            with closing(self._brokers), suppress(*_FAILURES):
                self._send_offsets()
                self.membership.leave()

    def _fail(self, error: Exception) -> None:
        now = time.monotonic()
        since = self._trouble[0] if self._trouble else now
        if not isinstance(error, _FAILURES) and self._trouble is None:
            log.error("the consumer group failed unexpectedly", exc_info=error)
        self._trouble, self._coordinator = (since, error), None
        if not (self._shared or self._has_warned) and now >= since + REPORT_TROUBLE_AFTER:
            self._has_warned = True
            log.warning("%s. Reading goes on, but lag tools cannot see it", self._describe(error))

    def _describe(self, error: Exception) -> str:
        group = f"the group {self._settings.group_id}"
        if isinstance(error, errors.GroupAuthorizationFailedError):
            return f"this user has no Read right on {group}"
        if isinstance(error, errors.InvalidSessionTimeoutError):
            return f"Kafka refuses kafka.session_timeout for {group}: 6 s is its usual minimum"
        return f"the coordinator of {group} cannot serve us ({cause_of(error)})"

    def _ask(self, request: Any, newest: int, seconds: float = ANSWER_SECONDS) -> Any:
        if self._coordinator is None:
            found = self._brokers.ask_any(FindCoordinatorRequest(key=self._settings.group_id), 3)
            raise_for(found.error_code)
            self._coordinator = found.host, found.port
        return self._brokers.ask(self._coordinator, request, newest, seconds)

    def _partitions_of(self, topics: Set[str]) -> Set[Partition]:
        self._brokers.refresh(topics)
        return self._brokers.leaders.keys()

    def _send_offsets(self) -> None:
        offsets, member = self._offsets, self.membership
        if offsets is self._offsets_sent or not offsets or (self._shared and not member.settled):
            return
        kind = OffsetCommitRequest.OffsetCommitRequestTopic
        ours = (item for item in offsets.items() if not self._shared or item[0] in member.assigned)
        topics = [
            kind(
                name=topic,
                partitions=[
                    kind.OffsetCommitRequestPartition(partition_index=number, committed_offset=at)
                    for number, at in numbers.items()
                ],
            )
            for topic, numbers in by_topic(ours).items()
        ]
        request = OffsetCommitRequest(
            group_id=self._settings.group_id,
            generation_id_or_member_epoch=member.generation,
            member_id=member.id,
            topics=topics,
        )
        answer = self._ask(request, 8)
        codes = [part.error_code for topic in answer.topics for part in topic.partitions]
        if not any(codes):
            self._offsets_sent = offsets
        elif not self._shared:  # a member's next heartbeat will tell what matters
            raise_for(max(codes))
