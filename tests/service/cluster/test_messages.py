import json
from dataclasses import replace

import numpy as np
import pytest

from tests.support.records import START, fit_record
from tickspill.core import fit_durations, fit_mdh, simulate_durations, simulate_mdh
from tickspill.core.report import table
from tickspill.service.cluster import messages
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import read_latest_records, record_fits


def test_a_stored_fit_reaches_a_peer_whole_but_for_its_large_arrays(tmp_path):
    flow = table("information_flow", symbol=["A"], time=[START + 1000], estimate=[1 / 3])
    state = {
        "params": np.array([[0.1, np.nan]]),
        "order": np.array([7], np.uint8),
        "names": np.array(["A", "BC"]),
    }
    sent = fit_record(1, "<a>,'b", warnings=("careful",), seed=3)
    sent = replace(sent, tables={**sent.tables, "information_flow": flow})
    with Store(tmp_path) as store:
        record_fits(store, [replace(sent, state={**state, "large": np.zeros(100_000)})])
        with store.reading() as cursor:
            (stored,) = read_latest_records(cursor, "here", [1])
    key, value = messages.encode(messages.fit_message(stored))
    (received,) = messages.fit_records([messages.decode(value)])

    assert json.loads(key) == ["fit", "mdh", "<a>,'b", "here"]
    assert replace(received, tables={}, state=None) == replace(sent, tables={}, state=None)
    assert received.tables.keys() == sent.tables.keys()
    assert all(received.tables[name].equals(frame) for name, frame in sent.tables.items())
    assert received.state.keys() == state.keys()
    for name, array in state.items():
        np.testing.assert_array_equal(received.state[name], array, strict=True)


def test_fits_that_are_read_together_each_keep_their_own_rows():
    def with_parameters(fit_id, *estimates):
        names = [f"p{fit_id}"] * len(estimates)
        parameters = table("parameters", name=names, estimate=estimates)
        return fit_record(fit_id, tables={"parameters": parameters})

    sent = [with_parameters(1, 1, 2), with_parameters(2), fit_record(3), with_parameters(4, 3)]
    sent.insert(1, fit_record(5, tables={}))
    received = messages.fit_records([messages.fit_message(record) for record in sent])
    for ours, theirs in zip(received, sent, strict=True):
        assert ours.tables.keys() == theirs.tables.keys()
        assert all(ours.tables[name].equals(frame) for name, frame in theirs.tables.items())


def test_both_models_start_warm_from_a_peers_message():
    market = simulate_mdh([[0, 1]], [np.diag([1, 0.05])], [[0.5]], [[0.2]], bars=300)
    events = simulate_durations(
        2000, gamma0=[0, 0], gamma=0.2 * np.eye(2), pi=0.6 * np.eye(2), sigma=np.eye(2)
    )
    for fit, data in ((fit_mdh, market[:2]), (fit_durations, events)):
        sent = messages.fit_message(fit_record(1, state=fit(*data).warm_state()))
        (received,) = messages.fit_records([messages.decode(messages.encode(sent)[1])])
        assert fit(*data, warm_start=received.state).warm_start


@pytest.mark.parametrize(
    ("value", "cause"),
    [(b'{"version": 2, "type": "fit"}', "upgrade"), (b"\x80\x04", "malformed"), (b"{}", "version")],
)
def test_what_cannot_be_read_is_refused_with_its_cause(value, cause):
    with pytest.raises(ValueError, match=cause):
        messages.decode(value)
