"""Compile the common kernels and fetch Kafka, before tests do it in many processes at once."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import tickspill
from tests.releases.declared import python_names
from tests.support import apache_kafka
from tests.support.batches import batch
from tests.support.broker import why_not_apache
from tests.support.feeds import feed_settings, numbered
from tests.support.price_delay import delayed_bars
from tickspill.ingest.kafka.batches import read_batches
from tickspill.ingest.pipeline import Messages, Pipeline
from tickspill.storage.db.store import Store


def fetch_kafka():
    if not why_not_apache():
        apache_kafka.installation()


def compile_released_models():
    python_names()  # it fits each of them


def compile_activity_and_ingestion():
    bars = delayed_bars({"X": 0, "Y": 5, "Z": 0}, days=2)
    for bar in ("1m", "5m"):
        tickspill.fit("activity", bars, bar=bar)
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        fetched = list(read_batches(batch(0, numbered(1, 2000)), 0))
        Pipeline(feed_settings(), store).commit([Messages("trades", 0, fetched)])


if __name__ == "__main__":
    steps = compile_released_models, compile_activity_and_ingestion, fetch_kafka
    with ProcessPoolExecutor(len(steps), get_context("spawn")) as pool:
        for step in [*map(pool.submit, steps)]:
            step.result()
