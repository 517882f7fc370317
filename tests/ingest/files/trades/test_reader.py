import pytest

from tests.support.files import read, write


def trades(tmp_path, header, cells):
    rows = (f"KO,{1705417200 + k},60,1,{cell}" for k, cell in enumerate(cells))
    return write(tmp_path / "t.csv", "\n".join([f"symbol,time,price,size,{header}", *rows]))


@pytest.mark.parametrize(
    "spelling",
    ["@{}", "@ {}", "@,{}", "@;{}", "@|{}", "['@' '{}']", "{{@,{}}}", 'c(""@"", ""{}"")'],
)
def test_conditions_in_any_spelling_of_a_list(spelling, tmp_path):
    cells = [f'"{spelling.format(letter)}"' for letter in "IZQ6"]
    result = read(trades(tmp_path, "conditions", [*cells, "[]", ""]), calendar="XNYS")
    assert (result.frame["flags"].to_list(), result.warnings) == ([0, 2, 6, 16, 0, 0], [])


def test_conditions_that_cannot_be_read_are_counted(tmp_path):
    path = trades(tmp_path, "conditions", ["Z", '"14,41"', "late report"])
    result = read(path, calendar="XNYS", chunk_bytes=40)
    assert result.frame["flags"].to_list() == [2, 0, 0]
    (warning,) = result.warnings
    assert warning.startswith("2 rows taken as regular trades; the first is line 3")
    assert "give --calendar XNYS" in read(path).warnings[0]
    assert read(path, calendar="XLON").warnings == []


@pytest.mark.parametrize(("field", "cell"), [("venue", "x" * 300), ("trade_id", "1.23E+17")])
def test_a_bad_label_costs_no_trade(field, cell, tmp_path):
    result = read(trades(tmp_path, field, ["a", cell]))
    assert (result.frame[field].to_list(), result.rejected) == (["a", None], [])
    assert result.warnings[0].startswith(f"1 row stored without the {field}")


@pytest.mark.parametrize("order", [1, -1])
def test_ids_that_are_missing_from_a_run(order, tmp_path):
    ids = [*range(500, 600), *range(607, 700)][::order]
    (warning,) = read(trades(tmp_path, "id", ids), chunk_bytes=1000).warnings
    assert warning.startswith("it lacks 7 ids in otherwise unbroken runs")


def test_ids_that_are_no_run_or_only_filtered(tmp_path):
    assert read(trades(tmp_path, "id", [k * k for k in range(100)])).warnings == []
    assert read(trades(tmp_path, "id", range(100)), where=["id!=50"]).warnings == []


def test_a_row_may_lack_its_last_cells_unless_those_are_numbers(tmp_path):
    result = read(trades(tmp_path, "ms,venue", ["5,N", "", ",Q", "7,N", "8,N"]))
    assert [row[1] % 10**9 // 10**6 for row in result.rows] == [5, 0, 0, 7, 8]
    result = read(trades(tmp_path, "venue,total", ["N,60", "60", "N,60"]))
    assert [line for line, _ in result.rejected] == [3]
