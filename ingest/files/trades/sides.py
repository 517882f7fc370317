"""Who took liquidity in each row of a table. A side in doubt is left out, and never costs a row."""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from tickspill.core.trades import BUY, SELL, SIDES
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.tables.base import Batch, Table

Spellings = Mapping[str, int | None]  # in small letters; None where a word means no side

FIELDS = ("side", "maker_side")
BUYER_IS_MAKER: Spellings = {"true": SELL, "false": BUY}
SIGNS: Spellings = {"1": BUY, "+1": BUY, "-1": SELL}
_WORDS: Spellings = {**SIDES, "b": BUY, "s": SELL, "buyer": BUY, "seller": SELL}
_NO_SIDE = {"", "unknown", "none", "null", "nan", "na", "n/a", "n", "u", "-"}
_MOST_UNREAD = 0.1  # of a column's cells. With more, the others may not mean what they seem to
_ERRORS = 3  # by which price steps must go against the sides for these to count as reversed


class SideColumn(NamedTuple):
    at: int
    spellings: Spellings
    is_certain: bool = True  # that it is the taker's side, and not the resting order's


def opposite(spellings: Spellings) -> Spellings:
    return {word: side and -side for word, side in spellings.items()}


def side_column(table: Table, names: str, spellings: Spellings) -> SideColumn | None:
    """The first column with one of these plain names."""
    at = table.find_columns({"side": names}).get("side")
    return None if at is None else SideColumn(at, spellings)


def usual_side_column(table: Table) -> SideColumn | None:
    """That of a table of no known vendor."""
    named = (
        side_column(table, "takerside aggressorside aggressor", {**_WORDS, **SIGNS})
        or side_column(table, "makerside", opposite({**_WORDS, **SIGNS}))
        or side_column(table, "isbuyermaker buyermaker", {**BUYER_IS_MAKER, "1": SELL, "0": BUY})
    )
    bare = side_column(table, "side tradeside", _WORDS)
    return named or (bare and bare._replace(is_certain=False))


def chosen_side_column(
    table: Table, found: SideColumn | None, chosen: Mapping[str, str]
) -> SideColumn | None:
    """Apply `--columns`."""
    takers: Spellings = {**_WORDS, **SIGNS}
    for field, spellings in zip(FIELDS, (takers, opposite(takers)), strict=True):
        if chosen.get(field):
            return SideColumn(table.position(chosen[field], "--columns"), spellings)
    return None if chosen.keys() & FIELDS else found


class Sides:
    """Reads the sides chunk by chunk, until they come into doubt."""

    def __init__(self, table: Table, column: SideColumn | None, notes: Notes) -> None:
        self._column, self._notes = column, notes
        self.columns = {} if column is None else {"side": column.at}
        self._name = "" if column is None else table.flag_name(column.at)
        self._in_doubt = self._has_given = False
        self._along = self._against = 0

    def read(self, batch: Batch) -> None:
        """Give the batch its `side`, as `TRADE_SCHEMA` has it."""
        sides: pl.Series | pl.Expr = pl.lit(None, pl.Int8)
        if self._column is not None and not self._in_doubt:
            cells = batch.cells["side"].cast(pl.String).fill_null("")
            known = self._meanings(cells, self._column.spellings)
            sides = cells.replace_strict(known, default=None, return_dtype=pl.Int8)
        batch.cells = batch.cells.with_columns(side=sides)

    def checked(self, trades: pl.DataFrame) -> pl.DataFrame:
        """The valid trades, without their sides if those seem to be the resting orders'."""
        is_certain = self._column is not None and self._column.is_certain
        if not (is_certain or self._in_doubt) and trades["side"].count():
            self._count_steps(trades)
        self._has_given |= not self._in_doubt and bool(trades["side"].count())
        return trades.with_columns(side=pl.lit(None, pl.Int8)) if self._in_doubt else trades

    def _meanings(self, cells: pl.Series, spellings: Spellings) -> dict[str, int | None]:
        counts = dict(cells.value_counts().rows())
        words = {text: text.strip().casefold().removesuffix(".0") for text in counts}
        blank = _NO_SIDE | ({"0"} if "-1" in words.values() else set())
        stated = [text for text, word in words.items() if word in spellings or word not in blank]
        unread = sorted(text for text in stated if words[text] not in spellings)
        shown = ", ".join(repr(text[:20]) for text in unread[:3])
        if sum(map(counts.__getitem__, unread)) > _MOST_UNREAD * sum(counts[t] for t in stated):
            are_signs = all(words[text] in SIGNS for text in stated)
            self._doubt(
                f"its column {self._name} has {shown}, which may mean either side",
                self._choices() if are_signs else "write buy or sell for who took liquidity",
            )
        elif unread:
            self._notes.warn(
                f"rows whose {self._name} is {shown} were stored without a side: write buy or sell"
            )
        return {text: spellings.get(word) for text, word in words.items()}

    def _count_steps(self, trades: pl.DataFrame) -> None:
        """From a sell to a buy the price crosses the spread upwards, in either order of rows."""
        step = (pl.col("price").diff() * pl.col("side").diff()).over("symbol")
        steps = trades.select(step).to_series()
        self._along += int((steps > 0).sum())
        self._against += int((steps < 0).sum())
        lead, steps_seen = self._against - self._along, self._against + self._along
        if lead > max(self._along, _ERRORS * steps_seen**0.5):
            where = f"its column {self._name}" if self._column else "the sign of its sizes"
            self._doubt(
                f"by {where}, buys come at lower prices than sells, so that seems to be the "
                "resting order's side",
                self._choices() if self._column else "turn the signs round",
            )

    def _choices(self) -> str:
        return (
            f"give --columns maker_side={self._name} if it is the resting order's side, or "
            f"--columns side={self._name} if it is the taker's"
        )

    def _doubt(self, cause: str, cure: str) -> None:
        self._in_doubt = True
        which = "later trades" if self._has_given else "trades"
        self._notes.warn(
            f"{cause}. Its {which} were stored without sides, which only price impact needs. "
            f"To store those, undo this import and {cure}"
        )
