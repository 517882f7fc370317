import pytest

from tests.support.files import read, read_bars, refusal, write
from tickspill.ingest.files import bar_files


def bars(tmp_path, close, volume):
    return write(tmp_path / "KO.tsv", f"date\tclose\tvolume\n2024-01-02\t{close}\t{volume}\n")


@pytest.mark.parametrize(
    ("close", "volume", "value"),
    [
        ("1.5", "4.35M", 4_350_000),
        ("1.5", "8.2k", 8200),
        ("1.5", "2.01 B", 2_010_000_000),
        ("1.5", "3bn", 3e9),
        ("1.5", "1,204.7K", 1_204_700),
        ("1,5", "4,35M", 4_350_000),
        ("2", "4,35M", 4_350_000),
        ("1,5", "1.204K", 1_204_000),
    ],
)
def test_thousands_millions_and_billions(close, volume, value, tmp_path):
    assert read_bars(bars(tmp_path, close, volume)).rows[0][3] == value


def test_a_doubtful_mark_before_a_letter_is_asked_about(tmp_path):
    assert "--decimal" in refusal(bars(tmp_path, "2", "1,204K"), select=bar_files)


@pytest.mark.parametrize(("close", "volume"), [("1.5K", 1), (1, "M"), (1, "1e3K"), (1, "1KM")])
def test_other_letters_are_no_numbers(close, volume, tmp_path):
    result = read_bars(bars(tmp_path, close, volume))
    (said,) = [reason for _, reason in result.rejected] + result.warnings
    assert "is not a number" in said
    assert [row[3] for row in result.rows] in ([], [None])


def test_a_side_after_a_size_is_no_billion(tmp_path):
    text = "symbol,time,price,size\nKO,1710428400,1,1.5K\nKO,1710428400,1,100B\n"
    assert [row[3] for row in read(write(tmp_path / "t.csv", text)).rows] == [1500, 1e11]
    assert read(write(tmp_path / "t.csv", text + "KO,1710428400,1,200S\n")).rows == []
