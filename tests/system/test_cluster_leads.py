"""Live models of the whole store, and two pairs, whose symbols' trades go to two daemons."""

from contextlib import ExitStack
from functools import partial

import polars as pl
import pytest

from tests.support.bars import add, at, between
from tests.support.leads import names, scan_job, traded_market
from tests.support.lean import feed_config
from tests.support.service import Daemon, wait_for
from tickspill.ingest.decoders.native import encode
from tickspill.storage.db.store import Store

MODELS = """
[durations]
enabled = false
[[leads]]
bar = "1m"
every = "1s"
[[price_delay]]
[[activity]]
bar = "5m"
[[lead_lag]]
symbols = ["S00", "S02"]
every = "1s"
[[lead_lag]]
symbols = ["S00", "S01"]
every = "1s"
[scheduler]
workers = 1
[cluster]
enabled = true
"""
TRADES = traded_market(4, "2024-03-04", "2024-03-06")
LEADS = (
    "SELECT source, receiver, estimate FROM latest_spillovers "
    "WHERE model = 'leads' AND target = 'all-1m' AND kind = 'lead' ORDER BY p_value"
)
PAIRS = "SELECT target FROM latest_fits WHERE model = 'lead_lag'"
RANKED = "SELECT len(symbols), observations FROM latest_fits WHERE model = 'price_delay'"
FORECASTS = (
    "SELECT count(*), max(observations) FROM latest_fits JOIN latest_forecasts "
    "USING (model, target) WHERE model = 'activity'"
)
ADVICE = "send all the trades of S00 and S01 to one partition"


def test_one_daemon_scans_both_daemons_symbols_and_both_publish_it(broker, tmp_path):
    topic = broker.create_topic(partitions=2)

    def scanning(daemon):
        return bool(daemon.metric("tickspill_fit_overdue_seconds", model="leads"))

    def wait_for_leads(daemon, expected):
        daemon.wait_for(
            lambda: [row[2] for row in daemon.published(LEADS)] == pytest.approx(expected),
            "the leads of a store that has all the trades",
        )

    with ExitStack() as running, Store(tmp_path / "whole") as whole:
        config = feed_config(broker, topic, f"{topic}-cluster") + MODELS
        daemons = [running.enter_context(Daemon(tmp_path / name, config)) for name in "ab"]
        wait_for(
            lambda: all(len(d.metric("tickspill_consumer_lag")) == 1 for d in daemons),
            "a partition for each daemon",
        )
        for start, end in (("2024", "2024-03-06"), ("2024-03-06", "2025")):
            trades = between(TRADES, start, end)
            for number, symbol in enumerate(names(4)):
                messages = encode(trades.filter(pl.col("symbol") == symbol)).to_list()
                array = b"[%b]" % b",".join(messages)
                broker.send(topic, [array], partition=number % 2, key=symbol.encode())
            add(whole, trades)
            report = scan_job(whole, bar="1m", watermark=at("2025")).leads()[1]
            expected = report.tables["spillovers"].filter(kind="lead")["estimate"].to_list()
            for daemon in daemons:
                wait_for_leads(daemon, expected)
        assert sorted(map(scanning, daemons)) == [False, True]
        for daemon in daemons:
            assert daemon.published(LEADS)[0][:2] == ("S00", "S01")
            assert daemon.stored("SELECT bool_or(from_peer)::INT FROM minute_bars") == [["1"]]
            daemon.wait_for(lambda d=daemon: d.published(RANKED) == [(4, 1170)], "price delay")
            daemon.wait_for(lambda d=daemon: d.published(FORECASTS) == [(8, 234)], "activity")
            assert "Traceback" not in daemon.log()
            # Prices are not shared, so only the pair whose trades are on one daemon is fitted.
            daemon.wait_for(lambda d=daemon: ADVICE in d.log(), "the split pair's refusal")
            assert daemon.wait_for(partial(daemon.published, PAIRS), "a pair") == [("S00,S02",)]
        assert ADVICE in daemons[0].cli("fit", "lead-lag", "S00", "S01", status=1).stderr
