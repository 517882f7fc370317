from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.support.bars import real_daily
from tickspill.core.bars.grid import grid_of, shared_sessions
from tickspill.core.leads import fit_leads
from tickspill.core.leads.calendar import calendar_factors
from tickspill.core.leads.simulate import simulate_common_news
from tickspill.core.trades import MINUTE


def nanoseconds(day):
    return np.datetime64(day, "ns").astype(np.int64)


def grid(bar, first, last):
    return grid_of(shared_sessions(["XNYS"], nanoseconds(first), nanoseconds(last)), bar)


def test_days_are_sorted_by_month_end_expiry_and_length():
    days = grid("1d", "2018-01-01", "2020-12-31").times
    _, place, expiry, short = calendar_factors(days, "XNYS")

    def on(codes, *dates):
        return [codes[days.tolist().index(nanoseconds(date))] for date in dates]

    assert on(place, "2018-01-02", "2019-08-30", "2019-09-03", "2019-09-04") == [1, 2, 1, 0]
    # Good Friday fell on April 2019's expiry.
    assert on(expiry, "2019-04-18", "2019-05-17", "2019-06-21", "2019-06-14") == [1, 1, 2, 0]
    assert on(short, "2019-11-29", "2019-12-02") == [1, 0]


def month_turn():
    days = grid("1d", "2012-01-01", "2014-12-31").times
    months = days.astype("datetime64[ns]").astype("datetime64[M]")
    return days, np.append(months[1:] != months[:-1], False)


def every_hour():
    times = grid("1m", "2021-03-11", "2021-03-15").times
    return times, times // MINUTE % 60 == 0


def ten_in_new_york():
    bars = grid("5m", "2021-03-01", "2021-03-31")  # the clocks change on the 14th
    return bars.times, bars.minute_of_session == 30


@pytest.mark.parametrize("habit", [month_turn, every_hour, ten_in_new_york])
def test_two_habits_a_bar_apart_are_no_lead(habit):
    times, spikes = habit()
    volumes = simulate_common_news(len(times), np.ones(5), 3)
    volumes[spikes, 0] *= 8
    volumes[np.roll(spikes, 1), 1] *= 8
    assert fit_leads(volumes).q_values[1, 0] < 0.05
    assert np.nanmin(fit_leads(volumes, times=times, calendar="XNYS").q_values) > 0.05


def test_a_lead_that_recurs_each_year_is_not_counted():
    bars = real_daily().filter(pl.col("date") >= date(2013, 1, 1))
    volumes = bars.pivot("symbol", index="date", values="volume").sort("date")
    times, volumes = volumes["date"], volumes.drop("date")
    fit = fit_leads(volumes["HD", "LOW", "KO", "PEP", "GE", "BA"], times=times, calendar="XNYS")
    assert fit.report().warnings[-1].endswith("as earnings dates do: HD -> LOW.")
    assert fit.estimates[1, 0] > 3 * fit.std_errors[1, 0] and fit.q_values[1, 0] == 1
    planted = simulate_common_news(len(times), np.ones(5), 0, lead=0.5)
    assert fit_leads(planted, times=times).report().warnings == ()
