"""Text as people save it gives the rows of a clean file, and each bad line costs only itself."""

import csv
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.files import ns, read, refusal, write
from tickspill.core.errors import TickspillError

HEADER = "symbol,time,price,size\n"
BODY = (
    "KO,2024-03-14 15:00:00,1062.5,1200\nPEP,2024-03-14 15:00:01,162.25,3\n"
    "KO,2024-03-15 15:00:00,1062.75,25000\n"
)
CLEAN = HEADER + BODY
ROWS = [
    ("KO", ns("2024-03-14T15:00:00"), 1062.5, 1200),
    ("PEP", ns("2024-03-14T15:00:01"), 162.25, 3),
    ("KO", ns("2024-03-15T15:00:00"), 1062.75, 25000),
]
SEMICOLONS = CLEAN.replace(",", ";")
reuses_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def each_line(change, text=CLEAN):
    return "".join(f"{change(line)}\n" for line in text.splitlines())


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in an unused column": each_line(lambda line: f"{line},café").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN[:-1],
    "dos end": CLEAN + "\x1a",
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "titles": "Price and size by time\nSymbol,KO\n# made today\n\n" + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "padded quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "line break in a cell": each_line(lambda line: line + ',"a, ""b""\nc"', BODY).join(
        ["symbol,time,price,size,note\n", ""]
    ),
    "separator after each row": HEADER + each_line(lambda line: f"{line},", BODY),
    "separator after the header": HEADER.replace("\n", ",\n") + BODY,
    "names": "<TICKER>, Date/Time ,Price (USD),QTY\n" + BODY,
    "row numbers of R": HEADER + "".join(f"{i},{r}\n" for i, r in enumerate(BODY.splitlines(), 1)),
    "joined files": "".join(f"\ufeff{HEADER}{line}\n" for line in BODY.splitlines()),
    "decimal comma": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",")
    .replace("1062", "1.062")
    .replace("1200", "1.200"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1062", "1\u202f062"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("1062.5", '"$1,062.50 "'),
    "apostrophes and codes": CLEAN.replace("1062", "CHF 1'062").replace("162.25", "162.25 €"),
    "exponents": CLEAN.replace("25000", "2.5E+04"),
    "wide digits": CLEAN.replace("162.25", "１６２.２５").replace("2024-03-15", "２０２４-03-15"),
}


@pytest.mark.parametrize("chunk_bytes", [41, 1 << 20])
@pytest.mark.parametrize("name", SAVED)
def test_saved_forms(name, chunk_bytes, tmp_path):
    result = read(write(tmp_path / "t.csv", SAVED[name]), chunk_bytes=chunk_bytes)
    assert (result.rows, result.rejected) == (ROWS, [])


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        *((f"KO,1710428400,{price},1", "price") for price in ("0", "-1", "NaN", "inf", "", "1O")),
        *((f"KO,1710428400,1,{size}", "size") for size in ("-1", "inf", "#N/A", "1.5X", "1_0")),
        (",1710428400,1,1", "symbol is missing"),
        ("K\x1bO,1710428400,1,1", "control"),
        ('KO,1710428400,"1,5",1', "decimal point"),
        ("KO,1710428400,1,200.5,1", "5 cells where the file has 4"),
        ("KO,1710428400,1", "3 cells where the file has 4"),
        ('KO,1710428400,"1,1', "quotation mark"),
        ('KO,1710428400,"1"2,1', "quotation mark"),
        ("Total,,,26203", "missing"),
    ],
)
def test_a_bad_row_costs_only_itself(row, reason, tmp_path):
    result = read(write(tmp_path / "t.csv", f"title\n\n{CLEAN}{row}\n{BODY}"))
    assert (result.rows, result.lines) == (ROWS * 2, [4, 5, 6, 8, 9, 10])
    ((line, text),) = result.rejected
    assert line == 7
    assert reason in text


def test_a_long_row_does_not_hide_a_short_one(tmp_path):
    result = read(write(tmp_path / "t.csv", f"{CLEAN}KO,1710428400,1,2,3\nKO,1710428400,1\n"))
    assert [line for line, _ in result.rejected] == [5, 6]


def test_types_are_never_sampled(tmp_path):
    text = (
        HEADER + "KO,1710428400,1,100\n" * 30_000 + "KO,1710428400,1,0.5\nKO,1710428400,1,1e+05\n"
    )
    assert [row[3] for row in read(write(tmp_path / "t.csv", text)).rows[-3:]] == [
        100,
        0.5,
        100_000,
    ]


def test_lines_keep_their_numbers_in_a_block_of_very_many(tmp_path, monkeypatch):
    monkeypatch.setattr("tickspill.ingest.files.sources._MAX_LINES", 4)
    result = read(write(tmp_path / "t.csv", CLEAN + "\n" * 50 + BODY))
    assert (result.rows, result.lines) == (ROWS * 2, [2, 3, 4, 55, 56, 57])


def test_a_symbol_that_looks_like_compressed_data(tmp_path):
    assert read(write(tmp_path / "t.csv", HEADER + "x^,1710428400,1,1\n")).rows[0][0] == "x^"


def test_a_code_page_is_asked_for_and_never_guessed(tmp_path):
    path = write(tmp_path / "t.csv", CLEAN.replace("PEP", "MÜV").encode("cp1252"))
    assert "--encoding" in read(path).rejected[0][1]
    assert read(path, encoding="cp1252").rows[1][0] == "MÜV"


def test_a_mark_that_nothing_settles_is_asked_for(tmp_path):
    path = write(tmp_path / "t.csv", "symbol;time;price;size\nKO;1710428400;1.234;5\n")
    assert "'1.234'" in refusal(path)
    assert "--decimal" in refusal(path)
    assert [read(path, decimal=mark).rows[0][2] for mark in ("point", "comma")] == [1.234, 1234]


def test_a_mark_is_settled_by_a_row_far_below(tmp_path):
    text = "symbol;time;price;size\n" + "KO;1710428400;1.234;5\n" * 9000 + "KO;1710428400;999,5;5\n"
    assert {row[2] for row in read(write(tmp_path / "t.csv", text), chunk_bytes=50_000).rows} == {
        1234,
        999.5,
    }


def test_thousands_points_in_another_column_raise_the_question(tmp_path):
    text = "symbol|time|price|size|sequence\nKO|1710428400|10.5|2.000|1.365.958\n"
    assert "--decimal" in refusal(write(tmp_path / "t.csv", text))


def test_a_second_table_with_other_columns_stops_the_file(tmp_path):
    path = write(tmp_path / "t.csv", CLEAN + "symbol,time,size,price\n" + BODY)
    assert "line 5 starts a table with other columns" in refusal(path)


def test_columns_by_name_and_position(tmp_path):
    names = {"symbol": "wert", "time": "Zeit", "price": "Kurs", "size": "Stück"}
    path = write(tmp_path / "t.csv", "Wert,Zeit,Kurs,Stück\n" + BODY)
    assert "--columns time=COLUMN,price=COLUMN,size=COLUMN" in refusal(path)
    assert read(path, columns=names).rows == ROWS
    assert "'Preis'" in refusal(path, columns=names | {"price": "Preis"})
    assert "no field" in refusal(path, columns={"cost": "Kurs"})
    positions = {name: str(at) for at, name in enumerate(names, 1)}
    assert read(write(path, BODY), columns=positions).rows == ROWS


def test_two_columns_of_one_name_are_not_chosen_between(tmp_path):
    path = write(tmp_path / "t.csv", "symbol,time,price,size,price\nKO,1710428400,1,2,3\n")
    assert "--columns price=3" in refusal(path)
    assert read(path, columns={"price": "5"}).rows[0][2] == 3


def test_an_id_that_is_not_the_trades_is_questioned(tmp_path):
    rows = "".join(f"KO,{1710428400 + i},1,1,77\n" for i in range(20))
    path = write(tmp_path / "t.csv", "symbol,time,price,size,id\n" + rows)
    assert "--columns id=" in refusal(path)
    assert read(path, columns={"id": ""}).frame["trade_id"].null_count() == 20


@reuses_folder
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from(["KO", "BRK.B", "NA", "a,b", 'q"q', "日本"]),
            st.integers(4 * 10**17, 17 * 10**17),
            st.floats(1e-9, 1e9),
            st.floats(0, 1e12),
            st.text('ab ,;"\n', max_size=6),
        ),
        min_size=1,
        max_size=12,
    ),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    chunk_bytes=st.sampled_from([97, 256, 1 << 20]),
)
def test_what_a_csv_writer_writes_is_read_exactly(
    rows, separator, quoting, encoding, chunk_bytes, tmp_path
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([("symbol", "time", "price", "size", "note"), *rows])
    path = write(tmp_path / "t.csv", text.getvalue().encode(encoding))
    result = read(path, chunk_bytes=chunk_bytes, decimal="point")
    assert (result.rows, result.rejected) == ([row[:4] for row in rows], [])


JUNK = st.binary(max_size=40) | st.text('0123456789,.:-"eE TZ+\x00\n', max_size=40).map(str.encode)


@reuses_folder
@given(junk=st.lists(JUNK, min_size=1, max_size=4), field=st.integers(0, 4))
def test_no_bytes_cost_a_good_neighbour(junk, field, tmp_path):
    cells = [b"X", b"2024-03-14T15:00:00Z", b"1", b"1"]
    lines = [b",".join([*cells[:field], j, *cells[field + 1 :]]) if field < 4 else j for j in junk]
    content = (HEADER + BODY * 10).encode() + b"".join(
        line + b"\n" + BODY.encode() for line in lines
    )
    options = {"date_order": "dmy", "decimal": "point"}
    rows = read(write(tmp_path / "t.csv", content), **options).rows
    assert [row for row in rows if row in ROWS] == ROWS * (10 + len(junk))


@reuses_folder
@given(
    start=st.sampled_from(
        [
            b"",
            HEADER.encode(),
            b'{"',
            b"[",
            b"\x1f\x8b",
            b"PK\x03\x04",
            b"PAR1",
            b"\xff\xfe",
            b"1,2,",
        ]
    ),
    junk=JUNK,
)
def test_no_bytes_crash_the_reader(start, junk, tmp_path):
    try:
        result = read(write(tmp_path / "t.csv", start + junk))
    except TickspillError as error:
        assert str(error).startswith(str(tmp_path))
    else:
        assert all(price > 0 and size >= 0 for _, _, price, size in result.rows)
