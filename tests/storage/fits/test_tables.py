import itertools
import random

import duckdb
import pytest

from tests.support.feeds import query
from tests.support.records import fit_record
from tests.support.service import published
from tickspill.core.errors import TickspillError
from tickspill.core.tables import TABLES
from tickspill.storage.db.store import Store
from tickspill.storage.fits import tables
from tickspill.storage.fits.record import LatestFit
from tickspill.storage.fits.tables import LATEST_TABLES, prune_fits, read_warm_states, record_fits
from tickspill.storage.published import writer
from tickspill.storage.published.queries import query_published, query_store
from tickspill.storage.published.writer import publish


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "it's here") as opened:
        yield opened


def shown(store, sql):
    publish(store)
    return published(store.data_dir, sql)


def test_only_a_good_newer_fit_replaces_the_latest(store):
    record_fits(store, [fit_record(1, estimate=0.1), fit_record(5, estimate=0.5)])
    record_fits(store, [fit_record(3, estimate=0.3), fit_record(5, estimate=0.5)])
    record_fits(store, [fit_record(7, estimate=0.7, status="not_converged", reason="why")])
    assert shown(store, "SELECT fit_id, estimate FROM latest_spillovers") == [(5, 0.5)]
    assert published(store.data_dir, "SELECT fit_id, reason FROM fits ORDER BY 1") == [
        (1, None),
        (3, None),
        (5, None),
        (7, "why"),
    ]
    history = published(store.data_dir, "SELECT estimate FROM spillover_history ORDER BY fit_id")
    assert history == [(0.1,), (0.3,), (0.5,)]
    with store.reading() as cursor:
        (state,) = read_warm_states(cursor, ["signature of A,B", "another"]).values()
    assert state["params"].tolist() == [0.5]


def test_a_former_owners_late_result_loses_even_with_a_fast_clock():
    late = LatestFit.of(fit_record(900, day=1, instance="former"))
    newer = LatestFit.of(fit_record(2, day=2, instance="present"))
    assert newer.supersedes(late, by_window=False)
    assert not late.supersedes(newer, by_window=False)


def test_history_can_be_made_twice_and_leaves_a_later_window_latest(store):
    record_fits(store, [fit_record(1, day=9)])
    ids = itertools.count(2)
    for _ in range(2):
        record_fits(store, [fit_record(next(ids), day=day) for day in (3, 4)], history=True)
    assert shown(store, "SELECT fit_id FROM latest_fits") == [(1,)]
    history = "SELECT fit_id, measure FROM connectedness_history ORDER BY window_end"
    assert published(store.data_dir, history) == [(4, "total"), (5, "total"), (1, "total")]


def test_a_busy_target_does_not_crowd_a_quiet_one_out_of_the_published_history(store, monkeypatch):
    monkeypatch.setattr(tables, "PUBLISHED_ROWS_PER_MODEL", 140)
    record_fits(store, [fit_record(number, target="quiet") for number in (1, 2, 3)])
    record_fits(store, [fit_record(number, target="busy") for number in range(10, 100)])
    counts = "SELECT target, count(*), max(fit_id) FROM spillover_history GROUP BY 1 ORDER BY 1"
    assert shown(store, counts) == [("busy", 10, 99), ("quiet", 3, 3)]
    assert next(query_store(store, "SELECT count(*) FROM fits")).values == [("93",)]


def test_failures_do_not_push_good_fits_out_of_the_store(store):
    record_fits(store, [fit_record(n, status="ok" if n < 4 else "failed") for n in range(1, 9)])
    prune_fits(store, keep=2)
    assert shown(store, "SELECT fit_id FROM fits ORDER BY 1") == [(2,), (3,), (7,), (8,)]
    assert published(store.data_dir, "SELECT count(*) FROM spillover_history") == [(2,)]


@pytest.mark.parametrize("earlier", [0, 1])
def test_published_tables_have_the_reports_columns_and_all_are_commented(store, earlier):
    for _ in range(earlier):
        publish(store)
    columns = shown(
        store, "SELECT table_name, column_name, comment FROM duckdb_columns() WHERE NOT internal"
    )
    assert all(comment for _, _, comment in columns)
    for name, table in LATEST_TABLES.items():
        found = [column for owner, column, _ in columns if owner == table]
        assert found == ["model", "target", "fit_id", *TABLES[name].schema]


def test_text_of_any_length_is_published_whole(store):
    reasons = [None, "", "é" * 3000, "x" * 300_000]
    failed = {"status": "failed", "tables": {}, "state": None}
    for fit_id, reason in enumerate(reasons):
        record_fits(store, [fit_record(fit_id, reason=reason, **failed)])
        rows = shown(store, "SELECT reason FROM fits ORDER BY fit_id")
        assert [text for (text,) in rows] == reasons[: fit_id + 1]


def test_an_open_reader_neither_blocks_publication_nor_is_disturbed(store):
    record_fits(store, [fit_record(1)])
    publish(store)
    with duckdb.connect(str(store.data_dir / "estimates.duckdb"), read_only=True) as reader:
        record_fits(store, [fit_record(2)])
        publish(store)
        assert reader.execute("SELECT fit_id FROM latest_fits").fetchall() == [(1,)]
    assert published(store.data_dir, "SELECT fit_id FROM latest_fits") == [(2,)]


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM fits",
        "COMMIT; DELETE FROM fits",
        "SELECT 1; DROP TABLE fits",
        "SELECT nextval('revisions')",
        "SELEC 1",
    ],
)
def test_a_query_can_only_read(store, sql):
    record_fits(store, [fit_record(1)])
    publish(store)
    for rows in (query_store(store, sql), query_published(store.data_dir, sql)):
        with pytest.raises(TickspillError, match="the query failed"):
            list(rows)
    assert next(query_store(store, "SELECT count(*) FROM fits")).values == [("1",)]


def test_history_keeps_an_eager_targets_last_fit_of_each_minute(store):
    def at(second, **fields):
        return fit_record((second - 20) * 10**6, **fields)  # the records' clock starts at :20

    for second in (21, 40, 59, 60, 61, 200):
        record_fits(store, [at(second, eager=True), at(second, target="asked for")])
    record_fits(store, [at(201, eager=True, settings="other")])
    for table in ("fits", "spillover_history"):
        sql = f"SELECT list(fit_id // 1000000 + 20 ORDER BY fit_id) FROM {table} GROUP BY target"
        assert sorted(shown(store, sql)) == [([21, 40, 59, 60, 61, 200],), ([59, 61, 200, 201],)]


def test_the_published_history_is_the_stores_through_every_kind_of_change(store, monkeypatch):
    monkeypatch.setattr(tables, "PUBLISHED_ROWS_PER_MODEL", 100)
    monkeypatch.setattr(writer, "_MOST_NEWER", 3)
    draw, second = random.Random(1), 0
    kept = "(SELECT fit_id FROM recent_fits UNION SELECT fit_id FROM latest_fits)"
    for turn in range(30):
        second += draw.choice([1, 100])
        late = fit_record(draw.randrange(1, second * 10**6), draw.choice("AB"))
        new = fit_record(second * 10**6, draw.choice("AB"), eager=True)
        record_fits(store, [new, late] if turn % 7 == 6 else [new])
        if turn % 13 == 12:
            prune_fits(store, 3)
        publish(store)
        for table in ("fits", "spillover_history", "connectedness_history"):
            sql = f"SELECT target, fit_id FROM {table} {{}} ORDER BY ALL"
            stored = query(store, sql.format(f"WHERE fit_id IN {kept}"))
            assert published(store.data_dir, sql.format("")) == stored
