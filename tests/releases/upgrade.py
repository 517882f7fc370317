"""This checkout's daemon, carrying on from a release's data directory for one more day."""

import json
from contextlib import contextmanager

from tests.releases import market, release


@contextmanager
def upgraded_daemon(name, unpacked, broker):
    """Yield the daemon, once it has fitted the new day, and its topics."""
    held = json.loads((unpacked / "topics.json").read_text())
    topics = {"trades": held["name"], "numbered": held.get("numbered name")}
    topics = {kind: broker.create_topic(topics.get(kind)) for kind in release.TOPICS}
    for kind in ("trades", "numbered"):
        release.write_topic(broker, topics[kind], held.get(kind, []))
    release.send_days(name, broker, topics, market.DAYS[-1:])
    daemon = release.cluster_member(unpacked, broker, topics, release.models(name))
    if name != release.FIRST:
        release.import_text(daemon, "bars", market.scanned_bars_csv(market.DAYS[-1]))
        release.import_text(daemon, "bars", market.intraday_bars_csv(10.2), "--bar", "5m")
    with daemon:
        release.wait_for_fits(name, daemon, market.DAYS[-1])
        daemon.wait_for(lambda: release.has_shared_all(broker, topics, daemon), "its messages")
        yield daemon, topics
