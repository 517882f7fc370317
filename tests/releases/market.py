"""The simulated market of every release. Its dates are fixed, so no test depends on today's."""

import json
from datetime import UTC, date, datetime, timedelta

import numpy as np

from tickspill.core import simulate_durations, simulate_mdh

DAYS = [date(2024, 3, day) for day in (4, 5, 6, 7)]  # the last is kept back for the next fit
TRADED = ("AAA", "BBB")  # only AAA's trades have ids
IMPORTED = ("CCC", "DDD")
# The first release had none of the following symbols.
SIDED = ("GGG", "HHH")  # their trades have sides, and GGG's price moves first
SCANNED = ("JJJ", "KKK", "LLL", "MMM", "NNN", "OOO")  # daily bars, in which JJJ leads KKK
_SESSION, _BAR = 23_400, 300  # seconds
_TRADES_A_DAY = 1500


def _pair(bars, seed):
    data = simulate_mdh(
        mu=[[0, 1], [0, 1]],
        sigma=[np.diag([1, 0.02])] * 2,
        b=[[0.5, 0.3], [0.0, 0.5]],
        v=[[0.2, 0.05], [0.05, 0.2]],
        bars=bars,
        seed=seed,
    )
    return data.returns, np.abs(data.volumes)


def daily_bars_csv():
    returns, volumes = _pair(300, seed=1)
    closes = 50 * np.exp(returns.cumsum(axis=0) / 100)
    lines = [
        f"{symbol},{np.busday_offset('2022-01-03', t)},{closes[t, k]:.2f},{volumes[t, k] * 1e6:.0f}"
        for k, symbol in enumerate(IMPORTED)
        for t in range(len(closes))
    ]
    return "\n".join(["symbol,date,close,volume", *lines, ""])


def trades(day):
    """One session in New York, as native messages in time order.

    Both models have something to find in it, or their fits would have no optimum to start from.
    """
    _, volumes = _pair(_SESSION // _BAR, seed=day.day)
    random = np.random.default_rng(day.day)
    opening = datetime(day.year, day.month, day.day, 14, 30, tzinfo=UTC)
    found = []
    for k, symbol in enumerate(TRADED):
        squares, waits = simulate_durations(
            _TRADES_A_DAY,
            gamma0=[0, 0],
            gamma=[[0.3, 0.05], [0.05, 0.3]],
            pi=np.diag([0.4, 0.4]),
            sigma=np.diag([0.5, 0.3]),
            seed=random,
        )
        seconds = waits.cumsum() / waits.sum() * (_SESSION - 1)
        prices = 100 * np.exp(np.cumsum(random.choice([-1, 1], len(waits)) * squares**0.5) / 5000)
        for second, price in zip(seconds, prices, strict=True):
            trade = {
                "symbol": symbol,
                "time": (opening + timedelta(seconds=second)).isoformat("T", "microseconds"),
                "price": round(price, 4),
                "size": int(100 * volumes[int(second // _BAR), k]) + 1,
            }
            if symbol == "AAA":
                trade |= {"id": str(len(found)), "venue": "N", "conditions": "@"}
            found.append(trade)
    return sorted(found, key=lambda trade: trade["time"])


def scanned_bars_csv(last):
    """Daily bars up to this day, with shared news, lasting volatility and one strong lead."""
    random = np.random.default_rng(2)
    dates = np.busday_offset(DAYS[-1], np.arange(-399, 1))
    shape = (len(dates), len(SCANNED))
    news = random.normal(0, 0.3, shape) + random.normal(0, 0.2, (len(dates), 1))
    for t in range(1, len(dates)):
        news[t] += 0.4 * news[t - 1]
        news[t, 1] += 0.6 * news[t - 1, 0]
    moves = random.standard_t(6, shape) + random.normal(size=(len(dates), 1))
    closes = 50 * np.exp(np.cumsum(moves * np.exp(news / 2), axis=0) / 150)
    lines = [
        f"{symbol},{day},{closes[t, k]:.2f},{np.exp(news[t, k]) * 1e4:.0f}"
        for k, symbol in enumerate(SCANNED)
        for t, day in enumerate(dates)
        if day <= np.datetime64(last)
    ]
    return "\n".join(["symbol,date,close,volume", *lines, ""])


def intraday_bars_csv(close):
    """An hour of five-minute bars of III, all at this price."""
    lines = [f"III,{DAYS[0]}T15:{minute:02}:00Z,{close},{close},100" for minute in range(0, 60, 5)]
    return "\n".join(["symbol,time,open,close,volume", *lines, ""])


def sided_trades(day):
    """One session in which GGG's orders move its price, and HHH follows two seconds later."""
    random, count = np.random.default_rng(100 + day.day), 600
    opening = datetime(day.year, day.month, day.day, 14, 30, tzinfo=UTC)
    seconds = np.sort([*random.uniform(0, _SESSION - 10, count - 1), _SESSION - 10])
    sides = random.choice([-1, 1], count)
    prices = 100 * np.exp(np.cumsum(2 * sides + random.normal(0, 2, count)) / 1e4)
    found = [
        {
            "symbol": symbol,
            "time": (opening + timedelta(seconds=second)).isoformat("T", "milliseconds"),
            "price": round(price, 3),
            "size": 100,
            "side": "buy" if side > 0 else "sell",
        }
        for symbol, delays in zip(SIDED, (0, random.uniform(1.5, 2.5, count)), strict=True)
        for second, price, side in zip(seconds + delays, prices, sides, strict=True)
    ]
    return sorted(found, key=lambda trade: trade["time"])


def sided_messages(days):
    return [json.dumps(sided_trades(day)).encode() for day in days]


def numbered_messages(days):
    """Databento's messages: a trade a day of instrument 7, which only the first day names PPP."""
    values = []
    for day in days:
        time = int(datetime(day.year, day.month, day.day, 15, tzinfo=UTC).timestamp()) * 10**9
        header = {"ts_event": str(time), "publisher_id": 2, "instrument_id": 7}
        if day == DAYS[0]:
            span = {"start_ts": str(time), "end_ts": str(2**64 - 1)}
            names = {"stype_in_symbol": "ALL_SYMBOLS", "stype_out_symbol": "PPP"}
            values.append({"hd": header | {"rtype": 22}, **names, **span})
        values.append({"hd": header | {"rtype": 0}, "action": "T", "price": "9" * 10, "size": 1})
    return [json.dumps(value).encode() for value in values]


def messages(days):
    """The days' trades, then a repeat, a cancel, a cancel ahead of its trade and a bad message."""
    sessions = [trades(day) for day in days]
    values = [session[n : n + 100] for session in sessions for n in range(0, len(session), 100)]
    first, second, *_ = (trade for trade in sessions[-1] if "id" in trade)
    values += [first, {**second, "cancel": True}, {**second, "id": "99999", "cancel": True}]
    return [*(json.dumps(value).encode() for value in values), b'{"symbol": "AAA", "price": \xff']
