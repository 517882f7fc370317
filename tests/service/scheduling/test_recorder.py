from dataclasses import dataclass, field

import pytest

from tests.support.records import fit_record
from tests.support.service import published
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.sections import Config
from tickspill.service.models.mdh.plugin import Mdh, MdhOptions
from tickspill.service.plugins.jobs import Target
from tickspill.service.scheduling import recorder as recorder_module
from tickspill.service.scheduling.recorder import (
    APART_IN_BACKLOG,
    AT_ONCE,
    BURST_WAIT,
    LONGEST_WAIT,
    SHORTEST_WAIT,
    Recorder,
    Urgency,
)
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.fits.tables import read_latest

NOW = 1000.0


@dataclass
class Bench:
    store: Store
    outstanding: int = 0
    backlog: bool = False
    recorded: list = field(default_factory=list)

    def __post_init__(self):
        owner = StoreOwner(self.store, Config())
        owner.arrivals.has_backlog = lambda: self.backlog
        self.recorder = Recorder(
            owner,
            lambda target, _: self.recorded.append(target.name),
            lambda: self.outstanding,
        )
        self.recorder.turn(0)

    def finish(self, fit_id, name, urgency=AT_ONCE):
        target = Target("mdh", name, ("A", "B"), MdhOptions())
        self.recorder.add(target, fit_record(fit_id, name), urgency)

    def stored(self):
        with self.store.reading() as cursor:
            return sorted(name for _, name in read_latest(cursor))

    def shown(self):
        rows = published(self.store.data_dir, "SELECT target FROM latest_fits ORDER BY ALL")
        return [name for (name,) in rows]


@pytest.fixture
def bench(tmp_path):
    with Store(tmp_path) as store:
        yield Bench(store)


def test_a_burst_is_published_together_when_its_last_fit_ends(bench):
    bench.outstanding = 2
    bench.finish(1, "first")
    bench.recorder.turn(NOW)
    assert bench.stored() == bench.recorded == []
    bench.finish(2, "second")
    bench.recorder.turn(NOW + 1)
    assert bench.shown() == bench.recorded == ["first", "second"]


def test_a_fit_that_never_ends_holds_the_others_back_for_a_limited_time(bench):
    bench.outstanding = 2
    bench.finish(1, "quick")
    for waited, shown in ((0, []), (SHORTEST_WAIT - 0.1, []), (LONGEST_WAIT, ["quick"])):
        bench.recorder.turn(NOW + waited)
        assert bench.shown() == shown


def test_a_round_waits_a_little_longer_for_the_fits_that_join_a_new_bar(bench):
    bench.outstanding = 2
    bench.recorder.await_burst(NOW)
    bench.finish(1, "bar")
    for waited, shown in ((0, []), (BURST_WAIT - 0.1, []), (LONGEST_WAIT, ["bar"])):
        bench.recorder.turn(NOW + waited)
        assert bench.shown() == shown


def test_rounds_are_further_apart_until_a_backlog_ends(bench):
    bench.backlog = True
    steps = (
        ("a", 0, ["a"]),
        ("b", 1, ["a"]),
        ("c", APART_IN_BACKLOG - 1, ["a"]),
        ("d", APART_IN_BACKLOG, ["a", "b", "c", "d"]),
        ("e", APART_IN_BACKLOG + 1, ["a", "b", "c", "d"]),
    )
    for fit_id, (name, at, shown) in enumerate(steps):
        bench.finish(fit_id, name)
        bench.recorder.turn(NOW + at)
        assert bench.shown() == shown
    bench.backlog = False
    bench.recorder.turn(NOW + APART_IN_BACKLOG + 1 + LONGEST_WAIT)
    assert "e" in bench.shown()


@pytest.mark.parametrize(
    ("urgency", "shown_at"),
    [
        (AT_ONCE, 20),
        (Urgency(NOW + 500), 100),
        (Urgency(NOW + 70), 70),
        (Urgency(NOW + 500, is_new_bar=True), 40),
    ],
)
def test_a_fit_is_stored_at_once_and_published_when_the_bytes_are_paid_for(
    bench, monkeypatch, urgency, shown_at
):
    # A file costs 160 seconds, of which 60 were saved up.
    publish = StoreOwner.publish
    monkeypatch.setattr(recorder_module, "BYTES_PER_SECOND", 1)
    monkeypatch.setattr(StoreOwner, "publish", lambda owner: publish(owner) and 160)
    bench.finish(1, "first")
    bench.recorder.turn(NOW)
    bench.finish(2, "second", urgency)
    for now in range(20, shown_at + 1, 10):
        assert bench.shown() == ["first"]
        bench.recorder.turn(NOW + now)
        assert bench.stored() == ["first", "second"]
    assert bench.shown() == ["first", "second"]


def test_peers_fits_join_the_next_round_or_get_one_of_their_own(bench):
    bench.recorder.add_from_peers([fit_record(1, "theirs")], at_once=False)
    bench.recorder.turn(NOW)
    assert (bench.stored(), bench.recorder.holds_peers_fits) == ([], True)
    bench.finish(2, "ours")
    bench.recorder.turn(NOW + 1)
    assert (bench.shown(), bench.recorder.holds_peers_fits) == (["ours", "theirs"], False)
    assert bench.recorded == ["ours"]

    bench.recorder.add_from_peers([fit_record(3, "late")], at_once=False)
    bench.recorder.turn(2 * NOW)
    bench.recorder.turn(2 * NOW + LONGEST_WAIT)
    assert bench.shown() == ["late", "ours", "theirs"]


def test_peers_fits_can_be_stored_at_once_for_their_warm_starts(bench):
    bench.recorder.add_from_peers([fit_record(1, "theirs")], at_once=True)
    assert bench.stored() == ["theirs"]
    bench.recorder.turn(NOW)
    assert bench.shown() == ["theirs"]


def test_nothing_is_lost_while_the_store_fails(bench, monkeypatch):
    def full_disk():
        raise StoreUnavailableError("no space left")

    bench.finish(1, "ours")
    with monkeypatch.context() as patched:
        patched.setattr(bench.store, "transaction", full_disk)
        bench.recorder.turn(NOW)
        assert (bench.recorder.problem, bench.recorded) == ("no space left", [])
        with pytest.raises(StoreUnavailableError):
            bench.recorder.add_from_peers([fit_record(2, "theirs")], at_once=False)
    bench.recorder.turn(2 * NOW)
    assert (bench.shown(), bench.recorder.problem) == (["ours", "theirs"], None)


def test_a_model_with_no_warm_start_logs_only_its_first_fit(bench, caplog):
    caplog.set_level("INFO", "tickspill")
    target = Target("mdh", "A", ("A",), MdhOptions())
    for fit_id in (1, 2):
        bench.recorder.add(target, fit_record(fit_id, "A", state={}))
        bench.recorder.turn(fit_id * NOW)
    assert (bench.recorded, caplog.text.count("fitted")) == (["A", "A"], 1)


@pytest.mark.parametrize(("outstanding", "wait"), [(4000, 0), (3, 1)])
def test_an_urgent_fit_waits_only_for_a_small_burst(bench, monkeypatch, outstanding, wait):
    monkeypatch.setattr(Mdh, "urgent", True)
    bench.outstanding = outstanding
    bench.finish(1, "market")
    bench.recorder.turn(NOW)
    assert bench.shown() == ([] if wait else ["market"])
    bench.recorder.turn(NOW + wait)
    assert bench.shown() == ["market"]
