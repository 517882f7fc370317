"""A store that lasts for one call. Files go through the importer, and fits through the sources.

So the data is prepared by the very code that prepares the daemon's.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tickspill.core.bars.size import DAILY, bar_minutes
from tickspill.core.errors import TickspillError
from tickspill.core.progress import report_progress
from tickspill.ingest.files import ReadOptions, any_files
from tickspill.ingest.files.importing import import_files
from tickspill.ingest.files.options import idle_options
from tickspill.service.access.session import Session
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.reading import read_config, validated
from tickspill.service.plugins.interface import Model
from tickspill.service.plugins.jobs import Target
from tickspill.service.presentation.formatting import counted, listed
from tickspill.storage.db.store import Store
from tickspill.storage.symbols import case_twins
from tickspill.storage.totals import count_traded_days, read_busiest
from tickspill.storage.trades.imports import known_calendars

# The bars that are made of trades, by the fewest days that call for them.
_BARS_OF_TRADES = ((250, DAILY), (10, "5m"), (0, "1m"))


class Workspace:
    def __init__(self, folder: Path, store: Store) -> None:
        self.folder = folder
        self.owner = StoreOwner(store, read_config(None))
        self.session = Session(self.owner.config, folder, self.owner)
        self.stored: Counter[str | None] = Counter()  # rows by bar size; None for trades
        self.warnings: list[str] = []

    def load(self, paths: Sequence[Path | str], options: ReadOptions, holds: str | None) -> None:
        """Rejected rows become warnings. A file that cannot be read is an error."""
        files = any_files(paths, options, holds).files
        rejected: Counter[str] = Counter()
        readable, first_reasons, used = set(), dict[str, str](), list[set[str]]()
        with closing(import_files(self.owner.store, files, self.folder)) as steps:
            for step in steps:
                if (chunk := step.chunk) is None:
                    raise TickspillError(step.failure)
                name = step.file.source.name
                self.stored[chunk.bar] += step.stored
                self.warnings += [f"{name}: {warning}" for warning in chunk.warnings]
                used.append(chunk.notes.used)
                if chunk.frame.height or chunk.skipped:
                    readable.add(name)
                if chunk.rejected.height:
                    rejected[name] += chunk.rejected.height
                    first_reasons.setdefault(name, "line {}: {}".format(*chunk.rejected.row(0)))
                report_progress(f"{counted(self.stored.total(), 'row')} so far")
        for name, count in rejected.items():
            if name not in readable:
                raise TickspillError(f"{name}: no row could be read; {first_reasons[name]}")
            self.warnings.append(
                f"{name}: {counted(count, 'row')} rejected, first {first_reasons[name]}"
            )
        self.stored = +self.stored
        if not self.stored:
            names = listed([file.source.name for file in files])
            raise TickspillError(". ".join([f"{names}: there are no rows", *self.warnings]))
        empty = dict.fromkeys(
            file.source.name for file in files if file.source.name not in readable
        )
        self.warnings += [f"{name}: it has no rows" for name in empty]
        if twins := [
            " and ".join(names) for names in case_twins(known_calendars(self.owner.store))
        ]:
            self.warnings.append(
                f"symbols that differ only in case are kept apart: {listed(twins)}"
            )
        self.warnings += idle_options(options, set().union(*used))

    def names(self, model: Model) -> list[str]:
        """The same as `symbols` in alphabetical order, which takes no scan of the bars."""
        return sorted(
            self.symbols(model) if model.reads_trades else known_calendars(self.owner.store)
        )

    def symbols(self, model: Model | None = None) -> list[str]:
        """Those that have the model's kind of data, the most traded first."""
        return read_busiest(self.owner.store, trades_only=bool(model and model.reads_trades))

    def calendars(self) -> list[str]:
        return sorted(set(known_calendars(self.owner.store).values()))

    def usual_bar(self) -> str:
        """The longest bars that were given, or else a size that suits the span of the trades."""
        if sizes := [size for size in self.stored if size]:
            return DAILY if DAILY in sizes else max(sizes, key=bar_minutes)
        days = count_traded_days(self.owner.store)
        return next(bar for fewest, bar in _BARS_OF_TRADES if days >= fewest)


@contextmanager
def open_workspace() -> Iterator[Workspace]:
    with TemporaryDirectory(prefix="tickspill-") as name, Store(Path(name), lasting=False) as store:
        yield Workspace(Path(name), store)


def plan_targets(
    model: Model, symbols: Sequence[str], options: dict[str, Any], defaults: dict[str, Any]
) -> list[Target]:
    """What a config with these keys in the model's section would fit.

    `defaults` count only where the model has such a key.
    """
    known = {key: value for key, value in defaults.items() if key in model.options.model_fields}
    return model.targets_of(validated(model.table_type, known | options | {"symbols": symbols}))
