import datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.files import ns, read, refusal, write
from tickspill.ingest.files.cells.time_columns import to_utc
from tickspill.ingest.files.cells.times import parse_times

NOON = ns("2024-03-14T12:30:05")


def table(tmp_path, *times, header="time"):
    rows = "".join(f"KO\t1\t1\t{time}\n" for time in times)
    return write(tmp_path / "t.tsv", f"symbol\tprice\tsize\t{header}\n{rows}")


def times(result):
    assert result.rejected == []
    return [row[1] for row in result.rows]


SPELLINGS = {
    "2024-03-14T12:30:05Z": NOON,
    "2024-03-14T12:30:05.123456789Z": NOON + 123456789,
    "2024-03-14 12:30:05,5": NOON + 500_000_000,
    "2024-03-14 18:00:05+05:30": NOON,
    "2024-03-14T08:30:05.25-0400": NOON + 250_000_000,
    "2024-03-14 08:30:05-04": NOON,
    "2024-03-14 12:30:05 UTC": NOON,
    "2024-03-14 12:30": NOON - 5 * 10**9,
    "2024/03/14 12:30:05": NOON,
    "2024.03.14D12:30:05.000000001": NOON + 1,
    "14.03.2024 12:30:05": NOON,
    "14-Mar-24 12:30:05": NOON,
    "14MAR2024 12:30:05": NOON,
    "Thu, 14 Mar 2024 12:30:05 GMT": NOON,
    "March 14th, 2024 12:30:05 PM": NOON,
    "2024-03-14 12:30:05 AM": NOON - 12 * 3600 * 10**9,
    "20240314T123005Z": NOON,
    "20240314123005": NOON,
    "20240314-12:30:05.001": NOON + 10**6,
    "1710419405": NOON,
    "1710419405001": NOON + 10**6,
    "1710419405000001": NOON + 1000,
    "1710419405000000001": NOON + 1,
    "1710419405.123456789": NOON + 123456789,
    "1710419405001.0": NOON + 10**6,
    "1.710419405001e12": NOON + 10**6,
}


@pytest.mark.parametrize("first", SPELLINGS)
def test_each_spelling_is_read_whichever_comes_first(first, tmp_path):
    result = read(table(tmp_path, first, *SPELLINGS))
    assert times(result) == [SPELLINGS[first], *SPELLINGS.values()]


UNREADABLE = {
    "2608-01-02T03:04:05Z": "not a date and time",  # in 64 bits this wraps round to 2023
    "2024-02-30T03:04:05Z": "not a date and time",
    "2024-03-14T24:04:05Z": "not a date and time",
    "2024-03-14T12:04:75Z": "not a date and time",
    "1970-01-01T00:00:00Z": "implausible",
    "2150-01-01T00:00:00Z": "future",
    "2024-03-14": "no time of day",
    "20240314": "no time of day",
    "12:30:05": "--date",
    "45365.52": "spreadsheet's day number",
    "1.71042E+12": "lost digits",
    "30:05.1": "lost its hour",
    "2024-03-14 12:30:05 IST": "--timezone",
    "34,200.5": "digits grouped",
    "0": "epoch",
    "18446744073709551615": "epoch",
}


@pytest.mark.parametrize("first", ["2024-03-14T12:30:05Z", "1710419405"])
def test_what_is_no_time_is_rejected_with_its_cause(first, tmp_path):
    result = read(table(tmp_path, first, *UNREADABLE))
    assert len(result.rows) == 1
    for (_, reason), cause in zip(result.rejected, UNREADABLE.values(), strict=True):
        assert cause in reason


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("date\ttime", "2024-03-14\t12:30:05", {}),
        ("date\ttime", "20240314\t123005", {"clock": "hhmmss"}),
        ("date\ttime", "3/14/2024\t45005", {"clock": "s"}),
        ("date\ttime", "2024-03-14\t45005000.0", {"clock": "ms"}),
        ("date\ttime", "2024-03-14\t1710419405", {}),
        ("date\ttimestamp", "2024-03-15\t2024-03-14T12:30:05Z", {}),
        ("date", "2024-03-14 12:30:05", {}),
        ("time", "12:30:05", {"date": datetime.date(2024, 3, 14)}),
        ("year\tmonth\tday\thour\tminute\tsecond", "2024\t3\t14\t12\t30\t5", {}),
        ("date\thour\tmin\tsec\tms", "14 Mar 2024\t12\t30\t5.0\t0", {}),
        ("time\tms", "2024-03-14 12:30:05\t1710419405000", {}),
        ("Time (UTC)", "2024-03-14 12:30:05", {"calendar": "XNYS"}),
    ],
)
def test_a_time_in_several_columns(header, cells, options, tmp_path):
    assert times(read(table(tmp_path, cells, header=header), **options)) == [NOON]


@pytest.mark.parametrize("clock", ["123005", "45005000000000"])
def test_a_bare_number_beside_a_date_needs_its_unit(clock, tmp_path):
    ((_, reason),) = read(table(tmp_path, f"2024-03-14\t{clock}", header="date\ttime")).rejected
    assert "--clock" in reason


def test_a_column_of_milliseconds_is_added_once(tmp_path):
    path = table(
        tmp_path, "2024-03-14 12:30:05\t7", "2024-03-14 12:30:05.007\t7", header="time\tms"
    )
    assert times(read(path)) == [NOON + 7_000_000] * 2


def test_day_and_month_are_never_guessed(tmp_path):
    path = table(tmp_path, "01/02/2024 10:00:00")
    assert "--date-order dmy or --date-order mdy" in refusal(path)
    assert times(read(path, date_order="dmy")) == [ns("2024-02-01T10:00:00")]
    assert times(read(path, date_order="mdy")) == [ns("2024-01-02T10:00:00")]
    assert "--date-order ymd" in refusal(table(tmp_path, "14/03/24 10:00:00"))


def test_the_last_date_of_a_file_settles_its_first(tmp_path):
    path = table(tmp_path, *["01/02/2024 10:00:00"] * 50, "13/02/2024 10:00:00")
    assert times(read(path, chunk_bytes=300))[0] == ns("2024-02-01T10:00:00")


def test_dates_in_both_orders_stop_the_file(tmp_path):
    path = table(tmp_path, "13/02/2024 10:00", *["01/02/2024 10:00"] * 50, "02/13/2024 10:00")
    assert "'13/02/2024' and '02/13/2024'" in refusal(path, chunk_bytes=300)


def test_the_zone_is_the_options_then_the_calendars_then_the_symbols_own(tmp_path):
    text = "symbol,time,price,size\n" + "".join(
        f"{symbol},2024-03-14 12:30:05{offset},1,1\n"
        for symbol, offset in (("KO", ""), ("VOD", "+01:00"), ("SONY", ""), ("NEW", ""))
    )
    path = write(tmp_path / "t.csv", text)

    def offsets(**options):
        known = {"KO": "XNYS", "SONY": "XTKS"}
        return [(NOON - t) / 3.6e12 for t in times(read(path, known_calendars=known, **options))]

    assert offsets() == [-4, 1, 9, 0]
    assert offsets(calendar="XNYS") == [-4, 1, -4, -4]
    assert offsets(calendar="XNYS", timezone="asia/kolkata") == [5.5, 1, 5.5, 5.5]


def test_times_that_the_clocks_skip_or_repeat(tmp_path):
    path = table(tmp_path, "2024-03-10 02:30:00", "2024-11-03 01:30:00", "2024-11-03 02:00:00")
    result = read(path, calendar="XNYS")
    assert [row[1] for row in result.rows] == [ns("2024-11-03T07:00:00")]
    assert "2024-03-10 02:30:00 does not exist in America/New_York" in result.rejected[0][1]
    assert "occurs twice in America/New_York: give --repeated-hour" in result.rejected[1][1]
    for choice, hour in (("first", 5), ("second", 6)):
        result = read(path, calendar="XNYS", repeated_hour=choice)
        assert (result.rows[0][1], len(result.rejected)) == (ns(f"2024-11-03T0{hour}:30:00"), 1)


@given(
    st.lists(st.integers(ns("1980-01-02T00:00:00"), ns("2099-01-01T00:00:00")), min_size=1),
    st.sampled_from([0, 330, -240]),
)
def test_iso_times_keep_every_nanosecond(moments, minutes):
    zone = datetime.timezone(datetime.timedelta(minutes=minutes))
    whole = [datetime.datetime.fromtimestamp(t // 10**9, zone).isoformat() for t in moments]
    texts = [f"{w[:19]}.{t % 10**9:09}{w[19:]}" for w, t in zip(whole, moments, strict=True)]
    assert parse_times(pl.Series(texts), None, None, lambda: "ymd")["at"].to_list() == moments


@given(
    st.sampled_from(["2024-03-08", "2024-03-29", "2024-10-04", "2024-11-01"]),
    st.lists(st.integers(0, 3 * 86_400), min_size=1, max_size=5),
    st.sampled_from(["America/New_York", "Europe/Berlin", "Australia/Lord_Howe"]),
)
def test_local_times_agree_with_the_standard_library(day, seconds, zone):
    walls = [datetime.datetime.fromisoformat(day) + datetime.timedelta(seconds=s) for s in seconds]
    folds = [{w.replace(tzinfo=ZoneInfo(zone), fold=f).timestamp() for f in (0, 1)} for w in walls]
    found = to_utc(pl.Series([ns(wall.isoformat()) for wall in walls]), zone, None)
    assert found.to_list() == [int(min(f)) * 10**9 if len(f) == 1 else None for f in folds]
