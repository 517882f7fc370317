import numpy as np
import pytest

from tests.support.files import read, read_bars, refusal, write

START = 1710428400


def table(tmp_path, rows, header="volume"):
    """Rows of a symbol, seconds from the start, and the cells under `header`."""
    lines = "".join(f"{symbol},{START + at},1,{cells}\n" for symbol, at, cells in rows)
    return write(tmp_path / "t.csv", f"symbol,time,price,{header}\n{lines}")


def sizes(result):
    return [row[3] for row in result.rows]


def test_signed_sizes(tmp_path):
    path = table(tmp_path, [("A", i, size) for i, size in enumerate(["+3", "-2", "−0.5", "4"])])
    result = read(path)
    assert sizes(result) == [3, 4]
    assert all("--sizes signed" in text for text in (*result.warnings, result.rejected[0][1]))
    assert result.warnings[0].startswith("2 of its 4 rows")
    result = read(path, sizes="signed")
    assert (sizes(result), result.warnings) == ([3, 2, 0.5, 4], [])


@pytest.mark.parametrize("order", [1, -1])
def test_running_totals_of_several_symbols(order, tmp_path):
    own = np.random.default_rng(0).integers(1, 90, (2, 30))
    totals = own.cumsum(axis=1) + np.array([[5000], [70]])
    rows = [(s, i, f"{totals[k, i]},{own[k, i]}") for i in range(30) for k, s in enumerate("AB")]
    path = table(tmp_path, rows[::order], "Volume,LastQty")
    (warning,) = read(path).warnings
    assert "--sizes cumulative to store its rises or --columns size=LastQty" in warning
    assert read(path, columns={"size": "LastQty"}).warnings == []
    result = read(path, sizes="cumulative")
    assert (sizes(result)[::order], result.warnings) == ([0, 0, *own.T[1:].ravel()], [])
    if order == 1:
        assert read(path, sizes="cumulative", chunk_bytes=400).rows == result.rows
    else:
        assert "oldest rows first" in refusal(path, sizes="cumulative", chunk_bytes=400)


@pytest.mark.parametrize(
    ("totals", "expected", "skipped", "rejected"),
    [
        ({0: 100, 1: 100, 2: 130}, [0, 30], 1, 0),
        ({0: 100, 1: 120, 2: 5, 3: 9}, [0, 20, 5, 4], 0, 0),
        ({0: 100, 1: 120, 70_000: 90, 70_001: 95}, [0, 20, 90, 5], 0, 0),
        ({0: 100, 1: 0, 2: 110}, [0, 10], 0, 1),
        ({0: 100, 1: 98, 2: 99, 3: 104}, [0, 4], 0, 2),
        ({0: 12345.6, 1: 12345.7, 2: 12345.70000001}, [0, 0.1, 1e-8], 0, 0),
    ],
    ids=["no trade", "midnight", "next session", "a zero", "stale rows", "fractions"],
)
def test_a_total_that_stands_or_falls(totals, expected, skipped, rejected, tmp_path):
    result = read(table(tmp_path, [("A", *row) for row in totals.items()]), sizes="cumulative")
    assert (sizes(result), result.skipped, len(result.rejected)) == (expected, skipped, rejected)


def test_ordinary_sizes_raise_no_doubt(tmp_path):
    random = np.random.default_rng(1)
    for values in (random.integers(1, 500, 40), [100] * 40, random.choice([100, 100, 200], 40)):
        assert read(table(tmp_path, [("A", *row) for row in enumerate(values)])).warnings == []


def test_zeros_beside_a_better_column(tmp_path):
    path = table(tmp_path, [("A", 0, "0,7,2"), ("A", 1, "0.0,7,3")], "volume,bid_size,volume_real")
    (warning,) = read(path).warnings
    assert "its column volume has none in any row" in warning
    assert warning.endswith(": give --columns size=volume_real")
    text = "<DATE>\t<CLOSE>\t<TICKVOL>\t<VOL>\n2024.01.02\t1.1\t5300\t0\n"
    (warning,) = read_bars(write(tmp_path / "EURUSD.csv", text)).warnings
    assert warning.endswith("--columns volume=tickvol")


def test_zeros_at_the_start_alone_are_no_doubt(tmp_path):
    path = table(tmp_path, [("A", i, int(i == 39)) for i in range(40)])
    assert read(path, chunk_bytes=300).warnings == []


def test_trades_without_sizes(tmp_path):
    path = write(tmp_path / "t.csv", "date,last\n2024-03-14 15:00:00,7.5\n")
    assert read(path, symbol="X").rows == [("X", START * 10**9, 7.5, 0)]
    result = read(path, symbol="X", columns={"size": ""})
    assert (result.rows, result.warnings) == ([("X", START * 10**9, 7.5, 0)], [])
