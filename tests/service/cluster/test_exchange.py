"""One daemon's outbox and another's inbox, through a real broker."""

import threading
import uuid
from contextlib import closing

import polars as pl
import pytest

from tests.support.bars import (
    add,
    at,
    market,
    store_intraday_bars,
    stored_minutes,
    summed_up,
    trades_at,
)
from tests.support.feeds import broker_settings, query
from tests.support.records import fit_record
from tickspill.core.trades import MINUTE
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.cluster import messages
from tickspill.service.cluster.inbox import Inbox
from tickspill.service.cluster.outbox import Outbox
from tickspill.service.cluster.topics import Topics, Writer
from tickspill.service.config.sections import ClusterConfig, Config
from tickspill.service.scheduling.recorder import Recorder
from tickspill.storage.cluster import bar_exchange
from tickspill.storage.db.store import Store


@pytest.fixture
def topics(broker):
    topics = Topics(broker_settings(broker, uuid.uuid4().hex), ClusterConfig())
    topics.create_missing()
    return topics


@pytest.fixture
def writer(topics):
    with closing(Writer(topics)) as opened:
        yield opened


@pytest.fixture
def peer(tmp_path):
    with Store(tmp_path / "peer") as store:
        yield store


def catch_up(store, topics):
    recorder = Recorder(StoreOwner(store, Config()), lambda *_: None, lambda: 0)
    own = Topics(topics.kafka, ClusterConfig(bars_topic=topics.bars))
    inbox, stop = Inbox(store, own, recorder), threading.Event()
    inbox.follow(stop, lambda: inbox.caught_up and stop.set())


def test_a_bad_fit_is_named_and_costs_the_others_nothing(topics, writer, peer, caplog):
    fits = [messages.fit_message(fit_record(n, f"target {n}", estimate=n)) for n in range(6)]
    # Together these two have as many names as estimates.
    fits[1].tables["parameters"]["estimate"].append(99.0)
    fits[3].tables["parameters"]["estimate"].clear()
    writer.send(topics.fits, fits)
    catch_up(peer, topics)

    rows = query(peer, "SELECT fit_id, estimate FROM latest_parameters ORDER BY ALL")
    assert rows == [(0, 0), (2, 2), (4, 4), (5, 5)]
    assert f"skipped 2 unreadable messages. The first: topic {topics.fits}, offset 1" in caplog.text
    assert "differ in length" in caplog.text


def test_a_members_minutes_go_out_at_once_or_a_minute_apart_in_a_backlog(
    topics, writer, peer, tmp_path
):
    with Store(tmp_path / "owner") as store:
        outbox, last = Outbox(store, topics, "owner"), at("2024-03-04T15:00:30")
        add(store, trades_at("A", [last]))
        for now, backlog, received in ((0, True, 1), (30, True, 1), (60, True, 3), (110, False, 4)):
            last += MINUTE
            add(store, trades_at("A", [last]))
            outbox.send_minute_bars(writer, {"A": last}, {"A"}, 0, now, backlog=backlog)
            catch_up(peer, topics)
            assert stored_minutes(peer).height == received


def test_a_peer_can_send_again_the_history_that_retention_took(
    broker, topics, writer, peer, tmp_path
):
    with Store(tmp_path / "owner") as store:
        times = [at("2024-03-04T15:58:30") + n * MINUTE for n in range(4)]
        add(store, trades_at("A", times))
        Outbox(store, topics, "owner").send_minute_bars(
            writer, {"A": times[-1]}, {"A"}, 0, 0, backlog=False
        )
    catch_up(peer, topics)
    broker.expire(topics.bars, 2)
    with Store(tmp_path / "newcomer") as newcomer:
        catch_up(newcomer, topics)
        assert stored_minutes(newcomer).height == 0
        Outbox(peer, topics, "peer").send_history(writer, {"A"})
        catch_up(newcomer, topics)
        assert stored_minutes(newcomer).height == 3
        assert stored_minutes(newcomer).equals(stored_minutes(peer))


def test_imported_intraday_bars_reach_a_peer_in_rounds_and_are_not_sent_back(
    topics, writer, peer, tmp_path, monkeypatch
):
    monkeypatch.setattr(bar_exchange, "_ROWS_A_ROUND", 1000)
    trades = market("A", "2024-03-04", "2024-03-08")
    minutes, longer = summed_up(trades, "1m"), summed_up(trades, "5m")
    longer = longer.with_columns(open=None, volume=None)
    held = "SELECT symbol, minutes, time, open, close, volume FROM intraday_bars ORDER BY ALL"
    with Store(tmp_path / "owner") as store:
        outbox = Outbox(store, topics, "owner")
        store_intraday_bars(store, minutes, "1m", "XNYS")
        store_intraday_bars(store, longer, "5m", "XNYS")
        store_intraday_bars(store, longer.tail(1).with_columns(pl.col("close") + 1), "5m", "XNYS")
        for now, received in ((0, 1950), (10, 1950 + 390)):
            outbox.send_imported_bars(writer, now)
            catch_up(peer, topics)
            assert len(query(peer, held)) == received
        assert query(peer, held) == query(store, held)
    assert query(peer, "FROM symbols") == [("A", "XNYS")]
    with peer.reading() as cursor:
        assert bar_exchange.changed_periods(cursor, 0)[0].is_empty()

    emptied = Topics(topics.kafka, ClusterConfig(bars_topic=f"{topics.bars}-emptied"))
    emptied.create_missing()
    Outbox(peer, emptied, "peer").send_history(writer, {"A"})
    with Store(tmp_path / "newcomer") as newcomer:
        catch_up(newcomer, emptied)
        assert query(newcomer, held) == query(peer, held)
