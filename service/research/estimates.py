"""`tickspill.open`: a daemon's estimates as frames."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from tickspill.core.errors import TickspillError
from tickspill.core.frames import labelled
from tickspill.core.summary import html_table
from tickspill.storage.db.store import STORE_FILE
from tickspill.storage.published.reader import read_query, read_table, read_table_names
from tickspill.storage.published.writer import PUBLISHED_FILE

if TYPE_CHECKING:
    import pandas as pd

_LISTED = ("model", "target", "finished_at", "window_end", "observations")


@dataclass(frozen=True)
class Estimates:
    """The estimates of one data directory. Every call reads what is published at that moment.

    No file stays open, so there is nothing to close, and the daemon is never held up.
    """

    path: Path

    @property
    def tables(self) -> list[str]:
        """The names of the published tables."""
        return read_table_names(self._published())

    def to_polars(self, name: str = "latest_fits", /, **equal: object) -> pl.DataFrame:
        """One table, or its rows with these values, as in `("spillovers", target="KO,PEP")`."""
        return read_table(self._published(), name, equal)

    def to_pandas(self, name: str = "latest_fits", /, **equal: object) -> "pd.DataFrame":
        """The same in pandas, indexed by the columns that label its rows."""
        return labelled(self.to_polars(name, **equal))

    def sql(self, query: str) -> pl.DataFrame:
        """The rows of one SELECT. All the tables that it joins are of one publication."""
        return read_query(self._published(), query)

    def _published(self) -> Path:
        if not self.path.exists():
            raise TickspillError(f"nothing is published at {self.path} yet: wait for a first fit")
        return self.path

    def _repr_html_(self) -> str | None:
        return html_table(self.to_polars().select(_LISTED)) if self.path.exists() else None


def open(data_dir: str | PathLike[str] = "tickspill-data") -> Estimates:
    """Read the estimates that a daemon or the `fit` commands publish in a data directory.

        estimates = tickspill.open("tickspill-data")
        estimates.to_pandas("spillovers", kind="lead")

    Raises:
        FileNotFoundError: it is no data directory.
    """
    given = Path(data_dir).expanduser().absolute()
    if given.is_file() and given.name != STORE_FILE:  # a published file, perhaps a copy
        return Estimates(given)
    if not any((given / name).exists() for name in (PUBLISHED_FILE, STORE_FILE)):
        raise FileNotFoundError(f"{given} has no {PUBLISHED_FILE}: give the daemon's --data-dir")
    return Estimates(given / PUBLISHED_FILE)
