"""The one rule for when an estimate has fallen behind its data, whatever the model or the cause.

An estimate is stale when the data that it has not taken in spans more market time than a refit
should ever need. Closed hours do not count, and neither does a silence of all its symbols.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from tickspill.core.bars.grid import day_of, shared_sessions
from tickspill.core.sessions import Sessions
from tickspill.core.trades import DAY, MINUTE, SECOND
from tickspill.service.config.sections import Config
from tickspill.service.health import TargetHealth
from tickspill.storage.db.frames import Cursor
from tickspill.storage.fits.record import Key
from tickspill.storage.fits.staleness import Unfitted, read_unfitted

_GRACE = 15 * MINUTE
# A group waits this many intraday or daily bars for a symbol that is behind the others.
_OBSERVATIONS, _SESSIONS = 30, 3


def stale_estimates(cursor: Cursor, config: Config, now: int) -> dict[Key, float]:
    """For each stale estimate, the seconds of market time by which it is behind."""
    fits = read_unfitted(cursor, now, _GRACE)
    every = {plan.target.key: plan.every for plan in config.plan([fit.target for fit in fits])}
    stale = {}
    for fit in fits:
        key, sessions = (fit.model, fit.target), _sessions_of(fit)
        behind = _market_time(sessions, fit.first, fit.last)
        step = _market_time(sessions, fit.window_start, fit.window_end) / max(fit.observations, 1)
        session = (sessions.closes - sessions.opens).sum() / max(len(np.unique(sessions.dates)), 1)
        allowed = _GRACE + every.get(key, 0) * SECOND
        if behind > allowed + min(_OBSERVATIONS * step, _SESSIONS * session):
            stale[key] = behind / SECOND
    return stale


def mark_stale(targets: Iterable[TargetHealth], stale: Mapping[Key, float]) -> None:
    for target in targets:
        target.stale_seconds = stale.get((target.model, target.target), 0.0)


def _sessions_of(fit: Unfitted) -> Sessions:
    """The hours in which all its markets are open or, if there are none, those of one of them."""
    days = day_of(fit.window_start) - DAY, day_of(fit.last) + DAY
    shared = shared_sessions(fit.calendars, *days)
    return shared if len(shared.opens) else shared_sessions([max(fit.calendars)], *days)


def _market_time(sessions: Sessions, start: int, end: int) -> int:
    return int((sessions.closes.clip(start, end) - sessions.opens.clip(start, end)).sum())
