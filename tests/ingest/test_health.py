import pytest

from tickspill.ingest.health import IngestHealth


@pytest.mark.parametrize(
    ("connected", "lag", "caught_up_at", "backlog"),
    [
        (True, 5, 970, True),
        (True, 5, None, True),
        (True, 5, 990, False),  # between two commits of one round
        (True, 0, 970, False),
        (False, 5, 970, False),  # nothing is being read, so refits hold nothing up
    ],
)
def test_a_backlog_is_messages_that_have_waited_a_while(connected, lag, caught_up_at, backlog):
    lags = {("trades", 0): 0, ("trades", 1): lag}
    health = IngestHealth(connected, caught_up_at=caught_up_at, lag=lags)
    assert health.has_backlog(now=1000) is backlog
    health.stuck_partitions = 1
    assert not health.has_backlog(now=1000)
