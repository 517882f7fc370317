"""Reading many partitions from their leaders, so that one which fails holds up no other."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

from kafka.errors import AuthorizationError, KafkaError

from tickspill.ingest.decoders.payloads import Records
from tickspill.ingest.kafka.assignment import Reader
from tickspill.ingest.kafka.batches import CorruptBatchError
from tickspill.ingest.kafka.brokers import Brokers, Leader
from tickspill.ingest.kafka.connection import Address, raise_for
from tickspill.ingest.kafka.fetching import EARLIEST, Fetched, OverQuotaError, Probe, fetch
from tickspill.ingest.kafka.losses import Loss, Resumed, from_the_start, resume
from tickspill.ingest.kafka.quota import ThrottledError
from tickspill.ingest.web_client import cause_of

Found = tuple[Reader, Records | Loss]

_OVER_QUOTA_BACKOFF = 120.0  # each attempt keeps the other partitions waiting


def sweep(brokers: Brokers, readers: Collection[Reader]) -> Iterator[Found]:
    """Fetch once for each reader. Its position has moved past each thing when that is yielded.

    A reader that cannot be served gets `trouble`, and the leaders should then be looked up again.
    """
    by_leader: dict[Address, list[Reader]] = defaultdict(list)
    now = time.monotonic()
    for reader in sorted(readers, key=lambda reader: reader.served_at):
        if now >= reader.retry_at:
            if (leader := brokers.leaders.get(reader.partition)) and leader.address:
                by_leader[leader.address].append(reader)
            else:
                reader.fail("it has no leader")
    for address, led in by_leader.items():
        try:
            answers = fetch(brokers, address, {reader.partition: reader.wanted for reader in led})
        except ThrottledError:
            for reader in led:
                reader.throttle(brokers.quotas[address].wait_until)
            # The first in line goes last, in case its next batch alone is over the quota.
            next((one for one in led if one.is_behind), led[0]).served_at = time.monotonic()
            continue
        except (KafkaError, OSError) as error:
            for reader in led:
                reader.fail(_describe(error, address))
            continue
        connection = brokers.connection_to(address)
        for reader in led:
            probe = Probe(brokers, address, reader.partition)
            try:
                for found in _take(probe, connection, reader, answers.pop(reader.partition)):
                    yield reader, found
            except OverQuotaError as error:
                reader.fail(_describe(error, address), _OVER_QUOTA_BACKOFF)
            except (KafkaError, OSError, CorruptBatchError) as error:
                reader.fail(_describe(error, address))


def _take(
    probe: Probe, connection: object, reader: Reader, fetched: Fetched
) -> Iterator[Records | Loss]:
    if not fetched.out_of_range:
        raise_for(fetched.error)
    leader, before = probe.brokers.leaders[reader.partition], reader.position
    topic_id = str(leader.topic_id) if leader.topic_id else None
    maybe_replaced = fetched.data and not fetched.by_id
    refused = fetched.out_of_range or fetched.parted
    if refused or maybe_replaced or reader.checked_on != (connection, leader):
        if reader.is_new:
            start = (probe.offset_at(EARLIEST) or 0) if refused else before.next_offset
            resumed = Resumed(from_the_start(replace(before, topic_id=topic_id), start))
        else:
            resumed = resume(probe, before, fetched, topic_id)
        if resumed.loss and not _is_sure(probe, leader, reader):
            reader.fail("the brokers disagree on who leads it")
            return
        reader.checked_on, reader.position = (connection, leader), resumed.position
        if refused or resumed.loss:
            reader.move_to(resumed.position)
            if resumed.loss:
                yield resumed.loss
            return
    yield from reader.read(fetched)


def _is_sure(probe: Probe, leader: Leader, reader: Reader) -> bool:
    """A broker that is cut off from the rest still believes in a log that they have outgrown."""
    same_topic = reader.position.topic_id == str(leader.topic_id)
    outdated = same_topic and 0 <= leader.epoch < reader.wanted.epoch
    return probe.brokers.confirm(reader.partition, leader, by_all=outdated)


def _describe(error: Exception, address: Address) -> str:
    leader = f"its leader at {address[0]}:{address[1]}"
    if isinstance(error, AuthorizationError):
        return "this user may not read it: check the ACLs"
    if isinstance(error, OSError):
        return (
            f"{leader} does not answer ({cause_of(error)}): check that the broker is up, and its "
            "advertised.listeners"
        )
    return f"{leader} fails ({cause_of(error)})"
