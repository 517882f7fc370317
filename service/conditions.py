"""The state of the service in words, for the page and for `status`."""

import numpy as np

from tickspill.core.sessions import sessions_between


def market_is_open(calendar: str, now: float) -> bool:
    time = int(now * 1e9)
    return bool(sessions_between(calendar, time, time).locate(np.array([time]))[0] >= 0)
