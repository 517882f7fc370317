"""Deleting a symbol, a span of its trades or of its imported bars, or a target's fits."""

from dataclasses import dataclass

from tickspill.core.text import counted
from tickspill.core.trades import DAY, HOUR
from tickspill.storage.corrections.plan import Plan, calendar_of, changing_trades, forget_symbols
from tickspill.storage.db.frames import Cursor, between, read_frame, read_value
from tickspill.storage.fits.withdrawal import FOREVER, fits_of_data
from tickspill.storage.imports.bar_tables import BAR_TABLES, BarTable
from tickspill.storage.trades.archive import archived_days, discard_days

# Bars are made again by the whole hour, each from the trades up to some minutes around it.
_NEARBY = 2 * HOUR


@dataclass(frozen=True)
class DeleteTrades:
    """A symbol's trades from one whole minute up to another, and the bars made from them."""

    symbol: str
    span: tuple[int, int] = FOREVER

    def _within(self, column: str) -> str:
        return f"symbol = $1 AND {between(column, self.span[0], self.span[1] - 1)}"

    def _days(self, margin: int) -> str:
        """The archived days that reach into the span, made longer by `margin` at each end."""
        first, last = self.span[0] - margin - DAY, self.span[1] + margin
        return f"symbol = $1 AND epoch_ns(day) > {first:d} AND epoch_ns(day) < {last:d}"

    @property
    def _whole_days(self) -> str:
        return self._days(1 - DAY)

    def plan(self, cursor: Cursor) -> Plan:
        calendar_of(cursor, self.symbol)
        symbol = [self.symbol]
        whole = archived_days(cursor, self._whole_days, symbol)
        needed, nearby = (
            archived_days(cursor, f"{self._days(margin)} AND NOT ({self._whole_days})", symbol)
            for margin in (0, _NEARBY)
        )
        trades, minutes = (
            read_value(cursor, f"SELECT count(*) FROM {table} WHERE {self._within(time)}", symbol)
            for table, time in (("trades", "time"), ("minute_bars", "minute"))
        )
        trades += sum(day.trades for day in whole)
        effects = []
        if trades:
            effects.append(f"delete {counted(trades, 'trade')} of {self.symbol}, and their bars")
        elif minutes and not needed:
            effects.append(f"delete {counted(minutes, 'minute bar')} of {self.symbol}")
        effects += [
            f"delete those of {self.symbol}'s {counted(day.trades, 'archived trade')} of "
            f"{day.day} that lie in the span, and their bars"
            for day in needed
        ]
        changed = symbol if effects else []
        return Plan(changed, fits_of_data(cursor, changed, self.span), effects, [], needed, nearby)

    def apply(self, cursor: Cursor) -> None:
        symbol = [self.symbol]
        times = (
            f"SELECT symbol, time FROM trades WHERE {self._within('time')} "
            f"UNION ALL SELECT symbol, minute FROM minute_bars WHERE {self._within('minute')}"
        )
        with changing_trades(cursor, times, symbol):
            for table, time in (
                ("trades", "time"),
                ("minute_bars", "minute"),
                ("early_cancels", "day"),
                ("import_cancels", "coalesce(time, day)"),
            ):
                cursor.execute(f"DELETE FROM {table} WHERE {self._within(time)}", symbol)
        discard_days(cursor, self._whole_days, symbol)


@dataclass(frozen=True)
class DeleteBars:
    """A symbol's imported bars that lie wholly in a span of time, with their earlier versions."""

    symbol: str
    span: tuple[int, int] = FOREVER

    def _within(self, table: BarTable) -> str:
        start, end = self.span
        return f"symbol = ? AND {table.start} >= {start:d} AND {table.end} <= {end:d}"

    def plan(self, cursor: Cursor) -> Plan:
        calendar_of(cursor, self.symbol)
        bars = sum(
            read_value(
                cursor, f"SELECT count(*) FROM {t.name} WHERE {self._within(t)}", [self.symbol]
            )
            for t in BAR_TABLES
        )
        changed = [self.symbol] if bars else []
        effects = [f"delete {counted(bars, 'imported bar')} of {name}" for name in changed]
        return Plan(changed, fits_of_data(cursor, changed, self.span), effects)

    def apply(self, cursor: Cursor) -> None:
        for table in BAR_TABLES:
            for name in (table.name, table.replaced):
                cursor.execute(f"DELETE FROM {name} WHERE {self._within(table)}", [self.symbol])


@dataclass(frozen=True)
class DeleteSymbol:
    symbol: str

    def plan(self, cursor: Cursor) -> Plan:
        effects = [
            *DeleteTrades(self.symbol).plan(cursor).effects,
            *DeleteBars(self.symbol).plan(cursor).effects,
            f"forget {self.symbol} and its calendar, {calendar_of(cursor, self.symbol)}",
        ]
        return Plan([self.symbol], fits_of_data(cursor, [self.symbol]), effects)

    def apply(self, cursor: Cursor) -> None:
        discard_days(cursor, "symbol = ?", [self.symbol])
        forget_symbols(cursor, [self.symbol])


@dataclass(frozen=True)
class DeleteTarget:
    """Every fit of a target, under one model or under all. Its data stays."""

    target: str
    model: str | None = None

    def plan(self, cursor: Cursor) -> Plan:
        fits = read_frame(
            cursor,
            "SELECT DISTINCT model, target, fit_id, symbols "
            "FROM (FROM fits UNION ALL BY NAME FROM latest_fits) "
            "WHERE target = ? AND model = coalesce(?, model)",
            [self.target, self.model],
        )
        symbols = fits["symbols"].explode().drop_nulls().unique().sort().to_list()
        return Plan(symbols, fits.drop("symbols"), [])

    def apply(self, cursor: Cursor) -> None:
        """No data changes: `carry_out` withdraws the plan's fits."""
