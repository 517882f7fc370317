import datetime
import json

import pytest

from tests.support.files import ns, read_bars, refusal, write
from tickspill.core.errors import UsageError
from tickspill.core.trades import MINUTE
from tickspill.ingest.files import ReadOptions, bar_files

OPEN = ns("2024-01-16T14:30:00")
FILES = {
    "long.csv": "symbol,time,open,close,volume\nKO,2024-01-16T14:30:00Z,1,2,3\n"
    "KO,2024-01-16T14:35:00Z,,5,6",
    "KO.csv": "Date,Time,Open,Close,Volume\n01/16/2024,9:30 AM,1,2,3\n01/16/2024,9:35 AM,,5,6",
    "KO.txt": "Date;Open;Close;Volume\n16.01.2024 09:30;1,0;2;3\n16.01.2024 09:35;;5;6",
    "KO.tsv": "Time (UTC)\tOpen\tClose\tAdj Close\tVolume\n2024-01-16 14:30\t1\t2\t2\t3\n"
    "2024-01-16 14:35\t\t5\t5\t6",
    "aggs.csv": "ticker,volume,open,close,window_start\n"
    f"KO,3,1,2,{OPEN}\nKO,6,,5,{OPEN + 5 * MINUTE}",
}


@pytest.mark.parametrize("name", FILES)
def test_layouts(name, tmp_path):
    result = read_bars(write(tmp_path / name, FILES[name]), bar="5m", calendar="XNYS")
    assert result.frame.rows() == [("KO", OPEN, 1, 2, 3), ("KO", OPEN + 5 * MINUTE, None, 5, 6)]
    assert (result.rejected, result.warnings) == ([], [])


def table(tmp_path, minutes, first="2024-01-16T09:30:00"):
    start = datetime.datetime.fromisoformat(first)
    rows = "".join(
        f"{start + datetime.timedelta(minutes=m)},{m + 100},{m % 7 + 1}\n" for m in minutes
    )
    return write(tmp_path / "KO.csv", f"time,close,volume\n{rows}")


def minutes_of(result):
    return [(row[1] - OPEN) / MINUTE for row in result.rows]


def klines(length, unit=1000):
    starts = (OPEN // 10**9 // length * length + i * length for i in range(3))
    return [
        [at * unit, "1.5", "3", "1", "2.5", "70", (at + length) * unit - 1, "9", 4, "8", "7", "0"]
        for at in starts
    ]


def as_csv(rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


KLINES_HEADER = (
    "open_time,open,high,low,close,volume,close_time,quote_volume,count,taker_buy_volume,"
    "taker_buy_quote_volume,ignore\n"
)


@pytest.mark.parametrize(
    "text",
    [
        as_csv(klines(60)),
        as_csv(klines(60, 10**6)),
        KLINES_HEADER + as_csv(klines(60)),
        json.dumps(klines(60)),
    ],
    ids=["spot", "microseconds", "futures", "api"],
)
def test_binances_klines(text, tmp_path):
    path = write(tmp_path / "1INCHUSDT-1m-2024-01.csv", text)
    result = read_bars(path, bar="1m")
    assert result.frame.rows() == [("1INCHUSDT", OPEN + i * MINUTE, 1.5, 2.5, 70) for i in range(3)]
    assert (result.calendars, result.warnings) == ({"24/7"}, [])
    assert read_bars(path).frame.equals(result.frame)
    assert refusal(path, select=bar_files, bar="1d").endswith("not daily: give --bar 1m")
    assert refusal(path, select=bar_files, bar="5m").endswith("give --bar 1m")


def test_klines_of_a_day_a_week_and_a_second(tmp_path):
    path = tmp_path / "BTCUSDT-1d-2024-01.csv"
    assert read_bars(write(path, as_csv(klines(86_400)))).rows[0] == (
        "BTCUSDT",
        "2024-01-16",
        2.5,
        70,
    )
    assert "give --bar 1d" in refusal(path, select=bar_files, bar="1h")
    assert "more than a day" in refusal(write(path, as_csv(klines(7 * 86_400))), select=bar_files)
    assert "whole minutes" in refusal(write(path, as_csv(klines(1))), select=bar_files, bar="1m")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("datetime", "2024-01-16 10:{:02}:00"),
        ("date,time", "01/16/2024,10:{:02}"),
        ("<DATE>,<TIME>", "20240116,10{:02}00"),
        ("year,month,day,hour,minute", "2024,1,16,10,{}"),
        ("timestamp", "2024-01-16T10:{:02}:00-05:00"),
    ],
)
def test_the_size_is_inferred(header, row, tmp_path):
    rows = "".join(f"{row.format(minute)},1,1\n" for minute in (0, 15, 30, 45))
    path = write(tmp_path / "KO.csv", f"{header},close,volume\n{rows}")
    clock = "hhmmss" if "<" in header else None
    result = read_bars(path, calendar="XNYS", clock=clock)
    assert (result.bars, minutes_of(result)) == ({"15m"}, [30, 45, 60, 75])
    assert refusal(path, select=bar_files, bar="1d", clock=clock).endswith("give --bar 15m")


def test_minutes_of_very_many_symbols_without_their_size(tmp_path):
    rows = "".join(f"S{k},2024-01-16 10:0{m},{m + 1},1\n" for m in range(3) for k in range(250))
    result = read_bars(write(tmp_path / "t.csv", f"symbol,time,close,volume\n{rows}"))
    assert (result.bars, len(result.rows)) == ({"1m"}, 750)


@pytest.mark.parametrize(
    ("minutes", "bar"),
    [
        ([0, 1, 3, 4, 9, 10, 12, 15, 16, 30, 31, 33], "1m"),
        ([day * 1440 + m for day in range(6) for m in (120, 240, 360, 390)], "2h"),
        ([*range(-700, -400, 2), *range(-400, 0, 5), *range(390)], "1m"),
        ([day * 1440 + 390 for day in range(4)], "1d"),
        ([390, 1440 + 390, 1440 + 400], "1d"),
    ],
)
def test_gaps_and_short_bars_do_not_mislead_the_size(minutes, bar, tmp_path):
    assert read_bars(table(tmp_path, minutes)).bars == {bar}


@pytest.mark.parametrize(
    ("step", "given", "advice"),
    [(1, "5m", "--bar 1m"), (5, "1m", "--bar 5m"), (1440, "1h", "give --bar 1d")],
)
def test_the_wrong_size_is_refused(step, given, advice, tmp_path):
    path = table(tmp_path, range(0, 20 * step, step))
    assert refusal(path, select=bar_files, bar=given).endswith(advice)


def test_a_size_in_doubt_and_bars_that_are_merely_sparse(tmp_path):
    assert "check --bar" in read_bars(table(tmp_path, [0, 5, 10]), bar="1m").warnings[0]
    assert read_bars(table(tmp_path, [0, 2, 4, 5, 7, 9, 30]), bar="1m").warnings == []


@pytest.mark.parametrize("bar", ["30s", "1w", "1M", "0m"])
def test_what_is_no_size(bar):
    with pytest.raises(UsageError, match="--bar"):
        ReadOptions(bar=bar)


@pytest.mark.parametrize("early", [0, 1 / 60])
def test_bars_stamped_with_their_end(early, tmp_path):
    path = table(tmp_path, [end - early for end in (*range(60, 390, 60), 390)])
    result = read_bars(path, bar="1h", calendar="XNYS", stamp="end")
    assert (minutes_of(result), result.warnings) == (list(range(0, 390, 60)), [])
    result = read_bars(path, bar="1h", calendar="XNYS")
    if early:
        assert (minutes_of(result), result.warnings) == (list(range(0, 390, 60)), [])
    else:
        assert "--stamp end" in result.warnings[0]


@pytest.mark.parametrize("name", ["close_time", "EndTime", "Time (bar end)", "window_end"])
def test_a_header_that_names_the_end(name, tmp_path):
    path = table(tmp_path, [5, 10, 15])
    write(path, path.read_text().replace("time", name))
    for columns in ({}, {"time": name}, {"time": f'trim("{name}")'}):
        result = read_bars(path, calendar="XNYS", columns=columns)
        assert (minutes_of(result), result.warnings) == ([0, 5, 10], [])
    result = read_bars(path, calendar="XNYS", stamp="start")
    assert minutes_of(result) == [5, 10, 15]
    assert "names an end" in result.warnings[0]


@pytest.mark.parametrize("late", [0, 1])
def test_ends_are_noticed_with_extended_hours(late, tmp_path):
    start, rows = datetime.datetime.fromisoformat("2024-01-16T09:30"), ["time,close,volume"]
    for minute in range(-120, 480, 5):
        volume = 9000 + minute if 0 <= minute <= 390 else 300 + minute % 7 * 40
        rows.append(f"{start + datetime.timedelta(minutes=minute + 5 * late)},60,{volume}")
    path = write(tmp_path / "KO.csv", "\n".join(rows))
    warnings = read_bars(path, calendar="XNYS").warnings
    assert ["--stamp end" in warning for warning in warnings] == ([True] if late else [])
    result = read_bars(path, calendar="XNYS", stamp="end" if late else "start")
    assert (minutes_of(result)[0], result.warnings) == (-120, [])


def test_a_time_within_a_second_of_the_grid_is_on_it(tmp_path):
    result = read_bars(
        table(tmp_path, [0, 1, 2 - 1 / 60, 3.005, 4 - 1e-4, 5.5, 6]), calendar="XNYS"
    )
    assert (minutes_of(result), result.warnings) == ([0, 1, 2, 3, 4, 6], [])
    assert "over a second from a whole minute" in result.rejected[0][1]


def test_bars_outside_the_session_are_kept(tmp_path):
    result = read_bars(table(tmp_path, range(-60, 480, 30)), bar="30m", calendar="XNYS")
    assert (len(result.rows), result.warnings) == (18, [])
    result = read_bars(table(tmp_path, [600, 630]), bar="30m", calendar="XNYS")
    assert "none of its bars lies within the hours of XNYS" in result.warnings[0]


def test_hours_of_the_clock_miss_a_session_that_opens_at_half_past(tmp_path):
    (warning,) = read_bars(table(tmp_path, range(30, 390, 60)), bar="1h", calendar="XNYS").warnings
    assert "are not a multiple of 1h after the open of XNYS" in warning


def test_two_versions_of_a_bar_and_a_bad_open(tmp_path):
    more = "\nKO,2024-01-16T14:35:00Z,,7,6\nKO,2024-01-16T14:40:00Z,x,7,6\n"
    result = read_bars(write(tmp_path / "t.csv", FILES["long.csv"] + more), bar="5m")
    assert (minutes_of(result), [line for line, _ in result.rejected]) == ([0, 10], [3, 4])
    assert result.warnings == [
        "1 row stored without the open; the first is line 5: open 'x' is not a number"
    ]


def test_a_running_total_of_volume(tmp_path):
    rows = "".join(f"2024-01-16 10:{m:02},1,{100 * m}\n" for m in range(30))
    (warning,) = read_bars(
        write(tmp_path / "KO.csv", f"time,close,volume\n{rows}"), bar="1m"
    ).warnings
    assert "running total" in warning


def test_a_bar_that_has_not_begun(tmp_path):
    now = datetime.datetime.now(datetime.UTC)
    result = read_bars(table(tmp_path, [-2, -1, 90], f"{now:%FT%H:%M}"), bar="1m")
    ((line, reason),) = result.rejected
    assert (line, "has not begun" in reason) == (4, True)
