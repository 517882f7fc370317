"""Volume that the calendar explains: weekdays, month ends, expiries and the time of day."""

import numpy as np
import polars as pl
from scipy import sparse

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.bars.grid import grid_of, shared_sessions
from tickspill.core.bars.size import DAILY
from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone
from tickspill.core.trades import DAY, HOUR, MINUTE

# A rarer kind of bar gets no mean of its own, which would take its news for a pattern.
_FEWEST_OF_A_KIND = 5
_SWEEPS = 2
_FRIDAY = 4
_HALF_HOUR = 30 * MINUTE


def calendar_factors(times: Ints, calendar: str) -> list[Ints]:
    """Ways to sort the bars into kinds. In each, a bar has a code from 0 up.

    Daily bars are sorted by weekday, by their place in the month, by option expiry and by the
    session's length. Intraday bars are sorted by the minute of the hour and the time of day, and
    a session's last bar, which holds the closing auction, also by the kinds of its day.
    """
    if _is_daily(times):
        days = times // DAY
        labels = [_weekday(days), *_special_days(days, calendar)]
    else:
        local = pl.Series(times).cast(pl.Datetime("ns", "UTC"))
        local = local.dt.convert_time_zone(calendar_zone(calendar)).dt.replace_time_zone(None)
        days, clock = np.divmod(local.to_physical().to_numpy(), DAY)
        dates, date = np.unique(days, return_inverse=True)
        labels = [clock % HOUR]
        if len(dates) >= _FEWEST_OF_A_KIND:
            labels.append(_time_of_day(clock))
        if calendar != ALWAYS_OPEN:
            closing = np.diff(days, append=days[-1]) != 0
            labels += [kinds[date] * closing for kinds in _special_days(dates, calendar)]
    return [codes for codes in map(_codes, labels) if codes.any()]


def remove_calendar(series: Floats, factors: list[Ints]) -> Floats:
    """Subtract each column's mean in each kind of bar, by backfitting. NaN is a gap.

    This comes before the memory is fitted, so a spike leaves no trace in the lags either.
    """
    if not factors:
        return series
    present = ~np.isnan(series)
    rest, seen = np.where(present, series, 0.0), present.astype(np.float64)
    rows = np.arange(len(series))
    kinds = [sparse.csr_array((np.ones(len(rows)), (codes, rows))) for codes in factors]
    counts: list[Floats] = [np.maximum(np.asarray(kind @ seen), 1) for kind in kinds]
    for _ in range(_SWEEPS):
        for codes, kind, count in zip(factors, kinds, counts, strict=True):
            rest -= (np.asarray(kind @ rest) / count)[codes]
            rest *= seen
    rest[~present] = np.nan
    return rest


def ordinary_bars(times: Ints) -> Bools:
    """All but the daily bars beside a holiday, on which every symbol is quiet or busy at once.

    A holiday is a weekday that has no bar. The last ten days of the year count too.
    """
    if not _is_daily(times):
        return np.ones(len(times), dtype=np.bool_)
    days = (times // DAY).astype("datetime64[D]")
    holiday = np.busday_count(days[:-1] + 1, days[1:]) > 0
    if 2 * holiday.sum() > len(holiday):  # as with weekly bars
        holiday[:] = False
    to_new_year = (days.astype("datetime64[Y]") + 1).astype("datetime64[D]") - days
    year_end = to_new_year <= np.timedelta64(10, "D")
    return np.asarray(~(np.append(holiday, False) | np.append(False, holiday) | year_end))


def a_year_apart(times: Ints) -> tuple[Ints, Ints]:
    """The rows of the daily bars that have another 52 weeks earlier, and the rows of those."""
    days = times // DAY if _is_daily(times) else times[:0]
    later = np.flatnonzero(np.isin(days - 52 * 7, days))
    return later, np.searchsorted(days, days[later] - 52 * 7)


def leftover_correlation(times: Ints) -> float:
    """How far unrelated symbols may correlate through a calendar that these means do not hold.

    Earnings seasons and summer lulls give unrelated stocks' daily volumes about 0.03.
    """
    return 0.05 if _is_daily(times) else 0.02


def variance_inflation(factors: list[Ints], present: Bools) -> Floats:
    """For each column, n / (n - p): the p means that were fitted make its residuals too small."""
    bars = np.maximum(present.sum(axis=0), 1)
    means = np.zeros(len(bars))
    for codes in factors:
        means += np.minimum(codes.max(), bars / 2)
    inflation: Floats = bars / np.maximum(bars - means, bars / 2)
    return inflation


def _is_daily(times: Ints) -> bool:
    return bool(np.diff(times).min() > 20 * HOUR)


def _codes(labels: Ints) -> Ints:
    """Number the kinds. The rare ones share a code with each other."""
    _, kind, counts = np.unique(labels, return_inverse=True, return_counts=True)
    common = counts >= _FEWEST_OF_A_KIND
    return np.unique(np.where(common[kind], kind, -1), return_inverse=True)[1]


def _time_of_day(clock: Ints) -> Ints:
    """Each half hour is a kind, since a mean for every minute would be mostly noise.

    Volume moves in steps on the half hour and near the open and the close, so there each bar is.
    """
    into = clock % _HALF_HOUR
    near_edge = (clock < clock.min() + _HALF_HOUR) | (clock > clock.max() - _HALF_HOUR)
    return np.where(near_edge | (into == 0), clock, clock - into + 1)


def _weekday(days: Ints) -> Ints:
    return (days + 3) % 7


def _special_days(days: Ints, calendar: str) -> list[Ints]:
    """Of sessions, given as days since 1970: their place in the month, expiry and length."""
    sessions, short = days, np.zeros(len(days), dtype=np.int64)
    if calendar != ALWAYS_OPEN:
        known = shared_sessions([calendar], (days[0] - 10) * DAY, (days[-1] + 10) * DAY)
        grid = grid_of(known, DAILY)
        if len(grid.days):
            lengths = (grid.ends - grid.starts) // MINUTE
            short += np.isin(days, grid.days[lengths < 0.8 * np.median(lengths)] // DAY)
            sessions = np.union1d(days, grid.days // DAY)
    months = sessions.astype("datetime64[D]").astype("datetime64[M]")
    turns = months[1:] != months[:-1]
    place = np.append(False, turns) + 2 * np.append(turns, False)
    # Options expire on the third Friday, or on the session before if that is a holiday.
    firsts = months.astype("datetime64[D]").astype(np.int64)
    fridays = firsts + (_FRIDAY - _weekday(firsts)) % 7 + 14
    following = np.append(sessions[1:], sessions[-1] + 1)
    quarterly = months.astype(np.int64) % 3 == 2
    expiry = ((sessions <= fridays) & (following > fridays)) * (1 + quarterly)
    own = np.searchsorted(sessions, days)
    return [place[own], expiry[own], short]
