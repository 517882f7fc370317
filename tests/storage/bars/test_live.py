"""The panel that is kept up to date, against one that is read afresh."""

import os
from collections import Counter
from contextlib import contextmanager, suppress
from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.support.bars import (
    LATER,
    add,
    at,
    bars_of,
    between,
    cancel,
    job_for,
    market,
    store_intraday_bars,
    summed_up,
    trades_at,
)
from tests.support.corrections import import_bars
from tickspill.core.bars.series import Window
from tickspill.core.errors import FitRefusedError, TickspillError
from tickspill.core.trades import DAILY_BAR_SCHEMA, DAY, HOUR, MINUTE, TradeFlag
from tickspill.storage.bars import live
from tickspill.storage.bars.live import LiveBars
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.corrections.delete import DeleteTrades
from tickspill.storage.corrections.plan import carry_out
from tickspill.storage.corrections.rename import RenameSymbol
from tickspill.storage.corrections.undo import UndoImport
from tickspill.storage.db.store import Store

MORE_SEEDS = int(os.environ.get("TICKSPILL_TEST_SEEDS", "1"))
WEEK = "2024-03-04", "2024-03-08"
TIME = pl.col("time").to_physical()


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


@contextmanager
def afresh(store):
    kept = store._caches.pop(LiveBars)
    yield
    store._caches[LiveBars] = kept


class World:
    """Three symbols' trades arrive in order, but for some that are late, cancelled or lost."""

    def __init__(self, store, calendar, seed):
        self.store, self.calendar, self.draw = store, calendar, np.random.default_rng(seed)
        frames = [market(name, *WEEK, calendar, n, every=60) for n, name in enumerate("ABC")]
        frames[2] = frames[2].sample(fraction=0.4, seed=seed)
        closes = np.arange(at(WEEK[0]), at(WEEK[1]), DAY) + 21 * HOUR + MINUTE
        frames.append(trades_at("A", closes, 100.1, 500, int(TradeFlag.CLOSING)))
        self.all = (
            pl.concat(frames).sort("time").with_columns(trade_id=pl.int_range(pl.len()).cast(str))
        )
        self.names = {name: name for name in "ABC"}
        self.now, self.held_back, self.imports = at(WEEK[0]), [], []
        self.advance(DAY + 16 * HOUR)

    def named(self, trades):
        return trades.with_columns(pl.col("symbol").replace(self.names))

    def past(self):
        """A stretch of one symbol's trades."""
        trades = self.all.filter(self.now > TIME, symbol=self.draw.choice([*"ABC"]))
        return trades.slice(self.draw.integers(trades.height - 5), self.draw.choice([5, 50, 300]))

    def advance(self, step=None):
        step = step or int(self.draw.choice([1, 1, 7, 50, 900])) * MINUTE
        due = self.all.filter(TIME.is_between(self.now, self.now + step, "left"))
        silent = (pl.col("symbol") == self.draw.choice([*"ABC"])) & (self.now + step - HOUR < TIME)
        self.held_back.append(due.filter(silent))
        self.now += step
        add(self.store, self.named(due.remove(silent)), calendar=self.calendar)

    def late(self):
        self.advance(2 * HOUR)
        self.check()
        trades = self.held_back.pop(self.draw.integers(len(self.held_back)))
        add(self.store, self.named(trades), calendar=self.calendar)

    def cancel(self):
        cancel(self.store, self.named(self.past()), self.calendar)

    def import_bars(self):
        size = str(self.draw.choice(["1m", "5m", "1d"]))
        bars = summed_up(self.named(self.past()), size).with_columns(pl.col("volume") * 2)
        if size == "1d":
            bars = bars.rename({"time": "date"}).drop("open").cast(DAILY_BAR_SCHEMA)
        self.imports.append(import_bars(self.store, bars, size, self.calendar))

    def undo(self):
        self.import_bars()
        self.check()
        carry_out(self.store, UndoImport(self.imports.pop()))

    def rename(self):
        name = self.draw.choice([*"ABC"])
        old, self.names[name] = self.names[name], self.names[name] + "x"
        carry_out(self.store, RenameSymbol(old, self.names[name]))
        if self.draw.random() < 0.5:  # back to a name that the panel has known
            carry_out(self.store, RenameSymbol(self.names[name], old))
            self.names[name] = old

    def delete(self):
        trades = self.named(self.past())
        first, last = trades["time"].to_physical()[[0, -1]] // MINUTE * MINUTE
        with suppress(TickspillError):  # they may be gone already
            carry_out(self.store, DeleteTrades(trades["symbol"][0], (first, last + MINUTE)))

    def arrays(self, requests):
        for bar, symbols, window in requests:
            group = GroupBars(self.store, symbols, bar, self.now)
            panel = group.recent(window, detail=True)
            yield from (panel.times, panel.returns, panel.volumes, panel.closes)
            yield from (panel.columns.partial, panel.realised_variances, panel.late_volumes)

    def check(self):
        """Windows and groups vary, so that the panel holds some of each symbol and not all."""
        refresh_bars(self.store)
        names = list(self.names.values())
        requests = [
            (bar, names[self.draw.choice([0, 0, 1]) :], Window(int(self.draw.choice(windows))))
            for bar, windows in (("1m", [0, 30, 0]), ("15m", [0, 5, 0]), ("1d", [0]))
        ]
        kept = list(self.arrays(requests))
        with afresh(self.store):
            for ours, fresh in zip(kept, self.arrays(requests), strict=True):
                np.testing.assert_array_equal(ours, fresh)
        return np.isfinite(kept[1]).any(), kept[4].any()


@pytest.mark.parametrize("seed", range(MORE_SEEDS))
@pytest.mark.parametrize(("calendar", "most_bytes"), [("XNYS", 2**30), ("24/7", 300_000)])
def test_the_live_panel_equals_a_fresh_one(store, monkeypatch, calendar, most_bytes, seed):
    monkeypatch.setattr(live, "MOST_BYTES", most_bytes)
    world, seen = World(store, calendar, seed), Counter()
    actions = ["late", "cancel", "import_bars", "undo", "rename", "delete", *["advance"] * 4]
    world.check()
    for action in world.draw.permutation(actions):
        getattr(world, action)()
        has_returns, has_outage = world.check()
        seen.update(returns=int(has_returns), outages=int(has_outage))
    assert seen["returns"] == len(actions) and seen["outages"] > 0
    assert 0 < store.cache(LiveBars).size <= most_bytes


def test_a_new_bar_costs_a_read_of_the_last_few_minutes(store, monkeypatch):
    trades = pl.concat(market(name, *WEEK, seed=n) for n, name in enumerate("AB"))
    spans, read = [], live.between
    monkeypatch.setattr(
        live, "between", lambda *args: spans.append(args[2] - args[1]) or read(*args)
    )
    for start, end in (("2024", "2024-03-08T17:00"), ("2024-03-08T17:00", "2024-03-08T17:01")):
        spans.clear()
        add(store, between(trades, start, end))
        refresh_bars(store)
        panel = GroupBars(store, "AB", "1m", at(end)).recent(Window(1000))
        assert (panel.end, panel.returns.shape) == (at(end), (1000, 2))
    assert 0 < max(spans) < 30 * MINUTE  # with the margins for closing auctions


@pytest.mark.parametrize("imported", [False, True])
def test_the_details_of_a_bar_match_their_definition(store, imported):
    trades = market("A", "2024-03-04", "2024-03-05")
    minutes = summed_up(trades, "1m")
    if imported:
        store_intraday_bars(store, minutes, "1m", "XNYS")
    else:
        add(store, trades)
        refresh_bars(store)
    panel = GroupBars(store, ["A"], "15m", LATER).recent(Window(), detail=True)
    opens, closes, volumes = (minutes[name].to_numpy() for name in ("open", "close", "volume"))
    starts = np.where(np.arange(780) % 390, np.roll(closes, 1), opens)  # no return spans the night
    squares = ((100 * np.log(closes / starts)) ** 2).reshape(52, 15)
    weights = 0.5 ** (np.arange(14, -1, -1)[:, None] / [1, 4])
    weights *= 15 / weights.sum(axis=0)
    assert panel.realised_variances[:, 0] == pytest.approx(squares.sum(axis=1))
    assert pytest.approx(squares @ weights) == panel.late_variances[..., 0].T
    assert pytest.approx(volumes.reshape(52, 15) @ weights) == panel.late_volumes[..., 0].T


@pytest.mark.parametrize("bar", ["1m", "1d"])
def test_one_trade_dated_1980_is_named_and_changes_nothing(store, bar):
    add(store, *(market(name, *WEEK, seed=n) for n, name in enumerate("AB")))
    clean, size = job_for(store, "A", "B", bar=bar, window=0), store.cache(LiveBars).size
    add(store, trades_at("A", ["1980-01-02T16:00:30"], sizes=1e9))
    job = job_for(store, "A", "B", bar=bar, window=0)
    assert (job.data_hash, store.cache(LiveBars).size) == (clean.data_hash, size)
    (warning,) = set(job.series.warnings) - set(clean.series.warnings)
    assert warning.startswith("A: what traded at 1980-01-02 16:00 UTC is left out")
    assert bars_of(store, "A", bar)["time"][0].date() == date(1980, 1, 2)


def test_years_between_two_stretches_of_trades_take_no_room(store):
    days = ["1980-01-02", WEEK[0]]
    add(store, *(market("A", day, day, "24/7", every=60) for day in days), calendar="24/7")
    series = job_for(store, "A", bar="1m", window=0).series
    assert np.isfinite(series.returns).sum() > 2 * 1435 and len(series.times) <= 2 * 1440 + 10
    assert store.cache(LiveBars).size < 100_000
    with pytest.raises(FitRefusedError, match="no usable 1m bar"):
        job_for(store, "A", bar="1m", first=date(1990, 1, 1), last=date(2000, 1, 1))
