"""Each refusal that gives advice, that advice followed, and what is then in the store."""

import gzip
import io
import os
import shlex
import tarfile
import warnings
import zipfile
from datetime import datetime

import duckdb
import polars as pl
import pytest

from tickspill.ingest.files.sources import MAX_LINE_BYTES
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
    # One case repeats a member's name on purpose, which zipfile warns of.
    with zipfile.ZipFile(buffer, "w") as archive, warnings.catch_warnings(action="ignore"):
        for name, content in members:
            archive.writestr(name, content)
    return buffer.getvalue()


def marked_as_encrypted(archive):
    flags = archive.index(b"PK\x01\x02") + 8
    return archive[:flags] + b"\x01" + archive[flags + 1 :]


def tarred(content):
    buffer, member = io.BytesIO(), tarfile.TarInfo("KO.csv")
    member.size = len(content)
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(member, io.BytesIO(content.encode()))
    return buffer.getvalue()


def saved(write):
    buffer = io.BytesIO()
    write(pl.read_csv(TRADE.encode()), buffer)
    return buffer.getvalue()


PARQUET = saved(pl.DataFrame.write_parquet)
JSON_ROW = '{"time": "2024-02-01 15:00", "price": 60.5, "size": 7}'
DATABENTO = "ts_event,rtype,publisher_id,instrument_id,{},symbol\n2024-02-01T15:00:00Z,{},KO"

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
    "Databento's bars as trades": (
        "trades t.csv",
        DATABENTO.format("open,high,low,close,volume", "33,2,1,60,61,60,60.5,7"),
        "load bars with `import bars`",
        "bars t.csv --bar 1m",
        ONE,
    ),
    "several rows for each day": (
        "bars KO.csv",
        rows("date,a,close,volume", "2024-02-01,15:0{0},6{0},7", range(6)),
        "--columns time=COLUMN",
        "bars KO.csv --columns time=a",
        [row for minute in range(6) for row in minutes(minute, price=60 + minute)],
    ),
}
# A mistyped flag, words of the advice, and the flag as advised.
MISTYPED = {
    "--format csv": ("choose from", "--format table"),
    "--columns amount=size": ("choose from", "--columns size=size"),
    "--columns size": ("FIELD=COLUMN", "--columns size=size"),
    "--timezone Greenwich/Mean": ("such as America/New_York or UTC", "--timezone UTC"),
    "--encoding western": ("such as cp1252", "--encoding cp1252"),
    "--where size": ("COLUMN=VALUE", "--where size=7"),
}
FLAGS |= {
    flag: (f"trades KO.csv {flag}", TRADE, advice, f"trades KO.csv {advised}", ONE)
    for flag, (advice, advised) in MISTYPED.items()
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
        JSON_ROW,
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
    "Databento's binary encoding": (
        "trades t.csv",
        b"DBN\x02",
        "convert it to CSV",
        DATABENTO.format("action,price,size", "0,2,1,T,60.5,7"),
        ONE,
    ),
    "an old workbook": ("trades KO.csv", b"\xd0\xcf\x11\xe0", "as CSV", TRADE, ONE),
    "an Arrow file": ("trades KO.csv", saved(pl.DataFrame.write_ipc), "as Parquet", PARQUET, ONE),
    "zipped Parquet": ("trades KO.csv", zipped(("KO.parquet", PARQUET)), "unpack", PARQUET, ONE),
}
TO_UNPACK = {
    "an encrypted archive": marked_as_encrypted(zipped(("KO.csv", TRADE))),
    "two members of one name": zipped(("KO.csv", TRADE), ("KO.csv", TRADE)),
    "tar": tarred(TRADE),
    "7z": b"7z\xbc\xaf\x27\x1c",
    "RAR": b"Rar!\x1a\x07",
    "LZ4": b"\x04\x22\x4d\x18",
}
REMEDIES |= {
    kind: ("trades KO.csv", archive, "unpack it first", TRADE, ONE)
    for kind, archive in TO_UNPACK.items()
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
        if "undo this import" in said:
            assert main(["imports", "undo", "1", "--yes", "--data-dir", "data"]) == 0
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


def test_advice_to_sort_running_totals(follow):
    # Only a file of several blocks is refused, since one block is sorted in memory.
    later = f"2024-02-01 15:01,60.5,9,{'x' * 1000}\n" * 20_000
    header, first = "time,price,size,note\n", "2024-02-01 15:00,60.5,2,x\n"
    command = "trades KO.csv --sizes cumulative"
    stored = follow(command, header + later + first, "sort the", command, header + first + later)
    assert stored == [(*ONE[0][:3], 0), *minutes(1)]


@pytest.mark.parametrize(
    ("start", "filler", "advice", "mended"),
    [
        ("time,price,size\n", "7,", "one row a line", TRADE),
        (f"[{JSON_ROW},", "\n", "one object a line", JSON_ROW),
    ],
    ids=["a line", "a JSON array"],
)
def test_advice_for_what_is_too_long(start, filler, advice, mended, follow):
    content = start + filler.rjust(1024) * (MAX_LINE_BYTES // 1000)
    assert follow("trades KO.csv", content, advice, "trades KO.csv", mended) == ONE


def test_advice_for_a_pipe(follow):
    os.mkfifo("pipe")
    refused = "trades KO.csv pipe"
    assert follow(refused, TRADE, "save its content to a file", "trades KO.csv", TRADE) == ONE
