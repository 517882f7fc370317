"""Run daemons through Kafka's faults, and compare their stores with what the brokers kept.

    python -m benchmarks.kafka_faults [--scale X] [--seed N] [--only SCENARIO ...] [--keep FOLDER]

A scale of 0.1 is a rehearsal. Everything listens on loopback.
"""

import argparse
import time
import traceback
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.kafka_faults import cluster, lone
from benchmarks.kafka_faults.stage import Outcome, Stage
from tests.support.secured import SecuredBroker

SCENARIOS = {
    "kills": lone.kills,
    "elections": lone.elections,
    "unclean": lone.unclean_elections,
    "recreated": lone.recreated_topic,
    "transactions": lone.transactions,
    "quota": lone.quota,
    "cluster": cluster.cluster,
}
SETTINGS = {
    "broker.session.timeout.ms": 6000,
    "replica.lag.time.max.ms": 10_000,
    "replica.fetch.min.bytes": 2**14,  # followers fetch twice a second, which spares the CPU
    "auto.create.topics.enable": "false",
}


def run(folder: Path, names: list[str], scale: float, seed: int) -> bool:
    print(f"| scenario | {' | '.join(name.replace('_', ' ') for name in Outcome._fields)} |")
    print(f"|---|{'---:|' * len(Outcome._fields)}", flush=True)
    began, passed = time.monotonic(), True
    with SecuredBroker(folder / "kafka", 3, SETTINGS) as kafka:
        for name in names:
            with Stage(kafka, folder / name, scale, seed) as stage:
                try:
                    SCENARIOS[name](stage)
                except Exception as error:  # noqa: BLE001 - the other scenarios are still of use
                    traceback.print_exc()
                    stage.require(False, f"the scenario ran to its end, without {error!r:.200}")
                    kafka.server.start()
            kafka.delete_topic(stage.topic)
            passed &= (outcome := stage.outcome()).passed
            print(f"| {name} | {' | '.join(f'{value:,}' for value in outcome)} |")
            print(*(f"    {note}\n" for note in stage.notes), sep="", end="", flush=True)
    cpu = sum(sum(one.cpu_times()[:4]) for one in (psutil.Process(), *psutil.Process().children()))
    print(f"{(time.monotonic() - began) / 60:.0f} minutes, and {cpu / 60:.0f} of CPU")
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave logs and stores")
    args = parser.parse_args()
    with TemporaryDirectory() as folder:
        if not run(args.keep or Path(folder), args.only, args.scale, args.seed):
            raise SystemExit("a store differs from what Kafka kept")


if __name__ == "__main__":
    main()
