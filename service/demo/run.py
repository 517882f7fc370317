"""Runs the real daemon on the simulated market, and sets its estimates beside the planted truth."""

import logging
import shlex
import shutil
import sys
from collections.abc import Iterator
from itertools import permutations
from math import nan
from pathlib import Path

from rich import box
from rich.console import Console, Group
from rich.table import Table

from tickspill.core.errors import TickspillError
from tickspill.service.config.sections import Config, full_config
from tickspill.service.daemon.daemon import Daemon, open_store
from tickspill.service.demo.feed import SimulatedFeed
from tickspill.service.demo.market import (
    DAILY,
    DELAYS,
    HERD,
    IMMEDIATE_IMPACT,
    INDEX,
    INTRADAY,
    PAIR,
    PERMANENT_IMPACT,
    PRICE_LAG,
    STOCKS,
    TICKERS,
)
from tickspill.service.presentation.findings import is_significant
from tickspill.storage.db.properties import holds_demo, mark_as_demo
from tickspill.storage.db.store import STORE_FILE, Store
from tickspill.storage.published.reader import PublishedFit, Row, read_fits
from tickspill.storage.published.writer import PUBLISHED_FILE
from tickspill.storage.totals import is_empty

log = logging.getLogger(__name__)
_NOTE = (
    f"* q < 0.05. {HERD[0]} and {HERD[1]} only share the market's news. The MDH's coefficients\n"
    "link them, and their leads, which take the market out, do not."
)


def run_demo(data_dir: Path, given: Config, once: bool) -> None:
    """Only the sections of `given` that concern the process are used, never its feeds."""
    sections = {
        "durations": {"every": 15, "symbols": list(TICKERS)},
        "mdh": [
            *({"symbols": group.symbols, "bar": group.bar} for group in (DAILY, INTRADAY)),
            {"symbols": HERD},
        ],
        "leads": [{"name": "stocks", "symbols": (*DAILY.symbols, *STOCKS)}],
        "price_delay": [{"name": "race", "symbols": list(DELAYS), "market": INDEX}],
        "activity": [{"name": "busy", "symbols": INTRADAY.symbols, "bar": "5m", "horizon": 12}],
        "lead_lag": [{"symbols": PAIR, "every": 15}],
        "impact": {"symbols": PAIR[:1], "every": 15},
    }
    process = {"http": given.http, "log": given.log, "scheduler": given.scheduler}
    config = full_config().model_validate(sections | process)
    with _fresh_store(data_dir, config) as store:
        log.info("simulating a market. A first run also compiles the models, for about a minute")
        daemon = Daemon(store, config, lambda: config, SimulatedFeed(store))
        guide = _Guide(daemon, once)
        daemon.run(guide.turn)
    if once and not guide.done:
        raise TickspillError("the demo was stopped before its estimates were published")


def _fresh_store(data_dir: Path, config: Config) -> Store:
    if (data_dir / STORE_FILE).exists():
        with open_store(data_dir, config) as store:
            if not holds_demo(store) and not is_empty(store):
                raise TickspillError(
                    f"{data_dir} holds real data, and the demo will not mix its own in: "
                    "give it another --data-dir"
                )
        for name in (PUBLISHED_FILE, f"{STORE_FILE}.wal", STORE_FILE):
            (data_dir / name).unlink(missing_ok=True)
    store = open_store(data_dir, config)
    mark_as_demo(store)
    return store


class _Guide:
    def __init__(self, daemon: Daemon, once: bool) -> None:
        self.done = False
        self._daemon = daemon
        self._once = once
        self._seen: float | None = None

    def turn(self) -> None:
        if self.done:
            return
        health = self._daemon.health()
        for target in health.targets:
            if self._once and target.status not in (None, "ok"):
                raise TickspillError(f"the demo's fit of {target.target} failed: {target.reason}")
        if health.storage.published_at == self._seen:
            return
        self._seen = health.storage.published_at
        if table := comparison(self._daemon.owner.store.data_dir):
            self.done = True
            Console().print(table)
            print(self._next_steps(), flush=True)
            if self._once:
                self._daemon.stop.set()

    def _next_steps(self) -> str:
        where = f"--data-dir {shlex.quote(str(self._daemon.owner.store.data_dir))}"
        # `make demo` runs us from a virtual environment that is not on the PATH.
        command = "tickspill" if shutil.which("tickspill") else shlex.quote(sys.argv[0])
        url = self._daemon.url
        lines = [
            "\nWhere to look next:",
            f"  {command} show {where}",
            f"  {command} query 'FROM latest_spillovers' --table {where}",
        ]
        if self._once:
            return "\n".join([*lines, "Without --once, the demo keeps running and serves a page."])
        lines[1:1] = [f"  {url}/         the page", f"  {url}/metrics  for Prometheus"]
        return "\n".join([*lines, "Trades keep arriving and the models refit. Ctrl-C stops."])


def comparison(data_dir: Path) -> Group | None:
    """None until every planted link has a published estimate, and the scan is there too."""
    published = read_fits(data_dir / PUBLISHED_FILE, ["spillovers", "parameters"])
    fits = {fit.key: fit for fit in published}
    wanted = {("mdh", ",".join(group)) for group in (DAILY.symbols, INTRADAY.symbols, HERD)}
    wanted |= {("leads", "stocks"), *(("durations", symbol) for symbol in TICKERS)}
    pair, impact = ("lead_lag", ",".join(PAIR)), ("impact", PAIR[0])
    race = "price_delay", "race"
    if not wanted | {pair, impact, race, ("activity", "busy")} <= fits.keys():
        return None
    leads = _table("Whose news leads whose", "MDH", "lead")
    for bar, symbols, source, receiver, planted in _planted_leads():
        fit = fits["mdh", ",".join(symbols)]
        lagged, lead = (_link(fit, kind, source, receiver) for kind in ("lagged", "lead"))
        cells = [f"{bar} bars", f"{source} -> {receiver}", f"{planted:.3f}", _estimate(lagged)]
        leads.add_row(*cells, *_with_interval(lead), style="bold" if planted else None)
    waits = _table("Waits and moves", "estimate")
    for symbol, gamma in TICKERS.items():
        for (i, receiver), (j, source) in permutations(enumerate(("magnitude", "duration"))):
            link = _link(fits["durations", symbol], "lagged", source, receiver)
            planted = gamma[i, j]
            cells = [f"{symbol} ticks", f"{source} -> {receiver}", f"{planted:.3f}"]
            waits.add_row(*cells, *_with_interval(link), style="bold" if planted else None)
    return Group(leads, _NOTE, "", _prices(fits[race], fits[pair], fits[impact]), "", waits)


def _prices(race: PublishedFit, pair: PublishedFit, impact: PublishedFit) -> Table:
    table = _table("Whose price moves first, and what a trade costs", "estimate")
    for symbol, planted in DELAYS.items():
        delay = _with_interval(_link(race, "price_delay", "market", symbol))
        cells = ["1m bars", f"{symbol}'s delay, seconds", f"{planted:.3f}", *delay]
        table.add_row(*cells, style="bold" if planted else None)
    rows = [(f"{PAIR[0]} -> {PAIR[1]}, seconds", PRICE_LAG, _link(pair, "price_lag", *PAIR))]
    for name, planted in (("immediate", IMMEDIATE_IMPACT), ("permanent", PERMANENT_IMPACT)):
        rows.append((f"{name} impact, bp", planted, _figures(impact.row("parameters", name=name))))
    for name, planted, row in rows:
        table.add_row(
            f"{PAIR[0]} ticks", name, f"{planted:.3f}", *_with_interval(row), style="bold"
        )
    return table


def _planted_leads() -> Iterator[tuple[str, tuple[str, ...], str, str, float]]:
    for group in (DAILY, INTRADAY):
        for (j, source), (i, receiver) in permutations(enumerate(group.symbols), 2):
            yield group.bar, group.symbols, source, receiver, group.b[i, j]
    for source, receiver in permutations(HERD):
        yield DAILY.bar, HERD, source, receiver, 0.0


def _table(title: str, *estimates: str) -> Table:
    table = Table("data", "link", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, title=title)
    for heading in ("planted", *estimates, "95% interval"):
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _link(fit: PublishedFit, kind: str, source: str, receiver: str) -> Row:
    return _figures(fit.row("spillovers", kind=kind, source=source, receiver=receiver))


def _figures(row: Row | None) -> Row:
    """With NaN for an estimate or a bound that does not exist."""
    known = {name: value for name, value in (row or {}).items() if value is not None}
    missing = dict.fromkeys(("estimate", "ci_low", "ci_high"), nan)
    return missing | {"p_value": None, "q_value": None} | known


def _estimate(link: Row) -> str:
    # Rich strips a plain blank from the end of a cell, which would shift the digits.
    return f"{link['estimate']:.3f}" + ("*" if is_significant(link) else "\N{NO-BREAK SPACE}")


def _with_interval(link: Row) -> tuple[str, str]:
    return _estimate(link), f"{link['ci_low']:6.3f} to {link['ci_high']:6.3f}"
