"""Add this checkout to the releases that the tests guard: `python -m tests.releases.record NAME`"""

import argparse
import json
import signal
import tarfile
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.releases import market, release
from tests.releases.declared import declared_surface
from tests.releases.observed import observed_surface
from tests.releases.upgrade import upgraded_daemon
from tests.support.broker import Broker
from tests.support.service import Daemon


def write_data(folder, name):
    """Run a daemon over all days but the last, and keep what `release` describes."""
    _make_corrections(Daemon(folder))  # before the store joins a cluster, which refuses an undo
    with Broker(folder / "broker") as broker:
        topics = {kind: f"release-{name}-{kind}" for kind in release.TOPICS}
        for topic in topics.values():
            broker.create_topic(topic)
        release.send_days(name, broker, topics, market.DAYS[:-1])
        daemon = release.cluster_member(folder, broker, topics, release.models(name))
        release.import_text(daemon, "bars", market.daily_bars_csv())
        release.import_text(daemon, "bars", market.scanned_bars_csv(market.DAYS[-3]))
        with daemon:
            # The next day's bars then score these fits' forecasts of risk.
            release.wait_for_fits(name, daemon, market.DAYS[-3])
            release.import_text(daemon, "bars", market.scanned_bars_csv(market.DAYS[-2]))
            release.wait_for_fits(name, daemon, market.DAYS[-2])
            _archive_first_day(name, daemon, broker, topics)
            daemon.wait_for(lambda: release.has_shared_all(broker, topics, daemon), "its messages")
            daemon.cli("backup", folder / "backup")
            assert daemon.stop() == 0
        held = {kind: release.read_topic(broker, topic) for kind, topic in topics.items()}
    names = {"name": topics["trades"], "numbered name": topics["numbered"]}
    (folder / "topics.json").write_text(json.dumps(names | held))
    (folder / "exports").mkdir()
    for file in release.EXPORTS:
        (folder / "exports" / file).write_text(release.export(daemon, file))


def _make_corrections(daemon):
    """Imports that replace bars and cancel a trade, and one that is undone."""
    for close in (10, 10.1):
        release.import_text(daemon, "bars", market.intraday_bars_csv(close), "--bar", "5m")
        release.import_text(daemon, "bars", f"symbol,date,close,volume\nQQQ,2021-03-04,{close},1\n")
    trade = {"symbol": "RRR", "time": f"{market.DAYS[0]}T15:00:00Z", "price": 10, "size": 100}
    for message in ({"id": "1"}, {"id": "1", "cancel": True}, {"id": "2"}):
        release.import_text(daemon, "trades", json.dumps(trade | message), "--format", "native")
    daemon.output("imports", "undo", "--last", "--yes")


def _archive_first_day(name, daemon, broker, topics):
    age = (datetime.now(UTC).date() - market.DAYS[1]).days
    daemon.configure(release.config(broker, topics, release.models(name), f'trades = "{age}d"'))
    daemon.process.send_signal(signal.SIGHUP)
    left = f"FROM trades WHERE time < '{market.DAYS[1]}' LIMIT 1"
    daemon.wait_for(lambda: not daemon.stored(left), "the archive")


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def record(name, scratch):
    kept = release.FOLDER / name
    write_data(scratch / "written", name)
    kept.mkdir()
    with tarfile.open(kept / "data.tar.xz", "w:xz", preset=9) as archive:
        for part in ("data", "backup", "exports", "topics.json"):
            archive.add(scratch / "written" / part, part, filter=_anonymous)
    unpacked = release.unpack(name, scratch / "unpacked")
    with Broker(scratch / "broker") as broker, upgraded_daemon(name, unpacked, broker) as running:
        daemon, topics = running
        surface = declared_surface() | observed_surface(name, daemon, broker, topics)
    (kept / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(surface)))
    print(f"Recorded {len(surface):,} lines of surface and the data in {kept}. Commit that folder.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="the release's version or commit")
    name = parser.parse_args().name
    if (release.FOLDER / name).exists():
        parser.error(f"{name} is recorded already, and a release never changes")
    with TemporaryDirectory() as scratch:
        record(name, Path(scratch))
