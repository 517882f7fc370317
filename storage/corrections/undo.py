"""Undoing an import: what it stored goes, and what it replaced comes back."""

from dataclasses import dataclass

from tickspill.core.errors import TickspillError
from tickspill.core.text import counted
from tickspill.core.trades import TradeFlag
from tickspill.storage.corrections.plan import Plan, changing_trades, forget_symbols, some
from tickspill.storage.db.frames import Cursor, read_value
from tickspill.storage.fits.withdrawal import FOREVER, fits_of_data
from tickspill.storage.imports.bar_tables import BAR_TABLES, BarTable
from tickspill.storage.imports.log import Import, read_imports
from tickspill.storage.trades.archive import archived_days

_CANCELLED = int(TradeFlag.CANCELLED)
_STANDING = "import_id IN (SELECT import_id FROM imports WHERE undone_at IS NULL)"
_SAME_IDENTITY = (
    "{0}.symbol = c.symbol AND {0}.trade_id = c.trade_id AND {0}.venue IS NOT DISTINCT FROM c.venue"
)
_IN_TRADING_DAY = _SAME_IDENTITY + " AND {0}.time >= c.day AND {0}.time < c.day_end"


@dataclass(frozen=True)
class UndoImport:
    import_id: int

    @property
    def _own(self) -> str:
        return f"import_id = {self.import_id:d}"

    @property
    def _own_bars(self) -> str:
        return f"revision IN (SELECT revision FROM import_chunks WHERE {self._own})"

    def plan(self, cursor: Cursor) -> Plan:
        logged = self._logged(cursor)
        trades = read_value(
            cursor,
            f"SELECT (SELECT count(*) FROM trades WHERE {self._own}) + coalesce((SELECT "
            f"sum(import_trades[list_position(import_ids, {self.import_id:d})]) "
            "FROM archived_days), 0)",
        )
        cancels = read_value(
            cursor,
            f"SELECT count(*) FROM import_cancels WHERE {self._own} "
            "AND stored_by IS DISTINCT FROM import_id",
        )
        bars, restored = map(sum, zip(*(self._count(cursor, t) for t in BAR_TABLES), strict=True))
        calendars = self._calendars(cursor)
        symbols = some(logged.symbols)
        effects = [
            text
            for number, text in (
                (trades, f"remove {counted(trades, 'trade')} of {symbols}"),
                (cancels, f"take back {counted(cancels, 'cancel')}"),
                (bars - restored, f"remove {counted(bars - restored, 'bar')} of {symbols}"),
                (restored, f"bring back {counted(restored, 'replaced bar')} of {symbols}"),
            )
            if number
        ]
        for calendar in sorted(set(calendars.values())):
            names = some(name for name in calendars if calendars[name] == calendar)
            effects.append(f"set the calendar of {names} back to {calendar}")

        first, last = cursor.execute(
            "SELECT epoch_ns(min(first_time)), epoch_ns(max(last_time)) FROM import_chunks "
            f"WHERE {self._own}"
        ).fetchall()[0]
        # Trades that retention deleted, and bars since replaced, were in their day's fits too.
        changed = logged.symbols if effects or logged.stored or logged.amended else []
        since = read_value(cursor, f"SELECT epoch_us(started_at) FROM imports WHERE {self._own}")
        span = FOREVER if calendars or first is None else (first, last)
        days = (
            f"SELECT symbol, day FROM archived_days WHERE {self.import_id:d} IN import_ids "
            f"UNION SELECT symbol, time::DATE FROM trades WHERE {self._own} "
            "UNION SELECT symbol, unnest([day, day_end - INTERVAL 1 SECOND])::DATE "
            f"FROM import_cancels WHERE {self._own}"
        )
        return Plan(
            changed,
            fits_of_data(cursor, changed, span, since),
            [*effects, f"mark import {self.import_id} ({logged.first_file}) as undone"],
            self._notes(cursor, logged, trades),
            needed=archived_days(cursor, f"(symbol, day) IN ({days})"),
            nearby=archived_days(
                cursor,
                f"(symbol, day) IN (SELECT symbol, unnest([day - 1, day + 1]) FROM ({days}))",
            ),
        )

    def apply(self, cursor: Cursor) -> None:
        symbols = self._logged(cursor).symbols
        with changing_trades(cursor, f"FROM trades WHERE {self._own}"):
            cursor.execute(f"DELETE FROM trades WHERE {self._own}")
        self._take_back_cancels(cursor)
        for table in BAR_TABLES:
            self._take_back_bars(cursor, table)
        self._take_back_calendars(cursor)
        cursor.execute(
            f"UPDATE imports SET undone_at = make_timestamp(epoch_us(now())) WHERE {self._own}"
        )
        forget_symbols(cursor, _symbols_left_empty(cursor, symbols))

    def _logged(self, cursor: Cursor) -> Import:
        found = read_imports(cursor, self._own)
        if not found:
            raise TickspillError(
                f"there is no import {self.import_id}: see `tickspill imports list`"
            )
        if found[0].undone_at:
            raise TickspillError(f"import {self.import_id} has been undone already")
        later = read_value(
            cursor,
            f"SELECT max(import_id) FROM import_cancels WHERE stored_by = {self.import_id:d} "
            "AND import_id != stored_by",
        )
        if later:
            raise TickspillError(
                f"import {later} cancelled or corrected trades of import {self.import_id}: "
                f"undo {later} first"
            )
        return found[0]

    def _notes(self, cursor: Cursor, logged: Import, trades: int) -> list[str]:
        overlapping = cursor.execute(
            f"""
            SELECT DISTINCT later.import_id FROM (FROM import_chunks WHERE {_STANDING}) later
            JOIN (FROM import_chunks WHERE {self._own} AND stored + amended > 0) own USING (kind)
            WHERE later.import_id > own.import_id AND later.duplicates > 0
              AND later.first_time <= own.last_time AND own.first_time <= later.last_time
              AND list_has_any(later.symbols, own.symbols) ORDER BY ALL
            """
        ).fetchall()
        notes = [
            f"Import {later} found duplicates in the same span. Any that it shares with this one "
            "go too: import its files again afterwards."
            for (later,) in overlapping
        ]
        if logged.kind == "trades" and (gone := logged.stored - trades):
            notes.append(
                f"{gone:,} of its trades are no longer stored. If retention deleted them or they "
                "were written off, their bars remain until `tickspill delete trades`."
            )
        return notes

    def _count(self, cursor: Cursor, table: BarTable) -> tuple[int, int]:
        """How many of the import's bars stand, and how many of those have an earlier version."""
        ((bars, restored),) = cursor.execute(
            f"SELECT count(*), count(*) FILTER ((symbol, {table.key}) IN ("
            f"SELECT symbol, {table.key} FROM {table.replaced} WHERE NOT {self._own_bars})) "
            f"FROM {table.name} WHERE {self._own_bars}"
        ).fetchall()
        return bars, restored

    def _take_back_bars(self, cursor: Cursor, table: BarTable) -> None:
        """Remove this import's versions of bars, and restore the latest version that is left."""
        key = f"symbol, {table.key}"
        for name in (table.name, table.replaced):
            cursor.execute(f"DELETE FROM {name} WHERE {self._own_bars}")
        cursor.execute(
            f"INSERT INTO {table.name} BY NAME FROM {table.replaced} "
            f"ANTI JOIN {table.name} USING ({key}) "
            f"QUALIFY row_number() OVER (PARTITION BY {key} ORDER BY revision DESC) = 1"
        )
        cursor.execute(
            f"DELETE FROM {table.replaced} WHERE ({key}, revision) IN "
            f"(SELECT {key}, revision FROM {table.name})"
        )

    def _take_back_cancels(self, cursor: Cursor) -> None:
        """One version of each trade comes back, unless a feed has put another in its place."""
        cancels = f"(FROM import_cancels WHERE {self._own}) c"
        if not read_value(cursor, f"SELECT count(*) FROM {cancels}"):
            return
        cursor.execute(
            f"""
            CREATE TEMP TABLE revived AS
            SELECT t.rowid AS row, t.symbol, t.time FROM trades t JOIN {cancels}
              ON {_IN_TRADING_DAY.format("t")}
            WHERE (c.time IS NULL OR (t.time, t.price, t.size, t.conditions)
                   IS NOT DISTINCT FROM (c.time, c.price, c.size, c.conditions))
              AND NOT EXISTS (FROM trades live WHERE {_IN_TRADING_DAY.format("live")}
                              AND live.flags & {_CANCELLED} = 0)
            QUALIFY row_number() OVER (
                PARTITION BY c.symbol, c.day, c.venue, c.trade_id ORDER BY t.rowid DESC) = 1
            """
        )
        with changing_trades(cursor, "FROM revived"):
            cursor.execute(
                f"UPDATE trades SET flags = flags & {255 - _CANCELLED} "
                "WHERE rowid IN (SELECT row FROM revived)"
            )
        cursor.execute(
            f"DELETE FROM early_cancels e USING {cancels} "
            f"WHERE c.time IS NULL AND e.day = c.day AND {_SAME_IDENTITY.format('e')}"
        )
        cursor.execute(f"DELETE FROM import_cancels WHERE {self._own}")

    @property
    def _calendar_changes(self) -> str:
        """SQL for each symbol's calendar before and after, and the next import's change to it."""
        return f"""
            SELECT *, (SELECT min(revision) FROM import_calendars later WHERE {_STANDING}
                       AND later.symbol = own.symbol AND later.revision > own.last) AS next
            FROM (
                SELECT symbol, arg_min_null(previous, revision) AS before,
                       arg_max(calendar, revision) AS after, max(revision) AS last
                FROM import_calendars WHERE {self._own} GROUP BY symbol
            ) own WHERE before IS NOT NULL
        """

    def _calendars(self, cursor: Cursor) -> dict[str, str]:
        """The calendars to bring back: those that nothing has changed again since."""
        return dict(
            cursor.execute(
                f"SELECT symbol, before FROM ({self._calendar_changes}) "
                "JOIN symbols USING (symbol) "
                "WHERE next IS NULL AND calendar = after AND calendar != before"
            ).fetchall()
        )

    def _take_back_calendars(self, cursor: Cursor) -> None:
        calendars = self._calendars(cursor)
        cursor.execute(
            "INSERT OR REPLACE INTO symbols SELECT unnest(?::VARCHAR[]), unnest(?::VARCHAR[])",
            [list(calendars), list(calendars.values())],
        )
        # Undoing the next change must then skip the calendar that this import set.
        cursor.execute(
            f"UPDATE import_calendars c SET previous = before FROM ({self._calendar_changes}) own "
            "WHERE c.symbol = own.symbol AND c.revision = own.next AND c.previous = own.after"
        )


def _symbols_left_empty(cursor: Cursor, symbols: list[str]) -> list[str]:
    """Those of the symbols that an import now undone made, and that have no data."""
    holding = ("trade_spans", "archived_days", "minute_bars", "early_cancels")
    rows = cursor.execute(
        f"SELECT symbol FROM import_calendars WHERE previous IS NULL AND NOT {_STANDING} "
        "AND symbol IN (SELECT unnest(?::VARCHAR[]))"
        + "".join(
            f" EXCEPT SELECT symbol FROM {table}"
            for table in (*holding, *(table.name for table in BAR_TABLES))
        ),
        [symbols],
    ).fetchall()
    return [symbol for (symbol,) in rows]
