import pytest

from tests.support.files import read_bars, refusal, write
from tickspill.ingest.files import bar_files

ROWS = [("KO", "2024-01-02", 1059.5, 1200), ("KO", "2024-01-03", 60.25, 0)]
FILES = {
    "long.csv": "symbol,date,close,volume\nKO,2024-01-02,1059.5,1200\nKO,2024-01-03,60.25,0",
    "KO.csv": "Date,Close,Adj Close,Volume\n2024-01-02 00:00:00-05:00,1,1059.5,1200\n"
    "2024-01-03 00:00:00+09:00,1,60.25,0",
    "KO.txt": 'Date, Close/Last, Volume\n01/02/2024,"$1,059.50","1,200"\n01/03/2024,$60.25 ,0',
    "KO.tsv": "\tclose\tvolume\n02.01.2024\t1.059,5\t1.200\n03.01.2024\t60,25\t0",
    "ko_us_d.csv": 'Date,Close,Volume\n"Jan 2, 2024",1059.5,1200\n3-Jan-24,60.25,0',
    "ko.us.txt": "<TICKER>,<PER>,<DATE>,<TIME>,<CLOSE>,<VOL>\nKO.US,D,20240102,000000,1059.5,1200\n"
    "KO.US,D,20240103,000000,60.25,0",
    "yf.csv": "Price,Close,Volume\nTicker,KO,KO\nDate, ,\n"
    "2024-01-02,1059.5,1200\n2024-01-03,60.25,0",
    "KO.json": '[{"date":1704153600000,"close":1059.5,"volume":1200},'
    '{"date":1704240000000,"close":60.25,"volume":0}]',
}


@pytest.mark.parametrize("name", FILES)
def test_layouts(name, tmp_path):
    result = read_bars(write(tmp_path / name, FILES[name]))
    assert (result.rows, result.rejected) == (ROWS, [])


def test_yfinance_with_several_tickers(tmp_path):
    text = (
        "Price,Close,Close,Volume,Volume\nTicker,KO,PEP,KO,PEP\nDate,,,,\n"
        "2024-01-02,1059.5,,1200,\n2024-01-03,60.25,170,0,5\n"
    )
    path = write(tmp_path / "yf.csv", text)
    result = read_bars(path)
    assert (result.rows, result.rejected) == ([*ROWS, ("PEP", "2024-01-03", 170, 5)], [])
    assert read_bars(path, symbol="KO").rows == ROWS


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2024-01-04,null,null", "close 'null' is not a number"),
        ("2024-01-04,0,1", "close"),
        ("2024-01-04,NaN,1", "close"),
        ("2024-02-30,1,1", "not a date"),
        ("2924-01-04,1,1", "outside"),
        ("45295,1,1", "spreadsheet's day number"),
        ("1704326400123,1,1", "not midnight"),
    ],
)
def test_bad_bars_are_rejected(row, reason, tmp_path):
    text = f"date,close,volume\n2024-01-02,1059.5,1200\n{row}\n2024-01-03,60.25,0\n"
    result = read_bars(write(tmp_path / "KO.csv", text))
    assert (result.rows, [line for line, _ in result.rejected]) == (ROWS, [3])
    assert reason in result.rejected[0][1]


def test_two_versions_of_a_day_are_both_rejected(tmp_path):
    path = write(tmp_path / "t.csv", FILES["long.csv"] + "\nKO,2024-01-03,61,0\n")
    result = read_bars(path)
    assert (result.rows, [line for line, _ in result.rejected]) == (ROWS[:1], [3, 4])


def test_a_two_digit_year_is_never_in_the_future(tmp_path):
    path = write(tmp_path / "KO.csv", "date,close,volume\n1/2/62,1,1\n1/31/05,1,1\n")
    assert [row[1] for row in read_bars(path).rows] == ["1962-01-02", "2005-01-31"]


def test_what_is_left_open_is_asked_for(tmp_path):
    text = "date,close,volume\n01/02/2024,1,1\n"
    assert "--symbol" in refusal(write(tmp_path / "prices.csv", text), select=bar_files)
    assert "--symbol" in refusal(write(tmp_path / "2024.csv", text), select=bar_files)
    assert "--date-order" in refusal(write(tmp_path / "KO.csv", text), select=bar_files)


@pytest.mark.parametrize(
    "header",
    [
        "SYMBOL, SERIES, DATE1, CLOSE_PRICE, TTL_TRD_QNTY",
        "TckrSymb,SctySrs,TradDt,ClsPric,TtlTradgVol",
    ],
)
def test_only_a_companys_shares_are_read_from_a_bhavcopy(header, tmp_path):
    rows = ("A,BL,02-Jan-2024,9,1", "A,EQ,02-Jan-2024,10,2", "B,BE,02-Jan-2024,5,3")
    path = write(tmp_path / "t.csv", "\n".join([header, *rows, "C,N2,02-Jan-2024,990,4"]))
    result = read_bars(path)
    assert result.rows == [("A", "2024-01-02", 10, 2), ("B", "2024-01-02", 5, 3)]
    assert (result.skipped, result.rejected) == (2, [])
    flag = result.warnings[0].partition("--where ")[2].replace("VALUE", "N2")
    result = read_bars(path, where=[flag])
    assert (result.rows, result.warnings) == ([("C", "2024-01-02", 990, 4)], [])


def test_the_column_that_tells_series_apart_is_named(tmp_path):
    rows = [f"2024-01-0{d},{k}.5,{k}{d}.25,{k},{'xyz'[k - 1]}" for d in (2, 3) for k in (1, 2, 3)]
    path = write(tmp_path / "KO.csv", "\n".join(["date,open,close,volume,Board", *rows]))
    assert "--where Board=VALUE or --columns symbol=Board" in refusal(path, select=bar_files)
    assert len(read_bars(path, where=["board=x"]).rows) == 2
    result = read_bars(write(path, "\n".join(["date,open,close,volume,Board", *rows[1:4]])))
    assert "occurs more than once for KO" in result.rejected[0][1]
    assert "the column Board tells them apart" in result.rejected[0][1]


def test_a_negative_close_is_a_midpoint_only_at_crsp(tmp_path):
    text = "Ticker,DlyCalDt,DlyPrc,DlyVol\nKO,2024-01-02,-4.25,0\nKO,2024-01-03,4.5,9\n"
    assert [row[2] for row in read_bars(write(tmp_path / "t.csv", text)).rows] == [4.25, 4.5]
    result = read_bars(write(tmp_path / "t.csv", text.replace("DlyPrc", "Close")))
    assert result.rejected == [(2, "close '-4.25' is not positive")]


@pytest.mark.parametrize(
    ("header", "cell", "volume"), [("", "", None), (",volume", ",-1", None), (",vol", ",0", 0)]
)
def test_prices_without_volume(header, cell, volume, tmp_path):
    text = f"date,open,close{header}\n2024-01-02,7,7.5{cell}\n2024-01-03,7,7.25{cell}\n"
    result = read_bars(write(tmp_path / "VIX.csv", text))
    assert [row[2:] for row in result.rows] == [(7.5, volume), (7.25, volume)]
    assert (result.rejected, result.warnings) == ([], [])


def test_a_volume_that_may_have_been_overlooked_is_named(tmp_path):
    path = write(tmp_path / "ES.csv", "date,close,Buys,Sells\n2024-01-02,7.5,30,12\n")
    assert "Buys, Sells" in read_bars(path).warnings[0]
    for text, volume in (("Buys+Sells", 42), ("", None)):
        result = read_bars(path, columns={"volume": text})
        assert (result.rows[0][3], result.warnings) == (volume, [])


def test_optional_and_unneeded_cells_cost_no_row(tmp_path):
    text = "epoch,date,open,close,volume\n" + "".join(
        f"{1705415400 + 60 * k},{date},{first},2,{volume}\n"
        for k, (date, first, volume) in enumerate(
            [("", "#N/A", 5), ("01/02/24", 0, ""), ("soon", "-", "many"), ("45307", 1, -7)]
        )
    )
    result = read_bars(write(tmp_path / "KO.csv", text))
    assert result.frame["open", "volume"].rows() == [(None, 5), *[(None, None)] * 2, (1, None)]
    assert (result.rejected, len(result.warnings)) == ([], 2)
    assert any("2 rows stored without the volume" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("GBPJPY_H1.csv", "GBPJPY"),
        ("DAT_ASCII_EUR_USD_M1_2023.csv", "EUR_USD"),
        ("Kraken_ETHUSD_1h.csv.gz", "ETHUSD"),
        ("BRK-B_daily_2020-01-01_2024-01-01.txt", "BRK-B"),
        ("USDJPY_Candlestick_1_Hour_BID_01.01.2024-02.01.2024.csv", "USDJPY"),
        ("XAUUSD, 15.csv", "XAUUSD"),
        ("PRICES_2024.csv", None),
        ("my_stocks_daily.csv", None),
        ("KO_and_PEP.csv", None),
    ],
)
def test_the_symbol_in_a_files_name(name, symbol, tmp_path):
    path = write(tmp_path / name, "date,close\n2024-01-02,1.5\n")
    if symbol is None:
        assert "--symbol" in refusal(path, select=bar_files)
    else:
        assert read_bars(path).rows[0][0] == symbol


def test_a_guessed_symbol_gives_way_to_the_flag(tmp_path):
    text = "date,close\n2024-01-02,{}\n"
    paths = [write(tmp_path / f"{n}_2024.csv", text.format(k)) for k, n in enumerate(["A", "B"], 1)]
    assert [row[::2] for row in read_bars(*paths, symbol="KO").rows] == [("KO", 1), ("KO", 2)]
    assert [row[::2] for row in read_bars(*paths, symbol="B").rows] == [("B", 2)]


@pytest.mark.parametrize(
    "text",
    [
        "2024.01.16,14:30,1.5,4,1,2,30\n2024.01.16,14:45,2,3,2,2.5,40",
        "20240116 143000;1.5;4;1;2;30\n20240116 144500;2;3;2;2.5;40",
        "t,o,h,l,c,v\n1705415400000,1.5,4,1,2,30\n1705416300000,2,3,2,2.5,40",
        "pair,unix,open,last,qty\nUSDCHF,1705415400,1.5,2,30\nUSDCHF,1705416300,2,2.5,40",
        "ts_event,open,close,volume\n1705415400000000000,1500000000,2000000000,30\n"
        "1705416300000000000,2000000000,2500000000,40",
    ],
)
def test_a_file_that_says_everything_needs_no_flag(text, tmp_path):
    result = read_bars(write(tmp_path / "USDCHF_M15.csv", text))
    start = 1705415400 * 10**9
    assert result.frame.rows() == [
        ("USDCHF", start, 1.5, 2, 30),
        ("USDCHF", start + 900 * 10**9, 2, 2.5, 40),
    ]
    assert (result.bars, result.warnings) == ({"15m"}, [])
