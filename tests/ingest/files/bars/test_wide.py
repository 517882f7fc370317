"""The layouts come from pandas itself, which writes yfinance's files."""

import pandas as pd
import polars as pl
import pytest

from tests.support.files import ns, read_bars, refusal, write
from tickspill.ingest.files import bar_files

DAYS = pd.DatetimeIndex(["2024-01-02", "2024-01-03"], name="Date")
BARS = {
    "LOW": {"Open": [1, 1], "Close": [9, 8], "Adj Close": [4.5, 4], "Volume": [100, 200]},
    "7203.T": {"Open": [None, 2], "Close": [None, 7], "Adj Close": [None, 6], "Volume": [None, 5]},
}
ROWS = [
    ("LOW", "2024-01-02", 4.5, 100),
    ("LOW", "2024-01-03", 4, 200),
    ("7203.T", "2024-01-03", 6, 5),
]


def download(tickers, by_ticker, names=("Ticker", "Price"), index=DAYS):
    frame = pd.concat({t: pd.DataFrame(BARS[t], index) for t in tickers}, axis=1, names=names)
    if by_ticker:
        return frame
    return frame.swaplevel(axis=1).sort_index(axis=1, level=0, sort_remaining=False)


def flattened(frame, join):
    return frame.set_axis([join(pair) for pair in frame.columns], axis=1)


SAVINGS = {
    "as it is": lambda frame: frame.to_csv(),
    "levels without names": lambda frame: frame.rename_axis(columns=[None, None]).to_csv(),
    "index without a name": lambda frame: frame.rename_axis(index=None).to_csv(),
    "index reset": lambda frame: frame.reset_index().to_csv(index=False),
    "rows numbered": lambda frame: frame.reset_index().to_csv(),
    "semicolons": lambda frame: frame.to_csv(sep=";", decimal=","),
    "joined names": lambda frame: flattened(frame, "_".join).to_csv(),
    "spaced names": lambda frame: flattened(frame, " ".join).to_csv(),
    "tuples": lambda frame: flattened(frame, str).to_csv(),
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
@pytest.mark.parametrize("by_ticker", [False, True])
def test_every_header(by_ticker, save, tmp_path):
    for tickers in (["LOW"], list(BARS)):
        result = read_bars(write(tmp_path / "yf.csv", save(download(tickers, by_ticker))))
        expected = {row for row in ROWS if row[0] in tickers}
        assert (set(result.rows), result.rejected, result.warnings) == (expected, [], [])


def test_merged_cells_of_a_spreadsheet(tmp_path):
    text = "Ticker,A,,B,\nPrice,Close,Volume,Close,Volume\nDate,,,,\n2024-01-02,1,2,3,4\n"
    rows = read_bars(write(tmp_path / "yf.csv", text)).rows
    assert rows == [("A", "2024-01-02", 1, 2), ("B", "2024-01-02", 3, 4)]


def test_parquet(tmp_path):
    frame = flattened(download(BARS, False), str)
    columns = {name: frame[name].to_numpy() for name in frame} | {"Date": DAYS.to_numpy()}
    pl.DataFrame(columns).write_parquet(tmp_path / "yf.parquet")
    assert set(read_bars(tmp_path / "yf.parquet").rows) == set(ROWS)


@pytest.mark.parametrize("by_ticker", [False, True])
def test_options_apply_to_each_ticker(by_ticker, tmp_path):
    path = write(tmp_path / "yf.csv", download(BARS, by_ticker).to_csv())
    assert sorted(row[2] for row in read_bars(path, columns={"close": "Close"}).rows) == [7, 8, 9]
    assert read_bars(path, symbol="LOW").rows == ROWS[:2]


def test_positions_pick_one_tickers_columns(tmp_path):
    path = write(tmp_path / "yf.csv", download(BARS, True).to_csv())
    columns = {"date": "1", "close": "4", "volume": "5"}
    assert read_bars(path, symbol="LOW", columns=columns).rows == ROWS[:2]


def test_intraday(tmp_path):
    index = pd.DatetimeIndex(["2024-01-02 09:30-05:00", "2024-01-02 09:35-05:00"], name="Datetime")
    path = write(tmp_path / "yf.csv", download(["LOW"], True, index=index).to_csv())
    assert read_bars(path, bar="5m").frame.row(0) == (
        "LOW",
        ns("2024-01-02T14:30:00"),
        None,
        4.5,
        100,
    )


def test_nothing_is_dropped_in_silence(tmp_path):
    text = "Close,Volume,Close,Open,Price\nA,A,B,C,Ticker\n,,,,Date\n1,2,3,4,2024-01-02\n4,5,,6,\n"
    result = read_bars(write(tmp_path / "yf.csv", text))
    assert result.rows == [("A", "2024-01-02", 1, 2), ("B", "2024-01-02", 3, None)]
    assert result.rejected == [(5, "date is missing")]
    assert result.warnings[0].endswith("left out: C")


def test_quantmods_adjusted_close(tmp_path):
    text = "Index,KO.Close,KO.Volume,KO.Adjusted,GS.Close,GS.Adjusted\n2024-01-02,60,9,58,380,370"
    result = read_bars(write(tmp_path / "t.csv", text))
    assert result.rows == [("KO", "2024-01-02", 58, 9), ("GS", "2024-01-02", 370, None)]


def closes(tmp_path, header, first="2024-01-0{}", gap=""):
    rows = [f"{first.format(2)},60.5,{gap}", f"{first.format(3)},60.75,170.25"]
    return write(tmp_path / "closes.csv", "\n".join([header, *rows]))


@pytest.mark.parametrize(
    "header",
    [
        "Date,KO,PEP",
        ",LOW,DAY",
        "observation_date,^GSPC,EURUSD=X",
        "Datum,SAP.DE,BRK-B",
        "date,7203,600519.SH",
        "Date,7203,6758",
        "Dates,KO US Equity,SPX Index",
    ],
)
@pytest.mark.parametrize("gap", ["", "#N/A", "."])
def test_a_column_of_closes_for_each_symbol(header, gap, tmp_path):
    _, first, second = header.split(",")
    result = read_bars(closes(tmp_path, header, gap=gap))
    assert result.rows == [
        (first, "2024-01-02", 60.5, None),
        (first, "2024-01-03", 60.75, None),
        (second, "2024-01-03", 170.25, None),
    ]
    assert (result.rejected, result.warnings) == ([], [])


def test_intraday_closes_keep_their_headers_zone(tmp_path):
    result = read_bars(closes(tmp_path, "Time (UTC+1),KO,PEP", "2024-01-16 15:3{}"), symbol="PEP")
    assert result.frame.rows() == [("PEP", ns("2024-01-16T14:33:00"), None, 170.25, None)]


def test_names_that_are_no_tickers_get_a_warning(tmp_path):
    result = read_bars(closes(tmp_path, "day,gold,Crude oil"))
    assert {row[0] for row in result.rows} == {"gold", "Crude oil"}
    assert "closes of one symbol" in result.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "DATUM,KURS,UMSATZ\n2024-01-02,60.5,9000\n2024-01-03,60.7,4000",
        "FECHA,MAXIMO,MINIMO,CIERRE\n2024-01-02,61,60,60.5\n2024-01-03,62,60.6,61.7",
        "Date,KO,PEP\n2024-01-02,0.01,-0.02\n2024-01-03,-0.011,0.021",
        "Date,Bid,Ask\n2024-01-02,60.5,60.6\n2024-01-03,60.7,60.8",
        "Date,Value\n2024-01-02,60.5\n2024-01-03,60.7",
    ],
)
def test_other_tables_do_not_pass_for_closes(text, tmp_path):
    assert "close=COLUMN" in refusal(write(tmp_path / "t.csv", text), select=bar_files)


def test_twin_funds_and_a_column_of_notes(tmp_path):
    rows = [f"2024-01-0{d},{500 + d},{502 + d},{498 + d},checked" for d in range(2, 6)]
    result = read_bars(write(tmp_path / "t.csv", "\n".join(["Date,SPY,IVV,VOO,Notes", *rows])))
    assert (len(result.rows), result.warnings) == (
        12,
        ["columns without prices were left out: Notes"],
    )


def test_bloombergs_two_rows_and_numbered_fields(tmp_path):
    text = ",KO US Equity,SPX Index\nDates,PX_LAST,PX_LAST\n2024-01-02,60,4742"
    rows = read_bars(write(tmp_path / "t.csv", text)).rows
    assert [row[::2] for row in rows] == [("KO US Equity", 60), ("SPX Index", 4742)]
    text = "date,1. open,4. close,5. adjusted close,6. volume\n2024-01-02,59,60,58,5"
    assert read_bars(write(tmp_path / "KO.csv", text)).rows == [("KO", "2024-01-02", 58, 5)]
