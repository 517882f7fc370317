"""How old the newest trade in a published estimate is, and where that time goes.

python -m benchmarks.freshness [--symbols N] [--window N] [--seconds N] [--defaults] [--no-topic]

The published history is full from the start, as it is after some hours of running.
"""

import argparse
import json
import multiprocessing
import threading
import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl
from confluent_kafka import OFFSET_END, Consumer, TopicPartition

from benchmarks.live_market import Market, cpu_seconds, send_in_real_time, store_the_past
from tests.support.broker import Broker
from tests.support.service import Daemon
from tickspill.core.trades import MINUTE
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.reading import read_config
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import PUBLISHED_ROWS_PER_MODEL
from tickspill.storage.trades.imports import known_calendars

RATE_PER_SYMBOL = 50
PARTITIONS = 4
WARM_UP = 300
LATEST = """
    SELECT target, fit_id, epoch_us(window_end) / 1e6 AS traded, fit_id / 1e6 AS taken,
           epoch_us(finished_at) / 1e6 - seconds AS begun, epoch_us(finished_at) / 1e6 AS fitted
    FROM latest_fits WHERE model = 'durations'
"""
STEPS = {
    "In Kafka, in the commit, and until its target is taken": ("traded", "taken"),
    "Reading the new trades, and waiting for a worker": ("taken", "begun"),
    "The fit": ("begun", "fitted"),
    "Waiting for the round's last fit": ("fitted", "round"),
    "Storing and publishing": ("round", "shown"),
    "**Age when it is published**": ("traded", "shown"),
}


def fill_history(daemon: Daemon) -> None:
    """Store one real fit of each target again and again, with every figure a little different."""
    config, random = read_config(daemon.config_file), np.random.default_rng(0)
    with Store(daemon.data_dir) as store:
        owner = StoreOwner(store, config)
        symbols = list(known_calendars(store))
        targets = [one.target for one in config.plan(symbols)]
        fits = [owner.begin(one).run(owner.prepare(one), None)[0] for one in targets]
        linked, past = [fit for fit in fits if fit.model in ("durations", "mdh")], []
        for fit in linked:
            links = fit.tables["spillovers"]
            rows = (5 + links.height) * sum(other.model == fit.model for other in linked)
            ages = min(PUBLISHED_ROWS_PER_MODEL // rows, config.retention.fits_per_target)
            for age in range(ages, 0, -1):
                noise = pl.Series(random.uniform(0.99, 1, links.height))
                past.append(
                    replace(
                        fit,
                        fit_id=fit.fit_id - age * MINUTE // 1000,
                        finished_at=fit.finished_at - age * MINUTE,
                        tables={"spillovers": links.with_columns(pl.col(pl.Float64) * noise)},
                    )
                )
        owner.record([*sorted(past, key=lambda fit: fit.fit_id), *fits])


def watch(path: Path, seconds: float) -> pl.DataFrame:
    """Each fit, with the moment at which a reader could first open it."""
    seen, stamp, until = [], path.stat().st_ctime_ns, time.time() + seconds
    while time.time() < until:
        time.sleep(0.01)
        if (changed := path.stat().st_ctime_ns) != stamp:
            stamp, shown = changed, time.time()
            with duckdb.connect(str(path), read_only=True, config={"threads": 1}) as estimates:
                found = estimates.execute(LATEST)
                names = [name for name, *_ in found.description]
                fits = pl.DataFrame(found.fetchall(), names, orient="row")
            seen.append(fits.with_columns(shown=shown, round=pl.max("fitted")))
    first_shown = pl.concat(seen).unique("fit_id", keep="first", maintain_order=True)
    return first_shown.filter(pl.col("shown") > pl.min("shown"))


def follow(broker: str, seconds: float, ages: list[float]) -> None:
    """Add the age of each estimate as another client gets it from the topic."""
    consumer = Consumer({"bootstrap.servers": broker, "group.id": "freshness-reader"})
    consumer.assign([TopicPartition("estimates", 0, OFFSET_END)])
    until = time.time() + seconds
    while time.time() < until:
        if (message := consumer.poll(0.2)) is not None:
            newest = datetime.fromisoformat(json.loads(message.value())["window_end"])
            ages.append(time.time() - newest.timestamp())
    consumer.close()


def ages_at_any_moment(fits: pl.DataFrame) -> np.ndarray:
    ages = []
    for _, own in fits.group_by("target"):
        shown, traded = own["shown"].to_numpy(), own["traded"].to_numpy()
        moments = np.arange(shown[0], shown[-1], 0.01)
        ages.append(moments - traded[np.searchsorted(shown, moments, "right") - 1])
    return np.concatenate(ages)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--symbols", type=int, default=20)
    parser.add_argument("--window", type=int, default=100_000)
    parser.add_argument("--seconds", type=int, default=120)
    parser.add_argument("--defaults", action="store_true", help="set neither pace")
    parser.add_argument("--no-topic", action="store_true", help="send no estimates to Kafka")
    args = parser.parse_args()
    rate, past = RATE_PER_SYMBOL * args.symbols, 1.2 * args.window / RATE_PER_SYMBOL
    market = Market(args.symbols, 0, rate, past, args.seconds + WARM_UP)
    context = multiprocessing.get_context("spawn")

    with TemporaryDirectory() as folder, Broker(Path(folder, "broker")) as broker:
        broker.create_topic("trades", PARTITIONS)
        config = market.config(broker.address, "freshness", args.window)
        if not args.defaults:
            config = config.replace("[kafka]", '[kafka]\ncommit_every = "250ms"')
            config = config.replace("[durations]", '[durations]\nevery = "500ms"')
        if not args.no_topic:
            config += f'[output]\nestimates_topic = "{broker.create_topic("estimates")}"\n'
        daemon, on_topic = Daemon(folder, config), []
        reader = threading.Thread(target=follow, args=(broker.address, args.seconds, on_topic))
        live, stop = store_the_past(daemon.data_dir, market), context.Event()
        fill_history(daemon)
        sending = (broker.address, live, PARTITIONS, stop, 0.02)
        context.Process(target=send_in_real_time, args=sending, daemon=True).start()
        with daemon:
            fresh = f"SELECT count(*) FROM ({LATEST}) WHERE traded > {time.time() + 8}"
            daemon.wait_for(lambda: daemon.published(fresh) == [(args.symbols,)], "fits", WARM_UP)
            before = np.array(cpu_seconds(daemon.process.pid))
            if not args.no_topic:
                reader.start()
            fits = watch(path := daemon.data_dir / "estimates.duckdb", args.seconds)
            own, workers = (cpu_seconds(daemon.process.pid) - before) / args.seconds
            megabytes = path.stat().st_size / 1e6
            stop.set()
            if not args.no_topic:
                reader.join()

    print("| Seconds | Median | 99th percentile |\n|---|--:|--:|")
    spans = {name: (fits[end] - fits[start]).to_numpy() for name, (start, end) in STEPS.items()}
    if on_topic:
        spans["**Age on its topic**"] = np.array(on_topic)
    for name, values in (spans | {"**Age at any moment**": ages_at_any_moment(fits)}).items():
        print("| {} | {:.2f} | {:.2f} |".format(name, *np.percentile(values, [50, 99])))
    print(f"\n{fits.height:,} fits in {fits['shown'].n_unique()} files of {megabytes:.0f} MB.")
    print(f"Cores: {own:.2f} for the daemon and {workers:.2f} for its workers.")


if __name__ == "__main__":
    main()
