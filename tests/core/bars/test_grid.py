import pytest

from tests.support.bars import at
from tickspill.core.bars.grid import grid_of, shared_sessions, spell


def clock(calendars, day, bar):
    grid = grid_of(shared_sessions(calendars, at(day), at(day)), bar)
    times = zip(grid.starts, grid.ends, strict=True)
    return " ".join(f"{spell(a, '1m')[11:16]}-{spell(b, '1m')[11:16]}" for a, b in times)


@pytest.mark.parametrize(
    ("calendars", "day", "bar", "expected"),
    [
        (["XNYS"], "2024-03-08", "3h", "14:30-17:30 17:30-20:30 20:30-21:00"),
        (["XNYS"], "2024-03-11", "3h", "13:30-16:30 16:30-19:30 19:30-20:00"),  # summer time
        (["XNYS"], "2024-11-29", "3h", "14:30-17:30 17:30-18:00"),  # a half day
        (["XNYS"], "2024-11-28", "3h", ""),  # a holiday
        (["XHKG"], "2024-03-08", "2h", "01:30-03:30 03:30-04:00 05:00-07:00 07:00-08:00"),
        (["XHKG"], "2024-03-08", "1d", "01:30-08:00"),
        (["XASX"], "2024-03-04", "1d", "23:00-05:00"),  # opens on the UTC day before
        (["24/7"], "2024-03-10", "10h", "00:00-10:00 10:00-20:00 20:00-00:00"),
        (["24/7", "XNYS"], "2024-03-08", "7h", "14:30-21:00"),
        (["XLON", "XNYS"], "2024-03-08", "1h", "14:30-15:30 15:30-16:30"),
        (["XLON", "XNYS"], "2024-03-11", "2h", "13:30-15:30 15:30-16:30"),
        (["XHKG", "XNYS"], "2024-03-08", "1h", ""),
    ],
)
def test_bars_follow_the_hours_that_the_markets_share(calendars, day, bar, expected):
    assert clock(calendars, day, bar) == expected
