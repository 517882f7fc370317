import bz2
import gzip
import io
import lzma
import os
import zipfile

import polars as pl
import pytest
import zstandard

from tests.support.files import read, refusal, write
from tickspill.core.errors import TickspillError
from tickspill.ingest.files import ReadOptions, read_trades, trade_files

HEADER = "symbol,time,price,size\n"
CONTENT = (HEADER + "".join(f"KO,{1710428400 + i * i},1.5,{i}\n" for i in range(9000))).encode()


def zipped(*contents, names=("a.csv", "b.csv")):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        for name, content in zip(names, contents, strict=False):
            file.writestr(name, content)
    return archive.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
    "zip": zipped,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_compression_is_told_by_content(kind, tmp_path):
    pack = PACKERS[kind]
    packed = pack(CONTENT) if kind == "zip" else pack(CONTENT[:999]) + pack(CONTENT[999:])
    result = read(write(tmp_path / "t.dat", packed), chunk_bytes=100_000)
    assert [row[3] for row in result.rows] == list(range(9000))


@pytest.mark.parametrize("damage", ["cut", "changed"])
@pytest.mark.parametrize("kind", PACKERS)
def test_no_row_comes_from_a_damaged_archive(kind, damage, tmp_path):
    packed = bytearray(PACKERS[kind](CONTENT))
    if damage == "cut":
        del packed[-30:]
    else:
        packed[-200] ^= 1
    chunks = read_trades([write(tmp_path / "t", bytes(packed))], ReadOptions(chunk_bytes=1000))
    with pytest.raises(TickspillError, match="damaged or cut short"):
        next(chunks)


def test_a_damaged_parquet_file(tmp_path):
    path = tmp_path / "t[1].parquet"
    pl.read_csv(CONTENT).write_parquet(path)
    assert read(path, chunk_bytes=100_000).lines == list(range(1, 9001))
    assert "damaged or cut short" in refusal(write(path, path.read_bytes()[:-20]))


def test_folders_and_archives_are_read_in_order_without_their_companions(tmp_path):
    def row(size):
        return f"{HEADER}KO,1710428400,1,{size}\n"

    write(tmp_path / "a/1.csv", row(1))
    write(tmp_path / "a/2.zip", zipped(row(3), row(2), "x", names=("y.csv", "x.csv", "__MACOSX/x")))
    write(tmp_path / "b.csv.gz", gzip.compress(row(4).encode()))
    write(tmp_path / "no_trades.csv.gz", gzip.compress(b""))
    for name in ("README.md", "a/2.zip.CHECKSUM", ".hidden", "data/store.duckdb", "data/r.csv"):
        write(tmp_path / name, "x")
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert [row[3] for row in read(tmp_path).rows] == [1, 2, 3, 4]
    passed = trade_files([tmp_path], ReadOptions()).passed_over
    assert {path.name for path in passed} == {"README.md", "2.zip.CHECKSUM"}


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (b"", "empty"),
        (zipped("x", names=["[Content_Types].xml"]), "save the sheet as CSV"),
        (zipped(), "no data files"),
        (gzip.compress(b"\0" * 257 + b"ustar"), "tar archive"),
        (zstandard.compress(b"DBN\x02"), "Databento"),
        (b"\x7fELF\0\0\0\0" * 50, "binary"),
    ],
    ids=range(6),
)
def test_other_kinds_of_file_are_named(content, advice, tmp_path):
    assert advice in refusal(write(tmp_path / "t", content))


def test_paths_that_are_no_files(tmp_path):
    assert "holds no data files" in refusal(tmp_path)
    assert "no such file" in refusal(tmp_path / "absent")
    os.mkfifo(tmp_path / "pipe")
    assert "pipe or a device" in refusal(tmp_path / "pipe")


def test_symbol_names_one_security_and_never_merges_several(tmp_path):
    ko = write(tmp_path / "ko.csv", HEADER + "KO,1710428400,1,1\n")
    pep = write(tmp_path / "pep.csv", HEADER + "PEP,1710428400,1,2\n")
    assert read(ko, symbol="COKE").rows[0][0] == "COKE"
    picked = read(ko, pep, symbol="PEP")
    assert ([row[::3] for row in picked.rows], picked.skipped) == ([("PEP", 2)], 1)
    assert "2 symbols (KO, PEP)" in refusal(ko, pep, symbol="COKE")
    assert "give --symbol" in refusal(write(ko, "time,price,size\n1710428400,1,1\n"))
