"""Reading events from the store: what is kept between fits must never change an answer."""

import shutil
import time

import numpy as np
import polars as pl
import pytest

from tests.support.durations import (
    add_trades,
    at,
    duration_target,
    market,
    messy_market,
    prepare_anew,
    trade_frame,
)
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import DAY, HOUR, MINUTE, SECOND
from tickspill.service.models import event_source as source_module
from tickspill.service.models.durations.job import DurationSource
from tickspill.service.models.event_cache import EventCache
from tickspill.storage.change_log import compact_spans, current_revision
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.retention import archive_days
from tickspill.storage.symbols import remember_symbols
from tickspill.storage.trades import reading
from tickspill.storage.trades.writing import store_trades


@pytest.fixture
def source(store):
    return DurationSource(store)


@pytest.fixture
def rows_read(monkeypatch):
    """The number of trades in each stretch that the source is given."""
    counts = []

    def counting(*args):
        for stretch in reading.scan_trades(*args):
            counts.append(len(stretch.trades.times))
            yield stretch

    monkeypatch.setattr(source_module, "scan_trades", counting)
    return counts


def prepare(source, symbol="A", **options):
    return source.prepare([duration_target(symbol, **options)], 0)[0]


def contents(job):
    if isinstance(job, FitRefusedError):
        return str(job)
    return job.data_hash, job.window.records.tobytes(), job.window.statistics, job.window.warnings


def messy_frame(count, symbol="A", seed=0):
    times, prices, flags = messy_market(count, seed=seed)
    return trade_frame(times, prices, symbol, flags)


def cancel(store, trades):
    amendments = trades.with_columns(
        withdraws="trade_id", price=pl.lit(None, pl.Float64), keeps_time=False
    )
    with store.transaction() as cursor:
        assert store_trades(store, cursor, trades.clear(), None, amendments).cancels


@pytest.mark.parametrize(
    ("calendar", "options"),
    [
        ("24/7", {"window": 300}),
        ("XNYS", {"window": 0, "events": "trades"}),
        ("XNYS", {"window": 200, "merge_within": "2s", "threshold": 1.5}),
        ("24/7", {"window": 1000, "cleaning": "none", "max_gap": "20s"}),
    ],
)
def test_updates_give_what_a_fresh_read_gives(store, source, calendar, options):
    random = np.random.default_rng(0)
    trades = pl.concat([messy_frame(9_000, "A"), messy_frame(5_000, "B", 1)]).sort("time")
    # A few trades arrive a batch or several late, and batches end in the middle of ties.
    batches = np.arange(trades.height) // 2001
    late = random.random(trades.height) < 0.001
    batches[late] += random.integers(1, 4, late.sum())
    targets = [duration_target(symbol, **options) for symbol in "AB"]
    data_hashes = set()
    for batch in range(batches.max() + 1):
        add_trades(store, trades.filter(batches == batch), calendar)
        if batch % 3 == 2:
            cancel(
                store, trades.filter((batches == batch - 1) & (trades["flags"].to_numpy() == 0))[:3]
            )
        if batch % 5 == 4:
            with store.transaction() as cursor:
                compact_spans(cursor, 0, current_revision(cursor))
        due = targets[: 1 + batch % 2]
        for target, job in zip(due, source.prepare(due, 0), strict=True):
            assert contents(job) == contents(prepare_anew(store, target.name, **options))
            data_hashes.add(getattr(job, "data_hash", None))
    assert len(data_hashes) > 6


def test_the_window_is_the_end_of_the_whole_history(store):
    add_trades(store, messy_frame(20_000))
    whole, window = (prepare_anew(store, "A", window=size).window.series() for size in (0, 500))
    for name in ("starts", "squared_returns", "durations"):
        assert np.array_equal(getattr(window, name), getattr(whole, name)[-500:])


def test_order_batches_and_scan_size_change_nothing(tmp_path, store, monkeypatch):
    trades = messy_frame(6000)
    add_trades(store, trades, "XNYS")
    expected = prepare_anew(store, "A")
    monkeypatch.setattr(reading, "ROWS_PER_SCAN", 200)
    with Store(tmp_path / "shuffled") as other:
        for batch in trades.sample(fraction=1, shuffle=True, seed=0).iter_slices(1234):
            add_trades(other, batch, "XNYS")
        shuffled = prepare_anew(other, "A")
    assert contents(shuffled) == contents(expected)
    assert shuffled.run(None).summary == expected.run(None).summary


def test_a_tie_split_over_two_commits_is_one_event(store, source):
    times, prices = market(300)
    last = times[-1] + SECOND
    tie = prices[-1] * np.array([1.0003, 1.0001, 1.0002])
    trades = trade_frame([*times, last, last, last], [*prices, *tie])
    add_trades(store, trades[:-2])
    prepare(source)
    add_trades(store, trades[-2:])
    series = prepare(source).window.series()
    assert len(series.durations) == 301
    assert series.squared_returns[-1] == pytest.approx((1e4 * np.log(1.0002)) ** 2)


def test_a_cancel_undoes_a_late_trade(store, source):
    times, prices = market(3000)
    trades = trade_frame([*times, times[1000] + 1], [*prices, prices[1000] + 0.01])
    add_trades(store, trades[:-1])
    before = prepare(source)
    add_trades(store, trades[-1:])
    assert prepare(source).data_hash != before.data_hash
    cancel(store, trades[-1:])
    after = prepare(source)
    assert after.data_hash == before.data_hash
    assert after.window.statistics["dropped_invalid"] == 1


def test_cancels_that_empty_the_cache_reach_further_back(store, source):
    trades = trade_frame(*market(6000))
    add_trades(store, trades)
    prepare(source, window=200)
    cancel(store, trades[3000:])
    job = prepare(source, window=200)
    assert len(job.window.records) == 200
    assert contents(job) == contents(prepare_anew(store, "A", window=200))


def test_reading_and_the_cache_do_not_grow_with_the_history(store, source, scratch, rows_read):
    trades = trade_frame(*market(90_000))
    add_trades(store, trades[:60_000])
    prepare(source, window=1000)
    assert 1000 < sum(rows_read) < 8000
    for batch in trades[60_000:].iter_slices(3000):
        rows_read.clear()
        add_trades(store, batch)
        prepare(source, window=1000)
        assert 0 < sum(rows_read) - batch.height < 400
        assert sum(file.stat().st_size for file in scratch.iterdir()) < 100_000
    rows_read.clear()
    add_trades(store, trade_frame([at("2024-03-01")], [100]))
    prepare(source, window=1000)
    assert rows_read == []


def test_a_constant_price_is_refused_alone_and_not_read_again(store, source, rows_read):
    flat = trade_frame(at("2024-03-04") + np.arange(20_000) * SECOND, [1.0] * 20_000, "USDC")
    add_trades(
        store,
        pl.concat(
            [flat[:-60], trade_frame(*market(300), "AAPL"), trade_frame(*market(30), "THIN")]
        ),
    )
    targets = [duration_target(symbol) for symbol in ("USDC", "APPL", "THIN", "AAPL")]
    constant, unknown, thin, good = source.prepare(targets, 0)
    assert str(constant).startswith("USDC: constant price")
    assert "did you mean AAPL" in str(unknown)
    assert str(thin).startswith("THIN: too few events: 31 trades give 30")
    assert good.run(None).report.converged
    rows_read.clear()
    add_trades(store, flat[-60:])
    assert "constant price" in str(source.prepare(targets, 0)[0])
    assert 60 <= sum(rows_read) < 600


def test_a_change_of_calendar_or_options_starts_afresh(store, source, scratch):
    add_trades(store, trade_frame(*market(500, "2024-03-04T02:00")))
    assert len(prepare(source).window.records) == 500
    assert len(prepare(source, window=100).window.records) == 100
    with store.transaction() as cursor:
        remember_symbols(cursor, ["A"], "XNYS")
    assert "501 outside market hours" in str(prepare(source, window=100))
    assert len(list(scratch.iterdir())) == 2


def test_archived_days_are_read_and_a_lost_one_stops_no_other(store, source):
    add_trades(
        store, pl.concat([messy_frame(30_000), trade_frame(*market(200, "2024-03-09"), "B")])
    )
    expected = contents(prepare_anew(store, "A"))
    assert len(list(archive_days(store, at("2024-03-04") + 2 * DAY))) == 2
    assert contents(prepare_anew(store, "A")) == expected
    shutil.rmtree(store.data_dir / "archive")
    lost, good = source.prepare([duration_target(symbol) for symbol in "AB"], 0)
    assert "cannot read the archived trades" in str(lost)
    assert len(good.window.records) == 200


def test_a_lost_cache_is_reported_and_then_rebuilt(store, source, scratch):
    add_trades(store, trade_frame(*market(300)))
    expected = contents(prepare(source))
    for file in scratch.iterdir():
        file.write_bytes(b"")
    error = prepare(source)
    assert isinstance(error, StoreUnavailableError) and f"cannot use {scratch}" in str(error)
    assert contents(prepare(source)) == expected
    shutil.rmtree(scratch)
    assert isinstance(prepare(source), StoreUnavailableError)
    assert contents(prepare(source)) == expected


def test_an_error_in_one_symbol_leaves_the_other_caches_and_no_orphan(
    store, source, scratch, rows_read, monkeypatch
):
    frames = [trade_frame(*market(5000), symbol) for symbol in "ABC"]
    targets = [duration_target(symbol) for symbol in "ABC"]
    add_trades(store, pl.concat(frame[:-50] for frame in frames))
    source.prepare(targets, 0)
    assert len(list(scratch.iterdir())) == 6

    def fail_for_b(cache, *args, extend=EventCache.extend):
        extend(cache, *args)
        if cache.symbol == "B":
            raise ZeroDivisionError

    add_trades(store, pl.concat(frame[-50:] for frame in frames))
    rows_read.clear()
    with monkeypatch.context() as patched:
        patched.setattr(EventCache, "extend", fail_for_b)
        a, b, c = source.prepare(targets, 0)
    assert isinstance(b, ZeroDivisionError)
    assert 0 < max(rows_read) < 1000  # nobody's history was read again
    assert len(list(scratch.iterdir())) == 4
    assert list(scratch.parent.iterdir()) == [scratch]
    for job, symbol in zip((a, c, *source.prepare(targets[1:2], 0)), "ACB", strict=True):
        assert contents(job) == contents(prepare_anew(store, symbol))
    source.retain(targets[:1])
    assert len(list(scratch.iterdir())) == 2
    source.close()
    assert list(scratch.parent.iterdir()) == []


@pytest.mark.parametrize("ahead", [1, 3000])
def test_trades_stamped_ahead_of_the_clock_wait_for_it(store, source, monkeypatch, ahead):
    times, prices = market(1000 + ahead)
    now, target = int(times[1000]), duration_target("A", window=300)
    times[1001:] += 3 * HOUR
    trades = trade_frame(times, prices)
    monkeypatch.setattr(time, "time_ns", lambda: now)
    add_trades(store, trades[:1001])
    before = prepare(source, window=300)
    add_trades(store, trades[1001:])
    for job in (prepare(source, window=300), prepare_anew(store, "A", window=300)):
        assert contents(job)[:3] == contents(before)[:3]
        assert "left out until this machine's clock reaches them" in job.window.warnings[-1]
    assert source.next_change(target, now) == times[1001] // MINUTE * MINUTE

    now = int(times[-1])
    assert contents(prepare(source, window=300)) == contents(prepare_anew(store, "A", window=300))
    assert source.next_change(target, now) is None
