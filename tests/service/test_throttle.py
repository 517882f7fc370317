from types import SimpleNamespace

import pytest

from tickspill.service import throttle
from tickspill.service.throttle import Throttle


@pytest.mark.parametrize(("took", "rested_at"), [(0.5, 105.5), (2, 122), (30, 150)])
def test_the_rest_grows_with_the_work_up_to_a_limit(monkeypatch, took, rested_at):
    paced = Throttle(longest_rest=20)
    assert paced.is_rested(100)
    with monkeypatch.context() as patch:
        patch.setattr(throttle, "time", SimpleNamespace(monotonic=iter([7, 7 + took]).__next__))
        with paced.working(100):
            pass
    assert not paced.is_rested(rested_at - 0.01)
    assert paced.is_rested(rested_at)


def test_the_fixed_rest_is_added_and_also_follows_a_failure(monkeypatch):
    monkeypatch.setattr(throttle, "time", SimpleNamespace(monotonic=iter([7, 9, 20]).__next__))
    paced = Throttle(ratio=30, fixed_rest=10)
    with paced.working(100):
        pass
    assert not paced.is_rested(171.99) and paced.is_rested(172)
    with pytest.raises(OSError), paced.working(200):
        raise OSError
    assert not paced.is_rested(209.99) and paced.is_rested(210)
