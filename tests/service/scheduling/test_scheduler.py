"""The scheduler with its real queue, worker, recorder and store, on the toy model."""

import threading
from contextlib import contextmanager

import polars as pl
import pytest

from tests.support.bars import daily, store_intraday_bars
from tests.support.feeds import query
from tests.support.price_delay import delayed_bars
from tests.support.service import wait_for
from tests.support.toy.plugin import Toy, ToySource
from tickspill.core.errors import FitRefusedError
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.sections import full_config
from tickspill.service.daemon.daemon import Supervisor
from tickspill.service.models.leads.scan import ScanSource
from tickspill.service.scheduling import scheduler as scheduler_module
from tickspill.service.scheduling.scheduler import Scheduler
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.published.documents import read_events


@pytest.fixture
def store(tmp_path, toy_model, monkeypatch):
    monkeypatch.setattr(scheduler_module, "_LOOK_EVERY", 0.05)
    monkeypatch.setattr(scheduler_module, "_STORE_RETRY", 0.05)
    with Store(tmp_path) as opened:
        for symbol in "AB":
            store_daily_bars(opened, daily(symbol, 5), "24/7")
        yield opened


def config_of(*symbols, leads=(), **options):
    groups = [{"symbols": [symbol], "every": 0, **options} for symbol in symbols]
    return full_config()(toy=groups, leads=leads, scheduler={"workers": 1})


@contextmanager
def scheduling(store, config, ownership=lambda wanted: wanted):
    owner, threads = StoreOwner(store, config), Supervisor(threading.Event())
    scheduler = Scheduler(owner, ownership)
    for task in (
        scheduler.run,
        scheduler.read_slowly,
        scheduler.read_urgently,
        scheduler.recorder.run,
        scheduler.pool.serve,
    ):
        threads.start("test", task)
    try:
        yield owner
    finally:
        threads.finish()
    assert threads.failure is None


def attempts(store, count):
    """Each attempt's target, status and whether it was warm, once there are that many."""
    sql = "SELECT target, status, warm_start FROM fits ORDER BY target, fit_id"
    return wait_for(lambda: len(rows := query(store, sql)) >= count and rows, "attempts", 100)


def test_only_a_target_whose_data_changed_is_refitted_and_warm_also_after_a_restart(store):
    with scheduling(store, config_of("A", "B")):
        assert attempts(store, 2) == [("A", "ok", False), ("B", "ok", False)]
        store_daily_bars(store, daily("B", 6), "24/7")
        assert attempts(store, 3)[1:] == [("B", "ok", False), ("B", "ok", True)]
    store_daily_bars(store, daily("B", 7), "24/7")
    with scheduling(store, config_of("A", "B")):
        assert attempts(store, 4) == [
            ("A", "ok", False),
            ("B", "ok", False),
            *[("B", "ok", True)] * 2,
        ]


def test_every_new_bar_is_judged_once_through_restarts_and_history_never(store, caplog):
    def with_high_closes(count, *days):
        high = pl.int_range(1, count + 1).is_in(days)
        store_daily_bars(store, daily("A", count).with_columns(close=high * 2000.0 + 1), "24/7")

    caplog.set_level("INFO", "tickspill")
    with_high_closes(5, 2)
    with scheduling(store, config_of("A")):
        attempts(store, 1)
        with_high_closes(9, 2, 6, 9)
        attempts(store, 2)
    with_high_closes(11, 2, 6, 9, 10)
    with scheduling(store, config_of("A")):
        attempts(store, 3)
    events = read_events(store.data_dir / "estimates.duckdb")
    assert [event["time"].day - 1 for event in events] == [6, 9, 10]
    assert caplog.text.count("A high close.") == 3


def test_a_new_revision_refits_unchanged_data(store, monkeypatch):
    with scheduling(store, config_of("A")):
        attempts(store, 1)
    with scheduling(store, config_of("A", "B")):  # A is read in the same batch as B, and left
        assert attempts(store, 2) == [("A", "ok", False), ("B", "ok", False)]
    monkeypatch.setattr(Toy, "revision", 2)
    with scheduling(store, config_of("A")):
        assert attempts(store, 3) == [("A", "ok", False), ("A", "ok", True), ("B", "ok", False)]


def test_a_dropped_target_is_forgotten_and_no_scratch_folder_outlives_the_daemon(
    store, monkeypatch
):
    def read_into_files(source, targets, watermark, read=ToySource._read):
        for target in targets:
            (source.scratch / target.name).touch()
        return read(source, targets, watermark)

    def files():
        return sorted(path.name for path in store.data_dir.glob("scratch/*/*"))

    monkeypatch.setattr(ToySource, "_read", read_into_files)
    monkeypatch.setattr(ToySource, "_forget", lambda s, name: (s.scratch / name).unlink(True))
    with scheduling(store, config_of("A", "B", "BUG")) as owner:
        attempts(store, 3)
        assert len(list(store.data_dir.glob("scratch/*"))) == 1
        assert {"A", "B"} <= set(files())
        owner.config = config_of("A")
        wait_for(lambda: files() == ["A"], "the dropped targets' files to go")
    assert list(store.data_dir.glob("scratch/*")) == []


def test_new_options_in_a_reloaded_config_refit_from_cold(store):
    with scheduling(store, config_of("A")) as owner:
        attempts(store, 1)
        owner.config = config_of("A", scale=2)
        assert attempts(store, 2) == [("A", "ok", False)] * 2


def test_a_refusal_is_recorded_once_and_a_bug_costs_only_its_target(store):
    with scheduling(store, config_of("A", "BUG", "NONE")):
        assert {row[:2] for row in attempts(store, 3)} == {
            ("A", "ok"),
            ("BUG", "failed"),
            ("NONE", "refused"),
        }
        store_daily_bars(store, daily("NONE", 5), "24/7")
        sql = "SELECT status FROM fits WHERE target = 'NONE' ORDER BY fit_id"
        wait_for(lambda: query(store, sql) == [("refused",), ("ok",)], "a fit of the new data")


def test_only_owned_targets_are_fitted_until_more_are_taken_over(store):
    ours = {"A"}

    def ownership(wanted):
        return [planned for planned in wanted if planned.target.name in ours]

    with scheduling(store, config_of("A", "B"), ownership):
        assert attempts(store, 1) == [("A", "ok", False)]
        ours.add("B")
        assert attempts(store, 2) == [("A", "ok", False), ("B", "ok", False)]


def test_a_store_that_fails_for_a_while_delays_a_fit_without_failing_it(store, monkeypatch):
    prepare, failures = ToySource.prepare, [StoreUnavailableError("no space left")] * 3

    def flaky(source, *args):
        if failures:
            raise failures.pop()
        return prepare(source, *args)

    monkeypatch.setattr(ToySource, "prepare", flaky)
    with scheduling(store, config_of("A")):
        assert (attempts(store, 1), failures) == ([("A", "ok", False)], [])


def test_a_scan_that_takes_long_to_read_holds_up_no_other_model(store, monkeypatch):
    may_end, prepare = threading.Event(), ScanSource.prepare
    monkeypatch.setattr(ScanSource, "prepare", lambda *args: may_end.wait(100) and prepare(*args))
    with scheduling(store, config_of("A", leads=[{}])):
        assert attempts(store, 1) == [("A", "ok", False)]
        may_end.set()
        assert [name for name, *_ in attempts(store, 2)] == ["A", "all-1d"]


def test_a_slow_read_that_hangs_counts_against_liveness(store):
    scheduler = Scheduler(StoreOwner(store, config_of()), lambda wanted: wanted)
    threads, made_at = Supervisor(threading.Event()), scheduler.turned_at
    threads.start("scheduler", scheduler.run)
    threads.start("urgent reads", scheduler.read_urgently)
    try:
        wait_for(lambda: min(scheduler._turned_at, scheduler._urgent_turned_at) > made_at, "turns")
        assert scheduler.turned_at == made_at
        threads.start("slow reads", scheduler.read_slowly)
        wait_for(lambda: scheduler.turned_at > made_at, "a turn of every thread")
    finally:
        threads.finish()


def test_a_watched_thread_that_ends_stops_the_daemon():
    stop, may_end = threading.Event(), threading.Event()
    threads, thread = Supervisor(stop), threading.Thread(target=may_end.wait, name="http")
    thread.start()
    threads.watch(thread)
    assert not stop.is_set()
    may_end.set()
    thread.join()
    threads.watch(thread)
    assert stop.is_set() and "http thread" in threads.failure


def test_an_urgent_model_is_refitted_while_the_other_readers_are_stuck(store, monkeypatch):
    stuck, released = threading.Semaphore(0), threading.Event()

    def hang(source, targets, watermark):
        stuck.release()
        released.wait(100)
        return [FitRefusedError("released") for _ in targets]

    monkeypatch.setattr(ToySource, "_read", hang)
    monkeypatch.setattr(ScanSource, "_read", hang)
    bars = delayed_bars({"X": 0, "Y": 5, "Z": 0}, days=2)
    store_intraday_bars(store, bars.filter(pl.col("time").dt.day() == 4), "1m", "24/7")
    config = full_config()(
        leads=[{}], toy=[{"symbols": ["A"]}], price_delay=[{}], scheduler={"workers": 1}
    )
    with scheduling(store, config):
        try:
            assert stuck.acquire(timeout=100) and stuck.acquire(timeout=100)
            attempts(store, 1)
            store_intraday_bars(store, bars, "1m", "24/7")
            assert attempts(store, 2) == [("all-1m", "ok", False)] * 2
        finally:
            released.set()
