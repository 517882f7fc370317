"""Our reading of a record batch, against kafka-python's own."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka.errors import CorruptRecordError
from kafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder

from tickspill.ingest.kafka.bundles import read_records

BYTES = st.none() | st.builds(bytes.__mul__, st.binary(max_size=4), st.integers(0, 5000))
HEADERS = st.lists(st.tuples(st.text("ab", max_size=3), st.binary(max_size=3)), max_size=2)
RECORDS = st.lists(
    st.tuples(st.integers(1, 10**5), st.integers(0, 2**45), BYTES, BYTES, HEADERS), min_size=1
)
TIMESTAMP_TYPE_BYTE, TIMESTAMP_TYPE_BIT = 22, 0x08


def build(records, codec=0):
    builder, offset = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 2**30), 0
    for gap, *fields in records:
        builder.append(offset := offset + gap, *fields)
    return builder.build()


@given(RECORDS, st.integers(0, 4), st.booleans())
def test_records_are_those_that_the_library_reads(records, codec, broker_time):
    data = build(records, codec)
    data[TIMESTAMP_TYPE_BYTE] |= TIMESTAMP_TYPE_BIT * broker_time
    ours, theirs = read_records(DefaultRecordBatch(data)), list(DefaultRecordBatch(data))
    assert type(ours[0]) is not type(theirs[0])  # it did not fall back on the library
    assert [(r.offset, r.timestamp, r.value) for r in ours] == [
        (r.offset, r.timestamp, r.value) for r in theirs
    ]


@pytest.mark.parametrize("cut", range(1, 20))
def test_a_batch_that_is_cut_short_is_an_error(cut):
    data = build([(1, 0, b"key", b"value", [])] * 3)
    with pytest.raises(CorruptRecordError):
        read_records(DefaultRecordBatch(data[:-cut]))
