import time

import exchange_calendars
import numpy as np
import pytest

from tests.support.bars import add, job_for, market
from tickspill.core.bars.grid import grid_around
from tickspill.core.sessions import calendar_warnings, check_calendar, sessions_between, shut_days
from tickspill.core.trades import DAY
from tickspill.storage.db.store import Store


@pytest.mark.parametrize("calendar", ["XNYS", "XTKS", "XSAU"])
def test_shut_days_are_those_without_a_session(calendar):
    days = np.arange("2023-01-01", "2025-01-01", dtype="datetime64[D]")
    first, last = days[[0, -1]].astype("datetime64[ns]").astype(np.int64)
    expected = np.setdiff1d(days, sessions_between(calendar, first, last).dates)
    assert shut_days(calendar, days).tolist() == expected.tolist()


def nanos(text):
    return int(np.datetime64(text, "ns").astype(np.int64))


@pytest.mark.parametrize(
    ("calendar", "known", "unknown"),
    [
        ("XSHG", "2026-11-09", "2046-11-05"),
        ("XBOM", "2026-06-08", "2046-06-04"),
        ("XSES", "2026-11-16", "2046-11-05"),
        ("XDFM", "2026-11-09", "2046-11-05"),
        ("XTKS", "1997-06-09", "1996-06-10"),
    ],
)
def test_a_week_beyond_the_rules_has_the_hours_of_a_usual_week(calendar, known, unknown):
    weeks = []
    for monday in map(nanos, (known, unknown)):
        week = sessions_between(calendar, monday, monday + 6 * DAY)
        weeks.append([(week.opens - monday).tolist(), (week.closes - monday).tolist()])
        assert len(set(week.dates)) == 5
    assert weeks[0] == weeks[1]
    assert calendar_warnings(calendar, nanos(known), nanos(known)) == []
    (warning,) = calendar_warnings(calendar, nanos(unknown), nanos(unknown))
    assert f"The holidays of {calendar} are unknown" in warning


def test_no_day_is_lost_or_doubled_where_the_rules_begin():
    sessions = sessions_between("XDFM", nanos("2021-12-30"), nanos("2022-01-04"))
    expected = ["2021-12-30", "2021-12-31", "2022-01-03", "2022-01-04"]
    assert sessions.dates.astype(str).tolist() == expected


def test_ten_years_on_every_calendar_gives_bars_and_a_warning():
    now = time.time_ns() + 3653 * DAY
    names = exchange_calendars.get_calendar_names(include_aliases=False)
    for calendar in [*names, "FX"]:
        bars = grid_around([calendar], "5m", now)
        assert (bars.ends <= now).sum() > 100 < (bars.starts > now).sum(), calendar
        has_holidays = calendar not in ("24/7", "24/5", "FX")
        assert len(calendar_warnings(calendar, now, now)) == has_holidays, calendar


@pytest.mark.parametrize(
    ("moment", "day"),
    [
        ("2024-06-09T20:59", None),
        ("2024-06-09T21:00", "2024-06-10"),
        ("2024-06-10T21:00", "2024-06-11"),
        ("2024-06-14T20:59", "2024-06-14"),
        ("2024-06-14T21:00", None),
        ("2024-12-08T21:59", None),
        ("2024-12-08T22:00", "2024-12-09"),
    ],
)
def test_the_currency_week_runs_from_sunday_to_friday_evening_in_new_york(moment, day):
    sessions = sessions_between(check_calendar("fx"), nanos(moment), nanos(moment))
    (index,) = sessions.locate(np.array([nanos(moment)]))
    assert (str(sessions.dates[index]) if index >= 0 else None) == day


def test_trades_beyond_a_calendars_rules_give_bars_and_a_fit_that_warns(tmp_path):
    with Store(tmp_path) as store:
        trades = (market(name, "1996-06-10", "1996-06-11", "XTKS", ord(name)) for name in "AB")
        add(store, *trades, calendar="XTKS")
        series = job_for(store, "A", "B", bar="1m").series
    assert len(series.times) == 2 * 300
    assert any("holidays of XTKS are unknown before 1997" in line for line in series.warnings)
