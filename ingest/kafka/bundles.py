"""Whole record batches out of `poll`, which halves the time that kafka-python takes for a message.

Half of that time goes on copying each parsed record into a `ConsumerRecord`. Here each batch
passes through as one record whose value is the list of real ones. The library still parses,
decompresses, checks CRCs and drops aborted transactions. Should a later version not take the hook,
`unbundle` passes its ordinary records on.
"""

from collections.abc import Iterator
from typing import Any

from kafka import KafkaConsumer
from kafka.record.default_records import DefaultRecord

_WORTH_BUNDLING = 4


def bundle_batches(consumer: KafkaConsumer) -> None:
    fetcher = getattr(consumer, "_fetcher", None)
    if fetcher is not None and (plain := getattr(fetcher, "PartitionRecords", None)):
        fetcher.PartitionRecords = lambda offset, partition, batches, **options: plain(
            offset, partition, _Batches(batches), **options
        )


def unbundle(polled: list[Any], first_offset: int) -> list[Any]:
    """The records from `first_offset` on. A batch may begin before the offset that we asked for."""
    records = []
    for record in polled:
        if type(record.value) is list:
            records += record.value
        else:
            records.append(record)
    if records[0].offset < first_offset:
        return [record for record in records if record.offset >= first_offset]
    return records


class _Proxy:
    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)


class _Batches(_Proxy):
    def next_batch(self) -> Any:
        batch = self._inner.next_batch()
        large = (
            batch is not None and batch.magic == 2 and batch.last_offset_delta >= _WORTH_BUNDLING
        )
        return _Bundle(batch) if large else batch


class _Bundle(_Proxy):
    def __iter__(self) -> Iterator[Any]:
        if records := list(self._inner):
            last = records[-1]
            yield DefaultRecord(
                0, last.offset, last.timestamp, last.timestamp_type, None, records, []
            )
