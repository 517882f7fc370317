from tests.support.records import fit_record
from tickspill.service.agenda import LONGEST_BACK_OFF, Agenda
from tickspill.service.models.base import Target
from tickspill.service.models.duration_options import DurationOptions
from tickspill.service.models.registry import Planned


def target(name, **options):
    return Target("durations", name, (name,), DurationOptions(**options))


A, B, C = target("A"), target("B"), target("C")


def agenda_of(*targets, every=60.0):
    agenda = Agenda()
    agenda.plan([Planned(one, every) for one in targets], now=0)
    return agenda


def settled(*targets):
    agenda = agenda_of(*targets)
    for one in agenda.take(10, now=0):
        agenda.finish(one, fit_record(1), now=0)
    return agenda


def test_a_target_is_refitted_only_after_a_change_and_its_interval():
    agenda = settled(A, B)
    agenda.note_changes({"A"}, horizon=0, now=10)
    assert agenda.take(10, now=59) == []
    assert agenda.take(10, now=1000) == [A]


def test_a_backlog_slows_refits_but_neither_first_fits_nor_the_one_after_it():
    agenda = agenda_of(A, every=5)
    agenda.backlog = True
    assert agenda.take(10, now=0) == [A]
    agenda.finish(A, fit_record(1), now=1)
    agenda.note_changes({"A"}, horizon=0, now=2)
    assert (agenda.outstanding(59), agenda.take(10, now=59)) == (0, [])
    assert [health.overdue_seconds for health in agenda.health(59)] == [54]
    assert agenda.take(10, now=60) == [A]

    agenda.finish(A, fit_record(2), now=61)
    agenda.note_changes({"A"}, horizon=0, now=62)
    assert agenda.take(10, now=70) == []
    agenda.backlog = False
    assert agenda.take(10, now=70) == [A]


def test_outstanding_counts_each_running_or_due_target_once():
    agenda = settled(A, B, C)
    agenda.note_changes({"A", "B"}, horizon=0, now=10)
    assert (agenda.outstanding(59), agenda.outstanding(60)) == (0, 2)
    (running,) = agenda.take(1, now=60)
    agenda.note_changes({"A", "B"}, horizon=0, now=61)
    assert agenda.outstanding(200) == 2
    agenda.finish(running, fit_record(2), now=61)
    assert agenda.outstanding(61) == 1


def test_the_stalest_goes_first():
    agenda = settled(A, B, C)
    for now, symbol in ((100, "C"), (110, "A"), (120, "B"), (130, "C")):
        agenda.note_changes({symbol}, horizon=0, now=now)
    assert [health.overdue_seconds for health in agenda.health(200)] == [90, 80, 100]
    assert agenda.take(2, now=200) == [C, A]


def test_changes_during_a_run_make_one_more_run_not_many():
    agenda = agenda_of(A, every=0)
    assert agenda.take(10, now=0) == [A]
    for now in range(1, 50):
        agenda.note_changes({"A"}, horizon=0, now=now)
        assert agenda.take(10, now=now) == []
    agenda.finish(A, fit_record(1), now=50)
    assert agenda.take(10, now=50) == [A]
    agenda.finish(A, fit_record(2), now=51)
    assert agenda.take(10, now=500) == []


def test_failures_back_off_up_to_a_limit_and_success_ends_that():
    agenda, now = agenda_of(A), 0
    agenda.take(1, now)
    for wait in (120, 240, 480, 960, 1920, LONGEST_BACK_OFF, LONGEST_BACK_OFF):
        agenda.finish(A, fit_record(1, status="failed"), now)
        assert agenda.take(1, now + wait - 1) == []
        now += wait
        assert agenda.take(1, now) == [A]
    agenda.finish(A, fit_record(2), now)
    agenda.note_changes({"A"}, horizon=0, now=now)
    assert agenda.take(1, now + 60) == [A]
    assert agenda.health(now)[0].failures == 0


def test_a_fit_that_did_not_converge_waits_for_new_data():
    agenda = agenda_of(A)
    agenda.take(1, now=0)
    agenda.finish(A, fit_record(1, status="not_converged"), now=0)
    assert agenda.take(1, now=10_000) == []


def test_a_closing_bar_makes_a_target_due_without_a_trade():
    agenda = settled(A)
    agenda.wake_at(A, 500)
    agenda.note_changes(set(), horizon=499, now=100)
    assert agenda.take(1, now=100) == []
    agenda.note_changes(set(), horizon=500, now=101)
    assert agenda.take(1, now=101) == [A]


def test_the_same_data_is_not_fitted_twice_even_across_a_restart():
    agenda = agenda_of(A)
    assert agenda.is_repeat(A, "one", stored="one")
    assert not agenda.is_repeat(A, "two", stored="one")
    assert agenda.is_repeat(A, "two", stored="one")


def test_new_settings_wait_for_the_running_fit_and_ignore_its_result():
    agenda, changed = agenda_of(A, B), target("A", window=5000)
    agenda.take(10, now=0)
    agenda.plan([Planned(changed, 60)], now=1)
    assert agenda.take(10, now=1) == []
    agenda.finish(A, fit_record(1, status="failed"), now=2)
    assert [(health.target, health.status) for health in agenda.health(2)] == [("A", None)]
    assert agenda.take(10, now=2) == [changed]
