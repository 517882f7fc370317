"""The parts from which a model's options and its config section are made.

A field is a config key, a flag and a keyword of `tickspill.fit` at once. Its description is the
flag's help, which also gives its default.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any, Literal, Self, TypeVar, cast

from pydantic import AfterValidator, Field, model_validator

from tickspill.core.options import Options, Seconds

Chosen = TypeVar("Chosen", bound=Options)


@dataclass(frozen=True)
class Flag:
    """An annotation for what a field's type does not tell about its flag."""

    metavar: str | tuple[str, ...]
    parse: Callable[[Any], Any] | None = None  # from the flag's words to the key's value


class Split(Options):
    """`factor` new shares for each old one, first traded on `date`: 2 for two-for-one."""

    symbol: str
    date: date
    factor: float = Field(gt=0)


def _each_split_once(splits: tuple[Split, ...]) -> tuple[Split, ...]:
    if len({(split.symbol, split.date) for split in splits}) < len(splits):
        raise ValueError("splits lists one symbol and date twice")
    return splits


def _each_name_once(names: tuple[str, ...]) -> tuple[str, ...]:
    if twice := repeated(names):
        raise ValueError(f"{twice!r} is listed twice")
    return names


Name = Annotated[str, Field(min_length=1)]
Names = Annotated[tuple[Name, ...], AfterValidator(_each_name_once)]
Splits = Annotated[tuple[Split, ...], AfterValidator(_each_split_once)]
Cleaning = Annotated[Literal["standard", "none"], Field(description="whether to drop odd prints")]


class Section(Options):
    """The keys that say what to fit and how often. A model's options are added to them."""

    symbols: tuple[Name, ...] | None
    every: Seconds

    @property
    def has_default_pace(self) -> bool:
        """A default `every` is the longest wait for a refit, where a chosen one is the shortest."""
        return "every" not in self.model_fields_set

    def options(self, kind: type[Chosen]) -> Chosen:
        """The model's options, without the keys that are about scheduling."""
        values = {name: getattr(self, name) for name in kind.model_fields}
        return cast(Chosen, kind.model_construct(**values))

    def stray_splits(self) -> Iterator[str]:
        for split in getattr(self, "splits", ()):
            if self.symbols and split.symbol not in self.symbols:
                yield (
                    f"`splits` names {split.symbol}, which is not in `symbols`: "
                    "correct the name, or remove the split"
                )


class SymbolsSection(Section):
    """The one `[model]` table of a model that fits each symbol by itself."""

    symbols: tuple[Name, ...] | None = None
    every: Seconds = 60.0
    enabled: bool = True


class GroupSection(Section):
    """One of the `[[model]]` tables of a model that fits groups of symbols."""

    symbols: tuple[Name, ...] = Field(min_length=1)
    every: Seconds = 5.0
    name: Name | None = None

    @property
    def target(self) -> str:
        return self.name or self.default_name

    @property
    def default_name(self) -> str:
        return ",".join(self.symbols)

    def suits(self, flags: Mapping[str, Any]) -> bool:
        """Whether a command that lists its symbols with these flags means this group."""
        return flags.get("bar") in (None, getattr(self, "bar", None))

    def name_under(self, flags: Mapping[str, Any]) -> str | None:
        """The `name` of a fit whose flags override this group's keys."""
        return self.name

    @model_validator(mode="after")
    def _check_symbols(self) -> Self:
        if twice := repeated(self.symbols):
            raise ValueError(f"symbols lists {twice!r} twice")
        return self


def repeated(names: Sequence[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)
