"""Many symbols' volumes, for a scan. A symbol that cannot be read costs only itself."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.panel import cells_of
from tickspill.core.bars.series import Window, series_of
from tickspill.core.bars.warnings import clock_warnings
from tickspill.core.errors import FitRefusedError
from tickspill.core.progress import report_progress
from tickspill.service.models.bar_source import MOST_NOTES, MarketSource, first_notes, splits_of
from tickspill.service.models.leads.job import LeadsJob, exchange_of
from tickspill.service.models.leads.market import read_market
from tickspill.service.models.leads.plugin import ScanOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.frames import Cursor

_AT_ONCE = 100  # symbols, which bounds the memory that the weeks behind an intraday window take


@dataclass(frozen=True)
class _Part:
    columns: Ints
    times: Ints
    end: int
    volumes: Floats
    warnings: tuple[str, ...]
    clock_warnings: list[str]  # which come first, as they tell of data that is left out


class ScanSource(MarketSource[ScanOptions]):
    subject = "a lead"

    def job_of(
        self, cursor: Cursor, group: GroupBars, target: Target[ScanOptions], window: Window
    ) -> LeadsJob:
        """The same series as a group's."""
        options, symbols = target.options, tuple(group.calendars)
        parts = list(_parts(group, options, window))
        report_progress(f"testing {len(symbols) * (len(symbols) - 1):,} links")
        if not parts:
            raise FitRefusedError(
                f"no symbol has a usable {options.bar} bar in the window: "
                "`tickspill export bars --details` lists a symbol's bars"
            )
        times = reduce(np.union1d, (part.times for part in parts))
        if window.length and window.first_day is None:
            times = times[-window.length :]
        volumes = np.full((len(times), len(symbols)), np.nan)
        for part in parts:
            kept = slice(np.searchsorted(part.times, times[0]), None)
            rows = np.searchsorted(times, part.times[kept])
            volumes[cells_of(rows, part.columns)] = part.volumes[kept]
        clocks = [warning for part in parts for warning in part.clock_warnings]
        warnings = first_notes([*clocks, *(warning for part in parts for warning in part.warnings)])
        market = None
        if target.symbols or options.market:
            market = read_market(self._store, symbols, options.bar, times, options.market)
        end, calendar = max(part.end for part in parts), exchange_of(group.calendars.values())
        notes = (*group.notes, *warnings)
        return LeadsJob(symbols, times, end, volumes, calendar, market, notes=notes)


def _parts(group: GroupBars, options: ScanOptions, window: Window) -> Iterator[_Part]:
    symbols, splits = list(group.calendars), splits_of(options, group.calendars)
    # Intraday bars cover the hours that all the symbols share, so mixed ones are read together.
    step = _AT_ONCE if len(set(group.calendars.values())) == 1 else len(symbols)
    group.load(window)
    noted: set[str] = set()
    for start in range(0, len(symbols), step):
        report_progress(f"{start:,} of {len(symbols):,} symbols prepared")
        some = group.among(symbols[start : start + step])
        panel, rows = some.panel(window, options.detrend, splits)
        if len(seen := np.flatnonzero(panel.observed[rows].any(axis=0))):
            if len(seen) < len(panel.members):
                panel = panel.take(members=seen)
            room = max(MOST_NOTES + 2 - len(noted), 0)
            series = series_of(panel, rows, options.detrend, volumes_only=True, most_warnings=room)
            noted.update(series.warnings)
            clocks = [warning for member in panel.members for warning in clock_warnings(member)]
            yield _Part(
                start + seen, series.times, series.end, series.volumes, series.warnings, clocks
            )
