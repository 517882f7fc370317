import pytest

from tests.support.estimates import as_published, group
from tickspill.service.plugins.loader import models

STRONG, WEAK = (0.2, 0.003), (0.01, 0.6)
LEAD = "A leads B: its news spills over a bar later."


def said(record):
    return {found.sentence: found for found in models()["mdh"].findings(as_published(record))}


def first(record):
    return next(iter(said(record)))


def difference(estimate, q):
    return {("lead_difference", "A", "B"): (estimate, q)}


def test_a_lead_runs_from_source_to_receiver_and_carries_its_evidence():
    found = said(group("AB", {("A", "B"): STRONG}, others=difference(0.19, 0.01)))
    assert found[LEAD].significant
    assert found[LEAD].evidence == (
        "effect +0.200, 95% interval 0.160 to 0.240, q = 0.003; net lead +0.190 (0.150 to 0.230)"
    )
    assert not any(sentence.startswith(("B leads", "The MDH")) for sentence in found)


def test_a_negative_link_is_not_called_a_lead():
    record = group("AB", {("A", "B"): (-0.2, 0.003)})
    assert first(record) == "More news in A is followed by less in B a bar later."


def test_none_found_goes_by_the_q_value_and_says_what_could_have_been_missed():
    assert first(group("AB", {("A", "B"): (0.2, 0.051)})) == (
        "No symbol is found to lead another, though a lead under 0.12 could well have been missed."
    )


@pytest.mark.parametrize(("market", "taken_out"), [(30, "the market and each"), (0, "each")])
def test_a_lagged_link_that_does_not_survive_is_called_no_lead(market, taken_out):
    record = group("AB", others={("lagged", "A", "B"): STRONG}, figures={"market_symbols": market})
    none, false, *_ = said(record)
    assert none.startswith("No symbol is found to lead")
    assert false == (
        "The MDH's lagged link from A to B is not a lead: it does not survive taking out "
        f"{taken_out} symbol's longer past, or reversing time."
    )


def test_links_that_fail_the_reversal_are_counted_and_get_no_star():
    found = said(group("AB", {("A", "B"): WEAK}, figures={"links_predictive": 2}))
    sentence = "2 links would pass as a forecast, but not as a lead: shared news can give the same."
    assert found[sentence].significant is False


def test_a_placebo_that_finds_links_is_a_caution():
    record = group("AB", {("A", "B"): STRONG}, figures={"placebo_links_found": 1})
    assert "Be wary: with the symbols shifted apart in time, 1 link is found too." in said(record)


def test_many_leads_are_cut_to_the_strongest_and_the_rest_counted():
    leads = {("A", other): (0.1 * n, 0.01) for n, other in enumerate("BCDEFG", 1)}
    sentences = list(said(group("ABCDEFG", leads)))
    assert [sentence[:9] for sentence in sentences[:4]] == [f"A leads {s}" for s in "GFED"]
    assert sentences[4].startswith("2 weaker links")


def test_a_fit_from_before_there_were_leads_claims_none():
    record = group("AB", {("A", "B"): STRONG})
    links = record.tables["spillovers"]
    record.tables["spillovers"] = links.remove(kind="lead")
    assert first(record) == "This fit has no leads."
    assert LEAD not in said(record)
