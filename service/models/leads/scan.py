"""Reading many symbols' volumes for a scan. A symbol that cannot be read costs only itself."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import numpy as np

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.finishing import END_OF_TIME
from tickspill.core.bars.series import Window, series_of
from tickspill.core.errors import FitRefusedError
from tickspill.core.progress import report_progress
from tickspill.service.models.bar_source import splits_of
from tickspill.service.models.leads.job import LeadsJob, exchange_of
from tickspill.service.models.leads.plugin import ScanOptions
from tickspill.service.presentation.formatting import counted, listed
from tickspill.storage.bars.reading import GroupBars
from tickspill.storage.db.frames import Cursor
from tickspill.storage.symbols import read_calendars

_AT_ONCE = 100  # symbols, which bounds the memory that their prices take
_MOST_WARNINGS = 5


@dataclass(frozen=True)
class Scope:
    """Which symbols a scan covers, and how far their finished bars reach."""

    calendars: dict[str, str]
    finished: tuple[int, ...]  # for each symbol with trades, its first unfinished bar
    warnings: tuple[str, ...]
    wake: int = field(compare=False)  # the watermark at which another bar finishes

    @classmethod
    def read(
        cls, cursor: Cursor, named: Sequence[str], options: ScanOptions, watermark: int
    ) -> Self:
        """With none named, the symbols of one calendar: by default, that which has the most."""
        markets: dict[str, list[str]] = defaultdict(list)
        for symbol, calendar in read_calendars(cursor).items():
            markets[calendar].append(symbol)
        candidates = [named] if named else [*markets.values()]
        if options.calendar and not named:
            candidates = [markets[options.calendar]]
        if not any(candidates):
            kind = f" with the calendar {options.calendar}" if options.calendar else ""
            raise FitRefusedError(f"the store has no symbols{kind}: import or stream some first")
        groups = [GroupBars(cursor, symbols, options.bar, watermark) for symbols in candidates]
        group, lacking = max(
            ((group, _without_bars(group)) for group in groups),
            key=lambda pair: len(pair[0].calendars) - len(pair[1]),
        )
        calendars = {name: code for name, code in group.calendars.items() if name not in lacking}
        warnings = list(lacking.values())[:1]
        if len(lacking) > 1:
            warnings = [f"Left out: {listed(list(lacking))}. For example, {warnings[0]}"]
        if len(calendars) < 2:
            found = f"only {next(iter(calendars))} has" if calendars else "none has"
            problem = (
                f"a lead needs two symbols of one calendar with {options.bar} bars, and {found}"
            )
            raise FitRefusedError(". ".join([f"{problem} any", *warnings]))
        warnings = [f"{warning}." for warning in warnings]
        if others := [other for other in groups if other is not group]:
            count = sum(len(other.calendars) for other in others)
            codes = sorted({code for other in others for code in other.calendars.values()})
            warnings.append(
                f"The scan keeps to the calendar {next(iter(calendars.values()))}, and leaves out "
                f"{counted(count, 'symbol')} of {listed(codes)}. Choose another with `calendar` "
                "or --calendar."
            )
        own = [name for name, extent in group.extents.items() if extent.peer_through is None]
        return cls(
            calendars,
            tuple(frontier.finished_before for frontier in group.frontiers.values()),
            tuple(warnings),
            min((group.frontiers[name].wake for name in own), default=END_OF_TIME),
        )


def _without_bars(group: GroupBars) -> dict[str, str]:
    reasons = {}
    for symbol in group.calendars:
        try:
            group.stored_days(symbol)
        except FitRefusedError as error:
            reasons[symbol] = str(error)
    return reasons


@dataclass(frozen=True)
class _Part:
    symbols: list[str]
    times: Ints
    end: int
    volumes: Floats
    warnings: tuple[str, ...]


def read_scan(cursor: Cursor, scope: Scope, options: ScanOptions, watermark: int) -> LeadsJob:
    """The same series as a group's, read a hundred symbols at a time."""
    symbols = tuple(scope.calendars)
    parts = list(_parts(cursor, scope, options, watermark))
    report_progress(f"testing {len(symbols) * (len(symbols) - 1):,} links")
    if not parts:
        raise FitRefusedError(
            f"no symbol has a usable {options.bar} bar in the window: "
            "`tickspill export bars --details` lists a symbol's bars"
        )
    times = reduce(np.union1d, (part.times for part in parts))
    if options.window and options.first is None:
        times = times[-options.window :]
    volumes = np.full((len(times), len(symbols)), np.nan)
    columns = {symbol: k for k, symbol in enumerate(symbols)}
    for part in parts:
        kept = part.times >= times[0]
        rows = np.searchsorted(times, part.times[kept])
        volumes[np.ix_(rows, [columns[symbol] for symbol in part.symbols])] = part.volumes[kept]
    notes = dict.fromkeys(warning for part in parts for warning in part.warnings)
    warnings = [note for note in notes if "its forecast" not in note]  # a scan makes none
    if (more := len(warnings) - _MOST_WARNINGS) > 1:
        warnings[_MOST_WARNINGS:] = [
            f"There are {more:,} more such notes on single symbols. Scan a few to see theirs."
        ]
    end = max(part.end for part in parts)
    calendar = exchange_of(scope.calendars.values())
    return LeadsJob(symbols, times, end, volumes, calendar, notes=(*scope.warnings, *warnings))


def _parts(cursor: Cursor, scope: Scope, options: ScanOptions, watermark: int) -> Iterator[_Part]:
    symbols, splits = list(scope.calendars), splits_of(options, scope.calendars)
    window = Window.between(options.first, options.last, options.window)
    # Intraday bars cover the hours that all the symbols share, so mixed ones are read together.
    step = _AT_ONCE if len(set(scope.calendars.values())) == 1 else len(symbols)
    for start in range(0, len(symbols), step):
        report_progress(f"{start:,} of {len(symbols):,} symbols prepared")
        group = GroupBars(cursor, symbols[start : start + step], options.bar, watermark)
        panel, rows = group.panel(window, options.detrend, splits)
        if seen := np.flatnonzero(panel.observed[rows].any(axis=0)).tolist():
            members, columns = [panel.members[k] for k in seen], [panel.columns[k] for k in seen]
            panel = replace(panel, members=members, columns=columns)
            series = series_of(panel, rows, options.detrend)
            names = [member.symbol for member in members]
            yield _Part(names, series.times, series.end, series.volumes, series.warnings)
