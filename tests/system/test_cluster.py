"""Several daemons on one consumer group, against one daemon on the same real ticks."""

import json
from contextlib import ExitStack
from itertools import islice

import psutil
from kafka import KafkaConsumer

from tests.support.lean import feed_config, lean_messages
from tests.support.service import Daemon, wait_for
from tests.support.shared import shared

SYMBOLS = ("IBM", "AIG", "BAC")
MODELS = """
[durations]
every = "2s"
[[mdh]]
symbols = ["IBM", "AIG", "BAC"]
bar = "5m"
every = "2s"
[[mdh]]
symbols = ["KO", "PEP"]
[scheduler]
workers = 1
"""
GROUPS = {("mdh", "IBM,AIG,BAC"), ("mdh", "KO,PEP")}
TARGETS = GROUPS | {("durations", symbol) for symbol in SYMBOLS}


def member(folder, broker, topic, models=MODELS):
    feed = feed_config(broker, topic, f"{topic}-cluster", f'client_id = "{folder.name}"')
    return Daemon(folder, feed + models + "[cluster]\nenabled = true")


def fitted_by(daemon):
    def fits(model, target):
        return daemon.metric("tickspill_fit_overdue_seconds", model=model, target=target)

    return {key for key in TARGETS if fits(*key)}


def each_target_has_one_owner(daemons):
    owned = [fitted_by(daemon) for daemon in daemons]
    return all(owned) and sorted(key for keys in owned for key in keys) == sorted(TARGETS)


def stored_trades(daemon):
    return sum(daemon.metric("tickspill_trades_ingested_total"))


def bars(daemon, check=True):
    return "".join(
        daemon.output("export", "bars", symbol, "--bar", "5m", "--details", check=check)
        for symbol in SYMBOLS
    )


def published_fits(daemon):
    """Each target's estimates, under the digest of the data that they were fitted to."""
    sql = "SELECT fit_id, name, estimate, std_error FROM latest_parameters ORDER BY ALL"
    rows = daemon.published(sql)
    return {
        (target, digest): [row[1:] for row in rows if row[0] == int(fit_id)]
        for fit_id, target, digest in daemon.stored(
            "SELECT fit_id, target, fingerprint FROM latest_fits"
        )
        if any(row[0] == int(fit_id) for row in rows)
    }


def assert_like(single, daemons, trades, through):
    """Every daemon comes to hold the single daemon's bars and, closely, its estimates."""
    single.wait_for(lambda: stored_trades(single) == trades, "every trade")
    behind = "FROM latest_fits WHERE target != 'KO,PEP' AND window_end < ?::TIMESTAMP"
    single.wait_for(lambda: not single.published(behind, [through]), "fits of the last trades")
    expected = bars(single)
    assert expected.count("\n") > 500
    for daemon in daemons:
        # The export is refused until a symbol's first bars have come from its owner.
        daemon.wait_for(lambda daemon=daemon: bars(daemon, check=False) == expected, "equal bars")

        # Equal windows would not do: a fit made before a peer's bars arrive has the same window.
        def fits_of_the_same_data(daemon=daemon):
            ours, theirs = published_fits(daemon), published_fits(single)
            complete = len(theirs) == len(TARGETS) and ours.keys() == theirs.keys()
            return complete and [(ours[key], theirs[key]) for key in theirs]

        for fits in daemon.wait_for(fits_of_the_same_data, "fits of the same data"):
            for ours, theirs in zip(*fits, strict=True):
                assert ours[0] == theirs[0]
                assert theirs[2] is None or abs(ours[1] - theirs[1]) < 0.1 * theirs[2]


def cold_fits(daemon):
    return set(daemon.published("SELECT fit_id FROM fits WHERE status = 'ok' AND NOT warm_start"))


def test_three_daemons_match_one_also_after_a_kill_and_a_join(broker, tmp_path):
    topic = broker.create_topic(partitions=3)
    streams = [lean_messages(symbol) for symbol in SYMBOLS]

    def send(first_day, last_day):
        """Send from 13:02 in New York on one day to that time on another: mid-bar, mid-session."""
        start, end = (f'"time":"2013-10-{day:02}T17:02'.encode() for day in (first_day, last_day))
        sent = 0
        for partition, messages in enumerate(streams):
            part = [m for m in messages if start <= m[m.index(b'"time"') :] < end]
            arrays = (b"[%b]" % b",".join(part[n : n + 200]) for n in range(0, len(part), 200))
            broker.send(topic, arrays, partition=partition, key=SYMBOLS[partition].encode())
            sent += len(part)
        return sent

    with ExitStack() as running:
        single = Daemon(tmp_path / "single", feed_config(broker, topic, topic) + MODELS)
        first, second, third = (member(tmp_path / name, broker, topic) for name in "abc")
        for daemon in (single, first, second, third):
            running.enter_context(daemon)
        for daemon in (single, first):
            daemon.cli("import", "bars", shared("data/daily/daily_bars.csv"))
        trades = send(1, 9)
        wait_for(lambda: each_target_has_one_owner([first, second, third]), "owners")
        assert_like(single, [first, second, third], trades, "2013-10-09 17:00")

        victim = next(d for d in (first, second, third) if ("mdh", "IBM,AIG,BAC") in fitted_by(d))
        survivors = [daemon for daemon in (first, second, third) if daemon is not victim]
        cold = set.union(*map(cold_fits, (first, second, third)))
        trades += send(9, 10)
        victim.kill()
        trades += send(10, 11)
        broker.expire_session(f"{topic}-cluster", victim.folder.name)
        wait_for(lambda: each_target_has_one_owner(survivors), "the survivors to take over")
        assert_like(single, survivors, trades, "2013-10-11 17:00")

        survivors.append(running.enter_context(member(tmp_path / "d", broker, topic)))
        trades += send(11, 12)
        wait_for(lambda: each_target_has_one_owner(survivors), "the newcomer to get a share")
        assert_like(single, survivors, trades, "2013-10-11 19:59")
        assert trades == sum(map(len, streams))
        for daemon in survivors:
            assert cold_fits(daemon) <= cold
            assert "Traceback" not in daemon.log()

    with broker.admin() as admin:
        assert {name for name in admin.list_topics() if name.startswith(topic)} == {
            topic,
            f"{topic}-cluster.bars",
            f"{topic}-cluster.fits",
        }
    with KafkaConsumer(
        f"{topic}-cluster.fits",
        bootstrap_servers=broker.address,
        auto_offset_reset="earliest",
        enable_auto_commit=False,
    ) as reader:
        fit = json.loads(next(reader).value)
    assert (fit["version"], fit["type"]) == (1, "fit")
    assert fit["tables"]["parameters"]["estimate"]
    assert fit["state"]


def test_a_fit_that_hangs_neither_stops_ingestion_nor_causes_a_rebalance(broker, tmp_path):
    topic, messages = broker.create_topic(), iter(lean_messages("IBM"))

    def send_more():
        expected = stored_trades(daemon) + 5000
        broker.send(topic, islice(messages, 5000))
        daemon.wait_for(lambda: stored_trades(daemon) == expected, "the trades")

    def members():
        with broker.admin() as admin:
            (group,) = admin.describe_groups([f"{topic}-cluster"]).values()
        return group["group_state"], [each["member_id"] for each in group["members"]]

    with member(
        tmp_path / "a", broker, topic, '[durations]\nevery = "1s"\n[scheduler]\nworkers = 1\n'
    ) as daemon:
        send_more()
        daemon.wait_for(lambda: daemon.published("FROM latest_fits"), "a fit")
        (worker,), before = psutil.Process(daemon.process.pid).children(), members()
        worker.suspend()
        send_more()
        daemon.wait_for(lambda: daemon.metric("tickspill_busy_workers") == [1], "the next fit")
        send_more()
        assert daemon.metric("tickspill_busy_workers") == [1]
        assert members() == before
        worker.resume()
        daemon.wait_for(lambda: daemon.published("FROM fits WHERE warm_start"), "a warm fit")
