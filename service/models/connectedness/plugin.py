"""Connectedness, as the service sees it."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from tickspill.core.errors import UsageError
from tickspill.core.options import Options
from tickspill.service.config.reading import validated
from tickspill.service.models.bar_model import BarModel
from tickspill.service.models.connectedness import findings
from tickspill.service.models.connectedness.options import FileOptions, StoredOptions
from tickspill.service.plugins.interface import Sample, estimate_help, estimate_samples
from tickspill.service.plugins.jobs import Job, Target
from tickspill.service.plugins.sections import GroupSection, Name
from tickspill.storage.published.reader import PublishedFit

_SURVEYED = 10


class ConnectednessSection(GroupSection, StoredOptions):
    symbols: tuple[Name, ...] = Field((), max_length=100)
    file: str | None = Field(None, description="fit this table's columns: all, or those named")

    @property
    def default_name(self) -> str:
        """Each kind of series is a target of its own, so that their histories do not mix."""
        return f"{'table' if self.file else self.series}:{','.join(self.symbols)}"

    def suits(self, flags: Mapping[str, Any]) -> bool:
        same_series = not self.file and self.series == flags.get("series", "volatility")
        return same_series and super().suits(flags)

    def name_under(self, flags: Mapping[str, Any]) -> str | None:
        return self.name if flags.get("series", self.series) == self.series else None

    @model_validator(mode="after")
    def _check_data(self) -> Self:
        if len(self.symbols) < 2:
            raise ValueError("name two or more symbols, or the columns of a file")
        if self.file is not None:
            if not Path(self.file).is_absolute():
                raise ValueError(f"file is {self.file!r}: give its absolute path")
            for key in self.model_fields_set - {
                *FileOptions.model_fields,
                *GroupSection.model_fields,
            }:
                raise ValueError(_only_for_stored_bars(key))
        return self


def _only_for_stored_bars(key: str) -> str:
    name = {"first": "from", "last": "to"}.get(key, key)
    return f"{name} is for stored bars, and a file is fitted as it stands"


class Connectedness(BarModel[StoredOptions]):
    name, noun = "connectedness", "panel"
    revision = 2
    title = "Connectedness"
    subtitle = "How much of each series' forecast variance comes from the others"
    summary = "share each series' forecast variance among the others, and publish it"
    examples = (
        "JPM BAC C WFC",
        "JPM BAC C --series returns --window 0 --rolling 250",
        "SPY IBM BAC --bar 5m --horizon 100 --bands 5 20",
        "--file volatilities.csv --lags 4 --json",
    )
    options, section, source = StoredOptions, ConnectednessSection, "job:ConnectednessSource"
    findings, figures = staticmethod(findings.findings), findings
    page_tables = ("rolling_connectedness",)
    metric_tables = ("band_connectedness",)
    metric_help = estimate_help(
        band_connectedness="The part of total connectedness in a band of frequencies, in percent"
    )

    def metrics(self, fit: PublishedFit) -> Iterator[Sample]:
        for row in fit.rows("band_connectedness", measure="total"):
            yield from estimate_samples("band_connectedness", row, band=row["band"])

    def survey(self, symbols: Sequence[str]) -> list[Sequence[str]]:
        return [symbols[:_SURVEYED]] if len(symbols) > 1 else []

    def options_in(self, table: ConnectednessSection) -> Options:
        return table.options(FileOptions) if table.file else table.options(StoredOptions)

    def describe_group(self, table: ConnectednessSection) -> str:
        data = table.file or super().describe_group(table)
        return f"{data}, VAR({table.lags}), horizon {table.horizon}"

    def fewest_bars(self, table: ConnectednessSection) -> int:
        return max(_fewest_rows(table), table.rolling or 0)

    def faults_in(self, table: ConnectednessSection) -> Iterator[str]:
        from tickspill.core.connectedness.fit import max_lags  # slow to load

        size, fewest = len(table.symbols), _fewest_rows(table)
        if table.lags > max_lags(size):
            yield f"`lags` is {table.lags}, and {size} series allow {max_lags(size)}"
        if table.rolling and table.rolling < fewest:
            yield f"`rolling` is {table.rolling} bars, and a window needs {fewest}"
        if not table.file:
            yield from super().faults_in(table)

    def read_file(
        self, symbols: Sequence[str], flags: Mapping[str, Any], configured: Any
    ) -> tuple[Target, Job] | None:
        from tickspill.service.models.connectedness.job import file_job

        if "file" in flags:
            name, values = None, {**flags, "file": str(Path(flags["file"]).absolute())}
        elif configured and configured.file:
            name, symbols = configured.target, configured.symbols
            values = self.options_in(configured).model_dump() | dict(flags)
        else:
            return None
        for key in flags.keys() - FileOptions.model_fields:
            raise UsageError(f"--{_only_for_stored_bars(key)}")
        job = file_job(options := validated(FileOptions, values), symbols)
        return Target(
            self.name, name or f"table:{','.join(job.symbols)}", job.symbols, options
        ), job


def _fewest_rows(table: ConnectednessSection) -> int:
    from tickspill.core.connectedness.fit import min_rows  # slow to load

    return min_rows(len(table.symbols), table.lags) + table.lags


MODEL = Connectedness()
