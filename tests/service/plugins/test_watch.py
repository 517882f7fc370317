import time
from dataclasses import replace

import numpy as np
import pytest

from tests.support.records import fit_record
from tickspill.service.cluster import messages
from tickspill.service.plugins.watch import Lead, Watch
from tickspill.storage.db.store import Store
from tickspill.storage.event_log import prune_events
from tickspill.storage.fits.tables import record_fits

KEY = "mdh", "A,B"


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def watch_of(store, instance="here"):
    with store.reading() as cursor:
        return Watch.read(cursor, KEY, instance)


def found(store, number, q_value):
    events = watch_of(store).findings(number * 1000, [Lead("A", "B", q_value, "On.", "Off.")])
    return record_fits(store, [fit_record(number, events=tuple(events), judged=True)])


def test_a_finding_starts_below_one_level_and_ends_only_above_another(store):
    path = [0.5, 0.04, 0.009, 0.06, 0.001, np.nan, 0.19, 0.21, 0.02, 0.9, 0.005]
    raised = {n: new for n, q in enumerate(path) if (new := found(store, n, q))}
    assert {n: event.sentence for n, (event,) in raised.items()} == {2: "On.", 7: "Off.", 10: "On."}
    assert len({event.event_id for (event,) in raised.values()}) == 3


def test_an_id_follows_from_what_happened_and_not_from_who_saw_it_or_when():
    def ids(watch, seen_at, value):
        (start,) = watch.findings(seen_at, [Lead("A", "B", value, "On.", "Off.")])
        return [start.event_id, watch.event("burst", 1000, "A", value, 1, "Loud.").event_id]

    here = Watch(*KEY, "here")
    assert ids(here, 1000, 0.001) == ids(Watch(*KEY, "there"), 2000, 0.002)
    others = [("loss", 1000, "A"), ("burst", 2000, "A"), ("burst", 1000, "B")]
    different = [here.event(*what, 1, 1, "").event_id for what in others]
    different += [*ids(here, 1000, 0.001), *ids(replace(here, target="other"), 1000, 0.001)]
    assert len(set(different)) == 7


def test_only_a_searched_fit_moves_the_mark_and_never_back(store):
    days = [fit_record(0, day=day).window_end for day in range(10)]
    for number, (day, judged, first) in enumerate(
        [(2, False, 10), (3, True, 3), (8, False, 3), (1, True, 3), (6, True, 6)]
    ):
        record_fits(store, [fit_record(number, day=day, judged=judged)])
        assert watch_of(store).first_to_judge(np.array(days), "1d") == first


def test_old_events_go_but_a_finding_that_stands_is_remembered(store):
    burst = watch_of(store).event("burst", 1000, "A", 2, 1, "Loud.")
    record_fits(store, [fit_record(9, events=(burst,))])
    for number, q_value in enumerate([0.001, 0.5, 0.001]):
        found(store, number, q_value)
    for days, kept in ((89, 4), (91, 1)):
        prune_events(store, time.time() + days * 86400)
        with store.reading() as cursor:
            assert len(cursor.execute("FROM events").fetchall()) == kept
    assert watch_of(store).standing == [("A", "B")]


def test_an_event_reaches_a_cluster_whole(store):
    (event,) = found(store, 1, 0.001)
    _, value = messages.encode(messages.event_message(event))
    assert messages.market_event(messages.decode(value)) == event
