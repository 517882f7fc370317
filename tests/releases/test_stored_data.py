"""What a release stored opens whole."""

import csv
import json
from datetime import date

import duckdb
import pytest

from tests.releases import market, release
from tests.support.service import Daemon
from tickspill.core.bars.grid import midnight
from tickspill.core.trades import DAY
from tickspill.storage.db.store import Store
from tickspill.storage.retention import archive_days


def differences(released, opened):
    """For each released table, the rows lost and gained, judged on its released columns."""
    found = {}
    with duckdb.connect() as connection:
        for alias, path in (("released", released), ("opened", opened)):
            quoted = str(path).replace("'", "''")
            connection.execute(f"ATTACH '{quoted}' AS {alias} (READ_ONLY)")
        tables = connection.execute(
            "SELECT table_name, list(column_name) FROM duckdb_columns() "
            "WHERE database_name = 'released' AND table_name != 'schema_version' GROUP BY ALL"
        ).fetchall()
        assert tables
        for table, columns in tables:
            names = ", ".join(f'"{column}"' for column in columns)
            old, new = (f"SELECT {names} FROM {alias}.{table}" for alias in ("released", "opened"))
            lost, gained = (
                len(connection.execute(f"{one} EXCEPT ALL {other}").fetchall())
                for one, other in ((old, new), (new, old))
            )
            # A later version may note more facts about the store.
            if lost or (gained and table != "properties"):
                found[table] = f"{lost} lost, {gained} gained"
    return found


@pytest.fixture(params=["data", "backup"])
def source(request):
    return request.param


@pytest.fixture
def opened(name, source, tmp_path):
    """Commands on the release's data directory, or on one restored from its backup."""
    unpacked = release.unpack(name, tmp_path / "unpacked")
    commands = Daemon(tmp_path, data_dir=unpacked / "data" if source == "data" else None)
    if source == "backup":
        commands.output("restore", str(unpacked / "backup"))
    commands.output("status")
    return commands


def test_the_release_stored_some_of_everything(name, released):
    with duckdb.connect(released / "data/store.duckdb", read_only=True) as store:
        for rows in (
            "trades WHERE trade_id IS NULL",
            "trades WHERE trade_id IS NOT NULL",
            "trades WHERE flags & 8 > 0",
            "early_cancels",
            "dead_letters",
            "kafka_offsets",
            "archived_days",
            "daily_bars",
            "minute_bars",
            "spillover_history",
        ):
            assert store.execute(f"FROM {rows}").fetchone(), rows
        warm = store.execute("SELECT model, target FROM warm_states").fetchall()
        fitted = store.execute("SELECT model, target FROM fits WHERE status = 'ok'").fetchall()
    assert set(warm) >= release.targets(release.FIRST)
    assert set(fitted) == release.targets(name)


@release.after_the_first
def test_a_later_release_stored_some_of_all_that_the_second_schema_added(released):
    with duckdb.connect(released / "data/store.duckdb", read_only=True) as store:
        for rows in (
            "trades WHERE side IS NOT NULL",
            "intraday_bars",
            "instrument_mappings",
            "dead_letters WHERE timestamp_ms IS NOT NULL",
            "archived_days WHERE checksum IS NOT NULL AND len(import_ids) > 0",
            "imports WHERE undone_at IS NOT NULL",
            "import_cancels",
            "import_calendars",
            "replaced_daily_bars",
            "replaced_intraday_bars",
            "symbol_corrections",
            "latest_forecast_record WHERE realised IS NOT NULL",
            "latest_lag_correlations",
            "latest_band_connectedness",
            "latest_rolling_connectedness",
        ):
            assert store.execute(f"FROM {rows}").fetchone(), rows


@release.after_the_first
@pytest.mark.parametrize("source", ["data"])
def test_the_releases_imports_can_be_undone(opened):
    opened.configure("[durations]\nenabled = false")
    with opened:  # a daemon on its own takes the store out of its cluster, which refuses an undo
        opened.wait_for(lambda: opened.get("/readyz")[0] == 200, "/readyz")
    amended = "SELECT DISTINCT import_id FROM import_chunks WHERE amended > 0 ORDER BY ALL DESC"
    for (import_id,) in opened.stored(amended):
        opened.output("imports", "undo", import_id, "--yes")
    assert opened.stored("SELECT DISTINCT close FROM intraday_bars") == [["10.0"]]
    assert opened.stored("SELECT close FROM daily_bars WHERE symbol = 'QQQ'") == [["10.0"]]
    assert opened.stored("SELECT flags FROM all_trades WHERE symbol = 'RRR'") == [["0"]]


def test_every_row_is_kept_and_exported_as_it_was(released, source, opened):
    store = "store.duckdb"
    assert differences(released / source / store, opened.data_dir / store) == {}
    published = "estimates.duckdb"
    assert differences(released / "data" / published, opened.data_dir / published) == {}
    for file in (released / "exports").iterdir():
        before = list(csv.reader(file.read_text().splitlines()))
        now = csv.reader(release.export(opened, file.name).splitlines())
        assert len(before) > 1
        assert [row[: len(before[0])] for row in now] == before, file.name


def test_the_next_fit_of_each_model_is_warm(opened):
    for arguments in (
        ("durations", "AAA", "--baselines", "exponential"),
        ("mdh", *market.TRADED, "--bar", "5m"),
        ("mdh", *market.IMPORTED),
    ):
        fit = json.loads(opened.output("fit", *arguments, "--json"))
        assert fit["converged"]
        assert fit["warm_start"], arguments


@pytest.mark.parametrize("name", [release.FIRST], indirect=True)
def test_old_trades_have_no_side_and_share_an_archived_day_with_new_ones(opened, tmp_path):
    def ask(sql):
        return opened.output("query", "--store", sql).splitlines()[1]

    before = release.export(opened, "AAA-trades.csv").splitlines()
    assert before[0] == "symbol,time,price,size,venue,id,conditions,flags,side"
    assert all(line.endswith(",") for line in before[1:])
    total, recent = ask("SELECT count(*) FROM all_trades"), ask("SELECT count(*) FROM trades")
    assert int(total) > int(recent)
    assert ask("SELECT count(side) FROM all_trades") == "0"
    day = ask("SELECT min(day) FROM archived_days WHERE symbol = 'AAA'")
    new = f"AAA,{day}T15:00:00.000000001Z,100.0,7.0,,new,,0,sell"
    (tmp_path / "new.csv").write_text(f"{before[0]}\n{new}\n")
    opened.output("import", "trades", str(tmp_path / "new.csv"))
    assert sorted(release.export(opened, "AAA-trades.csv").splitlines()) == sorted([*before, new])
    # Now the archive holds files with the column and files without it.
    with Store(opened.data_dir) as store:
        assert list(archive_days(store, midnight(date.fromisoformat(day)) + DAY))
    assert ask("SELECT count(*) - 1, sum(side) FROM all_trades") == f"{total},-1"
    opened.output("check")


@pytest.mark.parametrize("name", [release.FIRST], indirect=True)
def test_price_impact_says_that_old_trades_have_no_side(opened, capsys):
    opened.output("fit", "impact", "AAA", check=False)
    assert "AAA: missing sides" in capsys.readouterr().err
