"""The surface that a running daemon shows: tables, metrics, routes, JSON and cluster messages."""

import json
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO

from prometheus_client.parser import text_string_to_metric_families

from tests.releases import market, release
from tests.support.service import main

ROUTES = ("/", "/estimates.json", "/metrics", "/healthz", "/readyz")
FEED_FORMATS = "native alpaca binance coinbase cryptofeed databento finnhub kraken polygon"
FILE_FORMATS = "lean taq binance tardis lobster databento polygon table"
_NAMING_COLUMNS = ("name", "kind", "measure", "candidate", "band")
# Their values depend on timing, or on how the attempts went.
_PASSING_LABELS = ("status", "version", "topic", "le")
_COLUMNS = (
    "SELECT table_name, column_name, data_type, column_index FROM duckdb_columns() "
    "WHERE NOT internal"
)


def tables(daemon):
    published = daemon.published(_COLUMNS)
    documented = {"trades", *(table for table, *_ in published)}
    for table, column, kind, place in published:
        yield f"column published {table}.{column} is {kind}, in place {place}"
        if column in _NAMING_COLUMNS:
            for model, value in daemon.published(f"SELECT DISTINCT model, {column} FROM {table}"):
                yield f"row {table} of {model} with {column} {value}"
    for table, column, kind, _ in daemon.stored(_COLUMNS):
        if table in documented and column != "fingerprint":
            yield f"column store {table}.{column} is {kind}"


def metrics(daemon):
    for family in text_string_to_metric_families(daemon.get("/metrics")[1]):
        if family.name.startswith("tickspill_process_"):  # only on Linux, and not ours
            continue
        for sample in family.samples:
            yield f"metric {sample.name} is a {family.type} by ({', '.join(sorted(sample.labels))})"
            for label, value in sample.labels.items():
                if label not in _PASSING_LABELS:
                    yield f"metric {sample.name} has {label}={value}"


def routes(name, daemon):
    yield from (f"route {route}" for route in ROUTES if daemon.get(route)[0] == 200)
    for parameter, chosen, other in (
        ("group", "CCC,DDD", "AAA,BBB"),
        ("symbol", "BBB", "AAA"),
        ("find", "BBB", "CCC"),
        ("scan", "OWN", "six"),
        ("portfolio", "OWN", "risk:JJJ,KKK"),
        ("panel", "OWN", "volatility:JJJ,KKK,LLL"),
    ):
        one, another = (daemon.get(f"/?{parameter}={value}")[1] for value in (chosen, other))
        if one.count(chosen[:3]) > another.count(chosen[:3]):
            yield f"route / heeds {parameter}"
    bulk = json.loads(daemon.get("/estimates.json")[1])
    yield from _keys("/estimates.json", bulk)
    for model, target in release.targets(name):
        (fit,) = json.loads(daemon.get(f"/estimates.json?model={model}&target={target}")[1])["fits"]
        yield from _keys(f"/estimates.json?model={model}&target", fit)
    yield f"route /estimates.json answers {daemon.get('/estimates.json?model=mdh&target=X')[0]}"


def outputs(name, daemon):
    bars, trades = daemon.folder / "bars.csv", daemon.folder / "trades.csv"
    bars.write_text("symbol,date,close,volume\nEEE,2024-03-04,10,100\n")
    trades.write_text("symbol,time,price,size\nFFF,2024-03-04T15:00:00Z,10,100\n")
    commands = [
        ("status",),
        ("dead-letters list", "--limit", "1"),
        ("fit durations", "AAA"),
        ("fit mdh", *market.IMPORTED),
        ("import bars", str(bars)),
        ("import trades", str(trades)),
    ]
    if name != release.FIRST:
        commands += [
            ("imports list", "--limit", "1"),
            ("leads", *market.SCANNED),
            ("fit lead-lag", *market.SIDED),
            ("fit impact", "GGG"),
            ("fit risk", "JJJ", "KKK"),
            ("backtest", "JJJ", "KKK", "--window", "300", "--refit", "200"),
            ("fit connectedness", "JJJ", "KKK", "--bands", "5", "--rolling", "300"),
        ]
    for command, *arguments in commands:
        printed = daemon.output(*command.split(), *arguments, "--json")
        yield from _keys(command, json.loads(printed))
    for kind in ("trades", "bars"):
        for flags in ((), ("--details",)):
            header = daemon.output("export", kind, "AAA", *flags).partition("\n")[0]
            for place, column in enumerate(header.split(",")):
                yield f"csv export {' '.join((kind, *flags))} has {column} in place {place}"
    yield from _keys("log", json.loads(daemon.log().partition("\n")[0]))


def formats(daemon):
    file = daemon.folder / "other.csv"
    file.write_text("nothing,of,use\n")
    for name in FILE_FORMATS.split():
        # The file is refused in any case, but only an unknown format is bad usage.
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            status = main(["import", "trades", str(file), "--format", name, *daemon.locations])
        if status != 2:
            yield f"format {name} of a file"
    file = daemon.folder / "formats.toml"
    for name in FEED_FORMATS.split():
        file.write_text(f'[[kafka.feeds]]\ntopics = ["trades"]\nformat = "{name}"\n')
        if daemon.output("config", "check", str(file), check=False):
            yield f"format {name} of a feed"


def cluster_messages(messages):
    for message, value in zip(messages, release.decoded(messages), strict=True):
        name = f"message {value['type']}"
        yield f"{name} has version {value['version']}"
        kind, *others = json.loads(message["key"])
        yield f"{name} is keyed by {kind} and {len(others)} more"
        if value.get("state"):  # the names of a warm start's arrays are the model's own affair
            value["state"] = list(value["state"].values())
        yield from _keys(name, value)


def _keys(name, value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from _keys(name, item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"json {name} has {path}.{key}"
            yield from _keys(name, item, f"{path}.{key}")


def observed_surface(name, daemon, broker, topics):
    """It stores more data and fits, so look at the daemon's own work first."""
    daemon.wait_for(lambda: daemon.get("/readyz")[0] == 200, "/readyz")
    messages = cluster_messages(release.shared_messages(broker, topics))
    found = {*tables(daemon), *metrics(daemon), *routes(name, daemon), *messages}
    return found | {*outputs(name, daemon), *formats(daemon)}
