import numpy as np
import polars as pl
import pytest

from tests.support.files import read, read_bars, refusal, write


def trades(rows=600, level=100.0, seed=0):
    random = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "time": 1710428400_000 + np.sort(random.integers(0, 20_000_000, rows)),
            "price": (level * np.exp(random.normal(0, 0.001, rows).cumsum())).round(4),
            "size": random.integers(1, 500, rows),
        }
    )


def mixed(name, values, levels):
    parts = (
        trades(level=level, seed=seed).with_columns(pl.lit(value).alias(name))
        for seed, (value, level) in enumerate(zip(values, levels, strict=True))
    )
    return pl.concat(parts)


def saved(frame, tmp_path):
    frame.write_csv(tmp_path / "t.csv")
    return tmp_path / "t.csv"


@pytest.mark.parametrize("order", ["time", "security"])
@pytest.mark.parametrize(
    ("name", "values", "levels"),
    [
        ("Wertpapier", ["SAP", "BMW"], [180, 95]),
        ("code", ["600519", "000001", "000002"], [1700, 10, 14]),
        ("market", ["BTC-EUR", "ETH-EUR"], [60_000, 3000]),
        ("ISIN", ["US1912161007", "US7134481081"], [60, 60]),
    ],
)
def test_a_column_that_holds_several_symbols(name, values, levels, order, tmp_path):
    frame = mixed(name, values, levels)
    path = saved(frame.sort("time") if order == "time" else frame, tmp_path)
    assert f"--columns symbol={name}" in refusal(path, symbol="X", chunk_bytes=12_000)
    result = read(path, columns={"symbol": name})
    assert (set(result.frame["symbol"]), result.warnings) == (set(values), [])
    assert len(read(path, symbol="X", where=[f"{name}={values[0]}"]).rows) == 600
    assert len(read(path, symbol="X", columns={"symbol": ""}).rows) == frame.height


def test_other_series_under_one_symbol(tmp_path):
    frame = mixed("Expiry", ["2024-03", "2024-06"], [5100, 5160]).with_columns(symbol=pl.lit("ES"))
    (warning,) = read(saved(frame.sort("time"), tmp_path), chunk_bytes=12_000).warnings
    assert "--where Expiry=VALUE" in warning


def test_one_security_with_many_other_columns(tmp_path):
    random, frame = np.random.default_rng(1), trades()
    late = pl.int_range(pl.len()) >= 300
    buys = pl.Series(random.random(600) < 0.5)
    frame = frame.with_columns(
        price=pl.col("price") * pl.when(late).then(0.5).otherwise(1) * (1 + 0.05 * buys),
        aggressor=pl.when(buys).then(pl.lit("B")).otherwise(pl.lit("S")),
        session=pl.when(late).then(pl.lit("pm")).otherwise(pl.lit("am")),
        broker=random.choice(list("ABCDE"), 600),
        order=random.integers(0, 400, 600),
        sequence=pl.int_range(pl.len()),
    )
    result = read(saved(frame, tmp_path), symbol="X")
    assert (len(result.rows), result.warnings) == (600, [])


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("ticker,isin", {}),
        ("note,Contract Month", {"symbol": "KO"}),
        ("note,name", {"symbol": "KO"}),
    ],
)
@pytest.mark.parametrize("reader", [read, read_bars])
def test_a_second_security_that_follows_the_first(header, options, reader, tmp_path):
    rows = [f"2024-01-16 10:{m:02},{60 + m // 20},9,KO,{'AB'[m // 20]}1" for m in range(40)]
    path = write(tmp_path / "t.csv", "\n".join([f"time,price,size,{header}", *rows]))
    (warning,) = reader(path, chunk_bytes=300, **options).warnings
    assert "has several values for KO ('A1', 'B1'), so it may mix securities" in warning
    name = header.split(",")[1]
    result = reader(path, columns={"symbol": name})
    assert ({row[0] for row in result.rows}, result.warnings) == ({"A1", "B1"}, [])
    assert reader(path, where=[f"{name}=B1"], **options).warnings == []


def test_bars_of_several_kinds(tmp_path):
    path = write(tmp_path / "KO.csv", "date,close,complete\n2024-01-02,1,true\n2024-01-03,2,false")
    assert "kinds of row: give --where complete=VALUE" in read_bars(path).warnings[0]


def test_an_adjusted_close_or_factor_under_another_name(tmp_path):
    path = write(tmp_path / "KO.csv", "date,close,split_adj_px,adj_factor\n2024-01-02,8,4,0.5")
    close, factor = read_bars(path).warnings
    assert "--columns close=split_adj_px" in close
    assert "'close=close*adj_factor'" in factor
    for text in ("split_adj_px", "close*adj_factor"):
        result = read_bars(path, columns={"close": text})
        assert (result.rows[0][2], result.warnings) == (4, [])


def test_finer_times_and_quotes_that_repeat_the_last_trade(tmp_path):
    rows = [(0, 5, 8, 250), (0, 5, 2, 500), (1, 5, 4, 125), (1, 6, 24, 750)]
    text = "time,bid,last,volume,flags,exact_time\n" + "".join(
        f"2024-01-16 15:00:0{s},4,{last},1,{flags},{1705417200 + s}.{ms}\n"
        for s, last, flags, ms in rows
    )
    path = write(tmp_path / "KO.csv", text)
    finer, repeats = read(path).warnings
    assert finer.endswith("has finer times: give --columns time=exact_time")
    assert "'flags&8=8'" in repeats
    result = read(path, columns={"time": "exact_time"}, where=["flags&8=8"])
    assert [(row[1] % 10**10, row[2]) for row in result.rows] == [(250e6, 5), (1750e6, 6)]
    assert result.warnings == []


def test_a_fraction_of_a_second_in_its_own_column(tmp_path):
    path = write(tmp_path / "KO.csv", "time,nanos,price,size\n1705417200,123456789,5,1")
    assert "fractions of a second" in read(path).warnings[0]
    result = read(path, columns={"time": "time*1000000000+nanos"})
    assert (result.rows[0][1], result.warnings) == (1705417200_123456789, [])


def test_prices_that_seem_to_count_fractions(tmp_path):
    path = write(tmp_path / "KO.csv", "20240102 00:00,601000,609900,600000,605700,900")
    assert read_bars(path).warnings[0].endswith("--columns close=#5/1e4")
    result = read_bars(path, columns={"close": "#5/1e4"})
    assert (result.rows, result.warnings) == ([("KO", "2024-01-02", 60.57, 900)], [])
