"""When a test may skip for want of data or of a program."""

import pytest

from tests.support import shared as module
from tests.support.shared import program, shared

SKIPS, FAILS = pytest.skip.Exception, pytest.fail.Exception


def outcome(function, name):
    """A skip must be caught here, or it would pass for this test's own."""
    with pytest.raises((SKIPS, FAILS)) as caught:
        function(name)
    return caught.type, str(caught.value)


@pytest.mark.parametrize(
    ("ci", "folder", "expected", "reason"),
    [
        ("true", "absent", SKIPS, "../shared"),
        ("true", "present", FAILS, "data/bars.csv"),
        ("true", "named but absent", FAILS, "data/bars.csv"),
        ("", "absent", SKIPS, "../shared"),
        ("", "present", SKIPS, "data/bars.csv"),
    ],
)
def test_ci_skips_only_where_nobody_provided_the_folder(
    monkeypatch, tmp_path, ci, folder, expected, reason
):
    monkeypatch.setenv("CI", ci)
    monkeypatch.delenv("TICKSPILL_SHARED", raising=False)
    monkeypatch.setattr(module, "SHARED", tmp_path if folder == "present" else tmp_path / "no")
    if folder == "named but absent":
        monkeypatch.setenv("TICKSPILL_SHARED", str(module.SHARED))
    kind, said = outcome(shared, "data/bars.csv")
    assert kind is expected
    assert reason in said
    assert outcome(program, "no-such-program")[0] is (FAILS if ci else SKIPS)
