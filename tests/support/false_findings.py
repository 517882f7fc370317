"""Every kind of starred finding, set against every null market that applies to it.

A study draws one null market and says, for each kind of finding, whether it was made. A name in
brackets is the same finding without its cure, which shows that the null can fool a weaker test.
`benchmarks/truth` runs all of `STUDIES`, and tests/system/test_false_findings.py a small part.
"""

from functools import cache, partial
from itertools import product
from zlib import crc32

import numpy as np
import polars as pl

from tests.support import null_markets as nulls
from tests.support.lean import DAYS
from tickspill.core import (
    FitRefusedError,
    fit_connectedness,
    fit_durations,
    fit_impact,
    fit_lead_lag,
    fit_leads,
    fit_price_delay,
)
from tickspill.core.connectedness.summary import net_roles
from tickspill.core.inference import benjamini_hochberg, normal_p_values
from tickspill.core.lead_lag.wording import CLOCK_OFFSET
from tickspill.core.leads.result import same_bar_scores
from tickspill.core.leads.simulate import simulate_common_news
from tickspill.core.risk.levels import FALSE_ALARMS, LEVELS
from tickspill.core.risk.record import Coverage
from tickspill.core.trades import SECOND

LEVEL = 0.05
MONTH, MINUTES, DAILY = 43_200, 10_000, 755  # bars
_WINDOWS = {MONTH: "a month of minutes", MINUTES: "10,000 minutes", DAILY: "755 days"}

STUDIES = {}  # by model and null market


def outcomes(key, runs):
    """For each finding, the share of `runs` seeded draws that made it; and how many were fitted."""
    found = []
    for run in range(2 * runs):
        if len(found) < runs:
            try:
                found.append(STUDIES[key](np.random.default_rng([crc32(str(key).encode()), run])))
            except FitRefusedError:
                continue
    return {name: float(np.mean([each[name] for each in found])) for name in found[0]}, len(found)


def _any_found(p_values):
    return bool((benjamini_hochberg(np.ravel(p_values)) < LEVEL).any())


# Panels of bars. Each of these gives the values, their times and their calendar.


def _market_for(bars):
    return nulls.stocks() if bars == DAILY else nulls.coins()


def _series(market, kind):
    if kind == "volume":
        return market.log_volumes
    return market.returns if kind == "returns" else abs(market.returns)


def _window(market, bars, random):
    start = random.integers(len(market.times) - bars + 1)
    return slice(start, start + bars)


def factor(size, bars, random, kind="volume", sector=0):
    market = _market_for(bars)
    rows, panel = _window(market, bars, random), _series(market, kind)
    if bars == DAILY:
        null = nulls.factor(panel[rows], size, market.cycle, random, sector=sector)
    else:  # a short window has too few whole days to give each symbol its own shift
        null = nulls.factor(panel, size, market.cycle, random, sector=sector)[rows]
    return null, market.times[rows], market.calendar


def _thin(size, bars, random, kind="volume"):
    market = nulls.coins()
    rows = _window(market, bars, random)
    return (
        nulls.thin_trading(market.log_volumes[rows], size, random),
        market.times[rows],
        market.calendar,
    )


def _same_clock(size, bars, random, kind="volume"):
    null = nulls.same_clock(_market_for(bars), size, bars, random)
    return _series(null, kind), null.times, null.calendar


def _no_order(size, bars, random, kind="volume"):
    market = _market_for(bars)
    return nulls.no_time_order(_series(market, kind), size, bars, random), None, market.calendar


_PANELS = {
    "Factor": factor,
    "Sector": partial(factor, sector=4),
    "Thin trading": _thin,
    "Same clock": _same_clock,
    "No time order": _no_order,
}


def _named(null, size, bars, kind=""):
    return f"{null}: {size} symbols, {_WINDOWS[bars]}" + (f", {kind}" if kind else "")


def leads_of(logs, times, calendar, market="mean"):
    return fit_leads(np.exp(logs), times=times, calendar=calendar, market=market)


def _leads(fit):
    nets = fit.report().tables["spillovers"].filter(kind="lead_difference")
    return {
        "Lead": (fit.q_values < LEVEL).any(),
        "(Lead)": _any_found(normal_p_values(fit.estimates, fit.std_errors)),
        "Net lead": (nets["q_value"] < LEVEL).any(),
        "Placebo": fit.placebo > 0,
    }


def _scan(null, size, bars, random):
    return _leads(leads_of(*_PANELS[null](size, bars, random)))


def _group(null, size, bars, random):
    """A pair whose market is that of a store of `size` symbols, as an MDH group's is."""
    logs, *clock = _PANELS[null](size, bars, random)
    pair = [0, -1] if null == "Thin trading" else [0, 1]
    return _leads(leads_of(logs[:, pair], *clock, market=nulls.common_factor(logs)))


def planted_lead(size, bars, lead, random):
    """The factor null's leads, once `lead` times the first symbol's own part moves the second."""
    market = _market_for(bars)
    logs, times, calendar = factor(size, bars, random)
    common = nulls.common_factor(market.log_volumes[np.isin(market.times, times)])
    common -= np.nanmean(common)
    own = logs[:, 0] - common * np.nansum(common * logs[:, 0]) / np.nansum(common**2)
    logs[1:, 1] += lead * np.nan_to_num(own[:-1])
    return leads_of(logs, times, calendar)


def _echo(random):
    """One true lead, in a market so small that each other symbol seems to hold its opposite."""
    fit = planted_lead(5, MINUTES, 0.3, random)
    first = benjamini_hochberg(normal_p_values(fit.estimates, fit.std_errors).ravel())
    return {
        "Lead": (fit.q_values[1, 2:] < LEVEL).any(),
        "(Lead)": (first.reshape(5, 5)[1, 2:] < LEVEL).any(),
    }


for null, shapes in {
    "Factor": [(13, MONTH), (5, MONTH), (2, MINUTES), (5, DAILY), (30, DAILY)],
    "Sector": [(8, MONTH), (13, DAILY)],
    "Thin trading": [(13, MONTH), (5, MONTH), (2, MONTH)],
    "Same clock": [(13, MINUTES), (5, DAILY)],
    "No time order": [(13, MINUTES), (30, DAILY)],
}.items():
    for shape in shapes:
        STUDIES["leads", _named(null, *shape)] = partial(_scan, null, *shape)
for null, *shape in [
    ("Factor", 20, MINUTES),
    ("Sector", 20, MINUTES),
    ("Sector", 100, DAILY),
    ("Thin trading", 13, MONTH),
]:
    STUDIES["leads", _named(null, *shape, "an MDH pair among them")] = partial(_group, null, *shape)
STUDIES["leads", _named("Echo", 5, MINUTES, "other links to a true follower")] = _echo
STUDIES["leads", "Simulated common news: a pair with no market, 755 days"] = lambda random: _leads(
    fit_leads(simulate_common_news(DAILY, [1.5, 0.7], random))
)


def _same_bar(size, bars, random):
    """A star needs the MDH's own test as well, so this is the most that it can be."""
    scores = same_bar_scores(leads_of(*_same_clock(size, bars, random)))
    return {"Same bar": _any_found(normal_p_values(scores[np.triu_indices(size, 1)], 1.0))}


for shape in [(2, DAILY), (5, DAILY), (2, MINUTES), (10, MINUTES)]:
    STUDIES["mdh", _named("Same clock", *shape)] = partial(_same_bar, *shape)


def _connectedness(null, size, bars, kind, random):
    values, times, calendar = _PANELS[null](size, bars, random, kind)
    report = fit_connectedness(values, times=times, calendar=calendar).report()
    tests, total = report.tables["tests"], report.tables["connectedness"].filter(measure="total")
    is_connected = tests["p_value"][0] < LEVEL
    found = {
        "Net sender": net_roles(report)["q_value"].min() < LEVEL,
        "(Net sender)": is_connected
        and size * tests.filter(name="zero_net")["p_value"].min() < LEVEL,
    }
    if null == "Same clock":
        found["Connected"], found["Total above zero"] = is_connected, total["ci_low"][0] > 0
    if null == "Same clock" and kind == "volume":
        blind = fit_connectedness(values).report().tables["tests"]
        found["(Connected)"] = blind["p_value"][0] < LEVEL
    return found


for null, kinds in {
    "Factor": ("returns", "volatility", "volume"),
    "Sector": ("volume",),
    "Thin trading": ("volume",),
    "Same clock": ("returns", "volatility", "volume"),
    "No time order": ("returns",),
}.items():
    for kind, bars in product(kinds, [MINUTES] if null == "Thin trading" else [DAILY, MINUTES]):
        study = partial(_connectedness, null, 5, bars, kind)
        STUDIES["connectedness", _named(null, 5, bars, kind)] = study


def _price_delay(null, random):
    returns = _PANELS[null](13, MINUTES, random, "returns")[0]
    return {"Early or late": (fit_price_delay(returns, bar_seconds=60).q_values < LEVEL).any()}


for null in ("Factor", "Sector", "Same clock", "No time order"):
    STUDIES["price_delay", _named(null, 13, MINUTES)] = partial(_price_delay, null)


# Ticks.


@cache
def _ticks(symbol, day):
    trades = nulls.lean_day(symbol, day)
    return trades["time"].to_numpy(), trades["price"].to_numpy()


def _some_ticks(random):
    """Up to 20,000 consecutive trades of one session."""
    times, prices = _ticks(random.choice(["AIG", "BAC", "IBM"]), random.choice(DAYS))
    start = random.integers(max(len(times) - 20_000, 1))
    return times[start : start + 20_000], prices[start : start + 20_000]


def _cut(random, delay=0):
    times_a, prices_a, times_b, prices_b = nulls.split_ticks(*_some_ticks(random), random, 1 / 4)
    return times_a, prices_a, times_b.astype("M8[s]") + np.timedelta64(delay, "ms"), prices_b


def _two_days(random):
    days = random.choice(DAYS, 2, replace=False)
    (times, prices), (later, others) = (
        _ticks(random.choice(["AIG", "BAC", "IBM"]), day) for day in days
    )
    return times, prices, later + (times[0].astype("M8[D]") - later[0].astype("M8[D]")), others


def _price_lead(draw, random):
    return {"Price lead": fit_lead_lag(*draw(random)).leader is not None}


def _offset_clock(random):
    *pair, times_b, prices_b = nulls.split_ticks(*_some_ticks(random), random)
    fit = fit_lead_lag(*pair, times_b + np.timedelta64(2, "s"), prices_b)
    is_lead = fit.leader is not None
    return {"Price lead": is_lead and CLOCK_OFFSET not in fit.warnings, "(Price lead)": is_lead}


for name, draw in {
    "Split evenly": lambda random: nulls.split_ticks(*_some_ticks(random), random),
    "Split ten to one": lambda random: nulls.split_ticks(*_some_ticks(random), random, 1 / 11),
    "Two different days": _two_days,
    "Clean clock: one part in whole seconds": _cut,
    "Dirty clock: but for one stamp": lambda random: nulls.dirty_clock(
        *_some_ticks(random), random
    ),
    "Dirty clock: ties broken by microseconds": lambda random: nulls.dirty_clock(
        *_some_ticks(random), random, ties=True
    ),
    "Dirty clock: 37 ms after each whole second": partial(_cut, delay=37),
}.items():
    STUDIES["lead_lag", name] = partial(_price_lead, draw)
STUDIES["lead_lag", "Clocks 2 s apart: a lead with no warning"] = _offset_clock


_IMPACTS = ("Immediate", "Permanent", "Immediate by wait", "Permanent by wait")


def _impact(draw, findings, random):
    trades = draw(*nulls.real_orders(random.choice(list(nulls.SIGNED_TRADES))), random)
    p_values = fit_impact(*trades).to_polars("parameters")["p_value"].to_numpy()
    found = {
        name: p < LEVEL for name, p in zip(_IMPACTS, p_values, strict=True) if name in findings
    }
    if "Permanent" in findings:
        found["(Permanent)"] = fit_impact(*trades, lags=5).conf_int()[1].prod() > 0
    return found


def _waits_moved(times, prices, sides, random):
    return times[0] + np.append(0, nulls.moved(np.diff(times), random).cumsum()), prices, sides


for name, (draw, findings) in {
    "Sides moved": (lambda t, p, sides, random: (t, p, nulls.moved(sides, random)), _IMPACTS),
    "Waits moved": (_waits_moved, _IMPACTS[2:]),
    "Passing impact: a half-life of 14 orders": (
        partial(nulls.passing_impact, half_life=14),
        _IMPACTS[1:],
    ),
    "Passing impact: a half-life of 3 orders": (
        partial(nulls.passing_impact, half_life=3),
        _IMPACTS[1:],
    ),
    "Sides guessed from the tick": (
        lambda t, p, _, random: nulls.guessed_sides(t, p, random),
        _IMPACTS,
    ),
}.items():
    STUDIES["impact", name] = partial(_impact, draw, findings)


_EVENTS = 3000


def _events(times, prices):
    """The squared moves and the waits of the changes of price."""
    last = np.append(times[1:] != times[:-1], True)
    changed = np.append(True, np.diff(prices[last]) != 0)
    times, prices = times[last][changed].astype(np.int64), prices[last][changed]
    return (1e4 * np.diff(np.log(prices))) ** 2, np.diff(times) / SECOND


def _random_walk(random):
    times = np.unique(_some_ticks(random)[0])
    waits = np.diff(times, prepend=times[0]).astype(np.int64) / SECOND
    steps = 1e-4 * np.sqrt(waits) * random.standard_normal(len(times))
    return _events(times, 100 * np.exp(steps.cumsum()))


def _other_waits(random):
    squares, waits = _events(*_some_ticks(random))
    return squares, nulls.moved(waits, random)


def _durations(draw, random):
    squares, waits = draw(random)
    rows = random.integers(max(len(waits) - _EVENTS, 1)) + np.arange(min(_EVENTS, len(waits)))
    fit = fit_durations(squares[rows], waits[rows])
    links = fit.to_polars("spillovers").filter(pl.col("q_value") < LEVEL)
    return {
        "Wait to next move": links.filter(kind="lagged", source="duration").height > 0,
        "(Wait to next move)": fit.tests()["duration_to_magnitude"].p_value < LEVEL,
        "Move to next wait": links.filter(kind="lagged", source="magnitude").height > 0,
        "Long run": links.filter(kind="long_run").height > 0,
    }


STUDIES["durations", "A random walk, seen at real times"] = partial(_durations, _random_walk)
STUDIES["durations", "Real moves beside waits from other hours"] = partial(_durations, _other_waits)


def _risk_record(size, random):
    """Each value at risk is the true quantile of the stock's days, which come in random order."""
    returns = nulls.stocks().returns[1:, random.choice(445, size, replace=False)]
    limits = np.quantile(returns, list(LEVELS.values()), axis=0)
    exceeded = returns[random.integers(len(returns), size=500), None] < limits
    p_values = [Coverage.of(exceeded[..., k]).adjusted_p(size) for k in range(size)]
    return {"Fails its test": min(p_values) < FALSE_ALARMS}


STUDIES["risk", "No time order: 5 symbols, 500 days, right forecasts"] = partial(_risk_record, 5)
