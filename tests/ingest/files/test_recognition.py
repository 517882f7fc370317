from datetime import datetime, timedelta

import pytest

from tickspill.core.errors import UsageError
from tickspill.ingest.files import ReadOptions, any_files
from tickspill.ingest.files.options import UnreadableFileError

START = datetime.fromisoformat("2024-01-02 10:00:00Z")
DAY = 86400


def sizes(tmp_path, header, seconds, symbols=2, holds=None):
    rows = [
        f"S{k},{START + timedelta(seconds=second)},{10 + row},{100 + row % 7}"
        for row, second in enumerate(seconds)
        for k in range(symbols)
    ]
    (tmp_path / "data.csv").write_text("\n".join([f"symbol,time,{header}", *rows]))
    [file] = any_files([tmp_path / "data.csv"], ReadOptions(), holds).files
    chunks = list(file.chunks())
    assert sum(chunk.frame.height for chunk in chunks) == len(rows)
    return {chunk.bar for chunk in chunks}


@pytest.mark.parametrize("header", ["close,volume", "price,volume"])
@pytest.mark.parametrize(("step", "bar"), [(60, "1m"), (300, "5m"), (3600, "1h"), (DAY, "1d")])
def test_regular_rows_are_bars_of_their_spacing(tmp_path, header, step, bar):
    assert sizes(tmp_path, header, range(0, 30 * step, step)) == {bar}


def test_bars_are_recognised_when_the_first_rows_are_all_of_different_symbols(tmp_path):
    assert sizes(tmp_path, "close,volume", range(0, 3600, 300), symbols=300) == {"5m"}


def test_two_bars_a_day_are_not_daily(tmp_path):
    seconds = [day * DAY + hours * 3600 for day in range(20) for hours in (0, 4)]
    assert sizes(tmp_path, "close,volume", seconds) == {"4h"}


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("price,volume", range(0, 700, 7)),
        ("price,volume", [60 * (row // 3) for row in range(90)]),  # stamped to the minute
        ("price,size", range(0, 6000, 60)),
    ],
)
def test_other_rows_with_a_price_are_trades(tmp_path, header, seconds):
    assert sizes(tmp_path, header, seconds) == {None}


def test_the_user_may_say_what_a_file_holds(tmp_path):
    assert sizes(tmp_path, "price,volume", range(0, 6000, 60), holds="trades") == {None}
    with pytest.raises(UsageError, match="--holds takes"):
        sizes(tmp_path, "price,volume", [0], holds="ticks")


def test_a_file_that_is_neither_gets_both_reasons(tmp_path):
    with pytest.raises(UnreadableFileError, match=r"as bars: .*no close.*As trades: .*no price"):
        sizes(tmp_path, "bid,volume", [0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,close,volume\n2024-01-02,1,1", "data.txt: neither a column nor"),
        ("time,price,size\n2024-01-02T10:00:01Z,1,1", "data.txt: neither a column nor"),
        ('{\n "notes": [\n  "a"\n ]\n}', "it has 0 columns"),
    ],
)
def test_a_refusal_gives_the_reason_that_applies(tmp_path, text, message):
    (tmp_path / "data.txt").write_text(text)
    [file] = any_files([tmp_path / "data.txt"], ReadOptions(), None).files
    with pytest.raises(UnreadableFileError, match=message):
        list(file.chunks())
