"""The day of a stamped bar, and days on which the market is shut."""

import datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from tests.support.files import read_bars, write

# Europe's clocks go forward on Sunday 31 March, between Good Friday and Easter Monday.
DAYS = ["2024-03-22", "2024-03-25", "2024-03-28", "2024-04-02"]
ZONES = {"XETR": "Europe/Berlin", "XNYS": "America/New_York", "XASX": "Australia/Sydney"}
SPELLINGS = {
    "offset": lambda at: at.astimezone(datetime.UTC).isoformat(" "),
    "z": lambda at: f"{at.astimezone(datetime.UTC):%Y-%m-%dT%H:%M:%S}.000Z",
    "own offset": lambda at: at.isoformat(),
    "seconds": lambda at: int(at.timestamp()),
    "nanoseconds": lambda at: int(at.timestamp()) * 10**9,
    "zone name": lambda at: f"{at.astimezone(ZoneInfo('Asia/Kolkata')):%F %T} Asia/Kolkata",
}


def stamps(zone, hour=0):
    return [
        datetime.datetime.fromisoformat(d).replace(hour=hour, tzinfo=ZoneInfo(zone)) for d in DAYS
    ]


def table(tmp_path, cells, header="Date"):
    rows = "".join(f"{cell},{i + 1},5\n" for i, cell in enumerate(cells))
    return write(tmp_path / "KO.csv", f"{header},Close,Volume\n{rows}")


def days(result):
    assert (result.rejected, result.warnings) == ([], [])
    return [row[1] for row in result.rows]


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize(
    ("calendar", "hour"), [("XETR", 0), ("XNYS", 0), ("XNYS", 16), ("XASX", 10)]
)
def test_a_stamp_falls_on_its_markets_day(calendar, hour, spell, tmp_path):
    path = table(tmp_path, map(spell, stamps(ZONES[calendar], hour)))
    assert days(read_bars(path, calendar=calendar)) == DAYS
    assert days(read_bars(path, known_calendars={"KO": calendar})) == DAYS
    assert days(read_bars(path, timezone=ZONES[calendar])) == DAYS


def test_parquet_and_utc_without_an_offset(tmp_path):
    utc = pl.Series(stamps("Europe/Berlin")).dt.convert_time_zone("UTC")
    pl.DataFrame({"date": utc, "close": 1, "volume": 1}).write_parquet(tmp_path / "KO.parquet")
    assert days(read_bars(tmp_path / "KO.parquet", calendar="XETR")) == DAYS
    bare = utc.dt.to_string("%F %T")
    assert days(read_bars(table(tmp_path, bare, "Date (UTC)"), calendar="XETR")) == DAYS
    assert days(read_bars(table(tmp_path, bare), calendar="XETR", timezone="UTC")) == DAYS
    assert days(read_bars(table(tmp_path, bare), calendar="XETR")) == DAYS
    (warning,) = read_bars(table(tmp_path, bare.str.head(10)), calendar="XETR").warnings
    assert "on 2 days when XETR is shut (Sun 2024-03-24, Mon 2024-04-01)" in warning
    assert "each may be a day early" in warning


@pytest.mark.parametrize("time", ["", "T00:00:00Z", "T23:59:59Z", " 17:30:00", " 00:00:00+09:00"])
@pytest.mark.parametrize("calendar", ["XETR", "XNYS"])
def test_stamps_that_only_spell_a_date(calendar, time, tmp_path):
    assert days(read_bars(table(tmp_path, [day + time for day in DAYS]), calendar=calendar)) == DAYS


def test_a_midnight_that_ignores_summer_time(tmp_path):
    path = table(tmp_path, ["2024-01-08T04:00:00Z"])
    assert days(read_bars(path, calendar="XNYS")) == ["2024-01-08"]


def test_midnights_in_utc_without_a_calendar(tmp_path):
    (warning,) = read_bars(table(tmp_path, map(SPELLINGS["z"], stamps("Asia/Tokyo")))).warnings
    assert "KO are stamped 15:00 UTC, and were dated as written" in warning
    closes = map(SPELLINGS["z"], stamps("America/New_York", 16))
    assert days(read_bars(table(tmp_path, closes))) == DAYS


def test_one_market_among_several_is_a_day_early(tmp_path):
    markets = {"SAP": stamps("Europe/Berlin"), "KO": stamps("America/New_York", 16)}
    rows = "".join(f"{s},{SPELLINGS['z'](at)},1,1\n" for s, own in markets.items() for at in own)
    path = write(tmp_path / "t.csv", f"symbol,date,close,volume\n{rows}")
    (warning,) = read_bars(path).warnings
    assert warning.startswith("the bars of SAP are stamped 23:00 UTC")
    assert days(read_bars(path, known_calendars={"SAP": "XETR"})) == DAYS * 2


def test_dates_that_are_a_day_early_already(tmp_path):
    month = pl.date_range(datetime.date(2024, 6, 1), datetime.date(2024, 6, 30), eager=True)
    early = month.filter(~month.dt.weekday().is_in([5, 6]))
    (warning,) = read_bars(table(tmp_path, early)).warnings
    assert "on Sundays and none on Fridays" in warning
    assert len(days(read_bars(table(tmp_path, month)))) == 30


def test_bars_on_holidays_are_kept_and_named(tmp_path):
    result = read_bars(table(tmp_path, ["2024-07-04", "2024-07-05", "2024-07-06"]), calendar="XNYS")
    assert len(result.rows) == 3
    assert result.warnings == [
        "it has bars on 2 days when XNYS is shut (Thu 2024-07-04, Sat 2024-07-06): "
        "check the calendar and the dates"
    ]


def test_weekly_bars_are_named(tmp_path):
    weeks = pl.date_range(datetime.date(2024, 1, 1), datetime.date(2024, 3, 1), "1w", eager=True)
    assert "a week or more apart" in read_bars(table(tmp_path, weeks)).warnings[0]


def test_a_symbol_is_picked_where_only_the_store_knows_the_zone(tmp_path):
    text = "symbol,date,close,volume\nA,1711080000,1,1\nB,1711080000,2,1\n"
    result = read_bars(write(tmp_path / "t.csv", text), symbol="A", known_calendars={"A": "XNYS"})
    assert (result.rows, result.skipped) == ([("A", "2024-03-22", 1, 1)], 1)


@pytest.mark.parametrize("date", ["113/3/22", "113-03-22", "113年03月22日"])
def test_a_year_of_three_digits_is_named(date, tmp_path):
    ((_, reason),) = read_bars(table(tmp_path, [date])).rejected
    assert "year of three digits" in reason


def evenings(tmp_path, first, count, clock="22:00:00Z", header="time"):
    start = datetime.date.fromisoformat(first)
    stamps = [f"{start + datetime.timedelta(day)}T{clock}" for day in range(count)]
    return table(tmp_path, stamps, header)


@pytest.mark.parametrize("calendar", ["24/5", "FX", "CMES"])
def test_a_day_that_starts_on_the_evening_before(calendar, tmp_path):
    week = [f"2024-02-{day:02}" for day in range(5, 10)]
    result = read_bars(evenings(tmp_path, "2024-02-04", 5), calendar=calendar)
    assert (days(result), result.warnings) == (week, [])
    result = read_bars(evenings(tmp_path, "2024-02-05", 5), calendar=calendar)
    assert (days(result), result.warnings) == (week, [])
    midweek = evenings(tmp_path, "2024-02-05", 3)
    assert "--stamp start" in read_bars(midweek, calendar=calendar).warnings[0]
    for stamp, first in (("start", 1), ("end", 0)):
        result = read_bars(midweek, calendar=calendar, stamp=stamp)
        assert (days(result), result.warnings) == (week[first : first + 3], [])


def test_a_midnight_under_the_name_of_an_end(tmp_path):
    path = evenings(tmp_path, "2024-02-06", 2, "00:00:00Z", "end_time")
    assert "--stamp end" in read_bars(path).warnings[0]
    assert days(read_bars(path, stamp="end")) == ["2024-02-05", "2024-02-06"]
