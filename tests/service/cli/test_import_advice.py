"""Each refusal that gives advice, that advice followed, and what is then in the store."""

import gzip
import io
import shlex
import zipfile
from datetime import datetime

import duckdb
import pytest

from tickspill.service.cli.main import main

STORED = """
    SELECT symbol, time::TIMESTAMP, price, size FROM trades UNION ALL
    SELECT symbol, time::TIMESTAMP, close, volume FROM intraday_bars UNION ALL
    SELECT symbol, date::TIMESTAMP, close, volume FROM daily_bars ORDER BY ALL"""
TRADE = "time,price,size\n2024-02-01 15:00,60.5,7\n"
ONE = [("KO", datetime.fromisoformat("2024-02-01 15:00"), 60.5, 7)]
DAY = [("KO", datetime.fromisoformat("2024-02-01"), 60.5, 7)]


def minutes(*offsets, symbol="KO", price=60.5):
    return [(symbol, ONE[0][1].replace(minute=minute), price, 7) for minute in offsets]


def rows(header, row, offsets):
    return "\n".join([header, *(row.format(minute) for minute in offsets)])


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members:
            archive.writestr(name, content)
    return buffer.getvalue()


TWO_ISINS = rows(
    "time,price,size,isin",
    "2024-02-01 15:0{0},60.5,7,A\n2024-02-01 15:0{0},9.5,7,B",
    range(3),
)
# The refused command and file, words of its advice, the command that follows it, and the rows.
FLAGS = {
    "names": (
        "trades KO.csv",
        "Zeit,Kurs,Menge\n2024-02-01 15:00,60.5,7",
        "--columns time=COLUMN,price=COLUMN,size=COLUMN",
        "trades KO.csv --columns time=Zeit,price=Kurs,size=Menge",
        ONE,
    ),
    "an expression": (
        "bars KO.csv",
        "date,bid,ask,volume\n2024-02-01,60.4,60.6,7",
        "expression of columns, such as (bid+ask)/2",
        "bars KO.csv --columns close=(bid+ask)/2",
        DAY,
    ),
    "a name with spaces": (
        "trades KO.csv --columns 'size=2 * half lots'",
        "time,price,half lots\n2024-02-01 15:00,60.5,3.5",
        "double quotes",
        """trades KO.csv --columns 'size=coalesce(2 * "half lots", 0),price=2'""",
        ONE,
    ),
    "a time's spelling": (
        "trades KO.csv",
        TRADE.replace("2024-02-01 15:00", "01022024 15.00"),
        "strptime(COLUMN, '%d%m%Y %H.%M')",
        """trades KO.csv --columns "time=strptime(time, '%d%m%Y %H.%M')" """,
        ONE,
    ),
    "Taiwan's years": (
        "bars KO.csv",
        "day,close,volume\n113/02/01,60.5,7",
        "'date=concat(cast(left(COLUMN, 3) as bigint) + 1911, substr(COLUMN, 4))'",
        "bars KO.csv --columns 'date=concat(cast(left(day, 3) as bigint) + 1911, substr(day, 4))'",
        DAY,
    ),
    "one name twice": (
        "trades KO.csv",
        "time,price,size,price\n2024-02-01 15:00,60.5,7,1",
        "--columns price=2",
        "trades KO.csv --columns price=2",
        ONE,
    ),
    "no symbol": ("trades t.csv", TRADE, "give --symbol", "trades t.csv --symbol KO", ONE),
    "another symbol": (
        "trades t.csv --symbol X",
        "time,price,size,symbol\n2024-02-01 15:00,60.5,7,KO\n2024-02-01 15:00,9,7,PEP",
        "name one to read only that",
        "trades t.csv --symbol KO",
        ONE,
    ),
    "a decimal mark": (
        "trades KO.csv",
        "time;price;size\n2024-02-01 15:00;60,500;7",
        "--decimal comma",
        "trades KO.csv --decimal comma",
        ONE,
    ),
    "a date's order": (
        "bars KO.csv",
        "date,close,volume\n01/02/2024,60.5,7",
        "--date-order dmy",
        "bars KO.csv --date-order dmy",
        DAY,
    ),
    "two orders": (
        "bars KO.csv",
        "date,close,volume\n13/02/2024,60.5,7\n02/14/2024,1,1",
        "give --date-order to read one kind",
        "bars KO.csv --date-order dmy",
        [("KO", datetime.fromisoformat("2024-02-13"), 60.5, 7)],
    ),
    "an abbreviated zone": (
        "trades KO.csv",
        "Time (CST),price,size\n2024-02-01 09:00,60.5,7",
        "full name with --timezone",
        "trades KO.csv --timezone America/Chicago",
        ONE,
    ),
    "a repeated hour": (
        "trades KO.csv --timezone Europe/London",
        "time,price,size\n2023-10-29 01:30,60.5,7",
        "--repeated-hour first or second",
        "trades KO.csv --timezone Europe/London --repeated-hour first",
        [("KO", datetime.fromisoformat("2023-10-29 00:30"), 60.5, 7)],
    ),
    "no date": (
        "bars KO.csv",
        rows("time,close,volume", "15:0{},60.5,7", (0, 1)),
        "give --date",
        "bars KO.csv --date 2024-02-01",
        minutes(0, 1),
    ),
    "a vendor's file without its date": (
        "trades KO.csv --format lobster --symbol KO",
        "36000,4,1,7,605000,1",
        "give --date",
        "trades KO.csv --format lobster --symbol KO --date 2024-02-01",
        ONE,
    ),
    "a counted time": (
        "trades KO.csv",
        "date,time,price,size\n2024-02-01,54000000,60.5,7",
        "give --clock",
        "trades KO.csv --clock ms",
        ONE,
    ),
    "hours and minutes as digits": (
        "bars KO.csv",
        rows("date,time,close,volume", "2024-02-01,150{},60.5,7", (0, 5)),
        "--clock hhmmss --columns time=COLUMN*100",
        "bars KO.csv --clock hhmmss --columns time=time*100",
        minutes(0, 5),
    ),
    "an epoch that is no midnight": (
        "bars KO.csv",
        "date,close,volume\n1706713200,60.5,7",
        "--calendar or --timezone",
        "bars KO.csv --timezone Asia/Tokyo",
        DAY,
    ),
    "an encoding": (
        "trades t.csv",
        "time,price,size,symbol\n2024-02-01 15:00,60.5,7,KÖ".encode("cp1252"),
        "--encoding, such as cp1252",
        "trades t.csv --encoding cp1252",
        minutes(0, symbol="KÖ"),
    ),
    "signed sizes": (
        "trades KO.csv",
        TRADE.replace(",7", ",-7"),
        "--sizes signed",
        "trades KO.csv --sizes signed",
        ONE,
    ),
    "bars as trades": (
        "trades KO.csv",
        rows("time,open,high,low,close,volume", "2024-02-01 15:0{},1,70,1,60.5,7", (0, 5)),
        "load them with `import bars`",
        "bars KO.csv",
        minutes(0, 5),
    ),
    "trades as bars": (
        "bars KO.csv",
        rows("time,price,size", "2024-02-01 15:00:{},60.5,7", (10, 20)),
        "`import trades`",
        "trades KO.csv",
        [("KO", ONE[0][1].replace(second=second), 60.5, 7) for second in (10, 20)],
    ),
    "another size": (
        "bars KO.csv --bar 1d",
        rows("close_time,close,volume", "2024-02-01 15:{},60.5,7", (15, 30)),
        "give --bar 15m",
        "bars KO.csv --bar 15m",
        minutes(0, 15),
    ),
    "an unclear size": (
        "bars KO.csv",
        rows("time,close,volume", "2024-02-01 15:0{},60.5,7", (0, 2, 4, 5)),
        "give their size with --bar",
        "bars KO.csv --bar 1m",
        minutes(0, 2, 4, 5),
    ),
    "colliding bars": (
        "bars KO.csv",
        TWO_ISINS,
        "--where isin=VALUE",
        "bars KO.csv --where isin=A",
        minutes(0, 1, 2),
    ),
    "mixed trades": (
        "trades KO.csv",
        TWO_ISINS,
        "--columns symbol=isin",
        "trades KO.csv --columns symbol=isin",
        minutes(0, 1, 2, symbol="A") + minutes(0, 1, 2, symbol="B", price=9.5),
    ),
    "ids that are none": (
        "trades KO.csv",
        rows("time,price,size,id", "2024-02-01 15:{},60.5,7,4", range(10, 22)),
        "--columns id= to do without",
        "trades KO.csv --columns id=",
        minutes(*range(10, 22)),
    ),
    "a feed's format": (
        "trades KO.csv --format alpaca",
        TRADE,
        "leave --format out",
        "trades KO.csv",
        ONE,
    ),
    "a recording as a table": (
        "trades t.json --where symbol=KO",
        '{"symbol": "KO", "time": "2024-02-01T15:00:00Z", "price": 60.5, "size": 7}',
        "give --format table",
        "trades t.json --where symbol=KO --format table",
        ONE,
    ),
    "Lean's other ticks": (
        "trades 20240201_trade.csv --symbol KO",
        "54000000,60.5,7",
        "--format table, --columns, --date and --clock",
        "trades 20240201_trade.csv --symbol KO --format table --columns time=1,price=2,size=3 "
        "--date 2024-02-01 --clock ms",
        ONE,
    ),
}
TAQ = "Time|Symbol|Sale Condition|Trade Volume|Trade Price\n100000000000000|KO|@|7|60.5\n"
# Advice to mend the file: the command, the file, the advice, the mended file, and the rows.
REMEDIES = {
    "a cut archive": ("trades KO.csv", gzip.compress(TRADE.encode())[:-9], "again", TRADE, ONE),
    "a cut Parquet file": ("trades KO.csv", b"PAR1....", "again", TRADE, ONE),
    "a workbook": ("trades KO.csv", zipped(("content.xml", "")), "as CSV", TRADE, ONE),
    "nested archives": (
        "trades KO.csv",
        zipped(("KO.csv", zipped(("KO.csv", TRADE)))),
        "unpack it first",
        zipped(("KO.csv", TRADE)),
        ONE,
    ),
    "two tables": ("trades KO.csv", TRADE + "time,size,price\n", "split the file", TRADE, ONE),
    "broken JSON": (
        "trades KO.csv",
        '{\n"time": "2024-02-01 15:00",\n"price": 60.5,\n"size": 7\n}',
        "one object a line",
        '{"time": "2024-02-01 15:00", "price": 60.5, "size": 7}',
        ONE,
    ),
    "a symbol twice": (
        "bars t.csv",
        "Date,KO,KO\n2024-02-01,60.5,60.5",
        "keep one",
        "Date,KO\n2024-02-01,60.5",
        [(*DAY[0][:3], None)],
    ),
    "a spreadsheet's day number": (
        "bars KO.csv",
        "date,close,volume\n45323,60.5,7",
        "format the column as dates",
        "date,close,volume\n01-Feb-24,60.5,7",
        DAY,
    ),
    "a wrong count of rows": (
        "trades 20240201.txt",
        TAQ + "END|20240201|2\n",
        "download it again",
        TAQ + "END|20240201|1\n",
        ONE,
    ),
}


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, content):
        words = shlex.split(command)
        (tmp_path / words[1]).write_bytes(content.encode() if isinstance(content, str) else content)
        return main(["import", *words, "--data-dir", "data"]), capsys.readouterr().err

    def follow(command, content, advice, new_command, new_content):
        status, said = run(command, content)
        assert status != 0
        assert advice in said
        status, said = run(new_command, new_content)
        assert (status, "warning" in said) == (0, False), said
        with duckdb.connect("data/store.duckdb") as store:
            return store.execute(STORED).fetchall()

    return follow


@pytest.mark.parametrize("case", FLAGS)
def test_advice_to_give_a_flag(case, follow):
    command, content, advice, advised, expected = FLAGS[case]
    assert follow(command, content, advice, advised, content) == expected


@pytest.mark.parametrize("case", REMEDIES)
def test_advice_to_mend_the_file(case, follow):
    command, content, advice, mended, expected = REMEDIES[case]
    assert follow(command, content, advice, command, mended) == expected
