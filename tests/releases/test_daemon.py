"""A daemon of this version takes over from a release's, and works beside one."""

import json

import duckdb
import pytest

from tests.releases import market, release
from tests.releases.observed import observed_surface
from tests.releases.upgrade import upgraded_daemon


@pytest.fixture(scope="module")
def upgraded(name, broker, tmp_path_factory):
    """What the daemon stored of the next day, and its surface."""
    unpacked = release.unpack(name, tmp_path_factory.mktemp("upgraded"))
    with upgraded_daemon(name, unpacked, broker) as (daemon, topics):
        daemon.wait_for(lambda: set(daemon.metric("tickspill_consumer_lag")) == {0}, "no lag")
        return {
            "trades": release.export(daemon, "BBB-trades.csv").count("\n") - 1,
            "dead letters": len(daemon.stored("SELECT id FROM dead_letters")),
            "numbered": len(daemon.stored("SELECT time FROM all_trades WHERE symbol = 'PPP'")),
            "warm": daemon.published("SELECT model, target FROM latest_fits WHERE warm_start"),
            "scored": daemon.published(
                "SELECT count(realised) FROM latest_forecast_record "
                "WHERE model = 'risk' AND target = 'OWN'"
            ),
            "surface": observed_surface(name, daemon, broker, topics),
        }


def test_it_reads_on_from_the_stored_offsets(upgraded):
    sent = [trade for day in market.DAYS for trade in market.trades(day) if "id" not in trade]
    assert upgraded["trades"] == len(sent)
    assert upgraded["dead letters"] == 2


def test_its_first_fits_are_warm(upgraded):
    # CCC and DDD have no new bar to fit.
    assert set(upgraded["warm"]) >= {("durations", "AAA"), ("durations", "BBB"), ("mdh", "AAA,BBB")}


@release.after_the_first
def test_it_still_knows_the_instruments_that_a_feed_named(upgraded):
    assert upgraded["numbered"] == len(market.DAYS)


@release.after_the_first
def test_it_scores_the_releases_last_forecast_and_keeps_the_one_before(upgraded):
    assert upgraded["scored"] == [(2,)]


def test_no_column_metric_route_key_or_message_has_gone(name, upgraded):
    kinds = ("column", "row", "metric", "route", "json", "csv", "format", "message")
    assert sorted(release.surface(name, *kinds) - upgraded["surface"]) == []


def test_it_takes_a_released_peers_bars_and_fits(name, released, broker, tmp_path):
    held = json.loads((released / "topics.json").read_text())
    topics = {kind: broker.create_topic() for kind in release.TOPICS}
    for kind in ("bars", "fits"):
        release.write_topic(broker, topics[kind], held[kind])
    estimates = "SELECT model, target, fit_id, name, estimate FROM latest_parameters ORDER BY ALL"
    with duckdb.connect(released / "data/estimates.duckdb", read_only=True) as published:
        expected = published.execute(estimates).fetchall()
    warm = {(fit["model"], fit["target"]) for fit in release.decoded(held["fits"]) if fit["state"]}
    minutes = {
        (message["symbol"], minute)
        for message in release.decoded(held["bars"])
        if message["type"] == "minute_bars"
        for minute in message["bars"]["minute"]
    }
    no_fits = "[durations]\nenabled = false"
    with release.cluster_member(tmp_path, broker, topics, no_fits) as daemon:
        daemon.wait_for(lambda: daemon.published(estimates) == expected, "the peer's fits", 90)
        count = "SELECT count(*) FROM minute_bars"
        daemon.wait_for(lambda: daemon.stored(count) == [[str(len(minutes))]], "its bars", 90)
        assert release.export(daemon, "CCC-1d.csv").count("\n") == 301
        assert set(map(tuple, daemon.stored("SELECT model, target FROM warm_states"))) == warm
        assert warm >= release.targets(release.FIRST)
        if name != release.FIRST:
            bars = "SELECT count(*), max(close) FROM intraday_bars"
            daemon.wait_for(lambda: daemon.stored(bars) == [["12", "10.1"]], "its imported bars")
        assert "unreadable" not in daemon.log()
