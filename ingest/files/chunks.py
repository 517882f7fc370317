"""What every reader yields: rows, and notes on how their file was understood."""

from dataclasses import dataclass, field, replace

import polars as pl

from tickspill.core.text import counted


@dataclass
class Notes:
    facts: dict[str, str] = field(default_factory=dict)  # how the file is understood, by topic
    used: set[str] = field(default_factory=set)  # the `ReadOptions` that took effect
    names: dict[str, str] = field(default_factory=dict)  # each field's column, by its plain name
    _warnings: list[str] = field(default_factory=list)
    _taken: int = 0
    _tallies: dict[str, tuple[int, str]] = field(default_factory=dict)

    def warn(self, doubt: str) -> None:
        """Note a doubt, once however often it arises."""
        if doubt not in self._warnings:
            self._warnings.append(doubt)

    def tally(self, fate: str, rows: int, example: str) -> None:
        """Count rows that were kept with a flaw. `warn_of_tallies` gives the total."""
        count, first = self._tallies.get(fate, (0, example))
        self._tallies[fate] = count + rows, first

    def warn_of_tallies(self) -> None:
        for fate, (count, first) in self._tallies.items():
            self.warn(f"{counted(count, 'row')} {fate}; the first is {first}")

    def take_warnings(self) -> tuple[str, ...]:
        """The doubts noted since the last call."""
        new, self._taken = self._warnings[self._taken :], len(self._warnings)
        return tuple(new)


@dataclass(frozen=True)
class Chunk:
    """Some rows of one file, in the file's order."""

    file: str
    frame: pl.DataFrame  # valid rows of trades, of daily bars or of intraday bars
    lines: pl.Series  # where each of them stands
    calendar: str | None  # --calendar, or the one that the format implies
    rejected: pl.DataFrame  # line, reason
    skipped: int = 0  # rows that are sound but no trades, such as orders and heartbeats
    amendments: pl.DataFrame | None = None  # a recording's cancels and corrections, with `line`
    warnings: tuple[str, ...] = ()  # sentences, without the file's name
    one_symbol: bool = False  # the whole file has one symbol, which is in none of its columns
    is_guessed: bool = False  # that symbol is only a part of the file's name
    bar: str | None = None  # the size of the bars; None for trades
    notes: Notes = field(default_factory=Notes)  # the whole file's, which grow as it is read

    def without_rows(self) -> "Chunk":
        frame, lines, rejected = self.frame.clear(), self.lines.clear(), self.rejected.clear()
        return replace(
            self, frame=frame, lines=lines, rejected=rejected, skipped=0, amendments=None
        )
