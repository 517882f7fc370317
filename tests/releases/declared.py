"""The surface that can be read with no daemon: commands, config keys and Python names.

Each line is one thing that a program may rely on, worded so that an addition removes no line.
"""

import argparse
import inspect
from collections.abc import Mapping
from datetime import date
from functools import cache
from importlib import import_module
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args

import numpy as np
import polars as pl

import tickspill
from tests.releases import market, release
from tests.releases.internals import READING_KEYWORDS, Config, build_parser

MODULES = (
    "tickspill",
    "tickspill.core",
    "tickspill.core.connectedness",
    "tickspill.core.durations",
    "tickspill.core.impact",
    "tickspill.core.leads",
    "tickspill.core.mdh",
)


def commands(parser=None, name="tickspill"):
    parser = parser or build_parser()
    yield f"command {name}"
    fewest = most = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                yield from commands(inner, f"{name} {word}")
            continue
        low, high = _arity(action)
        if not action.option_strings:
            fewest, most = fewest + low, most + high
        for flag in action.option_strings:
            yield from (f"flag {name} {flag} takes {n}" for n in range(low, min(high, 3) + 1))
            yield from (f"flag {name} {flag} accepts {value}" for value in action.choices or ())
            if action.nargs != 0 and action.default not in (None, argparse.SUPPRESS, [], ()):
                yield f"flag {name} {flag} defaults to {action.default}"
            if isinstance(action, argparse._AppendAction):
                yield f"flag {name} {flag} may be repeated"
    yield from (f"command {name} takes {n} arguments" for n in range(fewest, min(most, 3) + 1))
    if not any(action.required for action in parser._actions if action.option_strings):
        yield f"command {name} needs no flag"


def _arity(action):
    ranges = {None: (1, 1), "?": (0, 1), "*": (0, 99), "+": (1, 99)}
    return ranges.get(action.nargs, (action.nargs, action.nargs))


def config_keys():
    schema = Config.model_json_schema()

    def walk(node, key):
        if "$ref" in node:
            yield from walk(schema["$defs"][node["$ref"].rpartition("/")[2]], key)
        for option in node.get("anyOf", ()):
            yield from walk(option, key)
        if "items" in node:
            yield from walk(node["items"], f"{key}[]")
        for value in node.get("enum", [node["const"]] if "const" in node else ()):
            yield f"config {key} accepts {value}"
        for name, inner in node.get("properties", {}).items():
            path = f"{key}.{name}".lstrip(".")
            yield f"config {path}"
            if name not in node.get("required", ()):
                yield f"config {path} is optional"
            default = inner.get("default")
            # The number of workers follows the machine.
            if not isinstance(default, dict | None) and path != "scheduler.workers":
                yield f"config {path} defaults to {default}"
            yield from walk(inner, path)

    return walk(schema, "")


@cache
def python_names():
    return {*_module_names(), *_result_names()}


def _module_names():
    for module in map(import_module, MODULES):
        # `tickspill.open` is not in `__all__`, so that a star import does not hide Python's own.
        for name in dir(module) if module is tickspill else module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield f"python {path}"
            yield from (f"python {path} includes {option}" for option in get_args(value))
            if inspect.isfunction(value):
                yield from _signature(path, value)
    yield from (f"python tickspill.fit takes {keyword} by name" for keyword in READING_KEYWORDS)


def _result_names():
    for path, result in (_first_results() | _later_results() | _fits_of_tables()).items():
        yield from _attributes(path, result)
    with TemporaryDirectory() as folder:
        estimates = tickspill.open(release.unpack(release.FIRST, Path(folder)) / "data")
        yield from _attributes("open()", estimates)


def _signature(path, function):
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.VAR_KEYWORD:
            yield f"python {path} takes other keywords"
        else:
            parameters.append(parameter)
    for place, parameter in enumerate(parameters):
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"python {path} takes {parameter.name} in place {place}"
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"python {path} takes {parameter.name} by name"
        if parameter.default is not parameter.empty:
            yield f"python {path} has {parameter.name}={parameter.default!r}"
    needed = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    yield f"python {path} needs only ({', '.join(needed)})"


def _attributes(path, result):
    if isinstance(result, tuple):
        yield f"python {path} unpacks into {len(result)}"
    for name in set(dir(result)) - set(dir(())):
        if not name.startswith("_"):
            value = getattr(result, name)
            if inspect.ismethod(value):
                yield from _signature(f"{path}.{name}", value)
            else:
                yield f"python {path}.{name}"
    if isinstance(tables := getattr(result, "tables", None), Mapping):
        for table, frame in tables.items():
            yield from (f"python {path}.tables[{table}] has {column}" for column in frame.columns)
    if hasattr(result, "report"):
        tables = result.report().tables
        yield f"python {path}.to_polars() gives {next(iter(tables))}"
        for table in tables:
            # Labels that repeat cannot be used to look a row up, so they may still be mended.
            if (index := result.to_pandas(table).index).is_unique:
                yield f"python {path}.to_pandas({table}) is indexed by {list(index.names)}"


def _first_results():
    """What the public functions return, by the expression that gives it."""
    from tickspill import core

    bars = core.simulate_mdh(
        [[0, 1]] * 2, [np.diag([1, 0.02])] * 2, np.eye(2) / 2, np.eye(2) / 5, bars=200
    )
    events = core.simulate_durations(
        2000, gamma0=[0.1, 0.1], gamma=np.eye(2) / 5, pi=np.eye(2) / 2, sigma=np.eye(2)
    )
    mdh, durations = core.fit_mdh(bars.returns, bars.volumes), core.fit_durations(*events)
    return {
        "simulate_mdh()": bars,
        "simulate_durations()": events,
        "fit_mdh()": mdh,
        "fit_mdh().report()": mdh.report(),
        "fit_mdh().predict()": mdh.predict(bars.returns, bars.volumes),
        "fit_acd()": core.fit_acd(events[1]),
        "fit_durations()": durations,
        "fit_durations().report()": durations.report(),
        **{f"fit_durations().tests()[{k}]": v for k, v in durations.tests().items()},
        **{f"fit_durations().forecasts()[{k}]": v for k, v in durations.forecasts().items()},
    }


def _tables():
    """The market's daily bars, and a session of its trades that have sides."""
    bars = pl.read_csv(StringIO(market.scanned_bars_csv(market.DAYS[-1])))
    return bars, pl.DataFrame(market.sided_trades(market.DAYS[0]))


def _later_results():
    bars, trades = _tables()
    closes, volumes = (
        bars[name].to_numpy().reshape(len(market.SCANNED), -1).T for name in ("close", "volume")
    )
    returns, volumes = 100 * np.diff(np.log(closes), axis=0), volumes[1:] / 1e4
    trades = trades.with_columns(pl.col("time").str.head(23).str.to_datetime())
    first, second = (trades.filter(symbol=symbol) for symbol in market.SIDED)
    risk = tickspill.fit_risk(returns[:300, :2], volumes[:300, :2])
    fits = {
        "fit_leads()": tickspill.fit_leads(volumes),
        "fit_connectedness()": tickspill.fit_connectedness(volumes[:, :3], bands=[5], rolling=350),
        "fit_impact()": tickspill.fit_impact(*first["time", "price", "side"]),
        "fit_lead_lag()": tickspill.fit_lead_lag(*first["time", "price"], *second["time", "price"]),
        "fit_risk()": risk,
    }
    return {
        **fits,
        **{f"{path}.report()": fit.report() for path, fit in fits.items()},
        "fit_risk().portfolio()": risk.portfolio(),
        "fit_risk().backtest()": risk.backtest(returns[300:, :2], volumes[300:, :2]),
    }


def _fits_of_tables():
    bars, trades = _tables()
    waits = pl.DataFrame(market.trades(market.DAYS[0])).select("symbol", "time", "price", "size")
    pair, span = market.SCANNED[:2], {"first": date(2022, 1, 3), "last": market.DAYS[-1]}
    fits = {
        "leads": tickspill.fit("leads", bars, **span),
        "mdh": tickspill.fit("mdh", bars, pair),
        "risk": tickspill.fit("risk", bars, pair, weights=[0.7, 0.3]),
        "connectedness": tickspill.fit("connectedness", bars, pair),
        "durations": tickspill.fit("durations", waits, "AAA", calendar="XNYS"),
        "impact": tickspill.fit("impact", trades, "GGG"),
        "lead_lag": tickspill.fit("lead_lag", trades),
    }
    return {
        **{f"fit({model})": fit for model, fit in fits.items()},
        **{f"fit({model}).report()": fit.report() for model, fit in fits.items()},
    }


def declared_surface():
    return {*commands(), *config_keys(), *python_names()}
