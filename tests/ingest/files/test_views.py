import json

import polars as pl
import pytest

from tests.support.files import read, read_bars, refusal, write
from tickspill.core.errors import UsageError
from tickspill.ingest.files.options import Condition

ROWS = {
    "symbol": ["KO"] * 4,
    "time": [1710428400, 1710428401, 1710428402, 1710428403],
    "price": [1.0, 2.0, 3.0, 4.0],
    "size": [1, 1, 1, 1],
    "Board Name": ["Main", "odd", " MAIN", None],
    "code": [0, 1, 12, 0],
}


@pytest.fixture(params=["csv", "parquet", "json"])
def path(request, tmp_path):
    path = tmp_path / f"t.{request.param}"
    getattr(pl.DataFrame(ROWS), f"write_{request.param}")(path)
    return path


@pytest.mark.parametrize(
    ("where", "prices"),
    [
        (["board_name=main"], [1, 3]),
        (["Board Name = odd, Main"], [1, 2, 3]),
        (["5!=main"], [2, 4]),
        (["boardname="], [4]),
        (["code==00"], [1, 4]),
        (["code!=12", "boardname!=odd"], [1, 4]),
        (["price=2"], [2]),
    ],
)
def test_conditions(where, prices, path):
    result = read(path, where=where)
    assert [row[2] for row in result.rows] == prices
    assert (result.skipped, result.rejected, result.warnings) == (4 - len(prices), [], [])


def test_a_filter_that_keeps_nothing_names_the_values(path):
    (warning,) = read(path, where=["boardname=mian"]).warnings
    assert warning == "--where boardname=mian keeps no row: that column has 'Main', 'odd', ''"


def test_an_unknown_column(path):
    assert "--where names 'bored'" in refusal(path, where=["bored=main"])


@pytest.mark.parametrize("text", ["type", "=TRADE", "!=x"])
def test_what_is_no_condition(text):
    with pytest.raises(UsageError, match="COLUMN=VALUE"):
        Condition.parse(text)


def test_skipped_rows_settle_nothing_and_are_never_rejected(tmp_path):
    others = "13/01/2024;us;n/a;1.5\n" * 300
    text = f"date;desk;close;volume\n{others}01/13/2024;eu;1,5;2,5\n"
    result = read_bars(write(tmp_path / "KO.csv", text), where=["desk=eu"], chunk_bytes=1000)
    assert (result.rows, result.rejected) == ([("KO", "2024-01-13", 1.5, 2.5)], [])


def test_daily_taqs_count_includes_skipped_rows(tmp_path):
    text = (
        "Time|Exchange|Symbol|Sale Condition|Trade Volume|Trade Price\n"
        "093000000000007|N|KO||1|60\n093000000000008|D|KO||2|60\nEND|20240116|2|||\n"
    )
    result = read(write(tmp_path / "EQY_US_ALL_TRADE_20240116", text), where=["exchange=N"])
    assert (len(result.rows), result.skipped, result.warnings) == (1, 1, [])


def test_a_recording_is_not_filtered_in_silence(tmp_path):
    message = {"symbol": "A", "time": "2024-01-16T14:30:00Z", "price": 2, "size": 3, "venue": "N"}
    path = write(tmp_path / "t.jsonl", json.dumps(message))
    assert "--format table" in refusal(path, where=["venue=P"])
    assert read(path, where=["venue=P"], format="table").skipped == 1


def test_a_field_may_be_an_expression(tmp_path):
    text = (
        'when;Geld;Brief;"Lots (100)";B\n16012024 15.00;1.060,1;1.060,3;2;x\n16012024 15.01;;1;2;x'
    )
    columns = {
        "symbol": "upper(B) || '.DE'",
        "time": "strptime(#1, '%d%m%Y %H.%M')",
        "price": "(Geld + Brief) / 2",
        "size": '"Lots (100)" * 100',
    }
    result = read(write(tmp_path / "t.csv", text), columns=columns)
    assert result.rows == [("X.DE", 1705417200 * 10**9, 1060.2, 200)]
    assert (result.rejected, result.warnings) == ([(3, "price is missing")], [])


def test_an_expression_reads_nested_json(tmp_path):
    text = '{"sym": "KO", "ts": 1705417200, "px": {"units": "60", "nanos": 570000000}, "qty": -3}'
    columns = {"price": "px.units+px.nanos/1e9", "size": "-qty"}
    assert read(write(tmp_path / "t.json", text), columns=columns).rows[0][2:] == (60.57, 3)


def test_a_name_comes_before_an_expression(tmp_path):
    path = write(tmp_path / "KO.csv", "time,a,b,a-b,A/B (x)\n1705417200,9,2,5,4")
    columns = {"price": "a-b", "size": "a/b x"}
    assert read(path, columns=columns).rows[0][2:] == (5, 4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a+c", "names 'c'"), ("7", "names '7'"), ("a b", "double quotes"), ("a+'x'", "computed")],
)
def test_a_wrong_expression_is_refused(text, cause, tmp_path):
    path = write(tmp_path / "KO.csv", "time,a,b\n1705417200,9,2")
    assert cause in refusal(path, columns={"price": text})
