"""Giving a symbol's data another name, which joins it to any that the name already has."""

from dataclasses import dataclass

import polars as pl

from tickspill.core.errors import TickspillError, UsageError
from tickspill.core.text import counted
from tickspill.core.trades import MINUTE
from tickspill.storage.change_log import read_spans, record_spans
from tickspill.storage.corrections.plan import SYMBOL_TABLES, Plan, calendar_of, forget_symbols
from tickspill.storage.db.frames import Cursor, read_frame, read_value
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
            self._refuse_overlap(cursor, overlap := self._shared_minutes(cursor))
            effects = [f"join the {data} of {old} to {new}, after which they cannot be told apart"]
            if overlap.height:
                effects.append(
                    f"keep the trades of both in the {counted(overlap.height, 'minute')} that they "
                    "share, which doubles the volume there if two vendors reported the same trades"
                )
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
        cursor.execute(  # a shared minute's bar is made again from the trades of both
            "DELETE FROM minute_bars WHERE symbol = $1 "
            "AND minute IN (SELECT minute FROM minute_bars WHERE symbol = $2)",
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

    def _shared_minutes(self, cursor: Cursor) -> pl.DataFrame:
        """Each `minute` in which both have traded, and whether a join could double a trade in it.

        It cannot if no id is under both names, and either one's trades all come before the other's,
        or all have ids and the same venues. Archived days are judged once they are back.
        """
        minutes = (
            f"SELECT epoch_ns(time) // {MINUTE} * {MINUTE} FROM trades WHERE symbol = {{0}} "
            "UNION SELECT epoch_ns(minute) FROM minute_bars WHERE symbol = {0}"
        )
        return read_frame(
            cursor,
            f"""
            WITH shared(start) AS (({minutes.format("$1")}) INTERSECT ({minutes.format("$2")})),
            sides AS (
                SELECT symbol, start, min(time) AS first, max(time) AS last,
                       count(trade_id) = count(*) AS has_ids,
                       list_sort(list(DISTINCT coalesce(venue, ''))) AS venues,
                       list(coalesce(venue, '') || ' ' || trade_id) AS ids
                FROM trades JOIN shared ON epoch_ns(time) // {MINUTE} * {MINUTE} = start
                WHERE symbol IN ($1, $2) GROUP BY symbol, start)
            SELECT make_timestamp_ns(start) AS minute, CASE
                WHEN minute::DATE IN (SELECT day FROM archived_days WHERE symbol IN ($1, $2))
                THEN false
                ELSE old.first IS NULL OR new.first IS NULL OR list_has_any(old.ids, new.ids)
                    OR NOT (old.last < new.first OR new.last < old.first
                            OR (old.has_ids AND new.has_ids AND old.venues = new.venues))
                END AS clashes
            FROM shared
            LEFT JOIN (FROM sides WHERE symbol = $1) old USING (start)
            LEFT JOIN (FROM sides WHERE symbol = $2) new USING (start)
            """,
            [self.old, self.new],
        )

    def _refuse_overlap(self, cursor: Cursor, shared: pl.DataFrame) -> None:
        """Nothing says which of two records of one moment is right, and both would double it."""
        if len(minutes := shared.filter("clashes")["minute"].sort()):
            first, last = minutes.dt.to_string("%Y-%m-%dT%H:%M").gather([0, -1])
            what = f"may hold the same trades in {counted(len(minutes), 'minute')}"
            raise self._refusal(what, "trades", first, last)
        days = " UNION ALL ".join(
            f"SELECT {table.start} FROM (FROM {table.name} WHERE symbol = $1) old "
            f"JOIN (FROM {table.name} WHERE symbol = $2) new USING ({table.key}) "
            "WHERE old.close != new.close OR old.volume IS DISTINCT FROM new.volume"
            for table in BAR_TABLES
        )
        ((count, first, last),) = cursor.execute(
            "SELECT count(*), make_timestamp_ns(min(at_))::DATE, "
            f"make_timestamp_ns(max(at_))::DATE FROM ({days}) AS clash(at_)",
            [self.old, self.new],
        ).fetchall()
        if count:
            raise self._refusal(
                f"disagree on {counted(count, 'imported bar')}", "bars", first, last
            )

    def _refusal(self, what: str, kind: str, first: object, last: object) -> TickspillError:
        return TickspillError(
            f"{self.old} and {self.new} {what}, from {first} to {last} UTC. Compare them with "
            f"`tickspill export {kind} SYMBOL`. Only if one has nothing in that span that you "
            f"need, first remove it: `tickspill delete {kind} SYMBOL --from {first} --to {last}`"
        )
