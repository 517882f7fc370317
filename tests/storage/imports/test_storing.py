import pytest

from tests.support.files import load, query, write
from tickspill.ingest.files import bar_files
from tickspill.storage.db.store import Store


@pytest.mark.parametrize(
    ("table", "clocks"), [("daily_bars", ["02", "03"]), ("intraday_bars", ["02 10:00", "02 10:01"])]
)
def test_prices_alone_gain_a_volume_and_never_erase_one(table, clocks, tmp_path):
    def imported(header, cells):
        rows = "".join(f"2024-01-{clock},{cells}\n" for clock in clocks)
        counts = load(store, write(tmp_path / "KO.csv", f"{header}\n{rows}"), select=bar_files)
        return counts, query(store, f"SELECT DISTINCT close, volume FROM {table}")

    with Store(tmp_path / "data") as store:
        assert imported("date,close", "5") == ({"stored": 2}, [(5, None)])
        assert imported("date,close", "5") == ({"duplicates": 2}, [(5, None)])
        assert imported("date,close,volume", "5,9") == ({"amended": 2}, [(5, 9)])
        assert imported("date,close", "6") == ({"amended": 2}, [(6, 9)])
