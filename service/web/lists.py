"""A model's targets as a list, which the reader searches, filters and sorts."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple
from urllib.parse import urlencode

from markupsafe import Markup

from tickspill.service.health import TargetHealth
from tickspill.service.plugins.interface import Model
from tickspill.service.plugins.loader import models
from tickspill.storage.published.reader import PublishedFit

MOST_LISTED = 1000
FILTERS = ("significant", "warned")


class Line(NamedTuple):
    """A target's line in a list, and the value of each of its cells, by which the list sorts."""

    html: Markup
    values: list[float | None]


@dataclass(frozen=True)
class Choice:
    """What the reader has searched for, sorted by and opened. It is all in the page's address."""

    # The text to `find`. For each model's noun a target, and `NOUN.sort` and `NOUN.only`.
    query: Mapping[str, str]

    @property
    def find(self) -> str:
        return self.query.get("find", "")

    def sort(self, noun: str) -> int:
        """A column, counted from 1 and negative for the largest first; or 0 for the names."""
        text = self.query.get(f"{noun}.sort", "")
        return int(text) if re.fullmatch(r"-?[1-9]", text) else 0

    def only(self, noun: str) -> str:
        text = self.query.get(f"{noun}.only", "")
        return text if text in FILTERS else ""

    def address(self, noun: str, name: str) -> str:
        return "?" + urlencode(
            {k: value for k, value in {**self.query, noun: name}.items() if value}
        )


@dataclass(frozen=True)
class Entry:
    """A target has a fit, or health, or both. Another daemon's targets have only a fit."""

    name: str
    fit: PublishedFit | None
    health: TargetHealth | None
    macros: SimpleNamespace

    @property
    def setback(self) -> TargetHealth | None:
        return self.health if self.health and self.health.status not in (None, "ok") else None

    @property
    def warned(self) -> int:
        return len(self.fit.about["warnings"]) if self.fit else 0

    @property
    def significant(self) -> bool:
        return self.fit is not None and models()[self.fit.model].stands_out(self.fit)

    @property
    def names(self) -> list[str]:
        return [self.name, *(self.fit.symbols if self.fit else ())]

    @cached_property
    def line(self) -> Line:
        """The model's macro `line` calls `cell` once for each of its columns."""
        values: list[float | None] = []

        def cell(value: float | None, text: str, tone: str = "") -> Markup:
            values.append(value)
            if tone:
                return Markup('<span class="{}">{}</span>').format(tone, text)
            return Markup("<span>{}</span>").format(text)

        return Line(Markup(self.macros.line(self.fit, cell) if self.fit else ""), values)

    def matches(self, wanted: str) -> bool:
        return any(wanted.strip().casefold() in name.casefold() for name in self.names)


@dataclass(frozen=True)
class Section:
    model: Model
    macros: SimpleNamespace
    total: int
    matching: int
    listed: list[Entry]
    chosen: Entry | None
    figures: Markup

    @property
    def columns(self) -> list[str]:
        return list(self.macros.columns)


def entries_of(
    model: str,
    macros: SimpleNamespace,
    fits: Iterable[PublishedFit],
    targets: Iterable[TargetHealth],
) -> dict[str, Entry]:
    """A model's targets in order of name, those with estimates first."""
    fitted = {fit.target: fit for fit in fits if fit.model == model}
    owned = {target.target: target for target in targets if target.model == model}
    names = sorted(fitted.keys() | owned.keys(), key=lambda name: (name not in fitted, name))
    return {name: Entry(name, fitted.get(name), owned.get(name), macros) for name in names}


def arranged(entries: Iterable[Entry], choice: Choice, noun: str) -> list[Entry]:
    """Filter and sort the entries as the reader asks. One with no figure comes last."""
    only, sort = choice.only(noun), choice.sort(noun)
    kept = [e for e in entries if e.matches(choice.find) and (not only or getattr(e, only))]

    def place(entry: Entry) -> tuple[bool, float]:
        values, column = entry.line.values, abs(sort) - 1
        value = values[column] if column < len(values) else None
        if value is None:
            return True, 0.0
        return False, -value if sort < 0 else value

    return sorted(kept, key=place) if sort else kept
