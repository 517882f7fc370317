"""Random imports, undos, deletes, renames and archiving, against plain lists that do the same."""

import os
import random
from collections import Counter, defaultdict
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl
import pytest

from tests.support.bars import add, at, store_intraday_bars, stored_minutes
from tests.support.corrections import exports, import_bars, import_messages
from tests.support.files import query
from tickspill.core.bars.minutes import minute_bars
from tickspill.core.errors import TickspillError
from tickspill.core.trades import (
    DAILY_BAR_SCHEMA,
    DAY,
    HOUR,
    INTRADAY_BAR_SCHEMA,
    MINUTE,
    SECOND,
    TRADE_SCHEMA,
)
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.bars.refresh import refresh_bars
from tickspill.storage.corrections.check import check_archive, check_store
from tickspill.storage.corrections.delete import DeleteBars, DeleteSymbol, DeleteTrades
from tickspill.storage.corrections.plan import carry_out
from tickspill.storage.corrections.rename import RenameSymbol
from tickspill.storage.corrections.undo import UndoImport
from tickspill.storage.db.store import Store
from tickspill.storage.export import export_trades
from tickspill.storage.retention import archive_days
from tickspill.storage.totals import read_totals

SEEDS = range(1, 1 + int(os.environ.get("TICKSPILL_TEST_SEEDS", "1")))
START = at("2024-03-18")
CALENDARS = ("XNYS", "XTSE")  # one zone, so that a trading day is the same in both
# Bursts across midnights and hours, so that cleaning looks over the edges of files and spans.
BURSTS = [START + day * DAY + hour * HOUR for day in (1, 2, 3) for hour in (0, 15)]
TIMES = [burst + n * 25 * SECOND for burst in BURSTS for n in range(-5, 5)]
EDGES = [burst + minutes * MINUTE for burst in BURSTS for minutes in (-1, 0, 1)]
LENGTHS = {"1d": DAY, "5m": 5 * MINUTE}


def terms(number):
    """Trade `number` is the same in whichever file it is. Some are far off the market."""
    price = 130.0 if number % 7 == 5 else 100 + number % 3 / 100
    return TIMES[number], price, 1.0 + number, f"{number}" if number % 4 else None


@dataclass
class Trade:
    symbol: str
    number: int
    source: int | None


@dataclass
class Bar:
    symbol: str
    size: str
    start: int
    close: float
    source: int

    @property
    def key(self):
        return self.symbol, self.size, self.start


class World:
    """Each action is done to the store and to the lists."""

    def __init__(self, folder, seed):
        self.store, self.draw = Store(folder / "data"), random.Random(seed)
        self.trades, self.bars = [], []  # bars in the order of import: the last of a key stands
        self.cancels = []  # as `Trade`, each with the import that had the cancel
        self.calendars = {}  # for each symbol, every (import, calendar) that set it
        self.imports = {}  # those that stand, with their symbols
        self.done = Counter()

    def symbol(self, known=False):
        return self.draw.choice(sorted(self.calendars) if known and self.calendars else "ABC")

    def numbers(self):
        burst = self.draw.randrange(len(BURSTS))
        near = range(10 * burst, min(10 * burst + self.draw.choice((10, 20)), len(TIMES)))
        return sorted(self.draw.sample(near, self.draw.randint(3, 9)))

    def calendar_for(self, symbol):
        return self.draw.choice(CALENDARS + (None,) * 4 * (symbol in self.calendars))

    def note_import(self, source, symbol, calendar):
        self.imports[source] = symbol
        history = self.calendars.setdefault(symbol, [])
        if calendar and (not history or history[-1][1] != calendar):
            history.append((source, calendar))

    def receive(self, rows, symbol, numbers, source):
        held = {row.number for row in rows if row.symbol == symbol}
        rows += [Trade(symbol, number, source) for number in numbers if number not in held]

    def import_trades(self):
        symbol, numbers = self.symbol(), self.numbers()
        cancelled = [n for n in self.numbers() if n % 4][: self.draw.choice((0, 0, 3))]
        names, calendar = ("time", "price", "size", "id"), self.calendar_for(symbol)
        messages = [{"symbol": symbol, **dict(zip(names, terms(n), strict=True))} for n in numbers]
        messages += [
            {"symbol": symbol, "time": TIMES[n], "id": n, "cancel": True} for n in cancelled
        ]
        source = import_messages(self.store, messages, calendar=calendar, format="native")
        self.note_import(source, symbol, calendar)
        self.receive(self.trades, symbol, numbers, source)
        self.receive(self.cancels, symbol, cancelled, source)

    def stream(self):
        if self.calendars:
            symbol, numbers = self.symbol(known=True), [n for n in self.numbers() if n % 4] or [1]
            add(
                self.store, self.frame([Trade(symbol, n, None) for n in numbers], ()), calendar=None
            )
            self.receive(self.trades, symbol, numbers, None)

    def import_bars(self):
        symbol, size = self.symbol(), self.draw.choice(("1d", "5m"))
        first = START + (15 * HOUR if size == "5m" else 0)
        starts = self.draw.sample([first + n * LENGTHS[size] for n in range(4)], 2)
        bars = [Bar(symbol, size, start, self.draw.choice((99.0, 101.0)), 0) for start in starts]
        calendar = self.calendar_for(symbol)
        source = import_bars(self.store, bar_frame(bars, size), size, calendar)
        self.note_import(source, symbol, calendar)
        standing = self.standing_bars()
        for bar in bars:
            bar.source = source
            if bar.key not in standing or standing[bar.key].close != bar.close:
                self.bars.append(bar)

    def undo(self):
        if not self.imports:
            return
        source = self.draw.choice(sorted(self.imports))
        own = {(t.symbol, t.number) for t in self.trades if t.source == source}
        blocked = any((c.symbol, c.number) in own and c.source > source for c in self.cancels)
        if not self.correct(UndoImport(source), "undo .* first" if blocked else None):
            return
        symbol = self.imports.pop(source)
        for rows in (self.trades, self.cancels, self.bars):
            rows[:] = [row for row in rows if row.source != source]
        for history in self.calendars.values():
            history[1:] = [entry for entry in history[1:] if entry[0] != source]
        rows = (*self.trades, *self.cancels, *self.bars)
        made_in_vain = symbol in self.calendars and self.calendars[symbol][0][0] not in self.imports
        if made_in_vain and not any(row.symbol == symbol for row in rows):
            del self.calendars[symbol]

    def delete_trades(self):
        symbol, (start, end) = self.symbol(known=True), self.span()
        if self.correct(DeleteTrades(symbol, (start, end)), self.unknown(symbol)):
            held = {t.number for t in self.trades if t.symbol == symbol}

            def stays(row):  # a cancel with no trade is dated by the start of its trading day
                time = TIMES[row.number]
                time = time if row.number in held else (time - 4 * HOUR) // DAY * DAY + 4 * HOUR
                return row.symbol != symbol or not start <= time < end

            self.trades, self.cancels = ([*filter(stays, r)] for r in (self.trades, self.cancels))

    def delete_bars(self):
        symbol, (start, end) = self.symbol(known=True), self.span()
        start -= self.draw.choice((0, 2 * DAY))
        if self.correct(DeleteBars(symbol, (start, end)), self.unknown(symbol)):
            self.bars = [
                bar
                for bar in self.bars
                if bar.symbol != symbol or not start <= bar.start <= end - LENGTHS[bar.size]
            ]

    def delete_symbol(self):
        symbol = self.symbol()
        if self.correct(DeleteSymbol(symbol), self.unknown(symbol)):
            for rows in (self.trades, self.cancels, self.bars):
                rows[:] = [row for row in rows if row.symbol != symbol]
            del self.calendars[symbol]

    def rename(self):
        old = self.symbol(known=True)
        new = self.draw.choice([name for name in "ABCD" if name != old])
        minutes = [defaultdict(set), defaultdict(set)]
        for trade in self.trades:
            if trade.symbol in (old, new):
                minutes[trade.symbol == new][TIMES[trade.number] // MINUTE].add(trade.number)
        pairs = [(minutes[0][at], minutes[1][at]) for at in minutes[0].keys() & minutes[1].keys()]
        clash = any(
            a & b or not (max(a) < min(b) or max(b) < min(a) or all(n % 4 for n in a | b))
            for a, b in pairs
        )
        standing = self.standing_bars()
        shared = {key for key in standing if key[0] == old and (new, *key[1:]) in standing}
        differ = any(standing[key].close != standing[new, *key[1:]].close for key in shared)
        refusal = self.unknown(old) or ("first remove" if clash or differ else None)
        if not self.correct(RenameSymbol(old, new), refusal):
            return
        self.done["join"] += new in self.calendars
        self.bars = [bar for bar in self.bars if bar.key not in shared]
        for row in (*self.trades, *self.cancels, *self.bars):
            row.symbol = new if row.symbol == old else row.symbol
        self.imports = {id_: new if name == old else name for id_, name in self.imports.items()}
        self.calendars.setdefault(new, self.calendars.pop(old))

    def archive(self):
        list(archive_days(self.store, START + self.draw.randint(1, 4) * DAY))

    def restart(self):
        self.store.close()
        self.store = Store(self.store.data_dir)

    def span(self):
        return sorted(self.draw.sample(EDGES, 2))

    def unknown(self, symbol):
        return None if symbol in self.calendars else "unknown symbol"

    def correct(self, correction, refusal):
        with pytest.raises(TickspillError, match=refusal) if refusal else nullcontext():
            carry_out(self.store, correction)
        self.done[type(correction).__name__] += not refusal
        return not refusal

    def standing_bars(self):
        return {bar.key: bar for bar in self.bars}

    def frame(self, trades, cancels):
        cancelled = {(cancel.symbol, cancel.number) for cancel in cancels}
        rows = [
            (t.symbol, time, price, size, None, id_, None, flags, None)
            for t in trades
            for flags in [8 * ((t.symbol, t.number) in cancelled)]
            for time, price, size, id_ in [terms(t.number)]
        ]
        return pl.DataFrame(rows, TRADE_SCHEMA, orient="row").sort("symbol", "time")

    def compare(self):
        store, trades = self.store, self.frame(self.trades, self.cancels)
        calendars = {symbol: history[-1][1] for symbol, history in self.calendars.items()}
        assert dict(query(store, "FROM symbols")) == calendars
        pieces = [
            piece for name in sorted(calendars) for piece in export_trades(store, name, None, None)
        ]
        assert pl.concat([trades.clear(), *pieces]).rows() == trades.filter(flags=0).rows()
        bars = query(
            store,
            "SELECT symbol, '1d', epoch_ns(date), close FROM daily_bars "
            "UNION ALL SELECT symbol, '5m', epoch_ns(time), close FROM intraday_bars",
        )
        assert sorted(bars) == sorted((*key, b.close) for key, b in self.standing_bars().items())
        if self.draw.random() < 0.5:  # so that some corrections meet bars that are behind
            refresh_bars(store)
            assert stored_minutes(store).rows() == minute_bars(trades).rows()

    def compare_with_new_store(self, folder):
        trades = self.frame(self.trades, self.cancels)
        with Store(folder / "twin") as twin:
            for symbol, history in self.calendars.items():
                with twin.transaction() as cursor:
                    cursor.execute("INSERT INTO symbols VALUES (?, ?)", [symbol, history[-1][1]])
            add(twin, trades, calendar=None)
            bars = self.standing_bars().values()
            store_daily_bars(twin, bar_frame(bars, "1d"), None)
            store_intraday_bars(twin, bar_frame(bars, "5m"), "5m", None)
            assert exports(self.store) == exports(twin)
        assert check_store(self.store)[1] == check_archive(self.store)[1] == []
        with self.store.reading() as cursor:
            assert read_totals(cursor).trades == trades.height


def bar_frame(bars, size):
    bars = [bar for bar in bars if bar.size == size]
    if size == "5m":
        rows = [(bar.symbol, bar.start, None, bar.close, 5.0) for bar in bars]
        return pl.DataFrame(rows, INTRADAY_BAR_SCHEMA, orient="row")
    epoch = date(1970, 1, 1)
    rows = [(bar.symbol, epoch + timedelta(bar.start // DAY), bar.close, 5.0) for bar in bars]
    return pl.DataFrame(rows, DAILY_BAR_SCHEMA, orient="row")


ACTIONS = Counter(
    import_trades=10,
    import_bars=7,
    undo=7,
    archive=4,
    stream=2,
    delete_trades=3,
    delete_bars=1,
    rename=4,
    delete_symbol=1,
    restart=1,
)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_exports_agree_with_the_model(tmp_path, seed):
    world, actions = World(tmp_path, seed), list(ACTIONS.elements())
    world.draw.shuffle(actions)
    try:
        for action in ["import_trades"] * 3 + actions:
            print(action)
            getattr(world, action)()
            world.compare()
        world.compare_with_new_store(tmp_path)
        assert world.done["UndoImport"] >= 2
    finally:
        world.store.close()
