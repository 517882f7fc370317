import pytest

from tests.support.estimates import as_published, estimated, group, spillovers, symbol
from tickspill.core.report import table
from tickspill.service.plugins.loader import models


def findings(fit):
    return models()[fit.model].findings(fit)


def said(record):
    return {found.sentence: found for found in findings(as_published(record))}


def test_a_single_symbol_has_no_links_to_speak_of():
    assert list(said(group(["A"]))) == [
        "The most lasting part of a shock halves in about 1.0 bars."
    ]


def test_symbols_on_the_floor_are_named():
    record = group(["A", "B"])
    names = ["sigma_vv[A]", "sigma_vv[B]"]
    record.tables["parameters"] = table("parameters", name=names, at_bound=[False, True])
    assert "News in B is read almost directly off volume." in said(record)


@pytest.mark.parametrize(("persistence", "told"), [(0.8, True), (0.995, False)])
def test_the_long_run_is_told_unless_persistence_makes_it_unreliable(persistence, told):
    record = symbol("A")
    record.tables["spillovers"] = spillovers({("long_run", "magnitude", "duration"): (-0.3, 0.01)})
    record.tables["statistics"] = estimated("statistics", [persistence], name=["persistence"])
    assert ("In the long run, a larger move is followed by shorter waits." in said(record)) is told


def test_a_fit_that_is_not_stationary_gets_no_half_life():
    record = group(["A"])
    record.tables["statistics"] = estimated("statistics", [1.01], name=["persistence"])
    assert list(said(record)) == ["Shocks do not fade in this fit: it is not stationary."]


@pytest.mark.parametrize(
    ("forward", "backward", "sentence"),
    [
        ((0.1, 0.01), (0, 0.9), "After a longer wait, the next price move tends to be larger."),
        ((-0.1, 0.01), (0, 0.9), "After a longer wait, the next price move tends to be smaller."),
        ((0, 0.9), (0.1, 0.01), "After a larger price move, the next wait tends to be longer."),
        ((0, 0.9), (-0.1, 0.01), "After a larger price move, the next wait tends to be shorter."),
    ],
)
def test_each_duration_link_is_worded_by_its_direction_and_sign(forward, backward, sentence):
    found = said(symbol("A", forward, backward))
    within = "An unusually long wait tends to end in a larger move, as on any random walk."
    assert [text for text in found if found[text].significant] == [sentence]
    assert found[within].significant is None
