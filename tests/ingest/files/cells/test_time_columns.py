"""Zones in a header, after a time, and implied by the calendar."""

import pytest

from tests.support.files import ns, read, refusal, write

NOON = ns("2024-07-16T12:00:00")


def table(tmp_path, header, *cells):
    rows = "".join(f"KO\t1\t1\t{cell}\n" for cell in cells)
    return write(tmp_path / "t.tsv", f"symbol\tprice\tsize\t{header}\n{rows}")


def times(result):
    assert result.rejected == []
    return [row[1] for row in result.rows]


@pytest.mark.parametrize(
    ("header", "clock"),
    [
        ("Date(UTC)", "12:00"),
        ("trade_time_utc", "12:00"),
        ("UTC Date", "12:00"),
        ("Gmt time", "12:00"),
        ("TimestampUTC", "12:00"),
        ("Date(UTC+8)", "20:00"),
        ("Time [GMT-03:30]", "08:30"),
        ("time_utc+0530", "17:30"),
        ("DateTime (+02:00)", "14:00"),
        ("Time (ET)", "08:00"),
        ("Time (Eastern Time)", "08:00"),
        ("timestamp_jst", "21:00"),
        ("Timestamp (Europe/Zurich)", "14:00"),
        ("time America/Los_Angeles", "05:00"),
        ("Time (BST)", "13:00"),  # which the calendar's zone uses
    ],
)
def test_a_zone_in_the_header(header, clock, tmp_path):
    path = table(tmp_path, header, f"2024-07-16 {clock}:00", "2024-07-16T12:00:00Z")
    for columns in ({}, {"time": "4"}):
        assert times(read(path, calendar="XLON", columns=columns)) == [NOON, NOON]


def test_the_dates_header_serves_the_time_beside_it(tmp_path):
    path = table(tmp_path, "Date (UTC+1)\tTime", "2024-07-16\t13:00:00")
    assert times(read(path, calendar="XNYS")) == [NOON]


def test_a_header_that_may_mean_several_zones_is_asked_about(tmp_path):
    path = table(tmp_path, "Time (CST)", "2024-07-16 20:00:00")
    assert "gives the zone CST, which may mean several" in refusal(path, calendar="XNYS")
    result = read(path, timezone="Asia/Shanghai")
    assert (times(result), result.warnings) == ([NOON], [])


def test_an_option_that_contradicts_the_header_wins_and_says_so(tmp_path):
    result = read(table(tmp_path, "Date(UTC)", "2024-07-16 21:00:00"), timezone="Asia/Tokyo")
    assert times(result) == [NOON]
    assert result.warnings == ["--timezone Asia/Tokyo overrides the zone UTC of its header"]


AFTER_A_TIME = (
    "20240716 08:00:00 US/Eastern",
    "2024-07-16 08:00:00 America/New_York",
    "2024-07-16 08:00 AM America/New_York",
    "20240716-21:00:00 Japan",
    "2024-07-16 21:00:00 Asia/Tokyo",
    "2024-07-16 20:00:00 (HKT)",
    "Jul 16, 2024 8:00 a.m. ET",
    "2024-07-16 14:00:00 CEST",  # which the calendar's zone uses
    "2024-07-16T13:00:00+01:00[Europe/London]",
    "2024-07-16T12:00:00Z[UTC]",
    "2024-07-16 08:00:00 -0400 EDT",
    "Tue Jul 16 2024 08:00:00 GMT-0400 (Eastern Daylight Time)",
    "2024-07-16 14:00:00",
)


def test_a_zone_after_the_time(tmp_path):
    result = read(table(tmp_path, "time", *AFTER_A_TIME), calendar="XETR")
    assert times(result) == [NOON] * len(AFTER_A_TIME)


def test_an_abbreviation_tells_which_of_a_repeated_hour_is_meant(tmp_path):
    path = table(tmp_path, "time", "2024-11-03 01:30:00 EDT", "2024-11-03 01:30:00 EST")
    assert times(read(path, calendar="XNYS")) == [ns(f"2024-11-03T0{h}:30:00") for h in (5, 6)]


@pytest.mark.parametrize(
    ("zone", "cause"),
    [
        ("EST", "America/New_York does not use on that date"),
        ("IST", "--timezone"),
        ("Mars/Olympus", "unknown zone"),
        ("GMT Standard Time", "not a date and time"),
        ("approx", "not a date and time"),
    ],
)
def test_a_zone_in_doubt_rejects_its_row(zone, cause, tmp_path):
    path = table(tmp_path, "time", "2024-07-16 08:00:00", f"2024-07-16 08:00:00 {zone}")
    result = read(path, calendar="XNYS")
    ((line, reason),) = result.rejected
    assert (line, [row[1] for row in result.rows]) == (3, [NOON])
    assert cause in reason


@pytest.mark.parametrize(
    ("calendar", "opens", "opens_in_utc"), [("XNYS", 10, 14), ("XTKS", 9, 0), ("XASX", 10, 0)]
)
def test_times_that_fit_the_market_only_in_utc(calendar, opens, opens_in_utc, tmp_path):
    def warnings(first, **options):
        cells = (f"2024-07-16 {first + i // 6:02}:{i % 6}0:00" for i in range(36))
        return read(table(tmp_path, "time", *cells), calendar=calendar, **options).warnings

    assert warnings(opens) == warnings(opens_in_utc, timezone="UTC") == []
    (warning,) = warnings(opens_in_utc)
    assert "In UTC they would fit: give --timezone UTC" in warning


def test_a_year_of_three_digits_is_named(tmp_path):
    ((_, reason),) = read(table(tmp_path, "time", "113.07.16 09:00:00")).rejected
    assert "year of three digits" in reason


@pytest.mark.parametrize(
    "cells",
    [
        "2024.01.16,0D15:00:00.250000000",
        "2024-01-16,0 days 15:00:00.25",
        "2024-01-16,15:00:00:250",
        ",20240116 150000 2500000",
        "never,20240116 150000250",
    ],
)
def test_rarer_spellings_of_a_time(cells, tmp_path):
    result = read(write(tmp_path / "KO.csv", f"date,time,price\n{cells},1"))
    assert result.rows[0][1] == ns("2024-01-16T15:00:00", 250_000_000)


@pytest.mark.parametrize(
    ("header", "hour", "said"),
    [
        ("Time[G]", 10, None),
        ("Time[L]", 15, None),
        ("Time (ms)", 15, None),
        ("Time [yyyy-MM-dd HH:mm]", 15, None),
        ("Time[X]", 15, "a zone, X,"),
        ("time_brt", 15, "a zone, brt,"),
        ("Tokyo Time", 15, "a zone, Tokyo,"),
        ("server_time", 15, "a zone, server,"),
    ],
)
def test_a_hint_of_a_zone_is_never_ignored(header, hour, said, tmp_path):
    path = write(tmp_path / "KO.csv", f"{header},price\n2024-01-16 10:00,1")
    result = read(path, calendar="XNYS", columns={"time": header})
    assert result.rows[0][1] == ns(f"2024-01-16T{hour}:00:00")
    assert [said in warning for warning in result.warnings] == ([True] if said else [])
    if said:
        assert read(path, timezone="Asia/Tokyo", columns={"time": header}).warnings == []


def test_a_zone_that_the_times_do_not_follow(tmp_path):
    path = write(tmp_path / "KO.csv", "time,tz,price\n2024-01-16 10:00,CET,1")
    assert "its column tz may give the zone" in read(path).warnings[0]
    path = write(tmp_path / "KO.csv", "Time (ET),price\n2024-01-16T10:00:00Z,1")
    assert "written as UTC" in read(path).warnings[0]
