"""The order of a model's list."""

import pytest

from tests.support.estimates import group, publish_fits
from tickspill.service.health import TargetHealth
from tickspill.service.web.lists import Choice, arranged, entries_of
from tickspill.service.web.page import Drawing
from tickspill.storage.published.reader import read_fits


@pytest.fixture(scope="module")
def entries(tmp_path_factory):
    totals = {"A": 30.4, "B": 9.0, "C": 30.2}
    records = [group([name, "Z"], total=total, target=name) for name, total in totals.items()]
    published = publish_fits(tmp_path_factory.mktemp("lists"), *records)
    fits = read_fits(published, ["spillovers", "connectedness"])
    waiting = [TargetHealth("mdh", "0", None, None)]
    return entries_of("mdh", Drawing(live=True).macros["mdh"], fits, waiting)


@pytest.mark.parametrize(
    ("sort", "order"), [("", "ABC0"), ("1", "BCA0"), ("-1", "ACB0"), ("9", "ABC0")]
)
def test_a_list_sorts_by_the_values_and_not_by_their_rounded_text(entries, sort, order):
    assert all("<span>30%</span>" in entries[name].line.html for name in "AC")
    listed = arranged(entries.values(), Choice({"group.sort": sort}), "group")
    assert "".join(entry.name for entry in listed) == order
