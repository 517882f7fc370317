from functools import partial

import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from tickspill.core.trades import TIME
from tickspill.ingest.kafka.replay import merge_by_time


def frames(source, times, size, log):
    log.append(1)
    rows = {"time": pl.Series(times, dtype=TIME), "source": source, "line": range(len(times))}
    yield from pl.DataFrame(rows).iter_slices(size)
    log.append(-1)


def merged(files, size, log):
    sources = [(t[0], partial(frames, n, t, size, log)) for n, t in enumerate(files)]
    return pl.concat(merge_by_time(sources)).with_columns(pl.col("time").cast(pl.Int64))


@given(
    st.lists(st.lists(st.integers(0, 9), min_size=1).map(sorted), min_size=1, max_size=4),
    st.integers(1, 4),
)
def test_rows_come_in_time_order_and_each_file_keeps_its_own(files, size):
    rows = merged(files, size, [])
    assert rows["time"].to_list() == sorted(time for times in files for time in times)
    for number, times in enumerate(files):
        assert rows.filter(source=number)["line"].to_list() == list(range(len(times)))


def test_a_file_is_open_only_during_its_own_time_and_disorder_loses_nothing():
    log = []
    rows = merged([[20, 21, 22], [0, 1, 2], [10, 12, 5]], 2, log)
    assert log == [1, -1] * 3
    assert rows["time"].to_list() == [0, 1, 2, 10, 12, 5, 20, 21, 22]
