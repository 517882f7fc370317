"""Giving a symbol's data another name, which joins it to any that the name already has."""

from dataclasses import dataclass

import polars as pl

from tickspill.core.errors import TickspillError, UsageError
from tickspill.core.text import counted
from tickspill.core.trades import MINUTE
from tickspill.storage.change_log import read_spans, record_spans
from tickspill.storage.corrections.plan import SYMBOL_TABLES, Plan, calendar_of, forget_symbols
from tickspill.storage.db.frames import Cursor, read_value
from tickspill.storage.fits.withdrawal import fits_of_data
from tickspill.storage.imports.bar_tables import BAR_TABLES
from tickspill.storage.symbols import read_calendars
from tickspill.storage.trades.archive import archived_days


@dataclass(frozen=True)
class RenameSymbol:
    old: str
    new: str

    def plan(self, cursor: Cursor) -> Plan:
        old, new = names = self.old, self.new
        if old == new:
            raise UsageError(f"{old} has that name already")
        calendar, kept = calendar_of(cursor, old), read_calendars(cursor).get(new)
        archived = archived_days(cursor, "symbol = ?", [old])
        spans = read_spans(cursor, [old])
        trades = int(spans["trades"].sum()) + sum(day.trades for day in archived)
        bars = sum(
            read_value(cursor, f"SELECT count(*) FROM {table.name} WHERE symbol = ?", [old])
            for table in BAR_TABLES
        )
        data = f"{counted(trades, 'trade')} and {counted(bars, 'imported bar')}"
        if kept is None:
            effects = [f"rename {old} to {new}, with its {data}"]
        else:
            self._refuse_overlap(cursor)
            effects = [f"join the {data} of {old} to {new}, after which they cannot be told apart"]
            if kept != calendar:
                effects.append(f"give them the calendar of {new}, {kept}, in place of {calendar}")
        days = "SELECT unnest([day - 1, day, day + 1]) FROM (FROM archived_days WHERE symbol = $1 "
        days += "UNION ALL BY NAME SELECT hour::DATE AS day FROM trade_spans WHERE symbol = $1)"
        # A day is never partly in the store and partly in the archive.
        shared = days.replace("[day - 1, day, day + 1]", "[day]")
        # The history of the new name's own fits is still true of the data that they read.
        fits = pl.concat([fits_of_data(cursor, [old]), fits_of_data(cursor, [new], None)])
        return Plan(
            [old, new],
            fits.unique(),
            effects,
            needed=archived + archived_days(cursor, f"symbol = $2 AND day IN ({shared})", names),
            nearby=archived_days(cursor, f"symbol = $2 AND day IN ({days})", names),
        )

    def apply(self, cursor: Cursor) -> None:
        names = self.old, self.new
        joining = self.new in read_calendars(cursor)
        for table in BAR_TABLES:
            for name in (table.replaced, table.name):  # the same bar under both names counts once
                cursor.execute(
                    f"DELETE FROM {name} WHERE symbol = $1 AND ({table.key}) IN "
                    f"(SELECT {table.key} FROM {table.name} WHERE symbol = $2)",
                    names,
                )
        # Logged as new under the new name, so that bars, events and id ranges take them in.
        spans = read_spans(cursor, [self.old]).drop("revision")
        cursor.execute("DELETE FROM trade_spans WHERE symbol = ?", [self.old])
        record_spans(cursor, spans.with_columns(symbol=pl.lit(self.new)))
        settings = ("symbols", "import_calendars", "symbol_streams", "bar_progress")
        for name in (*SYMBOL_TABLES, *(() if joining else settings)):
            # An UPDATE would hold every changed value in memory until the commit.
            cursor.execute(
                f"INSERT INTO {name} SELECT * REPLACE ($2 AS symbol) FROM {name} WHERE symbol = $1",
                names,
            )
        forget_symbols(cursor, [self.old])
        cursor.execute(
            "UPDATE import_chunks SET symbols = list_transform(symbols, "
            "lambda name: CASE name WHEN $1 THEN $2 ELSE name END) WHERE $1 IN symbols",
            names,
        )

    def _refuse_overlap(self, cursor: Cursor) -> None:
        """Nothing says which of two records of one moment is right, and both would double it."""
        minutes = (
            f"SELECT epoch_ns(time) // {MINUTE} * {MINUTE} FROM trades WHERE symbol = {{0}} "
            "UNION SELECT epoch_ns(minute) FROM minute_bars WHERE symbol = {0}"
        )
        clashes = {"trades": f"({minutes.format('$1')}) INTERSECT ({minutes.format('$2')})"}
        clashes["bars"] = " UNION ALL ".join(
            f"SELECT {table.start} FROM (FROM {table.name} WHERE symbol = $1) old "
            f"JOIN (FROM {table.name} WHERE symbol = $2) new USING ({table.key}) "
            "WHERE old.close != new.close OR old.volume != new.volume"
            for table in BAR_TABLES
        )
        for kind, times in clashes.items():
            ((count, first, last),) = cursor.execute(
                "SELECT count(*), make_timestamp_ns(min(at_))::DATE, "
                f"make_timestamp_ns(max(at_))::DATE FROM ({times}) AS clash(at_)",
                [self.old, self.new],
            ).fetchall()
            if count:
                what = (
                    f"both have trades in {counted(count, 'minute')}"
                    if kind == "trades"
                    else f"disagree on {counted(count, 'imported bar')}"
                )
                raise TickspillError(
                    f"{self.old} and {self.new} {what}, from {first} to {last}: first remove those "
                    f"of one with `tickspill delete {kind} SYMBOL --from {first} --to {last}`"
                )
