"""One panel's series, from stored bars or from a file, and their fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.series import Window, require_volume
from tickspill.core.connectedness import fit_connectedness
from tickspill.core.errors import FitRefusedError
from tickspill.core.report import WarmState
from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.service.models.bar_source import BarSource, series_in
from tickspill.service.models.connectedness.options import FileOptions, FitOptions, StoredOptions
from tickspill.service.models.connectedness.table_file import read_table
from tickspill.service.models.leads.job import exchange_of
from tickspill.service.plugins.jobs import Fitted, Job, Target, job_or_refusal
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.frames import Cursor
from tickspill.storage.db.store import Store

_TITLES = {
    "volatility": "Absolute returns",
    "returns": "Returns",
    "volume": "Log detrended volumes",
}


@dataclass(frozen=True)
class ConnectednessJob(Job):
    symbols: tuple[str, ...]
    options: FitOptions
    values: Floats  # (T, K)
    times: Ints | None
    window: tuple[int, int]
    calendar: str = ALWAYS_OPEN

    def inputs(self) -> list[object]:
        return [self.values, self.times, self.calendar]

    def fit(self, state: WarmState | None) -> Fitted:
        keywords = {key: getattr(self.options, key) for key in FitOptions.model_fields}
        if self.times is not None:
            keywords |= {"times": self.times.astype("datetime64[ns]"), "calendar": self.calendar}
        result = fit_connectedness(self.values, symbols=self.symbols, **keywords)
        report = replace(result, warnings=self.notes + result.warnings).report(self.times)
        fitted = self.fitted(result, report, *self.window)
        return replace(fitted, write_summary=lambda: f"{self.subject}\n{result.summary(report)}")


class ConnectednessSource(BarSource[StoredOptions]):
    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._files: dict[str, tuple[object, Job | FitRefusedError]] = {}

    def _read(self, targets: Sequence[Target], watermark: int) -> list[Job | FitRefusedError]:
        stored = iter(super()._read([one for one in targets if not _is_file(one)], watermark))
        return [self._from_file(one) if _is_file(one) else next(stored) for one in targets]

    def _forget(self, name: str) -> None:
        super()._forget(name)
        self._files.pop(name, None)

    def next_change(self, target: Target, watermark: int) -> int | None:
        """A file may change at any time, so it is looked at once in every interval."""
        return 0 if _is_file(target) else super().next_change(target, watermark)

    def job_of(self, cursor: Cursor, group: GroupBars, target: Target, window: Window) -> Job:
        options, series = target.options, series_in(group, target, window)
        values = series.returns if options.series == "returns" else np.abs(series.returns)
        if options.series == "volume":
            require_volume(target.symbols, series.volumes)
            values = np.log(np.where(series.volumes > 0, series.volumes, np.nan))
        span = int(series.times[0]), series.end
        calendar = exchange_of(group.calendars.values())
        job = ConnectednessJob(target.symbols, options, values, series.times, span, calendar)
        title = f"{_TITLES[options.series]} of {options.bar} bars"
        return replace(job, subject=title, notes=series.warnings)

    def _from_file(self, target: Target[FileOptions]) -> Job | FitRefusedError:
        try:
            status = Path(target.options.file).stat()
            version = target, status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size
        except OSError as error:
            return FitRefusedError(f"{target.options.file}: {error.strerror}")
        if self._files.get(target.name, (None,))[0] != version:
            self._files[target.name] = (
                version,
                job_or_refusal(file_job, target.options, target.symbols),
            )
        return self._files[target.name][1]


def file_job(options: FileOptions, columns: Sequence[str]) -> ConnectednessJob:
    """The job for these columns of a file, or for all its series if none is named."""
    path = Path(options.file)
    names, values, times = read_table(path, columns)
    # Rows with no dates are as of when they were written.
    first, last = (path.stat().st_mtime_ns,) * 2 if times is None else times[[0, -1]].tolist()
    return ConnectednessJob(names, options, values, times, (first, last), subject=path.name)


def _is_file(target: Target) -> bool:
    return isinstance(target.options, FileOptions)
