import math

import pytest

from tests.support.records import fit_record
from tickspill.service.models.durations.plugin import DurationOptions
from tickspill.service.plugins.interface import Planned
from tickspill.service.plugins.jobs import Target
from tickspill.service.scheduling.recorder import AT_ONCE, Urgency
from tickspill.service.scheduling.refit_queue import (
    LONGEST_BACK_OFF,
    PUBLISHED_WITHIN,
    RefitQueue,
    SpareTime,
)


def target(name, **options):
    return Target("durations", name, (name,), DurationOptions(**options))


A, B, C = target("A"), target("B"), target("C")


def traded(symbols, trades=1):
    return dict.fromkeys(symbols, trades)


def agenda_of(*targets, every=60.0):
    queue = RefitQueue()
    queue.plan([Planned(one, every) for one in targets], now=0)
    return queue


def settled(*targets):
    queue = agenda_of(*targets)
    for one in queue.take(10, now=0):
        queue.finish(one, fit_record(1), now=0)
    return queue


def test_a_target_is_refitted_only_after_a_change_and_its_interval():
    queue = settled(A, B)
    queue.note_changes(traded({"A"}), watermark=0, now=10)
    assert queue.take(10, now=59) == []
    assert queue.take(10, now=1000) == [A]


def test_a_backlog_slows_refits_but_neither_first_fits_nor_the_one_after_it():
    queue = agenda_of(A, every=5)
    queue.backlog = True
    assert queue.take(10, now=0) == [A]
    queue.finish(A, fit_record(1), now=1)
    queue.note_changes(traded({"A"}), watermark=0, now=2)
    assert (queue.outstanding(59), queue.take(10, now=59)) == (0, [])
    assert [health.overdue_seconds for health in queue.health(59)] == [54]
    assert queue.take(10, now=60) == [A]

    queue.finish(A, fit_record(2), now=61)
    queue.note_changes(traded({"A"}), watermark=0, now=62)
    assert queue.take(10, now=70) == []
    queue.backlog = False
    assert queue.take(10, now=70) == [A]


def test_outstanding_counts_each_running_or_due_target_once():
    queue = settled(A, B, C)
    queue.note_changes(traded({"A", "B"}), watermark=0, now=10)
    assert (queue.outstanding(59), queue.outstanding(60)) == (0, 2)
    (running,) = queue.take(1, now=60)
    queue.note_changes(traded({"A", "B"}), watermark=0, now=61)
    assert queue.outstanding(200) == 2
    queue.finish(running, fit_record(2), now=61)
    assert queue.outstanding(61) == 1


def test_the_stalest_goes_first():
    queue = settled(A, B, C)
    for now, symbol in ((100, "C"), (110, "A"), (120, "B"), (130, "C")):
        queue.note_changes(traded({symbol}), watermark=0, now=now)
    assert [health.overdue_seconds for health in queue.health(200)] == [90, 80, 100]
    assert queue.take(2, now=200) == [C, A]


def test_changes_during_a_run_make_one_more_run_not_many():
    queue = agenda_of(A, every=0)
    assert queue.take(10, now=0) == [A]
    for now in range(1, 50):
        queue.note_changes(traded({"A"}), watermark=0, now=now)
        assert queue.take(10, now=now) == []
    queue.finish(A, fit_record(1), now=50)
    assert queue.take(10, now=50) == [A]
    queue.finish(A, fit_record(2), now=51)
    assert queue.take(10, now=500) == []


def test_failures_back_off_up_to_a_limit_and_success_ends_that():
    queue, now = agenda_of(A), 0
    queue.take(1, now)
    for wait in (120, 240, 480, 960, 1920, LONGEST_BACK_OFF, LONGEST_BACK_OFF):
        queue.finish(A, fit_record(1, status="failed"), now)
        assert queue.take(1, now + wait - 1) == []
        now += wait
        assert queue.take(1, now) == [A]
    queue.finish(A, fit_record(2), now)
    queue.note_changes(traded({"A"}), watermark=0, now=now)
    assert queue.take(1, now + 60) == [A]
    assert queue.health(now)[0].failures == 0


def test_a_fit_that_did_not_converge_waits_for_new_data():
    queue = agenda_of(A)
    queue.take(1, now=0)
    queue.finish(A, fit_record(1, status="not_converged"), now=0)
    assert queue.take(1, now=10_000) == []


def test_a_closing_bar_makes_a_target_due_without_a_trade():
    queue = settled(A)
    queue.wake_at(A, 500)
    queue.note_changes({}, watermark=499, now=100)
    assert queue.take(1, now=100) == []
    queue.note_changes({}, watermark=500, now=101)
    assert queue.take(1, now=101) == [A]


def test_the_same_data_is_not_fitted_twice_even_across_a_restart():
    queue = agenda_of(A)
    assert queue.is_repeat(A, "one", stored="one")
    assert not queue.is_repeat(A, "two", stored="one")
    assert queue.is_repeat(A, "two", stored="one")


def test_new_settings_wait_for_the_running_fit_and_ignore_its_result():
    queue, changed = agenda_of(A, B), target("A", window=5000)
    queue.take(10, now=0)
    queue.plan([Planned(changed, 60)], now=1)
    assert queue.take(10, now=1) == []
    queue.finish(A, fit_record(1, status="failed"), now=2)
    assert [(health.target, health.status) for health in queue.health(2)] == [("A", None)]
    assert queue.take(10, now=2) == [changed]


def test_a_target_that_watches_the_store_is_due_after_a_change_to_any_symbol():
    queue = RefitQueue()
    queue.plan([Planned(A, 60.0, watches_store=True), Planned(B, 60.0)], now=0)
    for one in queue.take(10, now=0):
        queue.finish(one, fit_record(1), now=0)
    queue.note_changes({}, watermark=0, now=10)
    assert queue.take(10, now=100) == []
    queue.note_changes(traded({"C"}), watermark=0, now=110)
    assert queue.take(10, now=120) == [A]


def test_spare_time_goes_only_to_eager_targets_that_fit_and_have_new_data():
    quiet, refused = target("quiet"), target("refused")
    queue = RefitQueue()
    queue.plan(
        [
            Planned(B, 60),
            *(Planned(one, 60, eager=True, default_pace=True) for one in (A, quiet, refused)),
        ],
        0,
    )
    for one in queue.take(10, now=0):
        queue.finish(one, fit_record(1, status="refused" if one is refused else "ok"), now=0)
    queue.note_changes(traded({"A", "B", "refused"}), watermark=0, now=0.1)
    queue.hurry(0.9)
    assert queue.take(10, now=2) == []
    queue.hurry(2)
    assert [health.overdue_seconds for health in queue.health(30)] == [0] * 4
    queue.backlog = True
    assert queue.take(10, now=30) == []
    queue.backlog = False
    assert queue.take(10, now=30) == [A]

    queue.finish(A, fit_record(2), now=30)
    queue.note_changes(traded({"A"}), watermark=0, now=31)
    assert A not in queue.take(10, now=89)


def eager_queue():
    queue = RefitQueue()
    queue.plan([Planned(one, 60, eager=True, default_pace=True) for one in (A, B)], 0)
    for one in queue.take(10, now=0):
        queue.finish(one, fit_record(1, observations=10_000), now=0)
    return queue


def test_an_early_refit_waits_for_trades_that_are_a_hundredth_of_the_window():
    queue = eager_queue()
    for now, due in ((2, []), (3, [A]), (5, []), (6, [A])):
        queue.note_changes({"A": 50, "B": 1}, watermark=0, now=now)
        queue.hurry(now)
        assert queue.take(10, now) == due
        if due:
            queue.finish(A, fit_record(now, observations=10_000), now)
    assert queue.take(10, now=60) == [B]


def test_a_new_bar_takes_along_the_eager_targets_that_have_waited():
    queue = eager_queue()
    queue.note_changes({"A": 1}, watermark=0, now=1)
    for now, due in ((5, []), (15, [A])):
        queue.join_new_bar(now)
        assert queue.take(10, now) == due


@pytest.mark.parametrize(
    ("plan", "record", "urgency"),
    [
        ({"default_pace": False}, {}, AT_ONCE),
        ({"eager": True}, {"day": 1}, Urgency(5 + PUBLISHED_WITHIN)),
        ({"eager": True}, {"status": "failed"}, AT_ONCE),
        ({}, {"day": 1}, Urgency(5 + PUBLISHED_WITHIN, is_new_bar=True)),
        ({"urgent": True}, {"day": 1}, Urgency(-math.inf, is_new_bar=True)),
        ({"urgent": True}, {"day": 0}, Urgency(5 + PUBLISHED_WITHIN)),
    ],
)
def test_how_soon_a_refit_is_published(plan, record, urgency):
    queue, urgent = RefitQueue(), plan.get("urgent", False)
    queue.plan([Planned(A, 60, **{"default_pace": True} | plan)], 0)
    queue.take(1, now=0, urgent=urgent)
    assert queue.urgency(A, fit_record(1)) == AT_ONCE
    queue.finish(A, fit_record(1), now=0)
    queue.note_changes({"A": 1}, watermark=0, now=5)
    assert queue.take(1, now=60, urgent=urgent) == [A]
    assert queue.urgency(A, fit_record(2, **record)) == urgency


def test_the_last_fits_come_whatever_the_pace():
    queue = settled(A, B)
    queue.note_changes({"A": 1}, watermark=0, now=1)
    queue.hurry_all()
    assert queue.take(10, now=1) == [A]


def after(*steps, workers=4):
    spare = SpareTime(workers)
    for now, running in steps:
        spare.note(running, now)
    return bool(spare)


def test_work_earns_as_long_a_rest_and_idleness_is_not_saved_up():
    work = (0, 0), (500, 20), (510, 0)
    assert (after(*work, (519, 0)), after(*work, (520, 0))) == (False, True)


def test_one_long_fit_leaves_time_to_spare_but_busy_workers_do_not():
    assert after((0, 1), (1000, 1))
    assert not after((0, 3), (1, 3))
    assert not after((0, 1), workers=1)


def test_a_long_backlog_is_forgotten_within_a_minute():
    assert after((0, 9), (86_400, 0), (86_460, 0))


def test_an_urgent_target_has_its_own_line_and_any_write_or_finished_bar_makes_it_due():
    queue = RefitQueue()
    queue.plan([Planned(A, 60), Planned(B, 60), Planned(C, 1, urgent=True)], now=0)
    assert (queue.take(1, now=0), queue.take(9, now=0, urgent=True)) == ([A], [C])
    for now, written, watermark, due in ((2, False, 9, []), (4, False, 10, [C]), (6, True, 0, [C])):
        queue.release(C)
        queue.wake_at(C, 10)
        queue.note_urgent_changes(written, watermark, now)
        assert queue.take(9, now, urgent=True) == due
    assert queue.take(9, now=6) == [B]
