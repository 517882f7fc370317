"""What the service needs from a model, and what it works out from that."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pkgutil import resolve_name
from types import MappingProxyType, ModuleType
from typing import TYPE_CHECKING, Annotated, Any, Generic

from pydantic import AfterValidator, create_model
from rich.console import RenderableType
from rich.text import Text

from tickspill.core.options import Options
from tickspill.service.plugins.jobs import Job, OptionsT, Source, Target
from tickspill.service.plugins.sections import GroupSection, Section, SymbolsSection, repeated
from tickspill.storage.db.store import Store
from tickspill.storage.published.reader import PublishedFit, Row

if TYPE_CHECKING:
    from tickspill.core.scoring import Replay

# A metric's name, its labels beside `model` and `target`, and its value.
Sample = tuple[str, Mapping[str, str | None], float | None]

_SURVEYED = 5  # symbols in a group that a report picks
_BOUNDS = {"": "", "_ci_low": ": lower 95% bound", "_ci_high": ": upper 95% bound"}


@dataclass(frozen=True)
class Planned:
    """A target, and the least time between two of its fits."""

    target: Target
    every: float
    discovered: bool = False  # found in this store, rather than named in the config
    watches_store: bool = False  # a change to any symbol may change its data
    eager: bool = False  # a model of trades at its default pace, which idle workers may beat
    urgent: bool = False
    default_pace: bool = False  # the config gave no `every`


@dataclass(frozen=True)
class Finding:
    """A plain sentence on what a fit found, and the figures behind it."""

    sentence: str
    evidence: str = ""
    significant: bool | None = None  # None where the sentence reports no test


class Model(ABC, Generic[OptionsT]):
    """A model as the service sees it. Its module must not import numba, which is slow to load.

    Its config section, its `fit` command and its keywords in Python all follow from `options`.
    The page draws it with the macros of `web/templates/model.html`. A `page.html` in its folder
    replaces any of them, and a `starter.toml` there joins what `config init` writes.
    """

    name: str  # of its config section, and in the `model` column
    noun: str  # what one target is called, such as "group"; no two models share one
    step = "bar"  # what one observation is called
    title: str  # of its section of the page
    subtitle = ""
    summary: str  # what its `fit` command does
    examples: tuple[str, ...] = ()  # that command's arguments
    # Raise it with any correction of the estimator, so that unchanged data is fitted again.
    revision = 1

    options: type[OptionsT]
    section: type[Section] = GroupSection  # which may also check its keys against the options
    on_by_default = True  # whether it fits every symbol when the config has no `SymbolsSection`
    source: str  # its `Source`, as "module:Class" in its package, which is loaded on first use
    # Likewise the function that replays its forecasts: see `service/cli/backtest.py`.
    backtest = ""
    # In a cluster, only bars are shared. A model of trades is fitted where its symbol's are.
    reads_trades = False
    reads_slowly = False  # its source then runs on a second thread, so that others need not wait
    # Its source has a third thread, and its fits go ahead of the others and are published at once.
    urgent = False
    watches_store = False  # whether a change to any symbol may change a target's data

    columns: tuple[str, ...] = ()  # the heads of its `cells`
    figures: ModuleType | None = None  # what `page.html` calls, as `models.NAME.figures`
    page_tables: tuple[str, ...] = ()  # published tables that they read, beyond the listed ones
    line_tables: tuple[str, ...] = ()  # likewise for its `line` in the page's lists
    metric_tables: tuple[str, ...] = ()  # likewise for `metrics`
    metric_help: Mapping[str, str] = MappingProxyType({})  # for each name that `metrics` gives

    # What a model says of its fits.

    @abstractmethod
    def findings(self, fit: PublishedFit) -> Iterable[Finding]:
        """What the page and `show` say of a fit."""

    def stands_out(self, fit: PublishedFit) -> bool:
        """Whether a list keeps the fit when it is filtered to the significant."""
        return any(finding.significant for finding in self.findings(fit))

    def cells(self, fit: PublishedFit) -> Iterable[Text]:
        """The fit's line in the table that `show` prints where there are many."""
        return ()

    def details(self, fit: PublishedFit) -> Iterable[RenderableType]:
        """What `show` prints below the fit's findings."""
        return ()

    def metric_links(self, fit: PublishedFit) -> Iterable[Row]:
        """The rows of `spillovers` that become gauges."""
        return fit.rows("spillovers")

    def metric_forecasts(self, fit: PublishedFit) -> Iterable[Row]:
        """Likewise those of `forecasts`."""
        return fit.rows("forecasts")

    def backtest_details(self, replay: "Replay") -> Iterable[RenderableType]:
        """What `backtest` prints above the scores."""
        return ()

    def metrics(self, fit: PublishedFit) -> Iterable[Sample]:
        """Gauges of its own, beside those that the shared tables give."""
        return ()

    # What a model may refine of its settings. A `table` is one TOML table of its section.

    def survey(self, symbols: Sequence[str]) -> Iterable[Sequence[str]]:
        """The groups that `tickspill report` fits, of these symbols, the most traded first.

        No finding may guide the choice: a test of what was picked for standing out is no test.
        """
        return [symbols[:_SURVEYED]] if self.fits_groups else [[symbol] for symbol in symbols]

    def bar_for(self, usual: str, sizes: Collection[str | None]) -> str | None:
        """Its bar size for a file's data, or None if it cannot be fitted to that.

        The data has bars of these `sizes`, with None for trades. Other models take the `usual`.
        """
        return usual

    def describe_group(self, table: Any) -> str:
        """Its main settings in a few words, for `config check`."""
        return ""

    def faults_in(self, table: Any) -> Iterable[str]:
        """Sentences on settings that load but can never give a fit, each with its key and cure."""
        return ()

    def options_in(self, table: Any) -> Options:
        options: Options = table.options(self.options)
        return options

    def read_file(
        self, symbols: Sequence[str], flags: Mapping[str, Any], configured: Any
    ) -> tuple[Target, Job] | None:
        """The target and data of a command that names a file rather than stored symbols."""
        return None

    def open_source(self, store: Store) -> Source[OptionsT]:
        source: Source[OptionsT] = self.load(self.source)(store)
        return source

    def load(self, name: str) -> Any:
        """What "module:name" stands for in the model's package."""
        return resolve_name(f"{type(self).__module__.rpartition('.')[0]}.{name}")

    # What follows from the above.

    @property
    def fits_groups(self) -> bool:
        """Whether its section is a list of groups, rather than settings for every symbol."""
        return issubclass(self.section, GroupSection)

    @cached_property
    def table_type(self) -> type[Section]:
        """One TOML table of its section: the keys of `section` and of `options`."""
        bases: tuple[Any, ...] = self.section, self.options
        return create_model(f"{type(self).__name__}Table", __base__=bases)

    @cached_property
    def config_field(self) -> tuple[Any, Any]:
        """The type and the default of its section of the config."""
        table: Any = self.table_type
        if self.fits_groups:
            return Annotated[tuple[table, ...], AfterValidator(self._check_names)], ()
        return table, table() if self.on_by_default else table(enabled=False)

    def _check_names(self, groups: Sequence[GroupSection]) -> Sequence[GroupSection]:
        if twice := repeated([group.target for group in groups]):
            raise ValueError(f"two [[{self.name}]] groups are called {twice!r}: give one a `name`")
        return groups

    def targets_of(self, table: Section, traded: Sequence[str] = ()) -> list[Target]:
        """What one table asks for. `traded` are the symbols that have trades."""
        options = self.options_in(table)
        if isinstance(table, GroupSection):
            return [Target(self.name, table.target, table.symbols, options)]
        symbols = traded if table.symbols is None else table.symbols
        return [
            Target(self.name, name, (name,), _with_own_splits(options, name)) for name in symbols
        ]

    def plan(self, section: Any, traded: Sequence[str]) -> Iterator[Planned]:
        for table in self._tables(section):
            eager = self.reads_trades and table.has_default_pace
            ways = self.watches_store, eager, self.urgent, table.has_default_pace
            for target in self.targets_of(table, traded):
                found = table.symbols is None
                yield Planned(target, table.every, found, *ways)

    def describe(self, section: Any) -> Iterator[str]:
        """Lines for `config check`."""
        if self.fits_groups:
            for group in section:
                yield ": ".join(filter(None, [group.target, self.describe_group(group)]))
        elif section.enabled:
            symbols = "every symbol" if section.symbols is None else ", ".join(section.symbols)
            sooner = ", or sooner after many trades" if section.has_default_pace else ""
            yield f"{symbols}, every {section.every:g} s{sooner}"
        elif self.on_by_default:
            yield "off"

    def faults(self, section: Any) -> Iterator[str]:
        for table in self._tables(section):
            is_group = isinstance(table, GroupSection)
            place = f"[[{self.name}]] {table.target}" if is_group else f"[{self.name}]"
            for fault in (*self.faults_in(table), *table.stray_splits()):
                yield f"{place}: {fault}"

    def _tables(self, section: Any) -> Sequence[Any]:
        if isinstance(section, SymbolsSection):
            return [section] if section.enabled else []
        return list(section)


def _with_own_splits(options: Options, symbol: str) -> Options:
    """Declaring one symbol's split must not refit all the others."""
    if not (splits := getattr(options, "splits", ())):
        return options
    return options.model_copy(update={"splits": tuple(s for s in splits if s.symbol == symbol)})


def estimate_help(**texts: str) -> dict[str, str]:
    """The help of three gauges for each name: an estimate, and the ends of its interval."""
    return {name + end: f"{texts[name]}{part}." for name in texts for end, part in _BOUNDS.items()}


def estimate_samples(metric: str, row: Row, /, **labels: str | None) -> list[Sample]:
    return [(metric + end, labels, row[end[1:] or "estimate"]) for end in _BOUNDS]
